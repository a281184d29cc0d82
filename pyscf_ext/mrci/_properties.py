"""Density matrices, natural orbitals and dipoles of the states of a restricted space."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto, lib
from pyscf.scf import hf

from pyscf_ext import _checks
from pyscf_ext.mrci._orbitals import Orbitals
from pyscf_ext.mrci.sigma import _density
from pyscf_ext.mrci.space._space import Space
from pyscf_ext.mrci.space._spin import SpinBasis

State: TypeAlias = int | ArrayLike  # the index of a root, or a vector of determinants


@dataclass(frozen=True, eq=False)
class Solution:
    """The roots of a solve, as spin functions, with the molecule and orbitals of that time."""

    mol: gto.Mole
    orbitals: Orbitals
    space: Space
    vectors: list[np.ndarray]

    @cached_property
    def basis(self) -> SpinBasis:
        return SpinBasis(self.space)


def checked_vector(value: ArrayLike, name: str, space: Space) -> np.ndarray:
    """A vector of determinants."""
    vector = _checks.real_array(value, name)
    if vector.shape != (space.size,):
        raise ValueError(
            f"{name} has shape {vector.shape}; the space has {space.size} determinants."
        )
    return vector


class Properties(lib.StreamObject):
    """What follows from the roots. A `state` is the index of a root, or a vector like `ci`.

    Matrices are over all the orbitals of `mo_coeff`, frozen ones included.
    """

    max_memory: float
    _solution: Solution | None = None
    _ci: np.ndarray | list[np.ndarray] | None = None

    def _solved(self) -> Solution:
        if self._solution is None:
            raise ValueError(f"{type(self).__name__} has not been run: call its kernel() first.")
        return self._solution

    @property
    def ci(self) -> np.ndarray | list[np.ndarray] | None:
        """The coefficients (space.size,) of the determinants; a list of them for several roots.

        `space.determinants()` gives their order. They are built on first use.
        """
        if self._ci is None and self._solution is not None:
            vectors = [self._solution.basis.expand(x) for x in self._solution.vectors]
            self._ci = vectors if len(vectors) > 1 else vectors[0]
        return self._ci

    @ci.setter
    def ci(self, value: np.ndarray | list[np.ndarray] | None) -> None:
        self._ci = value

    def _vector(self, state: State | None) -> np.ndarray:
        solution = self._solved()
        if state is not None and np.ndim(state) > 0:
            return checked_vector(np.asarray(state), "The vector", solution.space)
        root = 0 if state is None else _checks.integer(state, "The root")
        if root >= len(solution.vectors):
            raise ValueError(f"There is no root {root}: {len(solution.vectors)} were computed.")
        if self._ci is None:
            return solution.basis.expand(solution.vectors[root])
        vector = self._ci[root] if isinstance(self._ci, list) else self._ci
        return checked_vector(vector, "ci", solution.space)

    def _one_particle(
        self, bra: np.ndarray, ket: np.ndarray, ket_space: Space, ao_repr: bool
    ) -> np.ndarray:
        space, orbitals = self._solved().space, self._solved().orbitals
        mo, own = orbitals.mo_coeff, orbitals.correlated
        result = np.zeros((2, mo.shape[1], mo.shape[1]))
        result[:, own[:, None], own] = _density.one_particle(space, bra, ket_space, ket)
        result[:, orbitals.filled, orbitals.filled] = bra @ ket if space == ket_space else 0.0
        return mo @ result @ mo.T if ao_repr else result

    def make_rdm1s(self, state: State | None = 0, ao_repr: bool = False) -> np.ndarray:
        """The alpha and beta density matrices (2, nmo, nmo) of a state with Ms = S.

        Args:
            state: a root's index, or a vector.
            ao_repr: give them over the basis functions instead, (2, nao, nao).
        """
        vector = self._vector(state)
        return self._one_particle(vector, vector, self._solved().space, ao_repr)

    def make_rdm1(self, state: State | None = 0, ao_repr: bool = False) -> np.ndarray:
        """The spin-summed density matrix (nmo, nmo). The arguments are those of `make_rdm1s`."""
        return self.make_rdm1s(state, ao_repr).sum(axis=0)

    def trans_rdm1(
        self,
        bra: State = 0,
        ket: State = 1,
        ao_repr: bool = False,
        other: "Properties | None" = None,
    ) -> np.ndarray:
        """dm[p, q] = <bra| q+ p |ket>, summed over spins, as in PySCF: (nmo, nmo).

        Args:
            bra, ket: indices of roots, or vectors.
            ao_repr: give it over the basis functions instead, (nao, nao).
            other: the calculation of `ket`, if that is one that differs from this only in `wfnsym`.
        """
        other = self if other is None else other
        own, theirs = self._solved(), other._solved()
        if (
            replace(theirs.space, wfnsym=own.space.wfnsym) != own.space
            or not np.array_equal(own.orbitals.correlated, theirs.orbitals.correlated)
            or not np.array_equal(own.orbitals.mo_coeff, theirs.orbitals.mo_coeff)
        ):
            raise ValueError(
                "The two calculations must have the same orbitals, limits and spin; only wfnsym and"
                " nroots may differ."
            )
        vectors = self._vector(bra), other._vector(ket)
        return self._one_particle(*vectors, theirs.space, ao_repr).sum(axis=0)

    def trans_rdm12(self, bra: State = 0, ket: State = 1) -> tuple[np.ndarray, np.ndarray]:
        """`trans_rdm1`, and dm2[p, q, r, s] = <bra| p+ r+ s q |ket> summed over spins: (nmo,) * 4.

        Args:
            bra, ket: indices of roots, or vectors.
        """
        space, orbitals = self._solved().space, self._solved().orbitals
        nmo = orbitals.mo_coeff.shape[1]
        needed = 8e-6 * (nmo**4 + 2 * space.norb**4 / len(set(space.orbsym)) ** 2 + 2 * space.size)
        if needed > self.max_memory:
            raise MemoryError(
                f"The two-particle matrix of {nmo} orbitals needs {needed + 1:,.0f} MB, but"
                f" max_memory is {self.max_memory:,.0f} MB. Raise it."
            )
        left = self._vector(bra)
        right = left if ket is bra else self._vector(ket)
        dm1, dm2 = self._one_particle(left, right, space, False).sum(axis=0), np.zeros((nmo,) * 4)
        _density.two_particle(space, left, right, dm2, orbitals.correlated)
        field = dm1.T.copy()  # with the filled orbitals halved, since each pair is met twice
        field[orbitals.filled, orbitals.filled] /= 2
        for i in orbitals.filled:
            dm2[i, i] += 2 * field
            dm2[:, :, i, i] += 2 * field
            dm2[i, :, :, i] -= field.T
            dm2[:, i, i, :] -= field
        return dm1, dm2

    def make_rdm12(self, state: State | None = 0) -> tuple[np.ndarray, np.ndarray]:
        """The density matrices of `trans_rdm12` for one state: a root's index, or a vector.

        The energy is E_nuc + sum h[p, q] dm1[q, p] + sum (pq|rs) dm2[p, q, r, s] / 2.
        """
        state = 0 if state is None else state
        return self.trans_rdm12(state, state)

    def make_rdm2(self, state: State | None = 0) -> np.ndarray:
        """The second matrix of `make_rdm12`."""
        return self.make_rdm12(state)[1]

    def natural_orbitals(self, state: State = 0) -> tuple[np.ndarray, np.ndarray]:
        """Descending occupations (nmo,), and the orbitals (nao, nmo), each of one irrep.

        Args:
            state: a root's index, or a vector.
        """
        dm1, orbitals = self.make_rdm1(state), self._solved().orbitals
        numbers, mo = np.diag(dm1).copy(), orbitals.mo_coeff.copy()
        irreps = orbitals.orbsym[orbitals.correlated]
        for g in set(irreps.tolist()):
            own = orbitals.correlated[irreps == g]
            numbers[own], turn = np.linalg.eigh(dm1[np.ix_(own, own)])
            mo[:, own] = mo[:, own] @ turn
        order = np.argsort(-numbers, kind="stable")
        return numbers[order], mo[:, order]

    def dip_moment(self, state: State = 0, unit: str = "Debye") -> np.ndarray:
        """The dipole (3,) of nuclei and electrons about the origin, as an expectation value.

        Args:
            state: a root's index, or a normalised vector.
            unit: "Debye" or "AU".
        """
        _checks.choice(str(unit).upper(), "unit", ("DEBYE", "AU"))
        density = self.make_rdm1(state, ao_repr=True)
        return hf.dip_moment(self._solved().mol, density, unit, verbose=lib.logger.new_logger(self))

    def transition_dipole(
        self, bra: State = 0, ket: State = 1, other: "Properties | None" = None
    ) -> np.ndarray:
        """<bra| r |ket> (3,) in bohr, as in `pyscf.tdscf`. The arguments are `trans_rdm1`'s."""
        density, mol = self.trans_rdm1(bra, ket, True, other), self._solved().mol
        with mol.with_common_orig((0, 0, 0)):
            return np.einsum("xpq,qp->x", mol.intor_symmetric("int1e_r"), density)
