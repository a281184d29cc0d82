"""Dense products and eigenvectors in either precision. Arrays are in Fortran's order.

All goes through SciPy: NumPy has a BLAS of its own, and the idle threads of one spin against the
busy threads of the other.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from pyscf_ext._native import libraries, load_kernel, num_threads

_strips = load_kernel("pyscf_ext.density._dense._strips")

# Added to every element on the way to float32. Far elements of a factor or of an orbital would
# otherwise decay into subnormal numbers, on which processors are many times slower.
_FLOOR = 1e-10
_FULLEST = 0.45  # of a matrix in strips: a fuller one is faster with BLAS, on AVX-512
_SCALING = 0.7  # BLAS speeds up as this power of its threads
_PANEL = 96  # columns that are transposed within the cache
_SMALL = 100  # rows up to which a whole product is faster than half of one and its mirror


def single(symmetric: np.ndarray) -> np.ndarray:
    """A symmetric float64 matrix in C's order, as float32 in Fortran's."""
    result = symmetric.astype(np.float32).T
    result += np.float32(_FLOOR)
    return result


def _fullest() -> float:
    """The break-even of the strips with BLAS, which may have more threads."""
    threads = max((library.num_threads or 1 for library in libraries().lib_controllers), default=1)
    return _FULLEST * min(num_threads() / threads, 1.0) ** _SCALING


class Operator:
    """A symmetric float64 matrix that multiplies columns of either precision, and skips its zeros.

    Tight-binding matrices end at 6 to 10 Å, so those of a protein are nine tenths empty.
    """

    def __init__(self, matrix: np.ndarray, sparse: bool) -> None:
        self.matrix = matrix = np.ascontiguousarray(matrix)
        self._strips = _strips.pack(matrix, _fullest()) if sparse else None
        self.sparse = self._strips is not None

    @cached_property
    def _single(self) -> np.ndarray:
        return single(self.matrix) if self._strips is None else self._strips[2].astype(np.float32)

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        double = columns.dtype == np.float64
        if self._strips is None:
            return product(self.matrix.T if double else self._single, columns)
        start, index, values = self._strips
        values = values if double else self._single
        return _strips.times(start, index, values, np.asfortranarray(columns), num_threads())

    def same_zeros(self, other: "Operator") -> bool:
        """Whether both skip zeros, and the same ones."""
        if self._strips is None or other._strips is None:
            return False
        return all(map(np.array_equal, self._strips[:2], other._strips[:2]))

    def sampled_gram(self, a: np.ndarray) -> np.ndarray:
        """a a^T, but zero in most places where this matrix is. It must be `sparse`."""
        assert self._strips is not None
        return _strips.gram(*self._strips[:2], a, num_threads())


def product(a: np.ndarray, b: np.ndarray, transposed: str = "", alpha: float = 1.0) -> np.ndarray:
    """alpha a b, with the operands that `transposed` names ('a', 'b') transposed."""
    gemm = blas.sgemm if a.dtype == np.float32 else blas.dgemm
    return gemm(alpha, a, b, trans_a="a" in transposed, trans_b="b" in transposed)


def add_product(
    total: np.ndarray, alpha: float, a: np.ndarray, b: np.ndarray, transposed: str = ""
) -> None:
    """total += alpha a b, in place and in float32."""
    flags = {"trans_a": "a" in transposed, "trans_b": "b" in transposed}
    result = blas.sgemm(alpha, a, b, 1.0, total, overwrite_c=True, **flags)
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
    lower = syrk(1.0, a, trans=not rows).T
    result = lower if lower.dtype == dtype else np.empty((n, n), dtype)
    for start in range(0, n, _PANEL):
        part = slice(start, start + _PANEL)
        corner = lower[part, part] + lower[part, part].T
        corner.flat[:: len(corner) + 1] /= 2
        if result is not lower:
            result[part, :start] = lower[part, :start]
        result[:start, part], result[part, part] = lower[part, :start].T, corner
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
