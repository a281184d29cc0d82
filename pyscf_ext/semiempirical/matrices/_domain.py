"""Which part of a calculation this process does."""

from typing import Any, TypeVar

import numpy as np

Summable = TypeVar("Summable", float, np.ndarray)


class Domain:
    """The serial domain, which owns everything. The MPI domain has the same methods.

    Matrices and pair lists are divided among the ranks; per-atom vectors are replicated.
    """

    rank = 0
    size = 1

    def __init__(self, nblocks: int = 1) -> None:
        self.nblocks = nblocks

    def near(self, reach: float) -> np.ndarray:
        """(nblocks,) bool: the blocks that can be in an owned pair with centres within `reach`."""
        return np.ones(self.nblocks, dtype=bool)

    def owns(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Whether this rank holds each block (row, column), and with it (column, row)."""
        return np.ones(len(rows), dtype=bool)

    def share(self, n: int) -> slice:
        """This rank's part of `n` equal tasks that belong to no block."""
        return slice(n * self.rank // self.size, n * (self.rank + 1) // self.size)

    def rows(self, natm: int) -> np.ndarray:
        """(natm,) bool: this rank's rows of a half neighbour list, whose first are the longest."""
        return np.arange(natm) % self.size == self.rank

    def sum(self, partial: Summable) -> Summable:
        """The sum over ranks, on every rank."""
        return partial

    def matrix(self, local: Any) -> Any:
        """What a density solver takes, from this rank's blocks."""
        return local

    def local(self, matrix: Any) -> Any:
        """This rank's blocks of what a density solver gave."""
        return matrix

    def whole(self, local: Any) -> Any:
        """All ranks' blocks, on every rank."""
        return local
