"""What a solve needs of its surroundings: bases, the user's vectors, checkpoints and memory."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyscf.lib import logger

from pyscf_ext._files import PathLike
from pyscf_ext.fci.sigma import _sigma
from pyscf_ext.fci.solve import _checkpoint, _guess
from pyscf_ext.fci.solve._basis import Basis, CustomBasis, ParityBasis
from pyscf_ext.fci.solve._guess import Determinants
from pyscf_ext.fci.solve._problem import Problem
from pyscf_ext.fci.space import _arguments, _parity
from pyscf_ext.fci.space._space import BlockedVector, Vector

SINGLE_PRECISION_SIZE = 50_000  # smaller spaces gain less than the final check costs
SINGLE_PRECISION_NOISE = 1e-6  # bounds the error of a product, relative to the largest integral
PACKING_ROOM = 0.4  # of a vector, beyond the product's own: for a record and its draft
MATRICES = 9  # of the order of a small space, alive while it is diagonalised


@dataclass
class Options:
    """The solver's attributes of the same names; `max_memory` is what is left, in MB."""

    tol: float
    tol_residual: float
    lindep: float
    level_shift: float
    max_cycle: int
    max_space: int
    max_memory: float
    pspace_size: int
    davidson_only: bool
    compression: str | None
    mixed_precision: bool
    blocked: bool | None
    chkfile: PathLike | None
    chk_interval: float
    follow_ci0: bool
    davidson_options: dict[str, Any] = field(default_factory=dict)


class Host:
    """One process with whole vectors. The hosts on MPI ranks override the first methods."""

    def __init__(self, problem: Problem, options: Options, log: logger.Logger) -> None:
        self.problem, self.options, self.log = problem, options, log
        self.space = problem.space
        self.operator = _sigma.Operator(problem.integrals, problem.space)
        self.saved = time.perf_counter()
        self.largest_matrix = 0  # the order that memory allows; `check_memory` sets it
        self.reserved = 0.0  # MB that the guesses hold
        self._bases: dict[int, Basis] = {}

    def make_basis(self, sign: int) -> Basis:
        if self.problem.contract is not None:
            return CustomBasis(self.operator, self.problem.contract)
        if not sign:
            return Basis(self.operator)
        return ParityBasis(self.operator, _parity.Sector(self.space, sign))

    def lowest_determinants(self, count: int) -> tuple[np.ndarray, Determinants]:
        """The lowest diagonal elements, ascending, and their determinants."""
        energies, alpha, beta = _guess.lowest_determinants(self.operator, count)
        return energies, (alpha, beta)

    def from_user(self, basis: Basis, vector: Vector) -> np.ndarray:
        """A new vector of the basis from one of `ci0`, or from a checkpoint's dataset."""
        if isinstance(vector, _checkpoint.Dataset):
            vector = BlockedVector(self.space, vector[:])
        return basis.pack(_arguments.restricted_to(self.space, vector, "ci0"))

    def to_user(self, basis: Basis, x: np.ndarray) -> Vector:
        c = basis.unpack(x)
        return BlockedVector(self.space, c) if self._returns_blocks() else self.space.to_dense(c)

    def save(self, energies: np.ndarray, vectors: Iterable[np.ndarray]) -> None:
        """Write a checkpoint of unpacked vectors."""
        assert self.options.chkfile is not None
        _checkpoint.write(self.options.chkfile, self.space, energies, vectors)

    def least(self, value: float) -> float:
        """The smallest value of any rank, so that all decide alike."""
        return value

    def result_bytes(self) -> int:
        """The vectors that `to_user` returns, and its temporaries."""
        size, nroots = self.space.size, self.problem.nroots
        if self.space.is_dense or self._returns_blocks():
            return 8 * size * nroots
        return 8 * (nroots * math.prod(self.space.dense_shape) + size)

    def _returns_blocks(self) -> bool:
        if self.options.blocked is not None or self.space.is_dense:
            return bool(self.options.blocked)
        dense = 8e-6 * math.prod(self.space.dense_shape)
        allowed = 0.5 if dense > 1000 else 0.75
        return self.problem.nroots * dense > allowed * self.options.max_memory

    def basis(self, parity: int) -> Basis:
        """The basis that holds the states of a parity. In a small space, one holds both."""
        sign = parity if self.space.size >= _parity.WORTHWHILE_SIZE else 0
        if sign not in self._bases:
            self._bases[sign] = basis = self.make_basis(sign)
            basis.diagonal_type = np.float32 if self.uses_single(basis) else np.float64
        return self._bases[sign]

    def bases(self) -> list[Basis]:
        """Those that hold wanted states."""
        return list(dict.fromkeys(map(self.basis, self.problem.parities())))

    def is_time_to_save(self) -> bool:
        interval = self.options.chk_interval
        return bool(self.options.chkfile) and (
            self.least(self.saved + interval - time.perf_counter()) <= 0
        )

    def noise(self) -> float:
        """A bound on the error of a product in single precision."""
        integrals = self.problem.integrals
        hopping = [h - np.diag(h.diagonal()) for h in integrals.h]
        eri = integrals.eri[: 1 if integrals.restricted else 3]
        return SINGLE_PRECISION_NOISE * max(max(x.max(), -x.min()) for x in [*hopping, *eri])

    def uses_single(self, basis: Basis) -> bool:
        wanted = self.options.mixed_precision and basis.single_precision
        return wanted and self.space.size >= SINGLE_PRECISION_SIZE

    def _needed(self, basis: Basis, single: bool, project: bool, held: int) -> float:
        """The MB of an iteration whose subspace is on disk, beside `held` other vectors."""
        work: float = basis.work_length(single)
        if project:
            whole = basis.space.size * (4 if self.problem.momentum else 0)
            work = basis.work_length(False) + basis.size + whole
        work = max(work, (1 + PACKING_ROOM) * basis.size)
        kept = (np.dtype(basis.diagonal_type).itemsize / 8 + held) * basis.size
        length = kept + max(work + basis.size, self.problem.nroots * basis.size)
        return _sigma.work_bytes(self.space) / 1e6 + 8e-6 * length

    def spare_memory(self, basis: Basis, single: bool, project: bool, held: int) -> float:
        """The MB left for the Davidson subspace; negative if the iteration does not fit."""
        needed = self._needed(basis, single, project, held) + self.reserved
        return self.least(self.options.max_memory - needed)

    def _free_memory(self) -> float:
        """The MB beyond the least that the whole solve needs."""
        problem, options, basis = self.problem, self.options, self.bases()[0]
        single, nroots = self.uses_single(basis), problem.nroots
        single = single and self.noise() <= min(options.tol**0.5, options.tol_residual)
        project = bool(problem.momentum) or problem.has_lower_spins(bool(basis.sign))
        roots = _sigma.work_bytes(self.space) / 1e6 + 8e-6 * nroots * basis.size
        needed = max(
            self._needed(basis, single, project, nroots if nroots > 1 else 0),  # one can be parked
            roots + 8e-6 * basis.work_length(False),
            roots + self.result_bytes() / 1e6,
        )
        return self.least(options.max_memory - needed)

    def refuse(self, lacking: float) -> MemoryError:
        left = max(0, self.options.max_memory)
        return MemoryError(
            f"Full CI with {self.space.size:,} determinants needs"
            f" {self.options.max_memory + lacking:,.0f} MB, and max_memory leaves {left:,.0f} MB."
            f" Raise max_memory by {math.ceil(lacking):,}, or use a smaller space."
        )

    def check_memory(self) -> None:
        """Refuse a space that is too large, before any table of it is built."""
        if (free := self._free_memory()) < 0:
            raise self.refuse(-free)
        self.largest_matrix = int((free * 1e6 / (8 * MATRICES)) ** 0.5)
