"""Coulomb sums of clusters, wires, slabs and crystals."""

from pyscf_ext.semiempirical.electrostatics._box import Box, cluster_boxes
from pyscf_ext.semiempirical.electrostatics._coulomb import (
    CoulombSum,
    PointCharges,
    WholeCoulomb,
    long_range,
)
from pyscf_ext.semiempirical.electrostatics._mesh import (
    ALPHA,
    REMAINDER_CUTOFF,
    Mesh,
    MeshEwald,
    SmoothSum,
    remainder,
)

__all__ = [
    "SmoothSum",
    "WholeCoulomb",
    "ALPHA",
    "REMAINDER_CUTOFF",
    "Box",
    "CoulombSum",
    "Mesh",
    "MeshEwald",
    "PointCharges",
    "cluster_boxes",
    "long_range",
    "remainder",
]
