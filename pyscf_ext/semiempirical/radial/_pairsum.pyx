# dispatch: isa
"""Sums of tabulated pair functions over a half neighbour list; see `_tables.PairMatrix`."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t

from pyscf_ext.semiempirical.radial.tables cimport Table, piece, slope, value

cdef enum:
    BATCH = 64


cdef class PairSum:
    """`products` and `derivatives` return one partial result for each thread."""

    cdef const Table[:, ::1] index
    cdef const double[::1] data
    cdef const int32_t[::1] species, image, atom
    cdef const int64_t[::1] start, order
    cdef const double[:, ::1] positions
    cdef double[:, ::1] elements  # M_ij of each pair, then M_ji unless M is symmetric
    cdef bint filled
    cdef int threads

    def __init__(self, tables, species, pairs, order, int threads):
        self.index, self.data, self.species = tables.index, tables.data, species
        self.start, self.image, self.order = pairs.start, pairs.image, order
        self.positions, self.atom = pairs.positions, pairs.atom
        self.filled, self.threads = False, threads

    cdef int fill(self) except -1:
        """Compute the elements on their first use: derivatives need none."""
        if self.filled:
            return 0
        cdef int threads = self.threads
        self.elements = np.empty((self.image.shape[0], self.index[0, 0].columns))
        cdef int64_t i, natm = self.species.shape[0]
        for i in prange(natm, nogil=True, num_threads=threads, schedule="dynamic", chunksize=64):
            self.fill_row(self.order[i])
        self.filled = True

    cdef void distances(
        self, int64_t i, int64_t first, int64_t count, double *r, double *inverse
    ) noexcept nogil:
        """Square roots and divisions of a batch of pairs, apart, so that they are vectorised."""
        cdef const double *centre = &self.positions[i, 0]
        cdef const double *other
        cdef int64_t k
        for k in range(count):
            other = &self.positions[self.image[first + k], 0]
            r[k] = (
                (other[0] - centre[0]) * (other[0] - centre[0])
                + (other[1] - centre[1]) * (other[1] - centre[1])
                + (other[2] - centre[2]) * (other[2] - centre[2])
            )
        for k in range(count):
            r[k] = sqrt(r[k])
            inverse[k] = (r[k] > 0) / (r[k] + (r[k] == 0))  # shells of one atom count nothing

    cdef void fill_row(self, int64_t i) noexcept nogil:
        cdef const Table *tables = &self.index[self.species[i], 0]
        cdef const Table *table
        cdef const double *c
        cdef double r[BATCH]
        cdef double inverse[BATCH]
        cdef double t
        cdef int64_t first = self.start[i], count, k
        while first < self.start[i + 1]:
            count = min(<int64_t>BATCH, self.start[i + 1] - first)
            self.distances(i, first, count, r, inverse)
            for k in range(count):
                table = tables + self.species[self.atom[self.image[first + k]]]
                c = piece(table, &self.data[0], r[k], &t)
                self.elements[first + k, 0] = value(c, table.columns, t) * inverse[k]
                if table.columns == 2:
                    self.elements[first + k, 1] = value(c + 1, 2, t) * inverse[k]
            first += count

    cdef void product_row(self, int64_t i, const double *xy, double *out) noexcept nogil:
        cdef double there, back, sum_x = 0, sum_y = 0, x = xy[2 * i], y = xy[2 * i + 1]
        cdef int64_t p, j, last = self.elements.shape[1] - 1
        for p in range(self.start[i], self.start[i + 1]):
            j = self.atom[self.image[p]]
            there, back = self.elements[p, 0], self.elements[p, last]
            sum_x += there * xy[2 * j]
            sum_y += back * xy[2 * j + 1]
            out[2 * j] += back * x
            out[2 * j + 1] += there * y
        out[2 * i] += sum_x
        out[2 * i + 1] += sum_y

    cdef void gradient_row(
        self, int64_t i, const double *xy, double *out, double *virial
    ) noexcept nogil:
        cdef const Table *tables = &self.index[self.species[i], 0]
        cdef const Table *table
        cdef const double *c
        cdef double r[BATCH]
        cdef double inverse[BATCH]
        cdef double t, there, back, weight, dx, dy, dz
        cdef double gx = 0, gy = 0, gz = 0, xx = 0, yy = 0, zz = 0, yx = 0, zx = 0, zy = 0
        cdef const double *other
        cdef int64_t first = self.start[i], count, k, j, n
        while first < self.start[i + 1]:
            count = min(<int64_t>BATCH, self.start[i + 1] - first)
            self.distances(i, first, count, r, inverse)
            for k in range(count):
                j = self.atom[self.image[first + k]]
                table = tables + self.species[j]
                c, n = piece(table, &self.data[0], r[k], &t), table.columns
                there = back = slope(c, n, t) * table.density - value(c, n, t) * inverse[k]
                if n == 2:
                    back = slope(c + 1, n, t) * table.density - value(c + 1, n, t) * inverse[k]
                weight = there * xy[2 * i] * xy[2 * j + 1] + back * xy[2 * j] * xy[2 * i + 1]
                weight *= inverse[k] * inverse[k]
                other = &self.positions[self.image[first + k], 0]
                dx = other[0] - self.positions[i, 0]
                dy = other[1] - self.positions[i, 1]
                dz = other[2] - self.positions[i, 2]
                out[3 * j] += weight * dx
                out[3 * j + 1] += weight * dy
                out[3 * j + 2] += weight * dz
                gx, gy, gz = gx + weight * dx, gy + weight * dy, gz + weight * dz
                xx, yy, zz = xx + weight * dx * dx, yy + weight * dy * dy, zz + weight * dz * dz
                yx, zx, zy = yx + weight * dy * dx, zx + weight * dz * dx, zy + weight * dz * dy
            first += count
        out[3 * i] -= gx
        out[3 * i + 1] -= gy
        out[3 * i + 2] -= gz
        virial[0] += xx
        virial[1] += yx
        virial[2] += zx
        virial[3] += yx
        virial[4] += yy
        virial[5] += zy
        virial[6] += zx
        virial[7] += zy
        virial[8] += zz

    def dense(self):
        self.fill()
        cdef int64_t i, j, p, natm = self.species.shape[0], last = self.elements.shape[1] - 1
        result = np.zeros((natm, natm))
        cdef double[:, ::1] out = result
        for i in range(natm):
            for p in range(self.start[i], self.start[i + 1]):
                j = self.atom[self.image[p]]
                out[i, j] += self.elements[p, 0]
                out[j, i] += self.elements[p, last]
        return result

    def products(self, const double[:, ::1] xy, int threads):
        self.fill()
        cdef int64_t i, natm = xy.shape[0]
        result = np.zeros((threads, natm, 2))
        cdef double[:, :, ::1] out = result
        for i in prange(natm, nogil=True, num_threads=threads, schedule="static", chunksize=16):
            self.product_row(self.order[i], &xy[0, 0], &out[threadid(), 0, 0])
        return result

    def derivatives(self, const double[:, ::1] xy, int threads):
        """The gradient, with the virial as three more rows."""
        cdef int64_t i, natm = xy.shape[0]
        result = np.zeros((threads, natm + 3, 3))
        cdef double[:, :, ::1] out = result
        for i in prange(natm, nogil=True, num_threads=threads, schedule="static", chunksize=16):
            self.gradient_row(
                self.order[i], &xy[0, 0], &out[threadid(), 0, 0], &out[threadid(), natm, 0]
            )
        return result
