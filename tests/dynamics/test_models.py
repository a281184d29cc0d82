import json
from pathlib import Path

import numpy as np
import pytest
from dynamics import models
from dynamics.models import scatter
from numpy.testing import assert_allclose

from pyscf_ext.dynamics import Model, SurfaceHopping, _hopping

MUDSLIDE = Path(__file__).parents[1] / "data" / "tully_mudslide.json"
CASES = {
    "simple": ("TullySimpleAvoidedCrossing", 4.0),
    "dual": ("TullyDualAvoidedCrossing", 7.0),
    "extended": ("TullyExtendedCouplingReflection", 10.0),
}


def outcomes(name, momentum, count):
    """Counts of (state, transmitted), from us and from mudslide."""
    mudslide = pytest.importorskip("mudslide")
    their_name, edge = CASES[name]
    dt = 400 / momentum
    counts = np.zeros((2, 2, 2))
    for seed in range(count):
        run = scatter(getattr(models, name), momentum, -edge, dt=dt, seed=seed, decoherence=None)
        run.set(substeps=4, callback=lambda frame: abs(frame.coords[0]) > edge)
        last = run.kernel(5000).frames[-1]
        counts[0, last.state, int(last.coords[0] > 0)] += 1
        theirs = mudslide.SurfaceHoppingMD(
            getattr(mudslide.models, their_name)(),
            np.array([-edge]),
            np.array([momentum / 2000]),
            0,
            dt=dt / 2,
            bounds=[-edge, edge],
            seed_sequence=seed,
            trace_every=10**6,
        )
        theirs.simulate()
        counts[1, theirs.state, int(theirs.position[0] > 0)] += 1
    return counts


@pytest.mark.slow
@pytest.mark.parametrize("count", [400])
@pytest.mark.parametrize(
    ("name", "momentum"),
    [
        ("simple", 12),
        ("dual", 30),
        ("extended", 10),
        ("simple", 8.5),
        ("dual", 16),
        ("extended", 32),
    ],
)
def test_tully_models_agree_with_mudslide(name, momentum, count):
    ours, theirs = outcomes(name, momentum, count) / count
    pooled = (ours + theirs) / 2
    assert (abs(ours - theirs) <= 3 * np.sqrt(2 * pooled * (1 - pooled) / count)).all()


def with_our_random_numbers(name, momentum, seed):
    """mudslide's final state, momentum and population of state 1, from the draws of our `seed`."""
    import mudslide

    their_name, edge = CASES[name]
    run = mudslide.SurfaceHoppingMD(
        getattr(mudslide.models, their_name)(),
        np.array([-edge]),
        np.array([momentum / 2000]),
        0,
        dt=edge * 25 / momentum,
        bounds=[-edge, edge],
        hopping_method="instantaneous",
        zeta_list=[np.random.default_rng([seed, step]).random() for step in range(1, 2000)],
        trace_every=10**6,
    )
    run.simulate()
    return [int(run.state), 2000 * run.velocity[0], run.rho[1, 1].real]


@pytest.mark.parametrize("name", CASES)
def test_tully_models_follow_mudslide_trajectory_by_trajectory(name):
    """With the same random numbers there is no statistical error to allow for."""
    case, edge = json.loads(MUDSLIDE.read_text())[name], CASES[name][1]
    momentum, theirs, ours = case["momentum"], np.array(case["final"]), []
    for seed in range(len(theirs)):
        run = scatter(getattr(models, name), momentum, -edge, dt=edge * 25 / momentum, seed=seed)
        run.set(decoherence=None, substeps=2, callback=lambda frame: abs(frame.coords[0]) > edge)
        last = run.kernel(2000).frames[-1]
        ours.append([last.state, 2000 * last.velocities[0], abs(last.amplitudes[1]) ** 2])
    assert set(theirs[:, 0]) == {0, 1}
    # The two hop probabilities differ in second order, and a draw can fall between them.
    same = np.array(ours)[:, 0] == theirs[:, 0]
    assert (~same).sum() <= len(same) // 8
    assert_allclose(np.array(ours)[same], theirs[same], rtol=0, atol=0.01)


def test_hops_keep_the_ensemble_equal_to_the_populations():
    rng = np.random.default_rng(0)
    h = rng.standard_normal((4, 4))
    energies, vectors = np.linalg.eigh(h + h.T)
    propagator = (vectors * np.exp(-1e-3j * energies)) @ vectors.T
    c = np.array([1, 0, 0, 0], dtype=complex)
    share, left = abs(c) ** 2, 0
    for _ in range(300):
        rates = np.array([_hopping.hop_probabilities(propagator, c, state) for state in range(4)])
        share, c = share + share @ rates - share * rates.sum(axis=1), propagator @ c
        left = max(left, 1 - share[0])
    assert left > 0.2
    assert_allclose(share, abs(c) ** 2, atol=1e-12)


def test_a_trivial_crossing_into_a_populated_state_is_followed():
    swap, c = np.array([[0, -1], [1, 0]]), np.array([0.6, 0.8j])
    assert_allclose(_hopping.hop_probabilities(swap, c, 0), [0, 1])


def test_landau_zener():
    run = scatter(models.crossing(0.01), 200, -30.0, dt=2.0, decoherence=None).kernel(300)
    speed = np.sqrt(0.1**2 - 2 * 0.3 / 2000)
    expected = np.exp(-2 * np.pi * 0.01**2 / (0.02 * speed))
    assert abs(run.amplitudes[-1, 1]) ** 2 == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("coupling", [0, 1e-7])
@pytest.mark.parametrize("seed", range(3))
def test_trivial_crossing_with_a_large_step(coupling, seed):
    run = scatter(models.crossing(coupling), 20, dt=100.0, seed=seed).kernel(10)
    assert [hop[1:] for hop in run.hops] == [(0, 1)]
    assert_allclose(run.coords[:, 0], -4 + 0.01 * run.time - 0.01 / 4000 * run.time**2, atol=1e-8)
    assert np.ptp(run.e_tot) < 1e-10


@pytest.mark.parametrize("rescale", ["coupling", "gradient", "velocity"])
def test_hops_conserve_energy(rescale):
    runs = [scatter(models.dual, 30, dt=4.0, seed=s, rescale=rescale).kernel(120) for s in range(4)]
    assert any(run.hops for run in runs)
    assert max(np.ptp(run.e_tot) for run in runs) < 5e-5


@pytest.mark.parametrize("rule", ["keep", "reverse"])
def test_frustrated_hops(rule):
    options = {"frustrated": rule, "dt": 80.0, "decoherence": None}
    runs = (scatter(models.simple, 7.5, -2.0, seed=s, **options).kernel(30) for s in range(60))
    run = next(run for run in runs if (run.frustrated == 1).any())
    step = np.argmax(run.frustrated == 1)
    assert not run.hops
    assert (run.velocities[step, 0] < 0) == (rule == "reverse")
    assert np.ptp(run.e_tot) < 3e-4


def test_momentum_changes_only_along_the_direction():
    masses, velocities, direction = np.array([[1.0, 4, 9], [0.3, -0.2, 0.1], [1, 2, -1]])
    allowed, new = _hopping.adjust_velocities(masses, velocities, direction, 0.005, False)
    assert allowed
    assert_allclose(np.cross(masses * (new - velocities), direction), 0, atol=1e-15)
    assert masses @ (velocities**2 - new**2) / 2 == pytest.approx(0.005)
    assert (direction @ new) * (direction @ velocities) > 0


def test_decoherence():
    c = _hopping.decohere(np.array([0.6j, 0.8]), np.array([0, 0.05]), 0, 0.1, 20, 0.1)
    assert_allclose(c, [1j * np.sqrt(1 - 0.64 / np.e), 0.8 / np.sqrt(np.e)])
    on, off = (scatter(models.simple, 20, decoherence=d).kernel(150) for d in (0.1, None))
    assert abs(on.amplitudes[-1, on.state[-1]]) > 0.999
    assert abs(off.amplitudes[-1]).max() < 0.8


def test_decoherence_on_populations_damps_half_as_fast():
    free, *damped = (
        abs(scatter(models.simple, 20, -0.1, **options).kernel(1).amplitudes[1, 1])
        for options in ({"decoherence": None}, {}, {"decoherence_on": "populations"})
    )
    last = scatter(models.simple, 20, -0.1).kernel(1).frames[1]
    tau = (1 + 0.1 / (1000 * last.velocities[0] ** 2)) / np.ptp(last.energies)
    assert last.state == 0
    assert damped[0] / free == pytest.approx(np.exp(-20 / tau))
    assert (damped[1] / free) ** 2 == pytest.approx(np.exp(-20 / tau))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"energy_limit": 0}, ValueError, "energy_limit=0"),
        ({"halvings": 99}, ValueError, "halvings=99"),
        ({"below_gap": "stop"}, ValueError, "set ground_gap"),
        ({"decoherence_on": "c"}, ValueError, "'populations'"),
        ({"dt": -1}, ValueError, "dt=-1"),
        ({"state": 2}, ValueError, "has 2 states"),
        ({"state": 1.0}, TypeError, "integer"),
        ({"coords": None}, ValueError, "set coords"),
        ({"coords": [0, 1]}, ValueError, r"expected \(1,\)"),
        ({"coords": [np.nan]}, ValueError, "NaN"),
        ({"rescale": "nac"}, ValueError, "'coupling'"),
        ({"timestep": 1}, TypeError, "no option 'timestep'"),
        ({"file": "no/such/folder.h5"}, FileNotFoundError, "does not exist"),
    ],
)
def test_bad_options(options, error, words):
    with pytest.raises(error, match=words):
        scatter(models.simple, 10, **options).kernel(1)


def test_bad_methods():
    with pytest.raises(TypeError, match="Cannot run dynamics on a str"):
        SurfaceHopping("tddft").kernel(1)
    with pytest.raises(ValueError, match="not symmetric"):
        scatter(Model(lambda x: ([[0, 1], [0, 0]], np.zeros((1, 2, 2))), [1.0]), 1).kernel(1)


if __name__ == "__main__":
    data = {"made_by": "mudslide 0.12.0, through `PYTHONPATH=tests python` on test_models.py"}
    for model, (k, count) in {"simple": (20, 8), "dual": (30, 8), "extended": (32, 4)}.items():
        final = np.round([with_our_random_numbers(model, k, seed) for seed in range(count)], 5)
        data[model] = {"momentum": k, "final": final.tolist()}
    MUDSLIDE.write_text(json.dumps(data) + "\n")
