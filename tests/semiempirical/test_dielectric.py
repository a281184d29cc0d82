import json
from pathlib import Path

import numpy as np
import pytest
from dftb.systems import SKEWED, WATER, molecule
from pyscf import gto
from scipy.integrate import quad
from scipy.spatial.distance import cdist

from pyscf_ext import dftb, nddo, samples
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.electrostatics import _coulomb
from pyscf_ext.semiempirical.matrices import Domain
from pyscf_ext.semiempirical.terms import GeneralisedBorn, Sites, _born, _born_tiles

REFERENCE = json.loads((Path(__file__).parents[1] / "data/surroundings.json").read_text("utf-8"))
BOHR = 0.52917721092


def bound(term, mol):
    return term.at(dftb.DFTB(mol)._prepare().hamiltonian.sites)


@pytest.mark.parametrize("solver", ["dense", "sp2", "local"])
def test_acetate_equals_dftbplus(solver):
    mf = dftb.DFTB(molecule("acetate", charge=-1), solver=solver)
    mf.run(dielectric=78.4, conv_tol=1e-8)
    assert mf.e_free == pytest.approx(REFERENCE["acetate"]["e_free"], abs=1e-7)
    np.testing.assert_allclose(mf.Gradients().kernel(), REFERENCE["acetate"]["gradient"], atol=1e-6)


@pytest.mark.parametrize("method", [dftb.DFTB, nddo.NDDO])
def test_an_ion_has_borns_energy(method):
    ion = gto.M(atom="O 0 0 0", charge=-2, verbose=0)
    solvation = method(ion).run(dielectric=4).e_tot - method(ion).run().e_tot
    assert solvation == pytest.approx(-0.75 * 4 / (2 * (1.5 - 0.09) / BOHR), abs=1e-12)


@pytest.mark.parametrize("distance", [1.8, 3.5, 8.0, 30.0, 60.0])
def test_born_radii_follow_from_the_integral_over_the_other_sphere(distance):
    mol = gto.M(atom=[("H", (0, 0, 0)), ("S", (0, 0, distance))], unit="Bohr", spin=1, verbose=0)
    term = bound(GeneralisedBorn(2, radii={"H": 0.5}, descreening={"S": 1.1}), mol)
    own, other = 0.5 / BOHR, 1.1 * 1.8 / BOHR

    def covered(d):  # the share of a shell of radius d about the hydrogen that the sphere holds
        return np.clip((1 - (d * d + distance**2 - other**2) / (2 * d * distance)) / 2, 0, 1)

    corner = [abs(distance - other)]
    integral = quad(lambda d: covered(d) / d**2, own, distance + other, points=corner)[0]
    psi = integral * (own - 0.09 / BOHR)
    inverse = 1 / (own - 0.09 / BOHR) - np.tanh(psi - 0.8 * psi**2 + 4.85 * psi**3) / own
    assert 1 / term.born_radii[0] == pytest.approx(inverse, abs=1e-12)


def test_a_long_molecule_with_and_without_the_stored_matrix(monkeypatch):
    atoms = samples.geometry("ala10")
    mol = gto.M(atom=atoms + [(e, np.add(x, [40, 9, 0])) for e, x in WATER], verbose=0)
    term, rng = bound(GeneralisedBorn(78.4), mol), np.random.default_rng(0)
    q, shift = rng.normal(size=mol.natm), rng.normal(size=(mol.natm, 3))
    r2, product = cdist(*[mol.atom_coords()] * 2) ** 2, np.outer(*[term.born_radii] * 2)
    expected = (1 / 78.4 - 1) / np.sqrt(r2 + product * np.exp(-r2 / (4 * product)))
    np.testing.assert_allclose(term.kernel(q), expected, atol=1e-13)
    monkeypatch.setattr(_born, "_STORED", 0)
    term = bound(GeneralisedBorn(78.4), mol)
    np.testing.assert_allclose(term.potential(q), expected @ q, atol=1e-12)
    moved = [
        mol.set_geom_(mol.atom_coords() + h * shift, "Bohr", inplace=False) for h in (1e-5, -1e-5)
    ]
    ahead, behind = (bound(GeneralisedBorn(78.4), one).energy(q) for one in moved)
    assert np.vdot(term.derivatives(q, q)[0], shift) == pytest.approx((ahead - behind) / 2e-5, 1e-7)


def split_everything(monkeypatch):
    monkeypatch.setattr(_born, "_STORED", 0)
    for name, value in ("_SPLIT_SCREENING", 0), ("_SPLIT_INTERACTION", 0), ("_POINTS", np.inf):
        monkeypatch.setattr(_born_tiles, name, value)


def test_near_pairs_and_meshes_give_the_sums_over_all_pairs(monkeypatch):
    rng = np.random.default_rng(1)
    pieces = [(samples.geometry("ala10"), 0), (samples.water_droplet(60), 30), (WATER, 75)]
    coords = [np.array([x for _, x in atoms]) for atoms, _ in pieces]
    coords = [x - x.mean(axis=0) + (at, 0, 0) for x, (_, at) in zip(coords, pieces, strict=True)]
    numbers = np.array([gto.charge(symbol) for atoms, _ in pieces for symbol, _ in atoms])
    sites = Sites(Geometry(numbers, np.vstack(coords) / BOHR), Domain())
    q, q_out = rng.uniform(-0.5, 0.5, (2, len(numbers)))
    whole = GeneralisedBorn(78.4).at(sites)
    r2, product = cdist(*[sites.geometry.coords] * 2) ** 2, np.outer(*[whole.born_radii] * 2)
    expected = (1 / 78.4 - 1) / np.sqrt(r2 + product * np.exp(-r2 / (4 * product))) @ q
    split_everything(monkeypatch)
    monkeypatch.setattr(_coulomb, "_SITE_COST", -np.inf)
    split = GeneralisedBorn(78.4).at(sites)
    assert split._screening._terms and split._interaction._coulomb[0]._near
    assert np.abs(1 / split.born_radii - 1 / whole.born_radii).max() < 3e-10
    errors = []
    for split.tolerance in 1e-2, 1e-4, 1e-6, 1e-8:
        errors.append(np.abs(split.potential(q) - expected).max())
        assert errors[-1] < split.tolerance
    assert errors[0] > 1e3 * errors[-1]
    assert np.abs(split.derivatives(q, q_out)[0] - whole.derivatives(q, q_out)[0]).max() < 3e-9


@pytest.mark.parametrize("method", [dftb.DFTB, nddo.NDDO])
def test_a_whole_calculation_with_split_sums(monkeypatch, method):
    mol = molecule(samples.water_droplet(12))
    exact = method(mol).run(dielectric=78.4, conv_tol=1e-9)
    split_everything(monkeypatch)
    mf = method(mol, solver="local").run(dielectric=78.4, conv_tol=1e-7)
    assert mf.converged and mf.e_tot == pytest.approx(exact.e_tot, abs=1e-8)
    assert np.abs(mf.Gradients().kernel() - exact.Gradients().kernel()).max() < 2e-7


def test_bad_input():
    with pytest.raises(ValueError, match="at least 1"):
        dftb.DFTB(molecule(WATER)).run(dielectric=0.5)
    with pytest.raises(TypeError, match="real number"):
        dftb.DFTB(molecule(WATER)).run(dielectric="water")
    with pytest.raises(NotImplementedError, match="cannot fill a Cell"):
        dftb.DFTB(molecule(WATER, SKEWED)).run(dielectric=2)
    with pytest.raises(ValueError, match="no radius for Ti"):
        dftb.DFTB(gto.M(atom="Ti 0 0 0; O 0 0 1.6", verbose=0), "tiorg").run(dielectric=2)
    with pytest.raises(ValueError, match="'Xx', which is no element"):
        GeneralisedBorn(2, radii={"Xx": 1})
