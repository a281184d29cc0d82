"""Systems on which plain mixing is slow or fails, with default options."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from dftb.systems import molecule

from pyscf_ext import dftb, nddo, samples
from pyscf_ext.semiempirical.mixing import ArrayAnderson, Window
from pyscf_ext.semiempirical.mixing._frontier import Filling
from pyscf_ext.semiempirical.mixing._minimise import Minimiser

DATA = Path(__file__).parents[1] / "data"
HARD = json.loads((DATA / "dftb_hard.json").read_text())


def stored(name, **options):
    path = DATA / "geometries" / f"{name}.xyz"
    if not path.exists():
        return molecule(name, **options)
    _, comment, *rows = path.read_text("utf-8").splitlines()
    atoms = [(row.split()[0], [float(x) for x in row.split()[1:4]]) for row in rows]
    lattice = [
        np.array(x.split(), float).reshape(3, 3) for x in re.findall('Lattice="(.*?)"', comment)
    ]
    return molecule(atoms, *lattice, **options)


def logged(mf, **options):
    mf.run(verbose=2, stdout=io.StringIO(), **options)
    return mf, mf.stdout.getvalue()


def hard_case(case):
    slow = case["geometry"] in ("silicon216", "bn_nanotube", "rutile_slab")
    name = case["geometry"] + " in water" * ("dielectric" in case)
    return pytest.param(case, id=name, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("case", [*map(hard_case, HARD)])
def test_hard_systems_reach_the_energy_of_dftbplus_in_few_cycles(case):
    mf = dftb.DFTB(stored(case["geometry"], charge=case["charge"]), case["params"])
    mf.run(temperature=case["kelvin"], dielectric=case.get("dielectric"))
    assert mf.converged and mf.cycles <= 15
    assert mf.e_free == pytest.approx(case["e_free"], abs=1e-6)
    if "gradient" in case:
        assert mf.Gradients().kernel()[:12] == pytest.approx(np.array(case["gradient"]), abs=2e-6)


@pytest.mark.parametrize(
    ("name", "charge", "spin", "options"),
    [
        ("ala3", 1, 1, {"temperature": 300}),
        ("uracil", 1, 1, {}),
        ("benzene_loose_atoms", 0, 2, {"temperature": 1000}),
        ("benzene_loose_atoms", 0, 0, {"temperature": 1000, "shell_resolved": True}),
    ],
)
def test_open_shells_and_shells_end_where_patient_mixing_does(name, charge, spin, options):
    mol = stored(name, charge=charge, spin=spin)
    mf = dftb.DFTB(mol).run(**options)
    assert mf.converged and mf.cycles <= 15
    plain = dftb.DFTB(mol).set(mixing=0.2, max_cycle=300, **options).run(mf.make_rdm1())
    assert plain.converged and mf.e_free == pytest.approx(plain.e_free, abs=1e-9)


@pytest.mark.parametrize("name", ["ionised_octapeptide", "benzene_loose_atoms"])
def test_no_solution_with_whole_occupations_is_found_early(name):
    mf, log = logged(dftb.DFTB(stored(name)))
    assert not mf.converged and mf.cycles <= 12
    assert "no solution with whole occupations" in log
    assert "temperature=300" in log and "dielectric=78.4" in log
    assert mf.run(temperature=300).converged


def test_a_level_that_symmetry_makes_degenerate_stays_shared():
    turns = np.radians(60 * np.arange(6))
    ring = np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
    atoms = [(symbol, radius * u) for symbol, radius in (("C", 1.4), ("H", 2.5)) for u in ring]
    mf = dftb.DFTB(molecule(atoms, charge=1, spin=1)).run()
    assert mf.converged and np.ptp(mf.charges[:6]) < 1e-8


@pytest.mark.parametrize(("method", "kelvin"), [(dftb.DFTB, 300), (nddo.NDDO, 0)])
def test_cheap_cycles_end_as_exactly_as_a_diagonalisation(method, kelvin):
    mf = method(stored("ionised_octapeptide"), solver="dense").run(temperature=kelvin)
    assert mf.converged and mf.cycles <= 40
    system, step = mf._result()
    assert step.densities[0].mo_coeff is None
    gradient = mf.Gradients().kernel()
    system.solvers[0].refine = False
    exact = system.step(step.state_in)
    assert step.e_free == pytest.approx(exact.e_free, abs=1e-9)
    assert np.abs(step.dms[0] - exact.dms[0]).max() < 1e-7
    assert np.abs(gradient - system.gradient(exact)).max() < 3e-8


def test_auto_hands_a_stalled_scf_to_the_dense_solver(monkeypatch):
    monkeypatch.setattr(nddo.NDDO, "_choose_solver", lambda *arguments: "sp2")
    mf, log = logged(nddo.NDDO(molecule("propyne", charge=1, spin=1)))
    assert mf.converged and (mf.solver_used == "sp2" or "trying the" in log)
    assert mf.e_tot < nddo.NDDO(mf.mol, solver="dense").kernel() + 1e-9


def test_the_minimiser_leaves_a_saddle_that_has_no_gradient():
    """Stretched hydrogen with equal spins is stationary, and far above two atoms."""
    mol = molecule("H 0 0 0; H 0 0 4")
    hamiltonian = nddo.NDDO(mol).set(unrestricted=True)._prepare().hamiltonian
    minimiser = Minimiser(hamiltonian, [np.full((2, 2), 0.5)] * 2)
    assert minimiser.slope < 1e-12 and minimiser.leave_saddle()
    for _ in range(8):
        minimiser.advance()
    assert minimiser.slope < 1e-10 and not minimiser.leave_saddle()
    assert np.sort(minimiser.dms[0].diagonal()) == pytest.approx([0, 1], abs=1e-3)


@pytest.mark.parametrize("kt", [1e-3, 0.05])
@pytest.mark.parametrize("shared", [False, True])
def test_a_window_responds_as_its_derivative_says(kt, shared):
    rng = np.random.default_rng(0)
    site, windows = np.arange(12) // 2, []
    for k, spin in enumerate((1, -1)):
        orbitals = rng.normal(size=(12, 6))
        duals = np.linalg.pinv(orbitals).T
        filled = 1.0 * (np.arange(6) < 3 - k)
        windows.append(
            Window(
                np.sort(0.1 * rng.random(6)), filled, orbitals, duals, 1.0, spin, k * (not shared)
            )
        )
    base, direction = 0.02 * rng.normal(size=(2, 2, 6))
    here, up, down = (Filling(windows, site, base + h * direction, kt) for h in (0, 1e-5, -1e-5))
    assert here.respond(direction) == pytest.approx((up.change - down.change) / 2e-5, abs=1e-5)
    assert np.vdot(here.change, direction) == pytest.approx((up.gain - down.gain) / 2e-5, abs=1e-8)
    assert here.change[0].sum() == pytest.approx(0, abs=1e-10)


def test_mixing_keeps_what_it_learnt_from_biased_cycles():
    rng = np.random.default_rng(0)
    matrix, b = 0.5 * rng.normal(size=(3, 3)), rng.normal(size=(1, 3))
    mixer, x = ArrayAnderson(8), np.zeros((1, 3))
    for _ in range(4):
        x = mixer.extrapolate(out := x @ matrix + b + 0.01, out - x)
    mixer.keep_differences()
    x = mixer.extrapolate(out := x @ matrix + b, out - x)
    assert x == pytest.approx(x @ matrix + b, abs=1e-6)


def test_a_run_states_its_memory_and_refuses_too_little():
    mf = dftb.DFTB(molecule(samples.water_droplet(8)), solver="sp2")
    mf.run(verbose=4, stdout=io.StringIO())
    assert re.search(r"sp2 solver, about \d+ MB", mf.stdout.getvalue())
    with pytest.raises(MemoryError, match="sp2 solver needs about .* Raise max_memory"):
        mf.run(max_memory=0.01)
    assert mf.converged


def test_a_long_run_shows_a_bar_only_on_a_terminal(monkeypatch):
    monkeypatch.setattr("pyscf_ext.semiempirical.scf._report._PATIENCE", 0.0)
    for terminal, verbose in (True, 3), (True, 0), (False, 3):
        screen = type("Screen", (io.StringIO,), {"isatty": lambda self, t=terminal: t})()
        monkeypatch.setattr("sys.stderr", screen)
        dftb.DFTB(molecule("water")).run(verbose=verbose, stdout=io.StringIO())
        assert ("cycle 2, change" in screen.getvalue()) == (terminal and verbose > 0)


@pytest.mark.parametrize("method", [dftb.DFTB, nddo.NDDO])
def test_an_electron_count_set_by_hand_is_honoured(method):
    mol = molecule("formaldehyde")
    mol.nelectron -= 2
    assert method(mol).kernel() == pytest.approx(
        method(molecule("formaldehyde", charge=2)).kernel()
    )
