import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyscf import gto, mcscf, scf

from pyscf_ext import dynamics
from pyscf_ext.dynamics.drivers import QCLabCalculator, qclab_model
from pyscf_ext.dynamics.surfaces import ModelSurfaces

qclab = pytest.importorskip("qclab")


def simulate(model, state, steps, dt, count=1, **settings):
    """The data, and the history of QC Lab's own state."""
    times = {"tmax": steps * dt, "dt_update": dt, "dt_collect": dt, "progress_bar": False}
    sim, history = qclab.Simulation({"num_trajs": count, "batch_size": count, **times}), []

    def record(sim, state, parameters):
        scale = np.sqrt(2 / model.constants.classical_coordinate_mass)
        history.append((state["z"].real * scale, abs(state["wf_adb"]) ** 2))
        return state, parameters

    sim.model, sim.algorithm = (
        model,
        qclab.algorithms.FewestSwitchesSurfaceHoppingAbInitio(settings),
    )
    sim.algorithm.collect_recipe.append(record)
    sim.initial_state["wf_adb"] = np.eye(model.constants.num_quantum_states, dtype=complex)[state]
    data = qclab.dynamics.serial_driver(sim).data_dict
    return data, *map(np.array, zip(*history, strict=True))


def test_tda_follows_our_own_trajectories():
    mol = gto.M(atom="O 0 0 0.127; H 0 0.758 -0.509; H 0 -0.758 -0.509", verbose=0)
    td = scf.RHF(mol).run().TDA().set(nstates=2)
    starts = [(mol.atom_coords(), v) for v in np.random.default_rng(0).normal(0, 1e-3, (2, 3, 3))]
    data, coords, _ = simulate(qclab_model(td, starts), 1, 2, 10.0, count=2)
    ours = [
        dynamics.SurfaceHopping(td, dt=10.0, coords=x, velocities=v, file=False).kernel(2)
        for x, v in starts
    ]
    assert_allclose(coords.swapaxes(0, 1).reshape(2, 3, 3, 3), [r.coords for r in ours], atol=1e-6)
    total = data["quantum_energy"] + data["classical_energy"]
    assert_allclose(total, np.mean([run.e_tot for run in ours], axis=0), rtol=0, atol=1e-6)


class Diatomic(ModelSurfaces):
    """An avoided crossing along the bond. The states come with random signs."""

    def __init__(self, has_coupling):
        def potential(x):
            pull = np.array([0, 0, -1, 0, 0, 1])[:, None, None] * np.diag([0.01, -0.01])
            return np.tensordot(x, pull, 1) + 0.006 * (1 - np.eye(2)), pull

        super().__init__(dynamics.Model(potential, [4000.0, 2000.0]))
        self.symbols, self.has_coupling = ["He", "H"], has_coupling
        self.random = np.random.default_rng(0)

    def solve(self, coords):
        energies = super().solve(coords.ravel())
        self.vectors = self.vectors * self.random.choice([-1, 1], 2)
        return energies

    def coupling(self, a, b):
        return super().coupling(a, b).reshape(2, 3)


@pytest.mark.parametrize(("has_coupling", "overlaps"), [(True, True), (True, False), (False, True)])
def test_hops_conserve_energy_and_populations_are_ours(has_coupling, overlaps):
    start = np.array([[0, 0, 0], [0, 0, -3.0]]), np.array([[0, 0, 0], [0, 0, 0.05]])
    model = qclab_model(Diatomic(has_coupling), [start] * 3)
    data, _, weights = simulate(model, 1, 60, 2.0, 3, use_wf_overlaps_for_adb_connection=overlaps)
    options = {"coords": start[0], "velocities": start[1], "decoherence": None, "file": False}
    ours = dynamics.SurfaceHopping(Diatomic(has_coupling), dt=2.0, **options).kernel(60)
    assert data["dm_adb"][-1, 0, 0].real > 0  # some have hopped
    assert np.ptp(data["quantum_energy"] + data["classical_energy"]) < 1e-3  # a hop is worth 0.012
    assert 0.7 < weights[-1, 0, 0] == pytest.approx(abs(ours.amplitudes[-1, 0]) ** 2, abs=0.01)


@pytest.mark.slow
def test_casscf_couplings_and_overlaps_move_the_same_population():
    mol = gto.M(atom="Li 0 0 0; H 0 0 2.6", verbose=0)
    mc = mcscf.CASSCF(scf.RHF(mol).run(), 2, 2).fix_spin_(ss=0).state_average_([0.5, 0.5])
    start = mol.atom_coords(), np.array([[0, 0, 0], [0, 0, 0.01]])
    model = qclab_model(mc.run(conv_tol=1e-10), [start], moving_basis=True)
    model = copy.deepcopy(pickle.loads(pickle.dumps(model)))  # as its parallel drivers do
    moved = [
        simulate(model, 1, 2, 5.0, use_wf_overlaps_for_adb_connection=use)[2][-1, 0, 0]
        for use in (True, False)
    ]
    assert 1e-5 < moved[0] == pytest.approx(moved[1], rel=0.05)


def test_what_would_go_wrong_is_refused():
    start = np.array([[0, 0, 0], [0, 0, -3.0]]), np.zeros((2, 3))
    model = qclab_model(Diatomic(False), [start])
    with pytest.raises(NotImplementedError, match="no derivative couplings"):
        simulate(model, 1, 1, 2.0, use_wf_overlaps_for_adb_connection=False)
    with pytest.raises(ValueError, match="seed 1 has no initial condition"):
        simulate(model, 1, 1, 2.0, count=2)
    model.constants._init_complete = False
    model.constants.classical_coordinate_mass = np.tile([4000.0, 2000.0], 3)
    with pytest.raises(ValueError, match="different masses"):
        QCLabCalculator(Diatomic(False))(model, {}, 1, {})
