"""Density-functional tight binding: non-SCC, SCC-DFTB and DFTB3, from Slater-Koster files."""

from pyscf_ext.dftb._method import DFTB
from pyscf_ext.dftb.bands import BandStructure, DensityOfStates
from pyscf_ext.dftb.parameters import ParametersUnavailable, SlaterKosterError, SlaterKosterWarning

__all__ = [
    "BandStructure",
    "DFTB",
    "DensityOfStates",
    "ParametersUnavailable",
    "SlaterKosterError",
    "SlaterKosterWarning",
]
