"""Block-sparse matrices divided among MPI ranks, by the midpoint method or for sparse SUMMA."""

from ._boxes import Boxes
from ._entries import Halo, HaloEntries, WholeEntries
from ._holder import MidpointHolder
from ._matrix import DistributedMatrix
from ._midpoint import Midpoint, NearMidpoint
from ._route import Route
from ._summa import Summa

__all__ = [
    "Boxes",
    "DistributedMatrix",
    "Halo",
    "HaloEntries",
    "Midpoint",
    "MidpointHolder",
    "NearMidpoint",
    "Route",
    "Summa",
    "WholeEntries",
]
