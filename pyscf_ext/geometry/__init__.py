"""Atoms in space: cells, the search for neighbours and the partition into blocks."""

from pyscf_ext.geometry._geometry import (
    COINCIDENT,
    MAX_COORDINATE,
    Geometry,
    cell_options,
    find_pairs,
    with_images,
)
from pyscf_ext.geometry._pairs import Pairs

__all__ = [
    "COINCIDENT",
    "MAX_COORDINATE",
    "Geometry",
    "Pairs",
    "cell_options",
    "find_pairs",
    "with_images",
]
