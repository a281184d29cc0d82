# dispatch: isa
"""Density matrices, as outer products over the links and families that drive sigma."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from pyscf_ext._native.simd cimport VLEN
from pyscf_ext.fci.space.batches cimport (
    PAGE,
    Batch,
    Plan,
    Segment,
    batch_of,
    buffers,
    children,
    locate,
    make_plan,
    move_element,
    move_rows,
)
from pyscf_ext.fci.space.panels cimport (
    Families,
    Panel,
    families_of,
    move_panel,
    padded,
    panel_length,
)
from pyscf_ext.fci.space.rows cimport NIRREP, Vector, aligned_rows, vector_of


cdef extern from "outer.h" nogil:
    void link_outer(double *sums, const double *bra, int64_t n_p, const double *ket, int64_t nq,
                    const int32_t *links, int64_t count, double scale)
    void family_outer(double *total, int64_t stride, const double *bra, const int32_t *left,
                      int64_t nleft, const double *ket, const int32_t *right, int64_t nright,
                      int64_t width, bint lower)


cdef void empty_pool(
    const Plan *plan, Batch batch, double *total, double *pool, int64_t *where
) noexcept nogil:
    """Add the sums of each lane to those of its orbitals. `where` has (place, ket irrep)."""
    cdef int64_t key, i, j, n_p, n_q, p, q
    for key in range(NIRREP * plan.npages):
        if where[2 * key] < 0:
            continue
        i, j = key // plan.npages, where[2 * key + 1]
        n_p, n_q = children(batch, i), children(batch, j)
        for p in range(n_p):
            for q in range(n_q):
                move_element(
                    pool + where[2 * key] + (p * n_q + q) * VLEN, n_p * n_q,
                    total + key % plan.npages * PAGE, plan, batch, batch.start[i] + p,
                    batch.start[j] + q, True,
                )
        where[2 * key] = -1


cdef void add_batch(
    const Plan *plan, Batch batch, double *total, double *bra, const int64_t *bras, int64_t left,
    double *ket, const int64_t *kets, int64_t right, double *pool, int64_t *where, int64_t pages
) noexcept nogil:
    """For packed vectors, with the places of their blocks and their irreps `left` and `right`.

    Only the first `pages` count.
    """
    cdef int64_t used = 0, chunk, k, i, j, n_p, n_q, size
    cdef const Segment *segment
    cdef int64_t *known
    for chunk in range(batch.chunk + 1 if plan.half else plan.nchunks):
        for k in range(plan.chunk_start[chunk], plan.chunk_start[chunk + 1]):
            segment = plan.segments + k
            i, j = segment.irrep_i ^ left, segment.irrep_j ^ right
            n_p, n_q = children(batch, i), children(batch, j)
            size, known = PAGE * VLEN * n_p * n_q, where + 2 * (i * plan.npages + segment.page)
            if size == 0 or segment.page >= pages:
                continue
            if known[0] < 0:
                if 8 * (used + size) > plan.pool_bytes:
                    empty_pool(plan, batch, total, pool, where)
                    used = 0
                known[0], known[1] = used, j
                memset(pool + used, 0, 8 * size)
                used += size
            link_outer(
                pool + known[0], bra + bras[i] * VLEN, n_p, ket + kets[j] * VLEN, n_q,
                plan.links + 3 * segment.start, segment.stop - segment.start,
                0.5 if plan.half and chunk == batch.chunk else 1.0,
            )
    empty_pool(plan, batch, total, pool, where)


cdef void density_batch(
    const Plan *plan, Batch batch, double *forth, double *back, double *bra, double *ket,
    double *pool, int64_t *where, int64_t back_pages
) noexcept nogil:
    cdef int64_t left = plan.target.wfnsym, right = plan.source.wfnsym
    cdef int64_t kets[NIRREP]
    cdef int64_t bras[NIRREP]
    locate(batch, &plan.source, kets)
    locate(batch, &plan.target, bras)
    move_rows(ket, plan, batch, &plan.source, False)
    if bra != ket:
        move_rows(bra, plan, batch, &plan.target, False)
        add_batch(plan, batch, back, ket, kets, right, bra, bras, left, pool, where, back_pages)
    add_batch(plan, batch, forth, bra, bras, left, ket, kets, right, pool, where, plan.npages)


def opposite_spin(batches, links, bra, ket, bint half, const int64_t[::1] tasks, int threads):
    """result[0, pq, k] = <bra|E^alpha_pq E^beta_rs|ket> for rs = links.pairs[k], from `tasks`.

    Unless `bra` is `ket`, result[1] has them exchanged, for r != s only.
    """
    cdef Plan plan = make_plan(batches, links, ket, bra, half)
    cdef double[:, ::1] kets = buffers(&plan, &plan.source, tasks, threads, float)
    cdef double[:, ::1] bras = kets
    cdef int64_t t, k, last = bra is not ket
    if last:
        bras = buffers(&plan, &plan.target, tasks, threads, float)
    cdef int64_t back_pages = np.count_nonzero(links.pairs[::PAGE] % (plan.norb + 1))
    cdef double[:, ::1] pool = aligned_rows(threads, plan.pool_bytes // 8, float)
    cdef int64_t[:, ::1] where = np.full((threads, 2 * NIRREP * plan.npages + 8), -1, np.int64)
    result = np.zeros((threads, last + 1, plan.norb * plan.norb, plan.npages * PAGE))
    cdef double[:, :, :, ::1] sums = result
    for t in prange(threads, nogil=True, num_threads=threads, schedule="static"):
        k = t
        while k < tasks.shape[0]:
            density_batch(&plan, batch_of(&plan, tasks[k]), &sums[t, 0, 0, 0], &sums[t, last, 0, 0],
                          &bras[t, 0], &kets[t, 0], &pool[t, 0], &where[t, 0], back_pages)
            k = k + threads
    return result.sum(axis=0) if threads > 1 else result[0]


def same_spin(
    int64_t size, families, bint beta, bra, const int64_t[:, ::1] bra_panels,
    ket, const int64_t[:, ::1] ket_panels, bint hermitian, int threads
):
    """<bra|X+ Y|ket> for the `size` orbitals or pairs of one spin. Panels match one to one."""
    cdef Families groups = families_of(families)
    cdef const int64_t *start = groups.start
    cdef int64_t nparents = groups.nparents
    cdef Vector bra_vector = vector_of(bra), ket_vector = vector_of(ket)
    cdef double[:, ::1] kets = aligned_rows(threads, panel_length(ket_panels, 8), float)
    cdef double[:, ::1] bras = kets
    if not hermitian:
        bras = aligned_rows(threads, panel_length(bra_panels, 8), float)
    cdef double[:, :, ::1] sums = np.zeros((threads, size, size))
    cdef int64_t t, i, k, x, y
    cdef const Panel *left
    cdef const Panel *right
    for t in prange(threads, nogil=True, num_threads=threads, schedule="static"):
        i = t
        while i < ket_panels.shape[0]:
            left, right = <const Panel *>&bra_panels[i, 0], <const Panel *>&ket_panels[i, 0]
            move_panel(&kets[t, 0], ket_vector, right, beta, False)
            if not hermitian:
                move_panel(&bras[t, 0], bra_vector, left, beta, False)
            for k in range(nparents):
                x, y = left.irrep * nparents + k, right.irrep * nparents + k
                family_outer(
                    &sums[t, 0, 0], size,
                    &bras[t, 0], groups.members + 3 * start[x], start[x + 1] - start[x],
                    &kets[t, 0], groups.members + 3 * start[y], start[y + 1] - start[y],
                    padded(right.width, 8), hermitian,
                )
            i = i + threads
    for x in range(size):
        for y in range(x + 1 if hermitian else size):
            for t in range(1, threads):
                sums[0, x, y] += sums[t, x, y]
            if hermitian:
                sums[0, y, x] = sums[0, x, y]
    return sums.base[0]
