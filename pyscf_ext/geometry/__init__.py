"""Atoms in space: cells and the search for neighbours."""

from pyscf_ext.geometry._geometry import (
    COINCIDENT,
    MAX_COORDINATE,
    Geometry,
    Pairs,
    find_pairs,
    with_images,
)

__all__ = ["COINCIDENT", "Geometry", "MAX_COORDINATE", "Pairs", "find_pairs", "with_images"]
