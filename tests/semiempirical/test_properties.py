"""Orbitals, populations, bonds and the valence Mole, against PySCF's tools and known limits."""

import io
import pickle

import numpy as np
import pytest
from dftb.systems import WATER, molecule
from pyscf import gto, qmmm, scf, solvent
from pyscf.tools import cubegen, molden

from pyscf_ext import density, dftb, nddo, samples
from pyscf_ext.semiempirical.properties import SlaterShell, contraction

METHODS = [dftb.DFTB, nddo.NDDO]
SULFANE = "S 0 0 0; H 0 0.96 0.93; H 0 -0.96 0.93"


def overlap_of(mf):
    return mf.get_ovlp() if isinstance(mf, dftb.DFTB) else np.eye(mf.mo_energy.shape[-1])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["methanol", "methyl"])
def test_orbitals_give_the_density_and_pyscf_agrees_on_its_analysis(method, name):
    mf = method(molecule(name, spin=int(name == "methyl")))
    assert mf.mo_energy is None and mf.mo_coeff is None
    mf.run(conv_tol=1e-9)
    module, overlap = scf.uhf if mf.mol.spin else scf.hf, overlap_of(mf)
    dm = module.make_rdm1(mf.mo_coeff, mf.mo_occ)
    assert np.abs(dm - np.array(mf.make_rdm1())).max() < 1e-8
    assert mf.ionisation_potential == pytest.approx(-mf.mo_energy[mf.mo_occ > 0].max())
    populations, charges = module.mulliken_pop(mf.valence_mol(), dm, overlap, verbose=0)
    assert mf.mulliken_pop()[0] == pytest.approx(np.array(populations), abs=1e-8)
    assert mf.mulliken_pop()[1] == pytest.approx(charges, abs=1e-8)
    if mf.mol.spin:
        occupied = [c[:, n > 0] for c, n in zip(mf.mo_coeff, mf.mo_occ, strict=True)]
        assert mf.spin_square() == pytest.approx(scf.uhf.spin_square(occupied, overlap))
        assert mf.spin_populations.sum() == pytest.approx(1)
    else:
        assert mf.spin_square() == (0, 1)


@pytest.mark.parametrize("method", METHODS)
def test_bond_orders(method):
    assert method(molecule("H 0 0 0; H 0 0 0.74")).run().bond_orders() == pytest.approx(
        1 - np.eye(2)
    )
    assert method(molecule("N 0 0 0; N 0 0 1.1")).run().bond_orders()[0, 1] == pytest.approx(
        3, 0.03
    )
    triplet = method(molecule("O 0 0 0; O 0 0 1.2", spin=2)).run()
    assert triplet.bond_orders()[0, 1] == pytest.approx(2, 0.05)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("solver", ["sp2", "local"])
def test_sparse_solvers_give_the_same_properties(method, solver):
    atoms = samples.water_droplet(6)
    mol = molecule(atoms[1::3] + atoms[::3] + atoms[2::3])
    dense, sparse = (method(mol, solver=name).run(conv_tol=1e-7) for name in ("dense", solver))
    with pytest.raises(MemoryError, match="frontier_orbitals"):
        _ = sparse.set(max_memory=1e-3).mo_energy
    sparse.max_memory = 100
    assert sparse.ionisation_potential == pytest.approx(dense.ionisation_potential, abs=1e-5)
    near = sparse.frontier_orbitals(2, 1)
    assert near.first == 22 and near.energies == pytest.approx(dense.mo_energy[22:25], abs=1e-5)
    overlaps = near.coefficients.T @ overlap_of(dense) @ dense.mo_coeff[:, 22:25]
    assert np.abs(overlaps) == pytest.approx(np.eye(3), abs=1e-3)
    assert sparse.bond_orders().toarray() == pytest.approx(dense.bond_orders(), abs=1e-5)
    assert sparse.mulliken_pop()[0] == pytest.approx(dense.mulliken_pop()[0], abs=1e-5)
    assert sparse.mo_energy == pytest.approx(dense.mo_energy, abs=1e-5)


@pytest.mark.parametrize(
    ("n", "momentum"), [(1, 0), (2, 0), (2, 1), (3, 2), (4, 0), (5, 2), (6, 0)]
)
def test_gaussians_match_their_slater_function(n, momentum):
    mol = gto.M(atom="X 0 0 0", basis={"X": [contraction(SlaterShell(n, 1.7), momentum)]})
    r = np.linspace(0, 25, 5000)
    gaussian = mol.eval_gto("GTOval", np.outer(r, [0, 0, 1]))[:, (0, 2, 2)[momentum]] * r
    slater = r**n * np.exp(-1.7 * r)
    assert gaussian @ slater / np.linalg.norm(gaussian) / np.linalg.norm(slater) > 0.9999


@pytest.mark.parametrize("params", ["mio-1-1", "3ob-3-1", "halorg-0-1"])
def test_the_valence_mole_has_about_the_overlaps_of_the_tables(params):
    mf = dftb.DFTB(molecule("methanethiol"), params).run()
    assert np.abs(mf.valence_mol().intor("int1e_ovlp") - mf.get_ovlp()).max() < 0.07


@pytest.mark.parametrize("method", METHODS)
def test_molden_and_cube_files_of_a_molecule_that_fits_sto_3g(method, tmp_path):
    mf = method(gto.M(atom=SULFANE, verbose=0)).run()
    mol, orbitals, path = mf.valence_mol(), mf.valence_orbitals(), str(tmp_path / "file")
    assert mol.nelectron == 8 and mol.ao_labels()[0].split() == ["0", "S", "3s"]
    charges = scf.hf.mulliken_pop(mol, scf.hf.make_rdm1(orbitals, mf.mo_occ), verbose=0)[1]
    assert charges.sum() == pytest.approx(0, abs=1e-10)
    assert charges == pytest.approx(mf.charges, abs=0.15)
    molden.from_mo(mol, path, orbitals, ene=mf.mo_energy, occ=mf.mo_occ)
    read, _, coefficients, *_ = molden.load(path)
    products = coefficients.T @ read.intor("int1e_ovlp") @ coefficients
    assert products == pytest.approx(np.eye(mol.nao), abs=1e-8)
    values = cubegen.orbital(mol, path, orbitals[:, 3], nx=25, ny=25, nz=25, margin=5)
    cube = cubegen.Cube(mol, 25, 25, 25, margin=5)
    assert np.sum(values**2) * np.linalg.det(cube.box) / 24**3 == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_analyze_and_the_dipole_of_an_ion(method):
    mf = method(molecule("methyl", spin=1)).set(stdout=io.StringIO()).run()
    (_, charges), dipole = mf.analyze(verbose=3)
    assert np.array_equal(charges, mf.charges) and np.array_equal(dipole, mf.dip_moment(verbose=0))
    for words in ("ionisation potential", "<S^2> = 0.7", "0 (C)      1 (H)  0.9", "Dipole"):
        assert words in mf.stdout.getvalue()
    ion = method(molecule(WATER[:2], charge=-1)).run()
    assert ion.dip_moment("AU", origin=(0, 0, 2)) - ion.dip_moment("AU") == pytest.approx([0, 0, 2])
    assert ion.mo_energy is not None and pickle.loads(pickle.dumps(ion)).e_tot == ion.e_tot


@pytest.mark.parametrize("method", METHODS)
def test_the_dipole_is_the_response_to_the_field(method):
    def energy(z):
        return method(molecule(WATER)).run(field=(0, 0, z), conv_tol=1e-9).e_tot

    dipole = method(molecule(WATER)).run().dip_moment("AU")
    assert (energy(-1e-4) - energy(1e-4)) / 2e-4 == pytest.approx(dipole[2], abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_pyscf_mm_charge(method):
    mol, coords, charges = molecule(WATER), np.array([[2.0, 1, -1], [-2, 2, 1]]), [0.5, -0.7]
    bare = method(mol).run()
    own = method(mol).run(point_charges=(coords / 0.52917721092, charges), conv_tol=1e-9)
    mf = qmmm.mm_charge(bare, coords, charges).run(conv_tol=1e-9)
    assert mf.e_tot == pytest.approx(own.e_tot, abs=1e-10)
    assert abs(bare.kernel() - own.e_tot) > 1e-3
    assert mf.undo_qmmm().kernel() == pytest.approx(bare.e_tot, abs=1e-9)
    gradients = mf.nuc_grad_method()
    assert gradients.as_scanner()(mol)[1] == pytest.approx(own.Gradients().kernel(), abs=1e-7)
    on_charges = gradients.grad_hcore_mm(mf.make_rdm1()) + gradients.grad_nuc_mm()
    assert on_charges == pytest.approx(own.point_charge_gradient(), abs=1e-8)
    spread = qmmm.mm_charge(bare, coords, charges, radii=[1, 2]).run()
    own.run(point_charges=(*own.point_charges, np.array([1, 2]) / 0.52917721092))
    assert spread.e_tot == pytest.approx(own.e_tot, abs=1e-9)
    assert abs(spread.e_tot - mf.e_tot) > 1e-4


def test_ab_initio_members_and_extensions_are_not_inherited(capsys):
    mf = dftb.DFTB(molecule(WATER))
    assert not any(hasattr(mf, name) for name in ("get_jk", "density_fit", "level_shift", "scf"))
    with pytest.raises(NotImplementedError, match="dielectric="):
        solvent.PCM(mf)
    mf.run(level_shift=0.1, verbose=2)
    assert "level_shift" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "solver", "kelvin"),
    [(dftb.DFTB, "dense", 0), (nddo.NDDO, "dense", 300), (dftb.DFTB, "local", 0)],
)
def test_frontier_levels_without_all_orbitals_are_those_of_a_diagonalisation(
    method, solver, kelvin
):
    mol = gto.M(atom=samples.water_droplet(30), verbose=0)
    mf = method(mol, solver=solver).run(temperature=kelvin)
    assert mf._step.densities[0].mo_energy is None
    near, potential, fermi = mf.frontier_orbitals(30, 3), mf.ionisation_potential, mf.fermi
    assert near.first == 90 and near.occupations == pytest.approx(mf.mo_occ[90:123] / 2)
    assert near.energies == pytest.approx(mf.mo_energy[90:123], abs=1e-8)
    assert potential == pytest.approx(-mf.mo_energy[119], abs=1e-8)
    exact = density.occupations(mf.mo_energy, 120, kelvin * 3.1668116e-6)[1]
    assert fermi == pytest.approx(exact, abs=1e-6)
