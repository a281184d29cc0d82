# dispatch: isa
"""Making packed matrices; `_storage.Packed` has the format."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport fabs, signbit
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy, memset

from pyscf_ext.sparse._blocks cimport Blocks, block_buffers, load, size_of, store, stored_view


cdef inline bint is_wide(const Blocks *a, int64_t p, int64_t size) noexcept nogil:
    return a.offsets[p + 1] - a.offsets[p] > size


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
                store(b.words + b.offsets[p], block, size, is_wide(&b, p, size))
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


def starts_of_sum(terms, const int64_t[::1] indptr, const int32_t[::1] indices):
    """`starts` on a pattern that holds those of all `terms`: wide where any of them is."""
    result = np.zeros(indices.shape[0] + 1, np.int64)
    cdef int64_t[::1] starts = result
    cdef int64_t i, p, q
    cdef Blocks a
    for term in terms:
        a = stored_view(term)
        for i in range(a.nrow):
            p = indptr[i]
            for q in range(a.indptr[i], a.indptr[i + 1]):
                while indices[p] < a.indices[q]:
                    p += 1
                starts[p + 1] = max(starts[p + 1], a.offsets[q + 1] - a.offsets[q])
    return np.cumsum(result, out=result)


cdef void sum_row(
    const Blocks *a, int64_t i, const Blocks *terms, const double *coefficients, int64_t count,
    int64_t *cursors, double *total,
) noexcept nogil:
    cdef int64_t p, q, t, e, size
    cdef const float *words
    cdef double alpha
    for t in range(count):
        cursors[t] = terms[t].indptr[i]
    for p in range(a.indptr[i], a.indptr[i + 1]):
        size = size_of(a, i, p)
        memset(total, 0, size * sizeof(double))
        for t in range(count):
            q = cursors[t]
            if q == terms[t].indptr[i + 1] or terms[t].indices[q] != a.indices[p]:
                continue
            cursors[t], words, alpha = q + 1, terms[t].words + terms[t].offsets[q], coefficients[t]
            for e in range(size):
                total[e] += alpha * words[e]
            for e in range(size * is_wide(terms + t, q, size)):
                total[e] += alpha * words[size + e]
        store(a.words + a.offsets[p], total, size, is_wide(a, p, size))


def combine(matrix, const double[::1] coefficients, terms, int threads):
    """`_blocks.combine` for packed matrices; `matrix` is laid out by `starts_of_sum`."""
    cdef Blocks a = stored_view(matrix)
    cdef int64_t i, t, count = coefficients.shape[0]
    cdef char[::1] storage = np.empty(count * sizeof(Blocks), np.int8)
    cdef Blocks *views = <Blocks *>&storage[0]
    cdef double[:, ::1] buffers = block_buffers(matrix, threads)
    cdef int64_t[:, ::1] cursors = np.empty((threads, count + 16), np.int64)
    for t in range(count):
        views[t] = stored_view(terms[t])
    for i in prange(a.nrow, nogil=True, schedule="guided", num_threads=threads):
        t = threadid()
        sum_row(&a, i, views, &coefficients[0], count, &cursors[t, 0], &buffers[t, 0])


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
            store(c.words + c.offsets[p], out, size, is_wide(&c, p, size))
