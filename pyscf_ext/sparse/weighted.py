"""Sums of products whose tolerance differs from block to block, for orbitals with long tails.

An error in a block that joins two neighbouring groups changes charges and energy in first order.
One in a far block counts only in proportion to the orbitals' tails there. So a block ij is dropped
if its norm is under min(far, near / w_ij), where w_ij is the size of the orbitals and of the
Hamiltonian at ij. At equal accuracy this takes a sixth of the block products of one threshold.

This is the kernel of `BlockMatrix.product` without its checks: the blocks must fit each other.
In one process the matrices are packed: a block is in float32 if that is far within its tolerance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Generic, NamedTuple, TypeVar, cast

import numpy as np
import scipy.sparse

from pyscf_ext._entries import Entries
from pyscf_ext._native import load_kernel

from ._matrix import BlockMatrix
from .product import LazyProduct, LazyTranspose, Recipe, Slabs, Sum, Term, Weights, evaluate

_blocks = load_kernel("pyscf_ext.sparse._blocks")

SCREEN = 0.7  # tuned on water and peptides: charges then err no more than without screening
_LONG_ROWS = 100  # blocks; tuned on water and crambin: with more, float32 repays its conversion
_NARROW = 2**20  # tolerances up to which float32 holds a block: it rounds off 2% of one


Whole = TypeVar("Whole")
Reduced = TypeVar("Reduced", float, np.ndarray)


@dataclass(frozen=True)
class Holder(Generic[Whole]):
    """Who holds the blocks: here, one process. `mpi.MidpointHolder` has the same methods.

    A part is the BlockMatrix of this rank's blocks, and a whole the matrix over all ranks.
    """

    serial: ClassVar[bool] = True  # whether `evaluate` takes `Slabs`

    def part(self, whole: Whole) -> BlockMatrix:
        """This rank's blocks."""
        return cast(BlockMatrix, whole)

    def whole(self, part: BlockMatrix) -> Whole:
        """The matrix whose sums, diagonal and products with vectors run over all ranks."""
        return cast(Whole, part)

    def owned(self, matrix: BlockMatrix) -> BlockMatrix:
        """This rank's part of a matrix that every rank has."""
        return matrix

    def gathered(self, part: BlockMatrix) -> BlockMatrix:
        """All ranks' blocks, on every rank."""
        return part

    def nearby(self, part: BlockMatrix) -> scipy.sparse.csr_array:
        """The elements of all ranks in and around this rank's box, in its own numbering."""
        return part.to_scipy()

    def entries(self, sizes: np.ndarray) -> Entries:
        """The rows of a matrix whose blocks have these `sizes`."""
        return Entries(int(sizes.sum()))

    def sum(self, value: Reduced) -> Reduced:
        """The sum over ranks."""
        return value

    def max(self, value: float) -> float:
        """The largest over ranks."""
        return value

    def evaluate(self, recipe: Recipe) -> Sum:
        """This rank's part of a recipe whose matrices are parts."""
        return evaluate(recipe)


@dataclass(frozen=True)
class Normed:
    """A matrix with the norms of its blocks and, if `combine` made it, two measures of its size."""

    matrix: BlockMatrix  # this rank's part
    norms: np.ndarray  # float32
    holder: Holder
    own_excess: float = np.inf
    own_squares: np.ndarray | None = None  # of each block row

    @cached_property
    def excess(self) -> float:
        """The largest ratio of a block's norm to its tolerance."""
        return self.holder.max(self.own_excess)

    @cached_property
    def size(self) -> float:
        """The largest Frobenius norm of a block row."""
        if self.own_squares is None:
            return np.inf
        groups = self.groups
        return max(groups.largest(groups.completed(self.own_squares)), 0.0) ** 0.5

    @classmethod
    def of(cls, matrix: BlockMatrix, holder: Holder | None = None) -> "Normed":
        """`matrix` with its norms; `holder` is that of a part."""
        holder = holder or Holder()
        if matrix.packed is None:
            matrix = matrix.packed_at(2 * matrix.offsets)
        return cls(matrix, matrix.block_norms().astype(np.float32), holder)

    def like(self, part: BlockMatrix) -> "Normed":
        """Another matrix with the same holder."""
        return self.of(part, self.holder)

    @property
    def whole(self) -> BlockMatrix:
        """The matrix over all ranks, or one with the same algebra."""
        return self.holder.whole(self.matrix)

    @property
    def rows(self) -> Entries:
        """For reductions over a vector with an entry for each row."""
        return self.holder.entries(self.matrix.row_sizes)

    @property
    def groups(self) -> Entries:
        """The same, for each block row."""
        return self.holder.entries(np.ones_like(self.matrix.row_sizes))

    @property
    def T(self) -> "Normed":
        """The transpose, as a new matrix."""
        matrix = self.matrix
        indptr, indices, positions = _blocks.transposed_pattern(matrix)
        turned = matrix.picked((matrix.col_sizes, matrix.row_sizes, indptr, indices), positions)
        return Normed(turned, _blocks.picked_norms(self.norms, positions), self.holder)

    def mirrored(self) -> "Normed":
        """The symmetric matrix whose upper triangle this is."""
        matrix = self.matrix
        indptr, indices, positions = _blocks.symmetric_pattern(matrix)
        whole = matrix.picked((matrix.row_sizes, matrix.col_sizes, indptr, indices), positions)
        return Normed(whole, _blocks.picked_norms(self.norms, positions), self.holder)

    @cached_property
    def fingerprint(self) -> np.ndarray:
        """The product with fixed random signs, which shows how much any row has changed."""
        columns = self.holder.entries(self.matrix.col_sizes)
        signs = columns.agreed(columns.generator(0).choice([-1.0, 1.0], columns.held))
        return self.whole.matvec(signs)

    @property
    def weights(self) -> Weights:
        """The norms alone, which do not keep the matrix's numbers in memory."""
        return self.matrix.indptr, self.matrix.indices, self.norms


class Passing(NamedTuple):
    """A left factor for one `combine`, of which only some rows exist at a time."""

    matrix: Slabs
    holder: Holder
    norms: None = None


Left = Normed | Passing
Summand = tuple[float, Normed] | tuple[float, Left, Normed]


def weights_matrix(weights: Weights, scale: float = 1.0) -> BlockMatrix:
    """`scale` times the weights of a matrix with as many block columns as rows, as 1 x 1 blocks."""
    indptr, indices, norms = weights
    ones, offsets = np.ones(len(indptr) - 1, np.int32), np.arange(len(indices) + 1, dtype=np.int64)
    return BlockMatrix.unchecked(ones, ones, indptr, indices, offsets, scale * norms.astype(float))


def largest_weights(weights: Sequence[Weights], least: float) -> Weights:
    """The largest of several weights at each block, where that is above `least`."""
    result = weights[0]
    for other in weights[1:] or weights:
        result = _blocks.larger_weights(*result, *other, least)
    return result


@dataclass(frozen=True)
class Cutoff:
    """The tolerance min(far, near / w_ij), with w_ij the largest norm in `weights` at ij."""

    near: float
    far: float
    weights: Sequence[Weights] = ()
    screen: float = SCREEN  # products of two blocks are skipped under this fraction of it

    @classmethod
    def uniform(cls, tolerance: float, screen: float = SCREEN) -> "Cutoff":
        """The same tolerance for every block."""
        return cls(tolerance, tolerance, (), screen)

    def __mul__(self, factor: float) -> "Cutoff":
        return replace(self, near=factor * self.near, far=factor * self.far)


def _recipe(cutoff: Cutoff, terms: Sequence[Summand]) -> Recipe:
    products = [
        Term(t[0], t[1].matrix, t[1].norms, t[2].matrix, t[2].norms) for t in terms if len(t) == 3
    ]
    if len(weights := cutoff.weights) > 1:
        weights = [largest_weights(weights, cutoff.near / cutoff.far)]
    lefts = [term.a for term in products if isinstance(term.a, BlockMatrix)]
    return Recipe(
        products,
        [(t[0], t[1].matrix) for t in terms if len(t) == 2],
        threshold=cutoff.far,
        screen=cutoff.screen * cutoff.far,
        weights=weights[0] if weights else None,
        weight_scale=cutoff.far / cutoff.near,
        single=any(a.nblocks > _LONG_ROWS * len(a.row_sizes) for a in lefts),
        wide=_NARROW * cutoff.far,
    )


def combine(
    cutoff: Cutoff,
    *terms: Summand,
    shift: float = 0.0,
    levels: tuple[np.ndarray, np.ndarray, float] | None = None,
    symmetric: bool | str = False,
    pattern: BlockMatrix | None = None,
) -> Normed:
    """A sum of matrices and products, plus shift I, in one pass.

    Args:
        cutoff: the tolerance of each block of the result.
        terms: (alpha, a) for alpha a, and (alpha, a, b) for alpha a b; alpha is not 0.
        shift: added to the diagonal.
        levels: (rows, cols, least): element ij is divided by max(cols[j] - rows[i], least).
        symmetric: whether the result is known to be so; half of it is computed and mirrored.
            "upper" leaves that to `Normed.mirrored`, by when the factors may have been freed.
        pattern: compute only its blocks.
    """
    half = "upper" if symmetric else False
    recipe = replace(
        _recipe(cutoff, terms), shift=shift, symmetric=half, pattern=pattern, levels=levels
    )
    holder = terms[0][1].holder
    result = holder.evaluate(recipe)
    matrix, squares = BlockMatrix.unchecked(*result.arrays), result.row_squares
    norms = result.norms
    if symmetric is True:
        whole = Normed(matrix, norms, holder).mirrored()
        matrix, norms = whole.matrix, whole.norms
        squares = _blocks.row_squares(matrix.indptr, norms)
    return Normed(matrix, norms, holder, result.largest / cutoff.far, squares)


def product(cutoff: Cutoff, a: Left, b: Normed | None, symmetric: bool = False) -> Normed:
    """a b, where None is the unit matrix and needs a whole `a`; see `combine`."""
    return cast(Normed, a) if b is None else combine(cutoff, (1.0, a, b), symmetric=symmetric)


def passing_product(cutoff: Cutoff, a: Left, b: Normed | None) -> Left:
    """`product`, as the left factor of the next one, which then needs no memory for it."""
    if b is None or not a.holder.serial:
        return a if b is None else product(cutoff, a, b)
    return Passing(LazyProduct(_recipe(cutoff, [(1.0, a, b)])), a.holder)


def passing_transpose(a: Normed) -> Left:
    """Likewise, the transpose."""
    return Passing(LazyTranspose(a.matrix, a.norms), a.holder) if a.holder.serial else a.T
