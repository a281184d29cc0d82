"""The SCF loop, its options, hard cases and the checkpoint, with DFTB as the method."""

import copy
import io
import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from dftb.systems import WATER, molecule, moved, run

from pyscf_ext import density, dftb, samples
from pyscf_ext.semiempirical.mixing import Anderson

FCC = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2


def logged(mol, params="mio-1-1", solver="dense", verbose=2, **options):
    mf = dftb.DFTB(mol, params, solver).run(verbose=verbose, stdout=io.StringIO(), **options)
    return mf, mf.stdout.getvalue()


class Arrays:
    dot = staticmethod(np.dot)
    combine = staticmethod(np.dot)


def test_anderson_solves_a_linear_problem_that_damping_cannot():
    rng = np.random.default_rng(0)
    matrix, b = np.diag([-6, -2, 0.5, 3]) + 0.1 * rng.normal(size=(4, 4)), rng.normal(size=4)
    mixer, x = Anderson(Arrays, 0.5, 6), np.zeros(4)
    for _ in range(9):
        x = mixer.update(x, matrix @ x + b)
    assert x == pytest.approx(np.linalg.solve(np.eye(4) - matrix, b), abs=1e-8)
    assert np.array_equal(mixer.update(x, x), x)


def test_log_shows_every_cycle():
    mf, log = logged(molecule(WATER), verbose=4)
    assert log.count("\ncycle") == mf.cycles > 2
    assert f"converged DFTB energy = {mf.e_tot:.15g}" in log


def test_too_few_cycles_are_reported_by_the_scf_and_the_gradient():
    mf, log = logged(molecule(WATER), max_cycle=2)
    assert not mf.converged
    assert "did not converge in 2 cycles. The last change is" in log
    mf.Gradients().kernel()
    assert "gradient is not reliable" in mf.stdout.getvalue()


@pytest.mark.parametrize("solver", ["dense", "sp2", "local", "auto"])
@pytest.mark.parametrize("atoms", ["C 0 0 0; O 0 0 8", "O 0 0 0; O 0 0 1.2", "H 0 0 0; H 0 0 30"])
def test_no_gap_suggests_a_temperature(atoms, solver):
    mf, log = logged(molecule(atoms), solver=solver, max_cycle=12)
    assert "gap" in log
    assert "set a temperature" in log
    assert np.isfinite(mf.e_tot)


def test_separated_atoms_and_a_metal_converge_with_a_temperature():
    assert np.abs(run(molecule("C 0 0 0; O 0 0 8"), temperature=1000).charges).max() < 0.5
    gold = crystal("Au", 4.08, FCC + 0.01 * np.eye(4, 3), 1)
    mf = run(gold, "auorg-1-1", "auto", temperature=1000, conv_tol=1e-7)
    assert mf.solver_used == "dense"
    assert mf.e_free < mf.e_tot


@pytest.mark.parametrize("solver", ["dense", "sp2", "local"])
@pytest.mark.parametrize(("charge", "spin"), [(1, 0), (0, 1), (-1, 0)])
def test_empty_half_and_full_shells(solver, charge, spin):
    mf = run(molecule("H 0 0 0", charge=charge, spin=spin), solver=solver)
    level, hubbard, exchange = -0.2386004, 0.4195, -0.0717
    expected = (1 - charge) * level + charge**2 * hubbard / 2 + spin * exchange / 2
    assert mf.e_tot == pytest.approx(expected, abs=1e-7)
    assert not mf.Gradients().kernel().any()


def crystal(element, edge, basis, repeat):
    sites = [np.add(site, shift) for shift in np.ndindex(*[repeat] * 3) for site in basis]
    return molecule([(element, edge * site) for site in sites], edge * repeat * np.eye(3))


def test_auto_follows_size_bonding_temperature_and_memory():
    def choice(mol, params="mio-1-1", **options):
        return type(dftb.DFTB(mol, params).set(**options)._prepare().solvers[0])

    small, large = (molecule(samples.water_droplet(n)) for n in (40, 100))
    assert choice(small) is choice(large, temperature=300) is density.DenseSolver
    assert choice(large) is density.LocalSolver
    assert choice(small, max_memory=1) is density.SP2Solver
    assert choice(crystal("C", 3.57, [*FCC, *(FCC + 0.25)], 3)) is density.DenseSolver
    assert choice(crystal("Au", 4.08, FCC, 3), "auorg-1-1") is density.DenseSolver


def test_auto_falls_back_when_a_sparse_solver_fails(monkeypatch):
    monkeypatch.setattr(dftb.DFTB, "_choose_solver", lambda *arguments: "local")
    mol = molecule("O 0 0 0; O 0 0 1.2")
    mf, log = logged(mol, solver="auto")
    assert (mf.converged, mf.solver_used) == (True, "dense")
    assert "The local solver failed" in log
    assert mf.e_tot == pytest.approx(run(mol).e_tot, abs=1e-9)


@pytest.mark.parametrize("periodic", [False, True])
def test_memory_of_everything_but_the_solver_is_linear(periodic):
    def bytes_per_atom(repeat):
        box = samples.water_box(repeat)
        mol = molecule(*box) if periodic else molecule(box[0])
        tracemalloc.start()
        hamiltonian = dftb.DFTB(mol, solver="sp2")._prepare().hamiltonian
        focks = hamiltonian.fock(hamiltonian.guess() + 0.1)[0]
        hamiltonian.gradient(hamiltonian.state_of(focks), focks, focks)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / mol.natm

    # One dense matrix over the 5,184 atoms would add 41 kB an atom.
    assert bytes_per_atom((2, 2, 2)) < 40e3


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"solver": "lapack"}, ValueError, "solver='lapack' is unknown"),
        ({"temperature": -1}, ValueError, "temperature=-1"),
        ({"conv_tol": 0}, ValueError, "conv_tol=0"),
        ({"max_cycle": 2.5}, TypeError, "max_cycle=2.5"),
        ({"mixing": 3}, ValueError, "mixing=3"),
        ({"scc": "no"}, ValueError, "scc='no'"),
        ({"ewald_tol": 0.1}, ValueError, "ewald_tol=0.1"),
        ({"params": 3}, TypeError, "params=3"),
        ({"init_guess": "chk"}, ValueError, "needs a chkfile"),
        ({"chkfile": "no/such/folder/a.h5"}, FileNotFoundError, "does not exist"),
        ({"solver": "dense", "max_memory": 1e-4}, MemoryError, "Raise max_memory"),
        ({"point_charges": ([[0, 0, 9]], [1, 2])}, ValueError, r"expected \(2, 3\)"),
        ({"point_charges": ([[0, 0, 1e30]], [1])}, ValueError, "beyond 1e"),
        ({"point_charges": ([[0, 0, 9]], [np.nan])}, ValueError, "NaN"),
        ({"point_charges": ([[0, 0, 9], [0, 0, 0]], [1, 1])}, ValueError, r"charge 1 .* 0 \(H\)"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        dftb.DFTB(molecule("H 0 0 0; H 0 0 0.7")).run(**options)


def test_bad_electron_counts_and_results_that_do_not_exist():
    with pytest.raises(ValueError, match="2 alpha and 2 beta valence electrons in 1 orbitals"):
        run(molecule("H 0 0 0", charge=-3))
    with pytest.raises(ValueError, match="needs an unrestricted"):
        run(molecule("O 0 0 0; O 0 0 1.2", spin=2), unrestricted=False)
    with pytest.raises(TypeError, match="expected a PySCF Mole or Cell"):
        dftb.DFTB("H 0 0 0")
    with pytest.raises(RuntimeError, match="has not been run"):
        dftb.DFTB(molecule(WATER)).dip_moment()


def test_deep_copy_keeps_the_results_and_recomputes_the_matrices():
    mf = run(molecule(WATER))
    twin = copy.deepcopy(mf)
    assert twin.e_tot == mf.e_tot
    assert twin.Gradients().kernel() == pytest.approx(mf.Gradients().kernel(), abs=1e-12)


def test_interrupted_run_restarts_from_its_checkpoint_with_another_solver(tmp_path):
    mol, path = molecule("uracil", charge=1, spin=1), tmp_path / "scf.h5"
    slow = {"mixing": 0.7, "conv_tol": 1e-7}  # the default is over too soon to be interrupted
    whole = run(mol, **slow)
    assert not dftb.DFTB(mol).run(chkfile=path, max_cycle=whole.cycles - 3, mixing=0.7).converged
    resumed = run(mol, solver="sp2", chkfile=path, init_guess="chk", **slow)
    assert resumed.cycles < whole.cycles / 2
    assert resumed.e_tot == pytest.approx(whole.e_tot, abs=1e-9)
    assert run(mol, chkfile=path, init_guess="chk", conv_tol=1e-6).cycles == 1
    assert [file.name for file in tmp_path.iterdir()] == ["scf.h5"]


@pytest.fixture
def version_1(tmp_path):
    return shutil.copy(Path(__file__).parents[1] / "data" / "semiempirical_v1.h5", tmp_path)


def test_checkpoint_of_version_1_starts_water_and_nothing_else(version_1):
    options = {"chkfile": version_1, "init_guess": "chk", "conv_tol": 1e-8}
    with pytest.raises(ValueError, match="other atoms"):
        run(molecule("ammonia"), **options)
    with pytest.raises(ValueError, match="other charge or spin"):
        run(molecule(WATER, charge=2), **options)
    assert run(moved(molecule(WATER), 1.0), **options).cycles == 1


@pytest.mark.parametrize(
    "dataset", [{"data": np.zeros(5)}, {"data": np.full((1, 3), np.nan)}, {"shape": (10**6,) * 2}]
)
def test_damaged_checkpoint(version_1, dataset):
    with h5py.File(version_1, "r+") as file:
        del file["state/state"]
        file.create_dataset("state/state", dtype=float, **dataset)
    with pytest.raises(ValueError, match="damaged"):
        run(molecule(WATER), chkfile=version_1, init_guess="chk")


def test_a_trajectory_keeps_the_solver_that_auto_chose_first(monkeypatch):
    choices = iter(["sp2", "dense"])
    monkeypatch.setattr(density, "fastest_solver", lambda work: next(choices))
    mol = molecule("methanol")
    scanner = dftb.DFTB(mol).as_scanner()
    for scale in 1.0, 1.01:
        scanner(scale * mol.atom_coords(unit="Angstrom"))
        assert scanner.solver_used == "sp2"
    assert scanner.reset().run().solver_used == "dense"
