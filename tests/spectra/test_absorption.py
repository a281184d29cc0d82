import numpy as np
import pytest
from dftb.systems import molecule, moved, run
from numpy.testing import assert_allclose
from pyscf import gto, scf

from pyscf_ext.dftb.response import TDDFT
from pyscf_ext.spectra import Spectrum, absorption

EV = 27.211386


@pytest.mark.parametrize("shape", ["gaussian", "lorentzian"])
def test_a_line_has_its_width_and_the_area_of_the_sum_rule(shape):
    grid = np.linspace(1, 99, 9801)
    line = Spectrum([50 / EV], [0.5], 0.2, shape, grid)
    sigma = line.cross_section
    assert sigma.sum() * 0.01 == pytest.approx(0.5 * 1.0976, rel=2e-3)  # pi e^2 hbar / 2 eps0 m c
    assert_allclose(np.interp([49.9, 50.1], grid, sigma), sigma.max() / 2, rtol=1e-4)
    # f = 4.319e-9 times the integral of the molar absorptivity over the wavenumber
    assert 4.319e-9 * line.molar_absorptivity.sum() * 80.655 == pytest.approx(0.5, rel=2e-3)
    assert line.wavelengths[0] == pytest.approx(1239.84, abs=0.01) and not line.error.any()


def pyscf_td(mol):
    return mol.RKS(xc="lda").density_fit().set(conv_tol=1e-11).TDA().set(nstates=2)


def solved_pyscf(mol):
    td = pyscf_td(mol)
    td._scf.grids.level = 0
    td._scf.run()
    return td


@pytest.mark.parametrize(
    ("make", "mol"),
    [
        (lambda mol: TDDFT(run(mol)).set(nstates=5), molecule("formaldehyde")),
        (solved_pyscf, gto.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0)),
    ],
)
def test_an_ensemble_is_the_mean_of_its_members(make, mol, tmp_path):
    shifts = 0.05 * np.random.default_rng(0).standard_normal((3, mol.natm, 3))
    td, grid = make(mol), np.linspace(3, 25, 200)
    own = absorption(td, grid=grid).cross_section
    ensemble = absorption(td, [(mol.atom_coords() + q, 0 * q) for q in shifts], grid=grid)
    mols = [mol.set_geom_(mol.atom_coords() + q, unit="Bohr", inplace=False) for q in shifts]
    members = np.array([absorption(make(m), grid=grid).cross_section for m in mols])
    assert members.max() > 0.1
    assert_allclose(ensemble.cross_section, members.mean(axis=0), atol=1e-4)
    assert_allclose(ensemble.error, members.std(axis=0, ddof=1) / 3**0.5, atol=1e-4)
    assert_allclose(absorption(td.run(), grid=grid).cross_section, own, atol=1e-4)
    ensemble.plot(tmp_path / "spectrum.png", "nm", label="ensemble")
    assert (tmp_path / "spectrum.png").stat().st_size > 5000


def test_a_geometry_that_fails_is_named():
    mol = molecule("H 0 0 0; H 0 0 0.74")
    td, apart = TDDFT(run(mol)).set(nstates=1), moved(mol, [[0, 0, 0], [0, 0, 40]]).atom_coords()
    with pytest.warns(UserWarning, match="1 of 2 geometries failed. At 0"):
        result = absorption(td, [apart, mol.atom_coords()])
    assert list(result.failed) == [0] and result.complete_below == pytest.approx(td.run().e[0] * EV)
    with pytest.raises(RuntimeError, match="1 of 1 geometries failed"):
        absorption(td, [apart])


def test_bad_input():
    td = TDDFT(run(molecule("water")))
    for options, words in [
        ({"width": 0}, "width=0"),
        ({"shape": "voigt"}, "'gaussian', 'lorentzian'"),
        ({"grid": [0, 1]}, "above zero"),
        ({"geometries": []}, "is empty"),
        ({"geometries": td.mol.atom_coords()}, r"shape \(3,\)"),
    ]:
        with pytest.raises(ValueError, match=words):
            absorption(td, **options)
    with pytest.raises(ValueError, match="Triplets"):
        absorption(td.set(singlet=False))
    with pytest.raises(TypeError, match="td is a RHF"):
        absorption(scf.RHF(gto.M(atom="He")))
    with pytest.raises(ValueError, match=r"\[2\] states, but f has \[1\]"):
        Spectrum([0.1, 0.2], [1.0])
