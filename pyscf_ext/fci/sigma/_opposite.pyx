# dispatch: isa
"""The alpha-beta part of sigma and of the two-particle density matrix.

A batch holds one alpha parent K in each vector lane. The rows K + q are packed as
[beta string][q][lane], and every beta link (I, J) of orbital pair rs is then a small dense product
with the integrals (pq|rs), in which the lanes never mix.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from pyscf_ext._native.simd cimport VLEN, VLENF
from pyscf_ext.fci.sigma.tiles cimport (
    LINK_TILE,
    MAX_PACKED,
    VECTOR_BYTES,
    aligned_rows,
    apply_crossed,
    apply_paired,
    gather_rows,
    is_zero,
    link_outer,
    scatter_rows,
)


cdef extern from "turns.h" nogil:
    int64_t take_ticket(int64_t *next)
    void raise_flag(int32_t *flag)
    void wait_for_flag(const int32_t *flag)

cdef enum:
    NIRREP = 8
    COLUMN_RUN = 256  # columns packed together, so that their buffer stays in cache
    POOL_BYTES = 12582912  # for the integral blocks of one batch

vector_bytes = VECTOR_BYTES

cdef struct Rows:
    double *data
    const int64_t *offsets  # by alpha address
    const int64_t *layout  # (NIRREP, 3), of which only the row lengths count
    int64_t wfnsym

cdef struct Batch:
    const int32_t *start
    const int32_t *slots
    int64_t chunk

cdef struct Segment:
    int64_t r, s, irrep_i, irrep_j, negative, start, stop

cdef struct Plan:
    const int32_t *start
    const int32_t *slots
    const int32_t *chunk
    int64_t nslots
    int64_t lanes
    const int64_t *chunk_start
    const Segment *segments
    const int32_t *columns
    int64_t nchunks
    int64_t norb
    bint half
    Rows source
    Rows target


cdef Rows describe(rows):
    cdef const double[::1] data = rows.data
    cdef const int64_t[::1] offsets = rows.offsets
    cdef const int64_t[:, ::1] layout = rows.space.layout
    return Rows(<double *>&data[0], &offsets[0], &layout[0, 0], rows.space.wfnsym)


cdef Plan make_plan(batches, links, source, target, bint half):
    cdef const int32_t[:, ::1] start = batches.start, columns = links.columns
    cdef const int32_t[:, :, :, ::1] slots = batches.slots
    cdef const int32_t[::1] chunk = batches.chunk
    cdef const int64_t[::1] chunk_start = links.chunk_start
    cdef const int64_t[:, ::1] segments = links.segments
    return Plan(
        &start[0, 0], &slots[0, 0, 0, 0], &chunk[0], slots.shape[1], slots.shape[3],
        &chunk_start[0], <const Segment *>&segments[0, 0], &columns[0, 0],
        chunk_start.shape[0] - 1, source.space.norb, half, describe(source), describe(target),
    )


cdef inline Batch batch_of(const Plan *plan, int64_t index) noexcept nogil:
    return Batch(
        plan.start + index * (NIRREP + 1),
        plan.slots + index * plan.nslots * 3 * plan.lanes,
        plan.chunk[index],
    )


cdef inline int64_t locate(Batch batch, const Rows *rows, int64_t *blocks) noexcept nogil:
    """Find where the packed rows of each irrep start, and return their length, in vectors."""
    cdef int64_t irrep, length = 0
    for irrep in range(NIRREP):
        blocks[irrep] = length
        length += (batch.start[irrep + 1] - batch.start[irrep]) * rows.layout[3 * irrep + 2]
    return length


cdef object buffers(const Plan *plan, const Rows *rows, const int64_t[::1] tasks, threads, dtype):
    """Room for the packed rows of one batch in each thread."""
    cdef int64_t blocks[NIRREP]
    cdef int64_t k, length = 0
    for k in range(tasks.shape[0]):
        length = max(length, locate(batch_of(plan, tasks[k]), rows, blocks))
    return aligned_rows(threads, length * VECTOR_BYTES // np.dtype(dtype).itemsize, dtype)


cdef void move_rows(floating *buffer, Batch batch, const Rows *vector, bint scatter) noexcept nogil:
    """Pack the rows of a batch, or add the packed rows back."""
    cdef int64_t lanes = VECTOR_BYTES // sizeof(floating)
    cdef int64_t irrep, width, columns, first, last, q, lane
    cdef const int32_t *slot
    cdef floating *packed
    cdef double *rows[VLENF]
    cdef int64_t blocks[NIRREP]
    locate(batch, vector, blocks)
    for irrep in range(NIRREP):
        width, columns = batch.start[irrep + 1] - batch.start[irrep], vector.layout[3 * irrep + 2]
        first = 0
        while first < columns:
            last = min(first + COLUMN_RUN, columns)
            for q in range(width):
                slot = batch.slots + (batch.start[irrep] + q) * 3 * lanes
                packed = buffer + (blocks[irrep] + q) * lanes
                for lane in range(lanes):
                    rows[lane] = vector.data + vector.offsets[slot[lane]]
                if scatter:
                    scatter_rows(packed, width * lanes, rows, slot + 2 * lanes, lanes, first, last)
                else:
                    gather_rows(packed, width * lanes, rows, slot + 2 * lanes, lanes, first, last)
            first = last


cdef inline void gather_integrals(
    floating *block, const floating *matrix, int64_t norb, const int32_t *left, int64_t n_p,
    const int32_t *right, int64_t n_q, bint half
) noexcept nogil:
    """block[q][p][lane] = matrix[orbital q][orbital p] of that lane, as the kernels want it.

    With `half`, a diagonal element is the sum of the rest of its row: the alpha links then carry
    the same surplus as the beta links, and the operator is symmetric in the two spins.
    """
    cdef int64_t lanes = VECTOR_BYTES // sizeof(floating), p, q, lane
    cdef bint triangle = left == right and n_p <= MAX_PACKED
    cdef floating total
    cdef const floating *line
    for q in range(n_q):
        for p in range(q if triangle else 0, n_p):
            for lane in range(lanes):
                block[lane] = matrix[
                    right[(3 * q + 1) * lanes + lane] * norb + left[(3 * p + 1) * lanes + lane]
                ]
            block += lanes
        if half and left == right:
            for lane in range(lanes):
                line, total = matrix + left[(3 * q + 1) * lanes + lane] * norb, 0
                for p in range(n_p):
                    if p != q and left[(3 * p + 2) * lanes + lane]:
                        total += line[left[(3 * p + 1) * lanes + lane]]
                block[(q - n_p) * lanes + lane] = total


cdef bint sigma_batch(
    const Plan *plan, Batch batch, const floating *eri, floating *source, floating *target,
    floating *pool, int64_t pool_length, int32_t *where
) noexcept nogil:
    """Leave in `target` the packed rows that one batch adds to sigma; False if none."""
    cdef int64_t lanes = VECTOR_BYTES // sizeof(floating), used = pool_length, norb = plan.norb
    cdef int64_t chunk, k, i, j, n_p, n_q, size
    cdef int64_t blocks[NIRREP]
    cdef int64_t length = locate(batch, &plan.source, blocks) * lanes
    cdef const Segment *segment
    cdef int32_t *known
    move_rows(source, batch, &plan.source, False)
    if is_zero(source, length):
        return False
    memset(target, 0, length * sizeof(floating))
    for chunk in range(batch.chunk if plan.half else plan.nchunks - 1, -1, -1):
        for k in range(plan.chunk_start[chunk], plan.chunk_start[chunk + 1]):
            segment = plan.segments + k
            i, j = segment.irrep_i ^ plan.source.wfnsym, segment.irrep_j ^ plan.source.wfnsym
            n_p, n_q = batch.start[i + 1] - batch.start[i], batch.start[j + 1] - batch.start[j]
            if n_p == 0 or n_q == 0 or segment.r == segment.s:
                continue
            size = n_p * n_q * lanes
            if used + size > pool_length:
                memset(where, 255, norb * norb * NIRREP * sizeof(int32_t))
                used = LINK_TILE * batch.start[NIRREP] * lanes  # scratch of `apply_paired`
            known = where + (i * norb + segment.r) * norb + segment.s
            if known[0] < 0:
                known[0] = used
                gather_integrals(
                    pool + used, eri + (segment.r * norb + segment.s) * norb * norb, norb,
                    batch.slots + batch.start[i] * 3 * lanes, n_p,
                    batch.slots + batch.start[j] * 3 * lanes, n_q, plan.half,
                )
                used += lanes * n_p * (n_p + 1) // 2 if i == j and n_p <= MAX_PACKED else size
            if i == j:
                apply_paired(
                    target + blocks[i] * lanes, source + blocks[i] * lanes, n_p, pool + known[0],
                    plan.columns + 2 * segment.start, segment.stop - segment.start,
                    segment.negative, pool,
                )
            else:
                apply_crossed(
                    target + blocks[i] * lanes, source + blocks[i] * lanes, n_p,
                    target + blocks[j] * lanes, source + blocks[j] * lanes, n_q, pool + known[0],
                    plan.columns + 2 * segment.start, segment.stop - segment.start,
                    segment.negative,
                )
        if plan.half and chunk == batch.chunk:  # the batch's own chunk is its own mirror image
            for k in range(length):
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
    const floating[:, :, :, ::1] eri, batches, links, source, target, bint half,
    const int64_t[::1] tasks, int threads
):
    """target += the link terms of `Operator.add_opposite_spin`, with eri[r, s, p, q] = (pq|rs).

    Only the batches `tasks` count. With `half`, beta parents come up to the alpha parent only.
    """
    cdef Plan plan = make_plan(batches, links, source, target, half)
    dtype = np.float64 if floating is double else np.float32
    cdef int64_t width = batches.slots.shape[1], norb = plan.norb
    cdef int64_t pool_length = (
        (width + LINK_TILE) * width * VECTOR_BYTES
        + min(width * width * VECTOR_BYTES * norb * norb // 2, POOL_BYTES)
    ) // sizeof(floating)
    cdef floating[:, ::1] inputs = buffers(&plan, &plan.source, tasks, threads, dtype)
    cdef floating[:, ::1] outputs = buffers(&plan, &plan.target, tasks, threads, dtype)
    cdef floating[:, ::1] pool = aligned_rows(threads, pool_length, dtype)
    cdef int32_t[:, ::1] where = aligned_rows(threads, norb * norb * NIRREP, np.int32)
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
        adds = sigma_batch(&plan, batch_of(&plan, order[place]), &eri[0, 0, 0, 0], &inputs[t, 0],
                           &outputs[t, 0], &pool[t, 0], pool_length, &where[t, 0])
        for k in range(earlier.shape[1]):
            if earlier[place, k] >= 0:
                wait_for_flag(&added[earlier[place, k]])
        if adds:
            move_rows(&outputs[t, 0], batch_of(&plan, order[place]), &plan.target, True)
        raise_flag(&added[place])


cdef void density_batch(
    const Plan *plan, Batch batch, double *total, double *ket, double *bra, double *block
) noexcept nogil:
    cdef int64_t norb = plan.norb, chunk, k, i, j, n_p, n_q, p, q, lane
    cdef int64_t kets[NIRREP]
    cdef int64_t bras[NIRREP]
    cdef const Segment *segment
    cdef const int32_t *left
    cdef const int32_t *right
    cdef double *matrix
    cdef double factor
    move_rows(ket, batch, &plan.source, False)
    if bra != ket:
        move_rows(bra, batch, &plan.target, False)
    locate(batch, &plan.source, kets)
    locate(batch, &plan.target, bras)
    for chunk in range(batch.chunk + 1 if plan.half else plan.nchunks):
        for k in range(plan.chunk_start[chunk], plan.chunk_start[chunk + 1]):
            segment = plan.segments + k
            i, j = segment.irrep_i ^ plan.target.wfnsym, segment.irrep_j ^ plan.source.wfnsym
            n_p, n_q = batch.start[i + 1] - batch.start[i], batch.start[j + 1] - batch.start[j]
            memset(block, 0, n_p * n_q * VECTOR_BYTES)
            link_outer(block, bra + bras[i] * VLEN, n_p, ket + kets[j] * VLEN, n_q,
                       plan.columns + 2 * segment.start, segment.stop - segment.start)
            factor = (1 - 2 * segment.negative) * (
                0.5 if plan.half and chunk == batch.chunk else 1.0
            )
            matrix = total + (segment.r * norb + segment.s) * norb * norb
            for p in range(n_p):
                left = batch.slots + (3 * (batch.start[i] + p) + 1) * VLEN
                for q in range(n_q):
                    right = batch.slots + (3 * (batch.start[j] + q) + 1) * VLEN
                    for lane in range(VLEN):
                        matrix[left[lane] * norb + right[lane]] += (
                            factor * block[(p * n_q + q) * VLEN + lane]
                        )


def density(batches, links, bra, ket, bint half, const int64_t[::1] tasks, int threads):
    """result[r, s, p, q] = <bra|E^alpha_pq E^beta_rs|ket> for r >= s, from the batches `tasks`."""
    cdef Plan plan = make_plan(batches, links, ket, bra, half)
    cdef double[:, ::1] kets = buffers(&plan, &plan.source, tasks, threads, float)
    cdef double[:, ::1] bras = kets
    if bra is not ket:
        bras = buffers(&plan, &plan.target, tasks, threads, float)
    cdef double[:, ::1] block = aligned_rows(threads, batches.slots.shape[1] ** 2 * VLEN, float)
    cdef double[:, ::1] sums = np.zeros((threads, ket.space.norb ** 4))
    cdef int64_t t, k
    for t in prange(threads, nogil=True, num_threads=threads, schedule="static"):
        k = t
        while k < tasks.shape[0]:
            density_batch(&plan, batch_of(&plan, tasks[k]), &sums[t, 0], &kets[t, 0], &bras[t, 0],
                          &block[t, 0])
            k = k + threads
    return sums.base.sum(axis=0).reshape((plan.norb,) * 4)
