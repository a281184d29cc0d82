import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyscf import gto, mp, scf
from pyscf.pbc import gto as pbc_gto

from pyscf_ext import samples
from pyscf_ext.density import with_sp2


def molecule(name="water", basis="6-31g", **options):
    return gto.M(atom=samples.geometry(name), basis=basis, verbose=0, **options)


def coarse(mf):
    mf.grids.level = 0
    return mf


@pytest.mark.parametrize(
    "make",
    [
        lambda: molecule(basis="cc-pvdz").RHF(),
        lambda: molecule("methyl", spin=1).UHF(),
        lambda: coarse(molecule().RKS(xc="b3lyp")),
        lambda: coarse(molecule("methyl", spin=1).UKS(xc="pbe")),
        lambda: molecule().RHF().density_fit(),
        lambda: molecule().RHF().set(level_shift=0.3, conv_tol=1e-11),
        lambda: molecule().RHF().set(diis=False, conv_tol=1e-11),
        lambda: gto.M(atom="N 0 0 0; N 0 0 1.1", basis="6-31g", symmetry=True, verbose=0).RHF(),
        lambda: gto.M(atom="O 0 0 0; H 0 0 1", basis="6-31g", spin=1, verbose=0).UHF(),
        lambda: gto.M(atom="H 0 0 0; H 0 0 1", basis="6-31g", spin=2, verbose=0).UHF(),
        lambda: gto.M(atom="He", basis="sto-3g", verbose=0).RHF(),
    ],
    ids=[
        "RHF",
        "UHF",
        "RKS",
        "UKS",
        "fitted",
        "shifted",
        "no-DIIS",
        "symmetry",
        "degenerate",
        "no-beta",
        "full",
    ],
)
def test_energy_equals_pyscf(make):
    mf = with_sp2(make()).run()
    assert mf.converged
    assert abs(mf.e_tot - make().kernel()) < 1e-8


def test_diagonalises_only_once(monkeypatch):
    calls, eig = [], scf.hf.SCF.eig
    monkeypatch.setattr(scf.hf.SCF, "eig", lambda *a, **k: calls.append(1) or eig(*a, **k))
    energies = []
    mf = with_sp2(molecule().RHF()).run(callback=lambda names: energies.append(names["e_tot"]))
    assert len(calls) == 1
    assert len(energies) == mf.cycles > 4


def test_later_methods_find_what_they_need(tmp_path):
    plain = molecule().RHF().set(conv_tol=1e-12)
    mf = with_sp2(plain).run(chkfile=str(tmp_path / "scf.chk"))
    assert plain.mo_coeff is None
    plain.run()
    assert_allclose(mf.mo_energy, plain.mo_energy, atol=1e-6)
    assert_allclose(mp.MP2(mf).run().e_corr, mp.MP2(plain).run().e_corr, atol=1e-8)
    assert_allclose(mf.Gradients().kernel(), plain.Gradients().kernel(), atol=1e-6)
    assert_allclose(mf.TDA().run().e, plain.TDA().run().e, atol=1e-6)
    assert scf.chkfile.load_scf(mf.chkfile)[1]["e_tot"] == mf.e_tot
    moved = mf.mol.set_geom_(1.05 * mf.mol.atom_coords(), unit="bohr", inplace=False)
    assert abs(mf.as_scanner()(moved) - moved.RHF().kernel()) < 1e-8
    assert type(mf.undo_sp2()) is type(plain)
    assert with_sp2(mf) is mf


def test_no_gap_is_not_converged_and_says_so():
    """Four electrons on a ring of four sites, with no repulsion to lift the degeneracy."""
    mol = gto.M(verbose=2).set(nelectron=4, incore_anyway=True, stdout=io.StringIO())
    hopping = -np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0)
    mf = mol.RHF().set(get_hcore=lambda *_: hopping, get_ovlp=lambda *_: np.eye(4))
    mf._eri = np.zeros((4,) * 4)
    assert not with_sp2(mf).run(np.eye(4), max_cycle=3).converged
    assert "No gap" in mol.stdout.getvalue()


def test_too_few_cycles():
    assert not with_sp2(molecule().RHF()).run(max_cycle=2).converged


def test_what_sp2_cannot_do_is_refused():
    mol = molecule(basis="sto-3g")
    cell = pbc_gto.M(atom="He", a=3 * np.eye(3), verbose=0)
    for mf in mol.ROHF(), mol.GHF(), mol.RHF().newton(), cell.KRHF(), mol:
        with pytest.raises(TypeError):
            with_sp2(mf)
    for mf in scf.addons.smearing(mol.RHF(), 0.01), scf.addons.frac_occ(mol.RHF()):
        with pytest.raises(ValueError, match="lowest orbitals"):
            with_sp2(mf)
    mf = with_sp2(gto.M(atom="H 0 0 0; H 0 0 1", symmetry=True, verbose=0).RHF())
    with pytest.raises(ValueError, match="irrep_nelec"):
        mf.run(irrep_nelec={"A1u": 2})
