"""Exact functions of the distance r (bohr) of two atoms, the second on the first one's +z axis."""

from functools import cache
from math import sqrt

import numpy as np
from numpy.polynomial import legendre

from pyscf_ext.nddo.integrals._atom import D, Multipole, P, core_index, multipoles, slater_norm
from pyscf_ext.nddo.parameters import ANGSTROM, EV, Element, pair_parameters

_POWERS = 13  # the overlap of two shells with n = 6 is a polynomial of degree 12

# AM1 gives boron other Gaussians towards these elements: Dewar, Jie and Zoebisch (1988).
_AM1_BORON = {
    "H": ((0.412253, 10.0, 0.832586), (-0.149917, 6.0, 1.186220)),
    "C": ((0.261751, 8.0, 1.063995), (0.050275, 5.0, 1.936492)),
    **dict.fromkeys(("F", "Cl", "Br", "I"), ((0.359244, 9.0, 0.819351), (0.074729, 9.0, 1.574414))),
}


@cache
def _point_charges(atom: Element, index: int, m: int, with_d: bool, to_core: bool) -> np.ndarray:
    """Rows (charge, x, y, z, rho) for component m >= 0 of one of the atom's multipoles.

    Integrals among s and p orbitals make p p from linear quadrupoles, which leave a remainder in
    its monopole. Integrals that hold a d orbital use square quadrupoles.
    """
    poles = multipoles(atom)
    pole = poles[index]
    x, y, z = np.eye(3)
    rows = []

    def both_ends(source: Multipole, charge: float, direction: np.ndarray) -> None:
        rho = source.bounded if with_d or to_core else source.additive
        for sign in (1, -1):
            position = sign * source.length * direction
            rows.append([sign**source.rank * charge, *position, rho])

    if pole.rank == 0:
        rows.append([1, 0, 0, 0, pole.additive])
        if pole.shells == (P, P) and not with_d:
            linear = next(other for other in poles if other.rank == 2)
            rows.append([-1 / 2, 0, 0, 0, linear.additive])
            for axis in (x, y, z):
                both_ends(linear, 1 / 12, sqrt(2) * axis)
    elif pole.rank == 1:
        both_ends(pole, 1 / 2, x if m else z)
    elif m == 1:
        both_ends(pole, 1 / 4, (x + z) / sqrt(2))
        both_ends(pole, -1 / 4, (x - z) / sqrt(2))
    else:
        stretch, charge = (1, 1 / 4) if with_d else (sqrt(2), 1 / 8)
        shares = (1, -1) if m else np.array([-1, -1, 2]) / sqrt(3)
        for share, axis in zip(shares, (x, y, z), strict=False):
            both_ends(pole, share * charge, stretch * axis)
    return np.array(rows)


def multipole_labels(a: Element, b: Element) -> list[tuple[int, int, int]]:
    """(m, multipole of a, multipole of b) for every interaction that symmetry allows."""
    return [
        (m, i, j)
        for m in range(3)
        for i, first in enumerate(multipoles(a))
        for j, second in enumerate(multipoles(b))
        if m <= min(first.rank, second.rank)
    ]


def _blind(atom: Element, own: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """MOPAC, in which helium was fitted, lets its p orbitals feel no other core or d orbital."""
    return atom.symbol == "He" and P in own and (not other or D in other)


def multipole_interactions(a: Element, b: Element, r: np.ndarray) -> np.ndarray:
    """The sums of q q' / sqrt(distance² + (rho + rho')²), as (len(r), multipole_labels)."""
    columns = []
    for m, i, j in multipole_labels(a, b):
        shells_a, shells_b = multipoles(a)[i].shells, multipoles(b)[j].shells
        with_d = D in shells_a + shells_b
        first = _point_charges(a, i, m, with_d, not shells_b)[:, None]
        second = _point_charges(b, j, m, with_d, not shells_a)
        dx, dy, dz = (second - first)[..., 1:4].reshape(-1, 3).T
        across = dx**2 + dy**2 + (first + second)[..., 4].ravel() ** 2
        charges = (first * second)[..., 0].ravel()
        charges *= not (_blind(a, shells_a, shells_b) or _blind(b, shells_b, shells_a))
        columns.append((charges / np.sqrt((r[:, None] + dz) ** 2 + across)).sum(axis=1))
    return np.stack(columns, axis=1)


@cache
def _overlap_polynomial(na: int, la: int, nb: int, lb: int, m: int) -> np.ndarray:
    """Coefficients [power of xi, power of eta] of the overlap's integrand, in units of r/2."""
    # Powers of roots of unity make the coefficients a Fourier transform of the values.
    roots = np.exp(2j * np.pi * np.arange(_POWERS) / _POWERS)
    xi, eta = roots[:, None], roots

    def orbital(n: int, shell: int, radius: np.ndarray, z: np.ndarray) -> np.ndarray:
        harmonics: dict[tuple[int, int], np.ndarray | float] = {
            (0, 0): 1,
            (1, 0): sqrt(3) * z,
            (1, 1): sqrt(3 / 2),
            (2, 0): sqrt(5 / 4) * (3 * z**2 - radius**2),
            (2, 1): sqrt(15 / 2) * z,
            (2, 2): sqrt(15 / 8),
        }
        # One power of the radius is the volume element's.
        return radius ** (n - shell) * harmonics[shell, m]

    integrand = orbital(na, la, xi + eta, xi * eta + 1) * orbital(nb, lb, xi - eta, xi * eta - 1)
    integrand = integrand * ((xi**2 - 1) * (1 - eta**2)) ** m / 2
    coefficients = np.fft.fft2(integrand, norm="forward").real
    return np.where(abs(coefficients) > 1e-9, coefficients, 0)


@cache
def _eta_quadrature() -> tuple[np.ndarray, np.ndarray]:
    eta, weights = legendre.leggauss(48)
    return eta, weights[:, None] * np.vander(eta, _POWERS, increasing=True)


def overlap_labels(a: Element, b: Element) -> list[tuple[int, int, int]]:
    """(shell of a, shell of b, m) for every overlap that symmetry allows."""
    return [
        (i, j, m) for i in range(a.nshell) for j in range(b.nshell) for m in range(min(i, j) + 1)
    ]


def overlaps(a: Element, b: Element, r: np.ndarray) -> np.ndarray:
    """Overlaps of Slater orbitals, (len(r), overlap_labels), in prolate spheroidal coordinates."""
    eta, eta_powers = _eta_quadrature()
    columns = []
    for i, j, m in overlap_labels(a, b):
        za, zb, na, nb = a.zeta[i], b.zeta[j], a.principal[i], b.principal[j]
        if m == 0:
            alpha, beta = r * (za + zb) / 2, r * (za - zb) / 2
            over_xi = [1 / alpha]  # the integrals of xi^k exp(alpha - alpha xi) from 1 on
            for k in range(1, _POWERS):
                over_xi.append((1 + k * over_xi[-1]) / alpha)
            over_eta = np.exp(-alpha[:, None] - beta[:, None] * eta) @ eta_powers
        polynomial = _overlap_polynomial(na, i, nb, j, m)
        integral = ((np.transpose(over_xi) @ polynomial) * over_eta).sum(axis=1)
        norm = slater_norm(na, za) * slater_norm(nb, zb)
        columns.append(norm * (r / 2) ** (na + nb + 1) * integral)
    return np.stack(columns, axis=1)


def _core_scale(a: Element, b: Element, x: np.ndarray) -> np.ndarray:
    """By what part the repulsion of two cores exceeds Z Z' gamma, at `x` ångström."""
    symbols, pair = {a.symbol, b.symbol}, pair_parameters(a, b)
    if pair is None:
        # MOPAC treats helium as it does hydrogen, towards nitrogen.
        hydride = symbols in ({"H", "N"}, {"H", "O"}, {"He", "N"})
        scale = np.zeros_like(x)
        for atom in (a, b):
            if atom.alpha:
                scale += (x if hydride and atom.number > 2 else 1) * np.exp(-atom.alpha * x)
        return scale
    exponent, factor = pair
    if a.method != "PM6":
        return 2 * factor * np.exp(-exponent * x) * (x if symbols == {"H", "Mo"} else 1)
    hydride = symbols in ({"H", "C"}, {"H", "N"}, {"H", "O"})
    scale = 2 * factor * np.exp(-exponent * (x**2 if hydride else x + 0.0003 * x**6))
    if symbols == {"C"}:
        scale += 9.278465 * np.exp(-5.983752 * x)
    if symbols == {"O", "Si"}:
        scale -= 0.0007 * np.exp(-((x - 2.9) ** 2))
    return scale


def _gaussians(a: Element, b: Element) -> tuple[tuple[float, ...], ...]:
    for atom, other in ((a, b), (b, a)):
        if (atom.method, atom.symbol) == ("AM1", "B") and other.symbol in _AM1_BORON:
            return _AM1_BORON[other.symbol] + other.gaussians
    return () if a.method != "PM6" and pair_parameters(a, b) else a.gaussians + b.gaussians


def core_repulsion(a: Element, b: Element, r: np.ndarray) -> np.ndarray:
    """The repulsion of two cores beyond Z Z' gamma, without PM6's `wall`."""
    x = r / ANGSTROM
    gamma = 1 / np.hypot(r, sum(multipoles(atom)[core_index(atom)].additive for atom in (a, b)))
    gaussians = sum(h * np.exp(-w * (x - c) ** 2) for h, w, c in _gaussians(a, b))
    return a.core * b.core * (_core_scale(a, b, x) * gamma + EV * gaussians / x)


def wall(a: Element, b: Element) -> float:
    """c in PM6's c / r^12, which keeps cores apart. MOPAC takes the cube root as a power 0.3333."""
    if a.method != "PM6":
        return 0.0
    return 1e-8 * EV * (ANGSTROM * (a.number**0.3333 + b.number**0.3333)) ** 12
