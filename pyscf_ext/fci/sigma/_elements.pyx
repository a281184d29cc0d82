"""Matrix elements between single determinants, by the Slater-Condon rules."""

import numpy as np

from libc.math cimport fabs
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


cdef inline double pull(
    double element, double diagonal, double floor, double energy
) noexcept nogil:
    """How far one determinant lowers a state; never by more than their element."""
    if element == 0 or diagonal < floor:
        return 0
    return element * element / (max(diagonal - energy, 0.0) + fabs(element))


def second_order(integrals, const int32_t[:, :, ::1] orbitals, nelec, double floor, double energy):
    """sum_J H_IJ^2 / (H_JJ - energy) for some determinants I, over the J with H_JJ >= `floor`.

    orbitals[I, spin] lists the occupied orbitals, and then the empty ones.
    """
    cdef const double[:, :, ::1] h = np.array(integrals.h)
    cdef const double[:, :, :, :] aa = integrals.eri[0], ab = integrals.eri[1]
    cdef const double[:, :, :, :] bb = integrals.eri[2], eri, mixed
    cdef const double[:, :, :, :] ba = integrals.eri[1].transpose(2, 3, 0, 1)
    same = [np.einsum("ppqq->pq", g) - np.einsum("pqqp->pq", g) for g in integrals.eri[::2]]
    coulomb = np.einsum("ppqq->pq", integrals.eri[1])
    cdef const double[:, :, :, ::1] w = np.array([[same[0], coulomb], [coulomb.T, same[1]]])
    cdef int64_t norb = orbitals.shape[2], d, s, t, k, m, x, y, i, j, a, b
    cdef const int64_t[::1] n = np.array(nelec, np.int64)
    cdef double[:, ::1] level = np.empty((2, norb))
    cdef double[::1] out = np.zeros(orbitals.shape[0])
    cdef double own, single, base, element
    for d in range(orbitals.shape[0]):
        own = 0
        for s in range(2):
            for a in range(norb):
                level[s, a] = h[s, a, a]
                for t in range(2):
                    for k in range(n[t]):
                        level[s, a] += w[s, t, a, orbitals[d, t, k]]
            for k in range(n[s]):
                i = orbitals[d, s, k]
                own += (h[s, i, i] + level[s, i]) / 2
        for s in range(2):
            eri = bb if s else aa
            mixed = ba if s else ab
            for k in range(n[s]):
                for x in range(n[s], norb):
                    i, a = orbitals[d, s, k], orbitals[d, s, x]
                    single = own + level[s, a] - level[s, i] - w[s, s, i, a]
                    element = h[s, a, i]
                    for m in range(n[s]):
                        j = orbitals[d, s, m]
                        element += eri[a, i, j, j] - eri[a, j, j, i]
                    for m in range(n[1 - s]):
                        element += mixed[a, i, orbitals[d, 1 - s, m], orbitals[d, 1 - s, m]]
                    out[d] += pull(element, single, floor, energy)
                    for t in range(s, 2):
                        for m in range(k if t == s else n[t]):
                            j = orbitals[d, t, m]
                            base = single - level[t, j] + w[s, t, i, j] - w[s, t, a, j]
                            for y in range(n[t], x if t == s else norb):
                                b = orbitals[d, t, y]
                                if t == s:
                                    element = eri[a, i, j, b] - eri[a, j, i, b]
                                else:
                                    element = mixed[a, i, j, b]
                                out[d] += pull(
                                    element,
                                    base + level[t, b] + w[s, t, a, b] - w[s, t, i, b]
                                    - w[t, t, j, b],
                                    floor, energy,
                                )
    return out.base
