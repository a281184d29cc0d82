"""The matrix operations of the sparse solvers, their dense form, and checks of their input."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, TypeAlias, cast

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from pyscf_ext import _checks
from pyscf_ext._entries import entries_of
from pyscf_ext.sparse import BlockMatrix

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack

    from pyscf_ext.sparse import ProductOptions

ASYMMETRY = 1e-10  # relative; more than this is not rounding


class Matrix(Protocol):
    """A `BlockMatrix`, which documents these, a `DenseMatrix`, or a matrix spread over ranks.

    Scalars are the same on every rank. Reductions over vectors go through `entries_of(matrix)`.
    """

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def T(self) -> "Self": ...
    def multiply(self, b: "Self", **options: "Unpack[ProductOptions[Self]]") -> "Self": ...
    def multiply_with_traces(
        self, b: "Self", **options: "Unpack[ProductOptions[Self]]"
    ) -> "tuple[Self, float, float]": ...
    def add(self, b: "Self", alpha: float = 1.0, beta: float = 1.0) -> "Self": ...
    def scaled(self, alpha: float, shift: float = 0.0) -> "Self": ...
    def filtered(self, threshold: float) -> "Self": ...
    def restricted(self, pattern: "Self") -> "Self": ...
    def map_diagonal(self, function: Callable[[np.ndarray], np.ndarray]) -> "Self": ...
    def outer(
        self, left: np.ndarray, right: np.ndarray, threshold: float | None = None
    ) -> "Self": ...
    def dot(self, b: "Self") -> float: ...
    def trace(self) -> float: ...
    def norm(self) -> float: ...
    def diagonal(self) -> np.ndarray: ...
    def abs_row_sums(self) -> np.ndarray: ...
    def matvec(self, vector: np.ndarray) -> np.ndarray: ...


UserMatrix: TypeAlias = np.ndarray | Matrix


class DenseMatrix:
    """A NumPy array as a `Matrix`. Products go to BLAS, and nothing is screened or dropped."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    @property
    def T(self) -> "DenseMatrix":
        return DenseMatrix(self.array.T)

    def multiply(
        self, b: "DenseMatrix", **options: "Unpack[ProductOptions[DenseMatrix]]"
    ) -> "DenseMatrix":
        symmetric = options.get("symmetric", False)
        if symmetric and b is self:
            result = self.array @ self.array.T  # NumPy sends this form to dsyrk
        else:
            result = self.array @ b.array
            if symmetric:
                result = 0.5 * (result + result.T)
        result *= options.get("alpha", 1.0)
        if (c := options.get("c")) is not None:
            result += options.get("beta", 0.0) * c.array
        result.flat[:: len(result) + 1] += options.get("shift", 0.0)
        return DenseMatrix(result)

    def multiply_with_traces(
        self, b: "DenseMatrix", **options: "Unpack[ProductOptions[DenseMatrix]]"
    ) -> tuple["DenseMatrix", float, float]:
        result = self.multiply(b, **options)
        return result, result.trace(), result.dot(result)

    def add(self, b: "DenseMatrix", alpha: float = 1.0, beta: float = 1.0) -> "DenseMatrix":
        return DenseMatrix(alpha * self.array + beta * b.array)

    def scaled(self, alpha: float, shift: float = 0.0) -> "DenseMatrix":
        result = alpha * self.array
        result.flat[:: len(result) + 1] += shift
        return DenseMatrix(result)

    def filtered(self, threshold: float) -> "DenseMatrix":
        return self

    def restricted(self, pattern: "DenseMatrix") -> "DenseMatrix":
        return self

    def map_diagonal(self, function: Callable[[np.ndarray], np.ndarray]) -> "DenseMatrix":
        return DenseMatrix(function(self.array[None])[0])

    def outer(
        self, left: np.ndarray, right: np.ndarray, threshold: float | None = None
    ) -> "DenseMatrix":
        return DenseMatrix(left @ right.T)

    def dot(self, b: "DenseMatrix") -> float:
        return float(np.vdot(self.array, b.array))

    def trace(self) -> float:
        return float(self.array.trace())

    def norm(self) -> float:
        return float(np.linalg.norm(self.array))

    def diagonal(self) -> np.ndarray:
        return self.array.diagonal()

    def abs_row_sums(self) -> np.ndarray:
        return abs(self.array).sum(axis=1)

    def matvec(self, vector: np.ndarray) -> np.ndarray:
        return self.array @ vector


def as_array(matrix: object, name: str) -> np.ndarray:
    """An array or a BlockMatrix as a finite float64 array."""
    if scipy.sparse.issparse(matrix):
        raise TypeError(f"{name} is a SciPy matrix. Use sp2(), or BlockMatrix.from_scipy first.")
    if isinstance(matrix, BlockMatrix | DenseMatrix):
        matrix = matrix.to_dense() if isinstance(matrix, BlockMatrix) else matrix.array
    return _checks.real_array(matrix, name, 2)


def like_input(
    array: np.ndarray, fock: object, pattern: object, threshold: float = 0.0
) -> np.ndarray | BlockMatrix:
    """A dense result in the form of `fock`: an array, or blocks, on `pattern` if there is one."""
    if not isinstance(fock, BlockMatrix):
        return array
    if pattern is None:
        return fock.from_dense(array, fock.row_sizes, threshold=threshold)
    return fock.from_dense(array, fock.row_sizes).restricted(cast(BlockMatrix, pattern))


def check_shapes(fock: UserMatrix, nocc: float, overlap: object) -> None:
    """Refuse a problem whose sizes do not agree."""
    n = fock.shape[0]
    if tuple(fock.shape) != (n, n) or not n:
        raise ValueError(
            f"fock has shape {fock.shape}; expected a square matrix that is not empty."
        )
    if overlap is not None and (shape := np.shape(cast(np.ndarray, overlap))) != (n, n):
        raise ValueError(f"overlap has shape {shape}, but fock has {fock.shape}.")
    if _checks.positive(nocc, "nocc", allow_zero=True) > n:
        raise ValueError(f"nocc={nocc} is more than the {n} orbitals. It counts one spin only.")


def check_symmetric(matrix: Matrix, name: str, tolerance: float = ASYMMETRY) -> None:
    """Refuse NaN, and a matrix A with |A - A^T| above tolerance |A|.

    For random u and v, u A v - v A u has the spread |A - A^T|; two products with a vector
    cost far less than a transpose.
    """
    rows = entries_of(matrix)
    inner = rows.dot
    u, v = rows.agreed(rows.generator(0).standard_normal((2, rows.held)), 1)
    au, av = matrix.matvec(u), matrix.matvec(v)
    size = inner(au, au) ** 0.5
    if not np.isfinite(size):
        raise ValueError(f"{name} holds NaN or infinity.")
    if (difference := abs(inner(v, au) - inner(u, av))) > tolerance * size:
        raise ValueError(
            f"{name} is not symmetric: |A - A.T| is about {difference / size:.0e} of |A|."
            " Pass both triangles, or (A + A.T) / 2."
        )


def cholesky(overlap: object) -> np.ndarray:
    """The lower triangular L with S = L L^T."""
    overlap = as_array(overlap, "overlap")
    check_symmetric(DenseMatrix(overlap), "overlap")
    factor, info = lapack.dpotrf(overlap.T, lower=True)
    # Rounding can leave a singular matrix with positive pivots.
    if info or lapack.dpocon(factor, lapack.dlange("1", overlap.T), uplo="L")[0] < 1e-15:
        raise not_positive_definite()
    return factor


def not_positive_definite() -> ValueError:
    """The error for an overlap that has no inverse factor."""
    return ValueError(
        "overlap is not positive definite, or too nearly singular. Look for atoms on top of each"
        " other and for linearly dependent basis functions."
    )
