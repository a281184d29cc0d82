# dispatch: isa
"""Passes over whole blocks of a CI vector: the diagonal, transposition symmetry and S^2."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy


cdef extern from "rows.h" nogil:
    void gather_rows(void *out, int64_t stride, double **rows, const int32_t *signs,
                     int64_t nrows, int64_t start, int64_t stop)
    void scatter_rows(const void *packed, int64_t stride, double **rows, const int32_t *signs,
                      int64_t nrows, int64_t start, int64_t stop)
    void __builtin_prefetch(const void *address)

cdef enum:
    TILE = 32  # rows that are transposed together
    RUN = 32  # and columns


def diagonal(
    const double[::1] row_energy, const double[::1] column_energy, const int32_t[:, ::1] occupied,
    const double[:, ::1] coulomb, const double[:, ::1] c, double[:, ::1] out, int threads
):
    """out = d * c, or d if `c` is None.

    d[i, j] = row_energy[i] + column_energy[j] + sum_k coulomb[occupied[i, k], j].
    """
    cdef int64_t i, j, k, n = out.shape[1]
    cdef bint multiply = c is not None
    cdef double *row
    cdef const double *line
    for i in prange(out.shape[0], nogil=True, num_threads=threads, schedule="static"):
        row = &out[i, 0]
        for j in range(n):
            row[j] = row_energy[i] + column_energy[j]
        for k in range(occupied.shape[1]):
            line = &coulomb[occupied[i, k], 0]
            for j in range(n):
                row[j] += line[j]
        if multiply:
            for j in range(n):
                row[j] *= c[i, j]


cdef inline void prefetch_tile(
    const double[:, :] b, int64_t start, int64_t stop, int64_t column
) noexcept nogil:
    """The processor does not foresee a walk down the columns."""
    cdef int64_t row, line
    for row in range(start, min(start + RUN, stop)):
        for line in range(TILE // 8 + 1):
            __builtin_prefetch(&b[row, column] + 8 * line)


def mirrors(const double[:, ::1] a, const double[:, :] b, double sign, double tol, int threads):
    """Whether |a - sign * b.T| <= tol everywhere. NaN gives False."""
    cdef int64_t tile, first, i, j, stop = a.shape[1]
    cdef bint square = &a[0, 0] == &b[0, 0]
    cdef int32_t[::1] failed = np.zeros(threads, np.int32)
    for tile in prange((a.shape[0] + TILE - 1) // TILE, nogil=True, num_threads=threads,
                       schedule="dynamic"):
        if failed[threadid()]:
            continue
        first = tile * TILE
        for j in range(min(first + TILE, stop) if square else stop):
            if j % RUN == 0:
                prefetch_tile(b, j + RUN, stop, first)
            for i in range(first, min(first + TILE, a.shape[0])):
                if not fabs(a[i, j] - sign * b[j, i]) <= tol:
                    failed[threadid()] = 1
    return not failed.base.any()


def add_mirror(double[:, ::1] a, double[:, :] b, double sign, int threads):
    """a, b = a + sign * b.T, b + sign * a.T. They may be the same square block."""
    cdef int64_t tile, first, i, j, stop = a.shape[1]
    cdef bint square = &a[0, 0] == &b[0, 0]
    cdef double total
    for tile in prange((a.shape[0] + TILE - 1) // TILE, nogil=True, num_threads=threads,
                       schedule="dynamic"):
        first = tile * TILE
        for j in range(min(first + TILE, stop) if square else stop):
            if j % RUN == 0:
                prefetch_tile(b, j + RUN, stop, first)
            for i in range(max(first, j) if square else first, min(first + TILE, a.shape[0])):
                total = a[i, j] + sign * b[j, i]
                a[i, j] = total
                b[j, i] = sign * total


cdef inline int64_t row_start(int64_t i, int64_t columns, bint square, int sign) noexcept nogil:
    """Where row i starts in a packed block: a triangle with its diagonal only if sign > 0."""
    return i * (i + sign) // 2 if square else i * columns


cdef void fold_rows(
    const double[:, :] a, const double[:, :] b, int sign, int32_t mirror, int64_t first,
    int64_t last, double *packed
) noexcept nogil:
    """packed = a + mirror * b.T, for a tile of rows and off a square block's diagonal."""
    cdef bint square = &a[0, 0] == &b[0, 0]
    cdef int64_t i, j, columns = a.shape[1], full = first if square else columns
    cdef double *rows[TILE]
    cdef int32_t signs[TILE]
    for i in range(first, last):
        rows[i - first], signs[i - first] = packed + row_start(i, columns, square, sign), mirror
        memcpy(rows[i - first], &a[i, 0], full * sizeof(double))
        for j in range(full, i if square else full):
            rows[i - first][j] = a[i, j] + mirror * a[j, i]
    for j in range((full + RUN - 1) // RUN if mirror else 0):
        prefetch_tile(b, (j + 1) * RUN, full, first)
        scatter_rows(&b[0, first], b.strides[0] // 8, rows, signs, last - first, j * RUN,
                     min((j + 1) * RUN, full))


def fold(
    const double[:, :] a, const double[:, :] b, int sign, factors, const double[::1] diagonal,
    const double[::1] x, double[::1] packed, int threads
):
    """packed = f * a + g * b.T, or h * a on a square block's diagonal, for `factors` (f, g, h).

    Rows are contiguous. g is 0 or +-f. Unless `x` is None, diagonal * x is added.
    """
    cdef int64_t tile, first, last, i, stop = a.shape[1]
    cdef bint square = &a[0, 0] == &b[0, 0], add = x is not None
    cdef double f = factors[0], h = factors[2] / f
    cdef double *data = &packed[0] if packed.shape[0] else NULL
    cdef int32_t mirror = round(factors[1] / f)
    for tile in prange((a.shape[0] + TILE - 1) // TILE, nogil=True, num_threads=threads,
                       schedule="dynamic"):
        first = tile * TILE
        last = min(first + TILE, a.shape[0])
        fold_rows(a, b, sign, mirror, first, last, data)
        if square and sign > 0:
            for i in range(first, last):
                packed[row_start(i, stop, square, sign) + i] = h * a[i, i]
        for i in range(row_start(first, stop, square, sign), row_start(last, stop, square, sign)):
            packed[i] = f * packed[i] + diagonal[i] * x[i] if add else f * packed[i]


cdef void unfold_rows(
    const double *packed, int sign, double[:, :] a, double[:, :] b, int64_t first, int64_t last
) noexcept nogil:
    cdef bint square = &a[0, 0] == &b[0, 0]
    cdef int64_t i, j, columns = a.shape[1], full = first if square else columns
    cdef const double *row
    cdef double *rows[TILE]
    cdef int32_t signs[TILE]
    for i in range(first, last):
        row = packed + row_start(i, columns, square, sign)
        rows[i - first], signs[i - first] = &a[i, 0], sign
        for j in range(i if square else columns):
            rows[i - first][j] = sqrt(0.5) * row[j]
        if square:
            a[i, i] = row[i] if sign > 0 else 0
            for j in range(first, i):
                a[j, i] = sign * a[i, j]
    for j in range((full + RUN - 1) // RUN):
        prefetch_tile(b, (j + 1) * RUN, full, first)
        gather_rows(&b[0, first], b.strides[0] // 8, rows, signs, last - first, j * RUN,
                    min((j + 1) * RUN, full))


def unfold(const double[::1] packed, int sign, double[:, :] a, double[:, :] b, int threads):
    """Fill a and b = sign * a.T from `packed`, keeping the norm."""
    cdef const double *data = &packed[0] if packed.shape[0] else NULL
    cdef int64_t tile
    for tile in prange((a.shape[0] + TILE - 1) // TILE, nogil=True, num_threads=threads,
                       schedule="dynamic"):
        unfold_rows(data, sign, a, b, tile * TILE, min((tile + 1) * TILE, a.shape[0]))


def take(
    const double[:, ::1] dense, const int64_t[::1] rows, const int64_t[::1] columns,
    double[:, ::1] block, int threads
):
    """block = dense[rows][:, columns]"""
    cdef int64_t i, j
    for i in prange(block.shape[0], nogil=True, num_threads=threads, schedule="static"):
        for j in range(block.shape[1]):
            block[i, j] = dense[rows[i], columns[j]]


def put(
    double[:, ::1] dense, const int64_t[::1] rows, const int64_t[::1] columns,
    const double[:, ::1] block, int threads
):
    """The inverse of `take`."""
    cdef int64_t i, j
    for i in prange(block.shape[0], nogil=True, num_threads=threads, schedule="static"):
        for j in range(block.shape[1]):
            dense[rows[i], columns[j]] = block[i, j]


def subtract_spin_flips(
    const int64_t[::1] rows, const int32_t[:, :, ::1] moves, const int64_t[::1] start,
    const int32_t[:, ::1] flips, const double[::1] c, const int64_t[::1] offsets,
    double[:, ::1] out, int threads
):
    """out -= sum over p != q of E^alpha_pq E^beta_qp c, for the given rows of one block.

    moves[I] lists (pq, J, sign) for each <I|E^alpha_pq|J>, and flips[start[pq]:start[pq + 1]]
    lists (column I, column J, sign) for each <I|E^beta_qp|J>. Row J of c starts at offsets[J].
    """
    cdef int64_t i, m, k
    cdef const double *source
    cdef const int32_t *move
    cdef double *target
    for i in prange(out.shape[0], nogil=True, num_threads=threads, schedule="static"):
        target = &out[i, 0]
        for m in range(moves.shape[1]):
            move = &moves[rows[i], m, 0]
            source = &c[0] + offsets[move[1]]
            for k in range(start[move[0]], start[move[0] + 1]):
                target[flips[k, 0]] -= move[2] * flips[k, 2] * source[flips[k, 1]]
