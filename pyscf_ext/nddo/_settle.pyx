"""The SCF of a small molecule with a wide gap, whose cycles would otherwise be mostly Python.

Once the orbitals C of a Fock matrix are near the solution, they are kept. The occupied space is
then that of C_o + C_v X, and X solves F_vo + F_vv X - X F_oo - X F_ov X = 0. That takes matrix
products alone: steps of the residual over the orbitals' spacing, with Anderson mixing on top.
"""

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dtrsm
from scipy.linalg.cython_lapack cimport dgesv, dpotrf, dsyevd

import numpy as np

cdef enum:
    HISTORY = 8

# Tuned on the G2 molecules with PM6. What fails here is left to the general loop.
cdef double NEAR = 0.04  # the largest rotation for which the orbitals are kept
cdef double NARROWEST = 0.2  # hartree, of the gap
cdef double BOLDNESS = 1.2  # exchange makes the energy flatter than the spacing suggests
cdef double REGULARISATION = 1e-10
cdef double TINY = 1e-100  # symmetry can make a step exactly zero; its weight must stay finite


cdef void product(
    char *turns, int m, int n, int k, double sign, double *a, int lda, double *b, int ldb,
    double keep, double *c, int ldc,
) noexcept:
    if m and n:
        dgemm(turns, turns + 1, &m, &n, &k, &sign, a, &lda, b, &ldb, &keep, c, &ldc)


cdef class Spin:
    """The orbitals of one spin. Matrices are in Fortran's order; X is (virtual, occupied)."""

    cdef int n, nocc, nvir
    cdef double[::1] room
    cdef double *orbitals
    cdef double *occupied
    cdef double *levels
    cdef double *work

    def __init__(self, int n, int nocc):
        self.n, self.nocc, self.nvir = n, nocc, n - nocc
        self.room = np.empty(5 * n * n + 16 * n + 8)
        self.orbitals, self.occupied = &self.room[0], &self.room[n * n]
        self.levels, self.work = &self.room[2 * n * n], &self.room[2 * n * n + n]

    cdef double diagonalise(self, const double *fock) noexcept:
        """Take the orbitals of `fock`, and return their gap; -1 if LAPACK fails."""
        cdef int n = self.n, size = 2 * n * n + 6 * n + 1, integers = 5 * n + 3, info = 0
        memcpy(self.orbitals, fock, n * n * sizeof(double))
        dsyevd(
            "V", "L", &n, self.orbitals, &n, self.levels, self.work, &size,
            <int *>(self.work + size), &integers, &info,
        )
        return -1 if info else self.levels[self.nocc] - self.levels[self.nocc - 1]

    cdef density(self, double *x):
        """The projector on C_o + C_v X, which stays in `occupied`."""
        cdef int n = self.n, o = self.nocc, info = 0
        cdef double one = 1
        cdef double *metric = self.work
        cdef double *normal = self.work + o * o
        array = np.empty((n, n))
        cdef double[:, ::1] dm = array
        memcpy(self.occupied, self.orbitals, n * o * sizeof(double))
        product("NN", n, o, n - o, 1, self.orbitals + n * o, n, x, n - o, 1, self.occupied, n)
        product("TN", o, o, n, 1, self.occupied, n, self.occupied, n, 0, metric, o)
        dpotrf("L", &o, metric, &o, &info)
        memcpy(normal, self.occupied, n * o * sizeof(double))
        dtrsm("R", "L", "T", "N", &n, &o, &one, metric, &o, normal, &n)
        product("NT", n, n, o, 1, normal, n, normal, n, 0, &dm[0, 0], n)
        return array

    cdef void step(self, const double *fock, double *x, double *out) noexcept:
        """The change of X that `fock` asks for."""
        cdef int n = self.n, o = self.nocc, v = self.nvir, a, i
        cdef double *image = self.work
        cdef double *turned = self.work + n * o
        product("NN", n, o, n, 1, <double *>fock, n, self.occupied, n, 0, image, n)
        product("TN", n, o, n, 1, self.orbitals, n, image, n, 0, turned, n)
        product("NN", v, o, o, -1, x, v, turned, n, 1, turned + o, n)
        for i in range(o):
            for a in range(v):
                out[a + v * i] = turned[o + a + n * i] / (self.levels[i] - self.levels[o + a])


cdef void extrapolate(
    double[:, ::1] steps, double[:, ::1] targets, double *gram, int count, double *x
) noexcept:
    """The combination of the last `count` targets whose steps cancel best."""
    cdef int i, j, k, one = 1, info = 0
    cdef int held = min(count, <int>HISTORY), last = (count - 1) % HISTORY
    cdef int pivots[HISTORY]
    cdef double matrix[HISTORY * HISTORY]
    cdef double[HISTORY] scale, weights
    cdef double total = 0
    for i in range(held):
        total = 0
        for k in range(steps.shape[1]):
            total += steps[i, k] * steps[last, k]
        gram[i * HISTORY + last] = gram[last * HISTORY + i] = total
    for i in range(held):
        weights[i] = scale[i] = 1 / sqrt(gram[i * HISTORY + i] + TINY)
    for i in range(held):
        for j in range(held):
            matrix[i * held + j] = gram[i * HISTORY + j] * scale[i] * scale[j]
        matrix[i * held + i] += REGULARISATION
    dgesv(&held, &one, matrix, &held, pivots, weights, &held, &info)
    total = 0
    for i in range(held):
        total += weights[i] * scale[i]
    memset(x, 0, steps.shape[1] * sizeof(double))
    for i in range(held):
        for k in range(steps.shape[1]):
            x[k] += weights[i] * scale[i] / total * targets[i, k]


def settle(build, state, nocc, double tolerance, int most):
    """Iterate until the next cycle is expected to change no element of a density by `tolerance`.

    Args:
        build: gives the Fock matrices for the density matrices of the spins.
        state: those to start from, each (n, n).
        nocc: the occupied orbitals of each spin, between 0 and n exclusive.
        most: Fock builds.

    Returns:
        The densities and the number of builds; None if the gap is narrow or progress is slow.
    """
    cdef int n = len(state[0]), size = sum([o * (n - o) for o in nocc]), count = 0, k, at, builds
    cdef list spins = [Spin(n, o) for o in nocc], dms
    cdef double[:, ::1] steps = np.empty((HISTORY, size)), targets = np.empty((HISTORY, size))
    cdef double[::1] x = np.zeros(size)
    cdef double gram[HISTORY * HISTORY]
    cdef const double[:, ::1] fock
    cdef double largest = 1e3, last = 1e3, gap
    cdef double *step
    cdef Spin spin
    for builds in range(1, most + 1):
        focks, step, at = build(state), &steps[count % HISTORY, 0], 0
        if builds > 1:
            for spin, fock in zip(spins, focks):
                spin.step(&fock[0, 0], &x[at], step + at)
                at += spin.nocc * spin.nvir
            last, largest = largest, 0
            for k in range(size):
                largest = max(largest, fabs(step[k]))
                targets[count % HISTORY, k] = x[k] + BOLDNESS * step[k]
            if not largest < (last if largest > NEAR else 1):
                return None
        if largest > NEAR:
            x[:], count = 0, 0
            for spin, fock in zip(spins, focks):
                gap = spin.diagonalise(&fock[0, 0])
                if not gap > (NARROWEST if builds > 1 else 0):
                    return None
        else:
            count += 1
            extrapolate(steps, targets, gram, count, &x[0])
        dms, at = [], 0
        for spin in spins:
            dms.append(spin.density(&x[at]))
            at += spin.nocc * spin.nvir
        if builds == 1 and max([abs(a - b).max() for a, b in zip(dms, state)]) < tolerance:
            return state, 0
        state = dms
        if builds > 1 and largest * (min(1.0, 2 * largest / last) if count > 1 else 2) < tolerance:
            return state, builds
    return None
