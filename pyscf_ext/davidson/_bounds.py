"""How accurately each vector is stored.

`Budget` is the default rule. `EnergyBound` holds those of W. N. Gansterer, W. Kreuzer and
H. Lischka, "Data reduction schemes in Davidson subspace diagonalization for MR-CI".
"""

import math
from collections.abc import Callable

import numpy as np

from pyscf_ext.davidson._codec import Accuracy
from pyscf_ext.davidson._subspace import Space

# The paper's equation numbers are aliases.
_ALIASES = {"eq3": "dachsel_lischka", "eq5": "matrix", "eq6": "diagonal", "eq8": "quadratic"}
BOUNDS = ("budget", *_ALIASES.values(), *_ALIASES)

_TRIAL_ERROR = 0.03  # of a unit trial vector
ERROR_SHARE = 0.15  # of the residual tolerance, for the errors of all products together
_RESTART = 0.2  # of a Ritz vector's residual, for rounding it at a restart
_COARSEST = 0.2  # a trial vector with more error than this points elsewhere


class Budget:
    """Shares the residual tolerance among the products, by their weights in the solution."""

    def __init__(
        self, space: Space, tol_residual: float, slots: int, share: float = ERROR_SHARE
    ) -> None:
        self._tolerance, self._allowed = tol_residual, share * tol_residual / slots
        self.trial_factor = self.product_factor = 1.0  # the solver lowers these when it stalls
        self.spread = 10.0  # an estimate of |(H - e) x| for x a unit vector of noise
        self._known_spread = 0.0
        if space.diagonal is not None and space.compression is not None:
            d = space.diagonal
            sums = [d.size, d.sum(dtype=float), np.einsum("i,i", d, d, dtype=float)]
            n, first, second = space.sum(np.array(sums))
            self._mean = first / max(n, 1)
            self._deviation = max(second / max(n, 1) - self._mean**2, 0.0) ** 0.5
            self.spread = max(4 * self._deviation, 1e-3 * abs(self._mean)) or self.spread
        else:
            self._mean, self._deviation = -np.inf, 0.0

    def observe(self, values: np.ndarray, vector: Callable[[], np.ndarray]) -> None:
        """Learn from the Ritz values. `vector` builds the lowest Ritz vector."""
        lowest = float(values[0])
        noise = math.hypot(max(self._mean - lowest, 0.0), self._deviation)
        self._known_spread = max(self._known_spread, noise, float(values[-1]) - lowest)
        self.spread = self._known_spread or self.spread

    def guess(self) -> Accuracy:
        """For a guess, which may be converged already and must then stay so."""
        return Accuracy(min(1e-3, 0.05 * self._tolerance / self.spread))

    def ritz_vector(self, residual: float) -> Accuracy:
        """For a Ritz vector at a restart: rounding adds a small part to its residual."""
        allowed = _RESTART * self.trial_factor * max(residual, 0.1 * self._tolerance)
        return Accuracy(min(1e-2, allowed / self.spread))

    def trial(self, weight: float, residual: float) -> Accuracy:
        """For a correction of norm `weight`, scaled to 1, that was made from this residual norm."""
        # The noise adds weight * error * spread to the residual that the correction is to remove.
        stiff = 0.05 * residual / (weight * self.spread)
        return Accuracy(min(_TRIAL_ERROR, stiff) * self.trial_factor)

    def product(self, weight: float) -> Accuracy:
        """For the product of a trial vector whose coefficient is about `weight`."""
        return Accuracy(self.product_factor * self._allowed / weight)

    def kept(self, weight: float) -> float:
        """The error that a thick restart may add to a product whose coefficient is `weight`."""
        return self.product_factor * self._allowed / weight


class EnergyBound(Budget):
    """Bounds beta on the change of any element of the solution u, for an energy error `tau`.

    With e = (1, ..., 1), D the diagonal and E the Ritz value, by the paper's equation numbers:

        dachsel_lischka (3)   beta^2 = tau / e|D - E|e
        matrix          (5)   beta^2 = tau / (e|H - E|e + n tau)
        diagonal        (6)   beta^2 = tau / (e|D - E|e + n tau)
        quadratic       (8)   beta = sqrt(a^2 + tau / e|H|e) - a,  a = e|Hu| / e|H|e

    As in the paper, the absolute value of a matrix's sum stands for the sum of its absolute values.
    Hu is taken as E u. A vector with the coefficient c may change by beta / |c|.
    """

    def __init__(
        self,
        space: Space,
        tol_residual: float,
        slots: int,
        name: str,
        tau: float,
        multiply: Callable[[list[np.ndarray]], list[np.ndarray]],
    ) -> None:
        super().__init__(space, tol_residual, slots)
        self._space, self._name, self._tau, self._beta = space, _ALIASES.get(name, name), tau, 0.0
        if self._name in ("matrix", "quadratic"):
            rows = multiply([np.ones(space.n)])[0]
        elif space.diagonal is not None:
            rows = space.diagonal
        else:
            raise ValueError(f"bound={name!r} needs the matrix's diagonal: pass `diagonal`.")
        self._n, self._sum = space.sum(np.array([space.n, rows.sum(dtype=float)]))

    def observe(self, values: np.ndarray, vector: Callable[[], np.ndarray]) -> None:
        super().observe(values, vector)
        tau, tiny = self._tau, np.finfo(float).eps
        if self._name == "quadratic":
            u = vector()
            linear = abs(values[0]) * self._space.sum(np.abs(u, out=u).sum(keepdims=True))[0]
            # The root above, without its cancellation.
            self._beta = tau / max(linear + np.sqrt(linear**2 + tau * abs(self._sum)), tiny)
        else:
            extra = 0.0 if self._name == "dachsel_lischka" else self._n * tau
            self._beta = np.sqrt(tau / max(abs(self._sum - self._n * values[0]) + extra, tiny))

    def trial(self, weight: float, residual: float) -> Accuracy:
        factor = self.trial_factor
        return Accuracy(_COARSEST * factor, factor * self._beta / min(weight, 1.0))

    def product(self, weight: float) -> Accuracy:
        return Accuracy(np.inf, self.product_factor * self._beta / weight)
