"""The same-spin operator as a sparse matrix between strings.

Families meet a single replacement once for each other electron; in a half-filled space, that is
two fifths of their work. The matrix has each element once. Its columns come in blocks, whose rows
of a panel stay in the first-level cache.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy, memset

from pyscf_ext.fci.space.panels cimport Families, families_of


cdef struct Block:
    int64_t irrep, strings, first, width  # the columns from `first` on, among so many strings


cdef void sum_families(
    floating *dense, const floating *matrix, int64_t stride, const Families *groups,
    const Block *block
) noexcept nogil:
    """dense[string][column of the block]"""
    cdef const int64_t *start = groups.start + block.irrep * groups.nparents
    cdef const int32_t *members = groups.members
    cdef const floating *line
    cdef int64_t k, i, j, column
    memset(dense, 0, block.strings * block.width * sizeof(floating))
    for k in range(groups.nparents):
        for j in range(start[k], start[k + 1]):
            column = members[3 * j] - block.first
            if not 0 <= column < block.width:
                continue
            line = matrix + members[3 * j + 1] * stride
            for i in range(start[k], start[k + 1]):
                dense[members[3 * i] * block.width + column] += (
                    members[3 * i + 2] * members[3 * j + 2] * line[members[3 * i + 1]]
                )


cdef void compress(
    floating *dense, uint8_t *places, uint8_t *counts, const Block *block, int32_t *rows,
    uint8_t *columns, floating *values, double negligible
) noexcept nogil:
    """The longest rows come first: the processor then foresees where each ends."""
    cdef int64_t width = block.width, i, j, n, row = 0, element = 0
    cdef int64_t next_row[256]
    cdef int64_t next_element[256]
    cdef floating value
    memset(next_row, 0, sizeof(next_row))
    for i in range(block.strings):
        n = 0
        for j in range(width):
            value = dense[i * width + j]
            dense[i * width + n], places[i * width + n] = value, <uint8_t>j
            n += fabs(value) > negligible
        counts[i] = <uint8_t>n
        next_row[n] += 1
    for n in range(width, -1, -1):
        next_row[n], next_element[n], row, element = (
            row, element, row + next_row[n], element + n * next_row[n]
        )
    for i in range(block.strings):
        n = counts[i]
        rows[2 * next_row[n]], rows[2 * next_row[n] + 1] = <int32_t>i, <int32_t>n
        memcpy(values + next_element[n], dense + i * width, n * sizeof(floating))
        memcpy(columns + next_element[n], places + i * width, n)
        next_row[n] += 1
        next_element[n] += n


def build(
    const floating[:, ::1] matrix, families, const int64_t[:, ::1] blocks, int64_t room, int threads
):
    """The operator of `_same.sigma` for a symmetric matrix, in blocks of under 256 columns.

    A block is (irrep, its strings, first column, columns), and has at most `room` elements.
    Returns for each its rows (string, elements), which end with an empty one, and the elements'
    columns within the block and their values.
    """
    cdef Families groups = families_of(families)
    cdef int64_t count = blocks.shape[0], k, t
    cdef int64_t longest = np.asarray(blocks)[:, 1].max(), widest = np.asarray(blocks)[:, 3].max()
    dtype = np.float64 if floating is double else np.float32
    # What a symmetry that has no labels forbids is lost in the rounding of the other elements.
    cdef double negligible = 1e-3 * np.finfo(dtype).eps * np.abs(matrix).max()
    cdef int32_t[:, :, ::1] rows = np.zeros((count, longest + 2, 2), np.int32)
    cdef uint8_t[:, ::1] columns = np.empty((count, room + 1), np.uint8)
    cdef floating[:, ::1] values = np.empty((count, room + 1), dtype)
    cdef floating[:, ::1] dense = np.empty((threads, longest * widest), dtype)
    cdef uint8_t[:, ::1] places = np.empty((threads, longest * (widest + 1)), np.uint8)
    cdef const Block *block
    for k in prange(count, nogil=True, num_threads=threads, schedule="dynamic"):
        t, block = threadid(), <const Block *>&blocks[k, 0]
        sum_families(&dense[t, 0], &matrix[0, 0], matrix.shape[1], &groups, block)
        compress(&dense[t, 0], &places[t, longest], &places[t, 0], block, &rows[k, 0, 0],
                 &columns[k, 0], &values[k, 0], negligible)
    return rows.base, columns.base, values.base
