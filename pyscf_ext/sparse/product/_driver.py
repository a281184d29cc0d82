"""The driver of the product kernel: its memory, and the assembly of the result."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.sparse._storage import SPARE_WORDS, BlockStorage

_blocks = load_kernel("pyscf_ext.sparse._blocks")
_multiply = load_kernel("pyscf_ext.sparse.product._multiply")
_packed = load_kernel("pyscf_ext.sparse._packed")

SLAB_BYTES = 2**20  # of the result for each thread, at a time: it is copied while in the cache
SLAB_SECONDS = 0.3  # between two returns to Python, which answers Ctrl-C
_BLOCKS, _DATA, _WORK = 0, 3, 4  # columns of the kernel's counts

Weights = tuple[np.ndarray, np.ndarray, np.ndarray]  # indptr, rising indices and norms of blocks
_Arrays = tuple[tuple[np.ndarray, ...], np.ndarray]  # as `Sum` begins
_Memory = Callable[[str, int], np.ndarray]  # as `scratch`

_workspace: ContextVar[dict[str, np.ndarray] | None] = ContextVar("workspace", default=None)


class Slabs(Protocol):
    """A left factor that is never whole: its rows are made as the product needs them."""

    row_sizes: np.ndarray

    def rows(self, first: int, last: int) -> tuple[BlockStorage, np.ndarray]:
        """These block rows as a matrix, and the norms of its blocks."""


class Term(NamedTuple):
    """alpha a b. The norms of the blocks save a pass over them, and may be None."""

    alpha: float
    a: BlockStorage | Slabs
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
            They always do if every b is packed.
        wide: if not 0 the result is packed, and its blocks are wide from this weighted norm on.
            `symmetric` must then not be True.
        like: the indptr of a matrix whose rows are about as long, if they differ much in length.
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
    wide: float = 0.0
    like: np.ndarray | None = None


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
        kept[name] = _fresh(name, nbytes)
    return kept[name]


def _fresh(name: str, nbytes: int) -> np.ndarray:
    """`scratch` that is never shared."""
    raw = np.empty(64 * (nbytes // 32 + 2), np.uint8)
    return raw[-raw.ctypes.data % 64 :][: len(raw) - 64]


class _Pool:
    """Where the kernel leaves finished rows, in any order."""

    def __init__(self, nrow: int, nbytes: int, nblocks: int, memory: _Memory) -> None:
        self._memory = memory
        self.counts, self.sums = np.zeros((nrow + 1, 5), np.int64), np.zeros((nrow + 1, 3))
        self.counts[:nrow, _BLOCKS] = -1
        self.data = memory("data", nbytes).view(np.float64)
        self.columns = memory("columns", 4 * nblocks).view(np.int32)
        self.norms = memory("norms", 4 * nblocks).view(np.float32)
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
                self.data = self._enlarged("data", self.data)
            if asked[1] > self.used[1]:
                self.columns = self._enlarged("columns", self.columns)
                self.norms = self._enlarged("norms", self.norms)

    def _enlarged(self, name: str, pool: np.ndarray) -> np.ndarray:
        larger = self._memory(name, 2 * pool.nbytes).view(pool.dtype)
        larger[: len(pool)] = pool
        return larger


def _with_room(array: np.ndarray, used: int, needed: int, done: float) -> np.ndarray:
    """Room for `needed` items, and for what the rest of the rows, 1 - done, is likely to add."""
    if needed <= len(array):
        return array
    # Pages that are never written take no memory.
    result = np.empty(needed + int(2 * needed * min(1 / done - 1, 1e9 / needed + 1)), array.dtype)
    result[:used] = array[:used]
    return result


def _is_packed(matrix: object) -> bool:
    return getattr(matrix, "packed", None) is not None


def _norms(matrix: BlockStorage, known: np.ndarray | None) -> np.ndarray | None:
    """The kernel can find the norms of a matrix that is not packed."""
    if known is None and _is_packed(matrix):
        return _blocks.block_norms(matrix, num_threads())
    return known


class _Run:
    """The kernel of one recipe, and the pool that it fills."""

    def __init__(self, recipe: Recipe, memory: _Memory) -> None:
        terms = recipe.products
        if any(_is_packed(term.b) for term in terms):
            if not (recipe.wide and all(_is_packed(term.b) for term in terms)):
                terms = [term._replace(b=term.b.unpacked()) for term in terms]
            terms = [term._replace(b_norms=_norms(term.b, term.b_norms)) for term in terms]
            recipe = replace(recipe, products=terms)
        self.row_sizes = (terms[0].a if terms else recipe.addends[0][1]).row_sizes
        self.col_sizes = (terms[0].b if terms else recipe.addends[0][1]).col_sizes
        self.threads = max(1, min(num_threads(), len(self.row_sizes) // 4))
        self.packed, self._memory = bool(recipe.wide), memory
        self._kernel = _multiply.Rows(recipe, self.row_sizes, self.col_sizes, memory, self.threads)
        self._lazy: list[tuple[int, Slabs]] = []
        self._inputs = [term.b for term in terms] + [c for _, c in recipe.addends]
        for t, (_, a, norms, _, _) in enumerate(terms):
            if hasattr(a, "rows"):
                self._lazy.append((t, a))
            else:
                self._kernel.set_left(t, a, _norms(a, norms), 0)
                self._inputs.append(a)
        self._touched = 0  # bytes of the last slab
        self._like = recipe.like

    def make_pool(self, whole: bool) -> _Pool:
        """For all rows, or for a slab at a time."""
        nbytes = max(m.nbytes if _is_packed(m) else m.data.nbytes for m in self._inputs)
        nblocks = 4 * max(m.nblocks for m in self._inputs)
        if not whole:
            nbytes = min(2 * nbytes, 2 * self.threads * SLAB_BYTES)
            nblocks = nbytes // 32
        self.pool = _Pool(len(self.row_sizes), nbytes, nblocks, self._memory)
        return self.pool

    def fill(self, first: int, last: int) -> None:
        """Add these rows to the pool."""
        self._touched = 0
        for t, factor in self._lazy:
            rows, norms = factor.rows(first, last)
            self._kernel.set_left(t, rows, norms, first)
            self._touched += rows.nbytes
        self.pool.fill(self._kernel.run, first, last)
        self._touched += (4 if self.packed else 8) * int(self.pool.counts[first:last, _DATA].sum())

    def slabs(self, nbytes: float) -> Iterator[tuple[int, int]]:
        """Ranges of rows that take about SLAB_SECONDS or fill `nbytes`, judged by the last one."""
        first, count, nrow = 0, 128 * self.threads, len(self.row_sizes)
        while first < nrow:
            last = nrow if first + 1.5 * count > nrow else first + count
            start = time.perf_counter()
            yield first, last
            share = max(self._touched / nbytes, (time.perf_counter() - start) / SLAB_SECONDS, 1 / 8)
            first, count = last, max(int(count / share), 32 * self.threads)

    def assembled(self, begin: int, end: int, ranges: Iterable[tuple[int, int]]) -> _Arrays:
        """The rows from `begin` to `end`, which `ranges` cover, and their norms."""
        pool, row_sizes = self.pool, self.row_sizes
        append, spare = (_packed, SPARE_WORDS) if self.packed else (_blocks, 0)
        indptr, offsets = np.zeros(end - begin + 1, np.int64), np.zeros(1, np.int64)
        indices, norms = np.empty(0, np.int32), np.empty(0, np.float32)
        data = np.zeros(spare, np.float32 if self.packed else np.float64)
        nblocks = size = 0
        for first, last in ranges:
            self.fill(first, last)
            counts, done, pool.used = (
                pool.counts[first:last],
                (last - begin) / (end - begin),
                (0, 0),
            )
            if (like := self._like) is not None and like[last] > like[begin]:
                done = max(done, (like[last] - like[begin]) / (like[end] - like[begin]))
            more = counts.sum(axis=0).tolist()
            indices = _with_room(indices, nblocks, nblocks + more[_BLOCKS], done)
            norms = _with_room(norms, nblocks, nblocks + more[_BLOCKS], done)
            offsets = _with_room(offsets, nblocks + 1, nblocks + 1 + more[_BLOCKS], done)
            data = _with_room(data, size, size + more[_DATA] + spare, done)
            append.append_rows(
                row_sizes[first:last], self.col_sizes, counts, pool.columns, pool.norms, pool.data,
                indptr[first - begin :], indices, offsets, norms, data, self.threads,
            )  # fmt: skip
            nblocks, size = nblocks + more[_BLOCKS], size + more[_DATA]
        data[size : size + spare] = 0
        pattern = row_sizes[begin:end], self.col_sizes, indptr, indices[:nblocks]
        if end - begin == len(row_sizes):
            pattern = row_sizes, *pattern[1:]  # operations know the same array at a glance
        return (*pattern, offsets[: nblocks + 1], data[: size + spare]), norms[:nblocks]


class LazyProduct:
    """`Slabs` of the result of a recipe that is not symmetric. It serves for one product."""

    def __init__(self, recipe: Recipe) -> None:
        self._run = _Run(recipe, _fresh)
        self._run.make_pool(whole=False)
        self.row_sizes = self._run.row_sizes

    def rows(self, first: int, last: int) -> tuple[BlockStorage, np.ndarray]:
        arrays, norms = self._run.assembled(first, last, [(first, last)])
        return BlockStorage.unchecked(*arrays), norms


class LazyTranspose:
    """`Slabs` of the transpose of `matrix`, whose blocks have `norms`."""

    def __init__(self, matrix: BlockStorage, norms: np.ndarray) -> None:
        self._matrix, self._norms, self.row_sizes = matrix, norms, matrix.col_sizes
        self._indptr, self._indices, self._positions = _blocks.transposed_pattern(matrix)

    def rows(self, first: int, last: int) -> tuple[BlockStorage, np.ndarray]:
        indptr = self._indptr[first : last + 1]
        indices, positions = (x[indptr[0] : indptr[-1]] for x in (self._indices, self._positions))
        pattern = self.row_sizes[first:last], self._matrix.row_sizes, indptr - indptr[0], indices
        return self._matrix.picked(pattern, positions), _blocks.picked_norms(self._norms, positions)


def evaluate(recipe: Recipe) -> Sum:
    """Compute a recipe. The result does not depend on the number of threads."""
    run = _Run(recipe, scratch)
    row_sizes, threads, nrow = run.row_sizes, run.threads, len(run.row_sizes)
    if recipe.symmetric is True:  # a row of the mirror image needs all the rows above it
        pool = run.make_pool(whole=True)
        for first, last in run.slabs(np.inf):
            run.fill(first, last)
        col_sizes = run.col_sizes
        del run
        indptr, indices, sources, norms = _blocks.mirrored_pattern(
            row_sizes, pool.counts, pool.columns, pool.norms
        )
        whole = BlockStorage.unchecked(row_sizes, col_sizes, indptr, indices)
        _blocks.gather(whole, pool.data, sources, threads)
        arrays: tuple[np.ndarray, ...] = row_sizes, col_sizes, indptr, indices
        arrays += whole.offsets, whole.data
    else:
        pool = run.make_pool(whole=False)
        arrays, norms = run.assembled(0, nrow, run.slabs(threads * SLAB_BYTES))
    return Sum(
        arrays,
        norms,
        pool.sums[:nrow, 1],
        float(pool.sums[:, 0].sum()),
        2 * int(pool.counts[:, _WORK].sum()),
        float(pool.sums[:, 2].max()) ** 0.5,
    )
