# dispatch: isa
"""Point multipoles onto meshes and potentials off them, with B-splines and their derivatives.

A multipole is a list of factors of 1; x, y, z; xx, yy, zz, xy, xz, yz, where a letter stands for
a derivative along that axis of the mesh. The meshes are (channels, nx, ny, nz + ORDER - 1): they
wrap around in x and y, and the caller folds the padding in z.
"""

from cython.parallel cimport prange
from libc.stdint cimport int64_t


cdef extern from "stencils.h" nogil:
    enum:
        ORDER

    ctypedef struct Stencil:
        double w[3][4][12]
        int64_t x[12]
        int64_t y[12]
        int64_t z

    void spread_one(const Stencil *s, const double *pole, double *mesh, int64_t ny, int64_t nz,
                    int64_t low, int64_t high)
    void gather_one(const Stencil *s, const double *mesh, int64_t ny, int64_t nz,
                    const int *powers, int count, double *result)


SPLINE_ORDER = ORDER

# The derivatives along each axis: those of a multipole, and then the third ones.
POWERS = [
    (0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 0),
    (1, 0, 1), (0, 1, 1), (3, 0, 0), (0, 3, 0), (0, 0, 3), (2, 1, 0), (2, 0, 1), (1, 2, 0),
    (0, 2, 1), (1, 0, 2), (0, 1, 2), (1, 1, 1),
]
cdef int[20][3] powers = POWERS


cdef void place(
    const int64_t *corner, const double *fraction, int64_t nx, int64_t ny, Stencil *s
) noexcept nogil:
    cdef double *w
    cdef double t, scale
    cdef int axis, n, i, d, _
    for axis in range(3):
        t, w = fraction[axis], s.w[axis][0]
        for i in range(ORDER):
            w[i] = i == 0
        for n in range(1, ORDER):  # from order n to order n + 1
            d, scale = ORDER - n, 1.0 / n
            if d <= 3:  # the d-th derivative is the d-th difference of the spline of order n
                for i in range(ORDER):
                    s.w[axis][d][i] = w[i]
                for _ in range(d):
                    for i in range(ORDER - 1, 0, -1):
                        s.w[axis][d][i] = s.w[axis][d][i - 1] - s.w[axis][d][i]
                    s.w[axis][d][0] = -s.w[axis][d][0]
            for i in range(n, 0, -1):
                w[i] = ((t + (n - i)) * w[i - 1] + ((i + 1) - t) * w[i]) * scale
            w[0] *= (1 - t) * scale
    for i in range(ORDER):
        s.x[i] = corner[0] + i - nx * (corner[0] + i >= nx)
        s.y[i] = corner[1] + i - ny * (corner[1] + i >= ny)
    s.z = corner[2]


cdef void spread_slice(
    const int64_t[:, ::1] corner, const double[:, ::1] fraction, const double[:, :, ::1] poles,
    double[:, :, :, ::1] mesh, int64_t low, int64_t high,
) noexcept nogil:
    cdef Stencil s
    cdef int64_t atom, channel, x, nx = mesh.shape[1], ny = mesh.shape[2], nz = mesh.shape[3]
    for atom in range(corner.shape[0]):
        x = corner[atom, 0]
        if x < high and x + ORDER > low or x + ORDER - nx > low:
            place(&corner[atom, 0], &fraction[atom, 0], nx, ny, &s)
            for channel in range(mesh.shape[0]):
                spread_one(&s, &poles[atom, channel, 0], &mesh[channel, 0, 0, 0], ny, nz, low, high)


def spread(
    const int64_t[:, ::1] corner, const double[:, ::1] fraction, const double[:, :, ::1] poles,
    double[:, :, :, ::1] mesh, int nthreads,
):
    """Add `poles` (natm, channels, 10), whose stencils begin at the points `corner`, to `mesh`."""
    cdef int64_t k, nx = mesh.shape[1]
    for k in prange(nthreads, nogil=True, num_threads=nthreads):  # each has its own planes
        spread_slice(corner, fraction, poles, mesh, nx * k // nthreads, nx * (k + 1) // nthreads)


cdef void gather_atom(
    const int64_t *corner, const double *fraction, const double[:, :, :, ::1] mesh, int count,
    double *result,
) noexcept nogil:
    cdef Stencil s
    cdef int64_t channel, ny = mesh.shape[2], nz = mesh.shape[3]
    place(corner, fraction, mesh.shape[1], ny, &s)
    for channel in range(mesh.shape[0]):
        gather_one(&s, &mesh[channel, 0, 0, 0], ny, nz, powers[0], count, result + channel * count)


def gather(
    const int64_t[:, ::1] corner, const double[:, ::1] fraction, const double[:, :, :, ::1] mesh,
    double[:, :, ::1] result, int nthreads,
):
    """Fill `result` (natm, channels, 10 or 20) with the potentials' derivatives of `POWERS`."""
    cdef int64_t atom
    cdef int count = result.shape[2]
    for atom in prange(corner.shape[0], nogil=True, num_threads=nthreads, schedule="static"):
        gather_atom(&corner[atom, 0], &fraction[atom, 0], mesh, count, &result[atom, 0, 0])
