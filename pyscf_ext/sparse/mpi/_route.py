"""Rows of numbers on their way to any ranks of a grid, with few messages however many there are.

Rows travel along one axis after the other. A rank within three steps is reached at once; longer
ways are taken digit by digit, in base four (Bruck et al., IEEE Trans. Parallel Distrib. Syst. 8,
1143 (1997)). So a rank sends to a number of others that grows as the logarithm of the grid. Rows
with the same key are added up wherever they meet.
"""

from collections.abc import Iterator, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from pyscf_ext import _mpi
from pyscf_ext._native import load_kernel

_halo = load_kernel("pyscf_ext.sparse.mpi._halo")

_BASE = 4
_KEY_BITS = 59
_TAG = 2


class _Stage(NamedTuple):
    """Row i is added to row slots[i] of a list that begins with the `staying` rows."""

    slots: np.ndarray
    staying: int
    leaving: list[tuple[int, slice]]  # the rank, and its part of that list
    arriving: list[tuple[int, slice]]  # the same, of the next list, which begins alike
    sizes: tuple[int, int]  # of the two lists


def _legs(n: int) -> Iterator[tuple[np.ndarray, list[int]]]:
    """For each stage on a ring of n: the steps, and which of them is taken at each distance."""
    left, unit = np.arange(n), 1
    while left.any():
        steps = left % (unit * _BASE)
        if unit == 1:
            steps = np.where(left > n - _BASE, left, steps)
        distinct = np.unique(np.append(steps, 0))
        # A row that has moved is at another distance, which the next table has to know.
        yield np.searchsorted(distinct, steps), distinct.tolist()
        left, unit = np.isin(np.arange(n), left - steps) * np.arange(n), unit * _BASE


def _parts(first: int, ranks: Sequence[int], counts: np.ndarray) -> list[tuple[int, slice]]:
    ends = (first + np.cumsum(counts)).tolist()
    sizes = counts.tolist()
    return [(r, slice(end - n, end)) for r, n, end in zip(ranks, sizes, ends, strict=True) if n]


class Route:
    """Where each of this rank's rows goes. Making one and using it are collective.

    Args:
        comm, grid: the ranks, numbered as the elements of an array of that shape.
        keys: (n,) integers from 0 to 2^59.
        ranks: (n,) where each is bound; the same for a key on whichever rank it is.

    Attributes:
        keys: those that end on this rank, rising.
    """

    def __init__(
        self, comm: _mpi.Comm, grid: Sequence[int], keys: np.ndarray, ranks: np.ndarray
    ) -> None:
        self._comm, self._stages = comm, list[_Stage]()
        keys, ranks = keys.astype(np.int64), ranks.astype(np.int64)
        for axis, n in enumerate(grid):
            stride = prod(grid[axis + 1 :])
            here = comm.rank // stride % n
            for choice, steps in _legs(n):
                ahead, behind = (
                    [comm.rank + ((here + sign * step) % n - here) * stride for step in steps[1:]]
                    for sign in (1, -1)
                )
                way = choice[(ranks // stride - here) % n]
                keys, ranks = self._add_stage(keys, ranks, way, ahead, behind)
        self.keys, slots = np.unique(keys, return_inverse=True)
        self._slots = slots.astype(np.int32)

    def _add_stage(
        self, keys: np.ndarray, ranks: np.ndarray, way: np.ndarray, to: list[int], of: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows with `way` w > 0 go `to`[w - 1]. Returns the keys and ranks that are here then."""
        marked, slots = np.unique(way << _KEY_BITS | keys, return_inverse=True)
        rows = np.empty((len(marked), 2), np.int64)
        rows[:, 0], rows[slots, 1] = marked & ((1 << _KEY_BITS) - 1), ranks
        counts = np.bincount(marked >> _KEY_BITS, minlength=len(to) + 1)
        staying, coming, each = int(counts[0]), np.empty(len(of), np.int64), np.ones(len(to), int)
        self._swap(counts[1:], _parts(0, to, each), coming, _parts(0, of, each))
        leaving, arriving = _parts(staying, to, counts[1:]), _parts(staying, of, coming)
        here = np.empty((staying + int(coming.sum()), 2), np.int64)
        here[:staying] = rows[:staying]
        self._swap(rows, leaving, here, arriving)
        if leaving or arriving:
            sizes = len(rows), len(here)
            self._stages.append(_Stage(slots.astype(np.int32), staying, leaving, arriving, sizes))
            return here[:, 0], here[:, 1]
        return keys, ranks

    def _swap(
        self,
        out: np.ndarray,
        leaving: list[tuple[int, slice]],
        into: np.ndarray,
        arriving: list[tuple[int, slice]],
    ) -> None:
        comm = self._comm
        requests = [r for rank, part in arriving for r in comm.irecv(into[part], rank, _TAG)]
        requests += [r for rank, part in leaving for r in comm.isend(out[part], rank, _TAG)]
        _mpi.wait(requests)

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """For each of `keys`, the sum of its `rows` (n, m) over all ranks, in float64."""
        rows = np.ascontiguousarray(rows, float)
        for slots, staying, leaving, arriving, (size, next_size) in self._stages:
            out, rows = _halo.added(rows, slots, size), np.empty((next_size, rows.shape[1]))
            rows[:staying] = out[:staying]
            self._swap(out, leaving, rows, arriving)
        return _halo.added(rows, self._slots, len(self.keys))

    def backward(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of `forward`: each row gets the one of `rows` (keys, m) with its key."""
        rows = rows.take(self._slots, axis=0)
        for slots, staying, leaving, arriving, (size, _) in reversed(self._stages):
            into = np.empty((size, rows.shape[1]), rows.dtype)
            into[:staying] = rows[:staying]
            self._swap(rows, arriving, into, leaving)
            rows = into.take(slots, axis=0)
        return rows
