"""Bonds, angles and dihedrals over time, and at the hops."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from pyscf.data import nist

from pyscf_ext import _checks
from pyscf_ext._files import PathLike
from pyscf_ext.dynamics.analysis._common import Trajectories, axes, loaded
from pyscf_ext.dynamics.trajectory import FEMTOSECONDS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class InternalCoordinate:
    """The result of `internal_coordinate`: bonds in bohr, angles and dihedrals in degrees.

    Attributes:
        atoms: Two, three or four indices.
        name: Such as "C0-O1".
        time: (ntimes,), in atomic units.
        values: (ntrajectories, ntimes); NaN after a trajectory's end.
        hops: (nhops, 4): the trajectory, the frame, and the states from and to.
    """

    atoms: tuple[int, ...]
    name: str
    time: np.ndarray
    values: np.ndarray
    hops: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        """(ntimes,), over the trajectories that have come so far."""
        return np.nanmean(self.values, axis=0)

    def at_hops(self, source: int | None = None, target: int | None = None) -> np.ndarray:
        """The values at all hops, or at those from state `source` and to state `target`.

        Dihedrals are brought back to between -180 and 180 degrees.
        """
        run, frame, before, after = self.hops.T
        wanted = ((before == source) | (source is None)) & ((after == target) | (target is None))
        values = self.values[run[wanted], frame[wanted]]
        return 180 - (180 - values) % 360 if len(self.atoms) == 4 else values

    def plot(self, path: PathLike | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot into `ax` or a new figure, save it to any `path`, and return the axes."""
        scale, unit = (nist.BOHR, "Å") if len(self.atoms) == 2 else (1.0, "degrees")
        time = self.time * FEMTOSECONDS
        with axes(ax, path) as ax:
            ax.plot(time, scale * self.values.T, color="grey", alpha=0.4, lw=0.6)
            ax.plot(time, scale * self.mean, color="black", label="mean")
            for source, target in np.unique(self.hops[:, 2:], axis=0):
                runs, frames = self.hops[(self.hops[:, 2:] == (source, target)).all(axis=1), :2].T
                values = scale * self.values[runs, frames]
                ax.scatter(time[frames], values, s=14, zorder=3, label=f"hop {source} → {target}")
            ax.set_ylabel(f"{self.name} ({unit})")
            ax.legend(fontsize="small")
        return ax


def _measure(points: np.ndarray) -> np.ndarray:
    """From (frames, 2 to 4, 3)."""
    a, *rest = np.diff(points, axis=1).swapaxes(0, 1)
    if not rest:
        return np.linalg.norm(a, axis=1)
    b, normal = rest[0], np.cross(a, rest[0])
    if len(rest) == 1:
        return np.degrees(np.arctan2(np.linalg.norm(normal, axis=1), -(a * b).sum(axis=1)))
    other = np.cross(b, rest[1])
    sine = np.linalg.norm(b, axis=1) * (a * other).sum(axis=1)
    return np.degrees(np.unwrap(np.arctan2(sine, (normal * other).sum(axis=1))))


def internal_coordinate(trajectories: Trajectories, atoms: Sequence[int]) -> InternalCoordinate:
    """A bond, an angle or a dihedral in every frame of every trajectory.

    A dihedral has IUPAC's sign. It is continuous in time, so it may pass ±180 degrees, and all
    trajectories start it on the same turn, so that their mean is meaningful.

    Args:
        trajectories: Trajectories, their files, or a folder of those.
        atoms: Two, three or four different atoms, counted from 0.
    """
    runs, chosen = loaded(trajectories), tuple(_checks.integer(i, "atoms") for i in atoms)
    symbols = runs[0].symbols
    if not symbols or any(run.symbols != symbols for run in runs):
        raise ValueError("Internal coordinates need trajectories of one molecule, not of a model.")
    if not 2 <= len(chosen) == len(set(chosen)) <= 4 or max(chosen) >= len(symbols):
        raise ValueError(
            f"atoms={chosen} must be two to four different atoms, from 0 to {len(symbols) - 1}."
        )
    time = max(runs, key=len).time
    values = np.full((len(runs), len(time)), np.nan)
    for run, row in zip(runs, values, strict=True):
        row[: len(run)] = _measure(run.coords[:, chosen])
    if len(chosen) == 4:
        centre = np.angle(np.exp(1j * np.radians(values[:, 0])).sum(), deg=True)
        values -= 360 * np.round((values[:, :1] - centre) / 360)
    hops = [(index, *hop) for index, run in enumerate(runs) for hop in run.hops]
    name = "-".join(f"{symbols[i]}{i}" for i in chosen)
    return InternalCoordinate(chosen, name, time, values, np.array(hops, int).reshape(-1, 4))
