"""Matrices that the local orbitals are made from."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from pyscf_ext.sparse import BlockMatrix
from pyscf_ext.sparse.weighted import Normed, Weights

INNER = 0.3  # intermediate results are cut at this fraction of the tolerance


def meeting_weights(rows: Normed) -> Weights:
    """How much the orbitals of two groups meet on any third: sum_k |X_ik| |X_jk|, roughly."""
    matrix = rows.matrix
    shape = len(matrix.row_sizes), len(matrix.col_sizes)
    sizes = scipy.sparse.csr_array((rows.norms, matrix.indices, matrix.indptr), shape, copy=True)
    # Small blocks count only against large ones, which keeps the product short.
    large = sizes.multiply(sizes > 0.1)
    meeting = large @ sizes.T * np.float32(0.2)  # signs and directions cancel most of it
    meeting = scipy.sparse.csr_array(meeting.maximum(meeting.T))
    meeting.sort_indices()
    return meeting.indptr.astype(np.int64), meeting.indices.astype(np.int32), meeting.data


def within_groups(matrix: Normed, function: Callable[[np.ndarray], np.ndarray]) -> Normed:
    """The block-diagonal matrix of `function` of each stack (count, m, m) of diagonal blocks."""
    diagonal = matrix.matrix.restricted(BlockMatrix.identity(matrix.matrix.row_sizes))
    return Normed.of(diagonal.map_diagonal(function))


def group_eigenvectors(matrix: Normed) -> Normed:
    """The eigenvectors of each diagonal block of a symmetric matrix, as rows."""
    return within_groups(matrix, lambda stack: np.linalg.eigh(stack)[1].transpose(0, 2, 1))


def selection(sizes: np.ndarray, chosen: np.ndarray) -> Normed:
    """The rows of the unit matrix that the mask `chosen` names; each stays in its group."""
    groups = np.arange(len(sizes))
    group = np.repeat(groups, sizes)[chosen]
    counts = np.bincount(group, minlength=len(sizes))
    matrix = BlockMatrix(counts, sizes, np.arange(len(sizes) + 1), groups)
    row = np.arange(len(group)) - matrix.row_starts[group]
    col = np.flatnonzero(chosen) - matrix.col_starts[group]
    matrix.data[matrix.offsets[group] + row * sizes[group] + col] = 1
    return Normed.of(matrix)
