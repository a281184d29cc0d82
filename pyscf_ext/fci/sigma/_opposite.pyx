# dispatch: isa
"""The alpha-beta part of sigma.

A batch holds one alpha parent K in each vector lane. With its rows packed, every beta link (I, J)
of the orbital pair rs is a small dense product with the integrals (pq|rs), in which the lanes never
mix.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from pyscf_ext.fci.space.batches cimport (
    PAGE,
    Batch,
    Plan,
    Segment,
    batch_of,
    buffers,
    children,
    first_columns,
    locate,
    make_plan,
    move_element,
    move_rows,
)
from pyscf_ext.fci.space.rows cimport NIRREP, VECTOR_BYTES, aligned_rows, is_zero


cdef extern from "tiles.h" nogil:
    enum:
        STRIP

    void apply_paired(void *out, const void *packed, int64_t n, const void *blocks,
                      const int32_t *links, int64_t count, void *scratch)
    void apply_crossed(void *out_p, const void *in_p, int64_t n_p, void *out_q, const void *in_q,
                       int64_t nq, const void *blocks, const int32_t *links, bint swap,
                       int64_t count)

cdef extern from "turns.h" nogil:
    int64_t take_ticket(int64_t *next)
    void raise_flag(int32_t *flag)
    void wait_for_flag(const int32_t *flag)

vector_bytes = VECTOR_BYTES


cdef inline int64_t place_in_bands(int64_t p, int64_t q, int64_t n) noexcept nogil:
    """Where `apply_paired` wants the element p <= q of a symmetric block."""
    cdef int64_t first = p - p % STRIP, m = min(<int64_t>STRIP, n - first), row = p - first
    cdef int64_t band = first * n - first * (first - 1) // 2
    if q < first + m:
        return band + row * m - row * (row - 1) // 2 + q - p
    return band + m * (m + 1) // 2 + (q - first - m) * m + row


cdef void fill_page(
    floating *page, floating *eri, const Plan *plan, Batch batch, int64_t i, int64_t j
) noexcept nogil:
    """The integral blocks between the children of the irreps i and j, for one page of pairs.

    With `half`, a diagonal element is the sum of the rest of its row: the alpha links then carry
    the same surplus as the beta links, and the operator is symmetric in the two spins.
    """
    cdef int64_t lanes = VECTOR_BYTES // sizeof(floating), p, q, k, lane, at
    cdef int64_t n_p = children(batch, i), n_q = children(batch, j)
    cdef int64_t size = n_p * (n_p + 1) // 2 if i == j else n_p * n_q
    cdef bint sums = i == j and plan.half
    cdef floating *element
    cdef floating *first
    cdef floating *second
    for p in range(n_p if sums else 0):
        for k in range(PAGE):
            memset(page + (k * size + place_in_bands(p, p, n_p)) * lanes, 0, VECTOR_BYTES)
    for p in range(n_p):
        for q in range(p + sums if i == j else 0, n_q):
            element = page + (place_in_bands(p, q, n_p) if i == j else p * n_q + q) * lanes
            move_element(element, size, eri, plan, batch, batch.start[i] + p, batch.start[j] + q,
                         False)
            if sums:
                first = page + place_in_bands(p, p, n_p) * lanes
                second = page + place_in_bands(q, q, n_p) * lanes
                for k in range(PAGE):
                    at = k * size * lanes
                    for lane in range(lanes):
                        first[at + lane] += element[at + lane]
                    for lane in range(lanes):
                        second[at + lane] += element[at + lane]


cdef bint sigma_batch(
    const Plan *plan, Batch batch, floating *eri, floating *source, floating *target,
    floating *scratch, int64_t *where
) noexcept nogil:
    """Leave in `target` the packed rows that one batch adds to sigma; False if none."""
    cdef int64_t lanes = VECTOR_BYTES // sizeof(floating)
    cdef int64_t pool_length = plan.pool_bytes // sizeof(floating), used = 0
    cdef int64_t chunk, k, i, j, n_p, n_q, size
    cdef int64_t blocks[NIRREP]
    cdef int64_t first[NIRREP]
    cdef int64_t length[NIRREP]
    cdef floating *pool = scratch + 2 * plan.nslots * lanes
    cdef const Segment *segment
    cdef int64_t *known
    cdef bint swap, empty = True
    locate(batch, &plan.source, blocks)
    first_columns(plan, batch, &plan.source, first)
    move_rows(source, plan, batch, &plan.source, False)
    for i in range(NIRREP):  # from columns to the elements in use
        length[i] = (plan.source.layout[3 * i + 2] - first[i]) * children(batch, i) * lanes
        first[i] = (blocks[i] + first[i] * children(batch, i)) * lanes
        empty = empty and is_zero(source + first[i], length[i])
    if empty:
        return False
    memset(where, 255, plan.npages * NIRREP * sizeof(int64_t))
    for i in range(NIRREP):
        memset(target + first[i], 0, length[i] * sizeof(floating))
    for chunk in range(batch.chunk if plan.half else plan.nchunks - 1, -1, -1):
        for k in range(plan.chunk_start[chunk], plan.chunk_start[chunk + 1]):
            segment = plan.segments + k
            i, j = segment.irrep_i ^ plan.source.wfnsym, segment.irrep_j ^ plan.source.wfnsym
            known = where + i * plan.npages + segment.page
            swap = children(batch, i) > children(batch, j)
            if swap:
                i, j = j, i
            n_p, n_q = children(batch, i), children(batch, j)
            if n_p == 0:
                continue
            size = PAGE * lanes * (n_p * (n_p + 1) // 2 if i == j else n_p * n_q)
            if known[0] < 0:
                if used + size > pool_length:
                    memset(where, 255, plan.npages * NIRREP * sizeof(int64_t))
                    used = 0
                known[0] = used
                fill_page(pool + used, eri + segment.page * PAGE, plan, batch, i, j)
                used += size
            if i == j:
                apply_paired(
                    target + blocks[i] * lanes, source + blocks[i] * lanes, n_p, pool + known[0],
                    plan.links + 3 * segment.start, segment.stop - segment.start, scratch,
                )
            else:
                apply_crossed(
                    target + blocks[i] * lanes, source + blocks[i] * lanes, n_p,
                    target + blocks[j] * lanes, source + blocks[j] * lanes, n_q, pool + known[0],
                    plan.links + 3 * segment.start, swap, segment.stop - segment.start,
                )
        if plan.half and chunk == batch.chunk:  # the batch's own chunk is its own mirror image
            for i in range(NIRREP):
                for k in range(first[i], first[i] + length[i]):
                    target[k] *= <floating>0.5
    return True


cdef tuple schedule(const Plan *plan, const int64_t[::1] tasks, int64_t nrows, int64_t threads):
    """The order of the batches, and for each of their rows the place of the last to add to it.

    Neighbouring batches share most of their rows, so those that run together are far apart.
    """
    cdef int64_t count = tasks.shape[0], run = (count + threads - 1) // threads
    cdef int64_t lanes = plan.lanes, place = 0, step, part, k
    cdef int64_t[::1] order = np.empty(count, np.int64)
    cdef int32_t[:, ::1] earlier = np.full((count, plan.nslots * lanes), -1, np.int32)
    cdef int32_t[::1] last = np.full(nrows, -1, np.int32)
    cdef Batch batch
    for step in range(run):
        for part in range(threads):
            if part * run + step >= count:
                continue
            order[place] = tasks[count - 1 - part * run - step]  # with `half`, costly ones first
            batch = batch_of(plan, order[place])
            for k in range(batch.start[NIRREP] * lanes):
                earlier[place, k] = last[batch.slots[k // lanes * 3 * lanes + k % lanes]]
            for k in range(batch.start[NIRREP] * lanes):
                last[batch.slots[k // lanes * 3 * lanes + k % lanes]] = place
            place += 1
    return order, earlier


def sigma(
    floating[:, ::1] eri, batches, links, source, target, bint half, const int64_t[::1] tasks,
    int threads
):
    """target += the link terms of `Operator.add_opposite_spin`; eri[pq, k] = (pq|links.pairs[k]).

    Only the batches `tasks` count. With `half`, beta parents come up to the alpha parent only.
    """
    cdef Plan plan = make_plan(batches, links, source, target, half)
    dtype = np.float64 if floating is double else np.float32
    cdef floating[:, ::1] inputs = buffers(&plan, &plan.source, tasks, threads, dtype)
    cdef floating[:, ::1] outputs = buffers(&plan, &plan.target, tasks, threads, dtype)
    cdef floating[:, ::1] pool = aligned_rows(
        threads, 2 * plan.nslots * plan.lanes + plan.pool_bytes // sizeof(floating), dtype
    )
    cdef int64_t[:, ::1] where = aligned_rows(threads, plan.npages * NIRREP, np.int64)
    cdef int64_t[::1] order
    cdef int32_t[:, ::1] earlier
    order, earlier = schedule(&plan, tasks, len(target.offsets), threads)
    cdef int32_t[::1] added = np.zeros(order.shape[0], np.int32)
    cdef int64_t tickets[1]
    cdef int64_t place, t, k, _
    cdef bint adds
    tickets[0] = 0
    # Batches add to a shared row in the order of the schedule, so the sums are reproducible. They
    # are handed out in that order too: the one waited for is always running.
    for _ in prange(order.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
        t, place = threadid(), take_ticket(tickets)
        adds = sigma_batch(&plan, batch_of(&plan, order[place]), &eri[0, 0], &inputs[t, 0],
                           &outputs[t, 0], &pool[t, 0], &where[t, 0])
        for k in range(earlier.shape[1]):
            if earlier[place, k] >= 0:
                wait_for_flag(&added[earlier[place, k]])
        if adds:
            move_rows(&outputs[t, 0], &plan, batch_of(&plan, order[place]), &plan.target, True)
        raise_flag(&added[place])
