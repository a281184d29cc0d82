"""Density-functional tight binding: non-SCC, SCC-DFTB and DFTB3, from Slater-Koster files."""

from pyscf_ext.dftb._method import DFTB
from pyscf_ext.dftb.parameters import ParametersUnavailable, SlaterKosterError, SlaterKosterWarning

__all__ = ["DFTB", "ParametersUnavailable", "SlaterKosterError", "SlaterKosterWarning"]
