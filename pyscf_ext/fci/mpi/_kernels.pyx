"""Copies between a rank's rows and its messages, and S^2 on rows that come and go."""

from cython cimport floating
from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

cdef enum:
    TILE = 32


def gather(
    const floating[::1] vector, const int64_t[:, ::1] runs, floating[::1] message, int threads
):
    """Copy the runs (start in the vector, start in the message, length) to the message."""
    cdef int64_t k
    for k in prange(runs.shape[0], nogil=True, num_threads=threads, schedule="static"):
        memcpy(&message[runs[k, 1]], &vector[runs[k, 0]], sizeof(floating) * runs[k, 2])


def scatter(
    floating[::1] vector, const int64_t[:, ::1] runs, const floating[::1] message, int threads
):
    """Add the message to the runs of `gather`, which do not overlap."""
    cdef int64_t k, i
    cdef floating *target
    cdef const floating *source
    for k in prange(runs.shape[0], nogil=True, num_threads=threads, schedule="static"):
        target, source = &vector[runs[k, 0]], &message[runs[k, 1]]
        for i in range(runs[k, 2]):
            target[i] += source[i]


def transpose(const floating[:, :] a, double factor, floating[:, :] out, int threads):
    """out = factor * a.T, for matrices with contiguous rows."""
    cdef int64_t tile, i, j, rows = a.shape[0], stride = a.strides[0] // sizeof(floating)
    cdef const floating *column
    cdef floating *row
    for tile in prange((rows + TILE - 1) // TILE, nogil=True, num_threads=threads):
        for j in range(a.shape[1]):
            row, column = &out[j, 0], &a[0, j]
            for i in range(tile * TILE, min(tile * TILE + TILE, rows)):
                row[i] = <floating>factor * column[i * stride]


def combine(
    const floating[:, :] a, double f, const floating[::1] b, double g, double[::1] packed,
    int threads
):
    """packed = f * a + g * b, for a matrix with contiguous rows and a flat one."""
    cdef int64_t i, j, n = a.shape[1]
    cdef const floating *row
    for i in prange(a.shape[0], nogil=True, num_threads=threads, schedule="static"):
        row = &a[i, 0]
        for j in range(n):
            packed[i * n + j] = f * row[j] + g * b[i * n + j]


def subtract_spin_flips(
    const int32_t[:, :, ::1] children, const int32_t[::1] irreps, const int64_t[:, ::1] start,
    const int32_t[:, ::1] flips, int64_t norb, source, target, int threads
):
    """target -= sum over p != q of E^alpha_pq E^beta_qp source, through some alpha parents.

    children[K] lists (address, orbital, sign), with sign 0 for padding. For a row whose columns
    have the irrep g = irreps[address], flips[start[g, pq]:start[g, pq + 1]] lists (column I,
    column J, sign) for each <I|E^beta_qp|J>. `source` and `target` are `Rows`.
    """
    cdef const double[::1] c = source.data
    cdef double[::1] out = target.data
    cdef const int64_t[::1] source_at = source.offsets, target_at = target.offsets
    cdef int64_t parent, p, q, k, sign
    cdef const int64_t *span
    cdef const double *x
    cdef double *y
    for parent in range(children.shape[0]):  # parents share rows; one parent's children do not
        for p in prange(children.shape[1], nogil=True, num_threads=threads, schedule="static"):
            for q in range(children.shape[1]):
                sign = children[parent, p, 2] * children[parent, q, 2]
                if p == q or sign == 0:
                    continue
                x = &c[0] + source_at[children[parent, q, 0]]
                y = &out[0] + target_at[children[parent, p, 0]]
                span = &start[irreps[children[parent, p, 0]],
                              children[parent, p, 1] * norb + children[parent, q, 1]]
                for k in range(span[0], span[1]):
                    y[flips[k, 0]] -= sign * flips[k, 2] * x[flips[k, 1]]
