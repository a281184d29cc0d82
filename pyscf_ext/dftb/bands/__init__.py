"""k-points: the SCF on a mesh, band structures and densities of states."""

from pyscf_ext.dftb.bands._method import BandMethod
from pyscf_ext.dftb.bands._plots import BandStructure, DensityOfStates

__all__ = ["BandMethod", "BandStructure", "DensityOfStates"]
