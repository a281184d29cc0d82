"""Fetch the blocks that a box needs for some products.

C_ij is formed by the box that holds the midpoint of i and j. That lies (r_j - r_k) / 2 from the
midpoint of A_ik, so a block travels at most half the length of its longest partner B_kj. The paper
takes one length for a whole matrix. Here it depends on the block's norm: only partners that pass
the screen with it count, so the many small blocks hardly move. No term that passes is lost.
"""

from functools import lru_cache
from math import floor, log2
from weakref import ref

import numpy as np
import scipy.sparse

from pyscf_ext import _mpi
from pyscf_ext._entries import HaloTooNarrow
from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.sparse._matrix import BlockMatrix
from pyscf_ext.sparse._storage import SPARE_WORDS, BlockStorage
from pyscf_ext.sparse.product import Recipe, Term

from ._boxes import CIRCLE, HALF, Boxes, reflection

_halo = load_kernel("pyscf_ext.sparse.mpi._halo")

LEFT, RIGHT, LEVELS = int(_halo.LEFT), int(_halo.RIGHT), int(_halo.LEVELS)
_MARGIN = 0.75  # the kernel keeps some pairs just under the screen
_WIDENING = 1.25, 2.0  # the least and the largest factor by which a halo grows
_DOWN = np.arange(0, -LEVELS, -1)


def _least_sum(cut: float) -> int:
    """The least sum of the levels of two blocks whose norms can multiply to `cut`."""
    return max(0, floor(2 * log2(cut)) + 2 * _halo.LEVEL_OF_ONE - 1) if cut else 0


class _Factor:
    """This rank's blocks of a matrix in a product.

    Attributes:
        lengths: (LEVELS, 3) of the longest block on any rank, from each level up.
        rules: as `_halo.Sender` takes them.
    """

    lengths: np.ndarray
    rules: np.ndarray

    def __init__(self, matrix: object, norms: np.ndarray | None, role: int) -> None:
        assert isinstance(matrix, BlockMatrix)
        self.matrix, self.role, self._normed = matrix, role, norms is not None
        with np.errstate(over="ignore"):
            self.norms = matrix.block_norms().astype(np.float32) if norms is None else norms

    def extended(self, *messages: np.ndarray) -> tuple[BlockStorage, np.ndarray | None] | None:
        """The matrix with the blocks of `messages`, and its norms; see `_halo.merged`."""
        own = self.matrix
        if own.packed is None and not len(own.data):  # the offsets have to lead from somewhere
            own = own.unchecked(
                own.row_sizes, own.col_sizes, own.indptr, own.indices, own.offsets, np.zeros(1)
            )
        if (found := _halo.merged(own, self.norms, *messages)) is None:
            return None
        indptr, indices, starts, ends, norms = found
        data = own.data if own.packed is None else own.packed.words
        matrix = own.unchecked(own.row_sizes, own.col_sizes, indptr, indices, starts, data)
        matrix.ends = ends
        # Without norms, the kernel judges a block that is wider than a tile by its tiles.
        return matrix, norms if self._normed or own.packed is not None else None


def _factors(term: Term) -> list[_Factor]:
    """Of a square, one."""
    if term.a is term.b:
        return [_Factor(term.a, term.a_norms, LEFT | RIGHT)]
    return [_Factor(term.a, term.a_norms, LEFT), _Factor(term.b, term.b_norms, RIGHT)]


class Exchange:
    """The traffic of one rank's box.

    Args:
        x: (held, 3) the positions of the blocks that the rank knows of.
        names: (held,) int32, the numbers by which all ranks know them.
        halo: all blocks within so many bohr of the box are among them.

    Attributes:
        partners: the ranks that the last product talked to.
        window: the blocks that this box forms, as `BlockMatrix.product` takes them.
    """

    def __init__(
        self, comm: _mpi.Comm, boxes: Boxes, x: np.ndarray, names: np.ndarray, halo: float
    ) -> None:
        self._comm, self._x, self._names, self._halo = comm, x, names, halo
        self._directory, self._per_bohr = _halo.directory(names), boxes.per_bohr
        self._around = lru_cache(64)(lambda distance: boxes.around(comm.rank, distance))
        self._axes, bounds = np.flatnonzero(np.greater(boxes.grid, 1)), boxes.bounds(comm.rank)
        own = [(axis, low, high - low, 0, 0) for axis, (low, high) in enumerate(bounds)]
        self._own = np.array(own, np.int64)[self._axes]
        arcs = np.stack([reflection(x[:, axis], *ends) for axis, ends in enumerate(bounds)], 1)
        self.window = x, np.ascontiguousarray(arcs[..., 0]), np.ascontiguousarray(arcs[..., 1])
        self.partners: list[int] = []
        self._surveyed: dict[tuple[int, float], tuple[ref[np.ndarray], np.ndarray]] = {}

    def products(self, recipe: Recipe) -> tuple[list[Term], np.ndarray]:
        """Those of `recipe` with all that this box needs, and memory that they point into."""
        pairs = list(map(_factors, recipe.products))
        factors = [factor for pair in pairs for factor in pair]
        distance, extent = self._plan(pairs, factors, recipe)
        words, parts = self._trade(factors, distance)
        found = {f: f.extended(words, parts[:, k], self._directory) for k, f in enumerate(factors)}
        extended = {factor: result for factor, result in found.items() if result is not None}
        if extent > self._halo and self._comm.max(len(found) - len(extended)):
            raise HaloTooNarrow(self._halo * float(np.clip(extent / self._halo, *_WIDENING)))
        terms = zip(recipe.products, pairs, strict=True)
        return [Term(t.alpha, *extended[pair[0]], *extended[pair[-1]]) for t, pair in terms], words

    def nearby(self, part: BlockMatrix) -> scipy.sparse.csr_array:
        """All ranks' blocks whose midpoints are so near that each is sure to lie in the halo."""
        factor = _Factor(part.unpacked(), None, LEFT)
        longest = self._comm.max(self._longest(part.indptr, part.indices, factor.norms)[0])
        room = self._halo * self._per_bohr - 2.0 * longest - 8
        if (room < 2.0 * longest)[self._axes].any():  # not even the rows of the box's own blocks
            raise HaloTooNarrow(self._halo * _WIDENING[0])
        moves = room.clip(-1, CIRCLE).astype(np.int64)
        factor.rules = np.vstack([np.full(3, HALF), np.tile(moves, (LEVELS, 1))])[None]
        words, parts = self._trade([factor], moves.clip(0))
        found = factor.extended(words, parts[:, 0], self._directory)
        assert found is not None
        return found[0].to_scipy()

    def _longest(
        self, indptr: np.ndarray, indices: np.ndarray, norms: np.ndarray, scale: float = 1.0
    ) -> np.ndarray:
        """`_halo.longest`, which is kept for as long as `norms` is."""
        known, key = self._surveyed, (id(norms), scale)
        if key not in known:
            single = norms.astype(np.float32, copy=False)
            found = _halo.longest(
                indptr, indices, single, scale, self._x, self._axes, num_threads()
            )
            known[key] = ref(norms, lambda _: known.pop(key, None)), (found >> 2).astype(np.int32)
        return known[key][1]

    def _plan(
        self, pairs: list[list[_Factor]], factors: list[_Factor], recipe: Recipe
    ) -> tuple[np.ndarray, float]:
        """Give each factor its rules.

        Returns:
            How far a block may travel along each axis; and how far from a box, in bohr, its row or
            column may then be.
        """
        surveys = [self._longest(f.matrix.indptr, f.matrix.indices, f.norms) for f in factors]
        if recipe.weights is not None:
            surveys.append(self._longest(*recipe.weights, recipe.weight_scale))
        if (pattern := recipe.pattern) is not None:
            ones = np.ones(pattern.nblocks, np.float32)
            surveys.append(self._longest(pattern.indptr, pattern.indices, ones))
        # One reduction also finds the factors that some rank has not packed.
        plain = np.array([f.matrix.packed is None for f in factors], np.int32)
        both = self._comm.max(np.append(plain, surveys))
        lengths = both[len(plain) :].reshape(-1, LEVELS, 3).astype(np.int64) << 2 | 3
        rights = [bool(both[k]) for k, factor in enumerate(factors) if factor.role & RIGHT]
        for factor, own, unpacked in zip(factors, lengths, both, strict=False):
            if unpacked or (factor.role & RIGHT and (any(rights) or not recipe.wide)):
                factor.matrix = factor.matrix.unpacked()  # as the kernel would, but in time
            factor.lengths = own
        longest = np.full(3, HALF) if pattern is None else lengths[-1, 0]
        distance, extent = np.zeros((2, 3), np.int64)
        for term, pair in zip(recipe.products, pairs, strict=True):
            cut = _MARGIN * recipe.screen / abs(term.alpha) if term.alpha else 1e300
            sums, limits = [_least_sum(cut)], [longest]
            if recipe.weights is not None:
                # Weights tighten the screen, but only for the short blocks that have them.
                weights = lengths[len(factors)]
                top = int(np.count_nonzero(weights[:, self._axes[0]] >= 0))
                sums.append(0 if top == LEVELS else sums[0] - max(0, top + 1 - _halo.LEVEL_OF_ONE))
                limits.append(np.minimum(longest, weights[0]))
            needed = np.minimum(np.maximum(np.add.outer(sums, _DOWN), 0), LEVELS - 1)
            needed[:, -1] = 0
            for factor, other in zip(pair, reversed(pair), strict=True):
                reach, own = other.lengths[needed], factor.lengths
                # If the two lengths add up to half the cell, the nearest image, and with it the
                # midpoint, may be on the other side.
                moves = np.where(reach + own >= HALF, CIRCLE, reach // 2 + 3)
                moves[np.minimum(reach, own) < 0] = -1
                factor.rules = np.concatenate([np.array(limits)[:, None], moves], axis=1)
                farthest = moves.max(axis=0).T.copy()
                distance = np.maximum(distance, farthest.max(axis=1))
                extent = np.maximum(extent, ((farthest + own.T // 2 + 2) * (farthest >= 0)).max(1))
        return distance, float((extent / self._per_bohr).max())

    def _trade(self, factors: list[_Factor], distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The words received, and (partners, factors, 2): each message's first word and blocks."""
        # In steps of a bohr, so that the boxes around need not be found anew.
        steps = np.ceil(distance / self._per_bohr) * self._per_bohr
        slabs, self.partners = self._around(tuple(np.minimum(steps, CIRCLE).astype(int).tolist()))
        comm, partners, threads = self._comm, self.partners, num_threads()
        places = self._x, self._names
        senders = [
            _halo.Sender(f.matrix, f.norms, f.role, *places, f.rules, self._own, slabs, threads)
            for f in factors
        ]
        counts = np.array([sender.counts for sender in senders]) * [_halo.BLOCK_WORDS, 1]
        lists, numbers = counts.sum(axis=1).T
        out = np.stack([lists + numbers + numbers % 2, lists // _halo.BLOCK_WORDS], axis=2)
        out, into = np.ascontiguousarray(out), np.empty(out.shape, np.int64)
        headers = [r for p, rank in enumerate(partners) for r in comm.irecv(into[p], rank)]
        requests = [r for p, rank in enumerate(partners) for r in comm.isend(out[p], rank)]
        starts, sent, messages = _messages(out[..., 0])
        before = counts.cumsum(axis=1) - counts
        before += np.stack([starts.T, (starts + lists).T], axis=2)[:, None]
        for sender, first in zip(senders, before, strict=True):
            sender.write(np.ascontiguousarray(first), sent)
        for rank, message in zip(partners, messages, strict=True):
            requests += comm.isend(message, rank, 1)
        _mpi.wait(headers)
        into[..., 0], received, messages = _messages(into[..., 0])
        for rank, message in zip(partners, messages, strict=True):
            requests += comm.irecv(message, rank, 1)
        _mpi.wait(requests)
        return received, into


def _messages(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """For parts of `sizes` (partners, factors): their starts, their memory, and each partner's."""
    ends = [0, *sizes.sum(axis=1).cumsum().tolist()]
    words = np.empty(ends[-1] + SPARE_WORDS, np.int32)
    words[ends[-1] :] = 0  # the kernel reads whole vectors
    starts = sizes.cumsum().reshape(sizes.shape) - sizes
    return starts, words, [words[a:b] for a, b in zip(ends, ends[1:], strict=False)]
