import json
from pathlib import Path

import numpy as np
import pytest
from dftb.systems import WATER, molecule
from dftd3 import interface as d3
from dftd4 import interface as d4
from pyscf.pbc import gto

from pyscf_ext import dftb, nddo, samples

REFERENCE = json.loads((Path(__file__).parents[1] / "data/surroundings.json").read_text("utf-8"))
LATTICE = np.array([[4, 0, 0], [0.5, 4.2, 0], [0.3, -0.4, 4.5]])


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


def test_d4_refuses_a_slab():
    cell = gto.M(
        atom=WATER, a=LATTICE.round(), dimension=2, low_dim_ft_type="inf_vacuum", verbose=0
    )
    with pytest.raises(NotImplementedError, match="wire or slab"):
        dftb.DFTB(cell).run(disp="d4")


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
        ({"disp_constants": {"s8": 1}}, "without disp"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        dftb.DFTB(molecule(WATER)).run(**options)
