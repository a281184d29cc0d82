"""Dense products and eigenvectors in either precision. Arrays are in Fortran's order.

All goes through SciPy: NumPy has a BLAS of its own, and the idle threads of one spin against the
busy threads of the other.
"""

import numpy as np
from scipy.linalg import blas, lapack

# Added to every element on the way to float32. Far elements of a factor or of an orbital would
# otherwise decay into subnormal numbers, on which processors are many times slower.
_FLOOR = 1e-10
_PANEL = 96  # columns that are transposed within the cache
_SMALL = 100  # rows up to which a whole product is faster than half of one and its mirror


def single(symmetric: np.ndarray) -> np.ndarray:
    """A symmetric float64 matrix in C's order, as float32 in Fortran's."""
    result = symmetric.astype(np.float32).T
    result += np.float32(_FLOOR)
    return result


def product(a: np.ndarray, b: np.ndarray, transposed: str = "", alpha: float = 1.0) -> np.ndarray:
    """alpha a b, with the operands that `transposed` names ('a', 'b') transposed."""
    gemm = blas.sgemm if a.dtype == np.float32 else blas.dgemm
    return gemm(alpha, a, b, trans_a="a" in transposed, trans_b="b" in transposed)


def subtract_product(total: np.ndarray, a: np.ndarray, b: np.ndarray, transposed: str = "") -> None:
    """total -= a b, in place and in float32."""
    flags = {"trans_a": "a" in transposed, "trans_b": "b" in transposed}
    result = blas.sgemm(-1.0, a, b, 1.0, total, overwrite_c=True, **flags)
    if result is not total:
        total[:] = result


def gram(a: np.ndarray, rows: bool, dtype: type = np.float64) -> np.ndarray:
    """a a^T if `rows`, else a^T a, in C's order."""
    n = a.shape[0 if rows else 1]
    if not a.size:
        return np.zeros((n, n), dtype)
    if n <= _SMALL:
        return product(a, a, "b" if rows else "a").T.astype(dtype, copy=False)
    syrk = blas.ssyrk if a.dtype == np.float32 else blas.dsyrk
    result = syrk(1.0, a, trans=not rows).T.astype(dtype, copy=False)  # the lower triangle
    for start in range(0, n, _PANEL):
        part = slice(start, start + _PANEL)
        result[:start, part] = result[part, :start].T
        result[part, part] += np.tril(result[part, part], -1).T
    return result


def eigenpairs(matrix: np.ndarray, overwrite: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The rising eigenvalues and the eigenvectors, from the lower triangle."""
    if len(matrix) == 1:  # older SciPy's divide and conquer fails on it
        return matrix[0].copy(), np.ones_like(matrix)
    syevd = lapack.ssyevd if matrix.dtype == np.float32 else lapack.dsyevd
    values, vectors, info = syevd(matrix, lower=True, overwrite_a=overwrite)
    if info:
        raise np.linalg.LinAlgError(f"LAPACK's eigensolver did not converge (info={info}).")
    return values, vectors
