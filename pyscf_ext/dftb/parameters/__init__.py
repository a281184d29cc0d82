"""Slater-Koster files: their format, the published sets, and the constants that go with them."""

from pyscf_ext.dftb.parameters._published import SETS, ParametersUnavailable, lineage
from pyscf_ext.dftb.parameters._set import SHELLS, ParameterSet, Params, SlaterKosterWarning, load
from pyscf_ext.dftb.parameters._skf import (
    COLUMN,
    SlaterKosterError,
    SlaterKosterFile,
    Spline,
)

__all__ = [
    "COLUMN",
    "ParameterSet",
    "ParametersUnavailable",
    "Params",
    "SETS",
    "SHELLS",
    "SlaterKosterError",
    "SlaterKosterFile",
    "SlaterKosterWarning",
    "Spline",
    "lineage",
    "load",
]
