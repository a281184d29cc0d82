"""The NDDO energy at one geometry, as a function of the density matrix of each spin.

With on-site blocks P_A, multipole moments M of P_A and the cores, and off-site blocks P_AB,

    E = sum_A E_A[P_A] + (M|M) / 2 + sum_spin P_AB.(H - K[P_AB] / 2) + core repulsion + ...
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from pyscf_ext.geometry import Geometry
from pyscf_ext.nddo._states import DensityMatrixHamiltonian, State
from pyscf_ext.nddo.terms import Atoms, Coulomb, inner
from pyscf_ext.semiempirical.matrices import Basis, Matrix
from pyscf_ext.semiempirical.terms import Derivatives, Term

_NOISE = 1e-4, 0.05  # in the guess's occupations, restricted and unrestricted

_Kind = TypeVar("_Kind", bound=Term)


class NDDOHamiltonian(DensityMatrixHamiltonian):
    """The sum of `terms`, among which are one `OneCentre`, one `Coulomb` and one `Offsite`."""

    offers = ("charges", "dipoles", "blocks", "multipoles", "density")

    def __init__(
        self, geometry: Geometry, basis: Basis, nspin: int, atoms: Atoms, terms: Sequence[Term]
    ) -> None:
        super().__init__(geometry, basis, nspin, atoms)
        self.use(terms)
        self._wanted = {term.variable for term in terms}

    def find(self, kind: type[_Kind]) -> list[_Kind]:
        """The terms of one class."""
        return [term for term in self.terms if isinstance(term, kind)]

    @property
    def electrostatics(self) -> Coulomb:
        return self.find(Coulomb)[0]

    def _total(self, state: Sequence[Matrix]) -> np.ndarray:
        blocks = self.gather(state)
        return blocks[0] + blocks[-1]

    def guess(self) -> State:
        """Atoms with about equally filled orbitals, which share the charge and the spin.

        Fixed noise breaks every symmetry. Degenerate levels would otherwise share an electron for
        ever, and the spins of an unrestricted singlet would stay equal.
        """
        atoms, geometry = self.atoms, self.geometry
        metal = atoms.each(lambda atom: atom.transition_metal)[atoms.atom]
        filled = atoms.diagonal & ((atoms.row < 4) | metal)
        noise = self._noise(np.bincount(atoms.atom[filled])) * _NOISE[self.nspin - 1]
        held, own = (
            self.basis.domain.atoms,
            atoms.atom[filled] < len(self.basis.domain.atoms.own(atoms.core)),
        )
        count, total = held.sum(np.array([own.sum(), noise[own].sum()]))
        state = []
        for sign in (1, -1)[: self.nspin]:
            extra = (sign * geometry.spin - geometry.charge) / (2 * count)
            blocks = atoms.filling()
            blocks[filled] += extra + sign * (noise - total / count)
            state.append(self.empty())
            self.scatter(state[-1], blocks)
        return state

    def _noise(self, counts: np.ndarray) -> np.ndarray:
        """`counts` (natm,) numbers for the atoms, element by element, whichever rank holds them."""
        order, domain = self.atoms.by_element[0], self.basis.domain
        if not domain.divided:
            return np.random.default_rng(0).uniform(-1, 1, counts.sum())
        numbers = self.geometry.numbers
        each = np.zeros(numbers.max() + 1, int)
        each[self.sites.geometry.numbers] = counts
        every, rising = (
            domain.max(each)[numbers],
            np.argsort(numbers.astype(np.uint8), kind="stable"),
        )
        ends = np.empty_like(every)
        ends[rising] = np.cumsum(every[rising])
        shifts = domain.atoms.picked(ends)[order] - np.cumsum(counts[order])
        places = np.arange(counts.sum()) + np.repeat(shifts, counts[order])
        return np.random.default_rng(0).uniform(-1, 1, every.sum())[places]

    def variables(self, state: Sequence[Matrix]) -> dict[str, Any]:
        atoms, blocks = self.atoms, self.gather(state)
        total, agreed = blocks[0] + blocks[-1], self.basis.domain.atoms.agreed
        result = {"density": state, "blocks": blocks}
        result["multipoles"] = agreed(atoms.moments(total) + atoms.cores)
        if "charges" in self._wanted:
            result["charges"] = agreed(atoms.charges(total))
        if "dipoles" in self._wanted:
            result["dipoles"] = agreed(atoms.dipoles(total))
        return result

    def fock(self, state: State) -> tuple[list[Matrix], float]:
        atoms, held = self.atoms, self.basis.domain.atoms
        offset, potentials = self.linearise(self.variables(state))
        shared = atoms.moments.transposed(potentials["multipoles"])
        offset += held.sum(inner(held.own(potentials["multipoles"]), held.own(atoms.cores)))
        if "charges" in potentials:
            shared -= potentials["charges"][atoms.atom] * atoms.diagonal
            offset += held.dot(potentials["charges"], atoms.core)
        if "dipoles" in potentials:
            shared += atoms.dipoles.transposed(np.asarray(potentials["dipoles"], float))
        focks, blocks = list(potentials["density"]), potentials["blocks"]
        for spin, fock in enumerate(focks):
            self.scatter(fock, shared + blocks[spin] / self.occupancy)
        return [self.basis.stored(fock)[0] for fock in focks], float(offset)

    def derivatives(
        self, state: State, dms: Sequence[Matrix], edms: Sequence[Matrix] | None
    ) -> Derivatives:
        return self.term_derivatives(self.variables(state), self.variables(dms))

    def charges(self, state: State) -> np.ndarray:
        return self.basis.domain.atoms.agreed(self.atoms.charges(self._total(state)))

    def dipole(self, state: State) -> np.ndarray:
        return super().dipole(state) + self.basis.domain.sum(
            self.atoms.dipoles(self._total(state)).sum(axis=0)
        )
