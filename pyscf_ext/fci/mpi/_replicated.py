"""Replicated data: every rank holds the whole vector during a product, and takes tasks as it can.

Gan et al., J. Chem. Phys. 119, 47 (2003), section III B.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyscf_ext import _mpi
from pyscf_ext.fci.sigma import _sigma
from pyscf_ext.fci.sigma._integrals import Integrals
from pyscf_ext.fci.solve._basis import Basis, Map
from pyscf_ext.fci.solve._guess import Determinants
from pyscf_ext.fci.space._space import WHOLE, Rows, Share, Space

_BOTH = 2  # beside the spins 0 and 1
HALVINGS = 3  # of the size of the opposite-spin tasks


def opposite_spin_tasks(ranks: int) -> list[Share]:
    """Shares that cover the batches once, in decreasing size.

    They start from the last batch, since with transposition symmetry later ones cost more.
    """
    tasks = []
    for level in range(HALVINGS + 1):
        n = 2 * ranks << level  # 2 * ranks such shares are left: take half of them, and at last all
        tasks += [(i, n) for i in reversed(range(ranks if level < HALVINGS else 0, 2 * ranks))]
    return tasks


class Counter:
    """A number on rank 0 that any rank can draw and increase, without rank 0's attention."""

    def __init__(self, comm: _mpi.Comm, window: Any) -> None:
        self._comm, self._drawn = comm, 0
        self._window = window

    def draw(self, count: int) -> Iterator[int]:
        """This rank's part of range(count). Collective; each number goes to the first who asks."""
        self._comm.barrier()  # no rank may still be drawing from the last range
        first, one, ticket = self._drawn, np.ones(1, np.int64), np.zeros(1, np.int64)
        self._drawn += count + self._comm.size  # every rank draws once in vain
        while True:
            self._window.Fetch_and_op(one, ticket, 0)
            self._window.Flush(0)
            if ticket[0] - first >= count:
                return
            yield int(ticket[0] - first)


@contextmanager
def task_counter(comm: _mpi.Comm) -> Iterator[Counter]:
    """A `Counter`. An exception leaves its window open: freeing that would wait for every rank."""
    comm.barrier()
    window = _mpi.library().Win.Allocate(8, 8, comm=comm.raw)
    window.Lock_all()
    window.Put(np.zeros(1, np.int64), comm.rank)
    window.Flush(comm.rank)
    yield Counter(comm, window)
    window.Unlock_all()
    comm.barrier()
    window.Free()


class SharedOperator(_sigma.Operator):
    """Adds only the tasks that this rank draws: the results of all ranks add up to the product."""

    counter: Counter

    def __init__(self, integrals: Integrals, space: Space, comm: _mpi.Comm) -> None:
        super().__init__(integrals, space)
        self.comm = comm

    def diagonal(self, c: np.ndarray | None = None, *args: Any, **kwargs: Any) -> np.ndarray:
        """A product with the diagonal is rank 0's task, so that the sum over ranks has it once."""
        if c is not None and self.comm.rank:
            kwargs["factor"] = 0.0
        return super().diagonal(c, *args, **kwargs)

    def add_off_diagonal(
        self,
        c: np.ndarray,
        out: np.ndarray,
        half: bool = False,
        single: bool = False,
        tasks: Share = WHOLE,
    ) -> None:
        space, ranks = self.space, self.comm.size
        opposite = [(_BOTH, share) for share in opposite_spin_tasks(ranks) if min(space.nelec)]
        same = [(spin, (i, 2 * ranks)) for spin in range(2 - half) for i in range(2 * ranks)]
        # The same-spin tasks are about as large as the second round of the others.
        work = [*opposite[:ranks], *same, *opposite[ranks:]]
        for index in self.counter.draw(len(work)):
            spin, share = work[index]
            if spin == _BOTH:
                batches = _sigma.batches_of(space, single).share(share)
                self.add_opposite_spin(
                    Rows.of(space, c), Rows.of(space, out), batches, half, single
                )
            else:
                self.add_same_spin(spin, c, out, None, half, single, share)


class ReplicatedBasis(Basis):
    """A slice of the vectors of a serial basis, whose operator is a `SharedOperator`."""

    def __init__(self, whole: Basis, comm: _mpi.Comm) -> None:
        super().__init__(whole.operator)
        self._whole, self._comm, self._mine = whole, comm, comm.share(whole.size)
        self._counts = np.diff(whole.size * np.arange(comm.size + 1) // comm.size)
        self.size, self.reduce = int(self._counts[comm.rank]), comm.sum
        self.sign, self.rank = whole.sign, comm.rank

    def work_length(self, single: bool) -> int:
        return self._whole.work_length(single) + 2 * self._whole.size

    def _gathered(self, x: np.ndarray) -> np.ndarray:
        return self._comm.allgather(x, self._counts)

    def make_diagonal(self) -> np.ndarray:
        return self._whole.make_diagonal()[self._mine].copy()

    def product(self, x: np.ndarray, single: bool = False) -> np.ndarray:
        partial = self._whole.product(self._gathered(x), single)
        return self._comm.reduce_scatter(partial, self._counts)

    def apply(self, function: Map, x: np.ndarray) -> np.ndarray:
        return self._whole.apply(function, self._gathered(x))[self._mine].copy()

    def pack(self, c: np.ndarray) -> np.ndarray:
        return self._whole.pack(c)[self._mine].copy()

    def unpack(self, x: np.ndarray) -> np.ndarray:
        return self._whole.unpack(self._gathered(x))

    def locate(self, determinants: Determinants) -> tuple[np.ndarray, np.ndarray]:
        index, weight = self._whole.locate(determinants)
        index -= self._mine.start
        return index, weight * ((index >= 0) & (index < self.size))
