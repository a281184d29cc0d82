"""A linear map that acts on each atom's numbers alone, with one matrix for each element."""

from libc.stdint cimport int32_t, int64_t

import numpy as np


cdef class BlockMap:
    """y[target[a] + j] = sum_i x[source[a] + i] matrices[species[a]][i, j] for every atom a.

    BLAS would need a call for each element, and its threads would spin against the kernels'.

    Args:
        source, target: (natm,) int64.
        shapes: of x and of y.
    """

    cdef const int32_t[::1] species, rows, columns
    cdef const int64_t[::1] source, target, start
    cdef const double[::1] values
    cdef tuple shapes

    def __init__(self, matrices, species, source, target, shapes):
        places = [np.nonzero(abs(matrix) > 1e-15 * abs(matrix).max()) for matrix in matrices]
        self.rows = np.concatenate([rows for rows, _ in places], dtype=np.int32)
        self.columns = np.concatenate([columns for _, columns in places], dtype=np.int32)
        self.values = np.concatenate([m[place] for m, place in zip(matrices, places)])
        self.start = np.cumsum([0] + [len(rows) for rows, _ in places], dtype=np.int64)
        self.species, self.source, self.target, self.shapes = species, source, target, shapes

    cdef apply(self, array, bint back):
        if array.shape != self.shapes[back]:
            raise ValueError(f"The shape is {array.shape}; expected {self.shapes[back]}.")
        result = np.zeros(self.shapes[1 - back])
        cdef const double[::1] x = array.ravel()
        cdef double[::1] y = result.ravel()
        cdef int64_t atom, k, i, j
        for atom in range(self.species.shape[0]):
            i, j = self.source[atom], self.target[atom]
            for k in range(self.start[self.species[atom]], self.start[self.species[atom] + 1]):
                if back:
                    y[i + self.rows[k]] += self.values[k] * x[j + self.columns[k]]
                else:
                    y[j + self.columns[k]] += self.values[k] * x[i + self.rows[k]]
        return result

    def __call__(self, x):
        return self.apply(x, False)

    def transposed(self, y):
        """The transposed map: from dE/dy to dE/dx."""
        return self.apply(y, True)


def inner(a, b):
    """sum(a * b), without a temporary and without BLAS's threads."""
    cdef const double[::1] x = a.ravel(), y = b.ravel()
    cdef double total = 0, part
    cdef int64_t start, k, size = x.shape[0]
    if y.shape[0] != size:
        raise ValueError(f"The shapes {a.shape} and {b.shape} differ.")
    for start in range(0, size, 1024):  # in parts, which keeps the rounding of long sums down
        part = 0
        for k in range(start, min(start + 1024, size)):
            part += x[k] * y[k]
        total += part
    return total
