"""Matrices that the local orbitals are made from."""

from collections.abc import Callable

import numpy as np

from pyscf_ext import sparse
from pyscf_ext.sparse import BlockMatrix
from pyscf_ext.sparse.weighted import (
    Cutoff,
    Holder,
    Normed,
    Weights,
    combine,
    largest_weights,
    weights_matrix,
)

INNER = 0.3  # intermediate results are cut at this fraction of the tolerance
_MEETING = 0.1, 0.2  # blocks that count as large, and what signs and directions leave of their sum


def holder_of(matrix: object) -> Holder:
    """That of a BlockMatrix, or of a matrix that is divided among ranks."""
    if not hasattr(matrix, "layout"):
        return Holder()
    return sparse.mpi.MidpointHolder(matrix.layout)


def meeting_weights(rows: Normed, least: float) -> Weights:
    """How much the orbitals of two groups meet on any third: sum_k |X_ik| |X_jk|, roughly.

    Weights under `least` are left out.
    """
    sizes = weights_matrix(rows.weights)
    # Small blocks count only against large ones, which keeps the product short.
    large = rows.like(sizes.filtered(_MEETING[0]))
    meeting = combine(Cutoff.uniform(least, 0.1), (_MEETING[1], large, rows.like(sizes.T)))
    return largest_weights([meeting.weights, meeting.T.weights], least)


def identity(like: Normed) -> Normed:
    """The unit matrix with the row blocks of `like`."""
    return like.like(like.holder.owned(BlockMatrix.identity(like.matrix.row_sizes)))


def within_groups(matrix: Normed, function: Callable[[np.ndarray], np.ndarray]) -> Normed:
    """The block-diagonal matrix of `function` of each stack (count, m, m) of diagonal blocks."""
    return matrix.like(matrix.matrix.restricted(identity(matrix).matrix).map_diagonal(function))


def group_eigenvectors(matrix: Normed) -> Normed:
    """The eigenvectors of each diagonal block of a symmetric matrix, as rows."""
    return within_groups(matrix, lambda stack: np.linalg.eigh(stack)[1].transpose(0, 2, 1))


def selection(sizes: np.ndarray, chosen: np.ndarray, holder: Holder | None = None) -> Normed:
    """The rows of the unit matrix that the mask `chosen` names; each stays in its group."""
    groups = np.arange(len(sizes))
    group = np.repeat(groups, sizes)[chosen]
    counts = np.bincount(group, minlength=len(sizes))
    matrix = BlockMatrix(counts, sizes, np.arange(len(sizes) + 1), groups)
    row = np.arange(len(group)) - matrix.row_starts[group]
    col = np.flatnonzero(chosen) - matrix.col_starts[group]
    matrix.data[matrix.offsets[group] + row * sizes[group] + col] = 1
    return Normed.of(matrix if holder is None else holder.owned(matrix), holder)
