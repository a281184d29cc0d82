"""Casida's equation and its Tamm-Dancoff form, as one symmetric eigenvalue problem.

    (D + B^T K B) F = z F,  B = q b

    Casida  z = omega^2   D = gap^2   b = 2 gap^(1/2)
    TDA     z = omega     D = gap     b = 2^(1/2)

K is the kernel between the sites: the second derivative of the energy with respect to their
charges for singlets, and to their spins for triplets.
"""

import numpy as np

from pyscf_ext.dftb.response._transitions import Transitions


class Casida:
    """The matrix above. `diagonal` is D and `scale` is b, both flat."""

    def __init__(self, transitions: Transitions, kernel: np.ndarray, tamm_dancoff: bool) -> None:
        self.transitions, self.kernel, self.tamm_dancoff = transitions, kernel, tamm_dancoff
        gaps = transitions.gaps.ravel()
        self.diagonal, self.scale = self._diagonal(gaps), np.sqrt(self._strength(gaps))

    def _diagonal(self, gaps: np.ndarray) -> np.ndarray:
        return gaps if self.tamm_dancoff else gaps**2

    def _strength(self, gaps: np.ndarray) -> np.ndarray:
        return np.full_like(gaps, 2) if self.tamm_dancoff else 4 * gaps

    def weight(self, gaps: np.ndarray, z: float, power: int = 1) -> np.ndarray:
        """b^2 / (D - z)^power: the weights of the polarisability, and of its slope for power 2."""
        return self._strength(gaps) / (self._diagonal(gaps) - z) ** power

    def __call__(self, vectors: list[np.ndarray]) -> np.ndarray:
        """The products with the matrix."""
        x = np.array(vectors)
        charges = self.transitions.charges(x, self.scale)
        out = self.transitions.spread(charges @ self.kernel, self.scale)
        x *= self.diagonal
        out += x
        return out

    def energies(self, z: np.ndarray) -> np.ndarray:
        """The excitation energies of positive eigenvalues."""
        return z if self.tamm_dancoff else np.sqrt(z)

    def amplitudes(self, energy: float, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray | int]:
        """PySCF's (X, Y) of a unit eigenvector: (nocc, nvir), with |X|^2 - |Y|^2 = 1/2."""
        gaps = self.transitions.gaps
        f = vector.reshape(gaps.shape)
        if self.tamm_dancoff:
            return f * 0.5**0.5, 0
        f = f / self.scale.reshape(gaps.shape) * (2 * energy) ** -0.5
        return f * (gaps + energy), f * (gaps - energy)

    def vector(self, x: np.ndarray, y: np.ndarray | int) -> np.ndarray:
        """The inverse of `amplitudes`, but for the norm."""
        return np.ravel(x + y) / self.scale
