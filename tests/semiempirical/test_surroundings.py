"""Outer potentials and the polarisability; and every option's term with every solver.

As a script, what the MPI ranks run.
"""

import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from dftb.systems import SKEWED, WATER, molecule, slope
from mpi_launch import communicators, launch

from pyscf_ext import dftb, nddo, samples
from pyscf_ext.semiempirical.terms import AtomPotentials, GeneralisedBorn, SlaterKirkwood

REFERENCE = json.loads((Path(__file__).parents[1] / "data/surroundings.json").read_text("utf-8"))
METHODS = [dftb.DFTB, nddo.NDDO]
FIELD = np.array([0.002, -0.001, 0.003])
pytestmark = pytest.mark.filterwarnings("ignore::pyscf_ext.dftb.SlaterKosterWarning")


def test_potentials_on_atoms_equal_dftbplus():
    term = AtomPotentials([-0.05, 0.03, 0, 0, 0, 0])  # DFTB+ takes the energy of an electron
    mf = dftb.DFTB(molecule("methanol")).run(terms=[term], conv_tol=1e-9)
    assert mf.e_free == pytest.approx(REFERENCE["potentials"]["e_free"], abs=1e-7)
    assert abs(mf.Gradients().kernel() - REFERENCE["potentials"]["gradient"]).max() < 1e-6
    with pytest.raises(ValueError, match="6 potentials for 3 atoms"):
        dftb.DFTB(molecule(WATER)).run(terms=[term])
    with pytest.raises(ValueError, match=r"expected \(2, 3\)"):
        AtomPotentials([0, 0], [FIELD])


def test_scaled_born_radii_equal_dftbplus():
    term = GeneralisedBorn(7, offset=0.02, scale=1.4)
    mf = dftb.DFTB(molecule("acetate", charge=-1)).run(terms=[term], conv_tol=1e-9)
    assert mf.e_free == pytest.approx(REFERENCE["scaled_radii"]["e_free"], abs=1e-7)
    assert abs(mf.Gradients().kernel() - REFERENCE["scaled_radii"]["gradient"]).max() < 1e-6


def test_potentials_with_their_fields_are_a_uniform_field():
    mol = molecule(WATER)
    term = AtomPotentials(mol.atom_coords() @ -FIELD, [FIELD] * 3)
    given, uniform = dftb.DFTB(mol).run(terms=[term]), dftb.DFTB(mol).run(field=FIELD)
    assert given.e_tot == pytest.approx(uniform.e_tot, abs=1e-10)
    assert given.Gradients().kernel() == pytest.approx(uniform.Gradients().kernel(), abs=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_field_across_a_vacuum_tends_to_that_on_a_slab(method):
    def energy(height, dimension=3):
        mol = molecule(WATER, np.diag([11, 11.5, height]), dimension=dimension)
        on, off = (method(mol).run(field=(0, 0, f), conv_tol=1e-8).e_tot for f in (0.005, 0))
        return on - off

    # The images of the slab's dipole add a field that falls as 1 / height.
    assert 2 * energy(40) - energy(20) == pytest.approx(energy(20, 2), rel=2e-4)
    with pytest.raises(NotImplementedError, match="12 bohr of vacuum"):
        energy(6)


def test_gaussian_charges_feel_the_slope_of_the_energy():
    coords, direction = (
        np.array([[3.0, 1, -2], [-2, 2.5, 1]]),
        np.array([[1, -2, 1], [0, 1, 2]]) / 3,
    )

    def run(h):
        charges = coords + h * direction, [0.6, -0.6], [2.5, 1.0]
        return dftb.DFTB(molecule(WATER, SKEWED)).run(point_charges=charges, conv_tol=1e-9)

    found = np.vdot(run(0).point_charge_gradient(), direction)
    assert found == pytest.approx(slope(lambda h: run(h).e_tot), abs=1e-8)


def test_polarisability_equals_dftbplus():
    mf = dftb.DFTB(molecule("methanol"))
    np.testing.assert_allclose(mf.polarizability(), REFERENCE["polarisability"], atol=1e-5)
    assert mf.field is None and mf.conv_tol == 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_polarisability_of_a_radical_is_the_curvature_of_its_energy(method):
    mf = method(molecule("methyl", spin=1)).run(conv_tol=1e-9, field=FIELD)
    direction, h = np.array([0.6, 0, 0.8]), 1e-3
    energies = [mf.copy().run(field=FIELD + k * h * direction).e_tot for k in (-1, 0, 1)]
    expected = -np.diff(energies, 2)[0] / h**2
    assert direction @ mf.polarizability() @ direction == pytest.approx(expected, rel=1e-4)


def test_polarisability_names_what_spoils_it():
    with pytest.raises(NotImplementedError, match="no dipole"):
        dftb.DFTB(molecule(WATER, SKEWED)).polarizability()
    with pytest.raises(RuntimeError, match="did not converge in a field of 0.0003 along x"):
        dftb.DFTB(molecule("methanol")).run().set(max_cycle=1).polarizability()
    log = io.StringIO()
    dftb.DFTB(molecule(WATER)).set(verbose=2, stdout=log).polarizability(step=0.1)
    assert "not linear" in log.getvalue()


def solvated_halide():
    """Four waters, with hydrogen chloride at the distance of a halogen bond from an oxygen."""
    waters = samples.water_droplet(4)
    centre = np.mean([x for _, x in waters], axis=0)
    oxygen = max(
        (x for symbol, x in waters if symbol == "O"), key=lambda x: np.linalg.norm(x - centre)
    )
    outward = (oxygen - centre) / np.linalg.norm(oxygen - centre)
    atoms = [*waters, ("Cl", oxygen + 3.0 * outward), ("H", oxygen + 4.3 * outward)]
    return [(symbol, x - centre) for symbol, x in atoms]


CHARGES = [[9.0, 8, -7], [-8, 9, 6]], [0.6, -0.6], [4.0, 0]
OWN = [
    AtomPotentials(np.linspace(-0.02, 0.02, 14)),
    SlaterKirkwood([0.5] * 14, [3.5] * 14, [2] * 14),
]
BOX = np.array([[11, 0.3, 0], [0, 11.5, 0.4], [0.5, 0, 12]])
SLAB = {"a": np.diag([11, 11.5, 30]), "dimension": 2}
THIRD = {"params": "3ob-3-1"}
# Between them, these have every term of both methods: the method, its Mole and its options.
EVERY_TERM = {
    "DFTB3 in a solvent": (
        dftb.DFTB,
        {},
        THIRD | {"dielectric": 30, "field": FIELD, "point_charges": CHARGES, "disp": "d4"},
    ),
    "DFTB3-D3H5 crystal": (
        dftb.DFTB,
        {"a": BOX},
        THIRD
        | {"h5_correction": True, "halogen_correction": True, "disp": "d3zero"}
        | {"point_charges": CHARGES},
    ),
    "DFTB slab": (
        dftb.DFTB,
        SLAB,
        THIRD | {"third_order": "onsite", "field": (0, 0, 0.002), "disp": "lj", "terms": OWN},
    ),
    "DFTB shells and spins": (
        dftb.DFTB,
        {"charge": 1, "spin": 1},
        THIRD | {"shell_resolved": True, "disp": "d3bj", "temperature": 2000},
    ),
    "PM6-D3H4 in a solvent": (
        nddo.NDDO,
        {},
        {"method": "PM6-D3H4", "dielectric": 30, "field": FIELD, "point_charges": CHARGES},
    ),
    "PM6 crystal": (nddo.NDDO, {"a": BOX}, {"point_charges": CHARGES, "disp": "lj", "terms": OWN}),
    "PM6 peptide": (nddo.NDDO, {"atoms": "ala3"}, {"peptide_correction": True, "disp": "d3zero"}),
}
SLOW = "DFTB shells and spins", "PM6 peptide"


def with_every_term(name, **arguments):
    """The free energy, charges, gradient and any stress of one of `EVERY_TERM`."""
    method, system, options = EVERY_TERM[name]
    mol = molecule(**{"atoms": solvated_halide()} | system)
    mf = method(mol, **arguments).run(conv_tol=1e-8, **options)
    assert mf.converged and mf.solver_used == arguments["solver"]
    gradients = mf.Gradients()
    return mf.e_free, mf.charges, gradients.kernel(), gradients.get_stress() if "a" in system else 0


def assert_same(found, expected):
    for a, b, tolerance in zip(found, expected, (1e-7, 1e-6, 1e-6, 1e-8), strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in EVERY_TERM]
)
def test_every_term_works_with_every_solver(name):
    dense = with_every_term(name, solver="dense")
    for solver in ("sp2", "local"):
        assert_same(with_every_term(name, solver=solver), dense)


@pytest.mark.slow
def test_every_term_works_on_mpi(tmp_path):
    for name in EVERY_TERM:
        np.savez(tmp_path / f"{name}.npz", *with_every_term(name, solver="dense"))
    launch(2, __file__, tmp_path)


if __name__ == "__main__":
    for comm in communicators([2]):
        for case in EVERY_TERM:
            stored = list(np.load(Path(sys.argv[1], f"{case}.npz")).values())
            assert_same(with_every_term(case, solver="sp2", comm=comm), stored)
