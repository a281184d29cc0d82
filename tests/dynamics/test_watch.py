"""A trajectory checks itself."""

import numpy as np
import pytest
from dynamics import models
from dynamics.models import assert_same, scatter
from numpy.testing import assert_allclose
from pyscf import gto, scf
from pyscf.data import nist

from pyscf_ext import dynamics
from pyscf_ext.dynamics import ConvergenceError, Model, SurfaceHopping, Trajectory

EV = 1 / nist.HARTREE2EV


def one_surface(energy, slope):
    """With a second state far above it."""
    return Model(
        lambda x: (np.diag([0, 9]) + energy(x[0]) * np.eye(2), [slope(x[0]) * np.eye(2)]), [2000.0]
    )


def cliff(height):
    return one_surface(lambda x: height * (x > 0), lambda x: 0)


def test_a_jump_ends_the_run_and_keeps_the_frames(tmp_path):
    run = scatter(cliff(1.1 * EV), 20, -0.9, file=tmp_path / "run.h5")
    with pytest.raises(ConvergenceError, match=r"Step 5: the total energy jumped by \+1.1 eV"):
        run.kernel(10)
    kept = Trajectory.load(tmp_path / "run.h5")
    assert len(kept) == 5
    assert "jumped" in kept.failure == run.trajectory.failure
    with pytest.warns(dynamics.EnergyWarning, match="Step 5"):
        assert len(scatter(cliff(1.1 * EV), 20, -0.9, energy_limit=2 * EV).kernel(10)) == 11


def test_a_drift_ends_the_run():
    run = scatter(one_surface(lambda x: 0.2 * EV * x, lambda x: 0), 20, 0.01)
    with pytest.raises(ConvergenceError, match=r"Step 13: the total energy has drifted by \+0.52"):
        run.kernel(30)


def test_a_bad_step_is_made_in_shorter_ones(tmp_path):
    wall = one_surface(lambda x: np.exp(8 * x), lambda x: 8 * np.exp(8 * x))
    options = {"start": -3.0, "dt": 30.0}
    unwatched = scatter(wall, 40, energy_limit=None, retry_above=None, **options).kernel(10)
    run = scatter(wall, 40, **options).kernel(10)
    assert np.ptp(unwatched.e_tot) > 1 * EV
    assert np.ptp(run.e_tot) < 0.2 * EV
    assert run.pieces[1] == 1 < run.pieces.max()
    assert_allclose(run.coords, scatter(wall, 40, -3.0, dt=1.0).kernel(300).coords[::30], atol=0.03)
    for steps in range(11):
        resumed = scatter(wall, 40, file=tmp_path / "run.h5", **options).kernel(steps)
    assert_same(resumed, run)


def test_a_step_that_does_not_converge_is_retried():
    visited = [-4.0]

    def potential(coords):
        if coords[0] - visited[-1] > 0.2:
            raise ConvergenceError("too far from the guess")
        visited.append(coords[0])
        return models.dual.potential(coords)

    run = scatter(Model(potential, [2000.0]), 30, decoherence=None, seed=2).kernel(5)
    fine = scatter(models.dual, 30, dt=10.0, decoherence=None, seed=2).kernel(10)
    assert (run.pieces[1:] == 2).all()
    assert_allclose(run.amplitudes, fine.amplitudes[::2], atol=1e-12)
    assert_allclose(run.overlap[1:], fine.overlap[1::2] @ fine.overlap[2::2], atol=1e-12)


def test_the_gap_rule(tmp_path):
    options = {"state": 1, "ground_gap": 0.018, "dt": 10.0, "seed": 3}
    hopped = scatter(models.simple, 10, -2.0, **options).kernel(80)
    first = np.argmax(np.ptp(hopped.energies, axis=1) < 0.018)
    assert hopped.hops == [(first, 1, 0)]
    assert np.ptp(hopped.e_tot) < 2e-5
    for _ in range(2):
        run = scatter(models.simple, 10, -2.0, below_gap="stop", file=tmp_path / "a.h5", **options)
        stopped = run.kernel(80)
        assert len(stopped) == first + 1
        assert "eV above the ground state" in stopped.stopped and not stopped.failure


class Collapsing(dynamics.surfaces.ModelSurfaces):
    """A single-reference method, whose excitation is 0.05 or else imaginary."""

    def __init__(self):
        super().__init__(Model(lambda x: (np.diag([0, 0.05]), np.zeros((1, 2, 2))), [2000.0]))

    def solve(self, coords):
        energies = super().solve(coords)
        if 0 < coords[0] < 1:
            raise dynamics.UnstableReference("imaginary", 0.0)
        return energies


def test_a_run_goes_on_in_the_ground_state_while_the_reference_is_unstable(tmp_path):
    options = {"state": 1, "ground_gap": 0.001, "start": -0.51}
    run = scatter(Collapsing(), 20, **options).kernel(10)
    assert run.hops == [(3, 1, 0)]
    assert np.isnan(run.energies[:, 1]).tolist() == [False] * 3 + [True] * 4 + [False] * 4
    assert np.ptp(run.e_tot) < 1e-12
    for steps in range(11):
        resumed = scatter(Collapsing(), 20, file=tmp_path / "run.h5", **options).kernel(steps)
    assert_same(resumed, run)
    assert "crosses" in scatter(Collapsing(), 20, below_gap="stop", **options).kernel(10).stopped


def formaldehyde(**options):
    atom = "C 0 0 0; O 0 0 1.2167; H 0 0.9259 -0.5963; H 0 -0.9259 -0.5963"
    mf = scf.RHF(gto.M(atom=atom, verbose=0)).run()
    coords, velocities = dynamics.wigner(mf.mol, mf.Hessian().kernel(), seed=3)[0]
    td = mf.TDA().set(nstates=4)
    return SurfaceHopping(td, 3, coords=coords, velocities=velocities, **options)


@pytest.mark.slow
def test_formaldehyde_whose_root_falls_below_the_reference():
    run = formaldehyde(file=False)
    with pytest.raises(ConvergenceError, match="Step 22: .* fell below the reference.*ground_gap"):
        run.kernel(24)
    assert np.ptp(run.trajectory.e_tot) < 0.2 * EV
    stopped = formaldehyde(ground_gap=0.1 * EV, below_gap="stop", file=False).kernel(24)
    assert len(stopped) in (22, 23) and "ground state" in stopped.stopped
