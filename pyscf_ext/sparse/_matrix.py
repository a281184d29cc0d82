"""Algebra on block-sparse matrices."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext import _checks
from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.geometry import BLOCK_SIZE

from ._storage import BlockStorage, Packed, starts_of
from .product import Recipe, Term, evaluate

_blocks = load_kernel("pyscf_ext.sparse._blocks")
_packed = load_kernel("pyscf_ext.sparse._packed")

SCREEN_RATIO = 0.01  # the default screen, in units of the threshold


M = TypeVar("M")


class Product(NamedTuple):
    """A product, with what the same pass found out about it."""

    matrix: "BlockMatrix"
    trace: float
    squared_norm: float
    flops: int  # of the block products that passed the screen, without padding


if TYPE_CHECKING:  # Python 3.10 has neither of these
    from typing import Generic

    from typing_extensions import TypedDict, Unpack

    class Limits(TypedDict, Generic[M], total=False):
        """Some keywords of `BlockMatrix.product`."""

        shift: float
        pattern: M | None
        weights: M | None
        window: Sequence[np.ndarray] | None

    class ProductOptions(Limits[M], total=False):
        """All of them."""

        alpha: float
        beta: float
        c: M | None
        threshold: float
        screen: float | None
        symmetric: bool | str


def _number(value: ArrayLike, name: str) -> float:
    return float(_checks.real_array(value, name, 0))


def _require_blocks(matrix: object, name: str, rows: np.ndarray, cols: np.ndarray | None) -> None:
    """Refuse anything but a BlockMatrix with these block sizes (None: any columns)."""
    if not isinstance(matrix, BlockMatrix):
        raise TypeError(f"{name} is a {type(matrix).__name__}; expected a BlockMatrix.")
    matrix.verify()
    for axis, has, needs in ("rows", matrix.row_sizes, rows), ("columns", matrix.col_sizes, cols):
        if needs is not None and has is not needs and not np.array_equal(has, needs):
            raise ValueError(
                f"The {axis} of {name} do not fit: {has.sum()} in {len(has)} blocks, where"
                f" {needs.sum()} in {len(needs)} blocks of the other matrix's sizes are needed."
            )


class BlockMatrix(BlockStorage):
    """A real sparse matrix of small dense blocks, which may differ in size.

    Make one with `from_scipy`, `from_dense`, `from_blocks` or `identity`. Operations return new
    matrices and do not depend on the thread count. Thresholds are Frobenius norms of blocks.

    Args:
        row_sizes, col_sizes, indptr, indices: as the attributes, which are copies of them.
        data: as the attribute; zeros by default.

    Attributes:
        row_sizes, col_sizes: int32, the heights and widths of the blocks.
        indptr, indices: int64 and int32, the block pattern as sorted compressed rows.
        offsets, data: block p is data[offsets[p]:offsets[p + 1]], row-major. `data` may be
            changed in place; the other arrays are shared between matrices and read-only.
    """

    __array_ufunc__ = None  # makes NumPy scalars and arrays defer to the operators below

    def multiply(
        self,
        b: "BlockMatrix",
        *args: "float | BlockMatrix | None",
        **options: "Unpack[ProductOptions[BlockMatrix]]",
    ) -> "BlockMatrix":
        """alpha self b + beta c + shift I. `product` describes the arguments."""
        return self.product(b, *args, **options).matrix  # type: ignore[arg-type]

    def multiply_with_traces(
        self,
        b: "BlockMatrix",
        *args: "float | BlockMatrix | None",
        **options: "Unpack[ProductOptions[BlockMatrix]]",
    ) -> tuple["BlockMatrix", float, float]:
        """The result of `multiply`, its trace and its squared Frobenius norm."""
        return self.product(b, *args, **options)[:3]  # type: ignore[arg-type]

    def product(
        self,
        b: "BlockMatrix",
        alpha: float = 1.0,
        beta: float = 0.0,
        c: "BlockMatrix | None" = None,
        *,
        shift: float = 0.0,
        threshold: float = 0.0,
        screen: float | None = None,
        symmetric: bool | str = False,
        pattern: "BlockMatrix | None" = None,
        weights: "BlockMatrix | None" = None,
        window: Sequence[np.ndarray] | None = None,
    ) -> Product:
        """alpha self b + beta c + shift I, with its trace, squared norm and operation count.

        Args:
            b: its row blocks are this matrix's column blocks.
            alpha, beta, shift: numbers.
            c: needed unless beta is 0.
            threshold: blocks of the result with a smaller norm are dropped.
            screen: pairs with |alpha| |a_ik| |b_kj| below it may be skipped, and those within
                2^18 of it run in float32. Default: threshold / 100. Zero is plain float64.
            symmetric: True if the result is known to be symmetric: half of it is computed and
                mirrored. "upper" leaves out the blocks below the diagonal.
            pattern: compute only its blocks. With no threshold the result has all of them.
            weights: divide the screen and threshold of block ij by about max(1, |weights_ij|).
            window: (x, start, width), each uint32 (blocks, 3): compute block ij only if
                (x[j] - start[i]) mod 2^32 < width[i] on every axis. An axis whose widths are all
                2^32 - 1 is not tested.
        """
        self.verify()
        _require_blocks(b, "the right factor", self.col_sizes, None)
        alpha, beta, shift = _number(alpha, "alpha"), _number(beta, "beta"), _number(shift, "shift")
        threshold = _checks.positive(threshold, "threshold", allow_zero=True)
        screen = SCREEN_RATIO * threshold if screen is None else screen
        screen = _checks.positive(screen, "screen", allow_zero=True)
        _checks.choice(symmetric, "symmetric", (False, True, "upper"))
        if beta and c is None:
            raise ValueError(f"beta={beta} needs a matrix c.")
        for name, matrix in ("c", c), ("pattern", pattern), ("weights", weights):
            if matrix is not None:
                _require_blocks(matrix, name, self.row_sizes, b.col_sizes)
        if (symmetric or shift) and not np.array_equal(self.row_sizes, b.col_sizes):
            raise ValueError("symmetric and shift need the same blocks for rows and columns.")
        if window is not None:
            shapes = [(len(b.col_sizes), 3)] + [(len(self.row_sizes), 3)] * 2
            window = [np.ascontiguousarray(part) for part in window]
            if [part.shape for part in window if part.dtype == np.uint32] != shapes:
                raise ValueError(f"window must be three uint32 arrays of shapes {shapes}.")
        recipe = Recipe(
            [Term(alpha, self, None, b, None)],
            [(beta, c)] if beta and c is not None else [],
            shift,
            threshold,
            screen,
            symmetric if symmetric == "upper" else bool(symmetric),
            pattern,
            None if weights is None else (weights.indptr, weights.indices, weights.block_norms()),
            window=window,
        )
        result = evaluate(recipe)
        matrix = self.unchecked(*result.arrays)
        if pattern is not None and not threshold and matrix.nblocks < pattern.nblocks:
            matrix = matrix.restricted(pattern)
        return Product(matrix, result.trace, float(result.row_squares.sum()), result.flops)

    @classmethod
    def combine(
        cls, coefficients: ArrayLike, matrices: Sequence["BlockMatrix"], threshold: float = 0.0
    ) -> "BlockMatrix":
        """sum_t coefficients[t] matrices[t], on the union of their patterns.

        Blocks of the sum with a norm under `threshold` are dropped.
        """
        coefficients = _checks.real_array(coefficients, "coefficients", 1)
        if not len(coefficients) == len(matrices) > 0:
            raise ValueError(f"{len(coefficients)} coefficients for {len(matrices)} matrices.")
        first = matrices[0]
        first.verify()
        indptr, indices = first.indptr, first.indices
        for term in matrices:
            _require_blocks(term, "a term", first.row_sizes, first.col_sizes)
            if term.indices is not indices or term.indptr is not indptr:
                indptr, indices = _blocks.united_pattern(indptr, indices, term.indptr, term.indices)
        pattern = first.row_sizes, first.col_sizes, indptr, indices
        if all(term.packed for term in matrices):
            starts = _packed.starts_of_sum(matrices, indptr, indices)
            total, kernels = cls.unchecked(*pattern, *Packed.unset(starts)), _packed
        else:
            total, kernels = cls.unchecked(*pattern), _blocks
        kernels.combine(total, coefficients, matrices, num_threads())
        return total.filtered(threshold) if threshold else total

    def add(
        self, b: "BlockMatrix", alpha: float = 1.0, beta: float = 1.0, threshold: float = 0.0
    ) -> "BlockMatrix":
        """alpha self + beta b, without the blocks whose norm is under `threshold`."""
        return self.combine([alpha, beta], [self, b], threshold)

    def add_weighted(self, b: "BlockMatrix", v: np.ndarray) -> "BlockMatrix":
        """Unchecked: self_mn + b_mn (v_m + v_n), for a packed matrix and b on its pattern."""
        assert self.packed is not None
        blocks = self.row_sizes, self.col_sizes, self.indptr, self.indices
        result = self.unchecked(*blocks, *Packed.unset(self.packed.starts))
        _packed.add_weighted(self, b, v, result, num_threads())
        return result

    def scaled(self, alpha: float, shift: float = 0.0) -> "BlockMatrix":
        """alpha self + shift I."""
        self.verify()
        if _number(shift, "shift") and (self._diagonal_blocks() < 0).any():
            return self.add(self.identity(self.row_sizes), alpha, shift)
        result = self._holding(_number(alpha, "alpha") * self.data)
        if shift:
            result.data[self._diagonal_elements()[1]] += shift
        return result

    @property
    def T(self) -> "BlockMatrix":
        """The transpose, as a new matrix."""
        indptr, indices, positions = _blocks.transposed_pattern(self)
        return self.picked((self.col_sizes, self.row_sizes, indptr, indices), positions)

    def select(self, mask: ArrayLike) -> "BlockMatrix":
        """The stored blocks for which `mask`, (nblocks,) bool, is true."""
        self.verify()
        mask = np.asarray(mask)
        if mask.dtype != bool or mask.shape != (self.nblocks,):
            raise ValueError(f"mask must be {self.nblocks} booleans, one for each stored block.")
        kept = np.flatnonzero(mask)
        indptr = np.searchsorted(kept, self.indptr).astype(np.int64)
        return self.picked((self.row_sizes, self.col_sizes, indptr, self.indices[kept]), kept)

    def filtered(self, threshold: float) -> "BlockMatrix":
        """Without the blocks whose norm is under `threshold`."""
        threshold = _checks.positive(threshold, "threshold", allow_zero=True)
        return self.select(~(self.block_norms() < threshold))

    def restricted(self, pattern: "BlockMatrix") -> "BlockMatrix":
        """Exactly the blocks of `pattern`: zeros where this matrix has none."""
        self.verify()
        _require_blocks(pattern, "pattern", self.row_sizes, self.col_sizes)
        positions = _blocks.locate(self, pattern.indptr, pattern.indices, num_threads())
        if self.packed is None and pattern.packed is None:  # the two can share their offsets
            result = pattern._holding(np.empty(pattern.offsets[-1]))
            _blocks.pick(result, self, positions, num_threads())
            return result
        blocks = self.row_sizes, self.col_sizes, pattern.indptr, pattern.indices
        return self.picked(blocks, positions)

    def _diagonal_part(self) -> "BlockMatrix":
        """A copy of the stored diagonal blocks."""
        positions = self._diagonal_blocks()
        stored = positions >= 0
        pattern = starts_of(stored), np.flatnonzero(stored).astype(np.int32)
        return self.picked((self.row_sizes, self.col_sizes, *pattern), positions[stored])

    def map_diagonal(self, function: Callable[[np.ndarray], np.ndarray]) -> "BlockMatrix":
        """The stored diagonal blocks alone, after `function` on each stack (count, m, m)."""
        result = self._diagonal_part()
        sizes = self.row_sizes[result.indices]
        for m in np.unique(sizes[sizes > 0]):
            places = result.offsets[:-1][sizes == m, None, None] + np.arange(m * m).reshape(m, m)
            result.data[places] = function(result.data[places])
        return result

    def diagonal(self) -> np.ndarray:
        """The diagonal elements."""
        part = self if self.packed is None else self._diagonal_part()
        stored, places = part._diagonal_elements()
        diagonal = np.zeros(self.shape[0])
        diagonal[stored] = part.data[places]
        return diagonal

    def trace(self) -> float:
        """The sum of the diagonal elements."""
        return float(self.diagonal().sum())

    def row_dots(self, b: "BlockMatrix") -> np.ndarray:
        """sum_j a_ij b_ij for each row i: Mulliken populations, from a density and an overlap."""
        self.verify()
        _require_blocks(b, "the second matrix", self.row_sizes, self.col_sizes)
        return _blocks.row_dots(self, b, True, num_threads())

    def dot(self, b: "BlockMatrix") -> float:
        """The Frobenius inner product sum_ij a_ij b_ij. The matrix product is `@`."""
        self.verify()
        _require_blocks(b, "the second matrix", self.row_sizes, self.col_sizes)
        return float(_blocks.row_dots(self, b, False, num_threads()).sum())

    def norm(self) -> float:
        """The Frobenius norm."""
        return self.dot(self) ** 0.5

    def max_abs(self) -> float:
        """The largest absolute value of an element."""
        self.verify()
        return float(max(self.data.max(initial=0), -self.data.min(initial=0)))

    def block_norms(self) -> np.ndarray:
        """The Frobenius norm of each stored block."""
        return _blocks.block_norms(self, num_threads())

    def abs_row_sums(self) -> np.ndarray:
        """sum_j |a_ij| for each row i."""
        return _blocks.apply(self, None, num_threads())

    def matvec(self, vector: ArrayLike) -> np.ndarray:
        """The product with a vector (columns,), or with several side by side (columns, m)."""
        self.verify()
        vector = _checks.real_array(vector, "The vector", 2 if np.ndim(vector) == 2 else 1)
        if len(vector) != self.shape[1]:
            raise ValueError(f"The vector has {len(vector)} elements; expected {self.shape[1]}.")
        if vector.ndim == 1:
            return _blocks.apply(self, vector, num_threads())
        # Row-major vectors are the data of a matrix with one block column.
        count, width = len(self.col_sizes), np.array(vector.shape[1:], np.int32)
        pattern = np.arange(count + 1, dtype=np.int64), np.zeros(count, np.int32)
        column = self.unchecked(self.col_sizes, width, *pattern, data=vector.reshape(-1))
        return self.multiply(column).to_dense()

    def outer(
        self, left: ArrayLike, right: ArrayLike, threshold: float | None = None
    ) -> "BlockMatrix":
        """left @ right.T, cut into blocks as this matrix is.

        Args:
            left, right: (rows, m) and (columns, m).
            threshold: if given, the result has all blocks above it. Otherwise it has exactly the
                blocks of this matrix.
        """
        left, right = _checks.real_array(left, "left", 2), _checks.real_array(right, "right", 2)
        inner = np.diff(np.append(np.arange(0, left.shape[1], BLOCK_SIZE), left.shape[1]))
        a = self.from_dense(left, self.row_sizes, inner)
        b = self.from_dense(right.T, inner, self.col_sizes)
        if threshold is None:
            return a.multiply(b, pattern=self)
        return a.multiply(b, threshold=threshold)

    def _cut_as(self, rows: np.ndarray, cols: np.ndarray) -> "BlockMatrix":
        """This matrix with other block sizes: `from_scipy` may cut two matrices differently."""
        self.verify()
        if np.array_equal(rows, self.row_sizes) and np.array_equal(cols, self.col_sizes):
            return self
        if (rows.sum(), cols.sum()) != self.shape:
            raise ValueError(
                f"A matrix of shape {self.shape} does not fit; expected"
                f" {int(rows.sum()), int(cols.sum())}."
            )
        return self.from_scipy(self.to_scipy(), rows, cols)

    @overload
    def __matmul__(self, other: "BlockMatrix") -> "BlockMatrix": ...
    @overload
    def __matmul__(self, other: np.ndarray) -> np.ndarray: ...
    def __matmul__(self, other: object) -> "BlockMatrix | np.ndarray":
        self.verify()
        if isinstance(other, BlockMatrix):
            other.verify()
            # A product of square matrices gets square diagonal blocks, and so has a trace.
            square = other.shape[1] == self.shape[0] and other.shape == self.shape
            recut = square and not np.array_equal(self.col_sizes, other.row_sizes)
            cols = self.row_sizes if recut else other.col_sizes
            return self.multiply(other._cut_as(self.col_sizes, cols))
        return self.matvec(other) if isinstance(other, np.ndarray) else NotImplemented

    def __add__(self, other: object) -> "BlockMatrix":
        if not isinstance(other, BlockMatrix):
            return NotImplemented
        self.verify()
        return self.add(other._cut_as(self.row_sizes, self.col_sizes))

    def __sub__(self, other: object) -> "BlockMatrix":
        if not isinstance(other, BlockMatrix):
            return NotImplemented
        self.verify()
        return self.add(other._cut_as(self.row_sizes, self.col_sizes), 1.0, -1.0)

    def __mul__(self, factor: object) -> "BlockMatrix":
        return self.scaled(float(factor)) if isinstance(factor, Real) else NotImplemented

    __rmul__ = __mul__

    def __neg__(self) -> "BlockMatrix":
        return self.scaled(-1.0)
