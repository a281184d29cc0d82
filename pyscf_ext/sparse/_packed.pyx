# dispatch: isa
"""Making packed matrices; `_storage.Packed` has the format."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport fabs, signbit
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy

from pyscf_ext.sparse._blocks cimport Blocks, block_buffers, load, size_of, store, stored_view


def starts_for(matrix, const uint8_t[::1] wide):
    """Where the blocks of `matrix` start in `words`, if those marked `wide` have two parts."""
    cdef Blocks a = stored_view(matrix)
    result = np.zeros(a.indptr[a.nrow] + 1, np.int64)
    cdef int64_t[::1] starts = result
    cdef int64_t i, p
    for i in range(a.nrow):
        for p in range(a.indptr[i], a.indptr[i + 1]):
            starts[p + 1] = starts[p] + (size_of(&a, i, p) << wide[p])
    return result


def convert(source, target, int threads):
    """Fill `target` with the numbers of `source`, on the same pattern but in its own format."""
    cdef Blocks a = stored_view(source), b = stored_view(target)
    cdef double[:, ::1] buffers = block_buffers(source, threads)
    cdef int64_t i, p, size
    cdef const double *block
    for i in prange(a.nrow, nogil=True, schedule="guided", num_threads=threads):
        for p in range(a.indptr[i], a.indptr[i + 1]):
            size = size_of(&a, i, p)
            block = load(&a, p, size, &buffers[threadid(), 0])
            if b.words:
                store(b.words + b.offsets[p], block, size, b.offsets[p + 1] - b.offsets[p] > size)
            else:
                memcpy(b.data + b.offsets[p], block, size * sizeof(double))


def append_rows(
    const int32_t[::1] row_sizes, const int32_t[::1] col_sizes, const int64_t[:, ::1] rows,
    const int32_t[::1] columns, const float[::1] pooled_norms, const double[::1] pool,
    int64_t[::1] indptr, int32_t[::1] indices, int64_t[::1] starts, float[::1] norms,
    float[::1] words, int threads,
):
    """`_blocks.append_rows` from a pool of words, in which a wide block has a negative norm."""
    cdef int64_t i, q, p, start, nrow = row_sizes.shape[0]
    cdef int64_t[::1] firsts = np.empty(nrow + 1, np.int64)
    cdef float norm
    firsts[0] = starts[indptr[0]]
    for i in range(nrow):
        indptr[i + 1], firsts[i + 1] = indptr[i] + rows[i, 0], firsts[i] + rows[i, 3]
    for i in prange(nrow, nogil=True, schedule="static", num_threads=threads):
        if rows[i, 3]:
            memcpy(&words[firsts[i]], &pool[rows[i, 2]], rows[i, 3] * sizeof(float))
        start = firsts[i]
        for q in range(rows[i, 0]):
            p, norm = indptr[i] + q, pooled_norms[rows[i, 1] + q]
            indices[p], norms[p] = columns[rows[i, 1] + q], fabs(norm)
            start = start + (<int64_t>row_sizes[i] * col_sizes[indices[p]] << (signbit(norm) != 0))
            starts[p + 1] = start


def add_weighted(base, matrix, const double[::1] v, result, int threads):
    """result_mn = base_mn + matrix_mn (v_m + v_n). All are on one pattern; `result` is packed."""
    cdef Blocks a = stored_view(base), b = stored_view(matrix), c = stored_view(result)
    cdef const int64_t[::1] first = matrix.row_starts
    cdef double[:, ::1] buffers = block_buffers(matrix, 2 * threads)
    cdef int64_t i, p, r, e, n, size
    cdef const double *x
    cdef const double *y
    cdef const double *right
    cdef double *out
    for i in prange(a.nrow, nogil=True, schedule="guided", num_threads=threads):
        out = &buffers[2 * threadid(), 0]
        for p in range(a.indptr[i], a.indptr[i + 1]):
            n, size, right = a.col_sizes[a.indices[p]], size_of(&a, i, p), &v[first[a.indices[p]]]
            x, y = load(&a, p, size, out), load(&b, p, size, &buffers[2 * threadid() + 1, 0])
            for r in range(a.row_sizes[i]):
                for e in range(n):
                    out[r * n + e] = x[r * n + e] + y[r * n + e] * (v[first[i] + r] + right[e])
            store(c.words + c.offsets[p], out, size, c.offsets[p + 1] - c.offsets[p] > size)
