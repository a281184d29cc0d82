import sys

import numpy as np
import pytest
from dynamics import models
from dynamics.models import assert_same
from mpi_launch import launch
from numpy.testing import assert_allclose
from pyscf import gto, mcscf, scf

from pyscf_ext import dynamics, fci
from pyscf_ext.dynamics import Trajectory, excite, run_ensemble

STARTS = [([-2.0], [0.01 + 0.001 * i]) for i in range(5)]


def ensemble(folder, comm=None, **options):
    options |= {"steps": 10, "state": 0, "dt": 40.0, "comm": comm}
    return run_ensemble(models.simple, STARTS, folder, **options)


def test_an_ensemble_does_not_depend_on_the_ranks(tmp_path):
    output = launch(2, __file__, tmp_path / "mpi").stdout
    assert output.count("got 5") == 2
    serial = ensemble(tmp_path / "serial")
    assert len({run.settings["seed"] for run in serial}) == 5
    for run, file in zip(serial, sorted((tmp_path / "mpi").iterdir()), strict=True):
        assert_same(run, Trajectory.load(file))


def test_a_pool_gives_the_same_with_one_bar(tmp_path, capsys):
    def stop(frame):  # a closure, which the standard library could not send
        return frame.coords[0] > 9

    pooled = ensemble(tmp_path / "pool", processes=2, progress=True, callback=stop)
    bar = capsys.readouterr().err
    assert "50/50" in bar and bar.count("\n") == 1
    for a, b in zip(pooled, ensemble(tmp_path / "serial"), strict=True):
        assert_same(a, b)


@pytest.mark.slow
def test_a_pool_takes_pyscfs_run_time_classes(tmp_path):
    mol = gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0)
    mc = mcscf.CASSCF(scf.RHF(mol).run(), 2, 2)
    mc.fcisolver = fci.FCI(mol)
    mc = mc.fix_spin_(ss=0).state_average_([0.5, 0.5]).run(conv_tol=1e-10)
    starts = [(mol.atom_coords() * scale, np.zeros((2, 3))) for scale in (1, 1.02)]
    pooled, serial = (run_ensemble(mc, starts, tmp_path / str(n), 1, processes=n) for n in (2, 1))
    assert_allclose([run.energies for run in pooled], [run.energies for run in serial], atol=1e-7)


def test_failures_are_summed_up(tmp_path):
    def potential(coords):
        if coords[0] > 0:
            raise dynamics.ConvergenceError("too far right")
        return models.simple.potential(coords)

    starts = [([-9.0], [0.01]), ([-0.5], [0.01]), ([1.0], [0.01]), ([-9.0], [-0.1])]
    options = {"steps": 5, "state": 0, "callback": lambda frame: frame.coords[0] < -10}
    with pytest.warns(UserWarning, match="Trajectory [12] stopped"):
        runs = run_ensemble(dynamics.Model(potential, [2000.0]), starts, tmp_path, **options)
    assert [len(run) for run in runs] == [6, 3, 2]
    assert runs.summary().splitlines() == [
        "4 trajectories: 1 ran to the end, 1 stopped on purpose, 2 failed.",
        "  0001: Step 3: too far right.",
        "  0002: Step 0: too far right.",
    ]


class Levels(dynamics.Surfaces):
    """Excitation energies 0.1 to 0.4, with oscillator strengths 0.1, 0.1, 0 and 1."""

    symbols, masses, gradient, states, memory, recall = [], np.ones(1), None, None, None, None

    def solve(self, coords):
        return np.arange(5) / 10

    def dipoles(self):
        out = np.zeros((5, 5, 3))
        out[0, 1:, 0] = np.sqrt(1.5 * np.array([0.1, 0.1, 0, 1]) / self.solve(None)[1:])
        return out


def test_starts_are_chosen_by_window_and_strength():
    starts = [([float(i)], [0.0]) for i in range(1000)]
    counts = np.bincount([start.state for start in excite(Levels(), starts, (0.05, 0.35))], None, 5)
    assert_allclose(counts, [0, 1000, 250, 0, 0], rtol=0.15)
    with pytest.raises(ValueError, match=r"in hartree.*2\.72 to 10\.88 eV"):
        excite(Levels(), starts[:2], (3, 4))
    with pytest.warns(UserWarning, match="Compute more states"):
        assert [start.state for start in excite(Levels(), starts[:2], (0.35, 0.5))] == [4, 4]


def test_chosen_states_start_the_trajectories(tmp_path):
    mol = gto.M(atom="O 0 0 0.127; H 0 0.758 -0.509; H 0 -0.758 -0.509", verbose=0)
    td = scf.RHF(mol).run().TDA().run(nstates=4)
    starts = excite(td, [(mol.atom_coords(), np.zeros((3, 3)))], (td.e[0] + 0.01, td.e[2] + 0.01))
    assert td.oscillator_strength()[1] < 1e-10
    assert [run.state.tolist() for run in run_ensemble(td, starts, tmp_path, steps=0)] == [[3]]
    with pytest.raises(ValueError, match="leave out state"):
        run_ensemble(td, starts, tmp_path, state=1)


if __name__ == "__main__":
    from mpi4py import MPI

    print(f"got {len(ensemble(sys.argv[1], MPI.COMM_WORLD))}")
