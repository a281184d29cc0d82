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
from pyscf_ext.geometry._partition import (
    BLOCK_SIZE,
    Partition,
    checked_positions,
    join_pairs,
    partition,
)

__all__ = [
    "BLOCK_SIZE",
    "COINCIDENT",
    "MAX_COORDINATE",
    "Geometry",
    "Pairs",
    "Partition",
    "cell_options",
    "checked_positions",
    "find_pairs",
    "join_pairs",
    "partition",
    "with_images",
]
