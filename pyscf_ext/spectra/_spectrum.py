"""From lines to a cross section, and its plot."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from pyscf.data import nist

from pyscf_ext import _checks
from pyscf_ext._files import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AREA = 2 * np.pi**2 * nist.ALPHA * nist.BOHR**2 * nist.HARTREE2EV  # Å^2 eV under a line of f = 1
_MOLAR = 1e-19 * nist.AVOGADRO / np.log(10)  # L / (mol cm) for each Å^2
_NM_EV = 1e7 * nist.HARTREE2EV / nist.HARTREE2WAVENUMBER
_POINTS_PER_WIDTH, _MOST_POINTS = 20, 200_000
_SHAPES = {  # of x = (E - E_n) / width; each has the area 1 and the full width 1 at half height
    "gaussian": lambda x: np.sqrt(4 * np.log(2) / np.pi) * np.exp(-4 * np.log(2) * x**2),
    "lorentzian": lambda x: 2 / np.pi / (1 + 4 * x**2),
}


def check_broadening(width: float, shape: str, grid: ArrayLike | None) -> None:
    """Refuse bad arguments of `Spectrum`, before anything has been computed for it."""
    _checks.positive(width, "width")
    _checks.choice(shape, "shape", _SHAPES)
    if grid is not None and not np.all(_checks.real_array(grid, "grid", ndim=1) > 0):
        raise ValueError("grid must hold photon energies above zero, in eV.")


def _rows(values: ArrayLike | Sequence[ArrayLike], name: str) -> list[np.ndarray]:
    rows = list(values) if isinstance(values, Sequence | np.ndarray) else []
    if rows and np.ndim(rows[0]) == 0:
        rows = [rows]
    arrays = [_checks.real_array(row, name, ndim=1) for row in rows]
    if not arrays or not all(array.size for array in arrays):
        raise ValueError(f"{name} must hold a number for each state, and at least one.")
    return arrays


class Spectrum:
    """sigma(E) = (2 pi^2 / c) <sum_n f_n g(E - E_n)>, averaged over geometries.

    The line shape g has the area 1. This is the nuclear-ensemble spectrum of Crespo-Otero and
    Barbatti, Theor. Chem. Acc. 131, 1237 (2012), in the limit of narrow lines.

    Args:
        e: Excitation energies (nstates,) in hartree, or such an array for each geometry.
        f: The oscillator strengths, likewise.
        width: The full width of a line at half its height, in eV.
        shape: 'gaussian' or 'lorentzian'.
        grid: Photon energies (npoints,) in eV; None for a range that covers the lines.
        failed: The geometries that are missing from `e`: the cause for each index.

    Attributes:
        e, f: Lists with the array of each geometry. Use them to broaden again.
        energies, wavelengths: The grid, in eV and in nm.
        cross_section: (npoints,) in Å^2.
        error: (npoints,) the standard error of its mean over geometries; zero for a single one.
        molar_absorptivity: (npoints,) decadic, in L / (mol cm).
        complete_below: In eV: the lowest of the geometries' highest states. Above it, lines are
            missing.
    """

    def __init__(
        self,
        e: ArrayLike | Sequence[ArrayLike],
        f: ArrayLike | Sequence[ArrayLike],
        width: float = 0.3,
        shape: str = "gaussian",
        grid: ArrayLike | None = None,
        failed: Mapping[int, str] | None = None,
    ) -> None:
        check_broadening(width, shape, grid)
        self.e, self.f, self.failed = _rows(e, "e"), _rows(f, "f"), dict(failed or {})
        if (counts := list(map(len, self.e))) != list(map(len, self.f)):
            raise ValueError(f"e has {counts} states, but f has {list(map(len, self.f))}.")
        lines = [row * nist.HARTREE2EV for row in self.e]
        low, high = min(map(np.min, lines)), max(map(np.max, lines))
        if low <= 0:
            raise ValueError(f"e holds {low:.3g} eV; excitation energies must be above zero.")
        if grid is None:
            start, stop = max(low - 3 * width, low / 2), high + 3 * width
            points = min(round(_POINTS_PER_WIDTH * (stop - start) / width), _MOST_POINTS)
            grid = np.linspace(start, stop, points + 1)
        self.energies = np.array(grid, dtype=float)
        total, squares = np.zeros((2, len(self.energies)))
        for line, strengths in zip(lines, self.f, strict=True):
            own = _SHAPES[shape]((self.energies[:, None] - line) / width) @ strengths
            total, squares = total + own, squares + own**2
        count = len(lines)
        variance = (squares / count - (total / count) ** 2).clip(0)
        self.cross_section = _AREA / width * total / count
        self.error = _AREA / width * np.sqrt(variance / max(count - 1, 1))
        self.molar_absorptivity = _MOLAR * self.cross_section
        self.wavelengths = _NM_EV / self.energies
        self.complete_below = float(min(map(np.max, lines)))

    def plot(
        self,
        file: PathLike | None = None,
        unit: str = "eV",
        ax: "Axes | None" = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the molar absorptivity with its error, dotted above `complete_below`.

        Args:
            file: Where to save the figure; its suffix gives the format.
            unit: Of the horizontal axis: 'eV' or 'nm'.
            ax: Axes to draw into, such as those that an earlier call returned.
            label: For the legend.
        """
        _checks.choice(unit, "unit", ("eV", "nm"))
        if ax is None:
            pyplot = _checks.optional_module("matplotlib.pyplot", "plot")
            ax = pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1]
        x = self.energies if unit == "eV" else self.wavelengths
        y, whole = self.molar_absorptivity, self.energies <= self.complete_below
        colour = ax.plot(x[whole], y[whole], label=label)[0].get_color()
        ax.plot(x[~whole], y[~whole], ":", color=colour)
        band = y - _MOLAR * self.error, y + _MOLAR * self.error
        ax.fill_between(x, *band, color=colour, alpha=0.25, linewidth=0)
        ax.set_xlabel("photon energy (eV)" if unit == "eV" else "wavelength (nm)")
        ax.set_ylabel("molar absorptivity (L / mol cm)")
        if label is not None:
            ax.legend(frameon=False)
        if file is not None:
            ax.figure.figure.savefig(file, dpi=120)  # the outermost, if the axes are in a part
        return ax
