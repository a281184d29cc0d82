"""A DFTB or NDDO calculation with `comm=`. Nothing here is called by users."""

from pyscf_ext.semiempirical.mpi._basis import DividedBasis
from pyscf_ext.semiempirical.mpi._coulomb import divided_long_range

__all__ = ["DividedBasis", "divided_long_range"]
