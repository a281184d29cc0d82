"""Slater-Koster blocks and their derivatives, for s, p and d shells; and the repulsion.

With u the direction of the bond, let a_m(u) be the real harmonic of orbital m, scaled so that
sum a_m^2 = 1 in a shell. For p, a = u and G_m is the unit vector m. For d, a_m = sqrt(3/2) u.Q_m u
and G_m = sqrt(2) Q_m u, with Q_m orthonormal and traceless. Every entry of Slater and Koster's
table is then

    c0 a_m a_n + c1 G_m . G_n + c2 [m = n],

where `_integrals._pair_table` forms the c from the sigma, pi and delta integrals. Orbitals have
PySCF's order: s; x, y, z; xy, yz, z2, xz, x2-y2.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport exp, fabs, sqrt
from libc.stdint cimport int32_t, int64_t

from pyscf_ext.semiempirical.radial.tables cimport Table, piece, slope, value
from pyscf_ext.sparse._blocks cimport Blocks, element, find_block, size_of, stored_view

cdef enum:
    ORBITALS = 9
    COLUMNS = 28  # 14 integrals of H and of S

cdef double ROOT3 = sqrt(3.0)
cdef double DIFFERENCE_STEP = 2.0**-13  # bohr; that with which DFTB+ differentiates H0 and S


cdef struct Bond:
    double r
    double u[3]
    double a[ORBITALS]
    double g[ORBITALS][3]


cdef struct Weights:  # of the elements of H0 and S between two atoms, and of their mirror images
    double h[ORBITALS][ORBITALS]
    double s[ORBITALS][ORBITALS]


cdef inline double dot(const double *x, const double *y) noexcept nogil:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


cdef inline void add_quadrupole(int m, double factor, const double *v, double *out) noexcept nogil:
    """out += factor sqrt(2) Q_m v, for orbital m from 4 to 8."""
    cdef int first, second
    if m == 6:
        out[0] -= factor * v[0] / ROOT3
        out[1] -= factor * v[1] / ROOT3
        out[2] += 2 * factor * v[2] / ROOT3
    elif m == 8:
        out[0] += factor * v[0]
        out[1] -= factor * v[1]
    else:
        first, second = (1 if m == 5 else 0), (1 if m == 4 else 2)
        out[first] += factor * v[second]
        out[second] += factor * v[first]


cdef inline void orient(Bond *bond, const double *start, const double *end, int l) noexcept nogil:
    cdef int m, axis
    for axis in range(3):
        bond.u[axis] = end[axis] - start[axis]
    bond.r = sqrt(dot(bond.u, bond.u))
    cdef double inverse = 1 / bond.r
    bond.a[0] = 1
    for axis in range(3):
        bond.u[axis] *= inverse
        bond.a[1 + axis] = bond.u[axis]
        bond.g[0][axis] = 0
        for m in range(3):
            bond.g[1 + m][axis] = m == axis
    if l == 2:
        for m in range(4, ORBITALS):
            bond.g[m][0] = bond.g[m][1] = bond.g[m][2] = 0
            add_quadrupole(m, 1, bond.u, bond.g[m])
            bond.a[m] = ROOT3 / 2 * dot(bond.g[m], bond.u)


cdef class TwoCentre:
    """The pairs of one geometry, and their places in a matrix."""

    cdef const Table[:, ::1] index
    cdef const double[::1] data
    cdef const int32_t[::1] highest, species, image, atom
    cdef const int64_t[::1] order, start, upper, lower, onsite, stride
    cdef const double[:, ::1] positions, cutoffs

    def __init__(self, tables, highest, species, pairs, order, places=None):
        self.index, self.data = tables.index, tables.data
        self.cutoffs = tables.cutoffs
        self.highest, self.species = highest, species
        self.start, self.image, self.order = pairs.start, pairs.image, order
        self.positions, self.atom = pairs.positions, pairs.atom
        if places is not None:
            self.upper, self.lower = places.upper, places.lower
            self.onsite, self.stride = places.onsite, places.stride

    cdef double add_pair(self, int64_t i, int64_t p, double *h, double *s) noexcept nogil:
        """Returns the distance."""
        cdef int64_t j = self.atom[self.image[p]], up, down
        cdef int top1 = self.highest[self.species[i]], top2 = self.highest[self.species[j]]
        cdef const Table *table = &self.index[self.species[i], self.species[j]]
        cdef Bond bond
        cdef double radial[COLUMNS]
        cdef double t, angular, h_mn, s_mn
        cdef const double *c = radial
        cdef int k, l1, l2, m, n
        orient(&bond, &self.positions[i, 0], &self.positions[self.image[p], 0], max(top1, top2))
        if bond.r >= self.cutoffs[self.species[i], self.species[j]]:
            return bond.r
        cdef const double *coefficients = piece(table, &self.data[0], bond.r, &t)
        for k in range(table.columns):
            radial[k] = value(coefficients + k, table.columns, t)
        for l1 in range(top1 + 1):
            for l2 in range(top2 + 1):
                for m in range(l1 * l1, (l1 + 1) * (l1 + 1)):
                    for n in range(l2 * l2, (l2 + 1) * (l2 + 1)):
                        angular = bond.a[m] * bond.a[n]
                        h_mn, s_mn = c[0] * angular, c[1] * angular
                        if l1 and l2:
                            angular = dot(bond.g[m], bond.g[n])
                            h_mn += c[2] * angular
                            s_mn += c[3] * angular
                            if m == n and l1 == 2:
                                h_mn += c[4]
                                s_mn += c[5]
                        up = self.upper[p] + m * self.stride[j] + n
                        down = self.lower[p] + n * self.stride[i] + m
                        h[up] += h_mn
                        s[up] += s_mn
                        h[down] += h_mn
                        s[down] += s_mn
                c += 2 * (min(l1, l2) + 1)
        return bond.r

    cdef void fetch(
        self, int64_t i, int64_t p, const double *of_h, const double *of_s, Weights *w
    ) noexcept nogil:
        cdef int64_t m, n, up, down, j = self.atom[self.image[p]]
        cdef int rows = self.highest[self.species[i]] + 1, cols = self.highest[self.species[j]] + 1
        for m in range(rows * rows):
            for n in range(cols * cols):
                up = self.upper[p] + m * self.stride[j] + n
                down = self.lower[p] + n * self.stride[i] + m
                w.h[m][n], w.s[m][n] = of_h[up] + of_h[down], of_s[up] + of_s[down]

    cdef double derivatives(
        self, int64_t i, int64_t p, const Bond *bond, const double *coefficients, double t,
        const Weights *w, double *turn,
    ) noexcept nogil:
        """Return the derivative with respect to r; put that with respect to u in `turn`."""
        cdef int64_t j = self.atom[self.image[p]]
        cdef int top1 = self.highest[self.species[i]], top2 = self.highest[self.species[j]]
        cdef const Table *table = &self.index[self.species[i], self.species[j]]
        cdef double radial[COLUMNS]
        cdef double slopes[COLUMNS]
        cdef double wh, ws, factor, from_m, from_n, stretch = 0
        cdef const double *c = radial
        cdef const double *dc = slopes
        cdef int k, l1, l2, m, n
        for k in range(table.columns):
            radial[k] = value(coefficients + k, table.columns, t)
            slopes[k] = slope(coefficients + k, table.columns, t) * table.density
        turn[0] = turn[1] = turn[2] = 0
        for l1 in range(top1 + 1):
            for l2 in range(top2 + 1):
                for m in range(l1 * l1, (l1 + 1) * (l1 + 1)):
                    for n in range(l2 * l2, (l2 + 1) * (l2 + 1)):
                        wh, ws = w.h[m][n], w.s[m][n]
                        stretch += (wh * dc[0] + ws * dc[1]) * bond.a[m] * bond.a[n]
                        factor = wh * c[0] + ws * c[1]
                        from_m = factor * bond.a[n] * (ROOT3 if l1 == 2 else 1)
                        from_n = factor * bond.a[m] * (ROOT3 if l2 == 2 else 1)
                        for k in range(3):
                            turn[k] += from_m * bond.g[m][k] + from_n * bond.g[n][k]
                        if l1 and l2:
                            stretch += (wh * dc[2] + ws * dc[3]) * dot(bond.g[m], bond.g[n])
                            if l1 == 2:
                                add_quadrupole(m, wh * c[2] + ws * c[3], bond.g[n], turn)
                            if l2 == 2:
                                add_quadrupole(n, wh * c[2] + ws * c[3], bond.g[m], turn)
                            if m == n and l1 == 2:
                                stretch += wh * dc[4] + ws * dc[5]
                c += 2 * (min(l1, l2) + 1)
                dc += 2 * (min(l1, l2) + 1)
        return stretch

    cdef void add_force(
        self, int64_t i, int64_t p, const double *of_h, const double *of_s, double *out,
        double *virial,
    ) noexcept nogil:
        cdef int64_t j = self.atom[self.image[p]]
        cdef const Table *table = &self.index[self.species[i], self.species[j]]
        cdef Bond bond
        cdef Weights w
        cdef double turn[3]
        cdef double t, step = 0, force, other = 0
        cdef int k, m, top = max(self.highest[self.species[i]], self.highest[self.species[j]])
        orient(&bond, &self.positions[i, 0], &self.positions[self.image[p], 0], top)
        if bond.r >= self.cutoffs[self.species[i], self.species[j]]:
            return
        self.fetch(i, p, of_h, of_s, &w)
        cdef const double *here = piece(table, &self.data[0], bond.r, &t)
        # The interpolation has a kink at each row of the table. Right beside one, the slopes of
        # both sides count as they do in a central difference, so that the force is continuous.
        cdef double to_kink = (-t if t < 0.5 else 1 - t) / table.density, t_beyond
        cdef const double *beyond = here
        if fabs(to_kink) < DIFFERENCE_STEP:
            step = (-0.5 if t < 0.5 else 0.5) / table.density
            beyond = piece(table, &self.data[0], bond.r + step, &t_beyond)
        if beyond != here:
            t_beyond -= step * table.density
            other = self.derivatives(i, p, &bond, beyond, t_beyond, &w, turn)
        cdef double stretch = self.derivatives(i, p, &bond, here, t, &w, turn)
        for k in range(3):
            force = stretch * bond.u[k] + (turn[k] - dot(turn, bond.u) * bond.u[k]) / bond.r
            step = DIFFERENCE_STEP * fabs(bond.u[k])
            if beyond != here and step > fabs(to_kink):
                force += (other - stretch) * bond.u[k] * (step - fabs(to_kink)) / (2 * step)
            out[3 * i + k] -= force
            out[3 * j + k] += force
            for m in range(3):
                virial[3 * m + k] += bond.r * bond.u[m] * force

    def build(
        self, const double[:, ::1] energies, const double[:, ::1] shortest, double[::1] h,
        double[::1] s, int threads,
    ):
        """Add H0 and S to the data of two matrices, and count the pairs closer than `shortest`."""
        cdef int64_t i, k, p, m, top, close = 0, natm = self.species.shape[0]
        for k in prange(natm, nogil=True, num_threads=threads, schedule="dynamic", chunksize=64):
            i = self.order[k]
            if self.onsite[i] >= 0:
                top = self.highest[self.species[i]] + 1
                for m in range(top * top):
                    h[self.onsite[i] + m * (self.stride[i] + 1)] += energies[self.species[i], m]
                    s[self.onsite[i] + m * (self.stride[i] + 1)] += 1
            for p in range(self.start[i], self.start[i + 1]):
                close += self.add_pair(i, p, &h[0], &s[0]) < shortest[
                    self.species[i], self.species[self.atom[self.image[p]]]
                ]
        return close

    def gradient(self, const double[::1] of_h, const double[::1] of_s, int threads):
        """Each thread's part of the gradient of of_h . H0 + of_s . S, and below it the virial."""
        cdef int64_t i, k, p, natm = self.species.shape[0]
        result = np.zeros((threads, natm + 3, 3))
        cdef double[:, :, ::1] out = result
        for k in prange(natm, nogil=True, num_threads=threads, schedule="static", chunksize=16):
            i = self.order[k]
            for p in range(self.start[i], self.start[i + 1]):
                self.add_force(
                    i, p, &of_h[0], &of_s[0], &out[threadid(), 0, 0], &out[threadid(), natm, 0]
                )
        return result


cdef class BandForces(TwoCentre):
    """Takes its weights from block matrices as they are, packed or not, and so needs no places."""

    cdef Blocks dm, edm
    cdef const int32_t[::1] block
    cdef const int64_t[::1] offset, first
    cdef const double[::1] v

    cdef void fetch(
        self, int64_t i, int64_t p, const double *of_h, const double *of_s, Weights *w
    ) noexcept nogil:
        cdef int64_t m, n, e, j = self.atom[self.image[p]]
        cdef int rows = self.highest[self.species[i]] + 1, cols = self.highest[self.species[j]] + 1
        cdef int64_t q = find_block(self.dm.indptr, self.dm.indices, self.block[i], self.block[j])
        cdef int64_t size = size_of(&self.dm, self.block[i], q)
        cdef double density, shift
        for m in range(rows * rows):
            for n in range(cols * cols):
                e = (self.offset[i] + m) * self.dm.col_sizes[self.block[j]] + self.offset[j] + n
                density = element(&self.dm, q, size, e)
                shift = self.v[self.first[i] + m] + self.v[self.first[j] + n]
                w.h[m][n] = 2 * density
                w.s[m][n] = shift * density - 2 * element(&self.edm, q, size, e)

    def of(self, dm, edm, v, basis, int threads):
        """`gradient` for of_h = dm and of_s = dm (v_m + v_n) / 2 - edm, on the pattern of H0."""
        self.dm, self.edm, self.v = stored_view(dm), stored_view(edm), v
        self.block, self.offset, self.first = basis.block, basis.offset, basis.first
        return self.gradient(v, v, threads)


def repulsion(
    pairs, const int32_t[::1] species, const double[:, ::1] shortest, const double[:, ::1] heads,
    const int64_t[::1] first, const double[::1] knots, const double[::1] origins,
    const double[:, ::1] coefficients,
):
    """The energy, the number of pairs closer than `shortest`, and dE/d(pairs.positions).

    The knots of the k-th pair of species, and the intervals that they begin, start at first[k].
    """
    cdef const int64_t[::1] start = pairs.start
    cdef const int32_t[::1] image = pairs.image, atom = pairs.atom
    cdef const double[:, ::1] positions = pairs.positions
    result = np.zeros((positions.shape[0], 3))
    cdef double[:, ::1] out = result
    cdef double vector[3]
    cdef double r, energy, rise, total = 0, too_close = 0
    cdef int64_t i, p, k, kind, low, high, other
    with nogil:
        for i in range(species.shape[0]):
            for p in range(start[i], start[i + 1]):
                for k in range(3):
                    vector[k] = positions[image[p], k] - positions[i, k]
                r, other = sqrt(dot(vector, vector)), species[atom[image[p]]]
                too_close += r < shortest[species[i], other]
                kind = species[i] * shortest.shape[0] + other
                low, high, energy, rise = first[kind], first[kind + 1], 0, 0
                if r < knots[low]:
                    energy = exp(heads[kind, 1] - heads[kind, 0] * r)
                    energy, rise = energy + heads[kind, 2], -heads[kind, 0] * energy
                else:
                    while high - low > 1:
                        k = (low + high) // 2
                        low, high = (k, high) if r >= knots[k] else (low, k)
                    for k in range(coefficients.shape[1] - 1, -1, -1):
                        rise = rise * (r - origins[low]) + energy
                        energy = energy * (r - origins[low]) + coefficients[low, k]
                total += energy
                for k in range(3):
                    out[image[p], k] += rise / r * vector[k]
                    out[i, k] -= rise / r * vector[k]
    return total, too_close, result
