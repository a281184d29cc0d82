"""The smooth kernel erf(alpha s) / s, s² = r² + a², as a factor for each wave of a mesh.

The kernel is an integral over Gaussians, 2 / sqrt(pi) exp(-t² s²) for t from 0 to alpha, and each
Gaussian is a product over directions. Along periodic ones it has an analytic transform. Along open
ones it is sampled on a mesh of twice the extent, as in Hockney and Eastwood's method. So cells,
slabs, wires and clusters take one formula.

In three dimensions the wave k = 0 is infinite, and is left out: `SmoothPart.uniform` stands for it.
"""

from functools import cached_property, lru_cache, reduce
from math import ceil, log2, pi, sqrt

import numpy as np
import scipy.fft
from numpy.polynomial import legendre

_WIDEST = 12.0  # exp(-k² / 4 t²) is below 1e-15 past k = 12 t
_CHUNK = 2**14  # waves at a time


class Influence:
    """The factors for one mesh, divided by its splines' transform.

    Args:
        axes: the three vectors that span the mesh, flattened; the periodic ones first, and the
            others at right angles to all.
        shape: points along each.
        dimension: how many are periodic.
        alpha, nodes: of the `SmoothPart`.
        order: of the splines.

    Attributes:
        pair: (channels, channels), the index of each pair into `values`.
    """

    def __init__(
        self,
        axes: tuple[float, ...],
        shape: tuple[int, ...],
        dimension: int,
        alpha: float,
        nodes: tuple[float, ...],
        order: int,
    ) -> None:
        self.axes, self.shape, self.dimension = np.reshape(axes, (3, 3)), shape, dimension
        self.alpha, self.order, self._has_origin = alpha, order, True
        first, second = np.triu_indices(len(nodes))
        self.pair = np.empty((len(nodes),) * 2, int)
        self.pair[first, second] = self.pair[second, first] = np.arange(len(first))
        self._a2 = (np.take(nodes, first) + np.take(nodes, second)) ** 2
        # Panels of halving width, down to a Gaussian that is flat across the whole mesh.
        halvings = max(ceil(log2(2 * alpha * np.linalg.norm(self.axes, axis=1).max())), 0)
        ends = np.concatenate([[0], alpha / 2.0 ** np.arange(halvings, -1, -1)])
        x, w = legendre.leggauss(10)
        self._t = (ends[:-1, None] + np.diff(ends)[:, None] * (1 + x) / 2).ravel()
        self._dt = (np.diff(ends)[:, None] * w / 2).ravel()
        self._indices = [scipy.fft.fftfreq(n) * n for n in shape[:2]]
        self._indices.append(np.arange(shape[2] // 2 + 1))

    def waves(self) -> np.ndarray:
        """(n, 3): the periodic part of the wave vectors, in the order of `values`."""
        reciprocal = 2 * pi * np.linalg.inv(self.axes).T
        k = np.zeros(3)
        for axis in range(self.dimension):
            k = k[..., None, :] + self._indices[axis][:, None] * reciprocal[axis]
        return k.reshape(-1, 3)

    def _open(self, axis: int) -> np.ndarray:
        """(t, waves): the transforms of the Gaussians along an open axis, over its points."""
        n = self.shape[axis]
        spacing, u = np.linalg.norm(self.axes[axis]) / n, np.linspace(0, _WIDEST, 49)
        x = spacing * np.abs(scipy.fft.fftfreq(n) * n)
        rows = []
        for t in self._t:  # the splines are divided out first: the fold at n / 2 would spread
            weights = np.exp(-(u**2) / 4) * np.where(u, 1, 0.5) * u[1] / sqrt(pi)
            weights /= np.sinc(np.minimum(t * u * spacing / (2 * pi), 0.5)) ** (2 * self.order)
            rows.append(np.cos(np.outer(t * x, u)) @ weights * (t * x < _WIDEST / 2))
        return scipy.fft.fft(rows).real[:, : len(self._indices[axis])] / n

    def _summed(self, factors: np.ndarray) -> np.ndarray:
        """(pairs, periodic waves, open waves): the integral with one more factor for each t."""
        d, t = self.dimension, self._t
        size = sqrt(np.linalg.det(self.axes[:d] @ self.axes[:d].T))
        flat = 2 / sqrt(pi) * self._dt * factors * (sqrt(pi) / t) ** d / size
        weights = flat * np.exp(-np.outer(self._a2, t**2))
        k2 = (self.waves() ** 2).sum(axis=1)
        across = [self._open(axis) for axis in range(d, 3)] or [np.ones((len(t), 1))]
        rest = np.ones((len(t), 1))
        for factor in across[1:]:
            rest = (rest[:, :, None] * factor[:, None]).reshape(len(t), -1)
        result: np.ndarray = np.empty((len(weights), len(k2), across[0].shape[1], rest.shape[1]))
        for start in range(0, len(k2), _CHUNK):
            along = np.exp(np.maximum(np.outer(k2[start : start + _CHUNK], -0.25 / t**2), -200))
            both = (along[:, None] * across[0].T).reshape(-1, len(t))
            for row, out in zip(weights, result[:, start : start + _CHUNK], strict=True):
                out[:] = (both @ (row[:, None] * rest)).reshape(out.shape)
        result = result.reshape(len(weights), len(k2), -1)
        if d:  # a constant, infinite as t goes to 0, which neutral charges do not feel
            result[:, 0, 0] -= flat.sum()
            splines = [np.sinc(self._indices[axis] / self.shape[axis]) for axis in range(d)]
            result /= reduce(np.multiply.outer, splines).reshape(-1, 1) ** (2 * self.order)
        return result

    @cached_property
    def values(self) -> np.ndarray:
        """(pairs, periodic waves, open waves), for a sum over waves without a further norm."""
        result = self._summed(np.ones_like(self._t))
        if self.dimension == 3 and self._has_origin:
            result[:, 0, 0] = 0
        return result

    @cached_property
    def slopes(self) -> np.ndarray:
        """Like `values`: minus twice their derivative with respect to the periodic k²."""
        return self._summed(0.5 / self._t**2)


influence = lru_cache(maxsize=1)(Influence)
