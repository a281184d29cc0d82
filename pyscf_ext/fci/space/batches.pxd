# Batches of alpha parents and links of beta strings (`_tables.py`), as the kernels see them.
# The rows K + q of a batch are packed as [beta string][q][lane], with one parent K in each lane.

from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from pyscf_ext.fci.space.rows cimport (
    MAX_LANES,
    NIRREP,
    VECTOR_BYTES,
    Vector,
    aligned_rows,
    gather_rows,
    scatter_rows,
    vector_of,
)


cdef enum:
    PAGE = 16  # as in `_tables.py`
    COLUMN_RUN = 512  # columns packed together, so that their buffer stays in cache
    POOL_BYTES = 12582912  # for the pages of one batch

cdef struct Rows:
    Vector vector
    const int64_t *offsets  # by alpha address
    const int64_t *layout  # (NIRREP, 3), of which only the row lengths count
    int64_t wfnsym

cdef struct Batch:
    const int32_t *start
    const int32_t *slots
    int64_t chunk

cdef struct Segment:
    int64_t irrep_i, irrep_j, page, start, stop, lowest_i, lowest_j

cdef struct Plan:
    const int32_t *start
    const int32_t *slots
    const int32_t *chunk
    int64_t nslots
    int64_t lanes
    const int64_t *chunk_start
    const Segment *segments
    const int32_t *links
    int64_t nchunks
    int64_t npages
    int64_t norb
    int64_t pool_bytes
    bint half
    Rows source
    Rows target


cdef inline Rows describe(rows):
    cdef const int64_t[::1] offsets = rows.offsets
    cdef const int64_t[:, ::1] layout = rows.space.layout
    return Rows(vector_of(rows.data), &offsets[0], &layout[0, 0], rows.space.wfnsym)


cdef inline Plan make_plan(batches, links, source, target, bint half):
    cdef const int32_t[:, ::1] start = batches.start, columns = links.columns
    cdef const int32_t[:, :, :, ::1] slots = batches.slots
    cdef const int32_t[::1] chunk = batches.chunk
    cdef const int64_t[::1] chunk_start = links.chunk_start
    cdef const int64_t[:, ::1] segments = links.segments
    cdef int64_t page = PAGE * VECTOR_BYTES * slots.shape[1] ** 2, npages = len(links.pairs) // PAGE
    return Plan(
        &start[0, 0], &slots[0, 0, 0, 0], &chunk[0], slots.shape[1], slots.shape[3],
        &chunk_start[0], <const Segment *>&segments[0, 0], &columns[0, 0],
        chunk_start.shape[0] - 1, npages, source.space.norb,
        max(page, min(page * npages, <int64_t>POOL_BYTES)), half, describe(source),
        describe(target),
    )


cdef inline Batch batch_of(const Plan *plan, int64_t index) noexcept nogil:
    return Batch(
        plan.start + index * (NIRREP + 1),
        plan.slots + index * plan.nslots * 3 * plan.lanes,
        plan.chunk[index],
    )


cdef inline int64_t children(Batch batch, int64_t irrep) noexcept nogil:
    return batch.start[irrep + 1] - batch.start[irrep]


cdef inline int64_t locate(Batch batch, const Rows *rows, int64_t *blocks) noexcept nogil:
    """Find where the packed rows of each irrep start, and return their length, in vectors."""
    cdef int64_t irrep, length = 0
    for irrep in range(NIRREP):
        blocks[irrep] = length
        length += children(batch, irrep) * rows.layout[3 * irrep + 2]
    return length


cdef inline object buffers(
    const Plan *plan, const Rows *rows, const int64_t[::1] tasks, int64_t threads, dtype
):
    """Room for the packed rows of one batch in each thread."""
    cdef int64_t blocks[NIRREP]
    cdef int64_t k, length = 0
    for k in range(tasks.shape[0]):
        length = max(length, locate(batch_of(plan, tasks[k]), rows, blocks))
    return aligned_rows(threads, length * plan.lanes, dtype)


cdef inline void first_columns(
    const Plan *plan, Batch batch, const Rows *rows, int64_t *first
) noexcept nogil:
    """For the rows of each irrep, the first column that the links of a batch reach."""
    cdef int64_t i, j, k
    cdef const Segment *segment
    for i in range(NIRREP):
        first[i] = rows.layout[3 * i + 2] if plan.half else 0
    for k in range(plan.chunk_start[batch.chunk + 1] if plan.half else 0):
        segment = plan.segments + k
        i, j = segment.irrep_i ^ rows.wfnsym, segment.irrep_j ^ rows.wfnsym
        first[i] = min(first[i], segment.lowest_i)
        first[j] = min(first[j], segment.lowest_j)


cdef inline void move_rows(
    floating *buffer, const Plan *plan, Batch batch, const Rows *source, bint scatter
) noexcept nogil:
    """Pack the rows of a batch from `first_columns` on, or add the packed rows back."""
    cdef int64_t lanes = VECTOR_BYTES // sizeof(floating), itemsize = source.vector.itemsize
    cdef int64_t irrep, width, columns, first, last, q, lane
    cdef const int32_t *slot
    cdef floating *packed
    cdef char *rows[MAX_LANES]
    cdef int64_t blocks[NIRREP]
    cdef int64_t firsts[NIRREP]
    locate(batch, source, blocks)
    first_columns(plan, batch, source, firsts)
    for irrep in range(NIRREP):
        width, columns, first = children(batch, irrep), source.layout[3 * irrep + 2], firsts[irrep]
        while first < columns:
            last = first + COLUMN_RUN if first + COLUMN_RUN + lanes <= columns else columns
            for q in range(width):
                slot = batch.slots + (batch.start[irrep] + q) * 3 * lanes
                packed = buffer + (blocks[irrep] + q) * lanes
                for lane in range(lanes):
                    rows[lane] = source.vector.data + itemsize * source.offsets[slot[lane]]
                if scatter:
                    scatter_rows(packed, width * lanes, rows, itemsize == 4, slot + 2 * lanes,
                                 lanes, first, last)
                else:
                    gather_rows(packed, width * lanes, rows, itemsize == 4, slot + 2 * lanes,
                                lanes, first, last)
            first = last


cdef inline void move_element(
    floating *element, int64_t size, floating *matrix, const Plan *plan, Batch batch, int64_t p,
    int64_t q, bint scatter
) noexcept nogil:
    """Copy element[k * size][lane] from matrix[orbital p][orbital q][k], or add it there.

    p and q are slots, and k runs over a page. Blocks have `size` vectors. Padding counts as zero.
    """
    cdef int64_t lanes = VECTOR_BYTES // sizeof(floating), lane
    cdef const int32_t *left = batch.slots + (3 * p + 1) * lanes
    cdef const int32_t *right = batch.slots + (3 * q + 1) * lanes
    cdef char *rows[MAX_LANES]
    cdef int32_t used[MAX_LANES]
    for lane in range(lanes):
        rows[lane] = <char *>(matrix + (left[lane] * plan.norb + right[lane]) * plan.npages * PAGE)
        used[lane] = left[lanes + lane] & right[lanes + lane] & 1
    if scatter:
        scatter_rows(element, size * lanes, rows, True, used, lanes, 0, PAGE)
    else:
        gather_rows(element, size * lanes, rows, True, used, lanes, 0, PAGE)
