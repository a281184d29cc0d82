"""The optional terms, and NDDO's rows of the finite-difference test of all terms."""

import io
import pickle

import numpy as np
import pytest
from nddo.molecules import ANY_BASIS, atoms_of, cases, molecule
from semiempirical import test_terms as shared

from pyscf_ext.nddo import NDDO, terms
from pyscf_ext.semiempirical.ase import Calculator

ATOMS = {case["name"]: case["atoms"] for case in cases("terms")}
BOX = np.array([[6.1, 0.3, 0], [1.9, 5.6, 0.2], [-1.2, 1.5, 6.4]])
SHEET = np.array([[4.1, 0.3, 0], [0.9, 4.6, 0], [0, 0, 20]])
OPEN = {"low_dim_ft_type": "inf_vacuum"}
ALKYNE = [("C", (0, 0, 0)), ("C", (0.1, 0, 1.26)), ("H", (0, 0.1, -1.05)), ("H", (0, 0.2, 2.3))]
TITANIA = [("Ti", (0, 0, 0)), ("O", (1.6, 0.3, 0)), ("O", (-0.7, 1.5, 0.2))]
WATER = "water"
TRIMER = terms.atoms_of("PM6", np.array([8, 1, 1] * 3))
H4 = [terms.HydrogenBonds(TRIMER), terms.HydrogenRepulsion(TRIMER)]
SLOW = ("wire", "slab", "charged cell", "own core")
ROWS = {
    "shared": (WATER, {}, {"field": shared.FIELD, "point_charges": shared.CHARGES}),
    "dielectric": ("acetate", {"charge": -1}, {"dielectric": 78.4, "method": "RM1"}),
    "triple bond": (ALKYNE, {}, {"smooth_triple_bond": True}),
    "peptide": (ATOMS["Formamide_dimer"], {}, {"peptide_correction": True, "method": "PM6-D3H4"}),
    "ion pair": (ATOMS["ion pair"], {}, {"method": "PM6-D3H4"}),
    "own core": ([("Fe", (0, 0, 0)), ("Cl", (0.3, 0.4, 2.1))], {"charge": -1}, {}),
    "cell": (atoms_of("3 waters"), {"a": BOX}, {"terms": H4, "kmesh": (2, 1, 1)}),
    "tapered cell": (WATER, {"a": BOX}, {"coulomb_taper": True, "kmesh": (1, 1, 1)}),
    "charged cell": (WATER, {"a": BOX, "charge": 1, "spin": 1}, {"kmesh": (1, 1, 1)}),
    "slab": (WATER, {"a": SHEET, "dimension": 2}, {}),
    "wire": (TITANIA, {"a": np.diag([4.1, 20, 20]), "dimension": 1} | OPEN, {}),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in ROWS]
)
def test_derivatives_of_every_term_and_of_their_sum(name, monkeypatch):
    monkeypatch.setitem(shared.CASES, name, (NDDO, *ROWS[name]))
    shared.test_every_term_has_the_derivatives_of_its_energy(name)
    shared.test_forces_and_stress_are_the_derivatives_of_the_free_energy(name)


def acetylene(r):
    return molecule(
        [("H", (0, 0, -1.06)), ("C", (0, 0, 0)), ("C", (0, 0, r)), ("H", (0, 0, r + 1.06))]
    )


@pytest.mark.parametrize("smooth", [False, True])
def test_a_scanner_warns_of_the_step_that_the_smooth_form_lacks(smooth):
    log = io.StringIO()
    scanner = (
        NDDO(acetylene(1.2)).set(smooth_triple_bond=smooth, verbose=2, stdout=log).as_scanner()
    )
    before, after = (627.5095 * scanner(acetylene(r)) for r in (1.26999, 1.27001))
    assert after - before == pytest.approx(0 if smooth else -12, abs=0.01)
    assert ("smooth_triple_bond=True" in log.getvalue()) != smooth


@pytest.mark.parametrize(
    ("r", "added"), [(1.20, 0), (1.24, -1.143310547), (1.30, 2.329833984), (1.34, 0)]
)
def test_smooth_form_is_that_of_mopac_23(r, added):
    """12 [1 - 10 x³ + 15 x⁴ - 6 x⁵ + (25 x - 5) x³ (1 - x)³] at x = 1/4 and 3/4, less the step."""
    step, smooth = (NDDO(acetylene(r)).run(smooth_triple_bond=flag) for flag in (False, True))
    assert smooth.heat_of_formation - step.heat_of_formation == pytest.approx(added, abs=1e-6)


def test_field_couples_to_the_whole_dipole():
    def energy(field):
        return NDDO(molecule("formaldehyde")).run(field=field, conv_tol=1e-9).e_tot

    slopes = [(energy(-1e-4 * axis) - energy(1e-4 * axis)) / 2e-4 for axis in np.eye(3)]
    assert slopes == pytest.approx(NDDO(molecule("formaldehyde")).run().dip_moment("AU"), abs=1e-5)


def test_a_pickled_result_keeps_its_heat():
    mf = NDDO(molecule("water")).run()
    assert pickle.loads(pickle.dumps(mf)).heat_of_formation == mf.heat_of_formation


def test_mopac_gradient_may_be_set_after_the_run():
    mol = molecule("NMe3")
    mf, expected = NDDO(mol).run(), NDDO(mol).run(mopac_gradient=True).Gradients().kernel()
    exact = mf.Gradients().kernel()
    assert abs(exact - expected).max() > 1e-4
    assert mf.set(mopac_gradient=True).Gradients().kernel() == pytest.approx(expected, abs=1e-12)
    assert mf.set(mopac_gradient=False).Gradients().kernel() == pytest.approx(exact, abs=1e-12)


def test_calculator_takes_a_method_and_kernel_a_density():
    ase = pytest.importorskip("ase")
    mf = NDDO(molecule("water"), "AM1").run(conv_tol=1e-8)
    atoms = ase.Atoms(
        *zip(*atoms_of("water"), strict=True), calculator=Calculator(NDDO, method="AM1")
    )
    assert atoms.get_potential_energy() == pytest.approx(mf.e_tot * 27.211386, rel=1e-7)
    assert NDDO(mf.mol, "AM1").run(mf.make_rdm1()).cycles == 1


def test_only_pairs_that_occur_need_parameters():
    def run(*symbols):
        atoms = [(symbol, (0, 0.3 * k, 2.5 * k)) for k, symbol in enumerate(symbols)]
        return NDDO(molecule(atoms, basis=ANY_BASIS, spin=None)).run()

    with pytest.raises(ValueError, match=r"PM6 has no parameters for the pair Zn-Pt\. .*H, "):
        run("Pt", "Zn")
    with pytest.raises(ValueError, match="pair Na-Mo"):
        NDDO(molecule([("Mo", (0, 0, 0)), ("Na", (0, 0, 3))], spin=1), "AM1").run()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "AM1", "smooth_triple_bond": True}, "option of PM6"),
        ({"method": "PM6-D3H4", "disp": "d3zero"}, "would add to the dispersion"),
        ({"peptide_correction": "MMOK"}, "peptide_correction='MMOK'"),
    ],
)
def test_options_that_do_not_apply_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        NDDO(molecule("water")).run(**options)
