# The micro-kernels of tiles.h. Those that take `void *` are macros for double and float alike.

from cython cimport floating
from libc.stdint cimport int32_t, int64_t


cdef extern from "tiles.h" nogil:
    enum:
        VECTOR_BYTES
        LINK_TILE
        MAX_PACKED
        ROW_TILE

    void gather_rows(void *out, int64_t stride, double **rows, const int32_t *signs,
                     int64_t nrows, int64_t start, int64_t stop)
    void scatter_rows(const void *packed, int64_t stride, double **rows, const int32_t *signs,
                      int64_t nrows, int64_t start, int64_t stop)
    void apply_paired(void *out, const void *packed, int64_t n, const void *block,
                      const int32_t *links, int64_t count, bint negative, void *sums)
    void apply_crossed(void *out_i, const void *in_i, int64_t np, void *out_j, const void *in_j,
                       int64_t nq, const void *block, const int32_t *links, int64_t count,
                       bint negative)
    void apply_weighted(void *out, const void *packed, int64_t width, const void *weights,
                        const void *own, const int32_t *pair, int64_t norb,
                        const int32_t *members, int64_t count, int64_t following)
    void apply_family(void *out, const void *packed, int64_t width, const void *matrix,
                      int64_t stride, const int32_t *members, int64_t count, int64_t following,
                      int64_t *rows, void *strip)
    void link_outer(double *total, const double *bra, int64_t np, const double *ket, int64_t nq,
                    const int32_t *links, int64_t count)
    void family_outer(double *total, int64_t stride, const double *bra, const int32_t *left,
                      int64_t nleft, const double *ket, const int32_t *right, int64_t nright,
                      int64_t width, bint lower)


cdef inline bint is_zero(const floating *values, int64_t count) noexcept nogil:
    """A first guess has a few hundred elements, so most of the work on it can be skipped."""
    cdef int64_t i
    for i in range(count):
        if values[i] != 0:
            return False
    return True


cdef inline object aligned_rows(int64_t rows, int64_t length, object dtype):
    """An empty (rows, >= length) array whose rows start on a cache line."""
    import numpy as np

    cdef int64_t nbytes = (length * np.dtype(dtype).itemsize // 64 + 1) * 64
    cdef unsigned char[::1] raw = np.empty(rows * nbytes + 64, np.uint8)
    cdef int64_t skip = (64 - <size_t>&raw[0] % 64) % 64
    return raw.base[skip:skip + rows * nbytes].view(dtype).reshape(rows, -1)
