"""Sums of products whose tolerance differs from block to block, for orbitals with long tails.

An error in a block that joins two neighbouring groups changes charges and energy in first order.
One in a far block counts only in proportion to the orbitals' tails there. So a block ij is dropped
if its norm is under min(far, near / w_ij), where w_ij is the size of the orbitals and of the
Hamiltonian at ij. At equal accuracy this takes a sixth of the block products of one threshold.

This is the kernel of `BlockMatrix.product` without its checks: the blocks must fit each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar, cast

import numpy as np

from pyscf_ext._native import load_kernel

from ._matrix import BlockMatrix
from .product import Recipe, Sum, Term, Weights, evaluate

_blocks = load_kernel("pyscf_ext.sparse._blocks")

SCREEN = 0.7  # tuned on water and peptides: charges then err no more than without screening
_LONG_ROWS = 100  # blocks; tuned on water and crambin: with more, float32 repays its conversion


Whole = TypeVar("Whole")
Reduced = TypeVar("Reduced", float, np.ndarray)


@dataclass(frozen=True)
class Holder(Generic[Whole]):
    """Who holds the blocks: here, one process. `mpi.MidpointHolder` has the same methods.

    A part is the BlockMatrix of this rank's blocks, and a whole the matrix over all ranks.
    """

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
    excess: float = np.inf  # the largest ratio of a block's norm to its tolerance
    size: float = np.inf  # the largest Frobenius norm of a block row

    @classmethod
    def of(cls, matrix: BlockMatrix, holder: Holder | None = None) -> "Normed":
        """`matrix` with its norms; `holder` is that of a part."""
        return cls(matrix, matrix.block_norms().astype(np.float32), holder or Holder())

    def like(self, part: BlockMatrix) -> "Normed":
        """Another matrix with the same holder."""
        return self.of(part, self.holder)

    @property
    def whole(self) -> BlockMatrix:
        """The matrix over all ranks, or one with the same algebra."""
        return self.holder.whole(self.matrix)

    @cached_property
    def T(self) -> "Normed":
        """The transpose."""
        return self.like(self.matrix.T)

    @cached_property
    def fingerprint(self) -> np.ndarray:
        """The product with fixed random signs, which shows how much any row has changed."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.matrix.shape[1])
        return self.whole.matvec(signs)

    @property
    def weights(self) -> Weights:
        """The norms alone, which do not keep the matrix's numbers in memory."""
        return self.matrix.indptr, self.matrix.indices, self.norms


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


def combine(
    cutoff: Cutoff,
    *terms: tuple[float, Normed] | tuple[float, Normed, Normed],
    shift: float = 0.0,
    levels: tuple[np.ndarray, np.ndarray, float] | None = None,
    symmetric: bool = False,
    pattern: BlockMatrix | None = None,
) -> Normed:
    """A sum of matrices and products, plus shift I, in one pass.

    Args:
        cutoff: the tolerance of each block of the result.
        terms: (alpha, a) for alpha a, and (alpha, a, b) for alpha a b; alpha is not 0.
        shift: added to the diagonal.
        levels: (rows, cols, least): element ij is divided by max(cols[j] - rows[i], least).
        symmetric: whether the result is known to be so; half of it is computed and mirrored.
        pattern: compute only its blocks.
    """
    products = [
        Term(t[0], t[1].matrix, t[1].norms, t[2].matrix, t[2].norms) for t in terms if len(t) == 3
    ]
    if len(weights := cutoff.weights) > 1:
        weights = [largest_weights(weights, cutoff.near / cutoff.far)]
    recipe = Recipe(
        products,
        [(t[0], t[1].matrix) for t in terms if len(t) == 2],
        shift,
        cutoff.far,
        cutoff.screen * cutoff.far,
        symmetric,
        pattern,
        weights[0] if weights else None,
        cutoff.far / cutoff.near,
        levels=levels,
        single=any(term.a.nblocks > _LONG_ROWS * len(term.a.row_sizes) for term in products),
    )
    holder = terms[0][1].holder
    result = holder.evaluate(recipe)
    matrix, squares = BlockMatrix.unchecked(*result.arrays), result.row_squares
    if symmetric:
        squares = np.bincount(matrix.block_rows(), result.norms**2, len(squares)).astype(float)
    excess, size = (
        holder.max(result.largest) / cutoff.far,
        holder.sum(squares).max(initial=0) ** 0.5,
    )
    return Normed(matrix, result.norms, holder, excess, size)


def product(cutoff: Cutoff, a: Normed, b: Normed | None, symmetric: bool = False) -> Normed:
    """a b, where None is the unit matrix; see `combine`."""
    return a if b is None else combine(cutoff, (1.0, a, b), symmetric=symmetric)
