"""The algebra of a block-sparse matrix that is divided among MPI ranks."""

from collections.abc import Callable
from functools import cached_property, wraps
from numbers import Real
from typing import TYPE_CHECKING, Concatenate, NamedTuple, ParamSpec, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext import _checks
from pyscf_ext._entries import Entries
from pyscf_ext.sparse._matrix import SCREEN_RATIO, BlockMatrix, _number, _require_blocks
from pyscf_ext.sparse._storage import starts_of

from ._layout import Layout, Request

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from pyscf_ext.sparse._matrix import Limits, ProductOptions

P = ParamSpec("P")
R = TypeVar("R")


class DistributedProduct(NamedTuple):
    """A product, with its trace, squared norm and operation count over all ranks."""

    matrix: "DistributedMatrix"
    trace: float
    squared_norm: float
    flops: int


def _guarded(
    method: "Callable[Concatenate[DistributedMatrix, P], R]",
) -> "Callable[Concatenate[DistributedMatrix, P], R]":
    """If `method` fails on some ranks only, end the job: the others would wait for ever."""

    @wraps(method)
    def guarded(self: "DistributedMatrix", /, *args: P.args, **options: P.kwargs) -> R:
        with self._comm.guard():
            return method(self, *args, **options)

    return guarded


class DistributedMatrix:
    """A square `BlockMatrix` of which each rank holds a part. `density.sp2` takes it as it is.

    Every rank calls every method. They are those of `BlockMatrix`; numbers and vectors, given or
    returned, are whole and the same on all ranks.

    Args:
        part: a BlockMatrix of the whole shape with this rank's contribution, or None. The matrix
            is the sum over ranks. Blocks that `layout.owns` here stay; others go to their owners.
        layout: a `Midpoint` or a `Summa`.

    Attributes:
        local: the BlockMatrix of the blocks that this rank owns.
    """

    __array_ufunc__ = None  # makes NumPy scalars defer to the operators below

    def __init__(self, part: BlockMatrix | None, layout: Layout) -> None:
        if not isinstance(layout, Layout):
            raise TypeError(f"layout is a {type(layout).__name__}; expected a Midpoint or a Summa.")
        self.layout, self._comm, sizes = layout, layout._comm, layout.sizes
        with self._comm.guard():
            part = BlockMatrix.from_pairs(sizes, sizes, [], []) if part is None else part
            _require_blocks(part, "part", sizes, sizes)
            strays = self._comm.sum(int(not layout.owns(part.block_rows(), part.indices).all()))
            self.local = layout._delivered(part) if strays else part

    @classmethod
    def _of_owned(cls, local: BlockMatrix, layout: Layout) -> "DistributedMatrix":
        matrix = cls.__new__(cls)
        matrix.local, matrix.layout, matrix._comm = local, layout, layout._comm
        return matrix

    def _like(self, local: BlockMatrix) -> "DistributedMatrix":
        return self._of_owned(local, self.layout)

    def _part(self, other: object, name: str) -> BlockMatrix:
        if not isinstance(other, DistributedMatrix):
            raise TypeError(f"{name} is a {type(other).__name__}; expected a DistributedMatrix.")
        if other.layout is not self.layout:
            raise ValueError(
                f"{name} has another layout. Move it with DistributedMatrix(matrix.local, layout)."
            )
        return other.local

    @_guarded
    def gather(self, root: int = 0) -> BlockMatrix | None:
        """The whole matrix on rank `root`, and None on the others."""
        if _checks.integer(root, "root") >= self._comm.size:
            raise ValueError(f"root={root}, but there are only {self._comm.size} ranks.")
        whole = self.layout._delivered(self.local, root)
        return whole if self._comm.rank == root else None

    @_guarded
    def product(
        self,
        b: "DistributedMatrix",
        alpha: float = 1.0,
        beta: float = 0.0,
        c: "DistributedMatrix | None" = None,
        *,
        threshold: float = 0.0,
        screen: float | None = None,
        symmetric: bool | str = False,
        **options: "Unpack[Limits[DistributedMatrix]]",
    ) -> DistributedProduct:
        """alpha self b + beta c + shift I, with the options of `BlockMatrix.product`."""
        if unknown := options.keys() - {"shift", "pattern", "weights", "window"}:
            raise TypeError(f"product() got an unexpected keyword argument {unknown.pop()!r}")
        if "window" in options:
            raise TypeError("window cannot be given: the layout sets it.")
        threshold = _checks.positive(threshold, "threshold", allow_zero=True)
        screen = SCREEN_RATIO * threshold if screen is None else screen
        _checks.choice(symmetric, "symmetric", (False, True, "upper"))
        c_part, pattern, weights = (
            None if matrix is None else self._part(matrix, name)
            for name, matrix in zip(
                ("c", "pattern", "weights"),
                (c, options.get("pattern"), options.get("weights")),
                strict=True,
            )
        )
        request = Request(
            _number(alpha, "alpha"), beta, c_part, options.get("shift", 0.0), threshold,
            _checks.positive(screen, "screen", allow_zero=True), symmetric, pattern, weights,
        )  # fmt: skip
        mine = self.layout._product(self.local, self._part(b, "the right factor"), request)
        trace, square, flops = self._comm.sum(np.array(mine[1:], float)).tolist()
        return DistributedProduct(self._like(mine.matrix), trace, square, int(flops))

    def multiply(
        self,
        b: "DistributedMatrix",
        *args: "float | DistributedMatrix | None",
        **options: "Unpack[ProductOptions[DistributedMatrix]]",
    ) -> "DistributedMatrix":
        """The matrix of `product`."""
        return self.product(b, *args, **options).matrix  # type: ignore[arg-type]

    def multiply_with_traces(
        self,
        b: "DistributedMatrix",
        *args: "float | DistributedMatrix | None",
        **options: "Unpack[ProductOptions[DistributedMatrix]]",
    ) -> tuple["DistributedMatrix", float, float]:
        """The matrix of `product`, its trace and its squared Frobenius norm."""
        return self.product(b, *args, **options)[:3]  # type: ignore[arg-type]

    @_guarded
    def add(
        self, b: "DistributedMatrix", alpha: float = 1.0, beta: float = 1.0, threshold: float = 0.0
    ) -> "DistributedMatrix":
        """alpha self + beta b."""
        return self._like(self.local.add(self._part(b, "a term"), alpha, beta, threshold))

    @_guarded
    def scaled(self, alpha: float, shift: float = 0.0) -> "DistributedMatrix":
        """alpha self + shift I."""
        if not _number(shift, "shift"):
            return self._like(self.local.scaled(alpha))
        sizes = self.local.row_sizes
        every = np.arange(len(sizes))
        mine = self.layout.owns(every, every)
        blocks = BlockMatrix(sizes, sizes, starts_of(mine), every[mine])
        identity = blocks.map_diagonal(lambda stack: np.eye(stack.shape[1]))
        return self._like(self.local.add(identity, alpha, shift))

    @_guarded
    def filtered(self, threshold: float) -> "DistributedMatrix":
        """Without the blocks whose norm is under `threshold`."""
        return self._like(self.local.filtered(threshold))

    @_guarded
    def restricted(self, pattern: "DistributedMatrix") -> "DistributedMatrix":
        """Exactly the blocks of `pattern`."""
        return self._like(self.local.restricted(self._part(pattern, "pattern")))

    @_guarded
    def map_diagonal(self, function: Callable[[np.ndarray], np.ndarray]) -> "DistributedMatrix":
        """The stored diagonal blocks alone, after `function` on each stack (count, m, m)."""
        return self._like(self.local.map_diagonal(function))

    @cached_property
    def _rows(self) -> Entries:
        return self.layout._entries(self.local.row_sizes)

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of the whole matrix."""
        return self.layout._shape(self.local)

    @property
    @_guarded
    def T(self) -> "DistributedMatrix":
        """The transpose, as a new matrix."""
        return self._like(self.layout._transpose(self.local))

    @_guarded
    def trace(self) -> float:
        """The sum of the diagonal elements."""
        return self._comm.sum(self.local.trace())

    @_guarded
    def dot(self, b: "DistributedMatrix") -> float:
        """The Frobenius inner product sum_ij a_ij b_ij."""
        return self._comm.sum(self.local.dot(self._part(b, "the second matrix")))

    def norm(self) -> float:
        """The Frobenius norm."""
        return self.dot(self) ** 0.5

    @_guarded
    def diagonal(self) -> np.ndarray:
        """The diagonal elements."""
        return self._rows.completed(self.local.diagonal())

    @_guarded
    def abs_row_sums(self) -> np.ndarray:
        """sum_j |a_ij| for each row i."""
        return self._rows.completed(self.local.abs_row_sums())

    @_guarded
    def matvec(self, vector: ArrayLike) -> np.ndarray:
        """The product with a vector (columns,), or with several side by side (columns, m)."""
        return self._rows.completed(self.local.matvec(vector))

    @_guarded
    def outer(
        self, left: ArrayLike, right: ArrayLike, threshold: float | None = None
    ) -> "DistributedMatrix":
        """left @ right.T, on this matrix's blocks or on all above `threshold`."""
        if threshold is not None:  # the vectors may join any two blocks
            self.layout.require_halo(np.inf)
        part = self.local.outer(left, right, threshold)
        return self._like(part.select(self.layout.owns(part.block_rows(), part.indices)))

    @overload
    def __matmul__(self, other: "DistributedMatrix") -> "DistributedMatrix": ...
    @overload
    def __matmul__(self, other: np.ndarray) -> np.ndarray: ...
    def __matmul__(
        self, other: "DistributedMatrix | np.ndarray"
    ) -> "DistributedMatrix | np.ndarray":
        return self.matvec(other) if isinstance(other, np.ndarray) else self.multiply(other)

    def __add__(self, other: "DistributedMatrix") -> "DistributedMatrix":
        return self.add(other)

    def __sub__(self, other: "DistributedMatrix") -> "DistributedMatrix":
        return self.add(other, 1.0, -1.0)

    def __mul__(self, factor: object) -> "DistributedMatrix":
        return self.scaled(float(factor)) if isinstance(factor, Real) else NotImplemented

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"<DistributedMatrix of shape {self.shape} with {self.local.nblocks} blocks here>"
