"""The determinants of one irrep, and how a vector over them is stored."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.fci.space._strings import NIRREP, Strings, count_by_irrep, strings

_vectors = load_kernel("pyscf_ext.fci.space._vectors")

Share = tuple[int, int]
"""(i, n): the i-th of n nearly equal parts."""

WHOLE: Share = (0, 1)
THREADED_SIZE = 20_000  # determinants for each thread; with fewer, waking it costs more


def share_of(count: int, share: Share) -> slice:
    """That part of range(count)."""
    i, n = share
    return slice(count * i // n, count * (i + 1) // n)


def _length(count: int, share: Share) -> int:
    part = share_of(count, share)
    return part.stop - part.start


class Tile(NamedTuple):
    """A run of a vector that holds a block of determinants, row by row."""

    rows: np.ndarray  # alpha addresses
    columns: np.ndarray  # beta addresses
    triangle: int  # 0; or only the lower triangle, with its diagonal for 1 and without for -1
    place: slice


@dataclass(frozen=True)
class Space:
    """Pairs of an alpha string (row) and a beta string (column) whose irreps multiply to `wfnsym`.

    A vector is flat: one C-ordered block for each alpha irrep, in ascending order. Without
    symmetry every `orbsym` is 0, and the only block is PySCF's (na, nb) array. A piece of a space
    has the share `rows` of the rows of each block, and the share `columns` of its columns.
    """

    orbsym: tuple[int, ...]
    nelec: tuple[int, int]
    wfnsym: int = 0
    rows: Share = WHOLE
    columns: Share = WHOLE

    @property
    def norb(self) -> int:
        return len(self.orbsym)

    @property
    def alpha(self) -> Strings:
        return strings(self.orbsym, self.nelec[0])

    @property
    def beta(self) -> Strings:
        return strings(self.orbsym, self.nelec[1])

    @cached_property
    def dense_shape(self) -> tuple[int, int]:
        return comb(self.norb, self.nelec[0]), comb(self.norb, self.nelec[1])

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        """Rows and columns of each block."""
        rows, columns = (count_by_irrep(self.orbsym, n) for n in self.nelec)
        return [
            (_length(rows[g], self.rows), _length(columns[g ^ self.wfnsym], self.columns))
            for g in range(NIRREP)
        ]

    @cached_property
    def longest(self) -> tuple[int, int]:
        """The most rows, and the most columns, of any block."""
        return max(rows for rows, _ in self.shapes), max(columns for _, columns in self.shapes)

    @cached_property
    def size(self) -> int:
        return sum(rows * columns for rows, columns in self.shapes)

    @cached_property
    def layout(self) -> np.ndarray:
        """(NIRREP, 3) offset, rows and columns of each block, for the kernels."""
        shapes = np.array(self.shapes, np.int64)
        sizes = shapes.prod(axis=1)
        return np.column_stack([np.cumsum(sizes) - sizes, shapes])

    @property
    def threads(self) -> int:
        """The threads worth using on a vector of this size."""
        wanted = self.size // THREADED_SIZE
        return min(num_threads(), wanted) if wanted > 1 else 1

    @cached_property
    def is_dense(self) -> bool:
        """Whether a vector is stored just as PySCF's is."""
        return self.dense_shape in self.shapes

    @cached_property
    def row_offsets(self) -> np.ndarray:
        """Where the row of each alpha string starts in a vector; -1 if it is not in this piece."""
        offsets = np.full(self.dense_shape[0], -1, np.int64)
        for irrep, (offset, rows, columns) in enumerate(self.layout.tolist()):
            offsets[self.block_strings(irrep)[0]] = offset + columns * np.arange(rows)
        return offsets

    @cached_property
    def whole(self) -> "Space":
        """The space of which this may be a piece."""
        return self if self.rows == self.columns == WHOLE else self.piece()

    def piece(self, rows: Share = WHOLE, columns: Share = WHOLE) -> "Space":
        return replace(self, rows=rows, columns=columns)

    def block_strings(self, irrep: int) -> tuple[np.ndarray, np.ndarray]:
        """The addresses of the rows and of the columns of one block."""
        rows, columns = self.alpha.members[irrep], self.beta.members[irrep ^ self.wfnsym]
        return rows[share_of(rows.size, self.rows)], columns[share_of(columns.size, self.columns)]

    def blocks(self, vector: np.ndarray) -> dict[int, np.ndarray]:
        """Views of the blocks that are not empty, by alpha irrep."""
        return {
            irrep: vector[offset : offset + rows * columns].reshape(rows, columns)
            for irrep, (offset, rows, columns) in enumerate(self.layout.tolist())
            if rows * columns
        }

    @cached_property
    def tiles(self) -> list[Tile]:
        return [
            Tile(*self.block_strings(irrep), 0, slice(offset, offset + rows * columns))
            for irrep, (offset, rows, columns) in enumerate(self.layout.tolist())
            if rows * columns
        ]

    def from_dense(self, dense: np.ndarray) -> np.ndarray:
        """The allowed elements of a (na, nb) array; a view of it if all are."""
        if self.is_dense:
            return dense.reshape(-1)
        vector = np.empty(self.size)
        dense = np.ascontiguousarray(dense, float).reshape(self.dense_shape)
        for irrep, block in self.blocks(vector).items():
            _vectors.take(dense, *self.block_strings(irrep), block, self.threads)
        return vector

    def to_dense(self, vector: np.ndarray) -> np.ndarray:
        """PySCF's (na, nb) array; a view of `vector` if no element is forbidden."""
        if self.is_dense:
            return vector.reshape(self.dense_shape)
        dense = np.zeros(self.dense_shape)
        for irrep, block in self.blocks(vector).items():
            _vectors.put(dense, *self.block_strings(irrep), block, self.threads)
        return dense

    def determinants(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The alpha and beta addresses of the given elements of a vector."""
        alpha, beta = np.empty((2, len(index)), np.int64)
        for irrep, (offset, rows, columns) in enumerate(self.layout.tolist()):
            inside = (offset <= index) & (index < offset + rows * columns)
            if inside.any():
                row, column = np.divmod(index[inside] - offset, columns)
                row_strings, column_strings = self.block_strings(irrep)
                alpha[inside], beta[inside] = row_strings[row], column_strings[column]
        return alpha, beta

    def index(self, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The inverse of `determinants`, for allowed determinants of a whole space."""
        return self.row_offsets[alpha] + self.beta.local[beta]


class State(NamedTuple):
    """A vector with the space, or the piece, that it is stored over."""

    space: Space
    data: np.ndarray


class Rows(NamedTuple):
    """Whole rows of a vector, anywhere in a buffer: what the opposite-spin kernels work on."""

    space: Space
    data: np.ndarray
    offsets: np.ndarray  # int64 by alpha address; only those of the rows in use are read

    @classmethod
    def of(cls, space: Space, vector: np.ndarray) -> "Rows":
        return cls(space, vector, space.row_offsets)


class Vector(Protocol):
    """A CI vector as a user holds it: a (na, nb) array, a `BlockedVector` or a distributed one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __array__(self) -> np.ndarray: ...


class BlockedVector(NDArrayOperatorsMixin):
    """A CI vector that holds only the blocks that point-group symmetry allows.

    The solver's methods take it in place of a (na, nb) array, and never form that array. To other
    code it acts as the array, read-only: indexing, arithmetic and the attributes of an array, such
    as `ravel`, each form it afresh. The solver makes these objects; users need not.

    Attributes:
        data: the coefficients, flat; one C-ordered block for each irrep of the alpha strings.
    """

    def __init__(self, space: Space, data: np.ndarray) -> None:
        self._space = space
        self.data = data

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (na, nb) of the unblocked array."""
        return self._space.dense_shape

    def to_dense(self) -> np.ndarray:
        """PySCF's (na, nb) array, with zeros for the forbidden determinants."""
        return self._space.to_dense(self.data)

    @property
    def size(self) -> int:
        """na * nb, the number of elements of the unblocked array."""
        return self.shape[0] * self.shape[1]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.to_dense(), dtype) if copy else np.asarray(self.to_dense(), dtype)

    def _read_only(self) -> np.ndarray:
        """What is written to a temporary array would be lost."""
        dense = self.to_dense()
        dense.flags.writeable = False
        return dense

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "data" or not hasattr(np.ndarray, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if name in ("ndim", "dtype"):
            return getattr(self.data[:0, None], name)
        return getattr(self._read_only(), name)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._read_only()[index]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(x, BlockedVector) for x in options.get("out", ())):
            raise TypeError("A BlockedVector is read-only as an array: change its data instead.")
        arrays = [x.to_dense() if isinstance(x, BlockedVector) else x for x in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    # Two vectors are equal if they are one object, so that lists and dictionaries can hold them.
    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__

    def __repr__(self) -> str:
        return f"<BlockedVector: {self.data.size} of {self.shape[0]} x {self.shape[1]} elements>"
