"""The interaction of the atoms' charge clouds, to second and third order.

Two exponential clouds with the decay constants tau = 16 U / 5 interact as gamma = 1/r - s h, where
h = exp(-((Ua + Ub) / 2)^zeta r^2) for pairs with hydrogen in DFTB3 and 1 otherwise (Elstner et al.,
Phys. Rev. B 58, 7260 (1998); Gaus, Cui and Elstner, J. Chem. Theory Comput. 7, 931 (2011)).

    E2 = 1/2 sum q_i gamma_ij q_j
    E3 = 1/3 sum q_i^2 Gamma_ij q_j,   Gamma_ij = U'_i dgamma_ij/dU_i

with q the excess of electrons, gamma_ii = U_i and Gamma_ii = U'_i / 2.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pyscf_ext.geometry import Geometry, find_pairs
from pyscf_ext.semiempirical.electrostatics import (
    REMAINDER_CUTOFF,
    MeshEwald,
    long_range,
    remainder,
)
from pyscf_ext.semiempirical.matrices import Domain
from pyscf_ext.semiempirical.radial import PairMatrix, Piecewise, RadialTables

MIN_HUBBARD = 0.04  # hartree; the range of s is then 230 bohr
_NEGLIGIBLE = 1e-10  # hartree: s ends here, as it does in DFTB+
_SAME_HUBBARD = 3.125e-6  # hartree: below this difference DFTB+ takes two atoms as alike
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class Cloud(NamedTuple):
    """The charge cloud of an element."""

    hubbard: float
    derivative: float | None  # of U with respect to q; None at second order
    damping: float | None  # zeta, for hydrogen


def shortfall(ua: Any, ub: Any, r: np.ndarray) -> np.ndarray:
    """r s.

    The usual formula for unlike atoms divides by (tau_a^2 - tau_b^2)^3 and loses all digits when
    they are close. Feynman's parameter turns it into an average of the formula for like atoms:
    s_ab = int_0^1 6 x (1 - x) (tau_a tau_b / tau^2)^4 s(tau) dx, tau^2 = x tau_a^2 + (1-x) tau_b^2.
    """
    t = (1 + _NODES) / 2
    u = ub + t * (ua - ub)  # nodes spread over U, not U^2, lie further from the pole at 0
    x = t * (u + ub) / (ua + ub)
    weights = 6 * _WEIGHTS * x * (1 - x) * (ua * ub / u**2) ** 4 * u / (ua + ub)
    y = 3.2 * u * r[:, None]
    return (np.exp(-y) * (1 + y * (11 / 16 + y * (3 / 16 + y / 48))) * weights).sum(axis=1)


def _damping(a: Cloud, b: Cloud, r: np.ndarray, step: complex = 0) -> Any:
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


@lru_cache(maxsize=512)
def _pair_tables(a: Cloud, b: Cloud, mesh: bool) -> tuple[Piecewise, Piecewise | None]:
    """r times what the long-range sum leaves of gamma; and r Gamma_ab beside r Gamma_ba."""

    def s(r: np.ndarray) -> np.ndarray:
        return shortfall(a.hubbard, b.hubbard, r) * _damping(a, b, r)

    grid = np.arange(1.0, 250.0, 0.5)
    reach = float(grid[np.argmax(s(grid) < _NEGLIGIBLE * grid)])
    if mesh:
        second = Piecewise.fit(lambda r: [remainder(r) - s(r)], max(reach, REMAINDER_CUTOFF))
    else:
        second = Piecewise.fit(lambda r: [-s(r)], reach)
    if a.derivative is None:
        return second, None
    return second, Piecewise.fit(
        lambda r: [_third_order(a, b, r), _third_order(b, a, r)], second.cutoff
    )


@lru_cache(maxsize=16)
def _tables(clouds: tuple[Cloud, ...], mesh: bool) -> tuple[RadialTables, RadialTables | None]:
    pairs: Any = [[_pair_tables(a, b, mesh) for b in clouds] for a in clouds]
    second, third = ([[pair[k] for pair in row] for row in pairs] for k in range(2))
    return RadialTables(second), None if clouds[0].derivative is None else RadialTables(third)


class ChargeEnergy:
    """E2 + E3 at one geometry."""

    def __init__(
        self,
        clouds: tuple[Cloud, ...],
        geometry: Geometry,
        species: np.ndarray,
        domain: Domain,
        ewald_tol: float | None,
    ) -> None:
        self._domain = domain
        self._far = long_range(geometry, domain, ewald_tol)
        second, third = _tables(clouds, isinstance(self._far, MeshEwald))
        pairs = find_pairs(geometry, second.cutoffs, domain.rows(geometry.natm), species)
        self._hubbard = np.array([cloud.hubbard for cloud in clouds])[species]
        self._near = PairMatrix(second, species, pairs)
        self._third = None
        if third is not None:
            self._onsite_third = np.array([cloud.derivative for cloud in clouds])[species] / 2
            self._third = PairMatrix(third, species, pairs)

    def potential(self, q: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        """V = dE/dq, to within `tolerance`, and E - V . q."""
        v = self._domain.sum(self._far.potential(q, tolerance) + self._near.products(q, q)[0])
        v += self._hubbard * q
        offset = -np.sum(v * q) / 2
        if self._third is not None:
            linear, quadratic = self._third.products(q, q**2)
            third = self._domain.sum((2 * q * linear + quadratic) / 3) + self._onsite_third * q**2
            v += third
            offset -= 2 / 3 * np.sum(third * q)
        return v, float(offset)

    def gradient(self, q: np.ndarray, q_out: np.ndarray) -> np.ndarray:
        """This rank's part of the derivative of E[q] + V[q] . (q_out - q) at fixed charges."""
        left = q_out - q / 2
        gradient = self._near.gradient(left, q) + self._far.gradient(left, q)
        if self._third is not None:
            change = q_out - q
            gradient += self._third.gradient(q * (q + 2 * change), q) / 3
            gradient += self._third.gradient(q**2, change) / 3
        return gradient
