"""Occupation strings and spaces of determinants. Importing this loads no solver."""

from pyscf_ext.fci.space._strings import (
    NIRREP,
    Strings,
    address,
    count_by_irrep,
    occupations,
    removals,
    strings,
)

__all__ = ["NIRREP", "Strings", "address", "count_by_irrep", "occupations", "removals", "strings"]
