"""Band structures and densities of states, as data that can plot itself."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from pyscf.data.nist import HARTREE2EV
from scipy.ndimage import gaussian_filter1d

from pyscf_ext import _checks
from pyscf_ext._files import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WINDOW = (-15.0, 10.0)  # eV around the Fermi level; a minimal basis means little further up
_STEPS, _TAILS = 10, 6  # of the grid in one width; widths that it reaches past the last level
_MOST_STEPS = 10**6


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    pyplot = _checks.optional_module("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1]


def _finish(ax: "Axes", path: PathLike | None) -> "Axes":
    if path is not None:
        ax.figure.savefig(path, dpi=120)  # type: ignore[union-attr]
    return ax


@dataclass(frozen=True, eq=False)
class BandStructure:
    """Bands along a path.

    Attributes:
        kpts: (nk, 3) in 1 / bohr.
        distance: (nk,) along the path in 1 / bohr; it stands still where the path jumps.
        energies: (nspin, nk, nband) in hartree.
        ticks: the distance and the name of each special point.
        fermi: the Fermi level of the SCF, in hartree.
    """

    kpts: np.ndarray
    distance: np.ndarray
    energies: np.ndarray
    ticks: list[tuple[float, str]]
    fermi: float

    def plot(self, path: PathLike | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw into `ax` or a new figure, save it to any `path`, and return the axes."""
        ax = _axes(ax)
        for spin, energies in enumerate((self.energies - self.fermi) * HARTREE2EV):
            ax.plot(self.distance, energies, color=f"C{spin}", linewidth=1)
        ax.set_xticks(*zip(*self.ticks, strict=True))
        ax.grid(axis="x")
        ax.axhline(0, color="grey", linestyle=":")
        ax.set(xlim=self.distance[[0, -1]], ylim=_WINDOW, ylabel="energy - Fermi level (eV)")
        return _finish(ax, path)


@dataclass(frozen=True, eq=False)
class DensityOfStates:
    """States per hartree and cell, with both spins counted.

    Attributes:
        energies: (n,) in hartree.
        total: (nspin, n).
        projected: Mulliken's share (nspin, n) of each element's shells, by names such as 'Si p'.
        fermi: the Fermi level of the SCF, in hartree.
    """

    energies: np.ndarray
    total: np.ndarray
    projected: dict[str, np.ndarray]
    fermi: float

    @classmethod
    def broadened(
        cls, levels: np.ndarray, shares: dict[str, np.ndarray], width: float, fermi: float
    ) -> "DensityOfStates":
        """Gaussians of standard deviation `width` at `levels` (nspin, ...), of areas `shares`."""
        step = width / _STEPS
        start = levels.min() - _TAILS * width
        count = (levels.max() + _TAILS * width - start) / step + 2
        if count > _MOST_STEPS:
            raise ValueError(f"width={width} hartree is too narrow: it needs {count:.1e} points.")
        index, fraction = np.divmod((levels.reshape(len(levels), -1) - start) / step, 1)
        index, count = index.astype(int), int(count)
        projected = {}
        for name, share in shares.items():
            sticks = [
                np.bincount(i, w * (1 - f), count) + np.bincount(i + 1, w * f, count)
                for i, f, w in zip(index, fraction, share.reshape(index.shape), strict=True)
            ]
            curves = gaussian_filter1d(sticks, _STEPS, mode="constant", truncate=_TAILS)
            projected[name] = curves / step
        total = np.sum(list(projected.values()), axis=0)
        return cls(start + step * np.arange(count), total, projected, fermi)

    def plot(self, path: PathLike | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw into `ax` or a new figure, save it to any `path`, and return the axes.

        The second spin points downwards.
        """
        ax, x = _axes(ax), (self.energies - self.fermi) * HARTREE2EV
        for sign, spin in zip((1, -1), range(len(self.total)), strict=False):
            ax.fill_between(x, sign * self.total[spin] / HARTREE2EV, color="0.85")
            for k, (name, curves) in enumerate(self.projected.items()):
                ax.plot(x, sign * curves[spin] / HARTREE2EV, f"C{k}", label=None if spin else name)
        ax.axvline(0, color="grey", linestyle=":")
        ax.set(xlim=_WINDOW, xlabel="energy - Fermi level (eV)", ylabel="states per eV")
        ax.legend()
        return _finish(ax, path)
