"""Heats, charges, dipoles and gradients against MOPAC 22.0.6."""

import numpy as np
import pytest
from nddo.molecules import ANY_BASIS, CASES, KCAL_PER_ANGSTROM, cases, molecule, name_of
from pyscf.data import nist

from pyscf_ext import samples
from pyscf_ext.nddo import NDDO


def each(cases, quick=1):
    """All but every `quick`-th case are slow."""
    rows = [
        pytest.param(
            case, id=f"{case['method']}-{name_of(case)}", marks=[pytest.mark.slow] * bool(k % quick)
        )
        for k, case in enumerate(cases)
    ]
    return pytest.mark.parametrize("case", rows)


def calculation(case, **options):
    atoms = case.get("atoms") or samples.geometry(name_of(case))
    mol = molecule(atoms, charge=case["charge"], spin=None, basis=ANY_BASIS)
    mol.spin = case["spin"]  # of the valence electrons: a lanthanide's core can hold an odd number
    return NDDO(mol, case["method"]).run(peptide_correction="peptide" in case, **options)


# MOPAC stops at a higher solution for these atoms; its occupations of s, x, y, z for each spin.
HIGHER = {"Li": ([0, 1, 0, 0], [0, 0, 0, 0]), "S": ([1, 1, 1, 1], [1, 1, 0, 0])}


@each([case for case in cases("g2") if case["name"] not in HIGHER], quick=4)
def test_g2_molecules_match_mopac(case):
    assert_close(case)


@each([case for case in cases("g2") if case["name"] == "Be"])
def test_an_atom_whose_first_orbitals_are_exact(case):
    assert_close(case)


@each([case for case in cases("g2") if case["name"] in HIGHER])
def test_two_atoms_have_a_lower_solution_than_mopacs(case):
    mf = calculation(case, conv_tol=1e-9)
    assert mf.converged and mf.heat_of_formation < case["heat_of_formation_kcal"] - 10
    dms = mf.make_rdm1()
    for dm, fock in zip(dms, mf._result()[0].hamiltonian.fock(list(dms))[0], strict=True):
        assert abs(dm @ dm - dm).max() < 1e-10 and abs(fock @ dm - dm @ fock).max() < 1e-8
    mf.kernel([np.diag(np.pad(row, (0, len(dms[0]) - 4))) for row in HIGHER[case["name"]]])
    assert mf.heat_of_formation == pytest.approx(case["heat_of_formation_kcal"], abs=3e-3)


@each(cases("elements"), quick=9)
def test_a_compound_of_every_element_matches_mopac(case):
    assert_close(case)


@each(cases("terms"))
def test_d3h4_and_the_peptide_term_match_mopac(case):
    assert_close(case)


def assert_close(case):
    mf = calculation(case, mopac_gradient=True)
    assert mf.converged
    assert abs(mf.heat_of_formation - case["heat_of_formation_kcal"]) < 3e-3
    # MOPAC's D3H4 gradient is not quite the slope of its heat; test_terms.py shows that ours is.
    if "charges" in case and case["method"] != "PM6-D3H4":
        gradient = mf.Gradients().kernel() * KCAL_PER_ANGSTROM
        assert abs(gradient - case["gradient_kcal_per_angstrom"]).max() < 0.05


def test_every_element_has_a_compound():
    covered = {(case["method"], case["atoms"][0][0]) for case in cases("elements")}
    counts = {"PM6": 70, "AM1": 42, "PM3": 42, "MNDO": 41, "RM1": 25}
    assert {method: sum(m == method for m, _ in covered) for method in counts} == counts


@each(CASES)
def test_matches_mopac(case):
    mf = calculation(case, mopac_gradient=True)
    assert mf.converged
    assert abs(mf.heat_of_formation - case["heat_of_formation_kcal"]) < 2e-3
    assert abs(mf.charges - case["charges"]).max() < 1e-4
    gradient = mf.Gradients().kernel() * KCAL_PER_ANGSTROM
    assert abs(gradient - case["gradient_kcal_per_angstrom"]).max() < 0.02
    if "dipole_debye" in case:  # MOPAC takes an ion's about its centre of mass
        centre = np.average(mf.mol.atom_coords(), axis=0, weights=mf.mol.atom_mass_list(True))
        dipole = mf.dip_moment() - case["charge"] * centre * nist.AU2DEBYE
        assert abs(dipole - case["dipole_debye"]).max() < 1e-3


@each([case for case in CASES if "slopes" in case])
def test_default_gradient_is_the_slope_of_mopacs_heat(case):
    """MOPAC's own gradient lacks the planar-nitrogen term that its heat has."""
    atoms, axes, slopes = zip(*case["slopes"], strict=True)
    gradient = calculation(case).Gradients().kernel() * KCAL_PER_ANGSTROM
    assert abs(gradient[atoms, axes] - slopes).max() < 5e-3
    assert abs(np.array(case["gradient_kcal_per_angstrom"])[atoms, axes] - slopes).max() > 0.1


@pytest.mark.parametrize("method", ["PM6", "MNDO", "AM1", "PM3"])
@pytest.mark.parametrize(
    ("symbol", "spin", "heat"),
    [("H", 1, 52.102), ("C", 2, 170.89), ("N", 3, 113.0), ("O", 2, 59.559), ("F", 1, 18.89)],
)
def test_free_atom_has_its_experimental_heat(method, symbol, spin, heat):
    mf = NDDO(molecule([(symbol, (0, 0, 0))], spin=spin), method).run()
    assert mf.converged
    assert mf.heat_of_formation == pytest.approx(heat, abs=1e-6)
    assert not mf.Gradients().kernel().any()
