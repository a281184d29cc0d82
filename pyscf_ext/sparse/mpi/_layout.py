"""What the two ways of dividing a block-sparse matrix among ranks have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext import _checks, _mpi
from pyscf_ext._entries import Entries
from pyscf_ext.sparse._matrix import BlockMatrix, Product
from pyscf_ext.sparse._storage import index_array

from ._entries import WholeEntries


class Request(NamedTuple):
    """The arguments of `BlockMatrix.product`, with this rank's parts of the matrices."""

    alpha: float
    beta: float
    c: BlockMatrix | None
    shift: float
    threshold: float
    screen: float
    symmetric: bool | str
    pattern: BlockMatrix | None
    weights: BlockMatrix | None

    def run(
        self, a: BlockMatrix, b: BlockMatrix, window: Sequence[np.ndarray] | None = None
    ) -> Product:
        """The product on this rank."""
        return a.product(b, window=window, **self._asdict())


def checked_grid(grid: ArrayLike, ndim: int, ranks: int) -> tuple[int, ...]:
    """`grid` as `ndim` integers whose product is `ranks`."""
    shape = tuple(_checks.integer(n, "grid", 1) for n in np.ravel(grid))
    if len(shape) != ndim or prod(shape) != ranks:
        raise ValueError(f"grid={grid!r} must be {ndim} integers whose product is {ranks}.")
    return shape


class Layout(ABC):
    """Which rank holds each block of a square matrix, and how two such matrices are multiplied.

    Attributes:
        sizes: the sizes of the blocks, the same along both axes.
        grid: the shape of the process grid.
    """

    grid: tuple[int, ...]

    def __init__(self, sizes: ArrayLike, comm: _mpi.Communicator | None) -> None:
        self._comm = _mpi.communicator(comm)
        with self._comm.guard():
            self.sizes = index_array(sizes, "sizes", np.int32)
            self._comm.require_same("block sizes", self.sizes)

    @abstractmethod
    def _owner(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The rank of each block (rows[p], cols[p])."""

    @abstractmethod
    def _product(self, a: BlockMatrix, b: BlockMatrix, request: Request) -> Product:
        """This rank's part of `BlockMatrix.product`, from its parts of all the matrices."""

    def owns(self, rows: ArrayLike, cols: ArrayLike) -> np.ndarray:
        """Whether this rank holds each block (rows[p], cols[p])."""
        rows = index_array(rows, "rows", np.int32, len(self.sizes))
        cols = index_array(cols, "cols", np.int32, len(self.sizes))
        if len(rows) != len(cols):
            raise ValueError(f"There are {len(rows)} rows but {len(cols)} cols.")
        return self._owner(rows, cols) == self._comm.rank

    def require_halo(self, halo: float) -> None:  # noqa: B027
        """Nothing to do here, where every rank knows of all blocks."""

    def _entries(self, sizes: np.ndarray) -> Entries:
        """The rows or columns of a matrix whose blocks have these `sizes`."""
        return WholeEntries(self._comm, int(sizes.sum()))

    def _shape(self, part: BlockMatrix) -> tuple[int, int]:
        """That of the whole matrix."""
        return part.shape

    def _gathered(self, part: BlockMatrix) -> BlockMatrix:
        """All ranks' blocks, on every rank."""
        blocks = map(self._comm.allgather, (part.block_rows(), part.indices, part.data))
        return BlockMatrix.from_blocks(part.row_sizes, part.col_sizes, *blocks)

    def _transpose(self, local: BlockMatrix) -> BlockMatrix:
        return self._delivered(local.T)

    def _delivered(self, part: BlockMatrix, root: int | None = None) -> BlockMatrix:
        """Send every block to its owner, or to `root`, and sum those that arrive here."""
        rows, comm = part.block_rows(), self._comm
        ranks = self._owner(rows, part.indices) if root is None else np.full(len(rows), root)
        places, data = [np.empty(0, np.int32)] * comm.size, [np.empty(0)] * comm.size
        for rank in np.unique(ranks):
            piece = part.select(ranks == rank)
            places[rank] = np.column_stack([piece.block_rows(), piece.indices])
            data[rank] = piece.data
        rows, cols = np.concatenate(comm.alltoall(places)).reshape(-1, 2).T
        arrived = np.concatenate(comm.alltoall(data))
        return BlockMatrix.from_blocks(self.sizes, self.sizes, rows, cols, arrived)
