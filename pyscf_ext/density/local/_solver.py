"""The local-orbital solver: guesses, tolerances, the test of the gap, and the density."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyscf_ext._entries import entries_of
from pyscf_ext._native import serial_blas
from pyscf_ext.density._algebra import ASYMMETRY, Matrix, UserMatrix, as_array, check_symmetric
from pyscf_ext.density._interface import Density, M, OverlapCache
from pyscf_ext.density._sparse import NARROW_GAP, Problem, Projection, SparseSolver
from pyscf_ext.density._window import Spaces
from pyscf_ext.density.sp2 import SP2Solver
from pyscf_ext.sparse import BlockMatrix
from pyscf_ext.sparse.weighted import (
    Cutoff,
    Left,
    Normed,
    combine,
    largest_weights,
    passing_product,
    passing_transpose,
)

from ._guess import fragment_guess, projected_guess
from ._matrices import INNER, holder_of, meeting_weights
from ._orbitals import PRODUCT_SHARE, ROUGH, Orbitals, orthonormalized, overlap_error
from ._rotation import LEAST_SPLITTING, LostState, NoGap, NotLocal

# These were tuned on water droplets, ion pairs and peptides, and on trajectories of them.
MAX_STEPS = 40
ROUGHEST = 5e-4  # no charges are computed less accurately
FINEST = 1e-12  # rounding allows no better
FIRST_GOAL = 2e-4  # of the first step from a guess or from another geometry
# Tolerances that a draft's last step may leave, in molecules and in bonded groups. That is within
# its accuracy, and unlike the noise of truncation it is smooth, and costs a mixer no cycles.
DRAFT_REMAINDER = 4, 12
SMALLEST_GAP = 2e-3  # hartree
LARGEST_JUMP = 0.4  # orbitals whose overlaps a new geometry has changed by more are not reused
LARGEST_GROWTH = 1.25  # nor are those that have spread over this many times their first blocks
MAX_CROSSINGS = 2
MAX_MISSING = 8  # orbitals too few or too many, which a window makes up for
DEEPEST_CROSSING = 0.15  # hartree; orbitals whose levels have crossed by more are given up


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

    def _in_atomic_basis(self, columns: Left, cutoff: Cutoff) -> Normed:
        """The upper triangle of columns C. The weights are symmetric, as screening has to be."""
        if (pattern := self.pattern) is None:
            weights = self.rows.T.weights, self.rows.weights, self.fock.weights
            cutoff = replace(cutoff, weights=weights)
            return combine(cutoff, (1.0, columns, self.rows), symmetric="upper")
        wanted = self.fock.matrix  # the energy needs these blocks too
        if not all(
            map(np.array_equal, (wanted.indptr, wanted.indices), (pattern.indptr, pattern.indices))
        ):
            wanted = wanted.add(pattern)
        cutoff = replace(cutoff, weights=[self.fock.weights])
        return combine(cutoff, (1.0, columns, self.rows), symmetric="upper", pattern=wanted)

    def density(self) -> Matrix:
        upper = self._in_atomic_basis(passing_transpose(self.rows), self.cutoff * 0.5)
        return upper.mirrored().whole

    def energy_weighted(self) -> Matrix:
        """C^T (C F C^T) C. Forces need less than the energy's tolerance in near blocks."""
        rows = self.rows
        cutoff = replace(self.cutoff, near=max(self.cutoff.near, 1e-3 * self.cutoff.far)) * INNER
        left = passing_product(cutoff, rows, self.fock)
        f_oo = combine(cutoff, (1.0, left, rows.T), symmetric="upper").mirrored()
        left = passing_product(cutoff, passing_transpose(rows), f_oo)
        upper = self._in_atomic_basis(left, cutoff)
        del left, f_oo
        return upper.mirrored().whole


@dataclass(frozen=True)
class _Projector:
    """`Spaces.project` from the orbitals, with their own levels as the preconditioner."""

    occupied: Matrix
    virtual: Matrix
    levels: tuple[np.ndarray, np.ndarray]

    @cached_property
    def _columns(self) -> tuple[Matrix, Matrix]:
        return self.virtual.T, self.occupied.T

    def __call__(
        self, lower: bool, columns: np.ndarray, levels: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        space = self.occupied if lower else self.virtual
        part = space.matvec(columns)
        lengths = entries_of(space).lengths(part)
        if levels is not None:
            part /= np.abs(self.levels[not lower][:, None] - levels) + LEAST_SPLITTING
        return self._columns[lower].matvec(part), lengths


class LocalSolver(SparseSolver[Matrix]):
    """Local occupied and virtual orbitals, in linear time for a sparse Hamiltonian in hartree.

    The method is that of Scemama, Renon and Rapacioli (2014). The blocks of the Hamiltonian are the
    groups of atoms that the orbitals belong to. The orbitals of one call start the next, also with
    another overlap. `homo` and `lumo` are estimates.

    Args:
        kt: the electronic temperature k_B T, in hartree. With 0, a final result has passed the test
            that every occupied level lies below every virtual one; a draft has not. Without a gap
            it is not `converged`, and its density is zero.

    A call whose orbitals do not converge, as while the gap closes between neighbours, purifies.
    """

    def __init__(self, kt: float = 0.0) -> None:
        super().__init__(kt)
        self._overlap, self._purifier = OverlapCache(), SP2Solver()
        self.reset()

    def reset(self) -> None:
        self._overlap.clear()
        self._purifier.reset()
        self._frontier = None
        self._orbitals: Orbitals | None = None
        self._normed_overlap: Normed | None = None  # of the present call
        self._metric: np.ndarray | None = None  # marks the overlap that the orbitals belong to
        self._first_blocks = (0.0, 0)  # the cut and the blocks of the first result from a guess
        self._crossings = 0  # final results in a row that failed the test of the gap
        self._steps = 0
        self._failure: type[LostState] | None = None  # of the present call
        self._solid = False  # whether the density has a gap but no local orbitals
        self._lost = False  # whether the last call had to purify, and found the gap still closed

    def for_other_spin(self) -> "LocalSolver":
        other = LocalSolver(self.kt)
        other._overlap, other._purifier = self._overlap, self._purifier.for_other_spin()
        return other

    def solve(
        self,
        fock: M,
        nocc: float,
        overlap: UserMatrix | None = None,
        threshold: float = 1e-6,
        pattern: UserMatrix | None = None,
        accuracy: float | None = None,
    ) -> Density[M]:
        needs_gap = not self.kt and accuracy is None
        local = None
        # A covalent solid stays one, so its guess is not tried again.
        if not self._solid and (needs_gap or not self._lost):
            self._failure = None
            # BLAS threads have little to do here, and would spin against those of the kernels.
            with serial_blas():
                local = super().solve(fock, nocc, overlap, threshold, pattern, accuracy)
            if self._failure is None or (needs_gap and self._failure is NoGap):
                return local
        self._purifier.kt = self.kt
        density = self._purifier.solve(fock, nocc, overlap, threshold, pattern, accuracy)
        homo, lumo = density.homo, density.lumo
        gap = 0.0 if homo is None or lumo is None else lumo - homo
        self._lost, density.draft = gap < NARROW_GAP, accuracy is not None
        self._solid |= self._failure is NotLocal and not self._lost
        return local if local is not None and needs_gap and gap < SMALLEST_GAP else density

    def _problem(
        self,
        fock: UserMatrix,
        nocc: float,
        overlap: UserMatrix | None,
        threshold: float,
        pattern: UserMatrix | None,
    ) -> Problem[Matrix]:
        holder = holder_of(fock)
        f = BlockMatrix.from_dense(fock) if isinstance(fock, np.ndarray) else holder.part(fock)
        sizes, is_array = f.row_sizes, isinstance(fock, np.ndarray)
        whole = holder.whole(_with_blocks(f, "fock", sizes))
        check_symmetric(whole, "fock", max(ASYMMETRY, threshold))
        wanted = None
        if pattern is not None and not is_array:
            wanted = holder.whole(_with_blocks(holder.part(pattern), "pattern", sizes))
        s = self._normed_overlap = None  # frees the old one first
        if overlap is not None:
            s = self._normed_overlap = self._overlap.get(_checked_overlap, overlap, sizes.tobytes())
            if s.holder != holder:
                raise TypeError("overlap is not divided among the ranks as fock is.")

        def export(matrix: Matrix) -> UserMatrix:
            if is_array:
                return holder.part(matrix).to_dense()
            return matrix if wanted is None else matrix.restricted(wanted)

        return Problem(whole, None if s is None else s.whole, wanted, export, nocc, threshold)

    def _project(self, problem: Problem[Matrix]) -> Projection[Matrix]:
        holder, s, threshold = holder_of(problem.fock), self._normed_overlap, problem.threshold
        f = Normed.of(holder.part(problem.fock), holder)
        # The cut is on the norms of blocks, so in tiny ones it would drop larger elements.
        wanted = Tolerances.of(threshold / 2, min(5.0, _mean_size(f)) * threshold)
        if problem.accuracy is not None:
            # The errors of all atoms add up in a mixer, where they would cost it cycles.
            wanted = Tolerances.of(max(problem.accuracy, threshold) / 4)
        draft, spaces = problem.accuracy is not None, None
        self._steps, gap, reason = 0, None, ""
        try:
            orbitals, gap = self._ground_state(problem, f, s, wanted)
            cutoff = orbitals.cutoff(PRODUCT_SHARE * wanted.charges, wanted.far, f)
            if not draft:
                cutoff = self._polish(orbitals, f, s, wanted.far)
            rows = orbitals.occupied
            project = _Projector(rows.whole, orbitals.virtual.whole, orbitals.own_levels)
            spaces = Spaces(f.whole, problem.overlap, rows.whole.shape[0], project)
        except LostState as error:
            self._orbitals, self._failure = None, type(error)
            reason = (
                f"Local orbitals need a temperature, or a gap of at least {SMALLEST_GAP} hartree"
                f" between the occupied and the virtual levels, but {error}."
            )
            cutoff = Cutoff.uniform(1.0)
            rows = combine(cutoff, (0.0, f))
        pattern = None if problem.pattern is None else holder.part(problem.pattern)
        solution = Solution(rows, f, cutoff, pattern)
        dm = solution.density()
        homo, lumo = (edge if np.isfinite(edge) else None for edge in gap or (np.inf, np.inf))
        density = Density(
            dm=dm,
            energy=dm.dot(f.whole),
            cycles=self._steps,
            converged=not reason,
            reason=reason,
            energy_weighted=solution.energy_weighted,
            homo=homo,
            lumo=lumo,
            draft=draft,
        )
        return Projection(density, spaces, gap)

    def _ground_state(
        self,
        problem: Problem[Matrix],
        fock: Normed,
        overlap: Normed | None,
        wanted: Tolerances,
    ) -> tuple[Orbitals, tuple[float, float] | None]:
        """Converge the last orbitals or the fragments', and failing that a projected guess."""
        metric, nocc = None if overlap is None else overlap.norms, problem.nocc
        fresh, self._metric = metric is not self._metric, metric
        draft, spare = problem.accuracy is not None, MAX_MISSING if self.kt else 0
        if not _can_start(self._orbitals, fock, overlap, nocc, spare, fresh):
            self._orbitals = None  # frees the old ones first
            self._orbitals, self._first_blocks = fragment_guess(fock, overlap, int(nocc)), (0.0, 0)
            fresh = True
        if self._orbitals is not None:
            try:
                gap = self._relax(self._orbitals, problem, fock, overlap, wanted, fresh)
                self._crossings *= draft
                return self._orbitals, gap
            except LostState:
                # Rotations follow a state even when its levels cross. If that has happened whenever
                # the caller is self-consistent, no state with whole occupations is.
                self._crossings += not draft
                if self._crossings > MAX_CROSSINGS:
                    self._crossings = 0
                    raise NoGap("they change places again and again") from None
        self._orbitals = None
        self._orbitals, self._first_blocks = projected_guess(fock, overlap, nocc, self.kt), (0.0, 0)
        return self._orbitals, self._relax(self._orbitals, problem, fock, overlap, wanted, True)

    def _relax(
        self,
        orbitals: Orbitals,
        problem: Problem[Matrix],
        fock: Normed,
        overlap: Normed | None,
        wanted: Tolerances,
        fresh: bool,
    ) -> tuple[float, float] | None:
        """Take Newton steps, each no more exact than it can use. Returns the edges of the gap.

        A draft at zero temperature follows its state through crossings of distant levels, which
        spares the SCF the charge that would slosh between them.
        """
        charges = max(wanted.charges, FIRST_GOAL) if fresh else wanted.charges
        draft, orbitals.crossing = problem.accuracy is not None, bool(problem.kt)
        if fresh or not draft:  # the gap must be this Fock matrix's own
            orbitals.forget_levels()
        # The long first steps are exact, since a mixer learns the response from them.
        remainder = DRAFT_REMAINDER[orbitals.bonded] if draft and charges < FIRST_GOAL else 1
        for _ in range(MAX_STEPS):
            last = charges <= 5 * wanted.charges
            now = wanted if last else Tolerances.of(charges)
            left = orbitals.step(fock, overlap, now.charges, now.far)
            self._steps += 1
            if last and left <= remainder:
                break
            charges *= min(1.0, max(left, 1.0) / 200)
        else:
            raise LostState("the orbitals do not converge")
        if draft and not self.kt:
            return None
        levels, blur = orbitals.levels(fock), 5 * ROUGH * orbitals.softness
        if self.kt:
            blur += orbitals.drift(fock)
            homo, lumo = levels.edges(2 * problem.reach + blur)
            if lumo - homo < -DEEPEST_CROSSING:
                raise LostState("their levels have crossed")
            return homo + blur / 2, lumo - blur / 2
        homo, lumo = levels.edges(least := max(SMALLEST_GAP, blur))
        if lumo - homo < least:
            raise NoGap(f"it is {max(lumo - homo, 0):.4f} hartree")
        return homo, lumo

    def _polish(
        self, orbitals: Orbitals, fock: Normed, overlap: Normed | None, far: float
    ) -> Cutoff:
        """Orthonormalise once more: only overlaps change the energy in first order."""
        cutoff = orbitals.cutoff(far**2 * (0.5 if orbitals.bonded else 4), far, fock)
        if orbitals.bonded:
            # By symmetry, an orbital can vanish on a group whose orbitals it is coupled to.
            # And the errors of all bonded neighbours count as much as the group's own.
            weights = [
                *cutoff.weights,
                meeting_weights(orbitals.occupied, cutoff.near / cutoff.far),
            ]
            cutoff = replace(cutoff, weights=[largest_weights(weights, cutoff.near / cutoff.far)])
        orbitals.occupied = orthonormalized(orbitals.occupied, overlap, cutoff, 0.1 * cutoff.far)
        # Along a trajectory the orbitals slowly mix among themselves, and spread.
        blocks = round(fock.holder.sum(float(orbitals.occupied.matrix.nblocks)))
        if self._first_blocks[0] != far:
            self._first_blocks = far, blocks
        elif blocks > LARGEST_GROWTH * self._first_blocks[1]:
            self._orbitals = None
        return cutoff


def _mean_size(matrix: Normed) -> float:
    sizes, groups = matrix.matrix.row_sizes, matrix.groups
    total, count = groups.sum(np.array([groups.own(sizes).sum(), len(groups.own(sizes))]))
    return float(total / count)


def _with_blocks(matrix: object, name: str, sizes: np.ndarray) -> BlockMatrix:
    if isinstance(matrix, BlockMatrix) and all(
        np.array_equal(axis, sizes) for axis in (matrix.row_sizes, matrix.col_sizes)
    ):
        return matrix
    raise ValueError(f"{name} must have fock's row blocks along both of its axes.")


def _checked_overlap(overlap: UserMatrix, sizes: bytes) -> Normed:
    blocks = np.frombuffer(sizes, np.int32)
    if not isinstance(overlap, BlockMatrix) and not hasattr(overlap, "layout"):
        overlap = BlockMatrix.from_dense(as_array(overlap, "overlap"), blocks)
    holder = holder_of(overlap)
    result = Normed.of(_with_blocks(holder.part(overlap), "overlap", blocks), holder)
    check_symmetric(result.whole, "overlap")
    return result


def _can_start(
    orbitals: Orbitals | None,
    fock: Normed,
    overlap: Normed | None,
    nocc: float,
    spare: int,
    moved: bool,
) -> bool:
    """Whether the orbitals of the last call fit this one, with `spare` too few or too many."""
    if orbitals is None or abs(orbitals.occupied.whole.shape[0] - nocc) > spare:
        return False
    rows = orbitals.occupied
    if rows.holder != fock.holder or not np.array_equal(
        rows.matrix.col_sizes, fock.matrix.row_sizes
    ):
        return False
    return not moved or overlap_error(rows, overlap, Cutoff.uniform(0.02)).size < LARGEST_JUMP
