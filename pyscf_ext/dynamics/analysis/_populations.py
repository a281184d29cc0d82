"""State populations of an ensemble, their errors and their plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyscf_ext import _checks
from pyscf_ext._files import PathLike
from pyscf_ext.dynamics.analysis._common import Trajectories, axes, loaded, resampled
from pyscf_ext.dynamics.trajectory import FEMTOSECONDS, Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHUNK_ELEMENTS = 1 << 22  # of the resampled populations that are held at once


@dataclass(frozen=True)
class Populations:
    """The result of `population_statistics`.

    Attributes:
        time: (ntimes,), in atomic units.
        active: (ntimes, nstates), from the active states: the fraction of trajectories on each.
        electronic: (ntimes, nstates), from the amplitudes: the mean of |c|^2.
        active_error, electronic_error: Their standard errors.
        counted: (ntimes,), the number of trajectories in the averages.
        failed: (ntimes,), the number that had failed by then, which are not in them.
        basis: 'adiabatic' or 'diabatic'.
    """

    time: np.ndarray
    active: np.ndarray
    electronic: np.ndarray
    active_error: np.ndarray
    electronic_error: np.ndarray
    counted: np.ndarray
    failed: np.ndarray
    basis: str

    def plot(self, path: PathLike | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot into `ax` or a new figure, save it to any `path`, and return the axes."""
        time, name = self.time * FEMTOSECONDS, "state" if self.basis == "adiabatic" else "diabat"
        with axes(ax, path) as ax:
            for state, mean in enumerate(self.active.T):
                error = self.active_error[:, state]
                colour = ax.plot(time, mean, label=f"{name} {state}")[0].get_color()
                ax.plot(time, self.electronic[:, state], "--", color=colour, lw=1)
                ax.fill_between(time, mean - error, mean + error, color=colour, alpha=0.2, lw=0)
            if self.failed.any():
                ax.plot(time, self.failed / self.counted[0], ":", color="grey", label="failed")
            ax.set(ylabel="population", ylim=(-0.03, 1.03))
            ax.legend(title="solid: active state\ndashed: $|c|^2$", title_fontsize="small")
        return ax


def _own_populations(run: Trajectory, basis: str) -> np.ndarray:
    """(frames, 2, nstates): from the active state, and from the amplitudes."""
    amplitudes = run.amplitudes
    vectors = np.stack([np.eye(amplitudes.shape[1])[run.state], amplitudes], axis=1)
    if basis == "diabatic":
        left, _, right = np.linalg.svd(run.overlap)
        turn = np.eye(amplitudes.shape[1])
        for frame, rotation in enumerate(left @ right):
            turn = turn @ rotation
            vectors[frame] = vectors[frame] @ turn.T
    return abs(vectors) ** 2


def per_trajectory(runs: list[Trajectory], basis: str) -> tuple[np.ndarray, np.ndarray]:
    """Populations (runs, ntimes, 2, nstates), and whether each run counts then (runs, ntimes)."""
    _checks.choice(basis, "basis", ("adiabatic", "diabatic"))
    values = np.zeros((len(runs), max(map(len, runs)), 2, len(runs[0].frames[0].energies)))
    counts = np.zeros(values.shape[:2])
    for run, own, counted in zip(runs, values, counts, strict=True):
        own[: len(run)] = _own_populations(run, basis)
        counted[: None if run.stopped else len(run)] = 1
        if run.stopped:
            own[len(run) :] = own[len(run) - 1]
    return values, counts


def populations(trajectories: Trajectories) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean adiabatic populations. `population_statistics` has their errors and the counts.

    A trajectory that was stopped on purpose, by its callback or the gap rule, keeps its last
    state. One that failed, or has not come so far yet, counts only while it lasted.

    Args:
        trajectories: Trajectories, their files, or a folder of those.

    Returns:
        The times in atomic units, then two arrays (ntimes, nstates): the fraction of trajectories
        on each state, and the mean of |amplitude|^2.
    """
    runs = loaded(trajectories)
    values, counts = per_trajectory(runs, "adiabatic")
    mean = values.sum(axis=0) / counts.sum(axis=0)[:, None, None]
    return max(runs, key=len).time, mean[:, 0], mean[:, 1]


def population_statistics(
    trajectories: Trajectories, basis: str = "adiabatic", resamples: int = 1000, seed: int = 0
) -> Populations:
    """Populations with bootstrap errors. Trajectories count as in `populations`.

    Args:
        trajectories: Trajectories, their files, or a folder of those.
        basis: 'adiabatic', or 'diabatic': the states of each trajectory's first frame, carried
            along by T, the product of its orthogonalised overlaps. Diabat i then has the
            populations T[i, active]^2 and |(T c)[i]|^2.
        resamples: The errors are standard deviations over this many ensembles, each drawn with
            replacement from the trajectories.
        seed: Of those draws.
    """
    runs = loaded(trajectories)
    values, counts = per_trajectory(runs, basis)
    weights, counted = resampled(len(runs), resamples, seed), counts.sum(axis=0)
    mean = values.sum(axis=0) / counted[:, None, None]
    error = np.empty_like(mean)
    step = max(_CHUNK_ELEMENTS // (len(weights) * mean[0].size), 1)
    for part in (slice(start, start + step) for start in range(0, len(mean), step)):
        drawn = (weights @ counts[:, part])[:, :, None, None]
        samples = np.tensordot(weights, values[:, part], 1) / np.maximum(drawn, 1)
        squares = np.where(drawn > 0, (samples - mean[part]) ** 2, 0).sum(axis=0)
        error[part] = np.sqrt(squares / np.maximum((drawn > 0).sum(axis=0), 1))
    failed = (1 - counts[[bool(run.failure) for run in runs]]).sum(axis=0)
    time = max(runs, key=len).time
    means, errors = np.swapaxes(mean, 0, 1), np.swapaxes(error, 0, 1)
    return Populations(
        time,
        means[0],
        means[1],
        errors[0],
        errors[1],
        counted.astype(int),
        failed.astype(int),
        basis,
    )


def plot_populations(
    trajectories: Trajectories, path: PathLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot the adiabatic populations with their errors, and return the axes.

    Args:
        trajectories: Trajectories, their files, or a folder of those.
        path: A file to save the figure to; its suffix is the format.
        ax: Matplotlib axes to draw into, in place of a new figure.
    """
    return population_statistics(trajectories).plot(path, ax)
