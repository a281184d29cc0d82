"""The orbitals of a result, whichever solver made it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pyscf_ext import _checks
from pyscf_ext.density import DenseSolver, Density, Orbitals
from pyscf_ext.density import occupations as fill
from pyscf_ext.semiempirical.matrices import Matrix
from pyscf_ext.semiempirical.scf import SelfConsistentField, Step, System

_HALF = 0.5 - 1e-9  # the occupation from which an orbital counts as occupied
_SMEARED = 1e-3  # the entropy, in k_B, from which the occupations pin the Fermi level
_THERMAL = 12  # orbitals on either side of a gap, which set the Fermi level within it to about kT


class Levels(NamedTuple):
    """All orbitals. Each array begins with an axis of spins, and then one of any k-points."""

    energies: np.ndarray
    occupations: np.ndarray  # from 0 to 1
    coefficients: np.ndarray | None


class OrbitalResults(SelfConsistentField):
    """`mo_energy`, `mo_occ` and `mo_coeff` are None until the SCF has run.

    After a sparse solver they cost one diagonalisation; `frontier_orbitals` does not.
    """

    _known: Levels | None = None

    def _publish(self, system: System, step: Step) -> None:
        self._known = None
        super()._publish(system, step)

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_known": None}

    def _levels(self, coefficients: bool) -> Levels:
        """`coefficients` says whether those are needed."""
        system, step = self._result()
        densities, hamiltonian = step.densities, system.hamiltonian
        if any(density.mo_coeff is None for density in densities):
            nao = hamiltonian.basis.nao
            if (need := self._megabytes("dense", hamiltonian.geometry, nao)) > self.max_memory:
                raise MemoryError(
                    f"All {nao} orbitals need {need:.0f} MB, and max_memory is {self.max_memory}"
                    " MB. Use frontier_orbitals(), or raise max_memory."
                )
            overlap = None if hamiltonian.overlap is None else self._array(hamiltonian.overlap)
            densities = [
                DenseSolver(system.kt).solve(self._array(fock), nocc, overlap)
                for fock, nocc in zip(hamiltonian.fock(step.state_in)[0], system.nocc, strict=True)
            ]
        parts = [(d.mo_energy, d.mo_occ, d.mo_coeff) for d in densities]
        return Levels(*(np.array(part) for part in zip(*parts, strict=True)))

    def _array(self, matrix: Matrix) -> np.ndarray:
        exported = self._result()[0].hamiltonian.basis.export(matrix)
        return exported.toarray() if scipy.sparse.issparse(exported) else exported

    def _all(self, coefficients: bool = False) -> Levels:
        self._result()
        if self._known is None or (coefficients and self._known.coefficients is None):
            self._known = self._levels(coefficients)
        return self._known

    @property
    def mo_energy(self) -> np.ndarray | None:
        """(nao,) in hartree; (nk, nao) with k-points; after an axis of 2 if unrestricted."""
        return None if self._step is None else by_spin(self._all().energies)

    @property
    def mo_occ(self) -> np.ndarray | None:
        """The electrons in each orbital, in the shape of `mo_energy`."""
        if self._step is None:
            return None
        occupations = self._all().occupations
        return by_spin(occupations * (2 // len(occupations)))

    @property
    def mo_coeff(self) -> np.ndarray | None:
        """The orbitals as columns (nao, nao), after the leading axes of `mo_energy`.

        They are in the method's basis, which `valence_mol` stands for, not in that of `mol`.
        """
        return None if self._step is None else by_spin(np.asarray(self._all(True).coefficients))

    def frontier_orbitals(self, below: int = 1, above: int = 1) -> Orbitals | tuple[Orbitals, ...]:
        """The orbitals around the Fermi level; after a sparse solver, in linear time.

        Args:
            below, above: how many occupied and how many empty ones.

        Returns:
            `energies`, `coefficients` and `occupations` (0 to 1), and the index of the `first`;
            for alpha and for beta if unrestricted.
        """
        found = self._frontier(_checks.integer(below, "below"), _checks.integer(above, "above"))
        return found[0] if len(found) == 1 else tuple(found)

    def _frontier(self, below: int, above: int) -> list[Orbitals]:
        system, step = self._result()
        if all(density.search is not None for density in step.densities):
            ordered = system.hamiltonian.basis.in_user_order
            found = [density.frontier(below, above) for density in step.densities]
            return [replace(spin, coefficients=ordered(spin.coefficients)) for spin in found]
        if self._all().energies.ndim == 3:
            raise NotImplementedError("With k-points, use mo_energy or get_bands.")
        energies, occupations, coefficients = self._all(True)
        found = []
        for spin in zip(energies, np.asarray(coefficients), occupations, strict=True):
            last = int(np.ceil(spin[2].sum() - 1e-6))
            found.append(Orbitals(*spin, 0).between(last - below, last + above))
        return found

    def _edges(self) -> tuple[float, float]:
        """The highest occupied and the lowest empty level of both spins; infinite if none."""
        system, step = self._result()
        if self._known is None and all(density.search is not None for density in step.densities):
            near = self._frontier(2, 2)
            energies = np.concatenate([spin.energies for spin in near])
            occupations = np.concatenate([spin.occupations for spin in near])
        else:
            energies, occupations, _ = self._all()
        # Without smearing, a level that is partly filled is on both sides.
        limit = _HALF if system.kt else 1e-9
        homo = energies[occupations >= min(limit, occupations.max() or 1)].max(initial=-np.inf)
        return float(homo), float(energies[1 - occupations >= limit].min(initial=np.inf))

    @property
    def ionisation_potential(self) -> float:
        """Minus the energy of the highest occupied orbital (Koopmans' theorem), in hartree."""
        return -self._edges()[0]

    @property
    def fermi(self) -> float:
        """The Fermi level in hartree; the higher one if each spin has its own."""
        system, step = self._result()
        pairs = zip(step.densities, system.nocc, strict=True)
        levels = [_fermi(density, nocc, system.kt) for density, nocc in pairs if nocc]
        if levels and None not in levels:
            return max(level for level in levels if level is not None)
        return float(np.mean([edge for edge in self._edges() if np.isfinite(edge)]))


def _fermi(density: Density, nocc: float, kt: float) -> float | None:
    """A solver without all orbitals knows it only roughly, unless some are partly filled."""
    if density.mo_energy is not None or density.search is None or density.entropy > _SMEARED:
        return density.fermi
    near = density.frontier(*[_THERMAL if kt else 1] * 2)
    return fill(near.energies, nocc - near.first, kt)[1]


def by_spin(array: np.ndarray) -> np.ndarray:
    """Without the axis of spins, if there is only one."""
    return array[0] if len(array) == 1 else array
