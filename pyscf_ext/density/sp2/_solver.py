"""The SP2 solver and its one-call form."""

from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from pyscf_ext._entries import entries_of
from pyscf_ext.density._algebra import (
    ASYMMETRY,
    DenseMatrix,
    Matrix,
    UserMatrix,
    as_array,
    check_shapes,
    check_symmetric,
    like_input,
)
from pyscf_ext.density._interface import Density, Orbitals, OverlapCache
from pyscf_ext.density._sparse import Problem, Projection, SparseSolver
from pyscf_ext.density._window import Spaces
from pyscf_ext.sparse import BlockMatrix, coupled_blocks, real_csr
from pyscf_ext.sparse.product import shared_workspace

from ._factor import InverseFactor, Truncation, dense_inverse_factor, inverse_factor
from ._purify import purify

Given = TypeVar("Given")

# The first two were tuned on water droplets, and the next two on peptides.
SMALL = 200  # orbitals up to which dense BLAS is faster whatever the sparsity
FULL = 0.5  # the share of the matrix in large blocks above which it is, too
ROUGHEST = 1e-4  # the threshold of a draft is never above this
# On silicon and rutile, with gaps of 0.06 hartree, drafts erred by some 30 thresholds. So below
# the first of these, the threshold shrinks with the square of the gap, down to the second factor.
WIDE_GAP, NARROW_DRAFT = 0.25, 0.03
# Where that factor is under this one, the final threshold shrinks by this one: in a single step,
# because the overlap is factorised again when it changes.
NARROW_FINAL = 0.1
FINEST_STEP = 1e-4  # hartree: closer levels are left to the window
ROUNDING = 1e-12  # the threshold of dense algebra, and the least that has any effect


def _suits_dense_blas(fock: BlockMatrix, threshold: float) -> bool:
    """Whether the matrix is small, or so full that screening would save little."""
    n = fock.shape[0]
    if n <= SMALL or len(fock.data) < FULL * n * n:
        return n <= SMALL
    norms = fock.block_norms()
    large = norms > threshold**0.5 * np.median(abs(fock.diagonal()))
    return np.diff(fock.offsets)[large].sum() > FULL * n * n


class SP2Solver(SparseSolver[Matrix]):
    """Purification, in linear time for a sparse Hamiltonian with few levels near the Fermi level.

    The recursion is Niklasson's, Phys. Rev. B 66, 155115 (2002). The solver keeps the inverse
    factor of the overlap.

    Args:
        gap: (homo, lumo), an interval between the occupied and the virtual levels. It shortens the
            next solve, which replaces it. A wrong one costs time, not accuracy.
        kt: the electronic temperature k_B T, in hartree. With 0 there has to be a gap, and the
            Hamiltonian may have any unit.
    """

    def __init__(self, gap: tuple[float, float] | None = None, kt: float = 0.0) -> None:
        super().__init__(kt)
        self.gap = gap
        self._factor, self._overlap = OverlapCache(), OverlapCache()

    def reset(self) -> None:
        self.gap = self._frontier = None
        self._factor.clear()
        self._overlap.clear()

    def for_other_spin(self) -> "SP2Solver":
        other = SP2Solver(kt=self.kt)
        other._factor, other._overlap = self._factor, self._overlap
        return other

    def _problem(
        self,
        fock: UserMatrix,
        nocc: float,
        overlap: UserMatrix | None,
        threshold: float,
        pattern: UserMatrix | None,
    ) -> Problem[Matrix]:
        if (threshold := max(threshold, ROUNDING)) > 0.01:
            raise ValueError(f"threshold={threshold} is too large to purify; use 0.01 or less.")
        if self.gap is not None and not (np.shape(self.gap) == (2,) and np.diff(self.gap) >= 0):
            raise ValueError(f"gap={self.gap!r} must be two energies, (homo, lumo), or None.")
        if isinstance(fock, np.ndarray) or (
            type(fock) is BlockMatrix and _suits_dense_blas(fock, threshold)
        ):
            matrix = DenseMatrix(as_array(fock, "fock"))
            check_symmetric(matrix, "fock", max(ASYMMETRY, threshold))
            metric = None if overlap is None else self._overlap.get(_checked, overlap, True)

            def export(result: Matrix) -> UserMatrix:
                return like_input(cast(DenseMatrix, result).array, fock, pattern, threshold * 1e-3)

            return Problem(matrix.add(matrix.T, 0.5, 0.5), metric, None, export, nocc, threshold)
        if overlap is not None and type(overlap) is not type(fock):
            raise TypeError(f"fock is a {type(fock).__name__}, but overlap is not.")
        check_symmetric(fock, "fock", max(ASYMMETRY, threshold))
        metric = None if overlap is None else self._overlap.get(_checked, overlap, False)
        return Problem(fock, metric, cast(Matrix | None, pattern), lambda m: m, nocc, threshold)

    def _project(self, problem: Problem[Matrix]) -> Projection[Matrix]:
        fock, overlap, pattern = problem.fock, problem.overlap, problem.pattern
        dense = isinstance(fock, DenseMatrix)
        finest = threshold = ROUNDING if dense else problem.threshold
        if problem.accuracy is not None and not dense:
            threshold = max(threshold, min(problem.accuracy, ROUGHEST))
        draft = threshold > finest
        if self.gap is not None:
            softness = max(min((self.gap[1] - self.gap[0]) / WIDE_GAP, 1.0) ** 2, NARROW_DRAFT)
            if softness < NARROW_FINAL:
                finest = max(NARROW_FINAL * finest, ROUNDING)
            threshold = max(softness * threshold, finest) if draft else finest
        factor: InverseFactor[Matrix] | None = None

        def orthogonal_fock() -> Matrix:
            return factor.to_orthogonal(fock, threshold) if factor else fock

        def in_given_basis(matrix: Matrix, scale: float) -> Matrix:
            if factor:
                return factor.from_orthogonal(matrix, threshold, pattern, not draft, scale)
            return matrix if pattern is None else matrix.restricted(pattern)

        def energy_weighted() -> Matrix:
            # X commutes with F, so X F X = X F. Transforming F again is cheaper than keeping it.
            f = orthogonal_fock()
            scale = f.norm() / f.shape[0] ** 0.5
            truncation = Truncation[Matrix](threshold).focused(x.scaled(1.0, -0.5))
            return in_given_basis(truncation.product(x, f, scale, symmetric=True)[0], scale)

        resolution = problem.kt and max(problem.kt, FINEST_STEP)
        guess = None if self.gap is None else (self.gap[0] - self._zero, self.gap[1] - self._zero)
        with shared_workspace():
            if overlap is not None:
                factor = self._factor.get(_factorised, overlap, finest)
            result = purify(
                orthogonal_fock(), problem.nocc, threshold, guess, not draft, resolution
            )
            x, gap = result.x, result.gap
            dm = in_given_basis(x, 1.0)
        self.gap = None if gap is None else (gap[0] + self._zero, gap[1] + self._zero)
        homo, lumo = gap or (None, None)
        density = Density(
            dm=dm,
            energy=(dm if factor else x).dot(fock),
            cycles=result.steps,
            converged=not result.reason,
            reason=result.reason,
            energy_weighted=energy_weighted,
            homo=homo,
            lumo=lumo,
            draft=draft,
        )
        spaces = Spaces(fock, overlap, result.rank, partial(_projected, x, factor))
        return Projection(density, None if result.reason else spaces, gap)


def _checked(overlap: UserMatrix, dense: bool) -> Matrix:
    matrix = DenseMatrix(as_array(overlap, "overlap")) if dense else cast(Matrix, overlap)
    check_symmetric(matrix, "overlap")
    return matrix


def _factorised(overlap: Matrix, threshold: float) -> InverseFactor[Matrix]:
    if isinstance(overlap, DenseMatrix):
        return cast(InverseFactor[Matrix], dense_inverse_factor(overlap))
    return inverse_factor(overlap, threshold)


def _projected(
    x: Matrix,
    factor: InverseFactor[Matrix] | None,
    lower: bool,
    columns: np.ndarray,
    levels: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """`Spaces.project`."""
    columns = factor.zt.matvec(columns) if factor else columns
    part = x.matvec(columns) if lower else columns - x.matvec(columns)
    return factor.z.matvec(part) if factor else part, entries_of(x).lengths(part)


def sp2(
    fock: Given,
    nocc: int,
    overlap: object = None,
    blocks: ArrayLike | None = None,
    threshold: float = 1e-6,
    gap: tuple[float, float] | None = None,
    kt: float = 0.0,
) -> Density[Given]:
    """The density matrix of the lowest `nocc` orbitals of F C = S C e, with no diagonalisation.

    Args:
        fock, overlap: real symmetric NumPy arrays, SciPy sparse matrices or BlockMatrices.
        nocc: the occupied orbitals of one spin.
        blocks: the sizes of consecutive blocks, best 6 to 8 orbitals on neighbouring atoms. By
            default strongly coupled orbitals are grouped, wherever they are in the matrix.
        threshold: blocks of the density with a smaller Frobenius norm are dropped.
        gap: (homo, lumo) of a similar Hamiltonian, such as an earlier result's.
        kt: the electronic temperature k_B T in hartree, which is then the unit of `fock`. It
            fills the few levels near the Fermi level fractionally.

    Returns:
        A `Density` whose `dm` is of the same kind as `fock`, with tr(dm S) = nocc. If there is no
        gap and no temperature, `converged` is false and `reason` says so.
    """
    solver = SP2Solver(gap, kt)
    if hasattr(fock, "multiply_with_traces"):
        if blocks is not None:
            raise ValueError("blocks is for arrays and SciPy matrices; fock has blocks already.")
        if isinstance(fock, BlockMatrix) and overlap is not None:
            check_shapes(fock, nocc, overlap)
            overlap = _in_blocks(overlap, "overlap", fock.row_sizes, None)
        return solver.solve(fock, nocc, cast(UserMatrix | None, overlap), threshold)
    return _solve_in_blocks(solver, fock, nocc, overlap, blocks, threshold)


def _in_blocks(
    matrix: object, name: str, sizes: ArrayLike, order: np.ndarray | None
) -> BlockMatrix:
    """Any kind of square matrix, with its rows and columns in `order`, cut into these blocks."""
    if isinstance(matrix, BlockMatrix):
        if order is None and np.array_equal(matrix.row_sizes, sizes):
            return matrix
        matrix = matrix.to_scipy()
    if scipy.sparse.issparse(matrix):
        return BlockMatrix.from_scipy(real_csr(matrix, name), sizes, order=order)
    matrix = as_array(matrix, name)
    return BlockMatrix.from_dense(matrix if order is None else matrix[np.ix_(order, order)], sizes)


def _solve_in_blocks(
    solver: SP2Solver,
    given: Given,
    nocc: int,
    overlap: object,
    blocks: ArrayLike | None,
    threshold: float,
) -> Density[Given]:
    """Solve for an array or a SciPy matrix, and give the results its form."""
    is_sparse = scipy.sparse.issparse(given)
    fock = real_csr(given, "fock") if is_sparse else as_array(given, "fock")
    check_shapes(fock, nocc, overlap)
    order = None
    if blocks is None:
        order, blocks = coupled_blocks(fock if is_sparse else scipy.sparse.csr_array(fock))
    back = np.arange(fock.shape[0]) if order is None else np.argsort(order)
    metric = None if overlap is None else _in_blocks(overlap, "overlap", blocks, order)
    result = solver.solve(_in_blocks(fock, "fock", blocks, order), nocc, metric, threshold)

    def restored(matrix: BlockMatrix) -> Given:
        if not is_sparse:
            dense = matrix.to_dense()
            return cast(Given, dense if order is None else dense[np.ix_(back, back)])
        csr = matrix.to_scipy(order)
        return cast(Given, scipy.sparse.csr_matrix(csr) if scipy.sparse.isspmatrix(given) else csr)

    def reordered(orbitals: Orbitals) -> Orbitals:
        return replace(orbitals, coefficients=orbitals.coefficients[back])

    weighted, search = result.energy_weighted, result.search
    return replace(
        cast(Density[Given], result),
        dm=restored(result.dm),
        energy_weighted=lambda: restored(weighted()),
        window=result.window and reordered(result.window),
        search=None if search is None else lambda *wanted: reordered(search(*wanted)),
    )
