"""The SP2 solver and its one-call form."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from pyscf_ext import _checks
from pyscf_ext.density._algebra import (
    ASYMMETRY,
    DenseMatrix,
    as_array,
    check_shapes,
    check_symmetric,
    like_input,
)
from pyscf_ext.density._interface import Density, DensitySolver, OverlapCache
from pyscf_ext.sparse import BlockMatrix, coupled_blocks, real_csr
from pyscf_ext.sparse.product import shared_workspace

from ._factor import InverseFactor, Truncation, dense_inverse_factor, inverse_factor
from ._purify import purify

SMALL = 200  # orbitals up to which dense BLAS is faster whatever the sparsity
FULL = 0.5  # the share of the matrix in large blocks above which it is, too
ROUNDING = 1e-12  # the threshold of dense algebra, and the least that has any effect
ROUGHEST = 1e-4  # the threshold of a draft is never above this


def _suits_dense_blas(fock: BlockMatrix, threshold: float) -> bool:
    """Whether the matrix is small, or so full that screening would save little."""
    n = fock.shape[0]
    if n <= SMALL or len(fock.data) < FULL * n * n:
        return n <= SMALL
    norms = fock.block_norms()
    large = norms > threshold**0.5 * np.median(abs(fock.diagonal()))
    return np.diff(fock.offsets)[large].sum() > FULL * n * n


class SP2Solver(DensitySolver):
    """Purification, in linear time for a sparse Hamiltonian with a gap.

    It keeps the inverse factor of the overlap, and `gap`: an interval that lay between the
    occupied and the virtual levels last time, and shortens the next solve. A wrong `gap` costs
    time, not accuracy.
    """

    def __init__(self, gap: tuple[float, float] | None = None) -> None:
        self.gap = gap
        self._factor = OverlapCache()

    def reset(self) -> None:
        self.gap = None
        self._factor.clear()

    def for_other_spin(self) -> "SP2Solver":
        other = SP2Solver()
        other._factor = self._factor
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
        threshold = max(_checks.positive(threshold, "threshold", allow_zero=True), ROUNDING)
        if threshold > 0.01:
            raise ValueError(f"threshold={threshold} is too large to purify; use 0.01 or less.")
        if not hasattr(fock, "multiply_with_traces"):
            fock = as_array(fock, "fock")
        check_shapes(fock, nocc, overlap)
        if nocc != int(nocc):
            raise ValueError(f"nocc={nocc} is not whole. Only the dense solver takes fractions.")
        if self.gap is not None and not (np.shape(self.gap) == (2,) and np.diff(self.gap) >= 0):
            raise ValueError(f"gap={self.gap!r} must be two energies, (homo, lumo), or None.")
        if isinstance(fock, np.ndarray) or (
            type(fock) is BlockMatrix and _suits_dense_blas(fock, threshold)
        ):
            return self._solve_dense(fock, int(nocc), overlap, threshold, pattern)
        if overlap is not None and type(overlap) is not type(fock):
            raise TypeError(f"fock is a {type(fock).__name__}, but overlap is not.")
        check_symmetric(fock, "fock", max(ASYMMETRY, threshold))
        rough = threshold
        if accuracy is not None:
            rough = max(threshold, min(_checks.positive(accuracy, "accuracy"), ROUGHEST))
        with shared_workspace():
            factor = None
            if overlap is not None:
                factor = self._factor.get(inverse_factor, overlap, threshold)
            return self._solve(fock, int(nocc), factor, rough, pattern, rough > threshold)

    def _solve_dense(
        self, fock: Any, nocc: int, overlap: Any, threshold: float, pattern: Any
    ) -> Density:
        matrix = DenseMatrix(as_array(fock, "fock"))
        check_symmetric(matrix, "fock", max(ASYMMETRY, threshold))
        matrix = matrix.add(matrix.T, 0.5, 0.5)
        factor = None if overlap is None else self._factor.get(dense_inverse_factor, overlap)
        result = self._solve(matrix, nocc, factor, ROUNDING, None, False)
        weighted = result.energy_weighted
        return replace(
            result,
            dm=like_input(result.dm.array, fock, pattern, threshold * 1e-3),
            energy_weighted=lambda: like_input(weighted().array, fock, pattern, threshold * 1e-3),
        )

    def _solve(
        self,
        fock: Any,
        nocc: int,
        factor: InverseFactor | None,
        threshold: float,
        pattern: Any,
        draft: bool,
    ) -> Density:
        def orthogonal_fock() -> Any:
            return factor.to_orthogonal(fock, threshold) if factor else fock

        def in_given_basis(matrix: Any, scale: float) -> Any:
            if factor:
                return factor.from_orthogonal(matrix, threshold, pattern, not draft, scale)
            return matrix if pattern is None else matrix.restricted(pattern)

        def energy_weighted() -> Any:
            # X commutes with F, so X F X = X F. Transforming F again is cheaper than keeping it.
            f = orthogonal_fock()
            scale = f.norm() / f.shape[0] ** 0.5
            options = Truncation(threshold).focused(result.x.scaled(1.0, -0.5)).options(scale)
            return in_given_basis(result.x.multiply(f, symmetric=True, **options), scale)

        result = purify(orthogonal_fock(), nocc, threshold, self.gap, not draft)
        self.gap = result.gap
        dm = in_given_basis(result.x, 1.0)
        homo, lumo = result.gap or (None, None)
        return Density(
            dm=dm,
            energy=(dm if factor else result.x).dot(fock),
            cycles=result.steps,
            converged=not result.reason,
            reason=result.reason,
            energy_weighted=energy_weighted,
            homo=homo,
            lumo=lumo,
            draft=draft,
        )


def sp2(
    fock: Any,
    nocc: int,
    overlap: Any = None,
    blocks: Any = None,
    threshold: float = 1e-6,
    gap: tuple[float, float] | None = None,
) -> Density:
    """The density matrix of the lowest `nocc` orbitals of F C = S C e, with no diagonalisation.

    Args:
        fock, overlap: real symmetric NumPy arrays, SciPy sparse matrices or BlockMatrices.
        blocks: the sizes of consecutive blocks, best 6 to 8 orbitals on neighbouring atoms. By
            default strongly coupled orbitals are grouped, wherever they are in the matrix.
        threshold: blocks of the density with a smaller Frobenius norm are dropped.
        gap: (homo, lumo) of a similar Hamiltonian, such as an earlier result's.

    Returns:
        A `Density` whose `dm` is of the same kind as `fock`, with tr(dm S) = nocc. If there is no
        gap, `converged` is false and `reason` says so.
    """
    solver = SP2Solver(gap)
    if hasattr(fock, "multiply_with_traces"):
        if blocks is not None:
            raise ValueError("blocks is for arrays and SciPy matrices; fock has blocks already.")
        if isinstance(fock, BlockMatrix) and overlap is not None:
            check_shapes(fock, nocc, overlap)
            overlap = _in_blocks(overlap, "overlap", fock.row_sizes, None)
        return solver.solve(fock, nocc, overlap, threshold)
    return _solve_in_blocks(solver, fock, nocc, overlap, blocks, threshold)


def _in_blocks(matrix: Any, name: str, sizes: Any, order: Any) -> BlockMatrix:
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
    solver: SP2Solver, fock: Any, nocc: int, overlap: Any, blocks: Any, threshold: float
) -> Density:
    """Solve for an array or a SciPy matrix, and give the results its form."""
    is_sparse = scipy.sparse.issparse(fock)
    given, fock = fock, real_csr(fock, "fock") if is_sparse else as_array(fock, "fock")
    check_shapes(fock, nocc, overlap)
    order = None
    if blocks is None:
        order, blocks = coupled_blocks(fock if is_sparse else scipy.sparse.csr_array(fock))
    if overlap is not None:
        overlap = _in_blocks(overlap, "overlap", blocks, order)
    result = solver.solve(_in_blocks(fock, "fock", blocks, order), nocc, overlap, threshold)

    def restored(matrix: BlockMatrix) -> Any:
        if not is_sparse:
            back = None if order is None else np.argsort(order)
            return matrix.to_dense() if back is None else matrix.to_dense()[np.ix_(back, back)]
        csr = matrix.to_scipy(order)
        return scipy.sparse.csr_matrix(csr) if scipy.sparse.isspmatrix(given) else csr

    weighted = result.energy_weighted
    return replace(result, dm=restored(result.dm), energy_weighted=lambda: restored(weighted()))
