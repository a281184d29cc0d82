"""Cells that are too small for the Γ point."""

from pyscf_ext.nddo.crystal._method import CrystalMethod
from pyscf_ext.nddo.crystal._system import FoldedHamiltonian

__all__ = ["CrystalMethod", "FoldedHamiltonian"]
