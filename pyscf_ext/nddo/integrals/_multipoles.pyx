# dispatch: isa
"""The potential of all atoms' multipoles at each atom, and its gradient. Nothing is stored."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport fabs, floor, fmax, fmin, sqrt
from libc.stdint cimport int32_t, int64_t

from pyscf_ext.nddo.integrals._lanes cimport Table, Taper, taper_of

import numpy as np


cdef extern from "multipoles.h" nogil:
    ctypedef struct Sweep:
        const double *coefficients
        const Table *table
        Taper taper
        double offset, numerator, shift
        bint gradient
        const double *centre
        const double *sources
        int64_t stride
        const int64_t *runs
        int64_t nruns
        double *result
        double *reactions

    void sweep(const Sweep *job, int own, int other)


cdef enum:
    MAX_COMPONENTS = 28
    PADDING = 8  # the sweep reads whole vectors of sources
    BETWEEN_SIGNALS = 4096  # atoms


cdef struct Grid:
    double origin[2]
    double width
    int64_t shape[2]


cdef inline int64_t first_above(
    const double *z, int64_t first, int64_t end, double level
) noexcept nogil:
    cdef int64_t half, count = end - first
    while count > 1:
        half = count // 2
        first += half * (z[first + half - 1] < level)
        count -= half
    return first + (z[first] < level)


cdef inline int64_t column_of(const Grid *grid, int axis, double x) noexcept nogil:
    return <int64_t>fmin(fmax(floor((x - grid.origin[axis]) / grid.width), 0), grid.shape[axis] - 1)


cdef inline double gap(const Grid *grid, int axis, int64_t column, double x) noexcept nogil:
    return fmax(fabs(x - grid.origin[axis] - (column + 0.5) * grid.width) - grid.width / 2, 0)


cdef int64_t find_runs(
    const Grid *grid, const int64_t *start, int64_t limit, const Sweep *job, int64_t *runs
) noexcept nogil:
    """The stretch of each column of one group that is within reach, and before source `limit`."""
    cdef const double *at = job.centre
    cdef const double *z = job.sources + 2 * job.stride
    cdef double left, reach = job.taper.reach
    cdef int64_t i, j, first, end, count = 0
    for i in range(column_of(grid, 0, at[0] - reach), column_of(grid, 0, at[0] + reach) + 1):
        for j in range(column_of(grid, 1, at[1] - reach), column_of(grid, 1, at[1] + reach) + 1):
            first, end = start[i * grid.shape[1] + j], min(start[i * grid.shape[1] + j + 1], limit)
            if first >= end or z[first] > at[2] + reach:
                continue
            left = reach * reach - gap(grid, 0, i, at[0]) ** 2 - gap(grid, 1, j, at[1]) ** 2
            if left > 0:
                runs[2 * count] = first_above(z, first, end, at[2] - sqrt(left))
                runs[2 * count + 1] = first_above(z, first, end, at[2] + sqrt(left))
                count += runs[2 * count] < runs[2 * count + 1]
    return count


cdef class MultipoleSum:
    """The sum over pairs of atoms at one geometry.

    Args:
        tables: a `CoulombTables`.
        taper, shift: two unit charges interact by T (gamma - shift).
        positions: (count, 3), the atoms and then their images, each sorted by element, by column
            of the grid in x and y, and by z.
        atom: (count,), whose each position is. Under MPI, other ranks' atoms count as images.
        start: (groups, columns + 1), where each column begins. The groups are the elements, and
            then their images.
        grid: its (origin, width, shape).
        share: (rank, size); this process takes every size-th atom.
    """

    cdef Sweep job
    cdef Grid grid
    cdef const double[::1] coefficients
    cdef const int64_t[:, ::1] tables, start
    cdef const int32_t[::1] kinds, atom
    cdef const double[:, ::1] positions
    cdef int64_t natm, held, rank, size
    cdef int nthreads

    def __init__(self, tables, taper, shift, positions, atom, start, grid, share, nthreads):
        cdef int64_t k
        self.coefficients, self.tables = tables.coefficients, tables.tables
        self.kinds = tables.kinds
        self.positions, self.atom, self.start, self.nthreads = positions, atom, start, nthreads
        self.grid = Grid(grid[0], grid[1], grid[2])
        self.rank, self.size = share
        self.held = 0
        for k in range(self.atom.shape[0]):
            self.held = max(self.held, self.atom[k] + 1)
        self.natm = self.start[self.kinds.shape[0] - 1, self.start.shape[1] - 1]
        self.job.coefficients, self.job.taper = &self.coefficients[0], taper_of(taper)
        self.job.offset, self.job.numerator, self.job.shift = tables.offset, tables.numerator, shift
        self.job.stride = self.atom.shape[0] + PADDING

    cdef void visit(
        self, Sweep job, int64_t place, const double *moments, int width, double *sums,
        int64_t *runs,
    ) noexcept nogil:
        """The atom that is source `place`, against the atoms before it and against all images."""
        cdef int c, group, other, element = 0, nelement = self.kinds.shape[0]
        cdef int64_t limit
        cdef double centre[3 + MAX_COMPONENTS]
        cdef double result[MAX_COMPONENTS]
        while place >= self.start[element, self.start.shape[1] - 1]:
            element += 1
        for c in range(3):
            centre[c], result[c] = self.positions[place, c], 0
        for c in range(width):
            centre[3 + c], result[c] = moments[c], 0
        job.centre, job.runs, job.result, job.reactions = centre, runs, result, sums
        for group in range(self.start.shape[0]):
            other, limit = group % nelement, place if group < nelement else job.stride
            if self.start[group, 0] < limit:
                job.table = <const Table *>&self.tables[element * nelement + other, 0]
                job.nruns = find_runs(&self.grid, &self.start[group, 0], limit, &job, runs)
                sweep(&job, self.kinds[element], self.kinds[other])
        for c in range(3 if job.gradient else width):
            sums[c * job.stride + place] += result[c]

    cdef add(
        self, bint gradient, const double[:, ::1] first, const double[:, ::1] second,
        double[:, :, ::1] sums,
    ):
        """Add each pair's part, with `first` at one end and `second` at the other, to both ends."""
        cdef int c, width = first.shape[1]
        cdef int64_t k, place, done, end
        cdef int64_t count = (self.natm - self.rank + self.size - 1) // self.size
        cdef double[:, ::1] sources = np.zeros((3 + width, self.job.stride))
        cdef int64_t[:, ::1] runs = np.empty((self.nthreads, 2 * self.start.shape[1] + 16), "i8")
        cdef Sweep job = self.job
        if not first.shape[0] == second.shape[0] >= self.held or width != second.shape[1]:
            raise ValueError("The moments do not have one row for each atom.")
        if width > MAX_COMPONENTS:
            raise ValueError(f"An atom has at most {MAX_COMPONENTS} moments, not {width}.")
        job.gradient, job.sources = gradient, &sources[0, 0]
        for k in range(self.atom.shape[0]):
            for c in range(3):
                sources[c, k] = self.positions[k, c]
            for c in range(width):
                sources[3 + c, k] = second[self.atom[k], c]
        for done in range(0, count, BETWEEN_SIGNALS):
            end = min(done + BETWEEN_SIGNALS, count)
            # A fixed schedule fixes the order of the sums.
            for k in prange(done, end, nogil=True, num_threads=self.nthreads, schedule="static",
                            chunksize=16):
                place = self.rank + k * self.size
                self.visit(job, place, &first[self.atom[place], 0], width,
                           &sums[threadid(), 0, 0], &runs[threadid(), 0])
            PyErr_CheckSignals()

    cdef folded(self, const double[:, :, ::1] sums, int64_t natm):
        """The sums over threads and images, (natm, rows)."""
        array = np.zeros((natm, sums.shape[1]))
        cdef double[:, ::1] result = array
        cdef int64_t thread, k, c
        for thread in range(sums.shape[0]):
            for k in range(self.atom.shape[0]):
                for c in range(sums.shape[1]):
                    result[self.atom[k], c] += sums[thread, c, k]
        return array

    def potential(self, const double[:, ::1] moments):
        """This process's part of the potential of `moments` (natm, components)."""
        cdef double[:, :, ::1] sums = np.zeros((self.nthreads, moments.shape[1], self.job.stride))
        self.add(False, moments, moments, sums)
        return self.folded(sums, moments.shape[0])

    def derivatives(self, const double[:, ::1] left, const double[:, ::1] right):
        """This process's part of the gradient and the virial of left . potential(right)."""
        cdef double[:, :, ::1] sums = np.zeros((self.nthreads, 3, self.job.stride))
        array = np.zeros((3, 3))
        cdef double[:, ::1] virial = array
        cdef int64_t thread, k, a, b
        self.add(True, left, right, sums)
        self.add(True, right, left, sums)
        for thread in range(self.nthreads):
            for k in range(self.atom.shape[0]):
                for a in range(3):
                    for b in range(3):
                        virial[a, b] += self.positions[k, a] * sums[thread, b, k]
        return self.folded(sums, left.shape[0]), array
