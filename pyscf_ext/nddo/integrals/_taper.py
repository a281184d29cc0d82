"""The tapering function of Weber, Laino, Pozdnev, Fedulova and Curioni (2015), their equation 2."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyscf_ext import _checks
from pyscf_ext.nddo.parameters import ANGSTROM


class Taper(NamedTuple):
    """T(r) = [1 - tanh((r - radius) / width)] / 2, with both lengths in bohr."""

    radius: float
    width: float
    shifted: bool = False  # for the electrostatics; see `Coulomb`
    widths: float = 8.0  # from the radius to the end, where T has fallen to 1e-7

    @property
    def reach(self) -> float:
        """Where interactions end."""
        return self.radius + self.widths * self.width

    def factor(self, r: np.ndarray | float) -> np.ndarray:
        return (1 - np.tanh((r - self.radius) / self.width)) / 2


TaperOption = bool | Sequence[float] | None

OVERLAP = Taper(2.0 * ANGSTROM, 0.5 * ANGSTROM)
COULOMB = Taper(12.0 * ANGSTROM, 0.5 * ANGSTROM)


def resolve(value: TaperOption, name: str, default: Taper) -> Taper | None:
    """The taper that an option asks for: None, False, True or (radius, width)."""
    if value is None or isinstance(value, bool | np.bool_):
        return default if value else None
    if np.shape(value) != (2,):
        raise ValueError(f"{name}={value!r} must be None, True, False or (radius, width) in bohr.")
    radius, width = value
    return Taper(_checks.positive(radius, f"{name}[0]"), _checks.positive(width, f"{name}[1]"))
