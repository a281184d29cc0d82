"""Work in steps on vectors that are divided among ranks.

A step needs some remote parts of its sources and adds to some remote parts of its target. A part
is fetched once, during the step before its first use, and kept in a pool until its last. What was
added to a part goes back to its owner once, during the step after that.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyscf_ext import _mpi
from pyscf_ext._native import load_kernel

kernels = load_kernel("pyscf_ext.fci.mpi._kernels")

_FETCH, _RETURN = 1, 2  # tags; both sides list the messages between two ranks in the same order


def typed(kernel: Any, vector: np.ndarray) -> Any:
    """The variant of a kernel for the precision of this vector."""
    return kernel["float" if vector.itemsize == 4 else "double"]


class Wanted(NamedTuple):
    """A part of another rank's vector, used here from step `first` to step `last`."""

    peer: int
    first: int
    last: int
    place: slice  # in the pool


class Served(NamedTuple):
    """The owner's side of a `Wanted`."""

    peer: int
    first: int
    last: int
    runs: np.ndarray  # (nruns, 3): start in the vector, start in the message, length

    @classmethod
    def of(cls, peer: int, first: int, last: int, starts: Any, lengths: Any) -> "Served":
        lengths = np.broadcast_to(lengths, np.shape(starts))
        runs = np.column_stack([starts, np.cumsum(lengths) - lengths, lengths])
        return cls(peer, first, last, runs.astype(np.int64))

    def message(self, vector: np.ndarray) -> np.ndarray:
        return np.empty(self.runs[-1, 1:].sum(), vector.dtype)


class Route(NamedTuple):
    """All that one rank sends and receives for one vector."""

    wanted: list[Wanted]
    served: list[Served]
    pool_size: int


class Flow(NamedTuple):
    """A rank's part of a vector, with its route and its pool."""

    route: Route
    vector: np.ndarray
    pool: np.ndarray

    @classmethod
    def of(cls, route: Route, vector: np.ndarray) -> "Flow":
        return cls(route, vector, np.empty(route.pool_size + 1, vector.dtype))


class Pool:
    """Hands out places for parts, in order of their first step, and reuses those that are free."""

    def __init__(self) -> None:
        self.size = 0
        self._taken: list[tuple[int, int, int]] = []  # start, stop, the last step that holds it

    def take(self, length: int, first: int, last: int) -> slice:
        # A source's part is busy from step first - 1 to last, a target's from first to last + 2.
        self._taken = sorted(entry for entry in self._taken if entry[2] >= first)
        start = 0
        for begin, end, _ in self._taken:
            if begin - start >= length:
                break
            start = end
        self._taken.append((start, start + length, last + 2))
        self.size = max(self.size, start + length)
        return slice(start, start + length)


class _Transfers(NamedTuple):
    receives: list[Any]
    sends: list[Any]  # each request keeps its buffer alive
    arriving: list[tuple[np.ndarray, np.ndarray]]  # runs, and the message to add to them


class Sweep:
    """Iterate over it for the steps. All ranks do so together, but may be a step apart."""

    def __init__(
        self,
        comm: _mpi.Comm,
        steps: int,
        sources: Sequence[Flow],
        target: Flow | None,
        threads: int,
    ) -> None:
        self._comm, self._steps, self._threads = comm, steps, threads
        self._sources, self._target = sources, target
        self._open: list[Any] = []

    def progress(self) -> None:
        """Call between kernels: most MPI libraries move data only from within their calls."""
        _mpi.library().Request.Testall(self._open)

    def _fetch(self, step: int) -> _Transfers:
        comm, result = self._comm, _Transfers([], [], [])
        for route, vector, pool in self._sources:
            for part in route.wanted:
                if part.first == step:
                    result.receives.extend(comm.irecv(pool[part.place], part.peer, _FETCH))
            for served in route.served:
                if served.first == step:
                    message = served.message(vector)
                    typed(kernels.gather, vector)(vector, served.runs, message, self._threads)
                    result.sends.extend(comm.isend(message, served.peer, _FETCH))
        return result

    def _give_back(self, step: int) -> _Transfers:
        comm, result = self._comm, _Transfers([], [], [])
        if self._target is not None:
            route, vector, pool = self._target
            for served in route.served:
                if served.last == step:
                    result.arriving.append((served.runs, message := served.message(vector)))
                    result.receives.extend(comm.irecv(message, served.peer, _RETURN))
            for part in route.wanted:
                if part.last == step:
                    result.sends.extend(comm.isend(pool[part.place], part.peer, _RETURN))
        return result

    def _add(self, returned: _Transfers) -> None:
        _mpi.wait(returned.receives)
        while returned.arriving and self._target is not None:
            vector = self._target.vector
            typed(kernels.scatter, vector)(vector, *returned.arriving.pop(), self._threads)

    def __iter__(self) -> Iterator[int]:
        fetched, returned = self._fetch(0), _Transfers([], [], [])
        old_sends: list[Any] = []
        for step in range(self._steps):
            fetching = self._fetch(step + 1)
            for part in self._target.route.wanted if self._target else ():
                if part.first == step and self._target:
                    self._target.pool[part.place] = 0
            _mpi.wait(fetched.receives)
            self._open = [*fetching.receives, *fetching.sends, *returned.receives, *returned.sends]
            yield step
            returning = self._give_back(step)
            self._add(returned)
            _mpi.wait(old_sends)
            old_sends = fetched.sends + returned.sends
            fetched, returned = fetching, returning
        self._add(returned)
        _mpi.wait(old_sends + returned.sends)
