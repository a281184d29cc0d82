"""Sparse SUMMA, the baseline of Weber et al. (section 2.3), for matrices with no geometry."""

from math import isqrt, lcm

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext import _mpi
from pyscf_ext.sparse._matrix import BlockMatrix, Product

from ._layout import Layout, Request, checked_grid


class _Panel:
    """A broadcast, started at once, of the root's `matrix` to the other `ranks`."""

    def __init__(
        self, layout: "Summa", matrix: BlockMatrix | None, root: int, ranks: np.ndarray, tag: int
    ) -> None:
        self.sizes, self.matrix, comm = layout.sizes, matrix, layout._comm
        if matrix is None:
            lengths = np.empty(2, np.int64)
            _mpi.wait(comm.irecv(lengths, root, tag))
            self.arrays = [np.empty((2, lengths[0]), np.int32), np.empty(lengths[1])]
            self.requests = [r for array in self.arrays for r in comm.irecv(array, root, tag)]
            return
        lengths = np.array([matrix.nblocks, len(matrix.data)], np.int64)
        self.arrays = [lengths, np.stack([matrix.block_rows(), matrix.indices]), matrix.data]
        self.requests = []
        for rank in ranks[ranks != root]:
            self.requests += [r for array in self.arrays for r in comm.isend(array, rank, tag)]

    def wait(self) -> BlockMatrix:
        _mpi.wait(self.requests)
        if self.matrix is not None:
            return self.matrix
        (rows, cols), data = self.arrays
        indptr = np.searchsorted(rows, np.arange(len(self.sizes) + 1)).astype(np.int64)
        return BlockMatrix.unchecked(self.sizes, self.sizes, indptr, cols, data=data)


class Summa(Layout):
    """Blocks dealt at random to a 2D grid of ranks, which balances any pattern.

    In each stage of a product, a panel of A is broadcast along the rows of the grid and one of B
    along its columns. At fixed work per rank the traffic grows as the root of the number of ranks.

    Args:
        sizes: the sizes of the blocks.
        comm: an mpi4py communicator; None for all ranks.
        grid: (rows, columns) of ranks; by default as square as can be.
    """

    def __init__(
        self, sizes: ArrayLike, comm: _mpi.Communicator | None = None, grid: ArrayLike | None = None
    ) -> None:
        super().__init__(sizes, comm)
        ranks, count = self._comm.size, len(self.sizes)
        with self._comm.guard():
            rows = max(n for n in range(1, isqrt(ranks) + 1) if ranks % n == 0)
            self.grid = checked_grid((rows, ranks // rows) if grid is None else grid, 2, ranks)
            self._comm.require_same("grid", np.array(self.grid))
        shuffled = self._comm.bcast(np.random.default_rng(0).permutation(count))
        self._stage = shuffled % lcm(*self.grid)
        self._box = row, column = divmod(self._comm.rank, self.grid[1])
        self._window = x, start, width = np.zeros((3, count, 3), np.uint32)
        x[:, 0], start[:, 0] = self._stage % self.grid[1], column
        width[self._stage % self.grid[0] == row] = 1

    def _owner(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self._stage[rows] % self.grid[0] * self.grid[1] + self._stage[cols] % self.grid[1]

    def _panels(self, a: BlockMatrix, b: BlockMatrix, stage: int) -> tuple[_Panel, _Panel]:
        ranks, (row, column) = np.arange(self._comm.size).reshape(self.grid), self._box
        panels = []
        for tag, matrix, inner, line in (
            (0, a, a.indices, ranks[row]),
            (1, b, b.block_rows(), ranks[:, column]),
        ):
            root = int(line[stage % len(line)])
            mine = matrix.select(self._stage[inner] == stage) if root == self._comm.rank else None
            panels.append(_Panel(self, mine, root, line, tag))
        return panels[0], panels[1]

    def _product(self, a: BlockMatrix, b: BlockMatrix, request: Request) -> Product:
        symmetric, threshold = request.symmetric, request.threshold
        # Partial sums are not filtered, and a mirror image belongs to another rank.
        request = request._replace(symmetric=symmetric and "upper", threshold=0.0)
        stages, flops, coming = lcm(*self.grid), 0, self._panels(a, b, 0)
        for stage in range(1, stages + 1):
            left, right = (panel.wait() for panel in coming)
            if stage < stages:
                coming = self._panels(a, b, stage)
            else:
                request = request._replace(threshold=threshold)
            result = request.run(left, right, list(self._window))
            request = request._replace(c=result.matrix, beta=1.0, shift=0.0)
            flops += result.flops
        matrix = result.matrix
        if symmetric and symmetric != "upper":
            matrix = matrix.add(
                self._transpose(matrix.select(matrix.block_rows() < matrix.indices))
            )
        return result._replace(matrix=matrix, flops=flops)
