"""A solve on several ranks, each of which holds the rows of some internal determinants.

The intermediates of each sweep are dealt out by cost. A rank works through its own in rounds: it
fetches the rows that a round reaches, runs the serial kernels, and returns the sums to the owners.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from pyscf_ext import _mpi
from pyscf_ext.mrci.sigma._hamiltonian import Hamiltonian
from pyscf_ext.mrci.sigma._product import Operator
from pyscf_ext.mrci.sigma._sweep import Batch, Sweep
from pyscf_ext.mrci.solve._memory import fetched_elements
from pyscf_ext.mrci.solve._ranks import Ranks
from pyscf_ext.mrci.space._space import Space
from pyscf_ext.mrci.space._spin import SpinBasis, kernels


@dataclass(frozen=True)
class _Round:
    """Some batches, the rows that they need of each rank, and those that each needs of this one."""

    sweep: Sweep
    batches: list[Batch]
    fetched: list[np.ndarray]
    served: list[np.ndarray]


class DistributedOperator(Operator):
    """`Operator` on each rank's part of a vector. Making and calling it are collective."""

    def __init__(self, space: Space, hamiltonian: Hamiltonian, comm: _mpi.Comm) -> None:
        self._comm = comm
        super().__init__(SpinBasis(space, comm.rank, comm.size), hamiltonian)

    def _held_rows(self) -> np.ndarray:
        return super()._held_rows() & (self.basis.owner == self._comm.rank)

    def _rows(self, sweep: Sweep, share: slice) -> np.ndarray:
        space = self.basis.space
        return np.flatnonzero(sweep.reached(share, space.nrows) & (space.lengths > 0))

    def _shares(self, sweep: Sweep) -> Iterator[slice]:
        """This rank's intermediates, in rounds that have equal costs on all ranks."""
        comm, space, total = self._comm, self.basis.space, np.cumsum(sweep.costs)
        rounds = 1
        while True:
            marks = (comm.rank + np.arange(rounds + 1) / rounds) * total[-1] / comm.size
            ends = np.searchsorted(total - sweep.costs / 2, marks)
            shares = [slice(*ends[k : k + 2]) for k in range(rounds)]
            most = comm.max(max(int(space.lengths[self._rows(sweep, s)].sum()) for s in shares))
            if most <= fetched_elements(space, comm.size) or rounds * comm.size >= len(sweep):
                return iter(shares)
            rounds *= 2

    def _plan(self) -> None:
        self._rounds = []
        for sweep in self.product.sweeps:
            for share in self._shares(sweep):
                rows = self._rows(sweep, share)
                fetched = [rows[self.basis.owner[rows] == r] for r in range(self._comm.size)]
                batches = sweep.batches(self.product.threads, share)
                self._rounds.append(_Round(sweep, batches, fetched, self._comm.alltoall(fetched)))

    def _multiply(self, particles: int) -> None:
        comm, lengths = self._comm, self.basis.space.lengths
        places, particles = np.zeros_like(lengths), comm.max(particles)
        for step in self._rounds:
            if sum(step.sweep.split) > particles:
                continue
            rows = np.concatenate(step.fetched)
            places[rows] = np.cumsum(lengths[rows]) - lengths[rows]
            served = [(self.offsets[own], lengths[own]) for own in step.served]
            parts = [np.empty(own[1].sum()) for own in served]
            for own, part in zip(served, parts, strict=True):
                kernels.copy_rows(self.ci, *own, part, False)
            parts = comm.alltoall(parts)
            ends, ci = np.cumsum([part.size for part in parts]), np.concatenate(parts)
            del parts
            sigma = np.zeros_like(ci)
            for batch in step.batches:
                self.product.add(step.sweep, batch, ci, places, sigma)
            del ci
            for own, part in zip(served, comm.alltoall(np.split(sigma, ends[:-1])), strict=True):
                kernels.copy_rows(self.sigma, *own, part, True)


class SeveralRanks(Ranks):
    """The ranks of an mpi4py communicator."""

    def __init__(self, comm: "_mpi.Communicator") -> None:
        self._comm = _mpi.communicator(comm)
        self.rank, self.size = self._comm.rank, self._comm.size

    def guard(self) -> AbstractContextManager[None]:
        return self._comm.guard()

    def operator(self, space: Space, hamiltonian: Hamiltonian) -> Operator:
        return DistributedOperator(space, hamiltonian, self._comm)

    def sum(self, values: np.ndarray) -> np.ndarray:
        return self._comm.sum(values)

    def first(self, matrix: np.ndarray) -> np.ndarray:
        shape = self._comm.bcast(np.array(matrix.shape, np.int64))
        own = np.empty(shape) if self.rank else np.array(matrix, float, order="C")
        return self._comm.bcast(own)

    def joined(self, values: np.ndarray) -> np.ndarray:
        return self._comm.allgather(np.ascontiguousarray(values))

    def require_same(self, name: str, description: str) -> None:
        self._comm.require_same(name, np.frombuffer(description.encode(), np.uint8))

    def whole(self, basis: SpinBasis, x: np.ndarray) -> np.ndarray:
        own = np.array([(g.whole.start, g.whole.stop) for g in basis.groups], np.int64)
        places = self._comm.allgather(own).reshape(-1, 2)
        starts, lengths = places[:, 0].copy(), places[:, 1] - places[:, 0]
        result = np.zeros(basis.space.nstates)
        kernels.copy_rows(result, starts, lengths, self._comm.allgather(x), True)
        return result
