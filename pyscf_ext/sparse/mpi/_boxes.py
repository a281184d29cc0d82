"""The geometry of the midpoint method: a grid of boxes, and who owns the midpoint of two blocks.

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
    divisors = [n for n in range(1, ranks + 1) if ranks % n == 0]
    grids = [
        (a, b, ranks // (a * b)) for a, b in product(divisors, repeat=2) if not ranks % (a * b)
    ]
    return min(reversed(grids), key=lambda grid: round(float(np.sum(grid / lengths)), 9))


class Boxes:
    """A rectilinear grid along the lattice vectors, with equally many blocks in each slab.

    Attributes:
        x: (blocks, 3) uint32, the positions.
        edges: for each axis, the n + 1 boundaries of its n slabs, from 0 to CIRCLE.
        per_bohr: (3,) the most that a position changes over one bohr.
    """

    def __init__(
        self,
        centers: ArrayLike,
        lattice: ArrayLike | None,
        ranks: int,
        grid: ArrayLike | None = None,
    ) -> None:
        centers, lattice = checked_positions(centers, lattice)
        self.periodic = np.arange(3) < len(lattice)
        across = np.linalg.svd(lattice)[2][len(lattice) :] if len(lattice) else np.eye(3)
        dual = np.linalg.inv(np.vstack([lattice, across]))
        fractions = centers @ dual
        spans = np.where(self.periodic, 1.0, np.ptp(fractions, axis=0) + 1.0)
        scale = np.where(self.periodic, CIRCLE, CIRCLE // 4) / spans
        fractions -= np.where(self.periodic, np.floor(fractions), fractions.min(axis=0))
        x = (fractions * scale).astype(np.int64) % CIRCLE
        # The lowest bit repeats the highest: no two blocks are then exactly half a cell apart.
        self.x = np.ascontiguousarray(x & ~1 | x >> 31, np.uint32)
        gradients = np.linalg.norm(dual, axis=0)
        self.per_bohr = scale * gradients
        best = _best_grid(ranks, spans / gradients)
        self.grid = best if grid is None else checked_grid(grid, 3, ranks)
        self.edges = []
        for ordered, n in zip(np.sort(x, axis=0).T, self.grid, strict=True):
            inner = ordered[np.arange(1, n) * len(x) // n]
            self.edges.append(np.concatenate([[0], inner, [CIRCLE]]))

    def owner(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The number of the box that holds the midpoint of each pair, by the nearest image."""
        box = np.zeros(len(rows), np.int64)
        for x, edges, n in zip(self.x.T, self.edges, self.grid, strict=True):
            if n > 1:
                first = x[rows]
                middle = first + ((x[cols] - first).view(np.int32) >> 1).view(np.uint32)
                box = box * n + np.searchsorted(edges, middle, "right") - 1
        return box

    def reflection(self, axis: int, first: int, count: int) -> np.ndarray:
        """(blocks, 2) uint32: the arc that a block's partner lies on, as its start and width, if
        their midpoint is in `count` slabs from `first` on. This is the paper's operator O.
        """
        edges, n = self.edges[axis], self.grid[axis]
        x, last = self.x[:, axis].astype(np.int64), first % n + count
        low, high = edges[first % n], edges[last % n] + last // n * CIRCLE
        # Partners are counted from the point opposite x. A midpoint moves half as fast as they.
        start = (2 * (low - x) + HALF) % (2 * CIRCLE)
        end = start + 2 * (high - low)
        width = (end.clip(max=CIRCLE) - start).clip(0) + (end - 2 * CIRCLE).clip(0, CIRCLE)
        start = np.where(width == CIRCLE, 1, np.where(start < CIRCLE, start, 0))
        arcs = (x - HALF + start) % CIRCLE, width.clip(max=CIRCLE - 1)
        return np.stack(arcs, axis=1).astype(np.uint32)

    def pushes(self, axis: int, distance: int) -> tuple[int, int]:
        """How many slabs up and down a point can move in `distance`; none is counted twice."""
        edges, n = self.edges[axis], self.grid[axis]
        ring = np.concatenate([edges[:-1], edges + CIRCLE]) if self.periodic[axis] else edges[:-1]
        reached = np.searchsorted(ring, edges[1:] + distance, "right") - 1
        steps = int((reached - np.arange(n)).max())
        if self.periodic[axis]:
            return min(steps, n // 2), min(steps, (n - 1) // 2)
        return steps, steps

    def neighbour(self, box: Sequence[int], axis: int, step: int) -> int | None:
        """The number of the box `step` slabs away; None beyond an open end."""
        place = [n + step * (a == axis) for a, n in enumerate(box)]
        if not (self.periodic[axis] or 0 <= place[axis] < self.grid[axis]):
            return None
        return int(np.ravel_multi_index(place, self.grid, mode="wrap"))
