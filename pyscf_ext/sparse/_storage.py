"""The arrays of a block-sparse matrix: construction, checks and conversion."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from pyscf_ext import _checks
from pyscf_ext._native import load_kernel, num_threads

from ._grouping import consecutive_blocks

_blocks = load_kernel("pyscf_ext.sparse._blocks")
_formats = load_kernel("pyscf_ext.sparse._formats")
_packed = load_kernel("pyscf_ext.sparse._packed")

Self = TypeVar("Self", bound="BlockStorage")
SciPyMatrix: TypeAlias = scipy.sparse.sparray | scipy.sparse.spmatrix

_PATTERN = "row_sizes", "col_sizes", "indptr", "indices", "offsets"
SPARE_WORDS = 16  # after those of a packed matrix, since kernels read whole vectors


class Packed(NamedTuple):
    """The numbers of a matrix in about half the memory, since most of its blocks are small.

    Block p is words[starts[p]:starts[p + 1]], in float32 and row-major. A *wide* block is twice as
    long: its second half is what rounding left of each number, which makes 48 bits.
    """

    starts: np.ndarray
    words: np.ndarray

    @classmethod
    def unset(cls, starts: np.ndarray) -> "Packed":
        words = np.empty(starts[-1] + SPARE_WORDS, np.float32)
        words[-SPARE_WORDS:] = 0
        return cls(starts, words)


def index_array(value: ArrayLike, name: str, dtype: type, limit: int = 2**31) -> np.ndarray:
    """`value` as a new vector of integers in [0, limit)."""
    array = np.asarray(value)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(
            f"{name} must be a list of integers, not {array.dtype} of shape {array.shape}."
        )
    if array.size and (array.min() < 0 or array.max() >= limit):
        raise ValueError(
            f"{name} runs from {array.min()} to {array.max()}; expected 0 to {limit - 1}."
        )
    return np.array(array, dtype, order="C")


def starts_of(counts: np.ndarray) -> np.ndarray:
    """0 and the running sums of `counts`."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def real_csr(a: SciPyMatrix, name: str) -> scipy.sparse.csr_array:
    """`a` as well-formed, finite float64 CSR, whose arrays may be a's. Errors call it `name`."""
    if not scipy.sparse.issparse(a) or a.ndim != 2:
        raise TypeError(f"{name} is a {type(a).__name__}; expected a 2-D SciPy sparse matrix.")
    a = a.tocsr()
    data = _checks.real_array(a.data, name)
    a = scipy.sparse.csr_array((data, a.indices, a.indptr), shape=a.shape)
    a.check_format(full_check=True)
    return a


def _block_sizes(
    a: np.ndarray | scipy.sparse.csr_array, blocks: ArrayLike | None, col_blocks: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """The sizes along both axes of `a`: those given, or else found from its elements."""
    rows = consecutive_blocks(a) if blocks is None else index_array(blocks, "blocks", np.int32)
    if col_blocks is not None:
        cols = index_array(col_blocks, "col_blocks", np.int32)
    else:
        cols = rows if a.shape[0] == a.shape[1] else consecutive_blocks(a.T)
    if (total := (int(rows.sum()), int(cols.sum()))) != a.shape:
        raise ValueError(f"The block sizes add up to {total}, but the matrix has shape {a.shape}.")
    return rows, cols


class BlockStorage:
    """Block-compressed rows. `BlockMatrix` adds the algebra and documents the attributes.

    A matrix that is `packed` has no `offsets` and `data` until they are asked for, which unpacks it
    for good. So only kernels that care for memory need to know that format.
    """

    row_sizes: np.ndarray
    col_sizes: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    offsets: np.ndarray
    data: np.ndarray

    packed: Packed | None = None
    ends: np.ndarray | None = None  # of the blocks of a factor whose halo lies apart from its words
    _verified = -1  # the length of `data` when the arrays were last known to fit each other

    def __init__(
        self,
        row_sizes: ArrayLike,
        col_sizes: ArrayLike,
        indptr: ArrayLike,
        indices: ArrayLike,
        data: ArrayLike | None = None,
    ) -> None:
        row_sizes = index_array(row_sizes, "row_sizes", np.int32)
        col_sizes = index_array(col_sizes, "col_sizes", np.int32)
        indices = index_array(indices, "indices", np.int32, len(col_sizes))
        nblocks, count = len(indices), len(row_sizes) + 1
        ptr = index_array(indptr, "indptr", np.int64, nblocks + 1)
        if len(ptr) != count or ptr[0] or ptr[-1] != nblocks or (np.diff(ptr) < 0).any():
            raise ValueError(f"indptr must be {count} numbers that rise from 0 to {nblocks}.")
        if (row := _blocks.first_bad_row(ptr, indices, len(col_sizes))) >= 0:
            raise ValueError(f"The indices of block row {row} must rise, with none repeated.")
        offsets = _blocks.block_offsets(row_sizes, col_sizes, ptr, indices)
        data = np.zeros(offsets[-1]) if data is None else _fitting(data, offsets)
        self._adopt((row_sizes, col_sizes, ptr, indices, offsets), data)

    def _adopt(self, pattern: tuple[np.ndarray, ...], data: np.ndarray) -> None:
        for array in pattern:
            array.setflags(write=False)
        vars(self).update(zip(_PATTERN, pattern, strict=True), data=data, _verified=len(data))

    def __setattr__(self, name: str, value: object) -> None:
        if name == "data" or name in _PATTERN:
            self._unpack()
            for derived in "_verified", "row_starts", "col_starts":
                vars(self).pop(derived, None)
        super().__setattr__(name, value)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> np.ndarray:
            if name not in ("offsets", "data") or self.packed is None:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            self._unpack()
            return vars(self)[name]

    def _unpack(self) -> None:
        if self.packed is not None:
            vars(self).update(vars(self.unpacked()), packed=None)

    def unpacked(self: Self) -> Self:
        """This matrix if it is not packed, and else a copy that is not."""
        if self.packed is None:
            return self
        result = self.unchecked(self.row_sizes, self.col_sizes, self.indptr, self.indices)
        _packed.convert(self, result, num_threads())
        return result

    def packed_starts(self, wide: np.ndarray) -> np.ndarray:
        """`Packed.starts` for this pattern, if the blocks in the mask `wide` are so."""
        return _packed.starts_for(self, wide.view(np.uint8))

    def packed_at(self: Self, starts: np.ndarray) -> Self:
        """A packed copy, with `starts` from `packed_starts`."""
        result = self.unchecked(
            self.row_sizes, self.col_sizes, self.indptr, self.indices, *Packed.unset(starts)
        )
        _packed.convert(self, result, num_threads())
        return result

    def picked(
        self: Self,
        pattern: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
        positions: np.ndarray,
    ) -> Self:
        """For kernels: the blocks at `positions` (see `_blocks.pyx`), packed if they are here.

        Args:
            pattern: the `row_sizes`, `col_sizes`, `indptr` and `indices` of the result.
        """
        if self.packed is None:
            result = self.unchecked(*pattern)
        else:
            starts = _blocks.picked_starts(self, *pattern, positions)
            result = self.unchecked(*pattern, *Packed.unset(starts))
        _blocks.pick(result, self, positions, num_threads())
        return result

    def verify(self) -> None:
        """Raise if arrays were replaced, and no longer fit. Every operation does this first."""
        if self.packed or (self._verified >= 0 and self.data.shape == (self._verified,)):
            return
        try:
            whole = BlockStorage(
                self.row_sizes, self.col_sizes, self.indptr, self.indices, np.asarray(self.data)
            )
            if not np.array_equal(self.offsets, whole.offsets):
                raise ValueError("offsets are not those of the blocks.")
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"An array of this BlockMatrix was replaced or resized: {error} Make a new matrix"
                " with with_data() or BlockMatrix()."
            ) from None
        vars(self).update(vars(whole))

    @classmethod
    def unchecked(
        cls: type[Self],
        row_sizes: np.ndarray,
        col_sizes: np.ndarray,
        indptr: np.ndarray,
        indices: np.ndarray,
        offsets: np.ndarray | None = None,
        data: np.ndarray | None = None,
    ) -> Self:
        """For kernels: wrap arrays that are known to be right. Without `data` it is left unset.

        With `data` in float32, the last two are those of `Packed`.
        """
        matrix = cls.__new__(cls)
        if offsets is not None and data is not None and data.itemsize == 4:
            indptr.flags.writeable = indices.flags.writeable = False
            pattern = zip(_PATTERN, (row_sizes, col_sizes, indptr, indices), strict=False)
            vars(matrix).update(pattern, packed=Packed(offsets, data))
            return matrix
        if offsets is None:
            offsets = _blocks.block_offsets(row_sizes, col_sizes, indptr, indices)
        data = np.empty(offsets[-1]) if data is None else data
        matrix._adopt((row_sizes, col_sizes, indptr, indices, offsets), data)
        return matrix

    @classmethod
    def from_pairs(
        cls: type[Self],
        row_sizes: ArrayLike,
        col_sizes: ArrayLike,
        rows: ArrayLike,
        cols: ArrayLike,
    ) -> Self:
        """Blocks of zeros.

        Args:
            row_sizes, col_sizes: the heights and the widths of the blocks.
            rows, cols: block p is at (rows[p], cols[p]); in any order, and a pair may be repeated.
        """
        nrow, ncol = np.size(row_sizes), np.size(col_sizes)
        rows = index_array(rows, "rows", np.int64, nrow)
        cols = index_array(cols, "cols", np.int64, ncol)
        if len(rows) != len(cols):
            raise ValueError(f"There are {len(rows)} rows but {len(cols)} cols.")
        graph = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, cols)), (nrow, ncol))
        graph.sum_duplicates()
        return cls(row_sizes, col_sizes, graph.indptr, graph.indices)

    @classmethod
    def from_blocks(
        cls: type[Self],
        row_sizes: ArrayLike,
        col_sizes: ArrayLike,
        rows: ArrayLike,
        cols: ArrayLike,
        data: ArrayLike,
    ) -> Self:
        """A matrix from a list of blocks. Repeated ones are summed.

        Args:
            row_sizes, col_sizes: the heights and the widths of the blocks.
            rows, cols: block p is at (rows[p], cols[p]), in any order.
            data: the blocks, each row-major, one after the other.
        """
        matrix = cls.from_pairs(row_sizes, col_sizes, rows, cols)
        rows, cols = np.ascontiguousarray(rows, np.int64), np.ascontiguousarray(cols, np.int64)
        data = _checks.real_array(data, "data", 1)
        size = matrix.row_sizes[rows].astype(np.int64) @ matrix.col_sizes[cols]
        if len(data) != size:
            raise ValueError(f"data has {len(data)} elements; the blocks hold {size}.")
        _blocks.scatter(matrix, rows, cols, data)
        return matrix

    @classmethod
    def identity(cls: type[Self], sizes: ArrayLike) -> Self:
        """The unit matrix with square blocks of these sizes."""
        matrix = cls(sizes, sizes, np.arange(np.size(sizes) + 1), np.arange(np.size(sizes)))
        matrix.data[matrix._diagonal_elements()[1]] = 1
        return matrix

    @classmethod
    def from_dense(
        cls: type[Self],
        a: ArrayLike,
        blocks: ArrayLike | None = None,
        col_blocks: ArrayLike | None = None,
        threshold: float = 0.0,
    ) -> Self:
        """The blocks of an array that are not zero.

        Args:
            a: (rows, columns), real.
            blocks, col_blocks: as for `from_scipy`.
            threshold: blocks with a smaller Frobenius norm are dropped.
        """
        a = _checks.real_array(a, "The matrix", 2)
        threshold = _checks.positive(threshold, "threshold", allow_zero=True)
        rows, cols = _block_sizes(a, blocks, col_blocks)
        norms, kept = _formats.dense_norms(a, starts_of(rows), starts_of(cols), num_threads())
        kept &= norms >= threshold
        matrix = cls(rows, cols, starts_of(kept.sum(axis=1)), kept.nonzero()[1])
        _formats.copy_dense(matrix, a, False, num_threads())
        return matrix

    @classmethod
    def from_scipy(
        cls: type[Self],
        a: SciPyMatrix,
        blocks: ArrayLike | None = None,
        col_blocks: ArrayLike | None = None,
        order: ArrayLike | None = None,
    ) -> Self:
        """The blocks that hold the stored elements of a SciPy sparse matrix.

        Args:
            a: (rows, columns), real.
            blocks: the heights of consecutive blocks. By default the cuts fall where the matrix
                couples neighbouring rows least.
            col_blocks: their widths; by default the heights, in a square matrix.
            order: a permutation; the result is then a[order][:, order].
        """
        a = real_csr(a, "The matrix")
        row_order, col_order = _orders(order, a.shape)
        rows, cols = _block_sizes(a, blocks, col_blocks)
        block_of, within = np.empty((2, a.shape[1]), np.int32)
        block_of[col_order] = np.repeat(np.arange(len(cols)), cols)
        within[col_order] = np.arange(a.shape[1]) - np.repeat(starts_of(cols)[:-1], cols)
        indptr, indices = _formats.csr_pattern(
            a.indptr, a.indices, row_order, starts_of(rows), block_of, len(cols)
        )
        block_rows = np.repeat(np.arange(len(rows)), np.diff(indptr))
        matrix = cls.from_pairs(rows, cols, block_rows, indices)
        _formats.add_csr(
            matrix, a.indptr, a.indices, a.data, row_order, block_of, within, num_threads()
        )
        return matrix

    def to_dense(self) -> np.ndarray:
        """The matrix as a NumPy array."""
        self.verify()
        dense = np.zeros(self.shape)
        _formats.copy_dense(self.unpacked(), dense, True, num_threads())
        return dense

    def to_scipy(self, order: ArrayLike | None = None) -> scipy.sparse.csr_array:
        """The non-zero elements as a `scipy.sparse.csr_array`. `order` undoes `from_scipy`'s."""
        self.verify()
        row_order, col_order = _orders(order, self.shape)
        widths = np.diff(starts_of(self.col_sizes[self.indices])[self.indptr])
        counts = np.empty(self.shape[0], np.int64)
        counts[row_order] = np.repeat(widths, self.row_sizes)
        dtype = np.int32 if max(counts.sum(), *self.shape) < 2**31 else np.int64
        indptr = starts_of(counts).astype(dtype)
        indices, data = np.empty(indptr[-1], dtype), np.empty(indptr[-1])
        plain = self.unpacked()
        _formats.fill_csr(plain, indptr, indices, data, row_order, col_order, num_threads())
        result = scipy.sparse.csr_array((data, indices, indptr), shape=self.shape)
        result.eliminate_zeros()
        return result

    def with_data(self: Self, data: ArrayLike) -> Self:
        """A matrix on the same pattern, whose arrays it shares, that holds `data`."""
        return self._holding(_fitting(data, self.offsets))

    def _holding(self: Self, data: np.ndarray) -> Self:
        self.verify()
        return self.unchecked(
            self.row_sizes, self.col_sizes, self.indptr, self.indices, self.offsets, data
        )

    def copy(self: Self) -> Self:
        """A matrix with data of its own."""
        self.verify()
        return self._holding(self.data.copy())

    @cached_property
    def row_starts(self) -> np.ndarray:
        """The first row of each block row, and the number of rows."""
        return starts_of(self.row_sizes)

    @cached_property
    def col_starts(self) -> np.ndarray:
        """The first column of each block column, and the number of columns."""
        return starts_of(self.col_sizes)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns, counted in elements."""
        return int(self.row_starts[-1]), int(self.col_starts[-1])

    @property
    def nblocks(self) -> int:
        """The number of stored blocks."""
        return len(self.indices)

    @property
    def nbytes(self) -> int:
        """The memory of the data and the pattern."""
        numbers = self.packed or (self.offsets, self.data)
        return sum(a.nbytes for a in (self.indptr, self.indices, *numbers))

    def block_rows(self) -> np.ndarray:
        """The block row of each stored block."""
        return np.repeat(np.arange(len(self.row_sizes), dtype=np.int32), np.diff(self.indptr))

    def _diagonal_blocks(self) -> np.ndarray:
        """The number of each diagonal block; -1 if it is absent."""
        self.verify()
        if not np.array_equal(self.row_sizes, self.col_sizes):
            raise ValueError(
                f"This needs the same blocks for rows and columns; the shape is {self.shape}."
            )
        steps = np.arange(len(self.row_sizes) + 1, dtype=np.int64)
        return _blocks.locate(self, steps, steps[:-1].astype(np.int32), num_threads())

    def _diagonal_elements(self) -> tuple[np.ndarray, np.ndarray]:
        """Which diagonal elements are stored, and where those are in `data`."""
        sizes = self.row_sizes
        blocks = np.repeat(self._diagonal_blocks(), sizes)
        within = np.arange(self.shape[0]) - np.repeat(self.row_starts[:-1], sizes)
        stored = blocks >= 0
        return stored, (self.offsets[blocks] + within * np.repeat(sizes + 1, sizes))[stored]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of shape {self.shape} with {self.nblocks} blocks>"


def _fitting(data: ArrayLike, offsets: np.ndarray) -> np.ndarray:
    data = _checks.real_array(data, "data", 1)
    if len(data) != offsets[-1]:
        raise ValueError(f"data has {len(data)} elements; the blocks hold {offsets[-1]}.")
    return data


def _orders(order: ArrayLike | None, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The permutations of the rows and the columns."""
    if order is None:
        return np.arange(shape[0], dtype=np.int64), np.arange(shape[1], dtype=np.int64)
    order = index_array(order, "order", np.int64, shape[0])
    if shape != (len(order),) * 2 or (np.bincount(order) != 1).any():
        raise ValueError(f"order must be a permutation of the rows of a square matrix, {shape}.")
    return order, order
