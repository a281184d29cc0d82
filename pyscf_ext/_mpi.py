"""What all MPI code shares: the one place that imports mpi4py.

Only NumPy buffers travel, so nothing is ever unpickled. Every transfer is cut into pieces that a
32-bit count can describe, and a rank that has to wait leaves its core to any that wants it.
"""

import os
import sys
import time
import traceback
import zlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np

from pyscf_ext import _checks

CHUNK_BYTES = 1 << 28  # of one MPI call; also bounds the temporaries that reductions allocate
GRACE_SECONDS = 10.0  # how long a failed rank waits for the others to fail too
_LONGEST_SPIN = 0.5  # seconds
_LONGEST_YIELD = 5e-4
_LONGEST_SLEEP = 4e-3
_CROWDED = 0.05  # how long a core counts as shared after another process has taken it
_EXCHANGE_TAG = 32767  # the largest that every MPI has

_crowded_until = 0.0


class Communicator(Protocol):
    """An mpi4py communicator, or a `Comm`: what a `comm` argument takes."""

    @property
    def rank(self) -> int: ...
    @property
    def size(self) -> int: ...


@cache
def library() -> Any:
    """The module `mpi4py.MPI`. From this call on, an uncaught exception ends every rank."""
    try:
        mpi = _checks.optional_module("mpi4py.MPI", "mpi")
    except RuntimeError as error:  # how mpi4py's wheel reports that it found no libmpi
        raise ImportError(
            "mpi4py found no MPI library: load your cluster's, or run `pip install mpich`."
        ) from error
    if mpi.COMM_WORLD.size > 1:
        # Otherwise the failed rank waits in MPI_Finalize for ranks that wait for it.
        sys.excepthook = lambda kind, error, trace: _abort(error)
    return mpi


def _abort(error: BaseException) -> None:
    world = library().COMM_WORLD
    text = "".join(traceback.format_exception(error))
    sys.stdout.flush()
    print(f"Rank {world.rank} of {world.size} failed:\n{text}", file=sys.stderr, flush=True)
    time.sleep(0.2)  # the launcher drops output that it has not forwarded before the abort
    world.Abort(1)


def wait(requests: Sequence[Any], timeout: float = np.inf) -> bool:
    """Complete `requests`, or return False after `timeout` seconds.

    Messages move only while both sides poll, so sleeping slows them. But MPI's own wait spins for
    ever, which starves ranks that share a core. This one spins until another process wants the
    core. Then, and in the waits that soon follow, it sleeps for a quarter of the time so far.
    """
    global _crowded_until
    finished, start = library().Request.Testall, time.monotonic()
    while not (finished(requests) or finished(requests)):  # the first may only make progress
        waited = (now := time.monotonic()) - start
        if waited > timeout:
            return False
        if now < _crowded_until or waited > _LONGEST_SPIN:
            time.sleep(min(waited / 4, _LONGEST_SLEEP))
        else:
            os.sched_yield()
            if time.monotonic() - now > _LONGEST_YIELD:
                _crowded_until = time.monotonic() + _CROWDED
    return True


def _flat(array: np.ndarray) -> np.ndarray:
    if not array.flags.c_contiguous:
        raise ValueError("An MPI buffer must be C-contiguous.")
    return array.reshape(-1)


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    if 0 < array.nbytes <= CHUNK_BYTES and array.ndim and array.flags.c_contiguous:
        return [array]
    flat, step = _flat(array), max(1, CHUNK_BYTES // array.itemsize)
    return [flat[start : start + step] for start in range(0, flat.size, step)]


def _split(array: np.ndarray, counts: Any) -> list[np.ndarray]:
    return np.split(_flat(array), np.cumsum(counts)[:-1])


@dataclass
class Traffic:
    """What one rank has moved. A collective counts as one call, with the bytes of its buffer."""

    sent_bytes: int = 0
    sent_messages: int = 0
    received_bytes: int = 0
    received_messages: int = 0
    collective_bytes: int = 0
    collectives: int = 0


class Comm:
    """A private duplicate of an mpi4py communicator; get one from `communicator`.

    Methods are collective, but for `share`, `isend` and `irecv`. `raw` is the mpi4py object, and
    `traffic` counts from the last time that it was replaced. `plans` keeps what all its ranks have
    made together; a cache of the process could have it on some of them only.
    """

    def __init__(self, parent: Any) -> None:
        self.raw, first = parent.Idup()
        wait([first])
        self._failures, second = parent.Idup()
        wait([second])
        self.rank: int = parent.rank
        self.size: int = parent.size
        self.traffic = Traffic()
        self.plans: dict[Any, Any] = {}

    def _free(self) -> None:
        self.raw.Free()
        self._failures.Free()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Enclose collective work, so that an exception cannot leave other ranks waiting.

        If every rank fails, as on bad input, each raises as usual. If some do not, the job ends
        with the message, even if the caller would have caught the exception.
        """
        try:
            yield
        except BaseException as error:
            if not wait([self._failures.Ibarrier()], GRACE_SECONDS):
                _abort(error)
            raise

    def share(self, n: int) -> slice:
        """This rank's part of `range(n)`, of equal length to within one."""
        return slice(n * self.rank // self.size, n * (self.rank + 1) // self.size)

    def isend(self, array: np.ndarray, rank: int, tag: int = 0) -> list[Any]:
        """Start to send; returns requests for `wait`. An empty array sends nothing."""
        requests = [self.raw.Isend(piece, rank, tag) for piece in _pieces(array)]
        self.traffic.sent_bytes += array.nbytes
        self.traffic.sent_messages += len(requests)
        return requests

    def irecv(self, array: np.ndarray, rank: int, tag: int = 0) -> list[Any]:
        """Start to fill `array`, which has the size and type of the one sent."""
        requests = [self.raw.Irecv(piece, rank, tag) for piece in _pieces(array)]
        self.traffic.received_bytes += array.nbytes
        self.traffic.received_messages += len(requests)
        return requests

    def _collective(self, request: Any, nbytes: int) -> None:
        self.traffic.collectives += 1
        self.traffic.collective_bytes += nbytes
        wait([request])

    def barrier(self) -> None:
        """Wait for every rank."""
        self._collective(self.raw.Ibarrier(), 0)

    def _allreduce(self, value: Any, operation: Any) -> Any:
        result = np.array(value, order="C")
        for piece in _pieces(result):
            request = self.raw.Iallreduce(library().IN_PLACE, piece, operation)
            self._collective(request, piece.nbytes)
        return result if result.ndim else result.item()

    def sum(self, value: Any) -> Any:
        """The sum over ranks of a number or an array, whose type is the same on every rank."""
        return self._allreduce(value, library().SUM)

    def max(self, value: Any) -> Any:
        """The elementwise maximum over ranks."""
        return self._allreduce(value, library().MAX)

    def require_same(self, name: str, *arrays: np.ndarray) -> None:
        """Raise on every rank unless all hold these arrays, bit for bit."""
        checksum = 0
        for array in arrays:
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
        if self.max(np.array([checksum, -checksum], np.int64)).sum():
            raise ValueError(
                f"The ranks differ in their {name}. All must be given the same input: seed any"
                " random numbers, or broadcast it from one rank."
            )

    def bcast(self, array: np.ndarray, root: int = 0) -> np.ndarray:
        """Overwrite `array` with the root's, of the same size and type, and return it."""
        for piece in _pieces(array):
            self._collective(self.raw.Ibcast(piece, root), piece.nbytes)
        return array

    def allgather(self, local: np.ndarray, counts: Any = None) -> np.ndarray:
        """The flattened arrays of all ranks, end to end. `counts`: their sizes, if known."""
        if counts is None:
            counts = self.allgather(np.array([local.size], np.int64), [1] * self.size)
        whole = np.empty(int(np.sum(counts)), local.dtype)
        parts = _split(whole, counts)
        parts[self.rank][:] = local.reshape(-1)
        if whole.nbytes <= CHUNK_BYTES:
            request = self.raw.Iallgatherv(library().IN_PLACE, (whole, list(counts)))
            self._collective(request, whole.nbytes)
        else:
            for root, part in enumerate(parts):
                self.bcast(part, root)
        return whole

    def reduce_scatter(self, whole: np.ndarray, counts: Any) -> np.ndarray:
        """This rank's part of the sum of `whole` over ranks; `counts` holds the parts' sizes."""
        mine = np.empty(counts[self.rank], whole.dtype)
        # One reduction per root: MPI_Reduce_scatter allocates temporaries of the whole size.
        for root, part in enumerate(_split(whole, counts)):
            targets = iter(_pieces(mine) if root == self.rank else ())
            for piece in _pieces(part):
                request = self.raw.Ireduce(piece, next(targets, None), root=root)
                self._collective(request, piece.nbytes)
        return mine

    def alltoall(self, outgoing: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Send `outgoing[r]` to rank r, and return the flat array from each. All share a type."""
        sizes = np.array([array.size for array in outgoing], np.int64)
        counts = np.empty_like(sizes)
        self._collective(self.raw.Ialltoall(sizes, counts), sizes.nbytes)
        incoming = [np.empty(count, outgoing[0].dtype) for count in counts]
        incoming[self.rank] = _flat(outgoing[self.rank])
        requests = []
        for step in range(1, self.size):
            source, target = (self.rank - step) % self.size, (self.rank + step) % self.size
            requests += self.irecv(incoming[source], source, _EXCHANGE_TAG)
            requests += self.isend(outgoing[target], target, _EXCHANGE_TAG)
        wait(requests)
        return incoming


@cache
def _attribute_key() -> int:
    return library().Comm.Create_keyval(delete_fn=lambda parent, key, comm: comm._free())


def communicator(comm: Communicator | None = None) -> Comm:
    """The `Comm` of an mpi4py communicator (None: all ranks). The first call is collective.

    It is kept with the communicator and freed with it, since MPI has only some thousands.
    """
    if isinstance(comm, Comm):
        return comm
    mpi = library()
    parent = mpi.COMM_WORLD if comm is None else comm
    if not isinstance(parent, mpi.Intracomm) or parent == mpi.COMM_NULL:
        raise TypeError(f"comm={comm!r} must be an mpi4py communicator, such as MPI.COMM_WORLD.")
    if parent.Get_attr(_attribute_key()) is None:
        parent.Set_attr(_attribute_key(), Comm(parent))
    return parent.Get_attr(_attribute_key())


def guard_if(comm: Communicator | None) -> AbstractContextManager[None]:
    """`Comm.guard` for a class whose `comm` may be None, which means serial and needs no MPI."""
    return nullcontext() if comm is None else communicator(comm).guard()
