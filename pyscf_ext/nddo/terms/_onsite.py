"""The blocks of the density and Fock matrices within one atom, and the one-centre energy."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np
from pyscf.data.elements import ELEMENTS

from pyscf_ext._native import load_kernel
from pyscf_ext.nddo.integrals._atom import core_index, multipoles, one_centre_integrals, with_cores
from pyscf_ext.nddo.integrals._harmonics import L
from pyscf_ext.nddo.parameters import KCAL, Element, element, require_pair
from pyscf_ext.semiempirical.terms import Derivatives, Term

_blockmap = load_kernel("pyscf_ext.nddo.terms._blockmap")
inner: Callable[[np.ndarray, np.ndarray], float] = _blockmap.inner


class AtomwiseMap(Protocol):
    """A linear map that mixes no two atoms."""

    def __call__(self, x: np.ndarray) -> np.ndarray: ...

    def transposed(self, y: np.ndarray) -> np.ndarray: ...


@cache
def _moments(atom: Element) -> np.ndarray:
    return (
        np.concatenate([pole.cartesian() for pole in multipoles(atom)]).reshape(-1, atom.nao**2).T
    )


def _dipole(atom: Element) -> np.ndarray:
    dipole = np.zeros((3, atom.nao, atom.nao))
    dipole -= sum(pole.length * pole.weights for pole in multipoles(atom) if pole.rank == 1)
    return dipole.reshape(3, -1).T


def _coulomb(atom: Element) -> np.ndarray:
    return one_centre_integrals(atom).reshape(atom.nao**2, -1)


def _exchange(atom: Element) -> np.ndarray:
    return one_centre_integrals(atom).transpose(0, 2, 1, 3).reshape(atom.nao**2, -1)


class Atoms:
    """What follows from the elements of a system alone, and so serves a whole trajectory.

    On-site blocks are one flat vector: element by element, then atom by atom, then row-major.

    Args:
        numbers: the atomic numbers.
        census: if these are only some of a system's atoms, how many it has of each atomic number.
            That decides `elements` and `heat`.

    Attributes:
        elements: those that occur; `species` (natm,) indexes them, and `counts` counts them.
        sizes, core: (natm,) orbitals and core charges.
        atom, row, column: what each entry of the flat vector belongs to.
        diagonal: whether row and column are equal.
        levels: the one-electron energies, as such a vector.
        cores: (natm, components), the cores as multipole moments, counting electrons as positive.
        scalars: (natm, components) bool, which moments are charges.
        heat: what turns an energy into a heat of formation, in kcal/mol.
    """

    def __init__(self, method: str, numbers: np.ndarray, census: np.ndarray | None = None) -> None:
        census = np.bincount(numbers) if census is None else census
        distinct = np.flatnonzero(census)
        species = np.searchsorted(distinct, numbers)
        counts = np.bincount(species, minlength=len(distinct))
        elements = with_cores(tuple(element(method, ELEMENTS[number]) for number in distinct))
        self.elements, self.species, self.counts = elements, species.astype(np.int32), counts
        self.sizes, self.core = self.each(lambda a: a.nao), self.each(lambda a: float(a.core))
        self.method = method
        pairs = combinations_with_replacement(range(len(elements)), 2)
        for i, j in pairs:
            if i != j or census[distinct[i]] > 1:
                require_pair(elements[i], elements[j])
        self.heat = float(census[distinct] @ [a.heat - a.energy / KCAL for a in elements])

    @cached_property
    def _start(self) -> np.ndarray:
        """(natm,) where each atom's block begins. Like the following, made only if it is needed."""
        order = self.by_element[0]
        squares, start = self.sizes[order] ** 2, np.empty(len(order), np.int64)
        start[order] = np.cumsum(squares) - squares
        return start

    @cached_property
    def atom(self) -> np.ndarray:
        order = self.by_element[0].astype(np.int64)
        return np.repeat(order, self.sizes[order] ** 2)

    @cached_property
    def row(self) -> np.ndarray:
        return (np.arange(len(self.atom)) - self._start[self.atom]) // self.sizes[self.atom]

    @cached_property
    def column(self) -> np.ndarray:
        return (np.arange(len(self.atom)) - self._start[self.atom]) % self.sizes[self.atom]

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.row == self.column

    @cached_property
    def levels(self) -> np.ndarray:
        u = np.array([(*a.u, 0, 0)[:3] for a in self.elements])
        return u[self.species[self.atom], L[self.row]] * self.diagonal

    @cached_property
    def cores(self) -> np.ndarray:
        component = np.arange(max(_moments(a).shape[1] for a in self.elements))
        return -self.core[:, None] * (component == self.each(core_index)[:, None])

    @cached_property
    def scalars(self) -> np.ndarray:
        counts = self.each(lambda a: a.nshell + bool(a.core_additive))
        return np.arange(self.cores.shape[1]) < counts[:, None]

    def each(self, value: Callable[[Element], float]) -> np.ndarray:
        """(natm,): `value` of each atom's element."""
        return np.array([value(atom) for atom in self.elements])[self.species]

    def map(
        self, matrices: Sequence[np.ndarray], widths: tuple[int | None, int | None]
    ) -> AtomwiseMap:
        """The map with one matrix for each element, from and to arrays (natm, width).

        A width of None stands for the flat vector of on-site blocks.
        """
        natm = len(self.species)
        starts = [self._start if n is None else n * np.arange(natm, dtype=np.int64) for n in widths]
        shapes = tuple(self.atom.shape if n is None else (natm, n) for n in widths)
        return _blockmap.BlockMap(matrices, self.species, *starts, shapes)

    @cached_property
    def moments(self) -> AtomwiseMap:
        """From blocks to the electrons' multipole moments, in the order of multipoles.h."""
        return self.map([_moments(a) for a in self.elements], (None, self.cores.shape[1]))

    @cached_property
    def dipoles(self) -> AtomwiseMap:
        """From blocks to each atom's dipole about its own nucleus."""
        return self.map([_dipole(a) for a in self.elements], (None, 3))

    @cached_property
    def coulomb(self) -> AtomwiseMap:
        """From blocks to their one-centre Coulomb matrices."""
        return self.map([_coulomb(a) for a in self.elements], (None, None))

    @cached_property
    def exchange(self) -> AtomwiseMap:
        """From blocks to their one-centre exchange matrices."""
        return self.map([_exchange(a) for a in self.elements], (None, None))

    @cached_property
    def paired(self) -> AtomwiseMap:
        """From one spin's blocks to the one-centre potential on both, if both are alike."""
        return self.map([4 * _coulomb(a) - 2 * _exchange(a) for a in self.elements], (None, None))

    @cached_property
    def by_element(self) -> tuple[np.ndarray, np.ndarray]:
        """The atoms sorted by element, and where each element begins and ends, (elements, 2)."""
        ends = self.counts.cumsum(dtype=np.int64)
        order = self.species.argsort(kind="stable").astype(np.int32)
        return order, np.column_stack([ends - self.counts, ends])

    def charges(self, total: np.ndarray) -> np.ndarray:
        """Net charges, from the blocks of both spins' density."""
        return self.core - np.bincount(self.atom, total * self.diagonal)

    def filling(self) -> np.ndarray:
        """Neutral atoms' occupations, per spin: s and p alike, but d first in transition metals."""

        def shells(atom: Element) -> tuple[float, float, float]:
            d = min(atom.core - 1, 10) * atom.transition_metal
            rest = (atom.core - d) / min(atom.nao, 4) / 2
            return (1.0, 0.0, 0.0) if atom.number == 2 else (rest, rest, d / 10)

        table = np.array([shells(atom) for atom in self.elements])
        return table[self.species[self.atom], L[self.row]] * self.diagonal


@lru_cache(maxsize=3)
def _atoms_of(method: str, numbers: bytes, census: tuple[int, ...] | None) -> Atoms:
    return Atoms(
        method, np.frombuffer(numbers, np.uint8), None if census is None else np.array(census)
    )


def atoms_of(method: str, numbers: np.ndarray, among: np.ndarray | None = None) -> Atoms:
    """The `Atoms` of these atomic numbers, which may be `among` more; the last ones are kept."""
    census = None if among is None or among is numbers else tuple(np.bincount(among).tolist())
    return _atoms_of(method, numbers.astype(np.uint8).tobytes(), census)


class OneCentre(Term):
    """The atoms' own levels and two-electron integrals; q is the on-site blocks of each spin.

    E = sum U P + P.J[P] / 2 - sum_spin P_spin.K[P_spin] / 2, with P the sum over spins.
    Under MPI, q is zero on the atoms of other ranks.
    """

    variable = "blocks"
    divisible = True

    def __init__(self, atoms: Atoms) -> None:
        self.atoms = atoms

    def dot(self, v: np.ndarray, q: np.ndarray) -> float:
        return self.sites.domain.sum(inner(v, q))

    def linearise(self, q: np.ndarray) -> tuple[float, np.ndarray]:
        atoms = self.atoms
        if len(q) == 1:
            v = atoms.paired(q[0])[None]
            return -self.dot(v, q) / 2, v + 2 * atoms.levels
        coulomb = atoms.coulomb(q[0] + q[1])
        v = np.array([coulomb - atoms.exchange(own) for own in q])
        return -self.dot(v, q) / 2, v + atoms.levels

    def potential(self, q: np.ndarray) -> np.ndarray:
        return self.linearise(q)[1]

    def energy(self, q: np.ndarray) -> float:
        offset, v = self.linearise(q)
        return offset + self.dot(v, q)

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        return np.zeros((len(self.atoms.species), 3)), np.zeros((3, 3))
