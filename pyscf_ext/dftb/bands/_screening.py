"""Mixing for a metal, whose charge would slosh from one end of the cell to the other."""

from collections.abc import Callable

import numpy as np

from pyscf_ext.semiempirical.mixing import Anderson
from pyscf_ext.semiempirical.terms import ChargeHamiltonian


class ScreenedMixer:
    """Anderson mixing of residuals that the states at the Fermi level have screened.

    A site with D states per hartree there loses D (v - mean v) electrons in the potential v.

    Args:
        states: gives D (nsite,), or None as long as the system has a gap.
    """

    def __init__(self, hamiltonian: ChargeHamiltonian, states: Callable[[], np.ndarray | None]):
        self._hamiltonian, self._states = hamiltonian, states
        self._anderson = Anderson(hamiltonian, hamiltonian.mixing, hamiltonian.history)
        self._inverse: np.ndarray | None = None  # of the dielectric matrix

    def update(self, state_in: np.ndarray, state_out: np.ndarray) -> np.ndarray:
        if self._inverse is None and (states := self._states()) is not None and states.any():
            kernel = self._hamiltonian.kernel(state_in)[0]
            loss = states[:, None] * (kernel - states @ kernel / states.sum())
            self._inverse = np.linalg.inv(np.eye(len(states)) + loss)
        residual = state_out - state_in
        if self._inverse is not None:
            residual[0] = self._inverse @ residual[0]
        return self._anderson.extrapolate(state_in + self._anderson.mixing * residual, residual)
