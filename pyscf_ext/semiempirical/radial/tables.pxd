# Evaluation of `_radial.RadialTables`, for the kernels that use them.

from libc.stdint cimport int64_t

cdef enum:
    TERMS = 8  # coefficients of each polynomial piece


# One row of `RadialTables.index`.
cdef packed struct Table:
    int64_t offset
    int64_t pieces
    int64_t columns
    double density  # pieces per bohr


cdef inline const double *piece(
    const Table *table, const double *data, double r, double *t
) noexcept nogil:
    """The (TERMS, columns) coefficients that hold at distance r, and their variable t."""
    cdef int64_t k = min(<int64_t>(r * table.density), table.pieces - 1)
    t[0] = r * table.density - k
    return data + table.offset + k * TERMS * table.columns


cdef inline double value(const double *c, int64_t stride, double t) noexcept nogil:
    # Estrin's scheme: a third of the latency of Horner's.
    cdef double t2 = t * t
    return (
        (c[0] + c[stride] * t) + (c[2 * stride] + c[3 * stride] * t) * t2
        + ((c[4 * stride] + c[5 * stride] * t) + (c[6 * stride] + c[7 * stride] * t) * t2)
        * (t2 * t2)
    )


cdef inline double slope(const double *c, int64_t stride, double t) noexcept nogil:
    """The derivative with respect to t."""
    cdef double total = 0
    cdef int k
    for k in range(TERMS - 1, 0, -1):
        total = total * t + k * c[k * stride]
    return total
