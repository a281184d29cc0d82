import numpy as np
import pytest
from dftb.systems import SKEWED, WATER, molecule
from pyscf import gto
from pyscf.hessian import thermo

from pyscf_ext import dftb, dynamics, nddo


def moved(mol, shift):
    return mol.set_geom_(mol.atom_coords() + shift, "Bohr", inplace=False)


@pytest.mark.parametrize("method", [dftb.DFTB, nddo.NDDO])
def test_curvature_of_the_energy_and_slope_of_the_dipole(method):
    mol = molecule(WATER)
    mf = method(mol).run(conv_tol=1e-9)
    energy, hessian = mf.e_tot, mf.Hessian()
    second, shift = hessian.kernel(), 1e-3 * np.random.default_rng(0).normal(size=(3, 3))
    assert mf.e_tot == energy and mf.mol is mol
    ahead, behind = (method(moved(mol, s * shift)).run(conv_tol=1e-10) for s in (1, -1))
    expected = ahead.e_tot + behind.e_tot - 2 * energy
    assert np.einsum("abxy,ax,by", second, shift, shift) == pytest.approx(expected, rel=1e-4)
    change = (ahead.dip_moment(unit="AU") - behind.dip_moment(unit="AU")) / 2
    assert np.einsum("axy,ax->y", hessian.dipole_derivatives, shift) == pytest.approx(
        change, abs=1e-7
    )


def test_the_intensity_of_a_diatomic():
    def at(length):
        return dftb.DFTB(gto.M(atom=f"C 0 0 0; O 0 0 {length}", verbose=0)).run(conv_tol=1e-10)

    slope = (at(1.101).dip_moment() - at(1.099).dip_moment())[2] / 0.002  # debye / Å
    _, intensities = at(1.1).Hessian().infrared()
    assert intensities == pytest.approx([42.2561 * slope**2 * (1 / 12.011 + 1 / 15.999)], rel=1e-4)


def test_it_feeds_thermochemistry_and_wigner_sampling():
    mol = gto.M(atom="O 0 0 0; H 0 0.7766 0.5765; H 0 -0.7766 0.5765", symmetry=True, verbose=0)
    mf = dftb.DFTB(mol).run()
    hessian = mf.Hessian().kernel()
    modes = thermo.harmonic_analysis(mol, hessian)
    assert 1400 < modes["freq_wavenumber"][0] < 1700 and len(modes["freq_wavenumber"]) == 3
    assert thermo.thermo(mf, modes["freq_au"])["ZPE"][0] == pytest.approx(0.021, abs=0.001)
    coords = np.array([start[0] for start in dynamics.wigner(mol, hessian, 20)])
    assert 0.03 < np.std(np.linalg.norm(coords[:, 0] - coords[:, 1], axis=1)) < 0.3


def test_a_cell_keeps_the_acoustic_sum_rule():
    hessian = dftb.DFTB(molecule(WATER, SKEWED)).Hessian()
    assert abs(hessian.kernel().sum(axis=0)).max() < 1e-5 < abs(hessian.de).max()
    with pytest.raises(NotImplementedError, match="no dipole"):
        hessian.infrared()


def test_an_scf_that_fails_is_an_error():
    mf = dftb.DFTB(molecule(WATER)).run()
    with pytest.raises(RuntimeError, match="did not converge with atom 0"):
        mf.set(max_cycle=1).Hessian().kernel()
