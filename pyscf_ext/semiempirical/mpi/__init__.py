"""A DFTB or NDDO calculation with `comm=`. Nothing here is called by users."""

from pyscf_ext.semiempirical.mpi._basis import DividedBasis
from pyscf_ext.semiempirical.mpi._coulomb import divided_long_range
from pyscf_ext.semiempirical.mpi._domain import DividedDomain
from pyscf_ext.semiempirical.mpi._fourier import Fourier, patch_of, waves_of

__all__ = ["DividedBasis", "DividedDomain", "Fourier", "divided_long_range", "patch_of", "waves_of"]
