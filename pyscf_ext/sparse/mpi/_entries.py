"""Vectors that go with divided matrices: whole on every rank, or only around its box."""

from functools import cached_property

import numpy as np

from pyscf_ext import _mpi
from pyscf_ext._entries import Entries, Reduced

from ._route import Route

_BINS = 256


class WholeEntries(Entries):
    """Every rank holds all entries."""

    def __init__(self, comm: _mpi.Comm, held: int = 0) -> None:
        super().__init__(held)
        self._comm = comm

    def completed(self, partial: np.ndarray, axis: int = 0) -> np.ndarray:
        return self._comm.sum(partial)


class Halo:
    """The items that a rank holds: its own, and then copies of others.

    Args:
        comm, grid: the ranks.
        names: (held,) the number by which all ranks know each item.
        owners: (held,) the rank of each.
    """

    def __init__(
        self, comm: _mpi.Comm, grid: tuple[int, ...], names: np.ndarray, owners: np.ndarray
    ) -> None:
        self.comm, self.names, self.owned = comm, names, int(np.sum(owners == comm.rank))
        self._route = Route(comm, grid, names, owners)
        self._rising = np.argsort(names[: self.owned])

    def completed(self, rows: np.ndarray) -> np.ndarray:
        """The sums over ranks of `rows` (held, m)."""
        return self._route.backward(self._route.forward(rows))

    def agreed(self, rows: np.ndarray) -> np.ndarray:
        """The owners' `rows` (held, m)."""
        return self._route.backward(rows.take(self._rising, axis=0))


class HaloEntries(Entries):
    """Consecutive entries for each item of a `Halo`.

    Args:
        counts: (held,) the entries of each item.
        width: at least the largest count, and the same on every rank.
        keys: (entries,) the place of each among all that are `gathered`; by default they follow
            the items' names.
    """

    def __init__(
        self, halo: Halo, counts: np.ndarray, width: int, keys: np.ndarray | None = None
    ) -> None:
        self._halo, self._comm, self._width, self._keys = halo, halo.comm, width, keys
        self._places = np.flatnonzero(np.arange(width) < counts[:, None])
        self._owned = slice(int(counts[: halo.owned].sum()))
        super().__init__(len(self._places))

    def own(self, x: np.ndarray, axis: int = 0) -> np.ndarray:
        return x[(slice(None),) * (axis % x.ndim) + (self._owned,)]

    def sum(self, value: Reduced) -> Reduced:
        return self._comm.sum(value)

    def max(self, value: Reduced) -> Reduced:
        return self._comm.max(value)

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return self.sum(super().dot(self.own(a, -1), self.own(b, -1)))

    def _by_item(self, x: np.ndarray, axis: int, complete: bool) -> np.ndarray:
        x, items = x.swapaxes(0, axis), len(self._halo.names)
        padded = np.zeros((items * self._width, *x.shape[1:]), float if complete else x.dtype)
        padded[self._places] = x
        move = self._halo.completed if complete else self._halo.agreed
        result = move(padded.reshape(items, -1)).reshape(padded.shape).take(self._places, axis=0)
        return np.ascontiguousarray(result.swapaxes(0, axis))

    def completed(self, partial: np.ndarray, axis: int = 0) -> np.ndarray:
        return self._by_item(partial, axis, True)

    def agreed(self, x: np.ndarray, axis: int = 0) -> np.ndarray:
        return self._by_item(x, axis, False)

    def _sort_keys(self) -> np.ndarray:
        if self._keys is not None:
            return self._keys
        item, within = np.divmod(self._places, self._width)
        return self._halo.names[item].astype(np.int64) * self._width + within

    def order(self) -> np.ndarray:
        return np.argsort(self._sort_keys())

    @cached_property
    def _among_all(self) -> tuple[np.ndarray, np.ndarray]:
        """The order of all ranks' own entries, and the place in it of each that is held here."""
        keys = self._sort_keys()
        every = self._comm.allgather(self.own(keys))
        order = np.argsort(every)
        return order, np.searchsorted(every, keys, sorter=order)

    def gathered(self, x: np.ndarray, axis: int = 0) -> np.ndarray:
        order, own = self._among_all[0], self.own(x.swapaxes(0, axis))
        every = self._comm.allgather(np.ascontiguousarray(own)).reshape(len(order), *own.shape[1:])
        return np.ascontiguousarray(every[order].swapaxes(0, axis))

    def picked(self, whole: np.ndarray, axis: int = 0) -> np.ndarray:
        return whole.take(self._among_all[1] if self._keys is None else self._keys, axis)

    def generator(self, seed: int) -> np.random.Generator:
        return np.random.default_rng([seed, self._comm.rank])

    def ranked(self, values: np.ndarray, k: int) -> float:
        """By histograms of ever narrower ranges."""
        values = self.own(values)
        while True:
            ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
            low, high = self.max(ends) * [-1, 1]
            if not 0 < high - low < np.inf:
                return float(low)
            bins = np.minimum(((values - low) / (high - low) * _BINS).astype(int), _BINS - 1)
            counts = self.sum(np.bincount(bins, minlength=_BINS))
            chosen = int(np.searchsorted(np.cumsum(counts), k, "right"))
            values, k = values[bins == chosen], k - int(counts[:chosen].sum())
