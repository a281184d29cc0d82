"""Access to a BlockMatrix from other kernels."""

from libc.stdint cimport int32_t, int64_t


ctypedef struct Blocks:
    int64_t nrow
    int64_t ncol
    const int32_t *row_sizes
    const int32_t *col_sizes
    const int64_t *indptr
    const int32_t *indices
    const int64_t *offsets
    double *data


cdef inline Blocks view_of(matrix) except *:
    """Pointers into the arrays of a BlockMatrix, which the caller keeps alive."""
    matrix.verify()
    cdef const int32_t[::1] row_sizes = matrix.row_sizes, col_sizes = matrix.col_sizes
    cdef const int32_t[::1] indices = matrix.indices
    cdef const int64_t[::1] indptr = matrix.indptr, offsets = matrix.offsets
    cdef const double[::1] data = matrix.data
    cdef Blocks view
    view.nrow, view.ncol = row_sizes.shape[0], col_sizes.shape[0]
    view.row_sizes = &row_sizes[0] if view.nrow else NULL
    view.col_sizes = &col_sizes[0] if view.ncol else NULL
    view.indptr = &indptr[0]
    view.indices = &indices[0] if indices.shape[0] else NULL
    view.offsets = &offsets[0] if offsets.shape[0] else NULL
    view.data = <double *>&data[0] if data.shape[0] else NULL
    return view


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
