"""From the overlap s[i, j] = <i(t)|j(t + dt)> to couplings and electronic propagators."""

import warnings

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from pyscf_ext import _checks

LOST_NORM_TOL = 0.1


class LostNormWarning(UserWarning):
    """Part of a state lies outside the states of the next step."""


def lost_norm(s: np.ndarray) -> np.ndarray:
    """For each earlier state, 1 - sum_j s[i, j]^2."""
    return 1 - np.einsum("ij,ij->i", s, s)


def largest_norm(s: np.ndarray) -> float:
    """The norm that the best-kept state has left: no common factor is below it."""
    return float(np.linalg.norm(s, axis=1).max())


def _without_common_factor(s: np.ndarray) -> np.ndarray:
    """A bare matrix shows its common factor only in the state that kept most."""
    return s / (min(largest_norm(s), 1.0) or 1.0)


def warn_of_lost_norm(lost: np.ndarray, tolerance: float, stacklevel: int) -> None:
    """Warn of every state that loses more than `tolerance`."""
    if (leaking := np.flatnonzero(lost > tolerance)).size:
        losses = ", ".join(f"state {i} lost {lost[i]:.3f}" for i in leaking)
        warnings.warn(
            f"Norm was lost in this step: {losses}. A state left the computed set, or the step is"
            " too long. Compute more states or shorten the step.",
            LostNormWarning,
            stacklevel=stacklevel + 1,
        )


def _checked(s: ArrayLike, lost_norm_tol: float) -> np.ndarray:
    matrix = _checks.real_array(s, "s", ndim=2)
    if matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"s has shape {matrix.shape}; expected as many states on both sides.")
    tolerance = _checks.positive(lost_norm_tol, "lost_norm_tol")
    warn_of_lost_norm(lost_norm(_without_common_factor(matrix)), tolerance, stacklevel=3)
    return matrix


def nearest_orthogonal(s: np.ndarray) -> np.ndarray:
    """s (s^T s)^(-1/2), through the SVD so that a singular s has an answer too."""
    u, _, vt = np.linalg.svd(s, full_matrices=False)
    return u @ vt


def lowdin(s: ArrayLike, lost_norm_tol: float = LOST_NORM_TOL) -> np.ndarray:
    """The orthogonal matrix U = s (s^T s)^(-1/2), which is the nearest to s.

    Args:
        s: The overlaps (nstates, nstates) <i(t)|j(t + dt)>.
        lost_norm_tol: Warn if a state loses more of its norm than this, beside the best-kept one.
    """
    return nearest_orthogonal(_checked(s, lost_norm_tol))


def _rotation_logarithm(u: np.ndarray) -> np.ndarray:
    """The real antisymmetric logarithm, from the plane rotations of the real Schur form."""
    form, basis = scipy.linalg.schur(u, output="real")
    planes = [(i, i + 1) for i in np.flatnonzero(np.diagonal(form, -1))]
    in_a_plane = {i for plane in planes for i in plane}
    flipped = [i for i in range(len(u)) if form[i, i] < 0 and i not in in_a_plane]
    angles = np.zeros_like(form)
    for i, j in [*planes, *zip(flipped[::2], flipped[1::2], strict=True)]:
        angles[j, i] = np.arctan2(form[j, i] - form[i, j], form[i, i] + form[j, j])
    return basis @ (angles - angles.T) @ basis.T


def _norm_preserving(u: np.ndarray) -> np.ndarray:
    """The mean over the step of <k|d j/d tau> (Meek and Levine).

    The part of j along itself goes as cos(tau acos u_jj), that along k as sin(tau asin u_kj), and
    all other states count as one more.
    """

    def mean_cos(x: np.ndarray) -> np.ndarray:
        return np.sinc(x / np.pi)

    def mean_sin(x: np.ndarray) -> np.ndarray:
        return x / 2 * np.sinc(x / (2 * np.pi)) ** 2

    u = u.clip(-1, 1)
    stay = np.diag(u)
    jj, kk, kj = np.arccos(stay)[None, :], np.arccos(stay)[:, None], np.arcsin(u)
    jk = kj.T
    rest_j = np.sqrt((1 - stay[None, :] ** 2 - u**2).clip(0))
    shared = -(u.T * stay[None, :] + stay[:, None] * u)
    rest_k = np.divide(shared, rest_j, out=np.zeros_like(u), where=rest_j > 1e-7).clip(-1, 1)
    lj, lk = np.arcsin(rest_j), np.arcsin(rest_k)
    return (
        jj * (mean_cos(jj + jk) - mean_cos(jj - jk))
        + kj * (mean_cos(kk + kj) + mean_cos(kk - kj))
        + lj * (mean_sin(lk + lj) + mean_sin(lk - lj))
    ) / 2


def time_derivative_coupling(
    s: ArrayLike, dt: float, scheme: str = "log", lost_norm_tol: float = LOST_NORM_TOL
) -> np.ndarray:
    """The antisymmetric T[i, j] = <i|d/dt j> over a step.

    Args:
        s: <i(t)|j(t + dt)> with continuous phases, as `StateTracker` gives it.
        dt: The step, in atomic units.
        scheme: 'log', the logarithm of the orthogonalised s over dt; 'npi', norm-preserving
            interpolation of the orthogonalised s; or 'hst', (s - s^T) / 2 dt.
        lost_norm_tol: Warn if a state loses more of its norm than this, beside the best-kept one.
    """
    _checks.choice(scheme, "scheme", ("log", "npi", "hst"))
    dt = _checks.positive(dt, "dt")
    matrix = _checked(s, lost_norm_tol)
    u = nearest_orthogonal(matrix)
    if np.linalg.det(u) < 0:
        if np.linalg.matrix_rank(matrix) == len(matrix):
            raise ValueError(
                "s has a negative determinant: a state changed sign between the two steps. Make"
                " the phases continuous first, for instance with StateTracker."
            )
        null = np.linalg.svd(matrix)[2][-1]  # a wholly lost state has no sign to keep
        u = u - 2 * np.outer(u @ null, null)
    elif (reversed_states := np.flatnonzero(np.diag(_without_common_factor(matrix)) < -0.7)).size:
        warnings.warn(
            f"States {reversed_states.tolist()} seem to have changed sign, which gives spurious"
            " couplings. Make the phases continuous first, for instance with StateTracker.",
            stacklevel=2,
        )
    if scheme != "hst":
        matrix = _rotation_logarithm(u) if scheme == "log" else _norm_preserving(u)
    return (matrix - matrix.T) / (2 * dt)


def local_diabatisation(
    s: ArrayLike,
    e_before: ArrayLike,
    e_after: ArrayLike,
    dt: float,
    substeps: int = 25,
    lost_norm_tol: float = LOST_NORM_TOL,
) -> np.ndarray:
    """The unitary R with c(t + dt) = R c(t) for adiabatic amplitudes (Granucci et al.).

    In the states of time t the Hamiltonian goes linearly from diag(e_before) to
    U diag(e_after) U^T, where U is the orthogonalised s; R is U^T times its time-ordered
    exponential, taken at the midpoints of `substeps` intervals.

    Args:
        s: The overlaps (nstates, nstates) <i(t)|j(t + dt)>, with continuous phases.
        e_before, e_after: The energies (nstates,) at t and t + dt, in hartree.
        dt: The step, in atomic units.
        substeps: The number of intervals.
        lost_norm_tol: Warn if a state loses more of its norm than this, beside the best-kept one.

    Returns:
        A complex array (nstates, nstates).
    """
    dt = _checks.positive(dt, "dt")
    substeps = _checks.integer(substeps, "substeps", 1)
    u = nearest_orthogonal(_checked(s, lost_norm_tol))
    before = _checks.real_array(e_before, "e_before", ndim=1)
    after = _checks.real_array(e_after, "e_after", ndim=1)
    if not len(before) == len(after) == len(u):
        raise ValueError(f"Got {len(before)} and {len(after)} energies for {len(u)} states.")
    origin = before[0]  # total energies are large, and would cost digits in the differences
    start, end = np.diag(before - origin), (u * (after - origin)) @ u.T
    midpoints = (np.arange(substeps)[:, None, None] + 0.5) / substeps
    energies, vectors = np.linalg.eigh(start + midpoints * (end - start))
    phases = np.exp(-1j * dt / substeps * energies)
    propagator = np.exp(-1j * origin * dt) * u.T
    for factor in ((vectors * phases[:, None, :]) @ vectors.transpose(0, 2, 1))[::-1]:
        propagator = propagator @ factor
    return propagator
