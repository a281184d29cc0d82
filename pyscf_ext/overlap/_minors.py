"""Minors and cofactors of a square matrix, singular or not."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from pyscf_ext import _checks
from pyscf_ext._native import load_kernel, num_threads

_kernel = load_kernel("pyscf_ext.overlap._minors_kernel")

# |a| |1/a| / n in the Frobenius norm, which is 1 for an orthogonal matrix. Below this, no singular
# value is under about 1 / sqrt(n) of the others, and products of the inverse lose n roundings.
_WELL_CONDITIONED = 1.5


def signed_svd(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """u, s, vt of a square matrix, and det(u) det(vt)."""
    try:
        u, s, vt = np.linalg.svd(a)
    except np.linalg.LinAlgError:  # the faster driver can fail on clustered singular values
        u, s, vt = scipy.linalg.svd(a, lapack_driver="gesvd")
    return u, s, vt, float(np.linalg.slogdet(u @ vt)[0])


@dataclass(frozen=True)
class Cofactors:
    """The determinant and its first two derivatives, in factors that stay bounded.

    With singular values s1 <= s2 <= ..., R = `left` `right`^T of the smallest, A = `rest` =
    sum over the others of u_a v_a^T s2 / s_a, and `scale` the signed product of s3 and above:

        det            = scale s1 s2
        d det / d a_ik = scale (s2 R + s1 A)_ik
        d2 det / d a_ik d a_jl = scale (A_ik M_jl + M_ik A_jl - (k <-> l)),  M = R + A s1 / 2 s2

    Only ratios below one occur, so this is exact at any rank. A well-conditioned matrix needs no
    singular values: s1 = s2 = 1, R = 0, `scale` is the determinant, and A the transposed inverse.
    """

    scale: float
    s1: float
    s2: float
    ratio: float
    left: np.ndarray
    right: np.ndarray
    rest: np.ndarray

    @classmethod
    def of(cls, a: np.ndarray) -> "Cofactors":
        sign, logarithm = np.linalg.slogdet(a.T)
        if sign:
            inverse, zero = np.linalg.inv(a.T), np.zeros(len(a))
            limit = _WELL_CONDITIONED * len(a) / np.linalg.norm(a)
            # The first test keeps the second from overflowing.
            if abs(inverse).max() < limit and np.linalg.norm(inverse) < limit:
                return cls(sign * np.exp(logarithm), 1.0, 1.0, 1.0, zero, zero, inverse)
        u, s, vt, sign = signed_svd(a)
        s1, s2 = s[-1], s[-2] if len(s) > 1 else 1.0
        weights = np.divide(s2, s[:-1], out=np.ones(len(s) - 1), where=s[:-1] > 0)
        rest = (u[:, :-1] * weights) @ vt[:-1]
        return cls(sign * np.prod(s[:-2]), s1, s2, s1 / s2 if s2 else 0.0, u[:, -1], vt[-1], rest)


def row_pair_minors(
    a: np.ndarray, first: np.ndarray, second: np.ndarray, method: str
) -> np.ndarray:
    """The rows (first[p], second[p]) of `level2_minors`, by the 'gauss' or 'givens' method."""
    out = np.empty((len(first), len(a) * (len(a) - 1) // 2))
    _kernel.updated_lu(a, first, second, method == "givens", out, num_threads())
    return out


def level2_minors(a: ArrayLike, method: str = "jacobi") -> np.ndarray:
    """The determinants of an n x n matrix without two of its rows and two of its columns.

    Args:
        a: A real square matrix of any rank, n >= 2.
        method: 'jacobi' uses Jacobi's identity, O(n^4). 'gauss' and 'givens' update one LU
            factorisation per pair of rows, O(n^6) (Alonso-Jordá et al.).

    Returns:
        Shape (n(n-1)/2, n(n-1)/2): [rows removed, columns removed], the pairs in the order of
        `numpy.triu_indices(n, 1)`, with no cofactor sign.
    """
    _checks.choice(method, "method", ("jacobi", "gauss", "givens"))
    matrix = _checks.real_array(a, "a", ndim=2)
    n = len(matrix)
    if matrix.shape != (n, n) or n < 2:
        raise ValueError(f"a has shape {matrix.shape}; expected a square matrix, 2 x 2 or larger.")
    first, second = (np.ascontiguousarray(index) for index in np.triu_indices(n, 1))
    if method != "jacobi":
        return row_pair_minors(matrix, first, second, method)
    c = Cofactors.of(matrix)
    checkerboard = (-1.0) ** np.add.outer(np.arange(n), np.arange(n))
    partner = c.scale * (np.outer(c.left, c.right) + c.ratio / 2 * c.rest)
    out = np.empty((len(first), len(first)))
    _kernel.wedge(c.rest * checkerboard, partner * checkerboard, first, second, out, num_threads())
    return out
