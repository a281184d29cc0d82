"""Scanners, geomeTRIC, pyscf.md and ASE, with DFTB as the method."""

import io

import ase
import numpy as np
import pytest
from ase.calculators.calculator import PropertyNotImplementedError, SCFError
from ase.optimize import BFGS
from dftb.systems import SKEWED, WATER, molecule, moved, run, slope
from pyscf import md
from pyscf.geomopt import geometric_solver

from pyscf_ext import dftb, nddo, samples
from pyscf_ext.semiempirical.ase import Calculator


@pytest.mark.parametrize("solver", ["dense", "sp2", "local"])
def test_scanner_starts_warm_and_leaves_the_original_alone(solver):
    mol = molecule(samples.water_droplet(12))
    mf = run(mol, solver=solver, conv_tol=1e-7)
    nearby = moved(mol, 1e-3 * np.random.default_rng(0).normal(size=(36, 3)))
    scanner, cold = mf.as_scanner(), run(nearby, solver=solver, conv_tol=1e-7)
    assert scanner(nearby) == pytest.approx(cold.e_tot, abs=1e-8)
    assert scanner.cycles < cold.cycles
    assert mf.mol is mol
    assert np.abs(mf.Gradients().kernel() - run(mol).Gradients().kernel()).max() < 1e-6


@pytest.mark.parametrize("solver", ["dense", "local"])
def test_scanner_follows_other_atoms_charges_and_exchanged_atoms(solver):
    scanner = dftb.DFTB(molecule(WATER), solver=solver).as_scanner()
    droplet = samples.water_droplet(8)
    exchanged = [droplet[0], droplet[22], *droplet[2:22], droplet[1], droplet[23]]
    for mol in [
        molecule(WATER),
        molecule(WATER, SKEWED),
        molecule("methanol"),
        molecule("methanol", charge=1, spin=1),
        molecule(droplet),
        molecule(exchanged),
    ]:
        assert scanner(mol) == pytest.approx(run(mol).e_tot, abs=1e-7)
        assert scanner.converged


def test_gradient_runs_the_scf_for_a_mole_that_was_moved_in_place():
    mol = molecule(WATER)
    mf = run(mol)
    mol.set_geom_(1.05 * mol.atom_coords(), unit="Bohr")
    expected = run(mol).Gradients().kernel()
    assert mf.Gradients().kernel(atmlst=[2, 0]) == pytest.approx(expected[[2, 0]], abs=1e-8)
    assert mf.as_scanner()(mol.atom_coords() / 1.05) == pytest.approx(run(molecule(WATER)).e_tot)


def test_geometric_finds_the_published_water_geometry():
    optimised = geometric_solver.optimize(dftb.DFTB(molecule(WATER)))
    a, b = optimised.atom_coords("Angstrom")[1:] - optimised.atom_coords("Angstrom")[0]
    assert np.linalg.norm([a, b], axis=1) == pytest.approx([0.967, 0.967], abs=1e-3)
    assert np.degrees(np.arccos(a @ b / (a @ a))) == pytest.approx(107.2, abs=0.2)
    assert np.abs(run(optimised).Gradients().kernel()).max() < 4.5e-4


@pytest.mark.parametrize("lattice", [None, 1.5 * SKEWED], ids=["molecule", "cell"])
def test_pyscf_md_conserves_energy(lattice):
    mol = molecule(samples.water_droplet(2), lattice)
    frames = []
    mf = dftb.DFTB(mol).set(ewald_tol=None)
    md.NVE(mf, dt=5, steps=30, frames=frames, incore_anyway=True, stdout=io.StringIO()).run()
    assert np.ptp([frame.etot for frame in frames]) < 0.01 * np.ptp([f.epot for f in frames])
    if lattice is not None:
        assert mol.lattice_vectors() * 0.52917721092 == pytest.approx(lattice)


def atoms_of(name, **options):
    symbols, positions = zip(*samples.geometry(name), strict=True)
    return ase.Atoms(symbols, positions, **options)


@pytest.mark.parametrize("lattice", [None, SKEWED], ids=["molecule", "cell"])
def test_ase_units_and_forces(lattice):
    atoms = atoms_of("methanol", cell=lattice, pbc=lattice is not None)
    options = {"params": "3ob-3-1", "ewald_tol": None, "conv_tol": 1e-10}
    atoms.calc = Calculator(dftb.DFTB, **options)
    mf = run(molecule("methanol", lattice), **options)
    assert atoms.get_potential_energy() == pytest.approx(27.211386 * mf.e_tot, abs=1e-5)
    assert atoms.get_charges() == pytest.approx(mf.charges, abs=1e-8)
    assert atoms.get_dipole_moment() == pytest.approx(mf.charges @ atoms.positions, abs=1e-8)
    start, forces = atoms.get_positions(), atoms.get_forces()

    def energy(h):
        atoms.positions = start + h * forces
        return atoms.get_potential_energy()

    assert -slope(energy, 2e-4) == pytest.approx(np.vdot(forces, forces), rel=1e-5)


def test_ase_optimises_a_radical_from_its_magnetic_moments():
    atoms = atoms_of("methyl", magmoms=[1, 0, 0, 0], calculator=Calculator(dftb.DFTB))
    assert BFGS(atoms, logfile=None).run(fmax=1e-3, steps=50)
    assert atoms.get_angle(1, 0, 2) == pytest.approx(120, abs=0.1)


def test_ase_options_and_errors():
    atoms = atoms_of("acetate", calculator=Calculator(dftb.DFTB, charge=-1))
    assert atoms.get_charges().sum() == pytest.approx(-1)
    atoms.calc.set(max_cycle=2, verbose=0)
    with pytest.raises(SCFError, match="2 cycles"):
        atoms.get_potential_energy()
    with pytest.raises(TypeError, match="no option 'convtol'"):
        atoms_of("water", calculator=Calculator(dftb.DFTB, convtol=1e-5)).get_potential_energy()
    with pytest.raises(PropertyNotImplementedError):
        atoms_of("water", calculator=Calculator(dftb.DFTB)).get_stress()


def test_ase_passes_nddo_its_method():
    expected = nddo.NDDO(molecule("water"), "AM1").kernel() * 27.211386
    atoms = atoms_of("water", calculator=Calculator(nddo.NDDO, method="AM1"))
    assert atoms.get_potential_energy() == pytest.approx(expected, abs=1e-4)
    atoms.calc = Calculator(method=nddo.NDDO)
    assert abs(atoms.get_potential_energy() - expected) > 1


@pytest.mark.parametrize("pbc", [(1, 1, 1), (1, 0, 1), (0, 1, 0)])
def test_ase_stress_of_crystals_slabs_and_wires(pbc):
    atoms = atoms_of("water", cell=np.diag([3.1, 3.3, 3.5]), pbc=pbc)
    kpts = tuple(n if periodic else 1 for n, periodic in zip((2, 3, 4), pbc, strict=True))
    atoms.calc = Calculator(dftb.DFTB, kpts=kpts, ewald_tol=None, conv_tol=1e-9)
    cell, stress, volume = (
        atoms.cell.array.copy(),
        atoms.get_stress(voigt=False),
        atoms.get_volume(),
    )
    strain = np.array([[3, 1, -2], [1, -1, 2], [-2, 2, 4]]) * np.outer(pbc, pbc) / 5

    def energy(h):
        atoms.set_cell(cell @ (np.eye(3) + h * strain), scale_atoms=True)
        return atoms.get_potential_energy()

    assert np.vdot(stress, strain) * volume == pytest.approx(slope(energy, 2e-4), abs=2e-5)
    axis = np.argmax(pbc)
    doubled = atoms.repeat(1 + np.eye(3, dtype=int)[axis] * (kpts[axis] - 1))
    doubled.calc = Calculator(
        dftb.DFTB, kpts=np.where(np.arange(3) == axis, 1, kpts), ewald_tol=None
    )
    expected = kpts[axis] * atoms.get_potential_energy()
    assert doubled.get_potential_energy() == pytest.approx(expected, abs=1e-6)


def test_ase_starts_from_the_magnetic_moments_and_follows_new_atoms():
    calculator = Calculator(dftb.DFTB)
    apart = ase.Atoms("H2", [(0, 0, 0), (0, 0, 3)], magmoms=[1, -1], calculator=calculator)
    assert apart.get_magnetic_moments() == pytest.approx([1, -1], abs=0.01)
    water = atoms_of("water", calculator=calculator)
    assert water.get_potential_energy() == pytest.approx(27.211386 * run(molecule("water")).e_tot)
    assert water.get_magnetic_moment() == 0
