import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from dftb.response import excited
from dftb.response.excited import ground, solve
from dftb.systems import molecule, run
from numpy.testing import assert_allclose

from pyscf_ext import samples
from pyscf_ext.dftb.response import _window
from pyscf_ext.dftb.response._casida import Casida
from pyscf_ext.dftb.response._polarisability import Polarisability

CASES = json.loads((Path(__file__).parents[2] / "data" / "dftb_excited.json").read_text())["cases"]


@pytest.mark.parametrize("case", CASES, ids=[case["geometry"] for case in CASES])
def test_against_dftb_plus(case):
    td = solve(ground(case["geometry"]), nstates=case["nstates"], singlet=case.get("singlet", True))
    assert_allclose(td.e, case["excitation_energies"], atol=1e-7, rtol=0)
    assert_allclose(td.e_tot - td.e, case["e_free"], atol=1e-6, rtol=0)
    assert_allclose(td.oscillator_strength(), case["oscillator_strengths"], atol=1e-4, rtol=0)
    gradient = td.Gradients().kernel(state=case["state"])
    assert_allclose(gradient, case["gradient"], atol=2e-6, rtol=0)


@pytest.mark.parametrize("kind", ["TDDFT", "TDA"])
@pytest.mark.parametrize("singlet", [True, False])
@pytest.mark.parametrize(("name", "params"), [("water", "mio-1-1"), ("uracil", "3ob-3-1")])
def test_amplitudes_solve_the_dense_equations(name, params, singlet, kind):
    td = solve(ground(name, params), kind, nstates=5, singlet=singlet, conv_tol=1e-9)
    assert_allclose(td.e, excited.dense_energies(td)[:5], atol=1e-9, rtol=0)
    a, b = excited.a_and_b(td)
    for e, (x, y) in zip(td.e, td.xy, strict=True):
        x, y = x.ravel(), np.ravel(y + 0 * x)
        assert_allclose([a @ x + b @ y, b @ x + a @ y], [e * x, -e * y], atol=1e-8)
        assert x @ x - y @ y == pytest.approx(0.5)


@pytest.mark.parametrize(("kind", "singlet"), [("TDDFT", True), ("TDA", True), ("TDDFT", False)])
def test_no_root_of_benzene_is_skipped(kind, singlet):
    exact = excited.dense_energies(solve(ground("ring"), kind, singlet=singlet))
    for n in (*range(1, 20, 2), 4, 8, 40):
        td = solve(ground("ring"), kind, nstates=n, singlet=singlet)
        assert_allclose(td.e, exact[:n], atol=1e-8, rtol=0)


def separate_molecules():
    atoms = samples.geometry("formaldehyde")
    return molecule([(a, np.add(xyz, [25 * k, 0, 0])) for k in range(8) for a, xyz in atoms])


@pytest.mark.parametrize(
    ("system", "counts"),
    [
        (excited.fullerene, (1, 10, 33)),
        (separate_molecules, (3, 70)),
        (lambda: molecule(samples.water_droplet(16)), (10,)),
    ],
)
def test_no_root_is_skipped_where_they_pile_up(system, counts):
    mf = run(system())
    for n in counts:
        td = solve(mf, nstates=n)
        below = td.e[-1] - 1e-7
        assert excited.roots_below(td, below) == np.count_nonzero(td.e < below)
        assert excited.roots_below(td, td.e[-1] + 1e-7) >= n


def test_triplets_at_the_dense_onset_of_an_alkane_need_no_large_window():
    atoms = [("H", (-0.9, -0.2, 0)), ("H", (1.27 * 29 + 0.9, 0.2, 0))]
    for k in range(30):
        x, side = 1.27 * k, (-1) ** k
        atoms += [("C", (x, 0.43 * side, 0)), *(("H", (x, 1.07 * side, z)) for z in (0.88, -0.88))]
    td = solve(run(molecule(atoms), conv_tol=1e-6), nstates=10, singlet=False, max_memory=20)
    assert [excited.roots_below(td, td.e[-1] + d) for d in (-1e-7, 1e-7)] == [9, 10]


@pytest.mark.parametrize("singlet", [True, False])
def test_the_bounds_lie_just_below_the_roots(singlet):
    td = solve(ground("uracil"), singlet=singlet)
    exact, reference = excited.dense_energies(td)[:12] ** 2, td._solution.ground
    casida = Casida(reference.transitions, reference.kernel, tamm_dancoff=False)
    window = _window.Window(casida, Polarisability(reference.transitions, 60), 30, exact[3])
    slack = exact - window.lower_bounds(exact[-1])[:12]
    assert slack.min() >= 0 and slack.max() < 0.02 * exact[-1]


def test_davidson_finishes_what_the_window_leaves(monkeypatch):
    expected = solve(ground("uracil"), nstates=6, conv_tol=1e-9)
    monkeypatch.setattr(_window, "_ROUNDS", 1)
    td = solve(ground("uracil"), nstates=6, conv_tol=1e-9)
    assert td.cycles > expected.cycles
    assert_allclose(td.e, expected.e, atol=1e-12, rtol=0)
    assert not td.run(max_cycle=1).converged.all()


def test_products_at_the_edges_of_tiles():
    td = solve(ground("ala3"), nstates=1)
    t, (q, gaps) = td._solution.ground.transitions, excited.transition_charges(td)
    rng = np.random.default_rng(0)
    v, scale, shifts = rng.standard_normal((3, len(q))), rng.random(len(gaps)), -rng.random(3)
    x, u = t.respond(v, scale, gaps, shifts)
    assert_allclose(x, v @ q * scale / (shifts[:, None] - gaps), atol=1e-12)
    assert_allclose([u, t.charges(x, scale)], [x * scale @ q.T] * 2, atol=1e-10)
    assert_allclose(t.spread(v, scale), v @ q * scale, atol=1e-12)


def test_memory_grows_as_the_square():
    peaks = []
    for count in (24, 48):
        mf = run(molecule(samples.water_droplet(count)), conv_tol=1e-6)
        tracemalloc.start()
        solve(mf, nstates=4).Gradients().kernel()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 4.5 * peaks[0]
    assert peaks[1] < 8 * 144 * 192 * 96  # what the transition charges would take
