"""The local-orbital solver: guesses, tolerances, the test of the gap, and the density."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyscf_ext import _checks
from pyscf_ext._native import serial_blas
from pyscf_ext.density._algebra import ASYMMETRY, as_array, check_shapes, check_symmetric
from pyscf_ext.density._interface import Density, DensitySolver, OverlapCache
from pyscf_ext.sparse import BlockMatrix
from pyscf_ext.sparse.weighted import Cutoff, Normed, combine, largest_weights, product

from ._guess import fragment_guess, projected_guess
from ._matrices import INNER, meeting_weights
from ._orbitals import ROUGH, Orbitals, orthonormalized, overlap_error
from ._rotation import LostState

MAX_STEPS = 40
ROUGHEST = 5e-4  # no charges are computed less accurately
FINEST = 1e-12  # rounding allows no better
FIRST_GOAL = 2e-4  # of the first step from a guess or from another geometry
SMALLEST_GAP = 2e-3  # hartree
LARGEST_JUMP = 0.4  # orbitals whose overlaps a new geometry has changed by more are not reused
LARGEST_GROWTH = 1.25  # nor are those that have spread over this many times their first blocks
MAX_CROSSINGS = 2


@dataclass(frozen=True)
class Tolerances:
    """The error allowed in a charge, and the norm at which the orbitals' tails are cut.

    The cut acts in second order: in water it costs up to 20 far^2 in a charge, and about as many
    hartree per molecule.
    """

    charges: float
    far: float

    @classmethod
    def of(cls, charges: float, far: float = np.inf) -> "Tolerances":
        charges = min(max(charges, FINEST), ROUGHEST)
        return cls(charges, max(min(far, 0.15 * charges**0.5), 3e-8))


@dataclass(frozen=True)
class Solution:
    """Occupied orbitals, and the matrices that follow from them."""

    rows: Normed
    fock: Normed
    cutoff: Cutoff
    pattern: BlockMatrix | None

    def _in_atomic_basis(self, columns: Normed, right: Normed, cutoff: Cutoff) -> BlockMatrix:
        """columns right. The weights are symmetric, so that screening keeps the result so."""
        if (pattern := self.pattern) is None:
            weights = columns.weights, self.rows.weights, self.fock.weights
            return product(replace(cutoff, weights=weights), columns, right, True).matrix
        wanted = self.fock.matrix  # the energy needs these blocks too
        if not all(
            map(np.array_equal, (wanted.indptr, wanted.indices), (pattern.indptr, pattern.indices))
        ):
            wanted = wanted.add(pattern)
        return combine(
            replace(cutoff, weights=[self.fock.weights]),
            (1.0, columns, right),
            symmetric=True,
            pattern=wanted,
        ).matrix

    def density(self) -> BlockMatrix:
        return self._in_atomic_basis(self.rows.T, self.rows, self.cutoff * 0.5)

    def energy_weighted(self) -> BlockMatrix:
        """C^T (C F C^T) C. Forces need less than the energy's tolerance in near blocks."""
        rows, columns = self.rows, self.rows.T
        cutoff = replace(self.cutoff, near=max(self.cutoff.near, 1e-3 * self.cutoff.far)) * INNER
        f_oo = product(cutoff, product(cutoff, rows, self.fock), columns, symmetric=True)
        return self._in_atomic_basis(columns, product(cutoff, f_oo, rows), cutoff)


class LocalSolver(DensitySolver):
    """Local occupied and virtual orbitals, in linear time for a sparse Hamiltonian with a gap.

    The blocks of the Hamiltonian are the groups of atoms that the orbitals belong to. The orbitals
    of one call start the next, also with another overlap. A final result has passed the test that
    every occupied level lies below every virtual one; a draft has not. Without a gap the result
    is not `converged`, and its density is zero. Energies are in hartree; `homo` and `lumo` are
    estimates.
    """

    def __init__(self) -> None:
        self._overlap = OverlapCache()
        self.reset()

    def reset(self) -> None:
        self._overlap.clear()
        self._orbitals: Orbitals | None = None
        self._metric: Any = None  # marks the overlap that the orbitals belong to
        self._first_blocks = (0.0, 0)  # the cut and the blocks of the first result from a guess
        self._crossings = 0  # final results in a row that failed the test of the gap
        self._steps = 0

    def for_other_spin(self) -> "LocalSolver":
        other = LocalSolver()
        other._overlap = self._overlap
        return other

    def solve(
        self,
        fock: Any,
        nocc: float,
        overlap: Any = None,
        threshold: float = 1e-6,
        pattern: Any = None,
        accuracy: float | None = None,
    ) -> Density:
        # BLAS threads have nothing to do here, and would spin against those of the kernels.
        with serial_blas():
            return self._solve(fock, nocc, overlap, threshold, pattern, accuracy)

    def _solve(
        self, fock: Any, nocc: float, overlap: Any, threshold: float, pattern: Any, accuracy: Any
    ) -> Density:
        threshold = _checks.positive(threshold, "threshold", allow_zero=True)
        if is_array := not isinstance(fock, BlockMatrix):
            fock, pattern = as_array(fock, "fock"), None
        check_shapes(fock, nocc, overlap)
        if nocc != int(nocc):
            raise ValueError(f"nocc={nocc} is not whole. Only the dense solver takes fractions.")
        f, s = Normed.of(BlockMatrix.from_dense(fock) if is_array else fock), None
        check_symmetric(f.matrix, "fock", max(ASYMMETRY, threshold))
        sizes = f.matrix.row_sizes
        # The cut is on the norms of blocks, so in tiny ones it would drop larger elements.
        wanted = Tolerances.of(threshold / 2, min(5.0, sizes.mean()) * threshold)
        if draft := accuracy is not None:
            # The errors of all atoms add up in a mixer, where they would cost it cycles.
            wanted = Tolerances.of(max(_checks.positive(accuracy, "accuracy"), threshold) / 4)
        for name, matrix in ("fock", f.matrix), ("pattern", pattern):
            if matrix is not None and not _has_blocks(matrix, sizes):
                raise ValueError(f"{name} must have fock's row blocks along both of its axes.")
        if overlap is not None:
            s = self._overlap.get(_checked_overlap, overlap, sizes.tobytes())

        self._steps, edges, reason = 0, (np.inf, np.inf), ""
        try:
            orbitals, edges = self._ground_state(f, s, int(nocc), wanted, draft)
            cutoff = orbitals.cutoff(0.05 * wanted.charges, wanted.far, f)
            if not draft:
                cutoff = self._polish(orbitals, f, s, wanted.far)
            rows = orbitals.occupied
        except LostState as error:
            self._orbitals = None
            reason = (
                f"Local orbitals need a gap of at least {SMALLEST_GAP} hartree between the occupied"
                f" and the virtual levels, but {error}."
            )
            cutoff = Cutoff.uniform(1.0)
            rows = combine(cutoff, (0.0, f))
        solution = Solution(rows, f, cutoff, pattern)

        def as_given(matrix: BlockMatrix) -> Any:
            if is_array:
                return matrix.to_dense()
            return matrix if pattern is None else matrix.restricted(pattern)

        dm = solution.density()
        homo, lumo = (edge if np.isfinite(edge) else None for edge in edges)
        return Density(
            dm=as_given(dm),
            energy=dm.dot(f.matrix),
            cycles=self._steps,
            converged=not reason,
            reason=reason,
            energy_weighted=lambda: as_given(solution.energy_weighted()),
            homo=homo,
            lumo=lumo,
            draft=draft,
        )

    def _ground_state(
        self, fock: Normed, overlap: Normed | None, nocc: int, wanted: Tolerances, draft: bool
    ) -> tuple[Orbitals, tuple[float, float]]:
        """Converge the last orbitals or the fragments', and failing that a projected guess."""
        metric = None if overlap is None else overlap.norms
        fresh, self._metric = metric is not self._metric, metric
        if self._orbitals is None or not _can_start(self._orbitals, fock, overlap, nocc, fresh):
            self._orbitals = None  # frees the old ones first
            self._orbitals, self._first_blocks = fragment_guess(fock, overlap, nocc), (0.0, 0)
            fresh = True
        if self._orbitals is not None:
            try:
                edges = self._relax(self._orbitals, fock, overlap, wanted, fresh, draft)
                self._crossings *= draft
                return self._orbitals, edges
            except LostState:
                # Rotations follow a state even when its levels cross. If that has happened whenever
                # the caller is self-consistent, no state with whole occupations is.
                self._crossings += not draft
                if self._crossings > MAX_CROSSINGS:
                    self._crossings = 0
                    raise LostState("they change places again and again") from None
        self._orbitals = None
        self._orbitals, self._first_blocks = projected_guess(fock, overlap, nocc), (0.0, 0)
        return self._orbitals, self._relax(self._orbitals, fock, overlap, wanted, True, draft)

    def _relax(
        self,
        orbitals: Orbitals,
        fock: Normed,
        overlap: Normed | None,
        wanted: Tolerances,
        fresh: bool,
        draft: bool,
    ) -> tuple[float, float]:
        """Take Newton steps, each no more exact than it can use. Returns the edges of the gap."""
        charges = max(wanted.charges, FIRST_GOAL) if fresh else wanted.charges
        if fresh or not draft:  # the gap must be this Fock matrix's own
            orbitals.forget_levels()
        for _ in range(MAX_STEPS):
            last = charges <= 5 * wanted.charges
            now = wanted if last else Tolerances.of(charges)
            left = orbitals.step(fock, overlap, now.charges, now.far)
            self._steps += 1
            if last and left <= 1:
                break
            charges *= min(1.0, max(left, 1.0) / 200)
        else:
            raise LostState("the orbitals do not converge")
        if draft:
            return np.inf, np.inf
        levels = orbitals.levels(fock)
        least = max(SMALLEST_GAP, 5 * ROUGH * orbitals.softness)
        homo, lumo = levels.edges(least)
        if lumo - homo < least:
            raise LostState(f"it is {max(lumo - homo, 0):.4f} hartree")
        return homo, lumo

    def _polish(
        self, orbitals: Orbitals, fock: Normed, overlap: Normed | None, far: float
    ) -> Cutoff:
        """Orthonormalise once more: only overlaps change the energy in first order."""
        cutoff = orbitals.cutoff(far**2 * (0.5 if orbitals.bonded else 4), far, fock)
        if orbitals.bonded:
            # By symmetry, an orbital can vanish on a group whose orbitals it is coupled to.
            # And the errors of all bonded neighbours count as much as the group's own.
            weights = [*cutoff.weights, meeting_weights(orbitals.occupied)]
            cutoff = replace(cutoff, weights=[largest_weights(weights, cutoff.near / cutoff.far)])
        orbitals.occupied = orthonormalized(orbitals.occupied, overlap, cutoff, 0.1 * cutoff.far)
        # Along a trajectory the orbitals slowly mix among themselves, and spread.
        blocks = orbitals.occupied.matrix.nblocks
        if self._first_blocks[0] != far:
            self._first_blocks = far, blocks
        elif blocks > LARGEST_GROWTH * self._first_blocks[1]:
            self._orbitals = None
        return cutoff


def _has_blocks(matrix: Any, sizes: np.ndarray) -> bool:
    return isinstance(matrix, BlockMatrix) and all(
        np.array_equal(axis, sizes) for axis in (matrix.row_sizes, matrix.col_sizes)
    )


def _checked_overlap(overlap: Any, sizes: bytes) -> Normed:
    blocks = np.frombuffer(sizes, np.int32)
    matrix = overlap
    if not isinstance(overlap, BlockMatrix):
        matrix = BlockMatrix.from_dense(as_array(overlap, "overlap"), blocks)
    if not _has_blocks(matrix, blocks):
        raise ValueError("overlap must have fock's row blocks along both of its axes.")
    check_symmetric(matrix, "overlap")
    return Normed.of(matrix)


def _can_start(
    orbitals: Orbitals, fock: Normed, overlap: Normed | None, nocc: int, moved: bool
) -> bool:
    """Whether the orbitals of the last call fit this one."""
    rows = orbitals.occupied
    if rows.matrix.shape[0] != nocc:
        return False
    if not np.array_equal(rows.matrix.col_sizes, fock.matrix.row_sizes):
        return False
    return not moved or overlap_error(rows, overlap, Cutoff.uniform(0.02)).size < LARGEST_JUMP
