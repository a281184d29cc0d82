"""Sets of k-points."""

import numpy as np
from numpy.typing import ArrayLike
from pyscf import lib

from pyscf_ext import _checks
from pyscf_ext.dftb.bands._bands import SAME_POINT

_MOST_POINTS = 10**7


class KPoints:
    """Points and weights, of which only one of k and -k has to be solved.

    Args:
        points: (nk, 3) in reciprocal lattice vectors.
        weights: (nk,), which add up to 1.

    Attributes:
        points, weights: of the distinct points.
        source, reversed: (nk,) for each given point the distinct one, and whether it is at -k.
    """

    def __init__(self, points: np.ndarray, weights: np.ndarray) -> None:
        grid = round(1 / SAME_POINT) // 840 * 840  # common fractions lie far from a rounding edge
        plus, minus = (np.rint(sign * points * grid).astype(np.int64) % grid for sign in (1, -1))
        differ = np.arange(len(points)), (plus != minus).argmax(axis=1)
        flipped = minus[differ] < plus[differ]
        keys = np.where(flipped[:, None], minus, plus)
        _, first, source = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.source = source.ravel()
        self.points, self.weights = points[first], np.bincount(self.source, weights)
        self.reversed = flipped != flipped[first][self.source]

    def __len__(self) -> int:
        return len(self.points)

    def unfold(self, values: np.ndarray) -> np.ndarray:
        """Energies or orbitals of the distinct points, for all the given ones."""
        result = values[self.source]
        if np.iscomplexobj(result):
            result[self.reversed] = result[self.reversed].conj()
        return result

    def representative(self, translations: np.ndarray) -> "KPoints":
        """The one point that best averages a smooth function of k, after Baldereschi (1973)."""
        shifts = np.zeros((3 ** len(translations), 3))
        shifts[:, : len(translations)] = lib.cartesian_prod([[-1, 0, 1]] * len(translations))
        shifts = shifts[shifts.any(axis=1)]
        lengths = np.linalg.norm(shifts[:, : len(translations)] @ translations, axis=1)
        waves = np.cos(2 * np.pi * self.points @ shifts.T)
        errors = (waves - self.weights @ waves) ** 2 @ lengths**-12
        return KPoints(self.points[[errors.argmin()]], np.ones(1))


def is_mesh(kpts: ArrayLike) -> bool:
    """Whether `kpts` is three counts, rather than points."""
    array = np.asarray(kpts)
    return array.shape == (3,) and array.dtype.kind in "iu" and bool(array.any())


def scaled_points(kpts: ArrayLike, lattice: np.ndarray) -> np.ndarray:
    """(nk, 3) in reciprocal lattice vectors, from points in 1 / bohr or the counts of a mesh."""
    if is_mesh(kpts):
        counts = [_checks.integer(n, "kpts", 1) for n in np.asarray(kpts).tolist()]
        if np.prod(counts, dtype=float) > _MOST_POINTS:
            raise ValueError(f"kpts={counts} has more than {_MOST_POINTS:.0e} points.")
        return lib.cartesian_prod([np.arange(n) / n for n in counts])
    points = np.atleast_2d(_checks.real_array(getattr(kpts, "kpts", kpts), "kpts"))
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise ValueError(
            f"kpts has shape {np.shape(kpts)}; expected (nk, 3) in 1 / bohr, as from"
            " cell.make_kpts, or the three counts of a mesh."
        )
    return points @ lattice.T / (2 * np.pi)


def checked_weights(weights: ArrayLike | None, count: int) -> np.ndarray:
    """`weights` scaled to add up to 1; equal ones for None."""
    array = np.ones(count) if weights is None else _checks.real_array(weights, "kpts_weights", 1)
    if len(array) != count or array.min() <= 0:
        raise ValueError(f"kpts_weights must be {count} positive numbers, one for each k-point.")
    return array / array.sum()
