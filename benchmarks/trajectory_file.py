"""What a trajectory's file costs for each step, against the length that it already has."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from _common import Timing, alternate, report, table

from pyscf_ext import dynamics

ATOMS, STATES, STEPS = 30, 5, 200


def potential(coords):
    """Shifted harmonic wells, which cost next to nothing."""
    levels = np.diag(0.05 * np.arange(STATES) + 0.005 * coords @ coords)
    return levels, 0.01 * coords[:, None, None] * np.eye(STATES)


MODEL = dynamics.Model(potential, np.full(3 * ATOMS, 2000.0))
START = {"coords": np.full(3 * ATOMS, 0.1), "dt": 5.0}


def mean_step(file):
    """Seconds, over the steps after the first new one."""
    times = []
    run = dynamics.SurfaceHopping(MODEL, file=file, **START)
    run.callback = lambda frame: times.append(time.perf_counter())
    run.kernel(STEPS + (len(dynamics.Trajectory.load(file)) if file else 0))
    return np.diff(times).mean()


def row(length, file):
    first = dynamics.SurfaceHopping(MODEL, file=False, **START).kernel(0)
    long = replace(first, frames=first.frames * length, _memory_frame=length - 1)
    steps = {"file": Timing(), "none": Timing()}

    def step(name):
        steps[name].seconds.append(mean_step(name == "file" and file))

    works = {
        "save": lambda: long.save(file),
        "load": lambda: dynamics.Trajectory.load(file),
        "file": lambda: step("file"),
        "none": lambda: step("none"),
    }
    whole = alternate(works)
    columns = (steps["none"], steps["file"], whole["load"], whole["save"])
    return [f"{length:,}", *(timing.text(1e3) for timing in columns)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        rows = [row(length, Path(folder, "run.h5")) for length in (20, 2000, 20000)]
    report(
        "Dynamics: the cost of a step and of its file",
        f"A model of {ATOMS} atoms and {STATES} states, whose energies cost almost nothing, goes"
        f" on for {STEPS} steps from a file of the given length. Times are in milliseconds. A call"
        " of `kernel` also loads the file once and writes all of it twice.",
        table(["Frames", "Step, no file", "Step, with the file", "Load all", "Write all"], rows),
    )
