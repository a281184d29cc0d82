"""The hosts of a solve on many ranks. What steers the iteration is made the same on all."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf.lib import logger

from pyscf_ext import _checks, _mpi
from pyscf_ext.fci.mpi._operators import DividedMomentum, DividedOperator
from pyscf_ext.fci.mpi._parity import DividedSector
from pyscf_ext.fci.mpi._replicated import ReplicatedBasis, SharedOperator, task_counter
from pyscf_ext.fci.mpi._vector import (
    DistributedVector,
    DividedBasis,
    DividedParityBasis,
    own_rows,
    spans,
)
from pyscf_ext.fci.solve import _checkpoint, _guess, _problem
from pyscf_ext.fci.solve._basis import Basis
from pyscf_ext.fci.solve._guess import Determinants
from pyscf_ext.fci.solve._host import Host, Options
from pyscf_ext.fci.space import _arguments
from pyscf_ext.fci.space._space import Space, Vector

WRITE_SIZE = 1 << 18  # elements of another rank that rank 0 holds while it writes a checkpoint


class ParallelHost(Host):
    def __init__(
        self, problem: _problem.Problem, options: Options, log: logger.Logger, comm: _mpi.Comm
    ) -> None:
        super().__init__(problem, replace(options, max_memory=-comm.max(-options.max_memory)), log)
        self.comm = comm

    def lowest_determinants(self, count: int) -> tuple[np.ndarray, Determinants]:
        found = _guess.lowest_determinants(self.operator, count, (self.comm.rank, self.comm.size))
        energy, alpha, beta = map(self.comm.allgather, found)
        order = np.argsort(energy, kind="stable")[:count]
        return energy[order], (alpha[order], beta[order])

    def least(self, value: float) -> float:
        return -self.comm.max(-float(value))

    @contextmanager
    def session(self, ci0: list[Vector]) -> Iterator[list[Vector]]:
        """Surrounds the solve, and yields the guesses in the form that this host takes."""
        yield ci0


class ReplicatedHost(ParallelHost):
    """The Davidson vectors are divided; products and results are whole on every rank."""

    operator: SharedOperator

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.operator = SharedOperator(self.problem.integrals, self.space, self.comm)

    def make_basis(self, sign: int) -> Basis:
        return ReplicatedBasis(super().make_basis(sign), self.comm)

    def save(self, energies: np.ndarray, vectors: Iterable[np.ndarray]) -> None:
        if self.comm.rank == 0:
            super().save(energies, vectors)
        else:
            for _ in vectors:  # making each is collective
                pass
        self.comm.barrier()

    @contextmanager
    def session(self, ci0: list[Vector]) -> Iterator[list[Vector]]:
        with task_counter(self.comm) as self.operator.counter:
            yield [x.gather() if isinstance(x, DistributedVector) else x for x in ci0]


class DistributedHost(ParallelHost):
    """Every vector is divided by alpha strings."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.piece = self.space.piece(rows=(self.comm.rank, self.comm.size))
        self._divided = DividedOperator(self.problem.integrals, self.piece, self.comm)

    def make_basis(self, sign: int) -> Basis:
        if not sign:
            return DividedBasis(self._divided)
        return DividedParityBasis(self._divided, DividedSector(self.piece, sign, self.comm))

    def from_user(self, basis: Basis, vector: Vector) -> np.ndarray:
        if isinstance(vector, DistributedVector):
            piece, data = vector._state(self.space.norb, self.space.nelec, self.comm, "ci0")
            if piece == replace(self.piece, wfnsym=piece.wfnsym) != self.piece:
                return np.zeros(basis.size)
            if piece != self.piece:
                raise ValueError("ci0 has another orbsym: pass ci0.gather(), or no ci0.")
            return basis.pack(data)
        if not isinstance(vector, _checkpoint.Dataset):
            vector = _arguments.restricted_to(self.space, vector, "ci0")
        return basis.pack(_checks.real_array(own_rows(self.piece, vector), "The checkpoint"))

    def to_user(self, basis: Basis, x: np.ndarray) -> DistributedVector:
        return DistributedVector(self.piece, basis.unpack(x), self.comm)

    def result_bytes(self) -> int:
        return 8 * self.piece.size * self.problem.nroots

    def save(self, energies: np.ndarray, vectors: Iterable[np.ndarray]) -> None:
        """Rank 0 writes the serial solver's file, from a few rows at a time."""
        comm = self.comm
        if comm.rank:
            for c in vectors:
                for local, _ in _runs(self.piece):
                    _mpi.wait(comm.isend(c[local], 0))
        else:
            assert self.options.chkfile is not None
            with _checkpoint.create(self.options.chkfile, self.space, energies) as datasets:
                for dataset, c in zip(datasets, vectors, strict=True):
                    for local, whole in _runs(self.piece):
                        dataset[whole] = c[local]
                    for rank in range(1, comm.size):
                        for _, whole in _runs(self.space.piece(rows=(rank, comm.size))):
                            _mpi.wait(comm.irecv(run := np.empty(whole.stop - whole.start), rank))
                            dataset[whole] = run
        comm.barrier()

    @contextmanager
    def session(self, ci0: list[Vector]) -> Iterator[list[Vector]]:
        if self.problem.momentum is not None:
            serial, wanted = self.problem.momentum
            self.problem.momentum = DividedMomentum(self.piece, serial.rotation, self.comm), wanted
        yield ci0


def _runs(piece: Space) -> Iterator[tuple[slice, slice]]:
    """Short runs of a piece: their places in it, and in the whole vector."""
    for offset, span in zip(piece.layout[:, 0].tolist(), spans(piece), strict=True):
        for start in range(span.start, span.stop, WRITE_SIZE):
            stop, shift = min(start + WRITE_SIZE, span.stop), offset - span.start
            yield slice(start + shift, stop + shift), slice(start, stop)
