"""The smooth part of the Coulomb interaction in reciprocal space, for any periodicity."""

from collections.abc import Callable
from functools import cached_property
from math import log, pi

import numpy as np
from scipy import interpolate, special

_TAIL = 4.8  # times 1 / alpha: the Gaussian exp(-(alpha r)^2) has then fallen to 1e-10
_I = np.eye(3)


class Box:
    """A periodic box in which the Fourier series of erf(alpha r) / r is that of the real system.

    For any two of the sites, the sum of erf(alpha r) / r over the images along `translations` is
    the sum over all reciprocal vectors k of the box of weights(k) cos(k . r). A site's own term,
    2 alpha / sqrt(pi), is included, and for a crystal so is a neutralising background.

    Along an open direction, 1 / r is cut off beyond the extent of the sites, and the box is made
    so large that its copies lie outside that range. This is exact (Rozzi et al., Phys. Rev. B 73,
    205119 (2006)). Far from a slab of area A the potential of a charge is -2 pi |z| / A, and far
    from a wire of length L it is -2 ln(rho / bohr) / L; the constants cancel in a neutral system.

    Args:
        coords: (n, 3) in bohr, the sites.
        translations: (dimension, 3) in bohr, with 0 to 3 rows.
        alpha: in 1 / bohr.

    Attributes:
        lattice: (3, 3) in bohr: the translations, then the open edges at right angles to them.
    """

    def __init__(self, coords: np.ndarray, translations: np.ndarray, alpha: float) -> None:
        self.alpha, self.dimension = alpha, len(translations)
        self.lattice, self._open, self._range = translations, np.zeros((0, 3)), 0.0
        if self.dimension < 3:
            self._open = np.linalg.svd(translations)[2][self.dimension :] if self.dimension else _I
            across = coords @ self._open.T
            low, high = across.min(axis=0), across.max(axis=0)
            diameter = 2 * np.linalg.norm(across - (low + high) / 2, axis=1).max()
            self._range = diameter + _TAIL / alpha
            edges = high - low + self._range + _TAIL / alpha
            self.lattice = np.vstack([translations, edges[:, None] * self._open])
        self.volume = abs(float(np.linalg.det(self.lattice)))
        self.reciprocal = 2 * pi * np.linalg.inv(self.lattice).T
        self._periodic = _I - self._open.T @ self._open  # a projector

    def waves(self, cutoff: float) -> np.ndarray:
        """(n, 3) in 1 / bohr: k = 0, then one of each pair +k and -k with |k| <= `cutoff`."""
        reach = (cutoff * np.linalg.norm(self.lattice, axis=1) / (2 * pi)).astype(int)
        indices = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        k = indices[len(indices) // 2 :] @ self.reciprocal
        return k[np.linalg.norm(k, axis=1) <= cutoff]

    def weights(self, k: np.ndarray) -> np.ndarray:
        """(n,) in hartree, for reciprocal vectors `k` (n, 3)."""
        return self._kernel(k, False)[0]

    def cell_virial(self, k: np.ndarray, power: np.ndarray) -> np.ndarray:
        """The virial (3, 3) of sum(weights(k) * power) for strains within the periodic directions.

        `power` (n,) is held fixed, as the structure factors of point charges are under a strain.
        """
        weights, slopes = self._kernel(k, True)
        along = k @ self._periodic if self.dimension < 3 else k
        volume_term = float(np.einsum("i,i", weights, power)) * self._periodic
        return -2 * (along.T * (slopes * power)) @ along - volume_term

    def open_virial(self, coords: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The rest of the virial, from the sites (n, 3) and the gradient (n, 3) of the same sum.

        Images have the same open coordinates, so those rows are sum r_a g_b. The other elements
        follow by symmetry, as the energy does not change under a rotation.
        """
        if self.dimension == 3:
            return np.zeros((3, 3))
        rows = (_I - self._periodic) @ ((coords - coords.mean(axis=0)).T @ gradient)
        return rows + (rows @ self._periodic).T

    def _kernel(self, k: np.ndarray, with_slopes: bool) -> tuple[np.ndarray, np.ndarray]:
        """The weights, and their derivative with respect to the square of k's periodic part."""
        k2, radius = np.einsum("ij,ij->i", k, k), self._range
        origin = k2 == 0
        k2[origin] = 1
        weights = np.exp(k2 / (-4 * self.alpha**2)) * (4 * pi / self.volume) / k2
        slopes = weights * (-1 / k2 - 1 / (4 * self.alpha**2)) if with_slopes else weights
        if self.dimension == 3:
            weights[origin] = -pi / (self.alpha**2 * self.volume)
            return weights, slopes
        y = radius * np.linalg.norm(k @ self._open.T, axis=1)
        x = radius * np.linalg.norm(k @ self._periodic, axis=1)
        flat = x < 1e-7  # the rest is rounding: a cell is not 1e7 times as long as it is wide
        x[flat] = 1
        if self.dimension == 2:  # the box is 2 * radius high, so sin(y) = 0
            fall = np.where(flat, 1, np.exp(-x)) * np.cos(y)
            cut, rise, mean = 1 - fall, fall, -2 * pi * radius**2
        elif self.dimension == 1:
            j0, j1, k0, k1 = special.j0(y), y * special.j1(y), special.k0(x), special.k1(x)
            cut = 1 + np.where(flat, -j1 * log(radius) - j0, j1 * k0 - x * j0 * k1)
            rise, mean = x * j0 * k0 - j1 * k1, pi * radius**2 * (1 - 2 * log(radius))
        else:
            cut, rise, mean = 1 - np.cos(y), 0 * y, 2 * pi * radius**2
        slopes = slopes * cut + weights * rise * radius**2 / (2 * x)  # rise is d(cut)/dx
        weights = weights * cut
        weights[origin] = mean / self.volume
        return weights, slopes


class Band(Box):
    """A box for (erf(alpha r) - erf(beta r)) / r in a cluster. That ends, so it needs little room.

    Args:
        coords: (n, 3) in bohr, the sites.
        alpha, beta: in 1 / bohr, with beta < alpha.
    """

    def __init__(self, coords: np.ndarray, alpha: float, beta: float) -> None:
        super().__init__(coords, np.diag(np.ptp(coords, axis=0) + _TAIL / beta), alpha)
        self._smoother = Box(coords, self.lattice, beta)

    def weights(self, k: np.ndarray) -> np.ndarray:
        return super().weights(k) - self._smoother.weights(k)


class RadialBox(Box):
    """A box for any function of distance in a cluster that is as smooth as erf(alpha r) / r.

    Args:
        coords: (n, 3) in bohr, the sites.
        function: of distances in bohr. It is faded out beyond the extent of the sites.
        alpha: in 1 / bohr.
    """

    def __init__(
        self, coords: np.ndarray, function: Callable[[np.ndarray], np.ndarray], alpha: float
    ) -> None:
        super().__init__(coords, np.zeros((0, 3)), alpha)
        self._function = function

    @cached_property
    def _transform(self) -> interpolate.BSpline:
        """The weights as a function of |k|. The midpoint rule is exact for so smooth a one."""
        alpha, end = self.alpha, self._range + _TAIL / self.alpha
        step = 0.1 / alpha
        r = np.arange(step / 2, end, step)
        shells = 4 * pi * r**2 * step * self._function(r) * special.erfc(alpha * (r - self._range))
        k = np.arange(0, 2.5 * _TAIL * alpha, 0.1 / end)
        values = [np.sinc(np.outer(part, r / pi)) @ shells for part in np.array_split(k, 16)]
        return interpolate.make_interp_spline(k, np.concatenate(values) / (2 * self.volume), 5)

    def weights(self, k: np.ndarray) -> np.ndarray:
        lengths = np.sqrt(np.einsum("ij,ij->i", k, k))
        inside, weights = lengths < self._transform.t[-1], np.zeros(len(k))
        weights[inside] = self._transform(lengths[inside])
        return weights


def cluster_boxes(coords: np.ndarray, alpha: float) -> list[Box]:
    """Boxes whose series add up to erf(alpha r) / r between the sites `coords` (n, 3) of a cluster.

    A single box would be twice as wide as the cluster. Of these two, only the one with the long
    waves is, and its mesh is coarse. The split is where both together have the fewest points.
    """
    splits = (
        [Band(coords, alpha, alpha / ratio), Box(coords, np.zeros((0, 3)), alpha / ratio)]
        for ratio in (2, 3, 4, 6)
    )
    return min(splits, key=lambda boxes: sum(box.volume * box.alpha**3 for box in boxes))
