"""The density from all orbitals: by diagonalisation, or by refining those of the last call."""

from ._fermi import DEGENERATE, fermi_level, occupations
from ._solver import DenseSolver

__all__ = ["DEGENERATE", "DenseSolver", "fermi_level", "occupations"]
