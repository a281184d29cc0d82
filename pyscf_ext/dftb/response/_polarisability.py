"""Sums over all transitions, sum_ia w(gap_ia) q[:, ia] q[:, ia]^T, in O(N^3) for any smooth w.

The lowest transitions are summed as they are. For the others w is fitted with a few exponentials,
each of which factorises into a sum over the occupied and one over the virtual orbitals (after
Almlöf, Chem. Phys. Lett. 181, 319 (1991)). Its error, about 1%, reaches no result.
"""

from collections.abc import Callable

import numpy as np

from pyscf_ext.dftb.response._transitions import Transitions

Weight = Callable[[np.ndarray], np.ndarray]

# The exponents, times the largest and the smallest fitted gap, both counted from the HOMO-LUMO
# gap, and their ratio. Chosen on 1 / (x - x0) over ranges of 5 to 300, where they leave a relative
# error of 1%, or 0.2% with the finer spacing.
_SLOWEST, _FASTEST = 0.6, 4.0
_SPACING, _FINE_SPACING = 3.3, 2.5
_NARROWEST = 0.01  # hartree: bounds the number of exponents where transitions pile up
_GRID = 96
_BETWEEN_POINTS = 1.0002  # the most by which a weight can exceed its fit between those of the grid
_NEGLIGIBLE = 1e-8  # a factor that is dropped, since float32 is slow where it underflows
_ROUNDING = 2e-6  # of a sum in float32, relative to its largest element


class Polarisability:
    """Makes the sums, each of shape (nsite, nsite).

    Args:
        transitions: All transitions.
        count: How many of the lowest are kept explicitly.
        fine: Whether to spend more exponentials on the others.

    Attributes:
        lowest, gaps, charges: Their indices and gaps, rising, and q[:, lowest].
    """

    def __init__(self, transitions: Transitions, count: int, fine: bool = False) -> None:
        gaps = transitions.gaps.ravel()
        lowest = np.argpartition(gaps, count)[:count] if count < gaps.size else np.arange(gaps.size)
        self.lowest = lowest[np.argsort(gaps[lowest], kind="stable")]
        self.gaps, self.charges = gaps[self.lowest], transitions.columns(self.lowest)
        self._moments = None
        if count >= gaps.size:
            return
        origin = self.gaps[0]
        near, far = (max(gap - origin, _NARROWEST) for gap in (self.gaps[-1], gaps.max()))
        slowest, fastest = _SLOWEST / far, _FASTEST / near
        points = 1 + round(np.log(fastest / slowest) / np.log(_FINE_SPACING if fine else _SPACING))
        exponents = np.geomspace(slowest, fastest, points)
        self._grid = self.gaps[-1] + np.geomspace(near, far + near / 100, _GRID) - near
        self._on_grid, self._on_lowest = (
            np.exp(np.outer(origin - x, exponents)) for x in (self._grid, self.gaps)
        )
        size = self._grid - self._grid[0] + near  # weights fall off as its inverse
        self._fit = np.linalg.pinv(self._on_grid * size[:, None]) * size
        self._moments = _moments(transitions, exponents)
        self._noise = _ROUNDING * np.einsum("taa->ta", self._moments).max(axis=1)

    def __call__(self, weight: Weight, skip: int = 0, upper: bool = False) -> np.ndarray:
        """The sum with `weight`, a positive function of the gap, without the `skip` lowest.

        With `upper`, the result exceeds the exact sum by a positive definite matrix.
        """
        explicit = np.append(np.zeros(skip), weight(self.gaps[skip:]))
        if self._moments is None:
            total = (self.charges * explicit) @ self.charges.T
            noise = _ROUNDING * max(total.max(), 1.0)
        else:
            wanted = weight(self._grid)
            coefficients = self._fit @ wanted
            if upper:
                worst = (self._on_grid @ coefficients / wanted).min()
                if worst <= 0:
                    raise np.linalg.LinAlgError("The weight is too steep for the exponentials.")
                coefficients *= _BETWEEN_POINTS / worst
            total = (self.charges * (explicit - self._on_lowest @ coefficients)) @ self.charges.T
            total += np.tensordot(coefficients, self._moments, 1)
            noise = abs(coefficients) @ self._noise
        if upper:
            total.flat[:: len(total) + 1] += noise
        return total


def _moments(transitions: Transitions, exponents: np.ndarray) -> np.ndarray:
    """The sums with w = exp(-t (gap - the smallest gap)), for each exponent t."""
    factors = [f.astype(np.float32) for f in transitions.factors()]
    for factor in factors:
        factor[abs(factor) < _NEGLIGIBLE] = 0
    gaps, by_site = transitions.gaps, transitions.by_site
    depths = gaps[:, 0] - gaps[-1, 0], gaps[-1] - gaps[-1, 0]

    def propagator(side: int, exponent: float) -> np.ndarray:
        weights = np.exp(-exponent * depths[side])
        used = np.flatnonzero(weights > _NEGLIGIBLE)
        span = slice(used[0], used[-1] + 1)
        weighted = factors[side][:, span] * np.sqrt(weights[span], dtype=np.float32)
        return weighted @ weighted.T

    out = np.empty((len(exponents), transitions.nsite, transitions.nsite))
    for moment, exponent in zip(out, exponents, strict=True):
        product = propagator(0, exponent)
        product *= propagator(1, exponent)
        moment[:] = by_site @ (by_site @ product).T
    return (out + out.transpose(0, 2, 1)) / 2
