"""Radial functions against quadrature, and the kernels' tables against the exact functions."""

import re
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pytest
from numpy.polynomial import polynomial
from scipy.integrate import simpson

from pyscf_ext.nddo.integrals import _diatomic, _tables
from pyscf_ext.nddo.integrals._atom import slater_norm
from pyscf_ext.nddo.integrals._harmonics import L, M, harmonics
from pyscf_ext.nddo.parameters import element

PAIRS = [("H", "H"), ("O", "H"), ("C", "F"), ("H", "I"), ("S", "N"), ("Br", "P")]


def orbitals(atom, points):
    r = np.linalg.norm(points, axis=1)
    radial = np.array(
        [slater_norm(atom.period, z) * r ** (atom.period - 1) * np.exp(-z * r) for z in atom.zeta]
    )
    return radial[L[: atom.nao]] * harmonics(points / r[:, None])[: atom.nao] / np.sqrt(4 * np.pi)


@pytest.mark.parametrize("symbols", PAIRS, ids="-".join)
def test_overlaps_equal_a_cylindrical_quadrature(symbols):
    a, b = (element("PM6", symbol) for symbol in symbols)
    distance, z, rho = 3.0, np.linspace(-12, 15, 541), np.linspace(1e-9, 3.6, 121) ** 2
    grid = np.stack(np.meshgrid(rho, [0], z, indexing="ij"), axis=-1).reshape(-1, 3)
    left, right = orbitals(a, grid), orbitals(b, grid - [0, 0, distance])
    exact = _diatomic.overlaps(a, b, np.array([distance]))[0]
    for value, (i, j, m) in zip(exact, _diatomic.overlap_labels(a, b), strict=True):
        first, second = (np.flatnonzero((shell == L) & (m == M))[0] for shell in (i, j))
        integrand = (left[first] * right[second]).reshape(len(rho), -1) * rho[:, None]
        integral = simpson(simpson(integrand, x=z), x=rho) * (np.pi if m else 2 * np.pi)
        assert value == pytest.approx(integral, abs=2e-6)


def interpolate(table, x):
    interval, rest = np.divmod(x * table.scale, 1)
    coefficients = table.coefficients[interval.astype(int)].transpose(1, 0, 2)
    return polynomial.polyval(2 * rest[:, None] - 1, coefficients, tensor=False)


@pytest.mark.parametrize("symbols", PAIRS, ids="-".join)
def test_tables_hold_the_exact_functions(symbols):
    a, b = (element("PM6", symbol) for symbol in symbols)
    r = np.geomspace(1.001 * _tables.CLOSEST, 1e4, 500)
    tabulated = interpolate(_tables._multipole_table(a, b), 1 / r)
    assert abs(tabulated - r[:, None] * _diatomic.multipole_interactions(a, b, r)).max() < 1e-10

    table = _tables._short_range(a, b, None)
    beta = [(a.beta[i] + b.beta[j]) / 2 for i, j, _ in _diatomic.overlap_labels(a, b)]
    r = r[r < 40]
    exact = np.column_stack([_diatomic.core_repulsion(a, b, r), beta * _diatomic.overlaps(a, b, r)])
    inside = r < len(table.coefficients) / table.scale
    assert abs(interpolate(table, r[inside]) / r[inside, None] - exact[inside]).max() < 1e-10
    assert abs(exact[~inside]).max() < 1e-7


def test_kernels_have_room_for_every_table():
    header = Path(_tables.__file__).with_name("tables.h").read_text()
    limits = {name: int(value) for name, value in re.findall(r"#define (\w+) (\d+)", header)}
    assert limits["ORDER"] == _tables.ORDER
    for symbols in combinations_with_replacement(["P", "I"], 2):
        elements = tuple(element("PM6", symbol) for symbol in symbols)
        for packed in (_tables.BondTables(elements, None), _tables.CoulombTables(elements)):
            assert packed.tables[..., 1].max() <= limits["MAX_FUNCTIONS"]
