# dispatch: isa
"""Products with a dense square array that holds mostly zeros."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t


cdef extern from "strips.h" nogil:
    enum:
        STRIP
        CHUNK_BYTES

    void strips_times(int64_t n, const int64_t *start, const int32_t *index, const double *values,
                      const double *x, int64_t width, double *rows, double *out)
    void strips_times_single(int64_t n, const int64_t *start, const int32_t *index,
                             const float *values, const float *x, int64_t width, float *rows,
                             float *out)
    void strip_gram(int64_t n, int64_t s, const int64_t *start, const int32_t *index,
                    const double *y, int64_t k, double *out)
    void strip_gram_single(int64_t n, int64_t s, const int64_t *start, const int32_t *index,
                           const float *y, int64_t k, double *out)


cdef enum:
    LINE = 64  # bytes of a cache line


def pack(const double[:, ::1] matrix, double fullest):
    """(start, index, values) of `strips.h`, or None if they would hold more than this part."""
    cdef int64_t n = matrix.shape[0], strips = (n + STRIP - 1) // STRIP, s, r, j, p = 0
    cdef int64_t room = <int64_t> (fullest * strips * n)
    cdef const double *rows[STRIP]
    cdef int64_t[::1] start = np.zeros(strips + 1, np.int64)
    cdef int32_t[::1] index = np.empty(room + n, np.int32)
    with nogil:
        for s in range(strips):
            for r in range(STRIP):
                rows[r] = &matrix[min(s * STRIP + r, n - 1), 0]
            for j in range(n):
                index[p] = j
                p += (rows[0][j] != 0) | (rows[1][j] != 0) | (rows[2][j] != 0) | (rows[3][j] != 0)
            start[s + 1] = p
            if p > room:
                break
    if not 0 < p <= room:
        return None
    cdef double[:, ::1] values = np.empty((p, STRIP))
    with nogil:
        for s in range(strips):
            for p in range(start[s], start[s + 1]):
                for r in range(STRIP):
                    values[p, r] = matrix[min(s * STRIP + r, n - 1), index[p]]
    return np.asarray(start), np.array(index[: start[strips]]), np.asarray(values)


def times(const int64_t[::1] start, const int32_t[::1] index, values, x, int threads):
    """The product with `x` (n, k), which is in Fortran's order and of the type of `values`."""
    cdef int64_t n = x.shape[0], k = x.shape[1], size = x.itemsize
    cdef int64_t width = CHUNK_BYTES // size, chunk, first, count
    result = np.empty_like(x, order="F")
    cdef const unsigned char[:, ::1] given = x.T.view(np.uint8), factors = values.view(np.uint8)
    cdef unsigned char[:, ::1] out = result.T.view(np.uint8)
    cdef unsigned char[:, ::1] space = np.empty((threads, n * CHUNK_BYTES + LINE), np.uint8)
    cdef unsigned char *rows
    for chunk in prange((k + width - 1) // width, nogil=True, num_threads=threads,
                        schedule="dynamic"):
        first = chunk * width
        count = min(width, k - first)
        rows = &space[threadid(), 0]
        rows = rows + (LINE - <size_t> rows % LINE)
        if size == 8:
            strips_times(n, &start[0], &index[0], <const double *> &factors[0, 0],
                         <const double *> &given[first, 0], count, <double *> rows,
                         <double *> &out[first, 0])
        else:
            strips_times_single(n, &start[0], &index[0], <const float *> &factors[0, 0],
                                <const float *> &given[first, 0], count, <float *> rows,
                                <float *> &out[first, 0])
    return result


def gram(const int64_t[::1] start, const int32_t[::1] index, y, int threads):
    """Y Y^T in float64 where the strips have elements, and zero elsewhere; `y` is (n, k)."""
    cdef int64_t n = y.shape[0], size = y.itemsize, strips = start.shape[0] - 1, s
    cdef int64_t k = (y.shape[1] * size + LINE - 1) // LINE * LINE // size
    space = np.zeros(strips * STRIP * k * size + LINE, np.uint8)
    space = space[-space.ctypes.data % LINE :][: len(space) - LINE]
    rows = space.view(y.dtype).reshape(-1, k)[:n, : y.shape[1]]
    for s in range(0, y.shape[1], LINE):  # so many columns are transposed within the cache
        rows[:, s : s + LINE] = y[:, s : s + LINE]
    cdef const unsigned char[::1] given = space
    cdef double[:, ::1] out = np.zeros((n, n))
    for s in prange(strips, nogil=True, num_threads=threads, schedule="dynamic", chunksize=8):
        if size == 8:
            strip_gram(n, s, &start[0], &index[0], <const double *> &given[0], k, &out[0, 0])
        else:
            strip_gram_single(n, s, &start[0], &index[0], <const float *> &given[0], k, &out[0, 0])
    return np.asarray(out)
