"""Coulomb sums of clusters and cells."""

from pyscf_ext.semiempirical.electrostatics._coulomb import PointCharges, long_range
from pyscf_ext.semiempirical.electrostatics._ewald import REMAINDER_CUTOFF, MeshEwald, remainder

__all__ = ["MeshEwald", "PointCharges", "REMAINDER_CUTOFF", "long_range", "remainder"]
