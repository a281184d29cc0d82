"""Reading an ensemble, resampling it, and the frame of a plot."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pyscf_ext import _checks
from pyscf_ext._files import PathLike, atomic_path
from pyscf_ext.dynamics.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Trajectories = Trajectory | PathLike | Iterable[Trajectory | PathLike]


def loaded(trajectories: Trajectories) -> list[Trajectory]:
    """From one trajectory, file or folder of files, or several; all on one grid of times."""
    single = isinstance(trajectories, Trajectory | str | os.PathLike)
    runs = []
    for item in [trajectories] if single else trajectories:  # type: ignore[union-attr]
        if isinstance(item, Trajectory):
            runs.append(item)
        else:
            path = Path(item)  # type: ignore[arg-type]
            runs += map(Trajectory.load, sorted(path.glob("*.h5")) if path.is_dir() else [path])
    runs = [run for run in runs if len(run)]
    kinds = {(run.settings["dt"], len(run.frames[0].energies)) for run in runs}
    if len(kinds) != 1:
        raise ValueError(
            f"Expected trajectories with one time step and number of states; got {sorted(kinds)}."
        )
    return runs


def resampled(count: int, resamples: int, seed: int) -> np.ndarray:
    """How often each of `count` trajectories is drawn, with replacement: (resamples, count)."""
    resamples = _checks.integer(resamples, "resamples", 2)
    generator = np.random.default_rng(_checks.integer(seed, "seed"))
    return generator.multinomial(count, np.full(count, 1 / count), resamples).astype(float)


@contextmanager
def axes(ax: "Axes | None", path: PathLike | None) -> Iterator["Axes"]:
    """`ax` or a new figure's, over time; saved to any `path` afterwards."""
    if ax is None:
        pyplot = _checks.optional_module("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1]
    ax.set_xlabel("time (fs)")
    yield ax
    if path is not None:
        with atomic_path(path) as temporary:
            ax.figure.figure.savefig(temporary, format=Path(path).suffix[1:] or "png", dpi=120)
