"""What follows from the amplitudes: intensities, orbitals, charges and dipoles."""

import numpy as np
from pyscf import lib
from pyscf.data import nist

from pyscf_ext import _checks
from pyscf_ext.dftb.response._solver import ResponseSolver

_SHOWN = 0.1  # the smallest amplitude in `analyze`, as in PySCF


class Properties(ResponseSolver):
    """The base of `TDDFT` that has its properties. Dipoles are those of Mulliken's charges."""

    def _site_coords(self) -> np.ndarray:
        hamiltonian = self._solved().ground.hamiltonian
        return hamiltonian.geometry.coords[hamiltonian.sites.atom]

    def _transition_charges(self) -> np.ndarray:
        ground = self._solved().ground
        plus = np.array([np.ravel(x + y) for x, y in self._results()[1]])
        return ground.transitions.charges(plus, np.full(plus.shape[1], 2.0 * ground.singlet))

    def transition_charges(self) -> np.ndarray:
        """(nstates, natm) the atomic populations of <0|density|n>: 2 q (X + Y); 0 for triplets."""
        return self._solved().ground.hamiltonian.sites.by_atom(self._transition_charges().T).T

    def transition_dipole(self) -> np.ndarray:
        """(nstates, 3) <0|r|n> in bohr. As in PySCF, it lacks the sign of the electron's charge."""
        return self._transition_charges() @ self._site_coords()

    def oscillator_strength(self, gauge: str = "length") -> np.ndarray:
        """(nstates,) f = 2/3 omega |<0|r|n>|^2.

        Args:
            gauge: Only 'length': DFTB has no velocity integrals.
        """
        _checks.choice(gauge, "gauge", ("length",))
        squares = (self.transition_dipole() ** 2).sum(axis=1)
        return 2 / 3 * self._results()[0] * squares

    def get_nto(self, state: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Natural transition orbitals (Martin, J. Chem. Phys. 118, 4775 (2003)), from X alone.

        Args:
            state: From 1.

        Returns:
            The weights (min(nocc, nvir),), falling, with the sum 1; and the orbitals (nao, nao) in
            the valence basis: the holes, then the particles. Pair k is columns k and nocc + k.
        """
        c = self._solved().ground.transitions.c
        x = self._amplitudes(state)[0]
        holes, values, particles = np.linalg.svd(x)
        orbitals = np.hstack([c[:, : len(x)] @ holes, c[:, len(x) :] @ particles.T])
        return values**2 / (values @ values), orbitals

    def excited_charges(self, state: int = 1, relaxed: bool = True) -> np.ndarray:
        """(natm,) the net Mulliken charges of a state.

        Args:
            state: From 1; 0 is the ground state.
            relaxed: Include the response of the orbitals. The charges are then the derivatives of
                the state's energy with respect to the electrostatic potential at the atoms.
        """
        ground = self._solved().ground
        excess = ground.state[0]
        if _checks.integer(state, "state"):
            excited = self._excited(state)
            excess = excess + (excited.relaxed if relaxed else excited.unrelaxed)
        return ground.hamiltonian.charges(excess[None])

    def dip_moment(self, state: int = 1, unit: str = "Debye", relaxed: bool = True) -> np.ndarray:
        """(3,) the dipole moment of a state about the origin.

        Args:
            state, relaxed: As in `excited_charges`.
            unit: 'Debye' or 'AU'.
        """
        _checks.choice(str(unit).upper(), "unit", ("DEBYE", "AU"))
        charges = self.excited_charges(state, relaxed)
        dipole = charges @ self._solved().ground.hamiltonian.geometry.coords
        return dipole if unit.upper() == "AU" else dipole * nist.AU2DEBYE

    def dipole_matrix(self) -> np.ndarray:
        """(1 + nstates, 1 + nstates, 3) <m|dipole|n> in atomic units; index 0 is the ground state.

        Between excited states, and on their diagonal, it is unrelaxed.
        """
        t, xy = self._solved().ground.transitions, self._results()[1]
        out = np.multiply.outer(np.eye(1 + len(xy)), self.dip_moment(0, "AU"))
        out[0, 1:] = out[1:, 0] = -self.transition_dipole()
        parts = [np.array(part) for part in zip(*xy, strict=True) if np.ndim(part[0])]
        for axis, coords in enumerate(self._site_coords().T):
            holes, particles = (t.operator(coords, s) for s in (slice(t.nocc), slice(t.nocc, None)))
            for x in parts:
                out[1:, 1:, axis] -= 2 * np.tensordot(x, x @ particles - holes @ x, ([1, 2],) * 2)
        return out

    def analyze(self, verbose: int | None = None) -> "Properties":
        """Log each state's energy, oscillator strength, transition dipole and main transitions.

        Args:
            verbose: Replaces the attribute. Orbitals are counted from 1, as in PySCF's table.
        """
        log, kind = lib.logger.new_logger(self, verbose), self._solved().ground.singlet
        log.note("\n** %s excitation energies **", "Singlet" if kind else "Triplet")
        rows = *self._results(), self.oscillator_strength(), self.transition_dipole()
        for state, (e, (x, _), f, dipole) in enumerate(zip(*rows, strict=True), 1):
            log.note(
                "Excited State %3d: %12.5f eV %9.2f nm  f=%.4f  <0|r|n> = %8.4f %8.4f %8.4f",
                *(state, e * nist.HARTREE2EV, 1e7 / (e * nist.HARTREE2WAVENUMBER), f, *dipole),
            )
            for i, a in sorted(np.argwhere(abs(x) > _SHOWN), key=lambda at: -abs(x[tuple(at)])):
                log.note("    %4d -> %-4d %12.5f", i + 1, len(x) + a + 1, x[i, a])
        return self
