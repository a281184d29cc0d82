"""Block-sparse matrices and the spatial partition that gives their blocks.

`sparse.mpi`, the distributed products, loads on first use and needs mpi4py.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from pyscf_ext.geometry import Partition, partition

from ._grouping import coupled_blocks
from ._matrix import BlockMatrix
from ._storage import real_csr

if TYPE_CHECKING:
    from ._matrix import ProductOptions as ProductOptions

__all__ = ["BlockMatrix", "Partition", "coupled_blocks", "partition", "real_csr"]


def __getattr__(name: str) -> ModuleType:
    if name == "mpi":
        return import_module(f"{__name__}.mpi")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
