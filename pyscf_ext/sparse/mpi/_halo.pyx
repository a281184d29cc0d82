"""Lists of blocks on their way between the boxes of the midpoint method.

A list is an int32 array (blocks, 4) of row, column, level and number of elements, beside the
offsets of the blocks from a matrix's data; those that came in a message lie outside that array. A
squared norm is below 2^(level - LEVEL_OF_ONE + 1), unless its level is the highest.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from pyscf_ext.sparse._blocks cimport Blocks, view_of

cpdef enum:
    LEVELS = 256
    LEVEL_OF_ONE = 160
    LEFT = 1  # the roles of a block in a product
    RIGHT = 2

cdef enum:
    RUN = 1024  # blocks tested together

ctypedef struct Block:
    int32_t row, col, level, size

ctypedef struct Axis:
    int64_t number
    const uint32_t *x  # with a stride of 3
    const uint32_t *arcs  # start and width

ctypedef struct Rule:
    int64_t limit[3]  # the longest block of the result that the rule holds for
    int64_t reach[LEVELS][3]  # the longest partner of a block of this level; -1 for none


cdef inline Block *blocks_of(const int32_t[:, ::1] listed) noexcept:
    return <Block *>&listed[0, 0] if listed.shape[0] else NULL


cdef inline int64_t distance(uint32_t x, uint32_t y) noexcept nogil:
    return min(<uint32_t>(x - y), <uint32_t>(y - x))


cdef inline int32_t level_of(const double *x, int64_t n) noexcept nogil:
    cdef double sums[8]
    cdef int64_t e, lane
    for lane in range(8):
        sums[lane] = 0
    for e in range(0, n - 7, 8):
        for lane in range(8):
            sums[lane] += x[e + lane] * x[e + lane]
    for e in range(n & ~7, n):
        sums[0] += x[e] * x[e]
    cdef double square = (
        (sums[0] + sums[4]) + (sums[2] + sums[6]) + ((sums[1] + sums[5]) + (sums[3] + sums[7]))
    )
    cdef uint64_t bits
    memcpy(&bits, &square, 8)
    return min(max(<int32_t>(bits >> 52 & 2047) - 1023 + LEVEL_OF_ONE, 0), LEVELS - 1)


cdef void survey_row(
    const Blocks *a, int64_t i, const uint32_t *x, Block *blocks, int64_t *lengths
) noexcept nogil:
    cdef int64_t p, j, axis, size
    cdef int64_t *longest
    for p in range(a.indptr[i], a.indptr[i + 1]):
        j, size = a.indices[p], a.offsets[p + 1] - a.offsets[p]
        blocks[p] = Block(i, j, level_of(a.data + a.offsets[p], size), size)
        longest = lengths + 3 * blocks[p].level
        for axis in range(3):
            longest[axis] = max(longest[axis], distance(x[3 * i + axis], x[3 * j + axis]))


def survey(matrix, const uint32_t[:, ::1] x, int threads):
    """The list of a BlockMatrix, and (LEVELS, 3): the longest block from each level up."""
    cdef Blocks a = view_of(matrix)
    listed = np.empty((a.indptr[a.nrow], 4), np.int32)
    result = np.full((threads, LEVELS, 3), -1, np.int64)
    cdef int64_t[:, :, ::1] lengths = result
    cdef Block *blocks = blocks_of(listed)
    cdef int64_t i
    for i in prange(a.nrow, nogil=True, schedule="static", chunksize=32, num_threads=threads):
        if a.indptr[i] < a.indptr[i + 1]:
            survey_row(&a, i, &x[0, 0], blocks, &lengths[threadid(), 0, 0])
    return listed, np.maximum.accumulate(result.max(axis=0)[::-1])[::-1]


cdef inline bint meets(const uint32_t *arc, uint32_t centre, int64_t radius) noexcept nogil:
    """Whether the arc has a point within `radius` of `centre`."""
    cdef uint32_t low = centre - <uint32_t>radius
    cdef bint starts_inside = <uint32_t>(low - arc[0]) < arc[1]
    return (arc[1] > 0) & (starts_inside | (<uint32_t>(arc[0] - low) <= 2 * radius))


cdef void test_axis(
    const Block *b, int64_t count, Axis axis, const Rule *rule, uint8_t *passed
) noexcept nogil:
    """A_ik keeps its role if a j can be both near k and in the reflection of i. Likewise B_kj."""
    cdef int64_t p, reach, limit = rule.limit[axis.number]
    cdef const uint32_t *row_arc
    cdef const uint32_t *col_arc
    cdef uint32_t x_row, x_col
    cdef uint8_t role
    for p in range(count):
        reach = rule.reach[b[p].level][axis.number]
        row_arc, x_row = axis.arcs + 2 * <int64_t>b[p].row, axis.x[3 * <int64_t>b[p].row]
        col_arc, x_col = axis.arcs + 2 * <int64_t>b[p].col, axis.x[3 * <int64_t>b[p].col]
        role = LEFT * meets(row_arc, x_col, reach) + RIGHT * meets(col_arc, x_row, reach)
        if limit < <int64_t>1 << 31:
            role &= LEFT * meets(row_arc, x_row, limit) + RIGHT * meets(col_arc, x_col, limit)
            role *= distance(x_row, x_col) <= reach + limit
        passed[p] &= role


cdef void find_roles(
    const Block *b, int64_t count, const Axis *axes, int naxes, const Rule *rules, int nrules,
    uint8_t wanted, uint8_t *found,
) noexcept nogil:
    """For a run of blocks: the roles that pass on every axis under some rule."""
    cdef uint8_t passed[RUN]
    cdef int64_t r, a, p
    for r in range(nrules):
        for p in range(count):
            passed[p] = wanted * (rules[r].reach[b[p].level][0] >= 0)
        for a in range(naxes):
            test_axis(b, count, axes[a], rules + r, passed)
        for p in range(count):
            found[p] |= passed[p]


def roles(
    const int32_t[:, ::1] listed, const uint32_t[:, ::1] x, dict arcs,
    const int64_t[:, :, ::1] rules, int wanted, int threads,
):
    """Which of the `wanted` roles each block may have in the boxes whose reflections are `arcs`.

    `arcs` maps an axis to `Boxes.reflection`; `rules` is (count, 1 + LEVELS, 3), as in `Rule`.
    """
    cdef Axis axes[3]
    cdef const uint32_t[:, ::1] view
    cdef int naxes = 0, nrules = rules.shape[0]
    cdef int64_t p, number, count = listed.shape[0]
    for number, view in arcs.items():
        axes[naxes] = Axis(number, &x[0, number], &view[0, 0])
        naxes += 1
    result = np.zeros(count, np.uint8)
    cdef uint8_t[::1] found = result
    cdef const Block *b = blocks_of(listed)
    cdef const Rule *rule = <const Rule *>&rules[0, 0, 0]
    for p in prange(0, count, RUN, nogil=True, schedule="static", num_threads=threads):
        find_roles(b + p, min(count - p, RUN), axes, naxes, rule, nrules, wanted, &found[p])
    return result


def pack(
    const double[::1] data, const int64_t[::1] sources, const int64_t[::1] targets,
    double[::1] message, int threads,
):
    """Copy block p from the offset sources[p] to message[targets[p]:targets[p + 1]]."""
    cdef const double *base = &data[0]
    cdef int64_t p
    cdef double *out = &message[0] if message.shape[0] else NULL
    for p in prange(sources.shape[0], nogil=True, schedule="static", num_threads=threads):
        memcpy(out + targets[p], base + sources[p], (targets[p + 1] - targets[p]) * sizeof(double))


def shrink(
    const int32_t[:, ::1] listed, uint8_t[::1] found, int role, const uint8_t[::1] partners,
    uint8_t[::1] highest, int least_sum,
):
    """Take `role` from the blocks whose best partner, of level partners[k], is too small.

    `highest` receives the highest level of those that keep it, by inner index k.
    """
    cdef const Block *b = blocks_of(listed)
    cdef int64_t p, k
    cdef bint kept
    for p in range(listed.shape[0]):
        k = b[p].col if role == LEFT else b[p].row
        kept = (found[p] & role != 0) & (
            (b[p].level + partners[k] >= least_sum) | (max(b[p].level, partners[k]) == LEVELS - 1)
        )
        found[p] &= ~(role * (not kept))
        highest[k] = max(highest[k], b[p].level * kept)


def mark(const int32_t[:, ::1] listed, const uint8_t[::1] found, uint8_t[::1] used):
    """Set `used` at the row and the column of each block that has a role."""
    cdef const Block *b = blocks_of(listed)
    cdef int64_t p
    for p in range(listed.shape[0]):
        if found[p]:
            used[b[p].row] = used[b[p].col] = True


def compress(list parts, int role, const int32_t[::1] number, int64_t nrow):
    """indptr, indices and offsets of the blocks with `role`, in the new numbering.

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
            if found[p] & role:
                cursor[number[b[p].row] + 1] += 1
    np.cumsum(indptr, out=indptr)
    cursor = indptr.copy()
    result = indptr, np.empty(cursor[nrow], np.int32), np.zeros(cursor[nrow] + 1, np.int64)
    cdef int32_t[::1] indices = result[1]
    cdef int64_t[::1] offsets = result[2]
    for listed, sources, found in parts:
        b = blocks_of(listed)
        for p in range(found.shape[0]):
            if found[p] & role:
                q = cursor[number[b[p].row]]
                cursor[number[b[p].row]] = q + 1
                indices[q], offsets[q] = number[b[p].col], sources[p]
    return result
