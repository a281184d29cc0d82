"""Gaussian elimination of a sparse projector, with the clearest pivot first."""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs
from libc.stdint cimport int64_t

from heapq import heapify, heappop, heappush

import numpy as np


cdef class Columns:
    """The eliminated columns, end to end. An entry also links those of its row, newest first."""

    cdef int64_t[:, ::1] links  # row, the pivot whose column it is, the row's previous entry
    cdef double[::1] values
    cdef int64_t count

    def __init__(self):
        self.links, self.values, self.count = np.empty((64, 3), np.int64), np.empty(64), 0

    cdef int64_t add(self, int64_t row, int64_t pivot, int64_t previous, double value) except -1:
        cdef int64_t k = self.count
        if k == self.values.shape[0]:
            self.links = np.concatenate([self.links, self.links])
            self.values = np.concatenate([self.values, self.values])
        self.links[k, 0], self.links[k, 1], self.links[k, 2] = row, pivot, previous
        self.values[k], self.count = value, k + 1
        return k


def pivots(
    const int64_t[::1] indptr, const int64_t[::1] indices, const double[::1] data,
    double[::1] diagonal, double negligible,
):
    """Replace `diagonal` by the pivots of a symmetric CSR matrix P.

    A function is eliminated from P if its pivot is above 1/2, and else from 1 - P. Elements of a
    column that are under `negligible` are dropped.
    """
    cdef int64_t n = diagonal.shape[0], i, j, k, entry, pivot, count
    cdef int64_t[::1] newest = np.full(n, -1, np.int64), owner = np.full(n, -1, np.int64)
    cdef int64_t[::1] touched = np.empty(n, np.int64)
    cdef int64_t[:, ::1] span = np.full((n, 2), -1, np.int64)  # of each pivot's column
    cdef double[::1] column = np.zeros(n)
    cdef Columns columns = Columns()
    cdef double clarity, factor
    cdef list queue = [(-fabs(diagonal[i] - 0.5), i) for i in range(n)]
    heapify(queue)
    while queue:
        clarity, i = heappop(queue)
        if span[i, 0] >= 0 or clarity != -fabs(diagonal[i] - 0.5):
            continue
        PyErr_CheckSignals()
        count, entry, span[i, 0] = 0, newest[i], columns.count
        for k in range(indptr[i], indptr[i + 1]):
            j = touched[count] = indices[k]
            owner[j], column[j], count = i, data[k], count + 1
        while entry >= 0:
            pivot = columns.links[entry, 1]
            factor = columns.values[entry] / (diagonal[pivot] - (diagonal[pivot] <= 0.5))
            for k in range(span[pivot, 0], span[pivot, 1]):
                j = columns.links[k, 0]
                if owner[j] != i:
                    owner[j], column[j], touched[count], count = i, 0, j, count + 1
                column[j] -= factor * columns.values[k]
            entry = columns.links[entry, 2]
        for k in range(count):
            j = touched[k]
            if span[j, 0] < 0 and fabs(column[j]) > negligible:
                newest[j] = columns.add(j, i, newest[j], column[j])
                diagonal[j] -= column[j] * column[j] / (diagonal[i] - (diagonal[i] <= 0.5))
                heappush(queue, (-fabs(diagonal[j] - 0.5), j))
        span[i, 1] = columns.count
