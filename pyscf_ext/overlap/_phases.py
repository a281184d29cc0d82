"""Choose the signs of new states so that they follow on from the old ones."""

from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from pyscf_ext.overlap._couplings import nearest_orthogonal

_STAYS = 0.95  # with such an overlap, no other sign or successor can be better


def _distance(u: np.ndarray) -> float:
    """tr(3 U^2 - 16 U), which stands in for |log U|^2 (Zhou et al.)."""
    return float(3 * np.sum(u * u.T) - 16 * np.trace(u))


def barely_changed(s: np.ndarray) -> bool:
    """Whether each state is plainly its own successor, so that the diagonal gives the signs."""
    kept = abs(np.diagonal(s))
    # An improper rotation has a trace of at most n - 2.
    return bool(s.shape[0] == s.shape[1] and kept.min() > _STAYS and (1 - kept).sum() < 1)


def follow_states(s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Signs for the columns of s, and the column that each row turns into (-1 if none).

    Positive diagonals are not enough: at a trivial crossing they vanish. The signs make the
    orthogonalised s a proper rotation, as near the identity as flipping pairs of states can bring
    it. The search starts from the best matching of states, so the signs that s came with have no
    influence.
    """
    rows, columns = linear_sum_assignment(s**2, maximize=True)
    successors = np.full(len(s), -1)
    successors[rows] = columns
    signs = np.ones(s.shape[1])
    signs[columns] = np.where(s[rows, columns] < 0, -1, 1)
    if s.shape[0] != s.shape[1]:
        return signs, successors
    u = nearest_orthogonal(s * signs)

    def best_flip(candidates: list[list[int]], to_beat: float) -> list[int]:
        best: list[int] = []
        for candidate in candidates:
            trial = u.copy()
            trial[:, candidate] *= -1
            if (distance := _distance(trial)) < to_beat - 1e-6:  # ties go to the first
                best, to_beat = candidate, distance
        return best

    def flip(states: list[int]) -> None:
        u[:, states] *= -1
        signs[states] *= -1

    if np.linalg.det(u) < 0:
        flip(best_flip([[i] for i in range(len(u))], np.inf))
    # Flipping a state that barely changed cannot help.
    moving = np.flatnonzero(np.diag(u) < 0.9).tolist()
    pairs = [list(pair) for pair in combinations(moving, 2)]
    while better := best_flip(pairs, _distance(u)):
        flip(better)
    return signs, successors
