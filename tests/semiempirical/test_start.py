"""Where an SCF starts from: checkpoints that share a file, dm0, and odd electron counts."""

import io
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from dftb.systems import WATER, molecule, moved, run, slope
from pyscf import gto, scf

from pyscf_ext import dftb, nddo, samples

DATA = Path(__file__).parents[1] / "data"


def test_a_chkfile_of_pyscf_keeps_its_data(tmp_path):
    mol, path = gto.M(atom=WATER, verbose=0), str(tmp_path / "shared.chk")
    rhf = scf.RHF(mol).run(chkfile=path)
    with h5py.File(path, "r+") as file:
        file.attrs["note"] = "mine"
        file["alias"] = h5py.SoftLink("/scf/e_tot")
    for method in dftb.DFTB, nddo.NDDO:
        method(mol).run(chkfile=path)
    stored_mol, stored = scf.chkfile.load_scf(path)
    assert stored_mol.natm == 3 and np.array_equal(stored["mo_coeff"], rhf.mo_coeff)
    with h5py.File(path) as file:
        assert file.attrs["note"] == "mine" and file["alias"][()] == rhf.e_tot
    scf.RHF(mol).run(chkfile=path, init_guess="chk")
    for method in dftb.DFTB, nddo.NDDO:
        assert method(mol).run(chkfile=path, init_guess="chk").cycles == 1


def test_a_checkpoint_of_version_1_survives_another_method(tmp_path):
    path = shutil.copy(DATA / "semiempirical_v1.h5", tmp_path)
    nddo.NDDO(molecule(WATER)).run(chkfile=path)
    assert run(molecule(WATER), chkfile=path, init_guess="chk", conv_tol=1e-8).cycles == 1


@pytest.mark.parametrize("method", [dftb.DFTB, nddo.NDDO])
def test_checkpoint_of_version_2_opens(method, tmp_path):
    path = shutil.copy(DATA / "semiempirical_v2.h5", tmp_path)
    assert method(molecule(WATER)).run(chkfile=path, init_guess="chk").cycles <= 2


def test_a_file_of_another_kind_is_not_overwritten(tmp_path):
    text, other = tmp_path / "notes.txt", tmp_path / "fci.h5"
    text.write_text("a day's work")
    with h5py.File(other, "w") as file:
        file.attrs["format"] = "pyscf_ext.fci"
    for path, message in (text, "not a readable HDF5"), (other, "pyscf_ext.fci"):
        before = path.read_bytes()
        with pytest.raises(ValueError, match=message):
            run(molecule(WATER), chkfile=path)
        assert path.read_bytes() == before


@pytest.mark.parametrize("method", [dftb.DFTB, nddo.NDDO])
@pytest.mark.parametrize("spin", [0, 1])
@pytest.mark.parametrize("solvers", [("dense", "sp2"), ("sp2", "dense")], ids="-".join)
def test_dm0_of_one_solver_starts_another(method, spin, solvers):
    atoms = samples.water_droplet(3)
    mol = molecule(atoms[::2] + atoms[1::2] + [("H", (0, 9, 0))] * spin, spin=spin)
    first = method(mol, solver=solvers[0]).run(conv_tol=1e-8)
    second = method(mol, solver=solvers[1])
    assert second.kernel(dm0=first.make_rdm1()) == pytest.approx(first.e_tot, abs=1e-8)
    assert second.converged and second.cycles <= 2 < first.cycles


@pytest.mark.parametrize("method", [dftb.DFTB, nddo.NDDO])
def test_dm0_may_be_of_another_charge_and_spin(method):
    neutral, cation = (method(molecule(WATER, charge=n, spin=n)).run() for n in (0, 1))
    for mf, other in (neutral, cation), (cation, neutral):
        again = method(mf.mol).run(other.make_rdm1())
        assert again.converged and again.e_tot == pytest.approx(mf.e_tot, abs=1e-9)


def test_bad_dm0():
    mf = dftb.DFTB(molecule(WATER))
    with pytest.raises(ValueError, match=r"shape \(7, 7\); expected \(6, 6\).*valence basis"):
        mf.kernel(dm0=np.eye(7))
    with pytest.raises(ValueError, match="dm0 holds NaN"):
        mf.kernel(dm0=np.full((6, 6), np.nan))
    with pytest.raises(TypeError, match="dm0"):
        mf.kernel(dm0=1.0)


def test_an_odd_electron_half_fills_a_restricted_level():
    mol, zero = molecule("methyl", spin=1), {"H": 0.0, "C": 0.0}
    mf = run(mol, unrestricted=False, verbose=2, stdout=io.StringIO())
    assert not mf.stdout.getvalue()
    # Without spin constants both spins see one Hamiltonian, so the two are the same problem.
    assert mf.e_tot == pytest.approx(run(mol, spin_constants=zero).e_tot, abs=1e-10)
    assert np.sum(mf.make_rdm1() * mf.get_ovlp()) == pytest.approx(7)
    direction = np.random.default_rng(0).normal(size=(4, 3))
    expected = slope(lambda h: run(moved(mol, h * direction), unrestricted=False).e_tot)
    assert np.sum(mf.Gradients().kernel() * direction) == pytest.approx(expected, abs=1e-7)
    with pytest.raises(ValueError, match="needs an unrestricted calculation with NDDO"):
        nddo.NDDO(mol).run(unrestricted=False)
