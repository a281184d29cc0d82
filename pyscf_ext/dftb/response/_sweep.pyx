# dispatch: isa
"""Products with the transition charges, which are made a tile at a time and never stored."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int64_t
from libc.string cimport memset

from pyscf_ext._native.simd cimport VLEN


cdef extern from "tiles.h" nogil:
    enum:
        WIDTH
        HEIGHT
        AREA

    void build_tile(Py_ssize_t nsite, const int64_t *starts, const double *occupied,
                    const double *virtuals, double *tile)
    void spread_tile(Py_ssize_t nsite, Py_ssize_t count, const double *potentials,
                     const double *tile, double *part)
    void gather_tile(Py_ssize_t nsite, Py_ssize_t count, const double *part, const double *tile,
                     double *lanes)

TILE = HEIGHT, WIDTH


cdef struct Sweep:
    Py_ssize_t count, nocc, nvir
    bint given  # whether the amplitudes are input
    const double *scale  # (nocc, nvir)
    const double *diagonal  # (nocc, nvir); NULL for no denominators
    const double *shifts  # (count,)
    double *amplitudes  # (count, nocc, nvir)


def aligned_zeros(Py_ssize_t rows, Py_ssize_t columns):
    """An array that begins at a cache line: a load across two takes twice as long."""
    memory = np.zeros(rows * columns + 8)
    first = (8 - memory.ctypes.data // 8 % 8) % 8
    return memory[first : first + rows * columns].reshape(rows, columns)


cdef void exchange(const Sweep *job, Py_ssize_t top, Py_ssize_t left, double *part) noexcept nogil:
    """Between the whole vectors and their `part` in the tile that begins at top -> left."""
    cdef Py_ssize_t k, i, a, first, width = min(<Py_ssize_t>WIDTH, job.nvir - left)
    cdef double shift
    cdef double *own
    cdef double *x
    for k in range(job.count):
        for i in range(min(<Py_ssize_t>HEIGHT, job.nocc - top)):
            first = (top + i) * job.nvir + left
            own, x = part + k * AREA + i * WIDTH, job.amplitudes + k * job.nocc * job.nvir + first
            if job.diagonal != NULL:
                shift = job.shifts[k]
                for a in range(width):
                    x[a] = own[a] * job.scale[first + a] / (shift - job.diagonal[first + a])
            elif not job.given:
                for a in range(width):
                    x[a] = own[a] * job.scale[first + a]
            for a in range(width):
                own[a] = x[a] * job.scale[first + a]


def sweep(const double[:, :, ::1] occupied, const double[:, :, ::1] virtuals,
          const int64_t[::1] starts, Py_ssize_t first_panel, Py_ssize_t last_panel,
          const double[:, ::1] scale, const double[:, ::1] potentials,
          const double[::1] diagonal, const double[::1] shifts, const double[:, ::1] amplitudes,
          bint gather, int threads):
    """With B = q scale, over some panels of the virtual orbitals:

    sets amplitudes = potentials B / (shifts - diagonal), if there are `potentials`; and returns
    amplitudes B^T if `gather`, else zeros.
    """
    cdef Py_ssize_t nsite = len(starts) - 1, padded = (nsite + 3) // 4 * 4
    cdef Py_ssize_t count = amplitudes.shape[0], blocks = occupied.shape[0], n, block, panel
    cdef Sweep job = Sweep(count, scale.shape[0], scale.shape[1], potentials is None, &scale[0, 0],
                           NULL, NULL, <double *>&amplitudes[0, 0])
    if diagonal is not None:
        job.diagonal, job.shifts = &diagonal[0], &shifts[0]
    cdef double[:, ::1] work = aligned_zeros(threads, (padded + count) * AREA)
    cdef double[:, ::1] lanes = aligned_zeros(threads, count * padded * VLEN)
    cdef double *tile
    cdef double *part
    for n in prange(first_panel * blocks, last_panel * blocks, nogil=True, schedule="static",
                    num_threads=threads):
        panel, block = n // blocks, n % blocks
        tile = &work[threadid(), 0]
        part = tile + padded * AREA
        build_tile(nsite, &starts[0], &occupied[block, 0, 0], &virtuals[panel, 0, 0], tile)
        if job.given:
            memset(part, 0, count * AREA * sizeof(double))
        else:
            spread_tile(nsite, count, &potentials[0, 0], tile, part)
        exchange(&job, block * HEIGHT, panel * WIDTH, part)
        if gather:
            gather_tile(padded, count, part, tile, &lanes[threadid(), 0])
    sums = np.asarray(lanes).sum(axis=0).reshape(count, padded, VLEN) @ np.ones(VLEN)
    return sums[:, :nsite]
