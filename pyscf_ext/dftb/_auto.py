"""The old place of the rule in `density`."""

from pyscf_ext import density
from pyscf_ext.geometry import Geometry


def fastest_solver(geometry: Geometry, nao: int) -> str:
    return density.fastest_solver(density.Workload(geometry, nao))
