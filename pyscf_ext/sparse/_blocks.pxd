"""Access to a BlockMatrix from other kernels."""

from libc.math cimport fabsf
from libc.stdint cimport int32_t, int64_t


ctypedef struct Blocks:
    int64_t nrow
    int64_t ncol
    const int32_t *row_sizes
    const int32_t *col_sizes
    const int64_t *indptr
    const int32_t *indices
    const int64_t *offsets  # into `words` if there are any
    const int64_t *ends  # of each block; the next offset, unless blocks lie apart
    double *data
    float *words  # of a packed matrix, which has no `data`


cdef inline Blocks view_with(matrix, const int64_t[::1] offsets) except *:
    cdef const int32_t[::1] row_sizes = matrix.row_sizes, col_sizes = matrix.col_sizes
    cdef const int32_t[::1] indices = matrix.indices
    cdef const int64_t[::1] indptr = matrix.indptr
    cdef Blocks view
    view.nrow, view.ncol = row_sizes.shape[0], col_sizes.shape[0]
    view.row_sizes = &row_sizes[0] if view.nrow else NULL
    view.col_sizes = &col_sizes[0] if view.ncol else NULL
    view.indptr = &indptr[0]
    view.indices = &indices[0] if indices.shape[0] else NULL
    view.offsets = &offsets[0] if offsets.shape[0] else NULL
    view.ends, view.data, view.words = view.offsets + 1, NULL, NULL
    return view


cdef inline Blocks view_of(matrix) except *:
    """Pointers into the arrays of a BlockMatrix, which the caller keeps alive. Unpacks it."""
    matrix.verify()
    cdef const double[::1] data = matrix.data
    cdef Blocks view = view_with(matrix, matrix.offsets)
    view.data = <double *>&data[0] if data.shape[0] else NULL
    return view


cdef inline Blocks stored_view(matrix) except *:
    """As `view_of`, but a packed matrix stays so. Read its blocks with `load`."""
    packed = getattr(matrix, "packed", None)
    if packed is None:
        return view_of(matrix)
    cdef const float[::1] words = packed.words
    cdef Blocks view = view_with(matrix, packed.starts)
    view.words = <float *>&words[0]
    if matrix.ends is not None:
        view.ends = <const int64_t *><size_t>matrix.ends.ctypes.data
    return view


cdef inline object block_buffers(matrix, int count):
    """(count, n): each row has room for any block of `matrix`, and cache lines of its own."""
    import numpy
    largest = int(matrix.row_sizes.max(initial=0)) * int(matrix.col_sizes.max(initial=0))
    return numpy.empty((count, largest + 16))


cdef inline int64_t size_of(const Blocks *a, int64_t i, int64_t p) noexcept nogil:
    """The elements of block p, which lies in row i."""
    return <int64_t>a.row_sizes[i] * a.col_sizes[a.indices[p]]


cdef inline const double *load(
    const Blocks *a, int64_t p, int64_t size, double *buffer
) noexcept nogil:
    """The numbers of block p: where they are, or unpacked into `buffer`."""
    if not a.words:
        return a.data + a.offsets[p]
    cdef const float *words = a.words + a.offsets[p]
    cdef int64_t e
    if a.ends[p] - a.offsets[p] > size:
        for e in range(size):
            buffer[e] = <double>words[e] + <double>words[size + e]
    else:
        for e in range(size):
            buffer[e] = words[e]
    return buffer


cdef inline double element(const Blocks *a, int64_t p, int64_t size, int64_t e) noexcept nogil:
    """One of the numbers that `load` gives."""
    if not a.words:
        return a.data[a.offsets[p] + e]
    cdef const float *word = a.words + a.offsets[p] + e
    return <double>word[0] + (word[size] if a.offsets[p + 1] - a.offsets[p] > size else 0)


cdef inline float flushed(double x) noexcept nogil:
    """In float32, and never so small that a product with it is a slow subnormal number."""
    cdef float rounded = <float>x
    return 0 if fabsf(rounded) < <float>1e-25 else rounded


cdef inline void store(float *words, const double *x, int64_t size, bint wide) noexcept nogil:
    """Pack one block."""
    cdef int64_t e
    for e in range(size):
        words[e] = flushed(x[e])
    for e in range(size * wide):
        words[size + e] = flushed(x[e] - words[e])


cdef inline int64_t find_block(
    const int64_t *indptr, const int32_t *indices, int64_t i, int64_t j
) noexcept nogil:
    """The position of block (i, j), or -1 if it is absent."""
    cdef int64_t low = indptr[i], high = indptr[i + 1], middle
    while low < high:
        middle = (low + high) >> 1
        if indices[middle] < j:
            low = middle + 1
        else:
            high = middle
    return low if low < indptr[i + 1] and indices[low] == j else -1
