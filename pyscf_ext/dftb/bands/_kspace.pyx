"""From real-space matrices to the bands of each k-point, and back. A thread takes whole k-points.

A matrix of orbitals is (band, orbital) in C's order, which is LAPACK's (orbital, band).
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dtrsm, zherk, ztrsm
from scipy.linalg.cython_lapack cimport (
    dormtr, dpotrf, dstedc, dsygst, dsytrd, zhegst, zhetrd, zpotrf, zunmtr,
)

ctypedef double complex cplx

cdef enum:
    PANEL = 64  # LAPACK's largest block size
    REFLECTOR = (PANEL + 1) * PANEL  # its workspace for the triangle of a block reflector


cdef class Transform:
    """The arrays of a `matrices.Elements`, for matrices of order `n`."""

    cdef const int32_t[::1] row, column, cell
    cdef int n

    def __init__(self, elements, int n):
        self.row, self.column, self.cell = elements.row, elements.column, elements.cell
        self.n = n

    cdef void gather(
        self, const double *data, const cplx *phase, bint real, double *out
    ) noexcept nogil:
        """The lower triangle of M(k), in real or complex numbers."""
        cdef int64_t e, at, n = self.n, width = 1 if real else 2
        memset(out, 0, n * n * width * sizeof(double))
        for e in range(self.row.shape[0]):
            if self.row[e] >= self.column[e]:
                at = width * (self.row[e] + n * self.column[e])
                out[at] += data[e] * phase[self.cell[e]].real
                if not real:
                    out[at + 1] += data[e] * phase[self.cell[e]].imag

    cdef int solve(
        self, bint real, double *a, double *b, double *energies, cplx *c, int bands, double *z,
        double *work, int *integers,
    ) noexcept nogil:
        """All energies, but only the first `bands` orbitals. A positive result means a bad S."""
        cdef int n = self.n, info = 0, one = 1, size = PANEL * n + REFLECTOR
        cdef int nreal = n * n + 4 * n + 1, nint = 5 * n + 3
        cdef double *off = work
        cdef double *tau = work + 2 * n
        cdef double unit = 1
        cdef cplx complex_unit = 1
        cdef int64_t k
        work += 4 * n
        if real:
            dpotrf("L", &n, b, &n, &info)
        else:
            zpotrf("L", &n, <cplx *>b, &n, &info)
        if info:
            return info
        if real:
            dsygst(&one, "L", &n, a, &n, b, &n, &info)
            dsytrd("L", &n, a, &n, energies, off, tau, work, &size, &info)
        else:
            zhegst(&one, "L", &n, <cplx *>a, &n, <cplx *>b, &n, &info)
            zhetrd("L", &n, <cplx *>a, &n, energies, off, <cplx *>tau, <cplx *>work, &size, &info)
        dstedc(
            "I" if bands else "N", &n, energies, off, z, &n, work, &nreal, integers, &nint, &info
        )
        if info or not bands:
            return -info
        if real:
            dormtr("L", "L", "N", &n, &bands, a, &n, tau, z, &n, work, &size, &info)
            dtrsm("L", "L", "T", "N", &n, &bands, &unit, b, &n, z, &n)
        for k in range(<int64_t>n * bands):
            c[k] = z[k]
        if not real:
            zunmtr(
                "L", "L", "N", &n, &bands, <cplx *>a, &n, <cplx *>tau, c, &n, <cplx *>work, &size,
                &info,
            )
            ztrsm("L", "L", "C", "N", &n, &bands, &complex_unit, <cplx *>b, &n, c, &n)
        return 0

    def diagonalise(
        self, const double[::1] fock, const double[::1] overlap, const cplx[:, ::1] phases,
        const uint8_t[::1] real, double[:, ::1] energies, cplx[:, :, ::1] orbitals, int threads,
    ):
        """Fill `energies` (nk, n) and `orbitals` (nk, bands, n). Returns `solve`'s results."""
        cdef int64_t k, t, n = self.n, nk = phases.shape[0]
        cdef int bands = orbitals.shape[1]
        cdef double[:, ::1] a = np.empty((threads, 2 * n * n)), b = np.empty((threads, 2 * n * n))
        cdef double[:, ::1] z = np.empty((threads, n * n))
        cdef double[:, ::1] work = np.empty((threads, n * (n + 2 * PANEL + 8) + 2 * REFLECTOR))
        cdef int[:, ::1] integers = np.empty((threads, 5 * n + 3), np.intc)
        result = np.zeros(nk, np.intc)
        cdef int[::1] info = result
        for k in prange(nk, nogil=True, num_threads=threads, schedule="dynamic"):
            t = threadid()
            self.gather(&fock[0], &phases[k, 0], real[k], &a[t, 0])
            self.gather(&overlap[0], &phases[k, 0], real[k], &b[t, 0])
            info[k] = self.solve(
                real[k], &a[t, 0], &b[t, 0], &energies[k, 0], &orbitals[k, 0, 0] if bands else NULL,
                bands, &z[t, 0], &work[t, 0], &integers[t, 0],
            )
        return result

    cdef void scatter(
        self, const cplx *c, const double *roots, int bands, const cplx *phase, cplx *scaled,
        cplx *product, double *out,
    ) noexcept nogil:
        cdef int64_t e, band, m, row, column, n = self.n
        cdef double one = 1, zero = 0, sign
        cdef cplx element
        while bands and roots[bands - 1] == 0:
            bands -= 1
        for band in range(bands):
            for m in range(2 * n):
                (<double *>scaled)[2 * band * n + m] = roots[band] * (<double *>c)[2 * band * n + m]
        zherk("L", "N", &self.n, &bands, &one, scaled, &self.n, &zero, product, &self.n)
        for e in range(self.row.shape[0]):
            row, column = max(self.row[e], self.column[e]), min(self.row[e], self.column[e])
            element, sign = product[row + n * column], 1 if row == self.row[e] else -1
            out[e] += (
                element.real * phase[self.cell[e]].real
                + sign * element.imag * phase[self.cell[e]].imag
            )

    def density(
        self, const cplx[:, :, ::1] orbitals, const double[:, ::1] roots,
        const cplx[:, ::1] phases, int threads,
    ):
        """Each thread's part of Re sum_k exp(-i k . R) C_k diag(roots_k^2) C_k^H."""
        cdef int64_t k, t, n = self.n
        cdef int bands = orbitals.shape[1]
        cdef cplx[:, :, ::1] work = np.empty((threads, 2, n * n), complex)
        result = np.zeros((threads, self.row.shape[0]))
        cdef double[:, ::1] out = result
        for k in prange(
            phases.shape[0], nogil=True, num_threads=threads, schedule="static", chunksize=1
        ):
            t = threadid()
            self.scatter(
                &orbitals[k, 0, 0], &roots[k, 0], bands, &phases[k, 0], &work[t, 0, 0],
                &work[t, 1, 0], &out[t, 0],
            )
        return result
