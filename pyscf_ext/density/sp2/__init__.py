"""Purification. As an attribute, `density.sp2` is the function of that name and not this folder."""

from ._pyscf import with_sp2
from ._solver import SP2Solver, sp2

__all__ = ["SP2Solver", "sp2", "with_sp2"]
