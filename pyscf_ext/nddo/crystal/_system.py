"""The Hamiltonian and the density solver on a `FoldedBasis`."""

from collections.abc import Sequence

import numpy as np
from scipy.special import entr

from pyscf_ext import density
from pyscf_ext.geometry import Geometry
from pyscf_ext.nddo._hamiltonian import NDDOHamiltonian
from pyscf_ext.nddo._states import State
from pyscf_ext.nddo.terms import Atoms, FoldedBasis
from pyscf_ext.semiempirical.mixing import Anderson, Mixer
from pyscf_ext.semiempirical.scf import System
from pyscf_ext.semiempirical.terms import Hamiltonian, Term

_EMPTY = 1e-15  # an occupation that adds nothing to a density
_HISTORY = 12


class FoldedHamiltonian(NDDOHamiltonian):
    """Its state holds the density between the home cell and each cell of the supercell."""

    basis: FoldedBasis
    mixing = 0.7

    def __init__(
        self,
        geometry: Geometry,
        basis: FoldedBasis,
        nspin: int,
        atoms: Atoms,
        terms: Sequence[Term],
    ) -> None:
        super().__init__(geometry, basis, nspin, atoms, terms)
        first = basis.first[atoms.atom]
        self._within_atom = (first + atoms.row) * basis.ncell * basis.nao + first + atoms.column

    def empty(self) -> np.ndarray:
        return self.basis.zeros(None)

    def sample(self, state: State) -> np.ndarray:
        return np.concatenate(state, axis=None)

    def mixer(self) -> Mixer[State]:  # type: ignore[override]
        """Plain mixing: the minimiser turns the orbitals of one square matrix."""
        return Anderson(self, self.mixing, _HISTORY)

    def pack(self, state: State) -> dict[str, np.ndarray]:
        """The home cell as a Γ-point calculation stores its density, and the whole state."""
        home = np.array(state)[..., : self.basis.nao]
        upper = np.nonzero(np.triu(home))
        repeats = self.basis.repeats
        return {
            "elements": np.column_stack([*upper, home[upper]]),
            "supercell": np.diag(repeats.counts) @ repeats.vectors,
            "folded": np.array(state),
        }

    def unpack(self, arrays: dict[str, np.ndarray]) -> State:
        state = [self.empty() for _ in range(self.nspin)]
        own = self.pack(state)
        same = np.array_equal(arrays.get("supercell", ()), own["supercell"])
        if same and np.shape(arrays.get("folded", ())) == own["folded"].shape:
            return list(arrays["folded"].astype(float))
        # Of another supercell, only the blocks within atoms are sure to mean the same.
        rows, atom = arrays["elements"], self.basis.orbital_atom
        spin, i, j = rows[:, :3].astype(int).T
        own["folded"][spin, i, j] = own["folded"][spin, j, i] = rows[:, 3] * (atom[i] == atom[j])
        return list(own["folded"])

    def adopt(self, state: State, previous: Hamiltonian) -> State:
        return state if previous.basis is self.basis else self.unpack(previous.pack(state))


def bands(basis: FoldedBasis, fock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energies (nk, nao) and the orbitals (nk, nao, nao) at all k-points."""
    orbitals = basis.export(fock)
    energies = np.empty(orbitals.shape[:2])
    for k, opposite in enumerate(basis.opposite):
        if opposite < k:
            energies[k], orbitals[k] = energies[opposite], orbitals[opposite].conj()
        else:
            matrix = orbitals[k].real if opposite == k else orbitals[k]
            energies[k], orbitals[k] = np.linalg.eigh(matrix)
    return energies, orbitals


class FoldedSystem(System):
    """Diagonalises at each k-point, and fills the bands of a spin to one level."""

    hamiltonian: FoldedHamiltonian

    def densities(
        self, focks: Sequence[np.ndarray], accuracy: float | None
    ) -> list[density.Density]:
        return [self._density(fock, nocc) for fock, nocc in zip(focks, self.nocc, strict=True)]

    def _density(self, fock: np.ndarray, nocc: float) -> density.Density:
        basis = self.hamiltonian.basis
        energies, at_k = bands(basis, fock)
        order, filled = np.argsort(energies, axis=None), np.empty_like(energies)
        filled.flat[order], fermi = density.occupations(
            energies.flat[order], nocc * basis.ncell, self.kt
        )
        for k, opposite in enumerate(basis.opposite):
            if opposite >= k:
                held = filled[k] > _EMPTY
                scaled = at_k[k][:, held] * np.sqrt(filled[k, held])
                at_k[k] = scaled @ scaled.conj().T
                at_k[opposite] = at_k[k].conj()
        limit = 0.5 if self.kt else _EMPTY
        occupied, vacant = energies[filled >= limit], energies[1 - filled >= limit]
        return density.Density(
            dm=basis.imported(at_k),
            energy=float(np.sum(filled * energies)) / basis.ncell,
            cycles=1,
            converged=True,
            reason="",
            energy_weighted=lambda: None,  # an orthogonal basis has no use for it
            homo=float(occupied.max()) if occupied.size else None,
            lumo=float(vacant.min()) if vacant.size else None,
            entropy=float(np.sum(entr(filled) + entr(1 - filled))) / basis.ncell,
            fermi=fermi,
            mo_energy=energies,
            mo_occ=filled,
        )
