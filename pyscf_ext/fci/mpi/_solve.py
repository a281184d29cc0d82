"""One solve on many ranks. Whatever steers the iteration is made the same on all of them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf.lib import logger

from pyscf_ext import _checks, _mpi
from pyscf_ext.fci.mpi._operators import DividedMomentum, DividedOperator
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
from pyscf_ext.fci.solve._solve import Options, Roots, Solve
from pyscf_ext.fci.space._parity import WORTHWHILE_SIZE
from pyscf_ext.fci.space._space import Space

WRITE_SIZE = 1 << 18  # elements of another rank that rank 0 holds while it writes a checkpoint


class _ParallelSolve(Solve):
    def __init__(
        self, problem: _problem.Problem, options: Options, log: logger.Logger, comm: _mpi.Comm
    ) -> None:
        super().__init__(problem, replace(options, max_memory=-comm.max(-options.max_memory)), log)
        self.comm = comm

    def lowest_determinants(self, count: int) -> Determinants:
        found = _guess.lowest_determinants(self.operator, count, (self.comm.rank, self.comm.size))
        energy, alpha, beta = map(self.comm.allgather, found)
        order = np.argsort(energy, kind="stable")[:count]
        return alpha[order], beta[order]

    def is_time_to_save(self) -> bool:
        return bool(self.comm.max(int(super().is_time_to_save())))

    def _spare_memory(self, basis: Basis) -> float:
        try:
            spare = super()._spare_memory(basis)
        except MemoryError:
            self.comm.max(1)
            raise
        if self.comm.max(0):
            raise MemoryError("Full CI needs more than max_memory on a rank with a larger share.")
        return spare


class ReplicatedSolve(_ParallelSolve):
    """The Davidson vectors are divided; products and results are whole on every rank."""

    operator: SharedOperator

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.operator = SharedOperator(self.problem.integrals, self.space, self.comm)

    def make_basis(self, parities: Sequence[int]) -> Basis:
        return ReplicatedBasis(super().make_basis(parities), self.comm)

    def save(self, basis: Basis, energies: np.ndarray, vectors: Iterable[np.ndarray]) -> None:
        if self.comm.rank == 0:
            super().save(basis, energies, vectors)
        else:
            for x in vectors:
                basis.unpack(x)
        self.comm.barrier()

    def run(self, ci0: list[Any]) -> Roots:
        with task_counter(self.comm) as self.operator.counter:
            return super().run([x.gather() if isinstance(x, DistributedVector) else x for x in ci0])


class DistributedSolve(_ParallelSolve):
    """Every vector is divided by alpha strings."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.piece = self.space.piece(rows=(self.comm.rank, self.comm.size))
        self._divided = DividedOperator(self.problem.integrals, self.piece, self.comm)

    def make_basis(self, parities: Sequence[int]) -> Basis:
        if 0 in parities or self.space.size < WORTHWHILE_SIZE:
            return DividedBasis(self._divided)
        return DividedParityBasis(self._divided, parities, 1e-3 * self.options.tol_residual)

    def from_user(self, basis: Basis, vector: Any) -> np.ndarray:
        if isinstance(vector, DistributedVector):
            piece, data = vector._state(self.space.norb, self.space.nelec, self.comm, "ci0")
            if piece != self.piece:
                raise ValueError("ci0 has another orbsym or wfnsym: pass ci0.gather(), or no ci0.")
            return basis.pack(data)
        if not _checkpoint.is_dataset(vector):
            vector = _problem.restricted_to(self.space, vector, "ci0")
        return basis.pack(_checks.real_array(own_rows(self.piece, vector), "The checkpoint"))

    def to_user(self, basis: Basis, x: np.ndarray) -> DistributedVector:
        return DistributedVector(self.piece, basis.unpack(x), self.comm)

    def result_bytes(self) -> int:
        return 8 * self.piece.size * (self.nroots + 1)

    def save(self, basis: Basis, energies: np.ndarray, vectors: Iterable[np.ndarray]) -> None:
        """Rank 0 writes the serial solver's file, from a few rows at a time."""
        comm = self.comm
        if comm.rank:
            for c in map(basis.unpack, vectors):
                for local, _ in _runs(self.piece):
                    _mpi.wait(comm.isend(c[local], 0))
        else:
            assert self.options.chkfile is not None
            with _checkpoint.create(self.options.chkfile, self.space, energies) as datasets:
                for dataset, c in zip(datasets, map(basis.unpack, vectors), strict=True):
                    for local, whole in _runs(self.piece):
                        dataset[whole] = c[local]
                    for rank in range(1, comm.size):
                        for _, whole in _runs(self.space.piece(rows=(rank, comm.size))):
                            _mpi.wait(comm.irecv(run := np.empty(whole.stop - whole.start), rank))
                            dataset[whole] = run
        comm.barrier()

    def run(self, ci0: list[Any]) -> Roots:
        if self.problem.momentum is not None:
            serial, wanted = self.problem.momentum
            self.problem.momentum = DividedMomentum(self.piece, serial.rotation, self.comm), wanted
        return super().run(ci0)


def _runs(piece: Space) -> Iterator[tuple[slice, slice]]:
    """Short runs of a piece: their places in it, and in the whole vector."""
    for offset, span in zip(piece.layout[:, 0].tolist(), spans(piece), strict=True):
        for start in range(span.start, span.stop, WRITE_SIZE):
            stop, shift = min(start + WRITE_SIZE, span.stop), offset - span.start
            yield slice(start + shift, stop + shift), slice(start, stop)
