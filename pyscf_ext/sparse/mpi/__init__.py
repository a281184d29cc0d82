"""Block-sparse matrices divided among MPI ranks, by the midpoint method or for sparse SUMMA."""

from ._holder import MidpointHolder
from ._matrix import DistributedMatrix
from ._midpoint import Midpoint
from ._summa import Summa

__all__ = ["DistributedMatrix", "Midpoint", "MidpointHolder", "Summa"]
