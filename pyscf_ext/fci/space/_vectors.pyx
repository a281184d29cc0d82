# dispatch: isa
"""Passes over whole blocks of a CI vector: the diagonal, transposition symmetry and S^2."""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t

from pyscf_ext.fci.space.rows cimport __builtin_prefetch, gather_rows, scatter_rows


cdef enum:
    TILE = 32  # rows that are transposed together
    RUN = 32  # and columns
    LINE = 256  # diagonal elements summed together

cdef struct Block:
    char *data
    int64_t rows, columns, stride  # the stride counts elements


cdef Block block_of(array):
    """A matrix of float64 or float32 with contiguous rows."""
    return Block(
        <char *><size_t>array.ctypes.data, array.shape[0], array.shape[1],
        array.strides[0] // array.itemsize,
    )


cdef inline int64_t row_start(int64_t i, int64_t columns, int triangle) noexcept nogil:
    """Where row i starts in a packed block: a triangle has its diagonal only if `triangle` > 0."""
    return i * (i + triangle) // 2 if triangle else i * columns


cdef void diagonal_row(
    double energy, const double *columns, const int32_t *occupied, int64_t count,
    const double *coulomb, int64_t stride, int64_t n, const double *c, bint add, double *out
) noexcept nogil:
    cdef double d[LINE]
    cdef const double *line
    cdef int64_t first = 0, j, k, m
    while first < n:
        m = min(<int64_t>LINE, n - first)
        for j in range(m):
            d[j] = energy + columns[first + j]
        for k in range(count):
            line = coulomb + occupied[k] * stride + first
            for j in range(m):
                d[j] += line[j]
        for j in range(m if c != NULL else 0):
            d[j] *= c[first + j]
        for j in range(m if add else 0):
            d[j] += out[first + j]
        for j in range(m):
            out[first + j] = d[j]
        first += m


def diagonal(
    const double[::1] row_energy, const double[::1] column_energy, const int32_t[:, ::1] occupied,
    const double[:, ::1] coulomb, int triangle, const double[::1] c, bint add, double[::1] out,
    int threads
):
    """out = d * c, or d if `c` is None, over a block or its packed triangle; with `add`, out +=.

    d[i, j] = row_energy[i] + column_energy[j] + sum_k coulomb[occupied[i, k], j].
    """
    cdef int64_t i, start, n = column_energy.shape[0], count = occupied.shape[1]
    cdef const int32_t *orbitals = &occupied[0, 0] if count else NULL
    cdef const double *factors = NULL
    if c is not None:
        factors = &c[0]
    for i in prange(row_energy.shape[0], nogil=True, num_threads=threads, schedule="static",
                    chunksize=TILE):
        start = row_start(i, n, triangle)
        diagonal_row(
            row_energy[i], &column_energy[0], orbitals + i * count, count, &coulomb[0, 0], n,
            row_start(i + 1, n, triangle) - start, factors + start if factors != NULL else NULL,
            add, &out[0] + start,
        )


cdef inline void prefetch_columns(
    const floating *b, int64_t stride, int64_t start, int64_t stop
) noexcept nogil:
    """The processor does not foresee a walk down the columns."""
    cdef int64_t row, line
    for row in range(start, min(start + RUN, stop)):
        for line in range(<int64_t>(TILE * sizeof(floating) // 64 + 1)):
            __builtin_prefetch(<char *>(b + row * stride) + 64 * line)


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
                prefetch_columns(&b[0, first], b.strides[0] // 8, j + RUN, stop)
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
                prefetch_columns(&b[0, first], b.strides[0] // 8, j + RUN, stop)
            for i in range(max(first, j) if square else first, min(first + TILE, a.shape[0])):
                total = a[i, j] + sign * b[j, i]
                a[i, j] = total
                b[j, i] = sign * total


cdef void fold_rows(
    floating *a, Block left, Block right, int32_t sign, double factor, int64_t first, double *packed
) noexcept nogil:
    """`fold` for a tile of rows."""
    cdef floating *b = <floating *>right.data
    cdef int triangle = sign if a == b else 0
    cdef int64_t i, j, last = min(first + TILE, left.rows), full = first if a == b else left.columns
    cdef double *row
    cdef char *rows[TILE]
    cdef int32_t signs[TILE]
    for i in range(first, last):
        row = packed + row_start(i, left.columns, triangle)
        rows[i - first], signs[i - first] = <char *>row, sign
        for j in range(full):
            row[j] = a[i * left.stride + j]
        for j in range(full, i if triangle else full):
            row[j] = <double>a[i * left.stride + j] + sign * a[j * left.stride + i]
        if triangle > 0:
            row[i] = sqrt(2.0) * a[i * left.stride + i]
    for j in range((full + RUN - 1) // RUN):
        prefetch_columns(b + first, right.stride, (j + 1) * RUN, full)
        scatter_rows(b + first, right.stride, rows, False, signs, last - first, j * RUN,
                     min((j + 1) * RUN, full))
    j = row_start(last, left.columns, triangle)
    for i in range(row_start(first, left.columns, triangle), j):
        packed[i] *= factor


def fold(a, b, int sign, double factor, double[::1] packed, int threads):
    """packed = factor * (a + sign * b.T), over sqrt(2) on a square block's diagonal."""
    cdef Block left = block_of(a), right = block_of(b)
    cdef double *data = &packed[0] if packed.shape[0] else NULL
    cdef bint narrow = a.itemsize == 4
    cdef int64_t tile
    for tile in prange((left.rows + TILE - 1) // TILE, nogil=True, num_threads=threads,
                       schedule="dynamic"):
        if narrow:
            fold_rows(<float *>left.data, left, right, sign, factor, tile * TILE, data)
        else:
            fold_rows(<double *>left.data, left, right, sign, factor, tile * TILE, data)


cdef void unfold_rows(
    floating *a, Block left, Block right, int32_t sign, int64_t first, const double *packed
) noexcept nogil:
    cdef floating *b = <floating *>right.data
    cdef int triangle = sign if a == b else 0
    cdef int64_t i, j, last = min(first + TILE, left.rows), full = first if a == b else left.columns
    cdef const double *row
    cdef char *rows[TILE]
    cdef int32_t signs[TILE]
    for i in range(first, last):
        row = packed + row_start(i, left.columns, triangle)
        rows[i - first], signs[i - first] = <char *>(a + i * left.stride), sign
        for j in range(i if triangle else left.columns):
            a[i * left.stride + j] = <floating>(sqrt(0.5) * row[j])
        if triangle:
            a[i * left.stride + i] = <floating>row[i] if sign > 0 else 0
            for j in range(first, i):
                a[j * left.stride + i] = sign * a[i * left.stride + j]
    for j in range((full + RUN - 1) // RUN):
        prefetch_columns(b + first, right.stride, (j + 1) * RUN, full)
        gather_rows(b + first, right.stride, rows, True, signs, last - first, j * RUN,
                    min((j + 1) * RUN, full))


def unfold(const double[::1] packed, int sign, a, b, int threads):
    """Fill a and b = sign * a.T from `packed`, keeping the norm."""
    cdef Block left = block_of(a), right = block_of(b)
    cdef const double *data = &packed[0] if packed.shape[0] else NULL
    cdef bint narrow = a.itemsize == 4
    cdef int64_t tile
    for tile in prange((left.rows + TILE - 1) // TILE, nogil=True, num_threads=threads,
                       schedule="dynamic"):
        if narrow:
            unfold_rows(<float *>left.data, left, right, sign, tile * TILE, data)
        else:
            unfold_rows(<double *>left.data, left, right, sign, tile * TILE, data)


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
