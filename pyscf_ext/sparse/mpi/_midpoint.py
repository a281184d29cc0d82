"""The midpoint product of Weber et al., J. Chem. Theory Comput. (2015), section 2.4.

C_ij is formed by the box that holds the midpoint of i and j. That lies (r_j - r_k) / 2 from the
midpoint of A_ik, so a block travels at most half the length of its longest partner B_kj. The paper
takes one length for a whole matrix. Here it depends on the block's norm: only partners that pass
the screen with it count, so the many small blocks hardly move. No term that passes is lost.
"""

from dataclasses import dataclass
from functools import cache
from math import floor, log2

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext import _mpi
from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.sparse._matrix import BlockMatrix, Product
from pyscf_ext.sparse._storage import starts_of
from pyscf_ext.sparse.product import scratch

from ._boxes import CIRCLE, HALF, Boxes
from ._layout import Layout, Request

_halo = load_kernel("pyscf_ext.sparse.mpi._halo")

LEFT, RIGHT, LEVELS = int(_halo.LEFT), int(_halo.RIGHT), int(_halo.LEVELS)
_PADDING = 64  # bytes: one row of a tile
_MARGIN = 0.75  # the kernel keeps some pairs just under the screen


def _least_sum(cut: float) -> int:
    """The least sum of the levels of two blocks whose norms can multiply to `cut`."""
    return max(0, floor(2 * log2(cut)) + 2 * _halo.LEVEL_OF_ONE - 1) if cut else 0


def _rule(partner_lengths: np.ndarray, least_sum: int, limit: np.ndarray) -> np.ndarray:
    """The kernel's `Rule` for a factor, from the lengths of the other one."""
    needed = (least_sum - np.arange(LEVELS)).clip(0, LEVELS - 1)
    needed[-1] = 0
    return np.vstack([limit, partner_lengths[needed]])


@dataclass
class _Parcel:
    """Blocks that arrived together: their list, and their offsets from the factor's own data."""

    listed: np.ndarray
    offsets: np.ndarray


class _Operand:
    """A factor's own blocks and those pushed to this box. None is copied for the kernel."""

    rules: np.ndarray

    def __init__(self, matrix: BlockMatrix, role: int, x: np.ndarray, name: str) -> None:
        self.role, self.x, self._name = role, x, name
        self.data = matrix.data if len(matrix.data) else np.zeros(1)
        listed, self.lengths = _halo.survey(matrix, x, num_threads())
        self.parcels = [_Parcel(listed, matrix.offsets)]
        self._buffers: list[np.ndarray] = []

    def reserve(self, count: int) -> tuple[np.ndarray, int]:
        """Room for `count` elements, and its offset. The kernel may read a little beyond it."""
        name = f"{self._name} {self.role & LEFT} {len(self._buffers)}"
        self._buffers.append(buffer := scratch(name, 8 * count + _PADDING).view(np.float64))
        buffer[count : count + _PADDING // 8] = 0
        return buffer[:count], (buffer.ctypes.data - self.data.ctypes.data) // 8

    def roles(self, parcel: _Parcel, arcs: dict[int, np.ndarray]) -> np.ndarray:
        return _halo.roles(parcel.listed, self.x, arcs, self.rules, self.role, num_threads())

    def parts(self, arcs: dict[int, np.ndarray]) -> list[tuple]:
        """The (list, offsets, roles) of each parcel, in the box of `arcs`."""
        own, *arrived = self.parcels
        if self.rules[0, 0].min() < HALF:
            roles = self.roles(own, arcs)
        else:  # without a pattern, a box's own block always meets a diagonal one in that box
            roles = np.full(len(own.listed), self.role, np.uint8)
        return [
            (own.listed, own.offsets, roles),
            *((parcel.listed, parcel.offsets, self.roles(parcel, arcs)) for parcel in arrived),
        ]

    def message(self, parcels: list[_Parcel], arcs: dict, name: str) -> list[np.ndarray]:
        """Prefilter: the lengths, list and data of the blocks that the boxes of `arcs` may need."""
        chosen = [(parcel, np.flatnonzero(self.roles(parcel, arcs) != 0)) for parcel in parcels]
        listed = np.concatenate([parcel.listed.take(kept, axis=0) for parcel, kept in chosen])
        sources = np.concatenate([parcel.offsets[kept] for parcel, kept in chosen])
        targets = starts_of(listed[:, 3])
        data = scratch(name, 8 * targets[-1]).view(np.float64)[: targets[-1]]
        _halo.pack(self.data, sources, targets, data, num_threads())
        return [np.array([len(listed), len(data)], np.int64), listed, data]


@dataclass
class _Halos:
    """The two factors of a product, and the (list, offsets, roles) of their parcels in this box."""

    a: BlockMatrix
    b: BlockMatrix
    operands: list[_Operand]
    parts: list[list[tuple]]

    def factors(self, rows: np.ndarray, number: np.ndarray) -> list[BlockMatrix]:
        """Both, on the block `rows` alone, whose new numbers are `number`. They copy no data."""
        result = []
        for own, which, role in (self.a, 0, LEFT), (self.b, -1, RIGHT):
            indptr, indices, offsets = _halo.compress(self.parts[which], role, number, len(rows))
            sizes = own.row_sizes[rows], own.col_sizes[rows]
            data = self.operands[which].data
            result.append(own.unchecked(*sizes, indptr, indices, offsets, data))
        return result


class Midpoint(Layout):
    """Each block on the rank whose box holds the midpoint of its row and its column.

    A product talks to the six neighbouring boxes only, so at fixed work per rank its traffic does
    not grow with the number of ranks. Any matrix gives the right result; one that decays with
    distance gives it quickly.

    Args:
        sizes, centers: the size and the position (bohr) of each block, as in a `Partition`.
        lattice: one to three lattice vectors; None for an open system.
        comm: an mpi4py communicator; None for all ranks.
        grid: the number of boxes along each axis; by default they are as cubic as can be.

    Attributes:
        pushes: for each axis, over how many boxes the last product moved blocks.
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
            self._boxes = boxes = Boxes(centers, lattice, self._comm.size, grid)
            if len(boxes.x) != len(self.sizes):
                raise ValueError(f"There are {len(self.sizes)} sizes but {len(boxes.x)} centers.")
            self._comm.require_same("centers, lattice or grid", boxes.x, np.array(boxes.grid))
        self.grid, self.pushes = boxes.grid, (0, 0, 0)
        self._box = [int(n) for n in np.unravel_index(self._comm.rank, self.grid)]
        self._reflection = cache(boxes.reflection)
        arcs = np.stack([self._reflection(axis, self._box[axis], 1) for axis in range(3)], axis=1)
        self._window = boxes.x, arcs[:, :, 0], arcs[:, :, 1]
        self._diagonal = np.flatnonzero(self._near(0.0))

    def _near(self, reach: float) -> np.ndarray:
        """Which blocks can, with one at most `reach` bohr away, make a pair that this rank owns."""
        x, start, width = self._window
        radius = np.ceil(reach * self._boxes.per_bohr + 4).clip(0, HALF - 1).astype(np.uint32)
        low = x - radius
        return ((width > 0) & ((low - start < width) | (start - low <= 2 * radius))).all(axis=1)

    def _owner(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self._boxes.owner(rows, cols)

    def _transpose(self, local: BlockMatrix) -> BlockMatrix:
        return local.T

    def _own_arcs(self, naxes: int) -> dict[int, np.ndarray]:
        """The reflections in this box along the first `naxes` axes, where they exclude anything."""
        axes = [axis for axis in range(naxes) if self.grid[axis] > 1]
        return {axis: self._reflection(axis, self._box[axis], 1) for axis in axes}

    def _plan(self, operands: list[_Operand], request: Request) -> tuple[int, list]:
        """Give each factor its rules. Returns the least sum of levels, and the pushes by axis."""
        lengths = np.full((4, LEVELS, 3), HALF)
        lengths[:2] = operands[0].lengths, operands[-1].lengths
        for row, matrix in (2, request.pattern), (3, request.weights):
            if matrix is not None:
                lengths[row] = _halo.survey(matrix, self._boxes.x, num_threads())[1]
        left, right, pattern, weights = self._comm.max(lengths)
        cut = _MARGIN * request.screen / abs(request.alpha) if request.alpha else 1e300
        cases = [(_least_sum(cut), pattern[0])]
        if request.weights is not None:
            # Weights tighten the screen, but only for the short blocks that have them.
            top = np.count_nonzero(weights[:, 0] >= 0)
            least = 0 if top == LEVELS else cases[0][0] - max(0, top + 1 - _halo.LEVEL_OF_ONE)
            cases.append((least, np.minimum(pattern[0], weights[0])))
        distance = np.zeros(3, np.int64)
        for operand, own, other in zip(operands, (left, right), (right, left), strict=False):
            operand.rules = np.array([_rule(other, *case) for case in cases])
            reach = operand.rules[:, 1:]
            # If the two lengths add up to half the cell, the nearest image, and with it the
            # midpoint, may be on the other side.
            moves = np.where(reach + own >= HALF, CIRCLE, reach // 2 + 1)
            distance = np.maximum(distance, (moves * (np.minimum(reach, own) >= 0)).max((0, 1)))
        return cases[-1][0], [self._boxes.pushes(axis, distance[axis]) for axis in range(3)]

    def _push(self, operand: _Operand, axis: int, counts: tuple[int, int]) -> None:
        """Pass blocks along `axis`, in both directions at once, as far as they are needed."""
        comm, here = self._comm, self._box[axis]
        travelling = dict.fromkeys((1, -1), operand.parcels[:])
        for push in range(max(counts)):
            sends, held, headers, requests = [], [], [], []
            for tag, (step, count) in enumerate(zip((1, -1), counts, strict=True)):
                if push >= count:
                    continue
                source = self._boxes.neighbour(self._box, axis, -step)
                if source is not None:
                    headers.append((step, source, tag, np.empty(2, np.int64)))
                    requests += comm.irecv(headers[-1][-1], source, tag)
                target = self._boxes.neighbour(self._box, axis, step)
                if target is not None:
                    # With every push there are fewer boxes ahead, and their domain shrinks.
                    left = self.grid[axis] - 1 - here if step > 0 else here
                    ahead = count - push if self._boxes.periodic[axis] else min(count - push, left)
                    first = here + 1 if step > 0 else here - ahead
                    arcs = {**self._own_arcs(axis), axis: self._reflection(axis, first, ahead)}
                    held.append(operand.message(travelling[step], arcs, f"message {tag}"))
                    sends += [r for array in held[-1] for r in comm.isend(array, target, tag)]
                travelling[step] = [_Parcel(np.empty((0, 4), np.int32), np.empty(0, np.int64))]
            _mpi.wait(requests)
            arrivals = []
            for step, source, tag, (blocks, size) in headers:
                data, start = operand.reserve(int(size))
                arrivals.append((step, np.empty((blocks, 4), np.int32), start))
                sends += comm.irecv(arrivals[-1][1], source, tag) + comm.irecv(data, source, tag)
            _mpi.wait(sends)
            for step, listed, start in arrivals:
                travelling[step] = [_Parcel(listed, start + starts_of(listed[:, 3]))]
                operand.parcels += travelling[step]

    def _postfilter(self, operands: list[_Operand], least_sum: int) -> list[list[tuple]]:
        """For each factor, the (list, offsets, roles) of its parcels.

        Blocks that only passed through lose their roles. Then the domain of k shrinks to where
        both factors have blocks that are large enough, and those of i and j with it (the paper's
        equations 5 to 7).
        """
        arcs = self._own_arcs(3)
        parts = [o.parts(arcs) for o in operands]
        partners = np.full(len(self.sizes), LEVELS - 1, np.uint8)
        for role, factor in (RIGHT, parts[-1]), (LEFT, parts[0]), (RIGHT, parts[-1]):
            highest = np.zeros_like(partners)
            for listed, _, roles in factor:
                _halo.shrink(listed, roles, role, partners, highest, least_sum)
            partners = highest
        return parts

    def _exchange(self, a: BlockMatrix, b: BlockMatrix, request: Request, name: str) -> _Halos:
        """Fetch the blocks that this box needs for a b, into the scratch memory `name`."""
        factors = [(a, LEFT | RIGHT)] if a is b else [(a, LEFT), (b, RIGHT)]
        operands = [_Operand(matrix, role, self._boxes.x, name) for matrix, role in factors]
        least_sum, pushes = self._plan(operands, request)
        self.pushes = tuple(max(counts) for counts in pushes)
        for axis, counts in enumerate(pushes):
            for operand in operands:
                self._push(operand, axis, counts)
        return _Halos(a, b, operands, self._postfilter(operands, least_sum))

    def _product(self, a: BlockMatrix, b: BlockMatrix, request: Request) -> Product:
        if self._comm.size == 1:
            return request.run(a, b)
        halos = self._exchange(a, b, request, "halo")

        # The kernel sees only the block rows in play here, however many the whole matrix has.
        used = np.zeros(len(self.sizes), bool)
        used[self._diagonal] = True
        for listed, _, roles in (part for factor in halos.parts for part in factor):
            _halo.mark(listed, roles, used.view(np.uint8))
        others = request.c, request.pattern, request.weights
        for matrix in others:
            if matrix is not None:
                used[matrix.indices] = True
                used |= matrix.indptr[:-1] < matrix.indptr[1:]
        used[0] = True  # a rank with no work still has a matrix
        rows = np.flatnonzero(used).astype(np.int32)
        number = np.empty(len(used), np.int32)
        number[rows] = np.arange(len(rows))

        def renumbered(whole: BlockMatrix | None) -> BlockMatrix | None:
            if whole is None:
                return None
            pattern = np.append(whole.indptr[rows], whole.nblocks), number.take(whole.indices)
            sizes = whole.row_sizes[rows], whole.col_sizes[rows]
            return whole.unchecked(*sizes, *pattern, whole.offsets, whole.data)

        c, pattern, weights = map(renumbered, others)
        left, right = halos.factors(rows, number)
        request = request._replace(c=c, pattern=pattern, weights=weights)
        result = request.run(left, right, [part[rows] for part in self._window])
        mine = result.matrix
        indptr = np.repeat(mine.indptr, np.diff(rows, prepend=-1, append=len(used)))
        matrix = mine.unchecked(
            a.row_sizes, b.col_sizes, indptr, rows.take(mine.indices), mine.offsets, mine.data
        )
        return result._replace(matrix=matrix)
