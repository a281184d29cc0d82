# dispatch: isa
"""The direct Coulomb sum, and spreading on and gathering from the Ewald mesh."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.stdint cimport int64_t

from pyscf_ext._native.simd cimport VLENF


cdef extern from "direct_sum.h" nogil:
    enum:
        TILE_ROWS
        TILE_COLUMNS

    void potential_tile(const double *xyz, const double *q, int64_t n, int64_t first_row,
                        int64_t last_row, int64_t first, int64_t last, double *v)
    void rough_potential_tile(const float *xyzq, int64_t n, int64_t first_row, int64_t last_row,
                              int64_t first, int64_t last, double *v)
    void gradient_tile(const double *xyz, const double *p, const double *q, int64_t n,
                       int64_t first_row, int64_t last_row, int64_t first, int64_t last, double *g)


cdef enum:
    STRIP = 32  # rows of a task
    ORDER = 12  # of the B-splines

SPLINE_ORDER = ORDER


cdef struct Sites:
    int64_t n
    const double *xyz
    const double *p  # NULL for the potential
    const double *q
    const float *rough  # NULL for double precision


cdef void edge(
    const Sites *s, int64_t first_row, int64_t last_row, int64_t first, int64_t last, double *out
) noexcept nogil:
    """The pairs i < j of a range that is no whole tile."""
    cdef int64_t i, j, axis, n = s.n
    cdef double d[3]
    cdef double inverse, weight
    for i in range(first_row, last_row):
        for j in range(max(first, i + 1), last):
            for axis in range(3):
                d[axis] = s.xyz[axis * n + j] - s.xyz[axis * n + i]
            inverse = 1 / sqrt(d[0] * d[0] + d[1] * d[1] + d[2] * d[2])
            if s.p == NULL:
                out[i] += s.q[j] * inverse
                out[j] += s.q[i] * inverse
            else:
                weight = (s.p[i] * s.q[j] + s.q[i] * s.p[j]) * inverse * inverse * inverse
                for axis in range(3):
                    out[axis * n + i] += weight * d[axis]
                    out[axis * n + j] -= weight * d[axis]


cdef void strip(
    const Sites *s, int64_t first_row, int64_t last_row, int64_t first_column, double *out
) noexcept nogil:
    cdef int64_t last, first = max(first_column, last_row)
    cdef int64_t tiled_rows = last_row - (last_row - first_row) % TILE_ROWS
    cdef int64_t tiled = s.n - (s.n - first) % VLENF
    edge(s, first_row, tiled_rows, first_column, first, out)
    edge(s, first_row, tiled_rows, tiled, s.n, out)
    edge(s, tiled_rows, last_row, first_column, s.n, out)
    while first < tiled:
        last = min(first + TILE_COLUMNS, tiled)
        if s.p != NULL:
            gradient_tile(s.xyz, s.p, s.q, s.n, first_row, tiled_rows, first, last, out)
        elif s.rough != NULL:
            rough_potential_tile(s.rough, s.n, first_row, tiled_rows, first, last, out)
        else:
            potential_tile(s.xyz, s.q, s.n, first_row, tiled_rows, first, last, out)
        first = last


def direct_sum(
    const double[:, ::1] xyz, const double[::1] p, const double[::1] q, bint rough, int64_t rows,
    int64_t first_column, int rank, int ranks, int threads,
):
    """Sum over pairs i < j with i < rows and j >= first_column, for one of `ranks` processes.

    Returns the potential of q as (1, n) if p is None, in single precision if `rough`; and else
    the gradient of p . V[q] as (3, n).
    """
    cdef Sites sites = Sites(q.shape[0], &xyz[0, 0], NULL, &q[0], NULL)
    cdef const float[:, ::1] single
    if p is not None:
        sites.p = &p[0]
    elif rough:
        single = np.vstack([xyz, q], dtype=np.float32)
        sites.rough = &single[0, 0]
    result = np.zeros((threads, 1 if p is None else 3, sites.n))
    cdef double[:, :, ::1] out = result
    cdef int64_t task, row, strips = (rows + STRIP - 1) // STRIP
    for task in prange(
        (strips - rank + ranks - 1) // ranks,
        nogil=True, num_threads=threads, schedule="static", chunksize=1,
    ):
        row = (task * ranks + rank) * STRIP
        strip(&sites, row, min(row + STRIP, rows), first_column, &out[threadid(), 0, 0])
    return result.sum(axis=0)


def splines(const double[:, ::1] fraction, int threads):
    """Weights of the ORDER mesh points around each site, and their slopes, both (n, 3, ORDER)."""
    weights, slopes = np.zeros((2, fraction.shape[0], 3, ORDER))
    cdef double[:, :, ::1] w = weights, dw = slopes
    cdef int64_t i, axis, order, k
    cdef double u, below, scale
    for i in prange(fraction.shape[0], nogil=True, num_threads=threads):
        for axis in range(3):
            u = fraction[i, axis]
            w[i, axis, 0] = 1
            for order in range(2, ORDER + 1):
                scale = 1.0 / (order - 1)
                for k in range(order - 1, -1, -1):
                    below = w[i, axis, k - 1] if k else 0
                    dw[i, axis, k] = below - w[i, axis, k]
                    w[i, axis, k] = scale * (
                        (u + order - 1 - k) * below + (k + 1 - u) * w[i, axis, k]
                    )
    return weights, slopes


cdef inline void spread_plane(
    double *plane, int64_t stride, double q, const double *wy, const double *wz
) noexcept nogil:
    cdef double z[ORDER]  # a copy, which the compiler knows that the mesh does not overlap
    cdef double factor
    cdef int b, c
    for c in range(ORDER):
        z[c] = q * wz[c]
    for b in range(ORDER):
        factor = wy[b]
        for c in range(ORDER):
            plane[b * stride + c] += factor * z[c]


def spread(
    const int64_t[:, ::1] corner, const double[:, :, ::1] w, const double[::1] q,
    double[:, :, ::1] mesh, int threads,
):
    """Add the charges to a mesh that is padded by ORDER - 1. A thread owns whole planes."""
    cdef int64_t slab, i, a, low, high
    # A cluster fills only a part of its mesh, so the planes are shared out by their work.
    work = np.bincount(np.asarray(corner[:, 0]) + ORDER // 2, minlength=mesh.shape[0]).cumsum()
    cuts = work.searchsorted(np.arange(1, threads) * (q.shape[0] / threads))
    cdef int64_t[::1] bounds = np.concatenate([[0], cuts, [mesh.shape[0]]]).astype(np.int64)
    for slab in prange(threads, nogil=True, num_threads=threads):
        low, high = bounds[slab], bounds[slab + 1]
        for i in range(q.shape[0]):
            for a in range(max(low, corner[i, 0]), min(high, corner[i, 0] + ORDER)):
                spread_plane(&mesh[a, corner[i, 1], corner[i, 2]], mesh.shape[2],
                             q[i] * w[i, 0, a - corner[i, 0]], &w[i, 1, 0], &w[i, 2, 0])


cdef inline double gather_site(
    const double *cube, int64_t plane, int64_t stride, const double *w
) noexcept nogil:
    cdef double z[ORDER]
    cdef double factor, total = 0
    cdef int a, b, c
    for c in range(ORDER):
        z[c] = 0
    for a in range(ORDER):
        for b in range(ORDER):
            factor = w[a] * w[ORDER + b]
            for c in range(ORDER):
                z[c] += factor * cube[a * plane + b * stride + c]
    for c in range(ORDER):
        total += z[c] * w[2 * ORDER + c]
    return total


def gather(
    const int64_t[:, ::1] corner, const double[:, :, ::1] w, const double[:, :, ::1] mesh,
    int threads,
):
    """Interpolate a padded mesh at the sites."""
    result = np.empty(corner.shape[0])
    cdef double[::1] out = result
    cdef int64_t i
    for i in prange(corner.shape[0], nogil=True, num_threads=threads):
        out[i] = gather_site(&mesh[corner[i, 0], corner[i, 1], corner[i, 2]],
                             mesh.shape[1] * mesh.shape[2], mesh.shape[2], &w[i, 0, 0])
    return result
