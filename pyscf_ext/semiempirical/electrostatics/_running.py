"""Potentials along an SCF, whose charges change less and less."""

from abc import ABC, abstractmethod

import numpy as np


class RunningSum(ABC):
    """A sum with a cheaper, rough form, which is applied to the change since the last call.

    Args:
        n: the number of sites.
        roughness: the error of that form in hartree, for charges up to 1; infinite for none.
    """

    def __init__(self, n: int, roughness: float) -> None:
        self._roughness = roughness
        self._q, self._v = np.zeros((2, n))
        self._error = 0.0  # a bound on that of _v, the potential of _q

    @abstractmethod
    def _potential(self, q: np.ndarray, rough: bool) -> np.ndarray:
        """The whole sum."""

    def potential(self, q: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        """V (n,) of the charges `q` (n,), which may be wrong by `tolerance` hartree."""
        change = q - self._q
        if change.any():
            self._error += self._roughness * np.abs(change).max()
        if self._error > tolerance:
            afresh = self._roughness * max(np.abs(q).max(), 1e-300)
            self._v = self._potential(q, afresh < tolerance)
            self._error = afresh if afresh < tolerance else 0.0
        elif change.any():
            self._v = self._v + self._potential(change, True)
        self._q = q.copy()
        return self._v
