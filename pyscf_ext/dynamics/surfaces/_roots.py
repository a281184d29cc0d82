"""The lowest roots of a linear-response problem, with none skipped and none hidden.

With u = X + Y and w = X - Y the equations are (A + B) u = e w and (A - B) w = e u; TDA has B = 0.
They are not symmetric, so `pyscf_ext.davidson` cannot take them, and PySCF's solvers pass over a
negative or imaginary root in silence. Here u and w get a subspace each (Kauczor, Jørgensen and
Norman, J. Chem. Theory Comput. 7, 1610 (2011)). The projected A + B and A - B are positive definite
if the reference is stable, so a failed Cholesky factorisation proves that it is not.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Takes as many rows of u as of w, and gives (A + B) u and (A - B) w.
Products = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_INDEPENDENT = 1e-6  # the least part of a unit vector that must lie outside the subspace
_SMALLEST_DENOMINATOR = 1e-3  # hartree
_GUARD_RESIDUAL = 1e-2  # hartree; a spare root may stop here if it is clear of the wanted ones
_GUARD_DISTANCE = 4  # in residual norms: the root then has under 1/16 of its weight below them
_SPACE_PER_ROOT = 20


class Unstable(ArithmeticError):
    """A + B or A - B is not positive definite."""


@dataclass(frozen=True)
class Roots:
    """Excitation energies, and rows u and w with u.w = 1: the wanted roots, then the spare ones."""

    e: np.ndarray
    u: np.ndarray
    w: np.ndarray
    converged: bool


def _outside(vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orthonormal rows that add to `basis` what `vectors` have beyond it."""
    norms = np.linalg.norm(vectors, axis=1)
    new = vectors[norms > 0] / norms[norms > 0, None]
    for _ in range(2):  # the second pass removes what rounding leaves of a small remainder
        new = new - new @ basis.T @ basis
        weights, turn = np.linalg.eigh(new @ new.T)
        kept = weights > _INDEPENDENT**2
        new = (turn[:, kept] / np.sqrt(weights[kept])).T @ new
    return new


def _inverse_factor(basis: np.ndarray, images: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(np.linalg.cholesky(basis @ images.T))
    except np.linalg.LinAlgError:
        raise Unstable from None


def lowest_roots(
    products: Products,
    diagonal: np.ndarray,
    guesses: tuple[np.ndarray, np.ndarray],
    wanted: int,
    spare: int,
    tol: float,
    max_cycle: int,
    symmetric: bool,
) -> Roots:
    """Converge `wanted` roots, and refine `spare` more until none of them can drop among those.

    Args:
        products: The operator.
        diagonal: Orbital energy differences (n,), for the preconditioner.
        guesses: Rows of u and of w; at least `wanted` independent ones.
        wanted, spare: Numbers of roots.
        tol: Of the norm of the residual, in hartree.
        max_cycle: The most calls of `products`.
        symmetric: B is zero, so that u and w share one subspace.

    Raises:
        Unstable: A root is negative or imaginary.
    """
    empty = np.empty((0, len(diagonal)))
    bases, images, trials = [empty, empty], [empty, empty], guesses
    roots = Roots(np.empty(0), empty, empty, False)
    for _ in range(max_cycle):
        new = [_outside(trials[0], bases[0])]
        new.append(new[0] if symmetric else _outside(trials[1], bases[1]))
        count = max(map(len, new))
        if not count:
            break
        results = products(*(np.pad(rows, ((0, count - len(rows)), (0, 0))) for rows in new))
        for side, rows in enumerate(new):
            bases[side] = np.vstack([bases[side], rows])
            images[side] = np.vstack([images[side], results[side][: len(rows)]])

        plus, minus = map(_inverse_factor, bases, images)
        left, values, right = np.linalg.svd(plus @ (bases[0] @ bases[1].T) @ minus.T)
        e = 1 / values[: wanted + spare]
        scale = np.sqrt(e)[:, None]
        weights = [scale * left.T[: len(e)] @ plus, scale * right[: len(e)] @ minus]
        u, w = map(np.matmul, weights, bases)
        r_u, r_w = weights[0] @ images[0] - e[:, None] * w, weights[1] @ images[1] - e[:, None] * u
        norms = np.sqrt((r_u**2 + r_w**2).sum(axis=1) / 2)
        clear = np.minimum((e - e[wanted - 1]) / _GUARD_DISTANCE, _GUARD_RESIDUAL)
        open_ = norms > np.maximum(clear, tol)
        roots = Roots(e, u, w, bool((norms[:wanted] <= tol).all()))
        if not open_.any():
            break

        below = diagonal - e[open_, None]
        below = np.copysign(np.maximum(abs(below), _SMALLEST_DENOMINATOR), below)
        d_x, d_y = (r_u + r_w)[open_] / below, (r_u - r_w)[open_] / (diagonal + e[open_, None])
        trials = (d_x + d_y, d_x - d_y)
        if len(bases[0]) > _SPACE_PER_ROOT * len(e):
            for side in range(2):
                turn = np.linalg.qr(weights[0 if symmetric else side].T)[0].T
                bases[side], images[side] = turn @ bases[side], turn @ images[side]
    return roots
