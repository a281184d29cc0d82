# The copies of rows.h, which are macros for buffers of double and of float, and their helpers.

from cython cimport floating
from libc.stdint cimport int32_t, int64_t


cdef extern from "../space/rows.h" nogil:
    enum:
        VECTOR_BYTES

    void gather_rows(void *out, int64_t stride, char **rows, bint narrow, const int32_t *signs,
                     int64_t nrows, int64_t start, int64_t stop)
    void scatter_rows(const void *packed, int64_t stride, char **rows, bint narrow,
                      const int32_t *signs, int64_t nrows, int64_t start, int64_t stop)
    void __builtin_prefetch(const void *address)

cdef enum:
    NIRREP = 8
    MAX_LANES = 16

cdef struct Vector:
    char *data
    int64_t itemsize  # 8, or 4 for a kernel that works in float32


cdef inline Vector vector_of(array):
    return Vector(<char *><size_t>array.ctypes.data, array.itemsize)


cdef inline bint is_zero(const floating *values, int64_t count) noexcept nogil:
    """A first guess has few elements, so much of the work on it can be skipped."""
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
