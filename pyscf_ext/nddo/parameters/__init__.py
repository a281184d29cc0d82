"""The published parameters of each method, in atomic units."""

from pyscf_ext.nddo.parameters._elements import (
    ANGSTROM,
    EV,
    KCAL,
    METHODS,
    Element,
    citations,
    element,
    pair_parameters,
    peptide_barrier,
    require_pair,
)

__all__ = [
    "ANGSTROM",
    "EV",
    "KCAL",
    "METHODS",
    "Element",
    "citations",
    "element",
    "pair_parameters",
    "peptide_barrier",
    "require_pair",
]
