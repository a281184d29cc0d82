"""The interaction of the atoms' charge clouds, to second and third order.

Two exponential clouds with the decay constants tau = 16 U / 5 interact as gamma = 1/r - s h, where
h = exp(-((Ua + Ub) / 2)^zeta r^2) for pairs with hydrogen in DFTB3 and 1 otherwise (Elstner et al.,
Phys. Rev. B 58, 7260 (1998); Gaus, Cui and Elstner, J. Chem. Theory Comput. 7, 931 (2011)).
The third order has Gamma_ab = U'_a dgamma_ab/dU_a, where U' is dU/d(electrons).
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from pyscf.data import radii

from pyscf_ext.semiempirical.electrostatics import REMAINDER_CUTOFF, remainder
from pyscf_ext.semiempirical.radial import Piecewise, RadialTables

MIN_HUBBARD = 0.04  # hartree; the range of s is then 230 bohr
_NEGLIGIBLE = 1e-10  # hartree: s ends here, as it does in DFTB+
_SAME_HUBBARD = 3.125e-6  # hartree: below this difference DFTB+ takes two atoms as alike
# Řezáč, J. Chem. Theory Comput. 13, 4804 (2017): the height of H5's Gaussian for N, O and S; its
# centre and its full width at half height, in sums of van der Waals radii.
_H5_HEIGHTS = {7: 0.18, 8: 0.06, 16: 0.21}
_H5_CENTRE, _H5_WIDTH = 0.714, 0.25
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class Cloud(NamedTuple):
    """The charge cloud of an element, or of one of its shells."""

    hubbard: float
    derivative: float | None  # of U with respect to q; None at second order
    damping: float | None  # zeta, for hydrogen
    h5_number: int = 0  # the atomic number, if the H5 correction is on


def _alike(y: np.ndarray) -> np.ndarray:
    """r s of two like clouds, for y = tau r."""
    return np.exp(-y) * (1 + y * (11 / 16 + y * (3 / 16 + y / 48)))


def shortfall(ua: complex, ub: complex, r: np.ndarray) -> np.ndarray:
    """r s.

    The usual formula for unlike atoms divides by (tau_a^2 - tau_b^2)^3 and loses all digits when
    they are close. Feynman's parameter turns it into an average of the formula for like atoms:
    s_ab = int_0^1 6 x (1 - x) (tau_a tau_b / tau^2)^4 s(tau) dx, tau^2 = x tau_a^2 + (1-x) tau_b^2.
    """
    if ua == ub:
        return _alike(3.2 * ua * r)
    t = (1 + _NODES) / 2
    u = ub + t * (ua - ub)  # nodes spread over U, not U^2, lie further from the pole at 0
    x = t * (u + ub) / (ua + ub)
    weights = 6 * _WEIGHTS * x * (1 - x) * (ua * ub / u**2) ** 4 * u / (ua + ub)
    return (_alike(3.2 * u * r[:, None]) * weights).sum(axis=1)


def _damping(a: Cloud, b: Cloud, r: np.ndarray, step: complex = 0) -> np.ndarray | float:
    """h, with `step` added to U_a."""
    zeta = a.damping or b.damping
    return np.exp(-(((a.hubbard + step + b.hubbard) / 2) ** zeta) * r**2) if zeta else 1.0


def _third_order(a: Cloud, b: Cloud, r: np.ndarray) -> np.ndarray:
    """r Gamma_ab. A complex step gives the derivative with no cancellation."""
    step = 1e-30j
    # For like atoms, DFTB+ varies both Hubbard values in s, but only one in h.
    alike = abs(a.hubbard - b.hubbard) < _SAME_HUBBARD
    stepped = shortfall(a.hubbard + step, b.hubbard + step * alike, r) * _damping(a, b, r, step)
    return -stepped.imag / step.imag * (a.derivative or 0.0)


def _short_range(a: Cloud, b: Cloud, r: np.ndarray) -> np.ndarray:
    """r (1/r - gamma)."""
    plain = shortfall(a.hubbard, b.hubbard, r) * _damping(a, b, r)
    light, heavy = sorted((a.h5_number, b.h5_number))
    if light != 1 or heavy not in _H5_HEIGHTS:
        return plain
    x = (r / (radii.VDW[light] + radii.VDW[heavy]) - _H5_CENTRE) / _H5_WIDTH
    return plain - (1 - plain) * _H5_HEIGHTS[heavy] * 16.0 ** -(x**2)


@lru_cache(maxsize=1024)
def _reach(a: Cloud, b: Cloud) -> float:
    def first_negligible(grid: np.ndarray) -> float:
        return float(grid[np.argmax(np.abs(_short_range(a, b, grid)) < _NEGLIGIBLE * grid)])

    return first_negligible(first_negligible(np.arange(10.0, 260, 10)) + np.arange(-9.5, 0.5, 0.5))


@lru_cache(maxsize=1024)
def _second_order_table(a: Cloud, b: Cloud, mesh: bool) -> Piecewise:
    if a.hubbard > b.hubbard:
        return _second_order_table(b, a, mesh)
    reach = max(_reach(a, b), REMAINDER_CUTOFF * mesh)
    return Piecewise.fit(lambda r: [mesh * remainder(r) - _short_range(a, b, r)], reach)


@lru_cache(maxsize=1024)
def _third_order_table(a: Cloud, b: Cloud) -> Piecewise:
    if a.hubbard > b.hubbard:
        mirror = _third_order_table(b, a)
        return mirror._replace(coefficients=mirror.coefficients[:, :, ::-1])
    return Piecewise.fit(lambda r: [_third_order(a, b, r), _third_order(b, a, r)], _reach(a, b))


def _all_pairs(clouds: tuple[Cloud, ...], table: Callable[..., Piecewise]) -> RadialTables:
    return RadialTables([[table(a, b) for b in clouds] for a in clouds])


@lru_cache(maxsize=16)
def second_order_tables(clouds: tuple[Cloud, ...], mesh: bool) -> RadialTables:
    """r times what the long-range sum leaves of gamma; a `mesh` leaves a part of 1/r as well."""
    return _all_pairs(clouds, lambda a, b: _second_order_table(a, b, mesh))


@lru_cache(maxsize=16)
def third_order_tables(clouds: tuple[Cloud, ...]) -> RadialTables:
    """r Gamma_ab beside r Gamma_ba."""
    return _all_pairs(clouds, _third_order_table)


@lru_cache(maxsize=16)
def untruncated_tables(clouds: tuple[Cloud, ...], order: int) -> RadialTables:
    """r gamma with its 1/r, or r Gamma, for lists of pairs at any distance."""
    if order == 2:
        return _all_pairs(clouds, lambda a, b: _second_order_table(a, b, False).continued(1.0))
    return _all_pairs(clouds, lambda a, b: _third_order_table(a, b).continued(0.0))


def onsite_tables(clouds: tuple[Cloud, ...]) -> tuple[np.ndarray, np.ndarray]:
    """gamma and Gamma of all pairs of clouds at r = 0. Like clouds have U and U' / 2."""
    hubbard = np.array([cloud.hubbard for cloud in clouds])
    a, b = hubbard[:, None] + 1e-30j, hubbard
    reduced = a * b / (a + b)
    gamma = 1.6 * reduced * (1 + reduced / (a + b))
    derivatives = np.array([cloud.derivative or 0.0 for cloud in clouds])
    return gamma.real, derivatives[:, None] * gamma.imag / 1e-30
