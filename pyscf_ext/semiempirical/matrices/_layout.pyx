"""From pairs of atoms to places in a block matrix; see `_basis.Basis`."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t

from pyscf_ext.sparse._blocks cimport find_block


def block_pairs(pairs, const int64_t[::1] atom_order, const int32_t[::1] block, int64_t nblocks):
    """The (row, column) blocks that hold the pairs, each once."""
    cdef const int64_t[::1] start = pairs.start
    cdef const int32_t[::1] image = pairs.image, image_block = np.asarray(block)[pairs.atom]
    cdef int32_t[::1] last_row = np.full(nblocks, -1, np.int32)
    result = np.empty((2, image.shape[0]), np.int32)  # only the pages in use are ever touched
    cdef int32_t[:, ::1] found = result
    cdef int64_t k, i, p, count = 0
    cdef int32_t column
    for k in range(atom_order.shape[0]):
        i = atom_order[k]
        for p in range(start[i], start[i + 1]):
            column = image_block[image[p]]
            if last_row[column] != block[i]:
                last_row[column] = block[i]
                found[0, count], found[1, count] = block[i], column
                count += 1
    return result[:, :count]


cdef class Locator:
    """Finds where the sub-block of two atoms begins in the data of a matrix."""

    cdef const int64_t[::1] indptr, offsets, offset, stride
    cdef const int32_t[::1] indices, block

    def __init__(self, indptr, indices, offsets, block, offset, stride):
        self.indptr, self.offsets = indptr, offsets
        self.indices = indices if len(indices) else np.zeros(1, np.int32)
        self.block, self.offset, self.stride = block, offset, stride

    cdef int64_t place(self, int64_t i, int64_t j) noexcept nogil:
        cdef int64_t p = find_block(&self.indptr[0], &self.indices[0], self.block[i], self.block[j])
        return -1 if p < 0 else self.offsets[p] + self.offset[i] * self.stride[j] + self.offset[j]

    def locate(self, pairs, int threads):
        """The places of (i, j) and (j, i) for each pair, and of (i, i) for each atom."""
        cdef const int64_t[::1] start = pairs.start
        cdef const int32_t[::1] image = pairs.image, atom = pairs.atom
        cdef int64_t i, p, natm = self.block.shape[0]
        result = [np.empty(n, np.int64) for n in (image.shape[0], image.shape[0], natm)]
        cdef int64_t[::1] upper = result[0], lower = result[1], onsite = result[2]
        for i in prange(natm, nogil=True, num_threads=threads, schedule="dynamic", chunksize=64):
            onsite[i] = self.place(i, i)
            for p in range(start[i], start[i + 1]):
                upper[p] = self.place(i, atom[image[p]])
                lower[p] = self.place(atom[image[p]], i)
        return result


def add_weighted(
    const int64_t[::1] indptr, const int32_t[::1] indices, const int64_t[::1] offsets,
    const int64_t[::1] starts, const double[::1] base, const double[::1] data,
    const double[::1] v, int threads,
):
    """base_mn + data_mn (v_m + v_n), on one block pattern."""
    result = np.empty(data.shape[0])
    cdef double[::1] out = result
    cdef int64_t row, p, m, n, first, width, at
    for row in prange(
        indptr.shape[0] - 1, nogil=True, num_threads=threads, schedule="dynamic", chunksize=32
    ):
        for p in range(indptr[row], indptr[row + 1]):
            first = starts[indices[p]]
            width = starts[indices[p] + 1] - first
            for m in range(starts[row], starts[row + 1]):
                at = offsets[p] + (m - starts[row]) * width
                for n in range(width):
                    out[at + n] = base[at + n] + data[at + n] * (v[m] + v[first + n])
    return result


def add_weighted_dense(
    const double[::1] base, const double[::1] data, const double[::1] v, int threads
):
    """base_mn + data_mn (v_m + v_n) / 2, for flat square matrices."""
    cdef int64_t m, k, n = v.shape[0]
    result = np.empty((n, n))
    cdef double[:, ::1] out = result
    for m in prange(n, nogil=True, num_threads=threads, use_threads_if=threads > 1):
        for k in range(n):
            out[m, k] = base[m * n + k] + data[m * n + k] * (0.5 * v[m] + 0.5 * v[k])
    return result


def row_dots(const double[::1] a, const double[::1] b, int64_t n):
    """sum_k a_mk b_mk of flat symmetric matrices, as sums of columns, which are vectorised."""
    cdef int64_t m, k
    result = np.zeros(n)
    cdef double[::1] out = result
    for m in range(n):
        for k in range(n):
            out[k] += a[m * n + k] * b[m * n + k]
    return result
