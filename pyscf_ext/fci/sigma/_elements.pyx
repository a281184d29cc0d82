"""Matrix elements between single determinants, by the Slater-Condon rules."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

cdef struct Difference:
    int count  # of replaced orbitals; the rest is valid only up to 2
    int sign
    int64_t created[2]
    int64_t removed[2]


cdef inline Difference compare(const int32_t *bra, const int32_t *ket, int64_t n) noexcept nogil:
    """How two ascending lists of n orbitals differ."""
    cdef Difference d
    cdef int64_t i = 0, j = 0, positions = 0
    cdef int removed = 0
    d.count = 0
    while (i < n or j < n) and d.count <= 2 and removed <= 2:
        if j == n or (i < n and bra[i] < ket[j]):
            d.created[d.count & 1] = bra[i]
            positions += i
            d.count, i = d.count + 1, i + 1
        elif i == n or ket[j] < bra[i]:
            d.removed[removed & 1] = ket[j]
            positions += j
            removed, j = removed + 1, j + 1
        else:
            i, j = i + 1, j + 1
    d.count, d.sign = max(d.count, removed), 1 - 2 * (positions & 1)
    return d


cdef inline double fock(
    int64_t p, int64_t q, const double[:, ::1] h, const double[:, :, :, :] eri,
    const int32_t *occupied, int64_t n, double weight
) noexcept nogil:
    """h_pq + weight * sum_k [(pq|kk) - (pk|kq)]."""
    cdef double total = 0
    cdef int64_t k
    for k in range(n):
        total += eri[p, q, occupied[k], occupied[k]] - eri[p, occupied[k], occupied[k], q]
    return h[p, q] + weight * total


cdef inline double double_replacement(
    const Difference *d, const double[:, :, :, :] eri
) noexcept nogil:
    return (
        eri[d.created[0], d.removed[0], d.created[1], d.removed[1]]
        - eri[d.created[0], d.removed[1], d.created[1], d.removed[0]]
    )


def matrix(integrals, const int32_t[:, ::1] alpha, const int32_t[:, ::1] beta):
    """The symmetric operator between the determinants with these occupied orbitals."""
    cdef const double[:, ::1] ha = integrals.h[0], hb = integrals.h[1]
    cdef const double[:, :, :, :] aa = integrals.eri[0], ab = integrals.eri[1]
    cdef const double[:, :, :, :] bb = integrals.eri[2]
    cdef int64_t size = alpha.shape[0], na = alpha.shape[1], nb = beta.shape[1], i, j, k, m
    cdef double[:, ::1] out = np.zeros((size, size))
    cdef const int32_t *alphas = &alpha[0, 0] if size * na else NULL
    cdef const int32_t *betas = &beta[0, 0] if size * nb else NULL
    cdef const int32_t *a
    cdef const int32_t *b
    cdef Difference x, y
    cdef double value
    for i in range(size):
        a, b = alphas + i * na, betas + i * nb
        for k in range(na):
            out[i, i] += fock(a[k], a[k], ha, aa, a, na, 0.5)
            for m in range(nb):
                out[i, i] += ab[a[k], a[k], b[m], b[m]]
        for k in range(nb):
            out[i, i] += fock(b[k], b[k], hb, bb, b, nb, 0.5)
        for j in range(i):
            x = compare(a, alphas + j * na, na)
            if x.count > 2:
                continue
            y = compare(b, betas + j * nb, nb)
            if x.count + y.count > 2:
                continue
            if x.count == 2:
                value = double_replacement(&x, aa)
            elif y.count == 2:
                value = double_replacement(&y, bb)
            elif x.count and y.count:
                value = ab[x.created[0], x.removed[0], y.created[0], y.removed[0]]
            elif x.count:
                value = fock(x.created[0], x.removed[0], ha, aa, a, na, 1)
                for k in range(nb):
                    value += ab[x.created[0], x.removed[0], b[k], b[k]]
            else:
                value = fock(y.created[0], y.removed[0], hb, bb, b, nb, 1)
                for k in range(na):
                    value += ab[a[k], a[k], y.created[0], y.removed[0]]
            out[i, j] = out[j, i] = x.sign * y.sign * value
    return out.base
