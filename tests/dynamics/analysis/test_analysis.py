import numpy as np
import pytest
from dynamics import models
from dynamics.models import scatter
from numpy.testing import assert_allclose, assert_array_equal

from pyscf_ext.dynamics import (
    Frame,
    Trajectory,
    fit_lifetime,
    internal_coordinate,
    plot_populations,
    population_statistics,
    populations,
)


def dual():
    return scatter(models.dual, 30, seed=1)


def made_up(states, coords=None, **fields):
    coords = np.zeros((len(states), 4, 3)) if coords is None else coords
    frames = [
        Frame(x, x, np.zeros(2), state, x, np.eye(2, dtype=complex)[state], np.eye(2), -1)
        for x, state in zip(coords, states, strict=True)
    ]
    return Trajectory(list("HCCH"), np.ones(4), {"dt": 10.0}, frames, **fields)


def test_populations_and_their_plot(tmp_path):
    runs = [scatter(models.crossing(0), k, dt=100.0).kernel(n) for k, n in ((20, 10), (2, 6))]
    time, active, electronic = populations(runs)
    assert_allclose(time, 100 * np.arange(11))
    assert_allclose(active[:, 1], [0] * 5 + [0.5] * 2 + [1] * 4)
    assert_allclose(electronic, active, atol=1e-12)
    pytest.importorskip("matplotlib").use("agg")
    ax = plot_populations(runs, tmp_path / "p.png")
    assert_allclose(ax.lines[2].get_xydata()[-1], [24.1888, 1], atol=1e-4)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="one time step"):
        populations([runs[0], dual().kernel(1)])


def test_runs_stopped_on_state_0_keep_it(tmp_path):
    for i, k in enumerate((40, 20, 10, 1)):
        run = scatter(models.crossing(0), k, state=1, dt=50.0, file=tmp_path / f"{i}.h5")
        run.set(callback=lambda frame: frame.state == 0).kernel(13)
    active = populations(tmp_path)[1]
    assert_allclose(active[[0, 4, 8, 13], 0], [0, 0.25, 0.5, 0.75])


def test_failed_runs_are_counted_apart():
    runs = [made_up([1, 0], stopped="done"), made_up([1, 1], failure="bad"), made_up([1, 1, 1, 1])]
    result = population_statistics(runs)
    assert_allclose(result.active[:, 0], [0, 1 / 3, 1 / 2, 1 / 2])
    assert_array_equal([result.counted, result.failed], [[3, 3, 2, 2], [0, 0, 1, 1]])


def test_bootstrap_errors_are_binomial():
    result = population_statistics([made_up([1, int(i >= 30)]) for i in range(100)], resamples=4000)
    assert_allclose(result.active_error, [[0, 0], [np.sqrt(0.3 * 0.7 / 100)] * 2], rtol=0.03)


def test_diabatic_populations_are_those_of_the_models_basis():
    model = models.crossing(0.004)
    run = scatter(model, 40, -40.0, dt=100.0, decoherence=None).kernel(40)
    result = population_statistics(run, "diabatic", resamples=2)
    vectors = np.linalg.eigh([model.potential(x)[0] for x in run.coords])[1]
    assert_allclose(result.active, vectors[np.arange(41), :, run.state] ** 2, atol=0.01)
    through = scatter(models.crossing(0), 20, dt=100.0).kernel(10)
    assert populations(through)[1][-1, 1] == 1
    assert_allclose(population_statistics(through, "diabatic").electronic, [[1, 0]] * 11, atol=1e-9)


@pytest.mark.parametrize("delay", [0, 150])
def test_lifetime(delay, tmp_path):
    quantiles = delay - 200 * np.log((np.arange(100) + 0.5) / 100)
    runs = [made_up((10 * np.arange(80) < t).astype(int)) for t in quantiles]
    result = fit_lifetime(runs, delay=delay > 0, resamples=50)
    assert (result.tau, result.delay) == pytest.approx((200, delay), abs=3)
    assert 0.08 < result.tau_error / result.tau < 0.16  # a little above 1 / sqrt(100)
    with pytest.raises(ValueError, match="never falls"):
        fit_lifetime(runs, states=[0])
    pytest.importorskip("matplotlib").use("agg")
    assert result.plot().lines[1].get_label().startswith("τ = 4.8")


def twisting(start, rate):
    """H-C-C-H with right angles, and a dihedral that grows with time."""
    angles = np.radians(start + rate * np.arange(4))
    return np.array([[[2, 0, 0], [0, 0, 0], [0, 0, 3], [np.cos(a), np.sin(a), 3]] for a in angles])


def test_bonds_angles_and_dihedrals():
    runs = [made_up([1, 1, 0, 1], twisting(170, 10)), made_up([1, 0], twisting(-170, -30)[:2])]
    assert_allclose(internal_coordinate(runs, (1, 2)).mean, 3)
    assert_allclose(internal_coordinate(runs, (0, 2, 1)).mean, np.degrees(np.arctan(2 / 3)))
    dihedral = internal_coordinate(runs, (0, 1, 2, 3))
    assert_allclose(dihedral.mean % 360, [180, 170, 190, 200])
    assert_allclose(dihedral.at_hops(target=0), [-170, 160])
    assert_allclose(dihedral.at_hops(0, 1), [-160])
    with pytest.raises(ValueError, match="from 0 to 3"):
        internal_coordinate(runs, (0, 4))
    ase = pytest.importorskip("ase")
    points = np.random.default_rng(0).normal(size=(1, 4, 3))
    ours = internal_coordinate(made_up([0], points), range(4)).mean
    assert_allclose(ours % 360, ase.Atoms("HCCH", points[0]).get_dihedral(0, 1, 2, 3))
    pytest.importorskip("matplotlib").use("agg")
    assert dihedral.plot().get_ylabel() == "H0-C1-C2-H3 (degrees)"
