"""Tapering and periodic cells."""

from itertools import product

import numpy as np
import pytest
from nddo.molecules import atoms_of, cell, molecule
from pyscf.data.nist import BOHR

from pyscf_ext import samples
from pyscf_ext.nddo import NDDO

EV = 27.211386245988
LATTICE = np.array([[6.1, 0.3, 0], [1.9, 5.6, 0.2], [-1.2, 1.5, 6.4]])


def taper(r, radius, width):
    return (1 - np.tanh((r - radius) / width)) / 2


@pytest.mark.parametrize("shifted", [False, True])
def test_hydrogen_follows_the_papers_formula(shifted):
    """Symmetry fixes the density of H2, so its energy is known in closed form."""
    r, zeta, beta, gss = 1.6, 1.268641, -8.352984 / EV, 14.448686 / EV
    resonance = 2 * beta * np.exp(-zeta * r) * (1 + zeta * r + (zeta * r) ** 2 / 3)
    exchange = -0.5 / np.hypot(r, 1 / gss)
    mol = molecule([("H", (0, 0, 0)), ("H", (0, 0, r))], unit="bohr")
    mf = NDDO(mol).run(overlap_taper=(2.0, 0.7), coulomb_taper=(2.5, 1.1), coulomb_shift=shifted)
    expected = resonance * (taper(r, 2.0, 0.7) - 1) + exchange * (taper(r, 2.5, 1.1) - 1)
    assert mf.e_tot - NDDO(mol).kernel() == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize("angstrom", [10.0, 11.7, 12.0, 12.6, 15.0, 17.0])
def test_two_protons_feel_the_default_taper(angstrom, shifted):
    mol = molecule([("H", (0, 0, 0)), ("H", (angstrom, 0, 0))], charge=2)
    t = taper(angstrom, 12, 0.5)
    expected = t * NDDO(mol).kernel() + shifted * (1 - t) * BOHR / 12
    energy = NDDO(mol).set(coulomb_taper=True, coulomb_shift=shifted).kernel()
    assert energy == pytest.approx(expected, abs=1e-10)


def test_molecules_are_not_tapered_by_default():
    mol = molecule([("H", (0, 0, 0)), ("H", (1000, 0, 0))], charge=2)
    assert NDDO(mol).kernel() == pytest.approx(BOHR / 1000, rel=1e-6)


@pytest.mark.parametrize("overlap", [True, False])
def test_molecule_in_a_large_cell_is_the_tapered_molecule(overlap):
    options = {"overlap_taper": overlap, "coulomb_taper": True}
    periodic = NDDO(cell("methanethiol", 25 * np.eye(3))).run(**options)
    paper = (2 / BOHR, 0.5 / BOHR)
    alone = NDDO(molecule("methanethiol")).run(overlap_taper=overlap and paper)
    assert periodic.e_tot == pytest.approx(alone.e_tot, abs=1e-9)


def test_potential_equals_that_of_explicit_images():
    atoms = atoms_of("methanethiol")
    shifts = sorted(product(range(-3, 4), repeat=3), key=any) @ LATTICE
    cluster = [(symbol, shift + position) for shift in shifts for symbol, position in atoms]
    options = {"coulomb_taper": (12.0, 1.0), "coulomb_shift": False, "solver": "sp2"}
    periodic, explicit = (
        NDDO(mol).set(**options)._prepare().hamiltonian.electrostatics
        for mol in (cell(atoms, LATTICE), molecule(cluster))
    )
    moments = np.random.default_rng(0).normal(size=(len(atoms), 27))
    expected = explicit.potential(np.tile(moments, (len(shifts), 1)))[: len(atoms)]
    assert abs(periodic.potential(moments) - expected).max() < 1e-12


@pytest.mark.parametrize("overlap", [None, False])
def test_choice_of_cell_and_images_changes_nothing(overlap):
    atoms = atoms_of("3 waters")
    jumps = np.random.default_rng(0).integers(-3, 4, (len(atoms), 3)) @ LATTICE + [0.7, 1.9, -4]
    scattered = [(symbol, jump + x) for (symbol, x), jump in zip(atoms, jumps, strict=True)]
    first, second = (
        NDDO(mol).run(conv_tol=1e-9, overlap_taper=overlap)
        for mol in (
            cell(atoms, LATTICE),
            cell(scattered, [[1, 2, 0], [0, 1, 0], [1, 1, -1]] @ LATTICE),
        )
    )
    assert first.e_tot == pytest.approx(second.e_tot, abs=1e-10)
    assert abs(first.Gradients().kernel() - second.Gradients().kernel()).max() < 1e-8


def test_chain_approaches_the_increment_of_long_molecules():
    """Polyethylene: bonds cross the cell, and no exchange may leak to a second image."""

    def chain(n):
        units = [("C", 0, 0.42), ("H", 0.88, 1.07), ("H", -0.88, 1.07)]
        return [(s, (1.27 * k, y, z * (-1) ** k)) for k in range(n) for s, y, z in units]

    def alkane(n):
        ends = [("H", (-0.9, 0, -0.2)), ("H", (1.27 * (n - 1) + 0.9, 0, 0.2))]
        return NDDO(molecule(chain(n) + ends)).run().heat_of_formation

    periodic = NDDO(cell(chain(14), np.diag([14 * 1.27, 22, 22]))).run(overlap_taper=False)
    assert periodic.heat_of_formation / 14 == pytest.approx((alkane(16) - alkane(14)) / 2, abs=2e-3)


def test_water_is_extensive_and_keeps_sane_charges():
    results = [
        NDDO(cell(*samples.water_box(repeat))).run(
            conv_tol=1e-5, overlap_taper=True, coulomb_taper=True
        )
        for repeat in [(1, 1, 1), (2, 1, 1)]
    ]
    assert all(mf.converged and mf.solver_used != "dense" for mf in results)
    assert abs(results[1].heat_of_formation / 432 - results[0].heat_of_formation / 216) < 1e-4
    assert abs(results[1].charges - np.tile(results[0].charges, 2)).max() < 1e-4
    assert np.ptp(results[0].charges[::3]) < 0.15  # 0.6 without the shift


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coulomb_taper": 12.0}, r"\(radius, width\)"),
        ({"coulomb_taper": (20.0, 0.0)}, "above zero"),
        ({"overlap_taper": (np.nan, 1.0)}, "finite"),
        ({"overlap_taper": (4.0, 1e-4)}, "too abrupt"),
    ],
)
def test_bad_tapers_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        NDDO(cell("water", LATTICE)).run(**options)
