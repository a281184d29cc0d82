"""Real spherical harmonics of the orbitals, in PySCF's order: s; x, y, z; xy, yz, z², xz, x²-y²."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

L = np.array([0, 1, 1, 1, 2, 2, 2, 2, 2])
M = np.array([0, 1, -1, 0, -2, -1, 0, 1, 2])

# Orthonormal traceless tensors T: the d orbital is proportional to r.T.r.
D_TENSORS = np.array(
    [
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        np.diag([-1, -1, 2]) / np.sqrt(3),
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        np.diag([1, -1, 0]),
    ]
) / np.sqrt(2)


def harmonics(directions: np.ndarray) -> np.ndarray:
    """The nine harmonics (9, n) at unit vectors (n, 3), each with a mean square of one."""
    d = np.einsum("mij,ni,nj->mn", D_TENSORS, directions, directions)
    return np.vstack([np.ones(len(directions)), np.sqrt(3) * directions.T, np.sqrt(7.5) * d])


@cache
def _sphere() -> tuple[np.ndarray, np.ndarray]:
    """Directions and weights that average polynomials up to degree 9 exactly."""
    z, weights = legendre.leggauss(5)
    angle = np.arange(10)[:, None] * np.pi / 5
    radius = np.sqrt(1 - z**2)
    x, y, z = np.broadcast_arrays(radius * np.cos(angle), radius * np.sin(angle), z)
    return np.stack([x, y, z], axis=-1).reshape(-1, 3), np.tile(weights, 10) / 20


def _products() -> np.ndarray:
    """Weighted products of two harmonics on the sphere, (9, 9, points)."""
    directions, weights = _sphere()
    values = harmonics(directions)
    return values[:, None] * values * weights


@cache
def gaunt() -> np.ndarray:
    """<mu| C_k |nu> as [k, mu, nu], where C_k is harmonic k with Racah's norm (C_z = cos theta)."""
    racah = harmonics(_sphere()[0]) / np.sqrt(2 * L + 1)[:, None]
    result = np.einsum("kp,mnp->kmn", racah, _products())
    return np.where(abs(result) < 1e-12, 0, result)


@cache
def coulomb_factors(k: int) -> np.ndarray:
    """The angular factor (9, 9, 9, 9) of the Slater-Condon integral R^k in (mu nu|la si)."""
    directions = _sphere()[0]
    kernel = legendre.Legendre.basis(k)(directions @ directions.T)
    return np.einsum("mnp,pq,lsq->mnls", _products(), kernel, _products(), optimize=True)


def tilt(axis: int) -> np.ndarray:
    """How orbital components (9, 9) change per radian as a frame's z turns towards x or y."""
    turn = np.zeros((3, 3))
    turn[2, axis], turn[axis, 2] = 1, -1
    result = np.zeros((9, 9))
    result[1:4, 1:4] = turn
    result[4:, 4:] = 2 * np.einsum("mij,ik,nkj->mn", D_TENSORS, turn, D_TENSORS)
    return result
