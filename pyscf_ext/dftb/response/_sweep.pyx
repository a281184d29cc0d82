# dispatch: isa
"""Products with the transition charges, which are made a tile at a time and never stored."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm

from pyscf_ext._native.simd cimport VLEN, vec, vload, vsplat, vstore

cdef enum:
    WIDTH = 4 * VLEN  # virtual orbitals of a tile
    HEIGHT = 32 // VLEN  # occupied ones
    AREA = WIDTH * HEIGHT

TILE = HEIGHT, WIDTH


cdef struct Sweep:
    int nsite, count
    Py_ssize_t nocc, nvir
    const int64_t *starts  # the first orbital of each site, and the number of orbitals
    const double *potentials  # (count, nsite); NULL if the amplitudes are given
    const double *scale  # (nocc, nvir)
    const double *diagonal  # (nocc, nvir); NULL for no denominators
    const double *shifts  # (count,)
    double *amplitudes  # (count, nocc, nvir)


cdef void build(const Sweep *job, const double *occupied, const double *virtual,
                double *tile) noexcept nogil:
    """tile[site, i, a] = the sum over the site's orbitals of two products of packed factors."""
    cdef Py_ssize_t site, i, m
    cdef const double *row
    cdef vec factor, a, b, c, d
    for site in range(job.nsite):
        for i in range(HEIGHT):
            a = b = c = d = vsplat(0)
            for m in range(2 * job.starts[site], 2 * job.starts[site + 1]):
                factor = vsplat(occupied[m * HEIGHT + i])
                row = virtual + m * WIDTH
                a = a + factor * vload(row)
                b = b + factor * vload(row + VLEN)
                c = c + factor * vload(row + 2 * VLEN)
                d = d + factor * vload(row + 3 * VLEN)
            vstore(tile, a)
            vstore(tile + VLEN, b)
            vstore(tile + 2 * VLEN, c)
            vstore(tile + 3 * VLEN, d)
            tile += WIDTH


cdef void contract(const Sweep *job, Py_ssize_t top, Py_ssize_t left, double *tile, double *part,
                   double *charges) noexcept nogil:
    """All vectors' share of one tile, whose first transition is top -> left."""
    cdef int area = AREA, nsite = job.nsite, count = job.count
    cdef double one = 1, zero = 0, shift
    cdef Py_ssize_t k, i, a, first, width = min(<Py_ssize_t>WIDTH, job.nvir - left)
    cdef double *own
    cdef double *x
    if job.potentials == NULL:
        memset(part, 0, count * AREA * sizeof(double))
    else:
        dgemm("N", "N", &area, &count, &nsite, &one, tile, &area, <double *>job.potentials, &nsite,
              &zero, part, &area)
    for k in range(count):
        for i in range(min(<Py_ssize_t>HEIGHT, job.nocc - top)):
            first = (top + i) * job.nvir + left
            own, x = part + k * AREA + i * WIDTH, job.amplitudes + k * job.nocc * job.nvir + first
            if job.diagonal != NULL:
                shift = job.shifts[k]
                for a in range(width):
                    x[a] = own[a] * job.scale[first + a] / (shift - job.diagonal[first + a])
            elif job.potentials != NULL:
                for a in range(width):
                    x[a] = own[a] * job.scale[first + a]
            for a in range(width):
                own[a] = x[a] * job.scale[first + a]
    if charges != NULL:
        dgemm("T", "N", &nsite, &count, &area, &one, tile, &area, part, &area, &one, charges,
              &nsite)


def sweep(const double[:, :, ::1] occupied, const double[:, :, ::1] virtual,
          const int64_t[::1] starts, Py_ssize_t first_panel, Py_ssize_t last_panel,
          const double[:, ::1] scale, const double[:, ::1] potentials,
          const double[::1] diagonal, const double[::1] shifts, const double[:, ::1] amplitudes,
          double[:, :, ::1] charges, int threads):
    """With B = q scale, over some panels of the virtual orbitals:

    amplitudes = potentials B / (shifts - diagonal), if there are `potentials`; and
    charges[thread] += amplitudes B^T, if there are `charges`. BLAS must be held to one thread.
    """
    cdef Sweep job = Sweep(len(starts) - 1, amplitudes.shape[0], scale.shape[0], scale.shape[1],
                           &starts[0], NULL, &scale[0, 0], NULL, NULL, <double *>&amplitudes[0, 0])
    if potentials is not None:
        job.potentials = &potentials[0, 0]
    if diagonal is not None:
        job.diagonal, job.shifts = &diagonal[0], &shifts[0]
    cdef bint gather = charges is not None
    cdef double[:, ::1] work = np.empty((threads, (job.nsite + job.count) * AREA + VLEN))
    cdef Py_ssize_t n, block, panel, blocks = occupied.shape[0]
    cdef double *tile
    for n in prange(first_panel * blocks, last_panel * blocks, nogil=True, schedule="static",
                    num_threads=threads):
        panel, block = n // blocks, n % blocks
        tile = &work[threadid(), 0]
        tile = tile + (-(<size_t>tile // sizeof(double))) % VLEN  # whole cache lines
        build(&job, &occupied[block, 0, 0], &virtual[panel, 0, 0], tile)
        contract(&job, block * HEIGHT, panel * WIDTH, tile, tile + job.nsite * AREA,
                 &charges[threadid(), 0, 0] if gather else NULL)
