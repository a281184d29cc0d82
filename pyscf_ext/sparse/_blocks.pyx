"""Patterns, copies and sums of block-sparse matrices: all that is not the product."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

cdef extern from *:
    void prefetch "__builtin_prefetch"(const void *address) nogil

# A "source" is where a block's data start in another array: ABSENT for a block of zeros, and
# -2 - start for a block that is stored there transposed. A "position" is the same, with the number
# of a block of another matrix in place of its start.
cdef enum:
    ABSENT = -1


def block_offsets(
    const int32_t[::1] row_sizes, const int32_t[::1] col_sizes, const int64_t[::1] indptr,
    const int32_t[::1] indices,
):
    """Where each block starts when they are packed in order, and the total."""
    result = np.empty(indices.shape[0] + 1, np.int64)
    cdef int64_t[::1] offsets = result
    cdef int64_t i, p, total = 0
    for i in range(row_sizes.shape[0]):
        for p in range(indptr[i], indptr[i + 1]):
            offsets[p] = total
            total += <int64_t>row_sizes[i] * col_sizes[indices[p]]
    offsets[indices.shape[0]] = total
    return result


def first_bad_row(const int64_t[::1] indptr, const int32_t[::1] indices, int64_t ncol):
    """The first row whose columns do not rise within [0, ncol), or -1."""
    cdef int64_t i, p, last
    for i in range(indptr.shape[0] - 1):
        last = -1
        for p in range(indptr[i], indptr[i + 1]):
            if not last < indices[p] < ncol:
                return i
            last = indices[p]
    return -1


def mirrored_pattern(
    const int32_t[::1] sizes, const int64_t[:, ::1] rows, const int32_t[::1] columns,
    const float[::1] pooled_norms,
):
    """indptr, indices, sources and norms of the rows in a product's pool and their mirror image."""
    cdef int64_t i, j, q, offset, nrow = sizes.shape[0]
    indptr = np.zeros(nrow + 1, np.int64)
    cdef int64_t[::1] cursor = indptr
    for i in range(nrow):
        cursor[i + 1] += rows[i, 0]
        for q in range(rows[i, 1], rows[i, 1] + rows[i, 0]):
            cursor[columns[q] + 1] += columns[q] != i
    np.cumsum(indptr, out=indptr)
    cursor = indptr.copy()
    result = indptr, *[np.empty(cursor[nrow], dtype) for dtype in (np.int32, np.int64, np.float32)]
    cdef int32_t[::1] indices = result[1]
    cdef int64_t[::1] sources = result[2]
    cdef float[::1] norms = result[3]
    for i in range(nrow):
        offset = rows[i, 2]
        for q in range(rows[i, 1], rows[i, 1] + rows[i, 0]):
            j = columns[q]
            indices[cursor[i]], sources[cursor[i]], norms[cursor[i]] = j, offset, pooled_norms[q]
            cursor[i] += 1
            if j != i:
                indices[cursor[j]], sources[cursor[j]] = i, -2 - offset
                norms[cursor[j]] = pooled_norms[q]
                cursor[j] += 1
            offset += <int64_t>sizes[i] * sizes[j]
    return result


def append_rows(
    const int32_t[::1] row_sizes, const int32_t[::1] col_sizes, const int64_t[:, ::1] rows,
    const int32_t[::1] columns, const float[::1] pooled_norms, const double[::1] pool,
    int64_t[::1] indptr, int32_t[::1] indices, int64_t[::1] offsets, float[::1] norms,
    double[::1] data, int threads,
):
    """Copy rows from a product's pool behind the indptr[0] blocks that the arrays already hold."""
    cdef int64_t i, q, p, offset, nrow = row_sizes.shape[0]
    cdef int64_t[::1] starts = np.empty(nrow + 1, np.int64)
    starts[0] = offsets[indptr[0]]
    for i in range(nrow):
        indptr[i + 1], starts[i + 1] = indptr[i] + rows[i, 0], starts[i] + rows[i, 3]
    for i in prange(nrow, nogil=True, schedule="static", num_threads=threads):
        if rows[i, 3]:
            memcpy(&data[starts[i]], &pool[rows[i, 2]], rows[i, 3] * sizeof(double))
        offset = starts[i]
        for q in range(rows[i, 0]):
            p = indptr[i] + q
            indices[p], norms[p] = columns[rows[i, 1] + q], pooled_norms[rows[i, 1] + q]
            offset = offset + <int64_t>row_sizes[i] * col_sizes[indices[p]]
            offsets[p + 1] = offset


def transposed_pattern(matrix):
    """indptr, indices and positions of the transpose."""
    cdef Blocks a = stored_view(matrix)
    cdef int64_t i, j, p, count = a.indptr[a.nrow]
    indptr = np.zeros(a.ncol + 1, np.int64)
    cdef int64_t[::1] cursor = indptr
    for p in range(count):
        cursor[a.indices[p] + 1] += 1
    np.cumsum(indptr, out=indptr)
    cursor = indptr.copy()
    result = indptr, np.empty(count, np.int32), np.empty(count, np.int64)
    cdef int32_t[::1] indices = result[1]
    cdef int64_t[::1] positions = result[2]
    for i in range(a.nrow):
        for p in range(a.indptr[i], a.indptr[i + 1]):
            j = a.indices[p]
            indices[cursor[j]], positions[cursor[j]] = i, -2 - p
            cursor[j] += 1
    return result


def symmetric_pattern(upper):
    """indptr, indices and positions of the symmetric matrix with this upper triangle."""
    cdef Blocks a = stored_view(upper)
    cdef int64_t i, j, p
    indptr = np.zeros(a.nrow + 1, np.int64)
    cdef int64_t[::1] cursor = indptr
    for i in range(a.nrow):
        cursor[i + 1] += a.indptr[i + 1] - a.indptr[i]
        for p in range(a.indptr[i], a.indptr[i + 1]):
            cursor[a.indices[p] + 1] += a.indices[p] != i
    np.cumsum(indptr, out=indptr)
    cursor = indptr.copy()
    result = indptr, np.empty(cursor[a.nrow], np.int32), np.empty(cursor[a.nrow], np.int64)
    cdef int32_t[::1] indices = result[1]
    cdef int64_t[::1] positions = result[2]
    for i in range(a.nrow):
        for p in range(a.indptr[i], a.indptr[i + 1]):
            j = a.indices[p]
            indices[cursor[i]], positions[cursor[i]] = j, p
            cursor[i] += 1
            if j != i:
                indices[cursor[j]], positions[cursor[j]] = i, -2 - p
                cursor[j] += 1
    return result


def picked_norms(const float[::1] norms, const int64_t[::1] positions):
    """The norms at `positions`, none of which is absent."""
    result = np.empty(positions.shape[0], np.float32)
    cdef float[::1] out = result
    cdef int64_t q
    for q in range(positions.shape[0]):
        out[q] = norms[max(positions[q], -2 - positions[q])]
    return result


def row_squares(const int64_t[::1] indptr, const float[::1] norms):
    """The sum of the squared norms in each row."""
    result = np.zeros(indptr.shape[0] - 1)
    cdef double[::1] out = result
    cdef int64_t i, p
    for i in range(out.shape[0]):
        for p in range(indptr[i], indptr[i + 1]):
            out[i] += <double>norms[p] * norms[p]
    return result


def united_pattern(
    const int64_t[::1] indptr_a, const int32_t[::1] a, const int64_t[::1] indptr_b,
    const int32_t[::1] b,
):
    """indptr and indices of the blocks that are in either pattern."""
    result = np.zeros(indptr_a.shape[0], np.int64), np.empty(a.shape[0] + b.shape[0], np.int32)
    cdef int64_t[::1] indptr = result[0]
    cdef int32_t[::1] indices = result[1]
    cdef int64_t i, left, right, p = 0, q = 0, n = 0, beyond = <int64_t>1 << 32
    for i in range(1, indptr.shape[0]):
        while p < indptr_a[i] or q < indptr_b[i]:
            left = a[p] if p < indptr_a[i] else beyond
            right = b[q] if q < indptr_b[i] else beyond
            indices[n] = min(left, right)
            n += 1
            p += left <= right
            q += right <= left
        indptr[i] = n
    return result[0], result[1][:n].copy()


def larger_weights(
    const int64_t[::1] indptr_a, const int32_t[::1] a, const float[::1] norms_a,
    const int64_t[::1] indptr_b, const int32_t[::1] b, const float[::1] norms_b, float least,
):
    """indptr, indices and the larger norm of the blocks that are above `least` in either list."""
    cdef int64_t i, left, right, p = 0, q = 0, n = 0, beyond = <int64_t>1 << 32
    cdef int64_t room = a.shape[0] + b.shape[0]
    result = np.zeros_like(indptr_a), np.empty(room, np.int32), np.empty(room, np.float32)
    cdef int64_t[::1] indptr = result[0]
    cdef int32_t[::1] indices = result[1]
    cdef float[::1] norms = result[2]
    for i in range(1, indptr.shape[0]):
        while p < indptr_a[i] or q < indptr_b[i]:
            left = a[p] if p < indptr_a[i] else beyond
            right = b[q] if q < indptr_b[i] else beyond
            indices[n] = min(left, right)
            norms[n] = max(norms_a[p] if left <= right else 0, norms_b[q] if right <= left else 0)
            n += norms[n] > least
            p += left <= right
            q += right <= left
        indptr[i] = n
    return result[0], result[1][:n].copy(), result[2][:n].copy()


def locate(matrix, const int64_t[::1] indptr, const int32_t[::1] indices, int threads):
    """The position in `matrix` of each block of another pattern."""
    cdef Blocks a = stored_view(matrix)
    result = np.empty(indices.shape[0], np.int64)
    cdef int64_t[::1] positions = result
    cdef int64_t i, p, q
    for i in prange(a.nrow, nogil=True, schedule="static", chunksize=64, num_threads=threads):
        p = a.indptr[i]
        for q in range(indptr[i], indptr[i + 1]):
            while p < a.indptr[i + 1] and a.indices[p] < indices[q]:
                p = p + 1
            if p < a.indptr[i + 1] and a.indices[p] == indices[q]:
                positions[q] = p
            else:
                positions[q] = ABSENT
    return result


ctypedef fused real:
    float
    double


cdef inline void copy_block(
    real *out, int64_t m, int64_t n, const real *data, int64_t source
) noexcept nogil:
    cdef int64_t r, c
    if source >= 0:
        memcpy(out, data + source, m * n * sizeof(real))
    elif source == ABSENT:
        memset(out, 0, m * n * sizeof(real))
    else:
        data += -2 - source
        for r in range(m):
            for c in range(n):
                out[r * n + c] = data[c * m + r]


cdef inline void prefetch_block(const double *data, int64_t source) noexcept nogil:
    cdef int64_t line
    for line in range(5):
        prefetch(data + max(source, -2 - source) + 8 * line)


def gather(matrix, const double[::1] data, const int64_t[::1] sources, int threads):
    """Fill the blocks of `matrix` from their sources in `data`."""
    cdef Blocks a = view_of(matrix)
    cdef const double *start = &data[0] if data.shape[0] else NULL
    cdef int64_t i, p
    for i in prange(a.nrow, nogil=True, schedule="guided", num_threads=threads):
        for p in range(a.indptr[i], a.indptr[i + 1]):
            prefetch_block(start, sources[min(p + 6, sources.shape[0] - 1)])
            copy_block(
                a.data + a.offsets[p], a.row_sizes[i], a.col_sizes[a.indices[p]], start, sources[p]
            )


def picked_starts(
    source, const int32_t[::1] row_sizes, const int32_t[::1] col_sizes, const int64_t[::1] indptr,
    const int32_t[::1] indices, const int64_t[::1] positions,
):
    """`block_offsets` for the blocks of `source` at `positions`, in the format that they have."""
    cdef Blocks a = stored_view(source)
    result = np.zeros(indices.shape[0] + 1, np.int64)
    cdef int64_t[::1] starts = result
    cdef int64_t i, p, q
    for i in range(row_sizes.shape[0]):
        for q in range(indptr[i], indptr[i + 1]):
            p = max(positions[q], -2 - positions[q])
            if p == ABSENT:
                starts[q + 1] = starts[q] + <int64_t>row_sizes[i] * col_sizes[indices[q]]
            else:
                starts[q + 1] = starts[q] + a.offsets[p + 1] - a.offsets[p]
    return result


cdef void pick_row(
    const Blocks *a, const Blocks *b, int64_t i, const int64_t *positions
) noexcept nogil:
    cdef int64_t p, q, n, source, at, m = a.row_sizes[i], last = a.indptr[a.nrow] - 1
    for q in range(a.indptr[i], a.indptr[i + 1]):
        p, n, at = positions[q], a.col_sizes[a.indices[q]], a.offsets[q]
        source = b.offsets[p] if p >= 0 else ABSENT if p == ABSENT else -2 - b.offsets[-2 - p]
        p = positions[min(q + 6, last)]
        p = b.offsets[max(p, -2 - p, 0)]
        if not a.words:
            prefetch_block(b.data, p)
            copy_block[double](a.data + at, m, n, b.data, source)
            continue
        prefetch(b.words + p)
        prefetch(b.words + p + 16)
        copy_block[float](a.words + at, m, n, b.words, source)
        if a.offsets[q + 1] - at > m * n:
            copy_block[float](a.words + at + m * n, m, n, b.words + m * n, source)


def pick(matrix, source, const int64_t[::1] positions, int threads):
    """Fill `matrix`, laid out by `picked_starts`, with the blocks of `source` at `positions`."""
    cdef Blocks a = stored_view(matrix), b = stored_view(source)
    cdef int64_t i
    if positions.shape[0]:
        for i in prange(a.nrow, nogil=True, schedule="guided", num_threads=threads):
            pick_row(&a, &b, i, &positions[0])


cdef inline void add_scaled(double *out, const double *x, int64_t n, double alpha) noexcept nogil:
    cdef int64_t e
    for e in range(n):
        out[e] += alpha * x[e]


cdef void add_row(
    const Blocks *a, const Blocks *b, int64_t i, double alpha, double *buffer
) noexcept nogil:
    cdef int64_t q, size, p = a.indptr[i]
    for q in range(b.indptr[i], b.indptr[i + 1]):
        while a.indices[p] < b.indices[q]:
            p += 1
        size = a.offsets[p + 1] - a.offsets[p]
        add_scaled(a.data + a.offsets[p], load(b, q, size, buffer), size, alpha)


def combine(matrix, const double[::1] coefficients, terms, int threads):
    """Set `matrix`, whose pattern holds those of all `terms`, to their weighted sum."""
    cdef Blocks a = view_of(matrix)
    cdef char[::1] storage = np.empty(len(terms) * sizeof(Blocks), np.int8)
    cdef Blocks *views = <Blocks *>&storage[0]
    cdef double[:, ::1] buffers = block_buffers(matrix, threads)
    cdef int64_t i, t, first
    for t in range(coefficients.shape[0]):
        views[t] = stored_view(terms[t])
    for i in prange(a.nrow, nogil=True, schedule="guided", num_threads=threads):
        first = a.offsets[a.indptr[i]]
        memset(a.data + first, 0, (a.offsets[a.indptr[i + 1]] - first) * sizeof(double))
        for t in range(coefficients.shape[0]):
            if coefficients[t]:
                add_row(&a, views + t, i, coefficients[t], &buffers[threadid(), 0])


def scatter(matrix, const int64_t[::1] rows, const int64_t[::1] cols, const double[::1] data):
    """Add packed blocks, in any order, to those of `matrix`."""
    cdef Blocks a = view_of(matrix)
    cdef int64_t q, p, size, offset = 0
    for q in range(rows.shape[0]):
        p = find_block(a.indptr, a.indices, rows[q], cols[q])
        size = a.offsets[p + 1] - a.offsets[p]
        if size:
            add_scaled(a.data + a.offsets[p], &data[offset], size, 1.0)
        offset += size


cdef inline double inner(const double *x, const double *y, int64_t n) noexcept nogil:
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef int64_t e
    for e in range(0, n - 3, 4):
        s0 += x[e] * y[e]
        s1 += x[e + 1] * y[e + 1]
        s2 += x[e + 2] * y[e + 2]
        s3 += x[e + 3] * y[e + 3]
    for e in range(n & ~3, n):
        s0 += x[e] * y[e]
    return (s0 + s2) + (s1 + s3)


def block_norms(matrix, int threads):
    cdef Blocks a = stored_view(matrix)
    cdef double[:, ::1] buffers = block_buffers(matrix, threads)
    result = np.empty(a.indptr[a.nrow])
    cdef double[::1] norms = result
    cdef const double *x
    cdef int64_t i, p
    for i in prange(a.nrow, nogil=True, schedule="guided", num_threads=threads):
        for p in range(a.indptr[i], a.indptr[i + 1]):
            x = load(&a, p, size_of(&a, i, p), &buffers[threadid(), 0])
            norms[p] = sqrt(inner(x, x, size_of(&a, i, p)))
    return result


cdef void dot_row(
    const Blocks *a, const Blocks *b, int64_t i, double *out, bint by_orbital, double *of_a,
    double *of_b,
) noexcept nogil:
    cdef const double *x
    cdef const double *y
    cdef int64_t p, r, n, q = b.indptr[i], end = b.indptr[i + 1], m = a.row_sizes[i]
    for p in range(a.indptr[i], a.indptr[i + 1]):
        while q < end and b.indices[q] < a.indices[p]:
            q += 1
        if q == end or b.indices[q] != a.indices[p]:
            continue
        n = a.col_sizes[a.indices[p]] * (1 if by_orbital else m)
        x, y = load(a, p, size_of(a, i, p), of_a), load(b, q, size_of(a, i, p), of_b)
        for r in range(m if by_orbital else min(m, 1)):
            out[r] += inner(x + r * n, y + r * n, n)


def row_dots(first, second, bint by_orbital, int threads):
    """sum_j a_ij b_ij for each row; without `by_orbital` a block row's sum is in its first row."""
    cdef Blocks a = stored_view(first), b = stored_view(second)
    cdef double[:, ::1] buffers = block_buffers(first, 2 * threads)
    cdef const int64_t[::1] starts = first.row_starts
    result = np.zeros(starts[a.nrow] + 1)
    cdef double[::1] out = result
    cdef int64_t i, t
    for i in prange(a.nrow, nogil=True, schedule="guided", num_threads=threads):
        t = 2 * threadid()
        dot_row(&a, &b, i, &out[starts[i]], by_orbital, &buffers[t, 0], &buffers[t + 1, 0])
    return result[:starts[a.nrow]]


cdef void apply_row(
    const Blocks *a, int64_t i, const int64_t *starts, const double *vector, double *out,
    double *buffer,
) noexcept nogil:
    """out += (row i) vector; with no vector, the sums of absolute values."""
    cdef int64_t p, r, c, n
    cdef const double *block
    cdef double total
    for p in range(a.indptr[i], a.indptr[i + 1]):
        n, block = a.col_sizes[a.indices[p]], load(a, p, size_of(a, i, p), buffer)
        for r in range(a.row_sizes[i]):
            if vector:
                total = inner(block + r * n, vector + starts[a.indices[p]], n)
            else:
                total = 0
                for c in range(n):
                    total += fabs(block[r * n + c])
            out[r] += total


def apply(matrix, const double[::1] vector, int threads):
    """matrix @ vector; for None, the sum of absolute values in each row."""
    cdef Blocks a = stored_view(matrix)
    cdef double[:, ::1] buffers = block_buffers(matrix, threads)
    cdef const int64_t[::1] rows = matrix.row_starts, cols = matrix.col_starts
    cdef const double *x = NULL
    if vector is not None and vector.shape[0]:
        x = &vector[0]
    result = np.zeros(rows[a.nrow] + 1)
    cdef double[::1] out = result
    cdef int64_t i
    for i in prange(a.nrow, nogil=True, schedule="guided", num_threads=threads):
        apply_row(&a, i, &cols[0], x, &out[rows[i]], &buffers[threadid(), 0])
    return result[:rows[a.nrow]]
