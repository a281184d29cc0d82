"""Slater-Koster files: their format, the published sets, and the constants that go with them."""

from pyscf_ext.dftb.parameters._published import SETS, ParametersUnavailable
from pyscf_ext.dftb.parameters._set import SHELLS, ParameterSet, Params, SlaterKosterWarning, load
from pyscf_ext.dftb.parameters._skf import (
    COLUMN,
    MAX_RANGE,
    REPULSION_TERMS,
    SlaterKosterError,
    SlaterKosterFile,
)

__all__ = [
    "COLUMN",
    "MAX_RANGE",
    "ParameterSet",
    "ParametersUnavailable",
    "Params",
    "REPULSION_TERMS",
    "SETS",
    "SHELLS",
    "SlaterKosterError",
    "SlaterKosterFile",
    "SlaterKosterWarning",
    "load",
]
