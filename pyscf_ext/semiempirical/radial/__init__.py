"""Tabulated functions of a distance, and their sums over pairs of atoms."""

from pyscf_ext.semiempirical.radial._tables import (
    TERMS,
    PairMatrix,
    Piecewise,
    RadialTables,
    pairs_threads,
)

__all__ = ["PairMatrix", "Piecewise", "RadialTables", "TERMS", "pairs_threads"]
