"""Blocks on their way between the boxes of the midpoint method.

A message is in words of four bytes: a list of `Block`, and then their numbers as the matrix stores
them. A squared norm is below 2^(level - LEVEL_OF_ONE + 1), unless its level is the highest.
"""

import numpy as np

cimport cython
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from pyscf_ext.sparse._blocks cimport Blocks, stored_view

cpdef enum:
    LEVELS = 256
    LEVEL_OF_ONE = 160
    LEFT = 1  # the roles of a matrix in a product
    RIGHT = 2
    BLOCK_WORDS = 4

ctypedef struct Block:
    int32_t row, col
    float norm
    int32_t words

ctypedef struct Rule:
    int64_t limit[3]  # the longest block of the result that the rule holds for
    int64_t moves[LEVELS][3]  # how far from its midpoint a block is needed; -1 for nowhere

ctypedef struct Slab:  # in a list where each is followed by those within it
    int64_t axis, low, width
    int64_t after  # the first that is not within it
    int64_t partner  # -1 unless it is a box


cdef inline int64_t distance(uint32_t x, uint32_t y) noexcept nogil:
    return min(<uint32_t>(x - y), <uint32_t>(y - x))


cdef inline int32_t level_of(double norm) noexcept nogil:
    cdef double square = norm * norm
    cdef uint64_t bits
    memcpy(&bits, &square, 8)
    return min(max(<int32_t>(bits >> 52 & 2047) - 1023 + LEVEL_OF_ONE, 0), LEVELS - 1)


cdef inline bint near(const Slab *slab, uint32_t x, int64_t radius) noexcept nogil:
    return <uint32_t>(x - slab.low + radius) < slab.width + 2 * radius


def longest(
    const int64_t[::1] indptr, const int32_t[::1] indices, const float[::1] norms, double scale,
    const uint32_t[:, ::1] x, const int64_t[::1] axes, int threads,
):
    """(LEVELS, 3): the longest block from each level up, if the norms are multiplied by `scale`.

    It is -1 where there is none. Only the `axes` are measured.
    """
    result = np.full((threads, LEVELS, 3), -1, np.int64)
    cdef int64_t[:, :, ::1] lengths = result
    cdef int64_t i, p, k, axis
    cdef int64_t *top
    for i in prange(
        indptr.shape[0] - 1, nogil=True, schedule="static", chunksize=32, num_threads=threads
    ):
        for k in range(axes.shape[0]):
            axis = axes[k]
            for p in range(indptr[i], indptr[i + 1]):
                top = &lengths[threadid(), level_of(scale * norms[p]), axis]
                top[0] = max(top[0], distance(x[i, axis], x[indices[p], axis]))
    return np.maximum.accumulate(result.max(axis=0)[::-1])[::-1]


@cython.final
cdef class Sender:
    """Finds which boxes may need each block of a factor, and writes their messages.

    Args:
        rules: (1 or 2, 1 + LEVELS, 3), as in `Rule`. A box needs what passes one on every axis.
        own, slabs: (n, 5) as in `Slab`: this box along each axis that is cut, and the others.

    Attributes:
        counts: (threads, partners, 2) the blocks that each thread has found, and their words.
    """

    cdef Blocks a
    cdef const float[::1] norms
    cdef const uint32_t[:, ::1] x
    cdef const int64_t[:, :, ::1] rules
    cdef const int64_t[:, ::1] own, slabs
    cdef const int32_t[::1] names
    cdef int64_t[::1] rows
    cdef uint8_t[::1] wanted
    cdef int role, threads
    cdef object matrix
    cdef readonly object counts

    def __init__(self, matrix, norms, int role, x, names, rules, own, slabs, int threads):
        self.matrix, self.a = matrix, stored_view(matrix)
        self.norms, self.role, self.x, self.names = norms, role, x, names
        self.rules, self.own, self.slabs, self.threads = rules, own, slabs, threads
        self.rows = np.searchsorted(matrix.indptr, np.arange(threads + 1) * len(norms) // threads)
        self.wanted = np.zeros(len(norms) + 1, np.uint8)
        self.counts = np.zeros((threads, slabs[:, 4].max(initial=-1) + 1, 2), np.int64)
        if self.counts.size:
            self.run(self.counts, NULL)

    def write(self, int64_t[:, :, ::1] places, int32_t[::1] words):
        """`places`, shaped as `counts`, has where in `words` each list and its numbers begin."""
        if places.shape[1]:
            self.run(places, &words[0])

    cdef run(self, int64_t[:, :, ::1] places, int32_t *words):
        cdef int64_t t
        for t in prange(self.threads, nogil=True, num_threads=self.threads):
            self.run_rows(self.rows[t], self.rows[t + 1], &places[t, 0, 0], words)

    cdef void run_rows(
        self, int64_t first, int64_t last, int64_t *places, int32_t *words
    ) noexcept nogil:
        cdef int64_t i, p
        for i in range(first, last):
            for p in range(self.a.indptr[i], self.a.indptr[i + 1]):
                if words == NULL:
                    if not self.is_deep(i, p):
                        self.visit(i, p, places, NULL)
                elif self.wanted[p]:
                    self.visit(i, p, places, words)

    cdef inline uint32_t middle(self, int64_t i, int64_t p, int64_t axis) noexcept nogil:
        cdef uint32_t first = self.x[i, axis]
        return first + (<int32_t>(self.x[self.a.indices[p], axis] - first) >> 1)

    cdef inline bint is_deep(self, int64_t i, int64_t p) noexcept nogil:
        """Whether a block is too far from the faces of its own box to be needed outside."""
        cdef const Slab *own = <const Slab *>&self.own[0, 0]
        cdef int64_t k, moves, depth, row = 1 + level_of(self.norms[p])
        cdef bint deep = True
        for k in range(self.own.shape[0]):
            moves = self.rules[0, row, own[k].axis]
            moves = max(moves, self.rules[self.rules.shape[0] - 1, row, own[k].axis])
            depth = <uint32_t>(self.middle(i, p, own[k].axis) - own[k].low)
            deep &= (moves <= depth) & (depth < own[k].width - moves)
        return deep

    cdef inline int passed(self, int64_t i, int64_t p, const Slab *slab) noexcept nogil:
        """A bit for each rule that lets a block into a slab."""
        cdef const Rule *rules = <const Rule *>&self.rules[0, 0, 0]
        cdef uint32_t x_row = self.x[i, slab.axis], x_col = self.x[self.a.indices[p], slab.axis]
        cdef int64_t moves, limit, level = level_of(self.norms[p])
        cdef int r, result = 0
        cdef bint good
        for r in range(self.rules.shape[0]):
            moves, limit = rules[r].moves[level][slab.axis], rules[r].limit[slab.axis]
            good = (moves >= 0) & near(slab, self.middle(i, p, slab.axis), moves)
            if limit < <int64_t>1 << 31:  # the result's row or column is near the slab, too
                good &= distance(x_row, x_col) <= 2 * moves + limit
                good &= (
                    LEFT * near(slab, x_row, limit // 2 + 2)
                    + RIGHT * near(slab, x_col, limit // 2 + 2)
                ) & self.role != 0
            result |= good << r
        return result

    cdef void visit(self, int64_t i, int64_t p, int64_t *places, int32_t *words) noexcept nogil:
        """Count a block for each box that may need it, or write it if there are `words`."""
        cdef const Slab *slabs = <const Slab *>&self.slabs[0, 0]
        cdef int64_t k = 0, unit = 1 if self.a.words else 2
        cdef int64_t size = unit * (self.a.offsets[p + 1] - self.a.offsets[p])
        cdef const float *source = self.a.words if self.a.words else <const float *>self.a.data
        cdef int64_t *place
        cdef int alive[4]  # the rules that hold so far, before each axis
        alive[0] = alive[1] = alive[2] = 3
        while k < self.slabs.shape[0]:
            alive[3] = alive[slabs[k].axis] & self.passed(i, p, slabs + k)
            if not alive[3]:
                k = slabs[k].after
                continue
            if slabs[k].partner < 0:
                alive[2] = alive[slabs[k].axis + 1] = alive[3]
            elif words:
                place = places + 2 * slabs[k].partner
                (<Block *>(words + place[0]))[0] = Block(
                    self.names[i], self.names[self.a.indices[p]], self.norms[p], size
                )
                memcpy(words + place[1], source + unit * self.a.offsets[p], 4 * size)
                place[0] += BLOCK_WORDS
                place[1] += size
            else:
                self.wanted[p] = True
                places[2 * slabs[k].partner] += 1
                places[2 * slabs[k].partner + 1] += size
            k += 1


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


def merged(
    matrix, const float[::1] own_norms, int32_t[::1] words, const int64_t[:, :] parts,
    const int32_t[:, ::1] table,
):
    """indptr, indices, starts, ends and norms of the blocks of `matrix` and of some messages.

    `parts` has the first word and the blocks of each message. Their numbers stay in `words`, which
    the starts lead to from those of `matrix`. The columns of a row are not sorted. None if a name
    is not in `table`.
    """
    cdef Blocks a = stored_view(matrix)
    cdef int64_t part, i, p, q, place, count, shift = 0 if a.words else 1
    cdef Block *b
    indptr = np.diff(matrix.indptr, prepend=0)
    cdef int64_t[::1] cursor = indptr
    for part in range(parts.shape[0]):
        b = <Block *>&words[parts[part, 0]]
        for p in range(parts[part, 1]):
            b[p].row = table[slot_of(table, b[p].row), 1]
            b[p].col = table[slot_of(table, b[p].col), 1]
            if (b[p].row | b[p].col) < 0:
                return None
            cursor[b[p].row + 1] += 1
    np.cumsum(indptr, out=indptr)
    cursor, q = indptr.copy(), indptr[a.nrow]
    result = np.empty(q, np.int32), np.empty(q + 1, np.int64), np.empty(q, np.int64)
    result += (np.empty(q, np.float32),)
    cdef int32_t[::1] indices = result[0]
    cdef int64_t[::1] starts = result[1], ends = result[2]
    cdef float[::1] norms = result[3]
    starts[q] = 0
    for i in range(a.nrow):
        p, q, count = a.indptr[i], cursor[i], a.indptr[i + 1] - a.indptr[i]
        if count:
            memcpy(&indices[q], a.indices + p, 4 * count)
            memcpy(&starts[q], a.offsets + p, 8 * count)
            memcpy(&ends[q], a.offsets + p + 1, 8 * count)
            memcpy(&norms[q], &own_norms[p], 4 * count)
        cursor[i] += count
    cdef int64_t origin = <int64_t>&words[0] - (<int64_t>a.words if a.words else <int64_t>a.data)
    for part in range(parts.shape[0]):
        b = <Block *>&words[parts[part, 0]]
        place = (origin >> 2) + parts[part, 0] + BLOCK_WORDS * parts[part, 1]
        for p in range(parts[part, 1]):
            q = cursor[b[p].row]
            cursor[b[p].row] = q + 1
            indices[q], norms[q] = b[p].col, b[p].norm
            starts[q], ends[q] = place >> shift, (place + b[p].words) >> shift
            place += b[p].words
    return indptr, *result


def added(const double[:, ::1] rows, const int32_t[::1] slots, int64_t count):
    """(count, m), to whose row slots[i] the row i of `rows` has been added."""
    result = np.zeros((count, rows.shape[1]))
    cdef double[:, ::1] out = result
    cdef int64_t i, k
    for i in range(slots.shape[0]):
        for k in range(rows.shape[1]):
            out[slots[i], k] += rows[i, k]
    return result
