"""The driver of the product kernel: its memory, and the assembly of the result."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.sparse._storage import BlockStorage

_blocks = load_kernel("pyscf_ext.sparse._blocks")
_multiply = load_kernel("pyscf_ext.sparse.product._multiply")

SLAB_BYTES = 2**20  # of the result for each thread, at a time: it is copied while in the cache
SLAB_SECONDS = 0.3  # between two returns to Python, which answers Ctrl-C
_BLOCKS, _DATA, _WORK = 0, 3, 4  # columns of the kernel's counts

Weights = tuple[np.ndarray, np.ndarray, np.ndarray]  # indptr, rising indices and norms of blocks

_workspace: ContextVar[dict[str, np.ndarray] | None] = ContextVar("workspace", default=None)


class Term(NamedTuple):
    """alpha a b. The norms of the blocks save a pass over them, and may be None."""

    alpha: float
    a: BlockStorage
    a_norms: np.ndarray | None
    b: BlockStorage
    b_norms: np.ndarray | None


@dataclass(frozen=True)
class Recipe:
    """sum(alpha a b) + sum(beta c) + shift I, for blocks that are known to fit each other.

    `BlockMatrix.product` describes the options that are not listed here.

    Attributes:
        products: of several, the first has an alpha that is not 0.
        addends: (beta, c).
        weights, weight_scale: the screen and the threshold of block ij are divided by
            max(1, weight_scale * weight_ij).
        levels: (rows, cols, least): element ij is divided by max(cols[j] - rows[i], least).
        single: whether small products run in float32. That pays if each b is read many times.
    """

    products: Sequence[Term]
    addends: Sequence[tuple[float, BlockStorage]] = ()
    shift: float = 0.0
    threshold: float = 0.0
    screen: float = 0.0
    symmetric: bool | str = False
    pattern: BlockStorage | None = None
    weights: Weights | None = None
    weight_scale: float = 1.0
    window: Sequence[np.ndarray] | None = None
    levels: tuple[np.ndarray, np.ndarray, float] | None = None
    single: bool = True


class Sum(NamedTuple):
    """The result of a `Recipe`, with what the same pass found out about it."""

    arrays: tuple[np.ndarray, ...]  # as `BlockStorage.unchecked` takes them
    norms: np.ndarray  # float32, of each block
    row_squares: np.ndarray  # of each block row; if symmetric, twice those right of the diagonal
    trace: float
    flops: int  # of the block products that passed the screen, without padding
    largest: float  # norm of a block, times its weight


@contextmanager
def shared_workspace() -> Iterator[None]:
    """Let the products inside reuse their scratch memory: fresh pages are slow to map."""
    token = _workspace.set({})
    try:
        yield
    finally:
        _workspace.reset(token)


def scratch(name: str, nbytes: int) -> np.ndarray:
    """At least `nbytes` unset bytes that start a cache line. Pages cost nothing until written."""
    kept = _workspace.get()
    if kept is None:
        kept = {}
    if name not in kept or len(kept[name]) <= nbytes:
        kept.pop(name, None)
        raw = np.empty(64 * (nbytes // 32 + 2), np.uint8)
        kept[name] = raw[-raw.ctypes.data % 64 :][: len(raw) - 64]
    return kept[name]


class _Pool:
    """Where the kernel leaves finished rows, in any order."""

    def __init__(self, nrow: int, nbytes: int, nblocks: int) -> None:
        self.counts, self.sums = np.zeros((nrow + 1, 5), np.int64), np.zeros((nrow + 1, 3))
        self.counts[:nrow, _BLOCKS] = -1
        self.data = scratch("data", nbytes).view(np.float64)
        self.columns = scratch("columns", 4 * nblocks).view(np.int32)
        self.norms = scratch("norms", 4 * nblocks).view(np.float32)
        self.used = 0, 0

    def fill(self, run: Callable[..., tuple[int, int]], first: int, last: int) -> None:
        """Add these rows, with the kernel's `run`."""
        while True:
            arrays = self.data, self.columns, self.norms
            asked = run(first, last, self.counts, self.sums, *arrays, *self.used)
            self.used = min(asked[0], len(self.data)), min(asked[1], *map(len, arrays[1:]))
            if asked == self.used:
                return
            if asked[0] > self.used[0]:
                self.data = _enlarged("data", self.data)
            if asked[1] > self.used[1]:
                self.columns = _enlarged("columns", self.columns)
                self.norms = _enlarged("norms", self.norms)


def _enlarged(name: str, pool: np.ndarray) -> np.ndarray:
    larger = scratch(name, 2 * pool.nbytes).view(pool.dtype)
    larger[: len(pool)] = pool
    return larger


def _slabs(pool: _Pool, threads: int, nbytes: float) -> Iterator[tuple[int, int]]:
    """Ranges of rows that take about SLAB_SECONDS or fill `nbytes`, judged by the last one."""
    first, count, nrow = 0, 128 * threads, len(pool.counts) - 1
    while first < nrow:
        last, start = (nrow if first + 1.5 * count > nrow else first + count), time.perf_counter()
        yield first, last
        filled = 8 * int(pool.counts[first:last, _DATA].sum()) / nbytes
        share = max(filled, (time.perf_counter() - start) / SLAB_SECONDS, 1 / 8)
        first, count = last, max(int(count / share), 32 * threads)


def _with_room(array: np.ndarray, used: int, needed: int, done: float) -> np.ndarray:
    """Room for `needed` items, and for what the rest of the rows, 1 - done, is likely to add."""
    if needed <= len(array):
        return array
    # Pages that are never written take no memory.
    result = np.empty(needed + int(2 * needed * min(1 / done - 1, 1e9 / needed + 1)), array.dtype)
    result[:used] = array[:used]
    return result


def evaluate(recipe: Recipe) -> Sum:
    """Compute a recipe. The result does not depend on the number of threads."""
    inputs = [m for term in recipe.products for m in (term.a, term.b)]
    inputs += [c for _, c in recipe.addends]
    row_sizes, col_sizes = inputs[0].row_sizes, inputs[1 if recipe.products else 0].col_sizes
    nrow = len(row_sizes)
    threads = max(1, min(num_threads(), nrow // 4))
    kernel = _multiply.Rows(recipe, row_sizes, col_sizes, scratch, threads)
    nbytes, nblocks = max(m.data.nbytes for m in inputs), max(m.nblocks for m in inputs)
    if recipe.symmetric is True:  # a row of the mirror image needs all the rows above it
        pool = _Pool(nrow, nbytes, 4 * nblocks)
        for first, last in _slabs(pool, threads, np.inf):
            pool.fill(kernel.run, first, last)
        del kernel
        indptr, indices, sources, norms = _blocks.mirrored_pattern(
            row_sizes, pool.counts, pool.columns, pool.norms
        )
        whole = BlockStorage.unchecked(row_sizes, col_sizes, indptr, indices)
        _blocks.gather(whole, pool.data, sources, threads)
        offsets, data = whole.offsets, whole.data
    else:
        nbytes = min(2 * nbytes, 2 * threads * SLAB_BYTES)
        pool = _Pool(nrow, nbytes, nbytes // 32)
        indptr, offsets = np.zeros(nrow + 1, np.int64), np.zeros(1, np.int64)
        indices, norms, data = np.empty(0, np.int32), np.empty(0, np.float32), np.empty(0)
        nblocks = size = 0
        for first, last in _slabs(pool, threads, threads * SLAB_BYTES):
            pool.fill(kernel.run, first, last)
            counts, done, pool.used = pool.counts[first:last], last / nrow, (0, 0)
            more = counts.sum(axis=0).tolist()
            indices = _with_room(indices, nblocks, nblocks + more[_BLOCKS], done)
            norms = _with_room(norms, nblocks, nblocks + more[_BLOCKS], done)
            offsets = _with_room(offsets, nblocks + 1, nblocks + 1 + more[_BLOCKS], done)
            data = _with_room(data, size, size + more[_DATA], done)
            _blocks.append_rows(
                row_sizes[first:last], col_sizes, counts, pool.columns, pool.norms, pool.data,
                indptr[first:], indices, offsets, norms, data, threads,
            )  # fmt: skip
            nblocks, size = nblocks + more[_BLOCKS], size + more[_DATA]
        indices, norms = indices[:nblocks], norms[:nblocks]
        offsets, data = offsets[: nblocks + 1], data[:size]
    return Sum(
        (row_sizes, col_sizes, indptr, indices, offsets, data),
        norms,
        pool.sums[:nrow, 1],
        float(pool.sums[:, 0].sum()),
        2 * int(pool.counts[:, _WORK].sum()),
        float(pool.sums[:, 2].max()) ** 0.5,
    )
