"""Conversion between block rows and dense or compressed sparse rows, and finding blocks."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t

from pyscf_ext.sparse._blocks cimport Blocks, find_block, view_of

ctypedef fused index_t:
    int32_t
    int64_t


def dense_norms(
    const double[:, ::1] dense, const int64_t[::1] rows, const int64_t[::1] cols, int threads
):
    """The Frobenius norm of every block, and whether it holds anything but zeros."""
    shape = rows.shape[0] - 1, cols.shape[0] - 1
    result = np.zeros(shape), np.zeros(shape, np.uint8)
    cdef double[:, ::1] squares = result[0]
    cdef unsigned char[:, ::1] filled = result[1]
    cdef int64_t i, j, r, c
    for i in prange(rows.shape[0] - 1, nogil=True, schedule="static", num_threads=threads):
        for r in range(rows[i], rows[i + 1]):
            for j in range(cols.shape[0] - 1):
                for c in range(cols[j], cols[j + 1]):
                    squares[i, j] += dense[r, c] * dense[r, c]
                    filled[i, j] |= dense[r, c] != 0
    return np.sqrt(result[0]), result[1].view(bool)


def copy_dense(matrix, const double[:, ::1] dense, bint to_dense, int threads):
    """Copy the blocks of `matrix` from or to their places in `dense`."""
    cdef Blocks a = view_of(matrix)
    cdef const int64_t[::1] rows = matrix.row_starts, cols = matrix.col_starts
    cdef int64_t i, p, r, c, n
    cdef double *block
    cdef double *line
    for i in prange(a.nrow, nogil=True, schedule="guided", num_threads=threads):
        for p in range(a.indptr[i], a.indptr[i + 1]):
            n = a.col_sizes[a.indices[p]]
            for r in range(a.row_sizes[i] if n else 0):
                block = a.data + a.offsets[p] + r * n
                line = <double *>&dense[rows[i] + r, cols[a.indices[p]]]
                for c in range(n):
                    if to_dense:
                        line[c] = block[c]
                    else:
                        block[c] = line[c]


def csr_pattern(
    const index_t[::1] indptr, const index_t[::1] indices, const int64_t[::1] row_order,
    const int64_t[::1] row_starts, const int32_t[::1] block_of, int64_t ncol,
):
    """indptr and unsorted indices of the blocks that hold an element of a CSR matrix."""
    cdef int64_t i, r, e, j, n = 0, nrow = row_starts.shape[0] - 1
    result = np.zeros(nrow + 1, np.int64), np.empty(indices.shape[0] + 1, np.int32)
    cdef int64_t[::1] ends = result[0], seen = np.full(ncol, -1, np.int64)
    cdef int32_t[::1] columns = result[1]
    for i in range(nrow):
        for r in range(row_starts[i], row_starts[i + 1]):
            for e in range(indptr[row_order[r]], indptr[row_order[r] + 1]):
                j = block_of[indices[e]]
                columns[n] = j
                n += seen[j] != i
                seen[j] = i
        ends[i + 1] = n
    return result[0], result[1][:n].copy()


def add_csr(
    matrix, const index_t[::1] indptr, const index_t[::1] indices, const double[::1] data,
    const int64_t[::1] row_order, const int32_t[::1] block_of, const int32_t[::1] within,
    int threads,
):
    """Add the elements of a CSR matrix; its column c is column within[c] of block_of[c]."""
    cdef Blocks a = view_of(matrix)
    cdef const int64_t[::1] rows = matrix.row_starts
    cdef int64_t i, r, e, j, p, row, last
    for i in prange(a.nrow, nogil=True, schedule="guided", num_threads=threads):
        last = -1
        p = 0
        for r in range(a.row_sizes[i]):
            row = row_order[rows[i] + r]
            for e in range(indptr[row], indptr[row + 1]):
                j = block_of[indices[e]]
                if j != last:
                    last = j
                    p = p + 1
                    if not (a.indptr[i] <= p < a.indptr[i + 1] and a.indices[p] == j):
                        p = find_block(a.indptr, a.indices, i, j)
                a.data[a.offsets[p] + r * a.col_sizes[j] + within[indices[e]]] += data[e]


def fill_csr(
    matrix, const index_t[::1] indptr, index_t[::1] indices, double[::1] data,
    const int64_t[::1] row_order, const int64_t[::1] col_order, int threads,
):
    """Write every stored element to its row of a CSR matrix."""
    cdef Blocks a = view_of(matrix)
    cdef const int64_t[::1] rows = matrix.row_starts, cols = matrix.col_starts
    cdef int64_t i, r, p, c, n, e
    for i in prange(a.nrow, nogil=True, schedule="guided", num_threads=threads):
        for r in range(a.row_sizes[i]):
            e = indptr[row_order[rows[i] + r]]
            for p in range(a.indptr[i], a.indptr[i + 1]):
                n = a.col_sizes[a.indices[p]]
                for c in range(n):
                    indices[e + c] = col_order[cols[a.indices[p]] + c]
                    data[e + c] = a.data[a.offsets[p] + r * n + c]
                e = e + n


def strongest(
    const index_t[::1] indptr, const index_t[::1] indices, const double[::1] data, int64_t count,
    int threads,
):
    """Columns and sizes, both (n, count), of the largest off-diagonal elements of CSR rows."""
    cdef int64_t i, e, q, n = indptr.shape[0] - 1
    result = np.zeros((n, count), np.int64), np.zeros((n, count))
    cdef int64_t[:, ::1] columns = result[0]
    cdef double[:, ::1] sizes = result[1]
    for i in prange(n, nogil=True, schedule="static", num_threads=threads):
        for e in range(indptr[i], indptr[i + 1]):
            if fabs(data[e]) > sizes[i, count - 1] and indices[e] != i:
                q = count - 1
                while q and sizes[i, q - 1] < fabs(data[e]):
                    sizes[i, q], columns[i, q] = sizes[i, q - 1], columns[i, q - 1]
                    q = q - 1
                sizes[i, q], columns[i, q] = fabs(data[e]), indices[e]
    return result


def best_cuts(const double[:, ::1] band, double cost):
    """Sizes of consecutive blocks that hold most weight, less `cost` for each block.

    band[d, i] is the weight that joins i and i + d; a block has at most len(band) members.
    """
    cdef int64_t n = band.shape[1], end, size, d
    cdef double[::1] score = np.zeros(n + 1)
    cdef int64_t[::1] last = np.zeros(n + 1, np.int64)
    cdef double held
    for end in range(1, n + 1):
        held = -cost
        for size in range(1, min(end, band.shape[0]) + 1):
            for d in range(1, size):
                held += band[d, end - size]
            if size == 1 or score[end - size] + held >= score[end]:
                score[end], last[end] = score[end - size] + held, size
    sizes = []
    while n:
        sizes.append(last[n])
        n -= last[n]
    return np.array(sizes[::-1], np.int32)
