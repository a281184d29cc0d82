"""The midpoint layout of Weber et al., J. Chem. Theory Comput. (2015), section 2.4."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext import _mpi
from pyscf_ext._entries import Entries, HaloTooNarrow
from pyscf_ext.sparse._matrix import BlockMatrix, Product
from pyscf_ext.sparse.product import Recipe, Sum, Term, evaluate

from ._boxes import Boxes
from ._entries import Halo, HaloEntries
from ._exchange import Exchange
from ._layout import Layout, Request


class Midpoint(Layout):
    """Each block on the rank whose box holds the midpoint of its row and its column.

    A product talks to the boxes around only, so at fixed work per rank its traffic does not grow
    with the number of ranks. Any matrix gives the right result; one that decays with distance
    gives it quickly.

    Args:
        sizes, centers: the size and the position (bohr) of each block, as in a `Partition`.
        lattice: one to three lattice vectors; None for an open system.
        comm: an mpi4py communicator; None for all ranks.
        grid: the number of boxes along each axis; by default they are as cubic as can be.
    """

    def __init__(
        self,
        sizes: ArrayLike,
        centers: ArrayLike,
        lattice: ArrayLike | None = None,
        comm: _mpi.Communicator | None = None,
        grid: ArrayLike | None = None,
    ) -> None:
        super().__init__(sizes, comm)
        with self._comm.guard():
            boxes = Boxes(centers, lattice, self._comm.size, grid)
            x = boxes.positions(np.asarray(centers, float))
            if len(x) != len(self.sizes):
                raise ValueError(f"There are {len(self.sizes)} sizes but {len(x)} centers.")
            self._comm.require_same("centers, lattice or grid", x, np.array(boxes.grid))
        self._place(boxes, x, np.arange(len(x), dtype=np.int32), np.inf)

    def _place(self, boxes: Boxes, x: np.ndarray, names: np.ndarray, halo: float) -> None:
        self._boxes, self._x, self.grid = boxes, x, boxes.grid
        self._exchange = Exchange(self._comm, boxes, x, names, halo)

    @property
    def pushes(self) -> tuple[int, ...]:
        """For each axis, over how many boxes the last product moved this rank's blocks."""
        places = np.transpose(
            np.unravel_index([self._comm.rank, *self._exchange.partners], self.grid)
        )
        apart = np.abs(places - places[0])
        apart = np.where(self._boxes.periodic, np.minimum(apart, self.grid - apart), apart)
        return tuple(apart.max(axis=0).tolist())

    def _owner(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self._boxes.owner(self._x.take(rows, axis=0), self._x.take(cols, axis=0))

    def _transpose(self, local: BlockMatrix) -> BlockMatrix:
        return local.T

    def _evaluate(self, recipe: Recipe) -> Sum:
        """This rank's part of a recipe whose matrices are parts."""
        if self._comm.size == 1:
            return evaluate(recipe)
        products, _memory = self._exchange.products(recipe) if recipe.products else ([], None)
        like = (recipe.products[0].b if recipe.products else recipe.addends[0][1]).indptr
        return evaluate(replace(recipe, products=products, window=self._exchange.window, like=like))

    def _product(self, a: BlockMatrix, b: BlockMatrix, request: Request) -> Product:
        if self._comm.size == 1:
            return request.run(a, b)
        w, term = request.weights, Term(request.alpha, a, None, b, None)
        weights = None if w is None else (w.indptr, w.indices, w.block_norms())
        recipe = Recipe([term], screen=request.screen, pattern=request.pattern, weights=weights)
        ((_, left, _, right, _),), _memory = self._exchange.products(recipe)
        assert isinstance(left, BlockMatrix) and isinstance(right, BlockMatrix)
        return request.run(left, right, self._exchange.window)


class NearMidpoint(Midpoint):
    """A `Midpoint` on which a rank knows only the blocks near its box, and numbers them itself.

    Its parts of matrices and its vectors are in that numbering. What needs a block from further
    away raises `HaloTooNarrow`.

    Args:
        boxes: those of all ranks.
        sizes, x, names: the size, the position and the common number of each block that lies
            within `halo` bohr of the box. Those in the box come first.
    """

    def __init__(
        self,
        comm: _mpi.Comm,
        boxes: Boxes,
        sizes: np.ndarray,
        x: np.ndarray,
        names: np.ndarray,
        halo: float,
    ) -> None:
        self._comm, self.sizes, self.halo = comm, sizes.astype(np.int32), halo
        self._place(boxes, x, names.astype(np.int32), halo)
        self.blocks = Halo(comm, self.grid, names, boxes.owner(x, x))
        self._width = comm.max(int(sizes.max()))

    def near(self, reach: float) -> np.ndarray:
        """Which blocks can, with one at most `reach` bohr away, make a pair that this rank owns."""
        self.require_halo(reach / 2)
        return self._boxes.within(self._comm.rank, self._x, reach / 2)

    def require_halo(self, halo: float) -> None:
        """Raise unless every rank holds all blocks within `halo` bohr of its box."""
        if halo > self.halo:
            raise HaloTooNarrow(halo)

    def _entries(self, sizes: np.ndarray) -> Entries:
        return HaloEntries(self.blocks, sizes, self._width)

    def _shape(self, part: BlockMatrix) -> tuple[int, int]:
        own = self.blocks.owned
        rows, cols = self._comm.sum(np.array([part.row_starts[own], part.col_starts[own]]))
        return int(rows), int(cols)

    def _gathered(self, part: BlockMatrix) -> BlockMatrix:
        blocks = HaloEntries(self.blocks, np.ones(len(self.sizes), int), 1)
        sizes = blocks.gathered(np.column_stack([part.row_sizes, part.col_sizes])).T
        number = blocks.picked(np.arange(sizes.shape[1]))
        arrays = number[part.block_rows()], number[part.indices], part.data
        return BlockMatrix.from_blocks(*sizes, *map(self._comm.allgather, arrays))
