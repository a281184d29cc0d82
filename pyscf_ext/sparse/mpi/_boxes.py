"""The geometry of the midpoint method: boxes, and who owns the midpoint of two blocks.

Positions are integers on a circle of 2^32, so that all ranks agree on every owner and unsigned
arithmetic gives the nearest image. An open axis uses a quarter of the circle and never wraps.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext.geometry import checked_positions

from ._layout import checked_grid

CIRCLE = 1 << 32
HALF = CIRCLE // 2


def _best_grid(ranks: int, lengths: np.ndarray) -> tuple[int, ...]:
    """The grid whose boxes have the least surface."""
    divisors = (np.flatnonzero(ranks % np.arange(1, ranks + 1) == 0) + 1).tolist()
    grids = [
        (a, b, ranks // (a * b)) for a, b in product(divisors, repeat=2) if not ranks % (a * b)
    ]
    return min(reversed(grids), key=lambda grid: round(float(np.sum(grid / lengths)), 9))


def _on_circle(x: np.ndarray) -> np.ndarray:
    """Integers as positions. The lowest bit repeats the highest: no two are half a cell apart."""
    x = x % CIRCLE
    return np.ascontiguousarray(x & ~1 | x >> 31, np.uint32)


def reflection(x: np.ndarray, low: int, high: int) -> np.ndarray:
    """(n, 2) uint32: the arc that the partner of a position `x` lies on, as its start and width,
    if their midpoint is from `low` up to `high`. This is the paper's operator O.
    """
    x = x.astype(np.int64)
    # Partners are counted from the point opposite x. A midpoint moves half as fast as they.
    start = (2 * (low - x) + HALF) % (2 * CIRCLE)
    end = start + 2 * (high - low)
    width = (end.clip(max=CIRCLE) - start).clip(0) + (end - 2 * CIRCLE).clip(0, CIRCLE)
    start = np.where(width == CIRCLE, 1, np.where(start < CIRCLE, start, 0))
    arcs = (x - HALF + start) % CIRCLE, width.clip(max=CIRCLE - 1)
    return np.stack(arcs, axis=1).astype(np.uint32)


class Boxes:
    """Slabs along the first lattice vector, each cut into columns, and each of those into boxes.

    Every cut is placed by itself, so that all boxes get the same weight whatever the shape.

    Args:
        points: (n, 3) in bohr.
        lattice, grid: as for `Midpoint`.
        weights: (n,) positive integers; by default all alike.

    Attributes:
        edges: for each axis, (slabs or columns to be cut, n + 1), the boundaries of their n parts.
        per_bohr: (3,) the most that a position changes over one bohr.
    """

    def __init__(
        self,
        points: ArrayLike,
        lattice: ArrayLike | None,
        ranks: int,
        grid: ArrayLike | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        points, lattice = checked_positions(points, lattice)
        self.periodic = np.arange(3) < len(lattice)
        across = np.linalg.svd(lattice)[2][len(lattice) :] if len(lattice) else np.eye(3)
        self._dual = np.linalg.inv(np.vstack([lattice, across]))
        fractions = self._fractions(points)
        self._origin = np.where(self.periodic, 0.0, fractions.min(axis=0))
        spans = np.where(self.periodic, 1.0, np.ptp(fractions, axis=0) + 1.0)
        self._scale = np.where(self.periodic, CIRCLE, CIRCLE // 4) / spans
        gradients = np.linalg.norm(self._dual, axis=0)
        self.per_bohr = self._scale * gradients
        best = _best_grid(ranks, spans / gradients)
        self.grid = best if grid is None else checked_grid(grid, 3, ranks)
        self.edges: list[np.ndarray] = []
        self._cut(self.positions(points), np.ones(len(points), int) if weights is None else weights)

    def _fractions(self, points: np.ndarray) -> np.ndarray:
        """Not by BLAS, whose rounding depends on where in an array a point is."""
        a, b, c = (points[:, k, None] * self._dual[k] for k in range(3))
        return a + b + c

    def positions(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) uint32, for `points` that the boxes were made for, or means of them."""
        fractions = self._fractions(points) - self._origin
        fractions -= np.floor(fractions) * self.periodic
        return _on_circle((fractions * self._scale).astype(np.int64))

    def _cut(self, x: np.ndarray, weights: np.ndarray) -> None:
        parent, parents = np.zeros(len(x), np.int64), 1
        for axis, n in enumerate(self.grid):
            end = CIRCLE if self.periodic[axis] or n == 1 else CIRCLE // 4 + 2
            edges = np.tile(np.arange(n + 1) // n * end, (parents, 1))
            if n > 1:
                order = np.argsort(parent * CIRCLE + x[:, axis])
                sums = np.concatenate([[0], np.cumsum(weights[order])])
                ends = sums[np.searchsorted(parent[order], np.arange(parents + 1))]
                shares = ends[:-1, None] + np.diff(ends)[:, None] * np.arange(1, n) // n
                first = np.searchsorted(sums, shares, "right") - 1
                edges[:, 1:-1] = x[order[first.clip(max=len(x) - 1)], axis]
            self.edges.append(edges)
            parent, parents = self._child(parent, axis, x[:, axis]), parents * n

    def _child(self, parent: np.ndarray, axis: int, x: np.ndarray) -> np.ndarray:
        if self.grid[axis] == 1:
            return parent
        edges = self.edges[axis]
        starts = edges[:, :-1] + CIRCLE * np.arange(len(edges))[:, None]
        return np.searchsorted(starts.ravel(), parent * CIRCLE + x, "right") - 1

    def owner(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The box that holds the midpoint of each pair of positions, by the nearest image."""
        middle = first + ((second - first).view(np.int32) >> 1).view(np.uint32)
        box = np.zeros(len(middle), np.int64)
        for axis in range(3):
            box = self._child(box, axis, middle[:, axis])
        return box

    def bounds(self, rank: int) -> list[tuple[int, int]]:
        """Where a box begins and ends along each axis."""
        result, parent = [], 0
        for edges, n, k in zip(self.edges, self.grid, np.unravel_index(rank, self.grid)):  # noqa: B905
            result.append((int(edges[parent, k]), int(edges[parent, k + 1])))
            parent = parent * n + int(k)
        return result

    def within(self, rank: int, x: np.ndarray, margin: float) -> np.ndarray:
        """Whether the positions `x` are within `margin` bohr of a box, axis by axis."""
        inside = np.ones(len(x), bool)
        for axis, (low, high) in enumerate(self.bounds(rank)):
            extra = int(min(margin * self.per_bohr[axis] + 4, CIRCLE))
            if high - low + 2 * extra < CIRCLE:
                inside &= x[:, axis] - np.uint32((low - extra) % CIRCLE) < high - low + 2 * extra
        return inside

    def around(self, rank: int, distance: Sequence[int]) -> tuple[np.ndarray, list[int]]:
        """The other boxes that are at most `distance` from one along each axis.

        Returns:
            (n, 5) their slabs and columns and themselves, as `_halo.Sender` takes them; and their
            ranks.
        """
        bounds, slabs, ranks = self.bounds(rank), list[list[int]](), list[int]()
        last = max(axis for axis, n in enumerate(self.grid) if n > 1)

        def enter(axis: int, parent: int) -> None:
            (low, high), edges, n = bounds[axis], self.edges[axis][parent], self.grid[axis]
            if n == 1:
                return enter(axis + 1, parent)
            apart = np.abs(edges[:-1] + edges[1:] - low - high)  # twice that of the centres
            apart = np.minimum(apart, 2 * CIRCLE - apart)
            for k in np.flatnonzero(apart <= np.diff(edges) + high - low + 2 * distance[axis]):
                if axis < last:
                    slabs.append(slab := [axis, edges[k], edges[k + 1] - edges[k], 0, -1])
                    enter(axis + 1, parent * n + int(k))
                    slab[3] = len(slabs)
                elif parent * n + k != rank:
                    slabs.append(
                        [axis, edges[k], edges[k + 1] - edges[k], len(slabs) + 1, len(ranks)]
                    )
                    ranks.append(int(parent * n + k))

        enter(0, 0)
        return np.array(slabs, np.int64).reshape(-1, 5), ranks
