"""Lists of blocks on their way between the boxes of the midpoint method.

A list is an int32 array (blocks, 4) of `Block`, beside the offsets of the blocks from a matrix's
data; those that came in a message lie outside that array. A squared norm is below
2^(level - LEVEL_OF_ONE + 1), unless its level is the highest.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

cpdef enum:
    LEVELS = 256
    LEVEL_OF_ONE = 160
    LEFT = 1  # the roles of a block in a product
    RIGHT = 2

cdef enum:
    THREADED = 4096  # blocks from which a pass is worth threads

ctypedef struct Block:
    int32_t row, col
    float norm
    int32_t size  # its elements; in a message, times four plus its roles

ctypedef struct Rule:
    int64_t limit[3]  # the longest block of the result that the rule holds for
    int64_t reach[LEVELS][3]  # the longest partner of a block of this level; -1 for none


cdef inline Block *blocks_of(const int32_t[:, ::1] listed) noexcept:
    return <Block *>&listed[0, 0] if listed.shape[0] else NULL


cdef inline int64_t distance(uint32_t x, uint32_t y) noexcept nogil:
    return min(<uint32_t>(x - y), <uint32_t>(y - x))


cdef inline int32_t level_of(double norm) noexcept nogil:
    cdef double square = norm * norm
    cdef uint64_t bits
    memcpy(&bits, &square, 8)
    return min(max(<int32_t>(bits >> 52 & 2047) - 1023 + LEVEL_OF_ONE, 0), LEVELS - 1)


def longest(
    const int64_t[::1] indptr, const int32_t[::1] indices, const float[::1] norms, double scale,
    const uint32_t[:, ::1] x, int threads,
):
    """(LEVELS, 3): the longest block from each level up, if the norms are multiplied by `scale`."""
    result = np.full((threads, LEVELS, 3), -1, np.int64)
    cdef int64_t[:, :, ::1] lengths = result
    cdef int64_t i, p, j, axis
    cdef int64_t *top
    for i in prange(
        indptr.shape[0] - 1, nogil=True, schedule="static", chunksize=32, num_threads=threads
    ):
        for p in range(indptr[i], indptr[i + 1]):
            j, top = indices[p], &lengths[threadid(), level_of(scale * norms[p]), 0]
            for axis in range(3):
                top[axis] = max(top[axis], distance(x[i, axis], x[j, axis]))
    return np.maximum.accumulate(result.max(axis=0)[::-1])[::-1]


def listed_blocks(
    const int64_t[::1] indptr, const int32_t[::1] indices, const int64_t[::1] offsets,
    const float[::1] norms,
):
    """The list of a matrix."""
    listed = np.empty((indices.shape[0], 4), np.int32)
    cdef Block *b = blocks_of(listed)
    cdef int64_t i, p
    for i in range(indptr.shape[0] - 1):
        for p in range(indptr[i], indptr[i + 1]):
            b[p] = Block(i, indices[p], norms[p], offsets[p + 1] - offsets[p])
    return listed


cdef inline bint meets(const uint32_t *arc, uint32_t centre, int64_t radius) noexcept nogil:
    """Whether the arc has a point within `radius` of `centre`."""
    cdef uint32_t low = centre - <uint32_t>radius
    cdef bint starts_inside = <uint32_t>(low - arc[0]) < arc[1]
    return (arc[1] > 0) & (starts_inside | (<uint32_t>(arc[0] - low) <= 2 * radius))


cdef inline uint8_t possible_roles(
    Block b, const uint32_t *x, const uint32_t *arcs, int axis, const Rule *rule
) noexcept nogil:
    """A_ik keeps its role if a j can be both near k and in the reflection of i. Likewise B_kj."""
    cdef int64_t reach = rule.reach[level_of(b.norm)][axis], limit = rule.limit[axis]
    cdef const uint32_t *row_arc = arcs + 2 * <int64_t>b.row
    cdef const uint32_t *col_arc = arcs + 2 * <int64_t>b.col
    cdef uint32_t x_row = x[3 * <int64_t>b.row + axis], x_col = x[3 * <int64_t>b.col + axis]
    cdef uint8_t role = LEFT * meets(row_arc, x_col, reach) + RIGHT * meets(col_arc, x_row, reach)
    if limit < <int64_t>1 << 31:
        role &= LEFT * meets(row_arc, x_row, limit) + RIGHT * meets(col_arc, x_col, limit)
        role *= distance(x_row, x_col) <= reach + limit
    return role * (reach >= 0)


def narrowed(
    const int32_t[:, ::1] listed, const int32_t[::1] picks, const uint8_t[::1] roles,
    const uint32_t[:, ::1] x, int axis, const uint32_t[:, ::1] arcs,
    const int64_t[:, :, ::1] rules, int threads,
):
    """Those of the blocks `picks` that keep some of their `roles` in a slab, and what they keep.

    `arcs` is the `reflection` in the slab. `rules` is (1 or 2, 1 + LEVELS, 3), as in `Rule`; the
    roles under the second are in the next two bits.
    """
    cdef int64_t p, kept = 0, count = picks.shape[0]
    result = np.empty(count, np.int32), np.empty(count, np.uint8)
    cdef int32_t[::1] chosen = result[0]
    cdef uint8_t[::1] found = result[1]
    cdef const Block *b = blocks_of(listed)
    cdef const Rule *rule = <const Rule *>&rules[0, 0, 0]
    cdef uint8_t role
    threads = threads if count > THREADED else 1
    for p in prange(count, nogil=True, schedule="static", num_threads=threads):
        role = possible_roles(b[picks[p]], &x[0, 0], &arcs[0, 0], axis, rule)
        if rules.shape[0] > 1:
            role = role | possible_roles(b[picks[p]], &x[0, 0], &arcs[0, 0], axis, rule + 1) << 2
        found[p] = role & roles[p]
    for p in range(count):
        chosen[kept], found[kept] = picks[p], found[p]
        kept += found[p] != 0
    return result[0][:kept], result[1][:kept]


def packed_size(const int32_t[:, ::1] listed, const int32_t[::1] picks):
    """The doubles that `pack` writes."""
    cdef int64_t p, total = 2 * picks.shape[0]
    cdef const Block *b = blocks_of(listed)
    for p in range(picks.shape[0]):
        total += b[picks[p]].size
    return total


def pack(
    const int32_t[:, ::1] listed, const int64_t[::1] offsets, const double[::1] data,
    const int32_t[::1] picks, const uint8_t[::1] roles, const int32_t[::1] names,
    double[::1] message, int threads,
):
    """Write the list of the blocks `picks`, with the names that all ranks know, and their data."""
    cdef int64_t p, count = picks.shape[0], place = 2 * count
    if not count:
        return
    cdef const Block *b = blocks_of(listed)
    cdef Block *out = <Block *>&message[0]
    cdef double *values = &message[0]
    cdef const double *base = &data[0]
    cdef int64_t[::1] places = np.empty(count, np.int64)
    cdef Block one
    for p in range(count):
        one, places[p] = b[picks[p]], place
        place += one.size
        one.size = 4 * one.size + ((roles[p] | roles[p] >> 2) & 3)
        out[p] = Block(names[one.row], names[one.col], one.norm, one.size)
    threads = threads if count > THREADED else 1
    for p in prange(count, nogil=True, schedule="static", num_threads=threads):
        memcpy(values + places[p], base + offsets[picks[p]], (out[p].size >> 2) * sizeof(double))


cdef inline int64_t slot_of(const int32_t[:, ::1] table, int32_t name) noexcept nogil:
    cdef int64_t mask = table.shape[0] - 1
    cdef int64_t slot = (<uint64_t>name * 0x9E3779B97F4A7C15ULL >> 32) & mask
    while table[slot, 0] != name and table[slot, 0] >= 0:
        slot = (slot + 1) & mask
    return slot


def directory(const int32_t[::1] names):
    """A hash table from a name to its index, whose rows are (name, index) or (-1, -1)."""
    result = np.full((4 << int(names.shape[0]).bit_length(), 2), -1, np.int32)
    cdef int32_t[:, ::1] table = result
    cdef int64_t i, slot
    for i in range(names.shape[0]):
        slot = slot_of(table, names[i])
        table[slot, 0], table[slot, 1] = names[i], i
    return result


def unpack(
    const double[::1] messages, const int64_t[:, :] parts, int64_t origin,
    const int32_t[:, ::1] table,
):
    """The list, offsets and roles of what `pack` wrote, and whether a name was not in `table`.

    `parts` has the start and the blocks of each message; `origin` is the offset of `messages`.
    """
    cdef int64_t part, p, place, q = 0, total = np.sum(parts[:, 1])
    result = np.empty((total, 4), np.int32), np.empty(total, np.int64), np.empty(total, np.uint8)
    cdef Block *out = blocks_of(result[0])
    cdef int64_t[::1] offsets = result[1]
    cdef uint8_t[::1] roles = result[2]
    cdef const Block *b
    cdef int32_t row, col
    cdef bint unknown = False
    for part in range(parts.shape[0]):
        b = <const Block *>(&messages[0] + parts[part, 0])
        place = origin + parts[part, 0] + 2 * parts[part, 1]
        for p in range(parts[part, 1]):
            row, col = table[slot_of(table, b[p].row), 1], table[slot_of(table, b[p].col), 1]
            unknown |= (row | col) < 0
            out[q] = Block(row, col, b[p].norm, b[p].size >> 2)
            offsets[q], roles[q] = place, b[p].size & 3
            place += out[q].size
            q += 1
    return result, unknown


def shrink(
    const int32_t[:, ::1] listed, uint8_t[::1] found, int role, const uint8_t[::1] partners,
    uint8_t[::1] highest, int least_sum,
):
    """Take `role` from the blocks whose best partner, of level partners[k], is too small.

    `highest` receives the highest level of those that keep it, by inner index k.
    """
    cdef const Block *b = blocks_of(listed)
    cdef int64_t p, k
    cdef int32_t level
    cdef bint kept
    for p in range(listed.shape[0]):
        k, level = b[p].col if role == LEFT else b[p].row, level_of(b[p].norm)
        kept = (found[p] & role != 0) & (
            (level + partners[k] >= least_sum) | (max(level, partners[k]) == LEVELS - 1)
        )
        found[p] &= ~(role * (not kept))
        highest[k] = max(highest[k], level * kept)


def compress(list parts, int role, int64_t nrow):
    """indptr, indices, offsets and norms of the blocks with `role`.

    `parts` holds (list, offsets, roles). The columns of a row are left in the order of arrival.
    """
    cdef const Block *b
    cdef const int64_t[::1] sources
    cdef const uint8_t[::1] found
    cdef int64_t p, q
    indptr = np.zeros(nrow + 1, np.int64)
    cdef int64_t[::1] cursor = indptr
    for listed, _, found in parts:
        b = blocks_of(listed)
        for p in range(found.shape[0]):
            cursor[b[p].row + 1] += found[p] & role != 0
    np.cumsum(indptr, out=indptr)
    cursor, q = indptr.copy(), indptr[nrow]
    result = indptr, np.empty(q, np.int32), np.zeros(q + 1, np.int64), np.empty(q, np.float32)
    cdef int32_t[::1] indices = result[1]
    cdef int64_t[::1] offsets = result[2]
    cdef float[::1] norms = result[3]
    for listed, sources, found in parts:
        b = blocks_of(listed)
        for p in range(found.shape[0]):
            if found[p] & role:
                q = cursor[b[p].row]
                cursor[b[p].row] = q + 1
                indices[q], offsets[q], norms[q] = b[p].col, sources[p], b[p].norm
    return result


def added(const double[:, ::1] rows, const int32_t[::1] slots, int64_t count):
    """(count, m), to whose row slots[i] the row i of `rows` has been added."""
    result = np.zeros((count, rows.shape[1]))
    cdef double[:, ::1] out = result
    cdef int64_t i, k
    for i in range(slots.shape[0]):
        for k in range(rows.shape[1]):
            out[slots[i], k] += rows[i, k]
    return result
