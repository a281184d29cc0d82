"""Fetch the blocks that a box needs for some products.

C_ij is formed by the box that holds the midpoint of i and j. That lies (r_j - r_k) / 2 from the
midpoint of A_ik, so a block travels at most half the length of its longest partner B_kj. The paper
takes one length for a whole matrix. Here it depends on the block's norm: only partners that pass
the screen with it count, so the many small blocks hardly move. No term that passes is lost.
"""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from math import floor, log2

import numpy as np

from pyscf_ext import _mpi
from pyscf_ext._entries import HaloTooNarrow
from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.sparse._matrix import BlockMatrix
from pyscf_ext.sparse._storage import BlockStorage
from pyscf_ext.sparse.product import Recipe, Term, scratch

from ._boxes import CIRCLE, HALF, Boxes, Slab, reflection

_halo = load_kernel("pyscf_ext.sparse.mpi._halo")

LEFT, RIGHT, LEVELS = int(_halo.LEFT), int(_halo.RIGHT), int(_halo.LEVELS)
_PADDING = 8  # doubles, one row of a tile: the kernel may read so far beyond a block
_MARGIN = 0.75  # the kernel keeps some pairs just under the screen
_WIDENING = 1.25, 2.0  # the least and the largest factor by which a halo grows

Picks = tuple[np.ndarray, np.ndarray]  # some blocks of a list, and their roles under each rule


def _least_sum(cut: float) -> int:
    """The least sum of the levels of two blocks whose norms can multiply to `cut`."""
    return max(0, floor(2 * log2(cut)) + 2 * _halo.LEVEL_OF_ONE - 1) if cut else 0


def _rule(partner_lengths: np.ndarray, least_sum: int, limit: np.ndarray) -> np.ndarray:
    """The kernel's `Rule` for a factor, from the lengths of the other one."""
    needed = np.clip(least_sum - np.arange(LEVELS), 0, LEVELS - 1)
    needed[-1] = 0
    return np.concatenate([limit[None], partner_lengths[needed]])


def _norms(matrix: BlockStorage, known: np.ndarray | None) -> np.ndarray:
    if known is not None:
        return known
    assert isinstance(matrix, BlockMatrix)
    with np.errstate(over="ignore"):
        return matrix.block_norms().astype(np.float32)


class _Operand:
    """A factor's own blocks and those sent to this box. None is copied for the kernel.

    Attributes:
        parts: the (list, offsets, roles) of its own blocks, and then of the others.
    """

    lengths: np.ndarray
    rules: np.ndarray
    parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]]

    def __init__(self, matrix: BlockStorage, norms: np.ndarray | None, role: int) -> None:
        self.matrix, self.role, self.norms = matrix, role, _norms(matrix, norms)
        self.data = matrix.data if len(matrix.data) else np.zeros(1)
        self.listed = _halo.listed_blocks(matrix.indptr, matrix.indices, matrix.offsets, self.norms)

    def factor(self, role: int) -> tuple[BlockStorage, np.ndarray]:
        """The matrix of the blocks that have `role`, and their norms."""
        own = self.matrix
        indptr, indices, offsets, norms = _halo.compress(self.parts, role, len(own.row_sizes))
        return own.unchecked(
            own.row_sizes, own.col_sizes, indptr, indices, offsets, self.data
        ), norms


def _operands(term: Term) -> list[_Operand]:
    """Of a square, one."""
    assert isinstance(term.a, BlockStorage)
    if term.a is term.b:
        return [_Operand(term.a, term.a_norms, LEFT | RIGHT)]
    return [_Operand(term.a, term.a_norms, LEFT), _Operand(term.b, term.b_norms, RIGHT)]


class Exchange:
    """The traffic of one rank's box.

    Args:
        x: (held, 3) the positions of the blocks that the rank knows of.
        names: (held,) int32, the numbers by which all ranks know them.
        halo: all blocks within so many bohr of the box are among them.

    Attributes:
        pushes: for each axis, how many boxes away the furthest partner of the last product was.
        window: the blocks that this box forms, as `BlockMatrix.product` takes them.
    """

    def __init__(
        self, comm: _mpi.Comm, boxes: Boxes, x: np.ndarray, names: np.ndarray, halo: float
    ) -> None:
        self._comm, self._boxes, self._x, self._names, self._halo = comm, boxes, x, names, halo
        self._directory = _halo.directory(names)
        self._arcs = cache(lambda axis, low, high: reflection(x[:, axis], low, high))
        self._around = lru_cache(64)(lambda distance: boxes.around(comm.rank, distance))
        arcs = np.stack([self._arcs(a, *ends) for a, ends in enumerate(boxes.bounds(comm.rank))], 1)
        self.window = x, np.ascontiguousarray(arcs[..., 0]), np.ascontiguousarray(arcs[..., 1])
        self._partners: list[int] = []

    @property
    def pushes(self) -> tuple[int, ...]:
        grid = self._boxes.grid
        places = np.transpose(np.unravel_index([self._comm.rank, *self._partners], grid))
        apart = np.abs(places - places[0])
        return tuple(np.where(self._boxes.periodic, np.minimum(apart, grid - apart), apart).max(0))

    def factors(self, recipe: Recipe) -> tuple[list[Term], np.ndarray]:
        """The products of `recipe` with all that this box needs, and memory that they point to."""
        pairs = list(map(_operands, recipe.products))
        operands = [operand for pair in pairs for operand in pair]
        least_sums, distance, extent = self._plan(pairs, operands, recipe)
        # In steps of a bohr, so that the boxes around need not be found anew.
        steps = np.ceil(distance / self._boxes.per_bohr) * self._boxes.per_bohr
        slabs = self._around(tuple(np.minimum(steps, CIRCLE).astype(np.int64).tolist()))
        received, unknown = self._trade(operands, slabs, recipe.pattern is not None)
        if extent > self._halo and self._comm.max(int(unknown)):
            raise HaloTooNarrow(self._halo * float(np.clip(extent / self._halo, *_WIDENING)))
        products = []
        for term, pair, least_sum in zip(recipe.products, pairs, least_sums, strict=True):
            self._postfilter(pair, least_sum)
            (a, a_norms), (b, b_norms) = pair[0].factor(LEFT), pair[-1].factor(RIGHT)
            # Without norms, the kernel judges a wide block tile by tile.
            a_known, b_known = term.a_norms is not None, term.b_norms is not None
            products.append(
                Term(term.alpha, a, a_norms if a_known else None, b, b_norms if b_known else None)
            )
        return products, received

    def _plan(
        self, pairs: list[list[_Operand]], operands: list[_Operand], recipe: Recipe
    ) -> tuple[list[int], np.ndarray, float]:
        """Give each factor its rules.

        Returns:
            Each product's least sum of levels; how far a block may travel along each axis; and how
            far from a box, in bohr, its row or column may then be.
        """
        x, threads, pattern = self._x, num_threads(), recipe.pattern
        surveys = [(o.matrix.indptr, o.matrix.indices, o.norms, 1.0) for o in operands]
        if recipe.weights is not None:
            indptr, indices, norms = recipe.weights
            surveys.append((indptr, indices, norms.astype(np.float32), recipe.weight_scale))
        if pattern is not None:
            surveys.append((pattern.indptr, pattern.indices, np.ones(pattern.nblocks, "f4"), 1.0))
        lengths = np.array([_halo.longest(*survey, x, threads) for survey in surveys])
        lengths = self._comm.max((lengths >> 2).astype(np.int32)).astype(np.int64) << 2 | 3
        for operand, own in zip(operands, lengths, strict=False):
            operand.lengths = own
        longest = np.full(3, HALF) if pattern is None else lengths[-1, 0]
        least_sums, distance, extent = [], np.zeros(3, np.int64), np.zeros(3, np.int64)
        for term, pair in zip(recipe.products, pairs, strict=True):
            cut = _MARGIN * recipe.screen / abs(term.alpha) if term.alpha else 1e300
            cases = [(_least_sum(cut), longest)]
            if recipe.weights is not None:
                # Weights tighten the screen, but only for the short blocks that have them.
                weights = lengths[len(operands)]
                top = int(np.count_nonzero(weights[:, 0] >= 0))
                least = 0 if top == LEVELS else cases[0][0] - max(0, top + 1 - _halo.LEVEL_OF_ONE)
                cases.append((least, np.minimum(longest, weights[0])))
            least_sums.append(cases[-1][0])
            for operand, other in zip(pair, reversed(pair), strict=True):
                operand.rules = np.array([_rule(other.lengths, *case) for case in cases])
                reach, own = operand.rules[:, 1:], operand.lengths
                used = np.minimum(reach, own) >= 0
                # If the two lengths add up to half the cell, the nearest image, and with it the
                # midpoint, may be on the other side.
                moves = np.where(reach + own >= HALF, CIRCLE, reach // 2 + 1) * used
                distance = np.maximum(distance, moves.max((0, 1)))
                extent = np.maximum(extent, ((moves + own // 2 + 1) * used).max((0, 1)))
        cut_axes = np.greater(self._boxes.grid, 1)
        return least_sums, distance, float((extent * cut_axes / self._boxes.per_bohr).max())

    def _prefilter(
        self, operand: _Operand, slabs: Sequence[Slab], picks: Picks, axis: int, patterned: bool
    ) -> Iterator[tuple[int, Picks]]:
        """For each box in `slabs`, its rank and those of `picks` that it may need."""
        for low, high, inside in slabs:
            kept = picks
            # Without a pattern, a box's own block always meets a diagonal one in that box.
            needless = not patterned and self._only_own(inside)
            if self._boxes.grid[axis] > 1 and len(picks[0]) and not needless:
                arcs = self._arcs(axis, low, high)
                kept = _halo.narrowed(
                    operand.listed, *picks, self._x, axis, arcs, operand.rules, num_threads()
                )
            if isinstance(inside, int):
                yield inside, kept
            else:
                yield from self._prefilter(operand, inside, kept, axis + 1, patterned)

    def _only_own(self, inside: list[Slab] | int) -> bool:
        while not isinstance(inside, int) and len(inside) == 1:
            inside = inside[0].inside
        return isinstance(inside, int) and inside == self._comm.rank

    def _trade(
        self, operands: list[_Operand], slabs: list[Slab], patterned: bool
    ) -> tuple[np.ndarray, bool]:
        """Fill the `parts` of each factor. Returns their memory, and whether a block is unknown."""
        comm, chosen = self._comm, []
        for operand in operands:
            count = len(operand.listed)
            every = np.arange(count, dtype=np.int32), np.full(count, 5 * operand.role, np.uint8)
            chosen.append(dict(self._prefilter(operand, slabs, every, 0, patterned)))
            picks, roles = chosen[-1].pop(comm.rank)
            own = np.zeros(count, np.uint8)
            own[picks] = (roles | roles >> 2) & 3
            operand.parts = [(operand.listed, operand.matrix.offsets, own)]
        self._partners = partners = list(chosen[0])

        # For each partner and factor: the doubles of the message, and its blocks.
        out, into = np.zeros((2, len(partners), len(operands), 2), np.int64)
        for k, (operand, picked) in enumerate(zip(operands, chosen, strict=True)):
            for p, (picks, _) in enumerate(picked.values()):
                out[p, k] = _halo.packed_size(operand.listed, picks), len(picks)
        headers = [r for p, rank in enumerate(partners) for r in comm.irecv(into[p], rank)]
        requests = [r for p, rank in enumerate(partners) for r in comm.isend(out[p], rank)]
        sent, end = scratch("sent", 8 * int(out[..., 0].sum())).view(np.float64), 0
        for rank, sizes in zip(partners, out[..., 0].tolist(), strict=True):
            first = end
            for operand, picked, size in zip(operands, chosen, sizes, strict=True):
                if size:
                    source = operand.listed, operand.matrix.offsets, operand.data
                    _halo.pack(*source, *picked[rank], self._names, sent[end:], num_threads())
                    end += size
            requests += comm.isend(sent[first:end], rank, 1)
        _mpi.wait(headers)
        sizes = into[..., 0]
        ends, total = sizes.sum(axis=1).cumsum().tolist(), int(sizes.sum())
        received = scratch("received", 8 * (total + _PADDING)).view(np.float64)
        received[total : total + _PADDING] = 0
        for rank, first, end in zip(partners, [0, *ends], ends, strict=False):
            requests += comm.irecv(received[first:end], rank, 1)
        into[..., 0] = sizes.cumsum().reshape(sizes.shape) - sizes
        _mpi.wait(requests)

        unknown = False
        for k, operand in enumerate(operands):
            origin = (received.ctypes.data - operand.data.ctypes.data) // 8
            part, missing = _halo.unpack(received, into[:, k], origin, self._directory)
            operand.parts.append(part)
            unknown |= missing
        return received, unknown

    def _postfilter(self, pair: list[_Operand], least_sum: int) -> None:
        """The domain of k shrinks to where both factors have blocks that are large enough, and
        those of i and j with it (the paper's equations 5 to 7).
        """
        partners = np.full(len(self._x), LEVELS - 1, np.uint8)
        for role, operand in (RIGHT, pair[-1]), (LEFT, pair[0]), (RIGHT, pair[-1]):
            highest = np.zeros_like(partners)
            for listed, _, roles in operand.parts:
                _halo.shrink(listed, roles, role, partners, highest, least_sum)
            partners = highest
