import multiprocessing
import os
import signal
import time
from itertools import count
from pathlib import Path

import h5py
import numpy as np
import pytest
from dynamics import models
from dynamics.models import assert_same, scatter
from numpy.testing import assert_allclose, assert_array_equal

from pyscf_ext.dynamics import SurfaceHopping, Trajectory
from pyscf_ext.dynamics.trajectory import _recorder

DATA = Path(__file__).parents[2] / "data"
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def dual(**options):
    return scatter(models.dual, 30, seed=1, **options)


def in_child(function, *arguments):
    child = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    child.start()
    return child


def die_while_writing(file, fatal, share, finished):
    """Get killed halfway through write number `fatal`. A kill cuts no write of 8 bytes."""
    writes, pwrite = count(), os.pwrite
    _recorder._RESTART_SHARE = share

    def write(descriptor, data, offset):
        if next(writes) == fatal:
            pwrite(descriptor, data[: len(data) // 16 * 8], offset)
            os.kill(os.getpid(), signal.SIGKILL)
        return pwrite(descriptor, data, offset)

    def report(frame):
        finished.value += 1

    os.pwrite = write
    dual(file=file, callback=report).kernel(30)


@pytest.mark.parametrize(
    ("fatal", "share"),
    [*((n, np.inf) for n in (0, *range(112, 126))), (100, 1e-9)],  # every write of one step
)
def test_a_killed_run_resumes_with_the_same_hops(tmp_path, fatal, share):
    file, finished = tmp_path / "run.h5", multiprocessing.RawValue("i", 0)
    child = in_child(die_while_writing, file, fatal, share, finished)
    child.join()
    assert child.exitcode == -signal.SIGKILL
    assert len(Trajectory.load(file)) == finished.value == (9 if fatal else 1)
    whole = dual().kernel(30)
    assert whole.hops[-1][0] > 9
    assert_same(SurfaceHopping.from_file(models.dual, file).kernel(30), whole)
    assert_same(Trajectory.load(file), whole)


def run_for_ever(file, finished):
    _recorder._ROOM_BYTES = 0  # so that the file is also replaced, again and again

    def report(frame):
        finished.value = len(run.trajectory)

    run = dual(file=file, callback=report)
    run.kernel(10**9)


def test_kills_at_random_moments_lose_no_finished_frame(tmp_path):
    file, finished = tmp_path / "run.h5", multiprocessing.RawValue("i", 0)
    for delay in np.random.default_rng(0).uniform(0, 0.03, 8):
        before, child = finished.value, in_child(run_for_ever, file, finished)
        while finished.value == before and child.is_alive():
            time.sleep(0.002)
        time.sleep(delay)
        child.kill()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        assert len(Trajectory.load(file)) - finished.value in (0, 1)
    stored = Trajectory.load(file)
    assert_same(stored, dual().kernel(len(stored) - 1))


def test_a_step_writes_the_same_bytes_however_long_the_file_is(tmp_path, monkeypatch):
    file, written, per_step, pwrite = tmp_path / "run.h5", [], [], os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda *a: written.append(pwrite(*a)) or written[-1])
    monkeypatch.setattr(_recorder, "_RESTART_SHARE", np.inf)

    def measure(frame):
        per_step.append((sum(written), file.stat().st_ino, file.stat().st_size))
        written.clear()

    dual(file=file, callback=measure).kernel(200)
    assert len(set(per_step[1:])) == 1
    with h5py.File(file) as finished:
        assert finished["coords"].shape == (201, 1)
        assert "live" not in finished


def test_a_frame_that_a_power_cut_lost_is_left_out(tmp_path):
    file, copy = tmp_path / "run.h5", tmp_path / "copy.h5"
    dual(file=file, callback=lambda _: copy.write_bytes(file.read_bytes()) and None).kernel(9)
    assert len(Trajectory.load(copy)) == 10
    with h5py.File(copy, "r+") as damaged:
        damaged["velocities"][7] = 0
    assert len(Trajectory.load(copy)) == 7
    assert_same(dual(file=copy).kernel(20), dual().kernel(20))


def test_ctrl_c_leaves_a_finished_file(tmp_path):
    def interrupt(frame):
        if frame.coords[0] > -3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dual(file=tmp_path / "run.h5", callback=interrupt).kernel(30)
    with h5py.File(tmp_path / "run.h5") as file:
        assert_array_equal(file["time"], 20 * np.arange(5))


@pytest.mark.parametrize("name", ["trajectory_v2.h5", "trajectory_v2_killed.h5"])
def test_format_version_2_opens_and_resumes(tmp_path, name):
    file = tmp_path / name
    file.write_bytes((DATA / name).read_bytes())
    assert len(Trajectory.load(file)) == 9
    assert_allclose(dual(file=file).kernel(30).amplitudes, dual().kernel(30).amplitudes, atol=1e-9)


def test_a_file_keeps_its_rules(tmp_path):
    file = tmp_path / "old.h5"
    file.write_bytes((DATA / "trajectory_v1.h5").read_bytes())
    with pytest.raises(ValueError, match="energy_limit=None"):
        dual(file=file, energy_limit=0.001).kernel(30)

    def cliff(coords):
        v, dv = models.dual.potential(coords)
        return np.array(v) + np.eye(2) * (coords[0] > 3), dv

    for steps in (20, 40):  # the second time, the file is of version 2
        run = scatter(models.Model(cliff, [2000.0]), 30, seed=1, file=file).kernel(steps)
    assert np.ptp(run.e_tot) > 0.99
    assert SurfaceHopping.from_file(models.dual, file).energy_limit is None

    dual(file=tmp_path / "new.h5", decoherence_on="populations").kernel(3)
    with pytest.raises(ValueError, match="decoherence_on='populations'"):
        dual(file=tmp_path / "new.h5").kernel(5)
    resumed = SurfaceHopping.from_file(models.dual, tmp_path / "new.h5").kernel(30)
    assert_same(resumed, dual(decoherence_on="populations").kernel(30))


def test_format_version_1_opens_and_resumes(tmp_path):
    file = tmp_path / "old.h5"
    file.write_bytes((DATA / "trajectory_v1.h5").read_bytes())
    resumed, whole = dual(file=file).kernel(30), dual().kernel(30)
    assert resumed.hops == whole.hops
    assert_allclose(resumed.coords, whole.coords, atol=1e-9)


def test_no_file_is_ever_overwritten(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for steps in (3, 1):
        dual(file=None).kernel(steps)
    assert [len(Trajectory.load(f"trajectory{n}.h5")) for n in ("", "-2")] == [4, 2]
    before = Path("trajectory.h5").read_bytes()
    with pytest.raises(ValueError, match="dt=20.0, other initial coords"):
        dual(file="trajectory.h5", dt=10.0, coords=[-5.0]).kernel(5)
    with pytest.raises(ValueError, match="another method"):
        SurfaceHopping.from_file(models.simple, "trajectory.h5").kernel(5)
    assert Path("trajectory.h5").read_bytes() == before
    Path("notes.txt").write_text("keep me")
    with pytest.raises(ValueError, match="not a readable HDF5 file"):
        dual(file="notes.txt").kernel(1)
    with h5py.File("trajectory.h5", "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(ValueError, match="format version 3"):
        Trajectory.load("trajectory.h5")


def test_progress_bar(capsys):
    dual(progress=True).kernel(4)
    assert "4/4" in capsys.readouterr().err


def replaced(name, *arguments, **options):
    def damage(file):
        del file[name]
        if arguments or options:
            file.create_dataset(name, *arguments, **options)

    return damage


@pytest.mark.parametrize(
    "damage",
    [
        replaced("coords"),
        replaced("restart"),
        replaced("restart", data=1),
        replaced("masses", (1,), "S3"),
        replaced("masses", (10**11,), "f8", chunks=True),
        replaced("restart/vectors", (10**11,), "f8", compression="gzip"),
        replaced("energies", data=np.ones((3, 2))),
        replaced("state", data=np.full(9, 2)),
        replaced("state", data=np.full(9, np.nan)),
        lambda file: file.attrs.create("format_version", [1, 2]),
        lambda file: file.attrs.create("symbols", 1),
        lambda file: file.attrs.create("settings", "[]"),
        lambda file: file.attrs.create("settings", '{"dt": 20, "file": "another.h5"}'),
        lambda file: file["restart"].attrs.create("frame", 99),
    ],
)
def test_a_damaged_file_is_called_so(tmp_path, damage):
    path = tmp_path / "run.h5"
    path.write_bytes((DATA / "trajectory_v2.h5").read_bytes())
    with h5py.File(path, "r+") as file:
        damage(file)
    with pytest.raises(ValueError, match="run.h5 is damaged"):
        SurfaceHopping.from_file(models.dual, path)
