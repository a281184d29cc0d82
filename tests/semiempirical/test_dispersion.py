import json
from pathlib import Path

import numpy as np
import pytest
from dftb.systems import WATER, molecule
from dftd3 import interface as d3
from dftd4 import interface as d4
from pyscf.pbc import gto

from pyscf_ext import dftb, nddo, samples
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.matrices import Domain
from pyscf_ext.semiempirical.terms import (
    D3Dispersion,
    D4Dispersion,
    Sites,
    SlaterKirkwood,
    _dispersion,
)

REFERENCE = json.loads((Path(__file__).parents[1] / "data/surroundings.json").read_text("utf-8"))
LATTICE = np.array([[4, 0, 0], [0.5, 4.2, 0], [0.3, -0.4, 4.5]])
D4 = {"s8": 1.29, "a1": 0.6, "a2": 4.88}


def added(mf, **options):
    return mf.copy().run(**options).e_tot - mf.run().e_tot


def test_lennard_jones_equals_dftbplus():
    expected = REFERENCE["lennard_jones"]
    energy = added(dftb.DFTB(molecule("uracil")), disp="lj")
    assert energy == pytest.approx(expected["uracil"], abs=1e-7)
    cell = gto.M(atom=samples.geometry("methanol"), a=LATTICE, verbose=0)
    bound, free = (dftb.DFTB(cell).run(disp=disp) for disp in ("lj", None))
    assert bound.e_tot - free.e_tot == pytest.approx(expected["cell"], abs=1e-8)
    stress = bound.Gradients().get_stress() - free.Gradients().get_stress()
    np.testing.assert_allclose(stress, expected["stress"], atol=1e-10)


@pytest.mark.parametrize("disp", ["lj", "d3bj"])
def test_a_slab_does_not_feel_its_third_lattice_vector(disp):
    def energy(height, **options):
        cell = gto.M(atom=WATER, a=np.diag([5, 5.5, height]), verbose=0, **options)
        return added(dftb.DFTB(cell, "3ob"), disp=disp)

    slab = energy(4, dimension=2, low_dim_ft_type="inf_vacuum")
    assert slab == pytest.approx(energy(150), abs=1e-9)
    assert abs(slab - energy(4)) > 1e-5


def waters(term, lengths, counts, dimension):
    """The energy of `term` for a block of cells with one water each; lengths are in bohr."""
    water, lattice = Geometry.of(molecule(WATER)), np.diag(lengths).astype(float)
    shifts = np.indices(counts).reshape(3, -1).T @ lattice
    coords, whole = (shifts[:, None] + water.coords).reshape(-1, 3), lattice * counts
    numbers = np.tile(water.numbers, len(shifts))
    geometry = Geometry(numbers, coords, whole if dimension else None, dimension=dimension)
    return term.at(Sites(geometry, Domain())).energy(np.zeros(0))


def test_d4_of_a_wire_is_the_increment_of_long_chains():
    term, lengths = D4Dispersion(**D4), (5.6, 9, 9)
    longer, shorter = (waters(term, lengths, (n, 1, 1), 0) for n in (41, 40))
    assert waters(term, lengths, (1, 1, 1), 1) == pytest.approx(longer - shorter, abs=2e-7)


def test_d4_of_a_slab_is_the_increment_of_large_sheets():
    term, lengths = D4Dispersion(**D4, s9=0, cutoff=40), (6.6, 7, 9)
    sheets = [waters(term, lengths, (n, n, 1), 0) for n in (9, 10, 11)]
    assert waters(term, lengths, (1, 1, 1), 2) == pytest.approx(np.diff(sheets, 2)[0] / 2, abs=1e-6)


@pytest.mark.parametrize(("lengths", "counts"), [((6, 6, 7), (2, 1, 1)), ((6, 6, 100), (6, 6, 1))])
def test_d4_does_not_depend_on_the_cell(lengths, counts):
    """That of DFTB+ 25.1 does, and so does the package's in a long cell."""
    term = D4Dispersion(**D4, cutoff3=15)
    whole = waters(term, lengths, counts, 3) / np.prod(counts)
    assert waters(term, lengths, (1, 1, 1), 3) == pytest.approx(whole, abs=1e-8)


def test_d4_warns_of_a_long_cell_that_it_cannot_afford_to_repeat(monkeypatch):
    monkeypatch.setattr(_dispersion, "_D4_MOST_ATOMS", 12)
    with pytest.warns(UserWarning, match="17 times as long"):
        waters(D4Dispersion(**D4), (6, 6, 100), (1, 1, 1), 3)


def test_the_sum_of_a_crystal_converges_as_the_cube_of_its_cutoff():
    terms = [D3Dispersion("bj", cutoff, **D4) for cutoff in (30, 60, 120)]
    steps = np.diff([waters(term, (6, 6, 7), (1, 1, 1), 3) for term in terms])
    assert steps[0] / steps[1] == pytest.approx(8, rel=0.03)


@pytest.mark.parametrize("name", ["molecule", "cell"])
def test_slater_kirkwood_equals_dftbplus(name):
    values = {"C": (1.06, 3.8, 2.5), "O": (0.56, 3.8, 3.15), "H": (0.386, 3.5, 0.8)}
    mol = molecule("methanol", LATTICE if name == "cell" else None)
    term = SlaterKirkwood(*np.transpose([values[element] for element in mol.elements]))
    term, expected = term.at(Sites(Geometry.of(mol), Domain())), REFERENCE["slater_kirkwood"][name]
    gradient, virial = term.derivatives(np.zeros(0), np.zeros(0))
    assert term.energy(np.zeros(0)) == pytest.approx(expected["e_free"], abs=1e-8)
    np.testing.assert_allclose(gradient, expected["gradient"], atol=1e-9)
    if name == "cell":
        np.testing.assert_allclose(virial / mol.vol, expected["stress"], atol=1e-10)
    with pytest.raises(ValueError, match="values for 6 atoms, not 3"):
        dftb.DFTB(molecule(WATER)).run(terms=[term])
    with pytest.raises(ValueError, match="a positive number for each atom"):
        SlaterKirkwood([1, 1], [1, 0], [1, 1])


@pytest.mark.parametrize("name", ["3ob", "mio", "matsci", "pbc"])
def test_d4_has_the_constants_of_each_set(name):
    mol = molecule("acetate", charge=-1)
    model = d4.DispersionModel(mol.atom_charges(), mol.atom_coords(), -1)
    expected = model.get_dispersion(d4.DampingParam(method=f"dftb({name})"), False)["energy"]
    assert added(dftb.DFTB(mol, name), disp="D4") == pytest.approx(expected, abs=1e-9)


def test_d3_with_published_and_own_constants():
    mol = molecule("benzene")
    model = d3.DispersionModel(mol.atom_charges(), mol.atom_coords())
    expected = model.get_dispersion(d3.RationalDampingParam(method="dftb3"), False)["energy"]
    own = {"a1": 0.5719, "a2": 3.6017, "s8": 0.5883}
    assert added(dftb.DFTB(mol), disp="d3bj", disp_constants=own) == pytest.approx(
        expected, abs=1e-9
    )
    damping = d3.RationalDampingParam(a1=0.746, a2=4.191, s8=3.209, s9=0)  # from 3ob's README
    expected = model.get_dispersion(damping, False)["energy"]
    assert added(dftb.DFTB(mol, "3ob"), disp="d3bj") == pytest.approx(expected, abs=1e-9)
    own = {"s8": 0.6, "rs6": 0.75, "bet": 0.05}
    expected = model.get_dispersion(d3.ModifiedZeroDampingParam(**own, s9=0), False)["energy"]
    found = added(dftb.DFTB(mol), disp="d3zerom", disp_constants=own)
    assert found == pytest.approx(expected, abs=1e-9)
    # What MOPAC 22.0.6 prints for PM6-D3, in kcal/mol.
    assert 627.5095 * added(nddo.NDDO(mol), disp="d3zero") == pytest.approx(-1.61517, abs=1e-4)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"disp": "d2"}, "Use one of"),
        ({"disp": "d3bj"}, "no published constants for mio.*'d4', 'lj'"),
        ({"disp": "d3bj", "disp_constants": {"s8": 1}}, "needs the constants s8, a1, a2"),
        ({"disp": "d4", "disp_constants": {"s7": 1}}, "may have s6"),
        ({"disp": "d4", "disp_constants": {"s8": np.nan}}, "s8 holds NaN"),
        ({"disp": "d4", "disp_constants": {"cutoff3": -1}}, "cutoff3=-1.0 must be 2 to 500"),
        ({"disp_constants": {"s8": 1}}, "without disp"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        dftb.DFTB(molecule(WATER)).run(**options)
