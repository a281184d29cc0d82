"""Scalar products of two vectors from which electrons have been taken, as small matrix products."""

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm

import numpy as np

cdef enum:
    DEPTH = 256  # beta strings in one product, so that both factors stay in the second-level cache


cdef void gather_alpha(
    const double[:, :, ::1] vectors, const int32_t* ways, int64_t nways, double* rows
) noexcept nogil:
    """rows[beta string, way, vector], from the alpha string that each way leads to."""
    cdef int64_t way, beta, v, count = vectors.shape[2]
    cdef const double* source
    cdef double sign
    for way in range(nways):
        source, sign = &vectors[ways[3 * way + 1], 0, 0], ways[3 * way + 2]
        for beta in range(vectors.shape[1]):
            for v in range(count):
                rows[(beta * nways + way) * count + v] = sign * source[beta * count + v]


cdef void multiply(
    const double* left, int height, const double* right, int width,
    const int32_t* links, int64_t nlinks, double* work, double* product,
) noexcept nogil:
    """product = sum over the links (i, j, sign) of sign left[i] (x) right[j]."""
    cdef double* chosen = work + DEPTH * height
    cdef double one = 1, keep = 0, sign
    cdef const double* row
    cdef int depth
    cdef int64_t k, a
    while nlinks > 0:
        depth = <int>min(nlinks, DEPTH)
        for k in range(depth):
            row, sign = left + <int64_t>links[0] * height, links[2]
            for a in range(height):
                work[k * height + a] = sign * row[a]
            memcpy(chosen + k * width, right + <int64_t>links[1] * width, width * sizeof(double))
            links += 3
        dgemm(
            b"N", b"T", &width, &height, &depth, &one, chosen, &width, work, &height, &keep,
            product, &width,
        )
        keep = 1
        nlinks -= depth


def accumulate(
    const double[:, :, ::1] bra, const double[:, :, ::1] ket,
    const int32_t[:, :, ::1] bra_ways, const int32_t[:, :, ::1] ket_ways,
    const int64_t[::1] starts, const int32_t[:, ::1] links, double[:, :, :, :, ::1] out,
):
    """Add to out[thread, beta group, bra's alpha orbitals, ket's alpha orbitals, ket vector].

    The vectors are [alpha, beta, vector], with one bra. For each alpha string that remains, the
    ways are (orbitals, address of the whole string, sign). Group g has the links from starts[g].
    """
    cdef int height = bra_ways.shape[1], width = ket_ways.shape[1] * ket.shape[2]
    cdef int threads = out.shape[0]
    cdef int64_t count = ket.shape[2], k, group, a, b, v, t
    cdef double[:, ::1] left = np.empty((threads, bra.shape[1] * height))
    cdef double[:, ::1] right = np.empty((threads, ket.shape[1] * width))
    cdef double[:, ::1] work = np.empty((threads, DEPTH * (height + width)))
    cdef double[:, ::1] product = np.empty((threads, height * width))
    cdef double* target
    cdef const double* source
    for k in prange(bra_ways.shape[0], nogil=True, num_threads=threads, schedule="static"):
        t = threadid()
        gather_alpha(bra, &bra_ways[k, 0, 0], height, &left[t, 0])
        gather_alpha(ket, &ket_ways[k, 0, 0], ket_ways.shape[1], &right[t, 0])
        for group in range(out.shape[1]):
            if starts[group] == starts[group + 1]:
                continue
            multiply(
                &left[t, 0], height, &right[t, 0], width, &links[starts[group], 0],
                starts[group + 1] - starts[group], &work[t, 0], &product[t, 0],
            )
            for a in range(height):
                for b in range(ket_ways.shape[1]):
                    target = &out[t, group, bra_ways[k, a, 0], ket_ways[k, b, 0], 0]
                    source = &product[t, a * width + b * count]
                    for v in range(count):
                        target[v] += source[v]
