"""How electrons fill levels."""

import math

import numpy as np
from scipy.special import entr, expit

DEGENERATE = 1e-9  # hartree: levels this close share their electrons at zero temperature
_SLACK = 1e-9  # the rounding of a sum of weights


def fermi_level(
    energies: np.ndarray, count: float, kt: float, weights: np.ndarray | None = None
) -> float:
    """The chemical potential mu with sum_i w_i / (1 + exp((e_i - mu) / kt)) = count.

    Newton's method on the logarithm of electrons over holes, which is straight inside a gap and
    loses no digits there.

    Args:
        energies: (n,), rising, n > 1.
        count: above 0 and below the sum of the weights.
        kt: above zero, in the units of `energies`.
        weights: (n,); None for ones.
    """
    weights = np.ones(len(energies)) if weights is None else weights
    below = weights.cumsum()
    n = min(max(int(below.searchsorted(count + _SLACK, "right")), 1), len(energies) - 1)
    extra = float(count - below[n - 1])
    extra *= abs(extra) > _SLACK
    low, high = energies[0] - 800 * kt, energies[-1] + 800 * kt
    level = float(energies[n - 1] + energies[n]) / 2
    for _ in range(200):
        x = (level - energies) / kt
        x[:n] *= -1
        minority = expit(x)
        held = weights * minority
        particles, holes = held[n:].sum() + max(-extra, 0), held[:n].sum() + max(extra, 0)
        if abs(particles - holes) <= 1e-14 * particles:
            break
        low, high = (low, level) if particles > holes else (level, high)
        slopes, step = held * (1 - minority), math.inf
        if min(particles, holes) > 1e-300 and slopes.max() > 1e-300:
            slope = slopes[n:].sum() / particles + slopes[:n].sum() / holes
            step = kt * (math.log(particles) - math.log(holes)) / max(slope, 1e-300)
        if abs(step) < 1e-7 * kt:  # the next would be the square of that
            return float(level - step)
        level = level - step if low < level - step < high else (low + high) / 2
    return float(level)


def occupations(
    energies: np.ndarray,
    nocc: float,
    kt: float,
    weights: np.ndarray | None = None,
    degenerate: float = DEGENERATE,
) -> tuple[np.ndarray, float]:
    """Occupations f (n,) from 0 to 1 with sum(weights * f) = nocc, and the Fermi level.

    Args:
        energies: (n,), rising, in hartree.
        nocc: from 0 to the sum of the weights; it need not be whole.
        kt: the temperature of the Fermi-Dirac distribution, in hartree.
        weights: (n,), such as those of k-points; None for ones.
        degenerate: at zero temperature, levels within this of the highest filled one share alike.
    """
    n = len(energies)
    room = n if weights is None else float(weights.sum())
    if not _SLACK < nocc < room - _SLACK or n == 1:
        return np.full(n, min(nocc / room, 1.0)), float(energies[-1 if nocc else 0])
    if kt > degenerate:
        fermi = fermi_level(energies, nocc, kt, weights)
        return expit((fermi - energies) / kt), fermi
    if weights is None:
        last = math.ceil(nocc)
        closed = last == nocc
    else:
        below = weights.cumsum()
        last = int(below.searchsorted(nocc - _SLACK)) + 1
        closed = below[last - 1] < nocc + _SLACK
    top, filled = float(energies[last - 1]), np.zeros(n)
    if closed and energies[last] - top > degenerate:
        filled[:last] = 1
        return filled, (top + float(energies[last])) / 2
    weights = np.ones(n) if weights is None else weights
    filled[energies < top - degenerate] = 1
    shell = abs(energies - top) <= degenerate
    filled[shell] = (nocc - weights @ filled) / weights[shell].sum()
    return filled, top


def entropy(filled: np.ndarray) -> float:
    """Of these occupations, in units of k_B."""
    return float((entr(filled) + entr(1 - filled)).sum())
