"""The occupations of levels that share a Fermi level."""

from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite import hermval
from scipy.optimize import brentq
from scipy.special import entr, erfc

from pyscf_ext.density import occupations

ORDERS = {"gaussian": 0, "mp1": 1, "mp2": 2}
SMEARINGS = ("fermi", *ORDERS)
_TAIL = 7.0  # widths from the Fermi level, past which a level is full or empty to 1e-19
_STRIDE = 0.125  # widths: the count of electrons does not turn twice within this
_COUNT = 1e-12  # electrons


class Filling(NamedTuple):
    """Occupations and each level's entropy, in the shape of the energies; the Fermi level."""

    filled: np.ndarray
    entropy: np.ndarray
    fermi: float


def fill(
    energies: np.ndarray, weights: np.ndarray, nocc: float, kt: float, smearing: str
) -> Filling:
    """Occupations f with sum(weights * f) = nocc, for levels in any order and shape."""
    order, filled = np.argsort(energies, axis=None, kind="stable"), np.empty(energies.size)
    weights = np.broadcast_to(weights, energies.shape)
    rising = energies.ravel()[order], nocc, kt, weights.ravel()[order]
    filled[order], fermi = occupations(*rising)
    if smearing == "fermi" or not _COUNT < nocc < weights.sum() - _COUNT:
        f = filled.reshape(energies.shape)
        return Filling(f, entr(f) + entr(1 - f), fermi)
    # Above order 0 the count is not monotonic. The root next to that of order 0 is the right one.
    for n in sorted({0, ORDERS[smearing]}):
        fermi = _nearest_level(energies, weights, nocc, kt, n, fermi)
    return Filling(*_methfessel_paxton((energies - fermi) / kt, n), fermi)


def _methfessel_paxton(x: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Occupations and entropies of levels `x` widths above the Fermi level.

    Methfessel and Paxton, Phys. Rev. B 40, 3616 (1989).
    """
    x = x.clip(-_TAIL, _TAIL)
    series = np.zeros(2 * order + 1)  # of the delta function, in Hermite's polynomials
    series[::2] = [(-0.25) ** n / factorial(n) for n in range(order + 1)]
    gaussian = np.exp(-x * x) / np.sqrt(np.pi)
    filled = erfc(x) / 2 + gaussian * hermval(x, [*series[1:], 0])
    return filled, gaussian * hermval(x, [0] * (2 * order) + [series[-1] / 2])


def _nearest_level(
    energies: np.ndarray, weights: np.ndarray, nocc: float, kt: float, order: int, start: float
) -> float:
    """The Fermi level nearest to `start`."""

    def excess(level: float) -> float:
        return float((weights * _methfessel_paxton((energies - level) / kt, order)[0]).sum() - nocc)

    if abs(first := excess(start)) < _COUNT:
        return start
    near, far = 0.0, _STRIDE * kt
    while True:  # it ends, since far enough out all levels are empty, or full
        for side in (-np.sign(first), np.sign(first)):
            if excess(start + side * far) * first <= 0:
                return brentq(excess, start + side * near, start + side * far, xtol=1e-13 * kt)
        near, far = far, far + max(_STRIDE * kt, far / 4)
