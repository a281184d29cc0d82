"""Overlaps of single excitations from two determinants, on arrays.

In the formulas i, j are occupied and a, b virtual orbitals of the bra and the ket; S_oo, S_ov,
S_vo and S_vv are the blocks of the orbital overlap, and C1 and C2 the first and second
derivatives of det S_oo. Replacing row i by a and column j by b gives the determinant

    C1[i, j] S_vv[a, b] - sum_rc C2[i, j; r, c] S_vo[a, c] S_ov[r, b].
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext import _checks
from pyscf_ext.overlap._minors import Cofactors, row_pair_minors

METHODS = ("svd", "gauss", "givens")
_CHUNK_ELEMENTS = 1 << 20  # of the temporaries: small enough to be reused from the cache

Contraction = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _flat(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), x.shape[1] * x.shape[2])


def _sandwich(
    x: np.ndarray, occupied: np.ndarray, virtual: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """sum x[I, i, a] occupied[i, j] virtual[a, b] y[J, j, b], a few bra states at a time."""
    out = np.zeros((len(x), len(y)))
    if x.size == 0 or y.size == 0:
        return out
    _, nocc, nvir = y.shape
    # Each chunk reads all of y once, so a chunk of a single large state would be memory-bound.
    step = max(_CHUNK_ELEMENTS // (nocc * nvir), len(x) // 4, 1)
    half, full = np.empty((2, min(step, len(x)), nocc, nvir))
    for start in range(0, len(x), step):
        chunk = x[start : start + step]
        count = len(chunk)
        np.matmul(chunk.reshape(count * nocc, -1), virtual, out=half[:count].reshape(-1, nvir))
        np.matmul(occupied.T, half[:count], out=full[:count])
        out[start : start + step] = _flat(full[:count]) @ _flat(y).T
    return out


def _by_cofactors(s: np.ndarray, n: int) -> Contraction:
    """With the factors of `Cofactors`, C2 folds into S_vv: one large product in all."""
    s_ov, s_vo, s_vv = s[:n, n:], s[n:, :n], s[n:, n:]
    c = Cofactors.of(s[:n, :n])
    rest_bra, rest_ket = c.rest @ s_vo.T, c.rest.T @ s_ov
    null_bra, null_ket = s_vo @ c.right, c.left @ s_ov
    folded = np.column_stack([s_vo, null_bra]) @ np.vstack([-c.ratio * rest_ket, -null_ket])
    folded += c.s1 * s_vv

    def contract(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x_a, y_a = _flat(x) @ rest_bra.ravel(), _flat(y) @ rest_ket.ravel()
        out = np.empty((1 + len(x), 1 + len(y)))
        out[0, 0] = c.s1 * c.s2
        out[1:, 0], out[0, 1:] = c.s1 * x_a, c.s1 * y_a
        out[1:, 1:] = _sandwich(x, c.rest, folded, y) + c.ratio * np.outer(x_a, y_a)
        if c.left.any():
            x_null, y_null = c.left @ x, c.right @ y
            x_r, y_r = x_null @ null_bra, y_null @ null_ket
            out[1:, 0] += c.s2 * x_r
            out[0, 1:] += c.s2 * y_r
            out[1:, 1:] += (c.s2 * (x_null @ s_vv) - (x_null @ s_vo) @ rest_ket) @ y_null.T
            out[1:, 1:] += np.outer(x_r, y_a) + np.outer(x_a, y_r)
        return c.scale * out

    return contract


def _by_minors(s: np.ndarray, x: np.ndarray, y: np.ndarray, method: str) -> np.ndarray:
    """Contract the level-2 minors as they are made, those of one first row at a time."""
    n = x.shape[1]
    s_oo = np.ascontiguousarray(s[:n, :n])
    x_occ, y_occ = x @ s[n:, :n], y @ s[:n, n:].T  # [I, i, c] and [J, j, r]
    y_by_row = np.ascontiguousarray(y_occ.transpose(2, 1, 0))
    upper = np.triu_indices(n, 1)
    column_sign = (-1.0) ** (upper[0] + upper[1])
    first_order = np.ones((n, n))
    exchange = np.zeros((len(x), len(y)))
    for i in range(n - 1):
        later = np.arange(i + 1, n)
        minors = row_pair_minors(s_oo, np.full_like(later, i), later, method)
        second_order = np.zeros((n, n))
        for r, row in zip(later, minors, strict=True):
            second_order[upper] = (-1) ** (i + r) * column_sign * row
            second_order[upper[::-1]] = -second_order[upper]
            exchange += x_occ[:, i] @ second_order.T @ y_by_row[r]
            exchange -= x_occ[:, r] @ second_order.T @ y_by_row[i]
            if r == i + 1:  # Laplace expansion along the other removed row
                first_order[i] = second_order @ s_oo[r]
                first_order[r] = -second_order @ s_oo[i]
    out = np.empty((1 + len(x), 1 + len(y)))
    out[0, 0] = first_order[0] @ s_oo[0]
    out[1:, 0] = _flat(x_occ) @ first_order.ravel()
    out[0, 1:] = _flat(y_occ) @ first_order.T.ravel()
    out[1:, 1:] = _sandwich(x, first_order, s[n:, n:], y) - exchange
    return out


def one_spin(s: np.ndarray, nocc: int, method: str) -> Contraction:
    """A function from the amplitudes of both sides to the overlaps (1 + nbra, 1 + nket).

    These are of one spin's reference (index 0) and excitations. X and Y share its factorisation.
    """
    if nocc == 0:
        return lambda x, y: np.pad([[1.0]], [(0, len(x)), (0, len(y))])
    if method == "svd":
        return _by_cofactors(s, nocc)
    return partial(_by_minors, s, method=method)


def both_spins(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """State overlaps from those of `one_spin`: on each side one of the two spins is excited."""
    out = alpha * beta[0, 0] + beta * alpha[0, 0]
    out[0, 0] /= 2
    out[1:, 1:] += np.outer(alpha[1:, 0], beta[0, 1:]) + np.outer(beta[1:, 0], alpha[0, 1:])
    return out


def cis_overlap(
    s_mo: ArrayLike, x_bra: ArrayLike, x_ket: ArrayLike, method: str = "svd"
) -> np.ndarray:
    """Exact overlaps between two sets of closed-shell singlet CIS states.

    Args:
        s_mo: Orbital overlaps (nmo_bra, nmo_ket), occupied orbitals first on both sides.
        x_bra, x_ket: Amplitudes (nstates, nocc, nvir), each state with PySCF's squared norm of
            1/2. They are used as given. Pad frozen orbitals with zeros.
        method: 'svd' (cubic cost), or 'gauss' or 'givens' for explicit level-2 minors.

    Returns:
        (1 + nbra, 1 + nket); index 0 is the ground state.
    """
    _checks.choice(method, "method", METHODS)
    s = _checks.real_array(s_mo, "s_mo", ndim=2)
    x = _checks.real_array(x_bra, "x_bra", ndim=3)
    y = _checks.real_array(x_ket, "x_ket", ndim=3)
    if x.shape[1] != y.shape[1]:
        raise ValueError(
            f"The electron counts differ: x_bra has {x.shape[1]} occupied orbitals and x_ket has"
            f" {y.shape[1]}."
        )
    expected = (sum(x.shape[1:]), sum(y.shape[1:]))
    if s.shape != expected:
        raise ValueError(
            f"s_mo has shape {s.shape}, but amplitudes of shapes {x.shape} and {y.shape} need"
            f" {expected}. Pad frozen orbitals with zero amplitudes."
        )
    half = one_spin(s, x.shape[1], method)(x, y)
    return both_spins(half, half)
