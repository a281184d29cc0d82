"""Potentials along an SCF, whose charges change less and less."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np


class RunningSum(ABC):
    """A sum with cheaper, rough forms, which are applied to the change since the last call.

    Args:
        n: the number of sites.
        errors: those of the rough forms in hartree, for charges up to 1; the cheapest first.
    """

    def __init__(self, n: int, errors: Sequence[float]) -> None:
        self._errors = [*errors, 0.0]
        self._q, self._v = np.zeros((2, n))
        self._error = 0.0  # a bound on that of _v, the potential of _q

    @abstractmethod
    def _potential(self, q: np.ndarray, form: int) -> np.ndarray:
        """The whole sum in one of the rough forms; after the last comes the exact one."""

    def _form(self, q: np.ndarray, tolerance: float) -> tuple[int, float]:
        """The cheapest form that is good enough for `q`, and its error."""
        size = max(float(np.abs(q).max()), 1e-100)
        form = next(k for k, error in enumerate(self._errors) if error * size <= max(tolerance, 0))
        return form, self._errors[form] * size

    def potential(self, q: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        """V (n,) of the charges `q` (n,), which may be wrong by `tolerance` hartree."""
        change = q - self._q
        if change.any() or self._error > tolerance:
            afresh, error = self._form(q, tolerance)
            form, more = self._form(change, tolerance - self._error)
            if form < afresh and self._error <= tolerance:
                self._v, self._error = self._v + self._potential(change, form), self._error + more
            else:
                self._v, self._error = self._potential(q, afresh), error
        self._q = q.copy()
        return self._v
