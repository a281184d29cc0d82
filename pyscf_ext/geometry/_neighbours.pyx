"""Neighbour search. Points are sorted into columns along z, and a column is entered by bisection,
so empty space costs no memory however far apart the atoms are."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy

cdef enum:
    BITS = 20  # of each coordinate in a sort key
    LAST = (1 << BITS) - 1
    SLAB = 2048  # rows that are searched into one buffer


cdef inline int64_t quantise(double x) noexcept nogil:
    return <int64_t>min(max(x, 0.0), <double>LAST)


def all_pairs(
    const double[:, ::1] point, const int32_t[::1] atom, const uint8_t[::1] forward,
    const int32_t[::1] kind, const double[:, ::1] cutoff, const uint8_t[::1] rows,
):
    """What `Search.run` returns, by trying every pair: faster for a few points."""
    cdef int64_t i, p, count = 0, natm = rows.shape[0]
    cdef double dx, dy, dz, limit
    starts, images = np.zeros(natm + 1, np.int64), np.empty(natm * point.shape[0], np.int32)
    cdef int64_t[::1] start = starts
    cdef int32_t[::1] image = images
    for i in range(natm):
        for p in range(point.shape[0] if rows[i] else 0):
            if kind[atom[p]] < kind[i] or (
                kind[atom[p]] == kind[i] and 2 * atom[p] + forward[p] > 2 * i
            ):
                dx, dy = point[p, 0] - point[i, 0], point[p, 1] - point[i, 1]
                dz, limit = point[p, 2] - point[i, 2], cutoff[kind[i], kind[atom[p]]]
                image[count] = p
                count += dx * dx + dy * dy + dz * dz < limit * limit
        start[i + 1] = count
    return starts, images[:count].copy()


def least_square(const double[:, ::1] point):
    """The least squared distance between two of a few points; infinity for one."""
    cdef int64_t i, j
    cdef double dx, dy, dz, least = INFINITY
    for i in range(point.shape[0]):
        for j in range(i):
            dx, dy = point[j, 0] - point[i, 0], point[j, 1] - point[i, 1]
            dz = point[j, 2] - point[i, 2]
            least = min(least, dx * dx + dy * dy + dz * dz)
    return least


cdef class Search:
    """See `_pairs.search`. `limit` holds squared cutoffs, zero above its diagonal."""

    cdef const double[:, ::1] centre, point, limit
    cdef const double[::1] reach
    cdef const int64_t[::1] key, order
    cdef const int32_t[::1] kind, point_kind, image
    cdef const uint8_t[::1] rows
    cdef double width, step

    def __init__(self, positions, atom, forward, kind, limit, reach, rows, double width):
        shifted = positions - positions.min(axis=0)
        extent = max(shifted.max(), 1.0)
        self.step = extent / LAST
        self.width = max(width, self.step)
        cell = np.minimum(shifted / [self.width, self.width, self.step], LAST).astype(np.int64)
        key = (cell[:, 0] << (2 * BITS)) | (cell[:, 1] << BITS) | cell[:, 2]
        image = np.argsort(key, kind="stable")
        self.key = np.append(key[image], np.iinfo(np.int64).max)  # the last one stops every scan
        self.image = image.astype(np.int32)
        self.centre = shifted
        self.point = shifted[image]
        self.point_kind = kind[atom[image]]
        # Row i takes the points that come before it: lower kinds, then later atoms of its own
        # kind, then its own images with a positive shift.
        self.order = ((kind[atom].astype(np.int64) << 33) - 2 * atom - forward)[image]
        self.kind, self.limit, self.reach, self.rows = kind, limit, reach, rows

    cdef int64_t bisect(self, int64_t key) noexcept nogil:
        """The first point whose key is at least `key`."""
        cdef int64_t low = 0, count = self.key.shape[0], half
        while count > 1:
            half = count // 2
            low += half if self.key[low + half - 1] < key else 0
            count -= half
        return low + (self.key[low] < key)

    cdef int64_t row(self, int64_t i, int32_t *found, int64_t room) noexcept nogil:
        """Count the neighbours of atom i, and store as many as fit `found`, of room + 1."""
        cdef double x = self.centre[i, 0], y = self.centre[i, 1], z = self.centre[i, 2]
        cdef double reach = self.reach[self.kind[i]], w = self.width, dx, dy, dz, height
        cdef double per_step = 1 / self.step
        cdef const double *limit = &self.limit[self.kind[i], 0]
        cdef const double *point = &self.point[0, 0]
        cdef const int64_t *key = &self.key[0]
        cdef const int64_t *order = &self.order[0]
        cdef const int32_t *kind = &self.point_kind[0]
        cdef const int32_t *image = &self.image[0]
        cdef int64_t own = (<int64_t>self.kind[i] << 33) - 2 * i
        cdef int64_t cx, cy, column, p, top, count = 0
        for cx in range(quantise((x - reach) / w), quantise((x + reach) / w) + 1):
            for cy in range(quantise((y - reach) / w), quantise((y + reach) / w) + 1):
                dx = max(0.0, cx * w - x, x - (cx + 1) * w)
                dy = max(0.0, cy * w - y, y - (cy + 1) * w)
                height = reach * reach - dx * dx - dy * dy
                if height < 0:
                    continue
                height = sqrt(height) + self.step
                column = (cx << (2 * BITS)) | (cy << BITS)
                top = column + quantise((z + height) * per_step)
                p = self.bisect(column + quantise((z - height) * per_step))
                while key[p] <= top:
                    dx, dy, dz = point[3 * p] - x, point[3 * p + 1] - y, point[3 * p + 2] - z
                    found[min(count, room)] = image[p]
                    count += (dx * dx + dy * dy + dz * dz < limit[kind[p]]) & (order[p] < own)
                    p += 1
        return count

    def run(self, int threads):
        """Row starts and neighbours."""
        cdef int64_t i, at, first = 0, room = 512, size, natm = self.rows.shape[0]
        counts = np.zeros(natm + 1, np.int64)
        cdef int64_t[::1] count = counts[1:]
        cdef int32_t[:, ::1] buffer = None
        cdef int32_t[::1] packed
        slabs = []
        while first < natm:
            size = min(<int64_t>SLAB, natm - first)
            if buffer is None:
                buffer = np.empty((size, room + 1), np.int32)
            for i in prange(size, nogil=True, num_threads=threads, schedule="dynamic", chunksize=8):
                if self.rows[first + i]:
                    count[first + i] = self.row(first + i, &buffer[i, 0], room)
            here = counts[1 + first : 1 + first + size]
            if here.max() > room:
                buffer, room = None, here.max() * 5 // 4
                continue
            packed, at = np.empty(here.sum() + 1, np.int32), 0
            for i in range(size):
                memcpy(&packed[at], &buffer[i, 0], count[first + i] * sizeof(int32_t))
                at += count[first + i]
            slabs.append(np.asarray(packed)[:at])
            first += size
        return np.cumsum(counts), np.concatenate(slabs)


cdef inline int64_t root_of(int64_t[::1] parent, int64_t i) noexcept nogil:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


def merge(const int64_t[::1] first, const int64_t[::1] second, sizes, int64_t max_size):
    """Join the pairs in the order given, while a group stays within `max_size`; return labels."""
    cdef int64_t[::1] size = np.array(sizes, np.int64)
    labels = np.arange(size.shape[0], dtype=np.int64)
    cdef int64_t[::1] parent = labels
    cdef int64_t e, i, j
    for e in range(first.shape[0]):
        i, j = root_of(parent, first[e]), root_of(parent, second[e])
        if i != j and size[i] + size[j] <= max_size:
            parent[max(i, j)] = min(i, j)
            size[min(i, j)] = size[i] + size[j]
    for i in range(size.shape[0]):
        parent[i] = root_of(parent, i)
    return np.unique(labels, return_inverse=True)[1]
