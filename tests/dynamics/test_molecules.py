import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyscf import dft, gto, mcscf, scf, tdscf
from pyscf.data import nist
from pyscf.hessian import thermo

from pyscf_ext import samples
from pyscf_ext.dynamics import ConvergenceError, SurfaceHopping, Trajectory, run_ensemble, wigner
from pyscf_ext.dynamics.surfaces import nuclear_masses, surfaces_of
from pyscf_ext.fci import FCI


def molecule(name="water", **options):
    return gto.M(atom=samples.geometry(name), verbose=0, **options)


def tda():
    return tdscf.TDA(scf.RHF(molecule()).run()).set(nstates=2)


def unrestricted_tdhf():
    return tdscf.TDHF(scf.UHF(molecule(charge=1, spin=1)).run()).set(nstates=2)


def tddft():
    mf = dft.RKS(gto.M(atom="H 0 0 0; H 0 0 0.9", basis="6-31g", verbose=0), xc="b3lyp")
    mf.grids.level = 1
    return tdscf.TDDFT(mf.run()).set(nstates=2)


def casscf():
    mol = gto.M(atom="Li 0 0 0; H 0.1 0.2 1.6", verbose=0)
    mc = mcscf.CASSCF(scf.RHF(mol).run(), 2, 2)
    mc.fcisolver = FCI(mol)
    return mc.fix_spin_(ss=0).state_average_([0.5, 0.5]).run(conv_tol=1e-10)


@pytest.mark.parametrize("make", [tda, unrestricted_tdhf, tddft, casscf])
def test_energy_is_conserved_and_a_resumed_run_is_the_same(make, tmp_path):
    method = make()
    mf = method._scf
    before = (method.mol.atom_coords(), mf.mo_coeff.copy(), mf.energy_tot())
    whole = SurfaceHopping(method, dt=5.0, file=False).kernel(4)
    released = whole.energies[0, 1] - whole.energies[-1, 1]
    assert released > 1e-5
    assert np.ptp(whole.e_tot) < 0.005 * released
    assert (np.einsum("tii->ti", whole.overlap) > 0.98).all()

    SurfaceHopping(method, dt=5.0, file=tmp_path / "run.h5").kernel(2)
    resumed = SurfaceHopping(method, dt=5.0, file=tmp_path / "run.h5").kernel(4)
    assert_allclose(resumed.coords, whole.coords, atol=1e-8)
    assert_allclose(resumed.amplitudes, whole.amplitudes, atol=1e-5)

    assert_array_equal(method.mol.atom_coords(), before[0])
    assert_array_equal(mf.mo_coeff, before[1])
    assert mf.energy_tot() == pytest.approx(before[2], abs=1e-10)
    assert not hasattr(mf, "grids") or mf.grids.mol is method.mol


def test_casscf_rescales_along_a_coupling_that_conserves_momentum():
    surfaces = surfaces_of(casscf())
    surfaces.solve(surfaces.coords)
    vector = surfaces.coupling(1, 0)
    assert surfaces.has_coupling
    assert abs(vector).max() > 1e-3
    assert_allclose(vector.sum(axis=0), 0, atol=1e-8)


@pytest.mark.slow
def test_a_molecule_hops_and_conserves_energy():
    atom = "C 0 0 0; N 0 0 1.3; H .95 0 -.52; H -.95 0 -.52; H .61 .61 1.85; H -.61 -.61 1.85"
    mol = gto.M(atom=atom, charge=1, verbose=0)
    mc = mcscf.CASSCF(scf.RHF(mol).run(), 2, 2)
    mc.fcisolver = FCI(mol)
    mc = mc.fix_spin_(ss=0, shift=1).state_average_([0.5, 0.5]).run()
    run = SurfaceHopping(mc, dt=8.0, file=False).kernel(100)
    assert run.hops
    assert np.ptp(run.e_tot) < 1e-3


def test_no_convergence_stops_the_run_and_keeps_the_file(tmp_path):
    td, file = tda(), tmp_path / "run.h5"
    td._scf.max_cycle = 2  # enough where the guess is already converged
    with pytest.raises(ConvergenceError, match=r"Step 1: the SCF did not converge.*run.h5 keeps"):
        SurfaceHopping(td, file=file).kernel(2)
    kept = Trajectory.load(file)
    assert len(kept) == 1
    assert "SCF did not converge" in kept.failure
    start = [(td.mol.atom_coords(), np.zeros((3, 3)))]
    with pytest.warns(UserWarning, match="Trajectory 0 stopped. Step 1"):
        assert run_ensemble(td, start, tmp_path / "ensemble", steps=2)[0].failure
    td._scf.max_cycle = 50
    assert len(SurfaceHopping(td, file=file).kernel(2)) == 3
    assert Trajectory.load(file).failure == ""
    td = tdscf.TDA(scf.RHF(molecule(basis="6-31g")).run()).set(max_cycle=1)
    with pytest.raises(ConvergenceError, match="Step 0: the excited states"):
        SurfaceHopping(td, file=False).kernel(1)


def test_unsuitable_methods():
    with pytest.raises(ValueError, match="symmetry=False"):
        SurfaceHopping(tdscf.TDA(scf.RHF(molecule(symmetry=True)).run())).kernel(1)
    with pytest.raises(ValueError, match="needs SA-CASSCF"):
        SurfaceHopping(tda(), rescale="coupling").kernel(1)
    with pytest.raises(ValueError, match="state_average_"):
        SurfaceHopping(mcscf.CASSCF(scf.RHF(molecule()).run(), 2, 2)).kernel(1)


def test_extended_xyz_as_ase_reads_it(tmp_path):
    run = SurfaceHopping(tda(), state=0, file=False).kernel(1)
    run.to_xyz(tmp_path / "run.xyz")
    last = pytest.importorskip("ase.io").read(tmp_path / "run.xyz", -1)
    assert last.get_chemical_symbols() == ["O", "H", "H"]
    assert_allclose(last.positions, run.coords[-1] * nist.BOHR, atol=1e-9)
    assert_allclose(last.get_forces(), -run.gradient[-1] * 51.422067, atol=1e-6)
    assert last.get_potential_energy() == pytest.approx(run.energies[-1, 0] * 27.211386)
    fs = pytest.importorskip("ase.units").fs
    assert_allclose(last.get_velocities() * fs, run.velocities[-1] * 21.876913, atol=1e-8)
    assert last.info["time"] == pytest.approx(0.48378, abs=1e-5)


@pytest.mark.parametrize("temperature", [0, 3000])
def test_wigner_samples_hold_the_harmonic_energy(temperature):
    atom = "O 0 0 0.1272; H 0 0.7580 -0.5086; H 0 -0.7580 -0.5086"
    mol = gto.M(atom=atom, verbose=0)
    hessian = scf.RHF(mol).run().Hessian().kernel()
    coords, velocities = np.swapaxes(wigner(mol, hessian, 4000, temperature), 0, 1)
    masses, shifts = nuclear_masses(mol)[:, None], coords - mol.atom_coords()
    quanta = thermo.harmonic_analysis(mol, hessian)["freq_wavenumber"]
    thermal = 1 / np.expm1(1.438777 * quanta / temperature) if temperature else 0
    half = (quanta * (0.5 + thermal)).sum() / nist.HARTREE2WAVENUMBER / 2
    assert np.mean((masses * velocities**2).sum(axis=(1, 2))) / 2 == pytest.approx(half, rel=0.04)
    potential = np.einsum("nax,abxy,nby->n", shifts, hessian, shifts) / 2
    assert potential.mean() == pytest.approx(half, rel=0.04)
    assert_allclose((masses * velocities).sum(axis=1), 0, atol=1e-9)
    assert_allclose(np.cross(mol.atom_coords(), masses * velocities).sum(axis=1), 0, atol=1e-9)
    assert_allclose(wigner(mol, hessian, 1, temperature)[0][0], coords[0])
    with pytest.raises(ValueError, match="imaginary frequency"):
        wigner(mol, -hessian)
    assert not wigner(mol, -hessian, lowest_wavenumber=100)[0][1].any()


def test_masses_are_the_commonest_isotopes_or_the_users():
    masses = nuclear_masses(molecule().set(nucprop={2: {"mass": 2.014102}})) / nist.AMU2AU
    assert_allclose(masses, [15.994915, 2.014102, 1.007825], atol=1e-6)
