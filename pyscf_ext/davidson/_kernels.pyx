# dispatch: isa
"""Packing, and products that stream over packed vectors one tile at a time.

A packed record is the step (float64), the offset of every tile from the record's start and that of
their end (int64), the tiles of codec.h, and OVERRUN spare bytes. With `packed` false a record is a
plain float64 vector. Streaming kernels work on the tiles from `first` up to `last`; each thread's
sums are kept apart and added in a fixed order.
"""

import numpy as np

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport fabs, ldexp, sqrt
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from pyscf_ext._native.simd cimport VLEN, vec, vload, vsplat, vsum


cdef extern from "codec.h" nogil:
    enum:
        BLOCK
        TILE
        TILE_BYTES
        OVERRUN

    void codec_init()
    void decode_tile(const uint8_t *codes, int64_t blocks, double step, double factor, int add,
                     double *out)
    int64_t encode_tile(const double *x, int64_t length, double step, int elementwise,
                        uint8_t *codes, double *loss)

cdef enum:
    BINS = 128
    SAMPLED_BLOCKS = 512
    STRIDE = TILE + 8  # between scratch tiles, so that they do not share cache sets

codec_init()
TILE_LENGTH = TILE


cdef class _Buffers:
    """The addresses of contiguous buffers, each of at least `size` bytes."""

    cdef list owners
    cdef void **address
    cdef int64_t count

    def __cinit__(self, buffers, int64_t size):
        cdef Py_buffer view
        cdef int64_t i, found
        self.owners = list(buffers)
        self.count = len(self.owners)
        self.address = <void **>malloc((self.count + 1) * sizeof(void *))
        if self.address == NULL:
            raise MemoryError
        for i in range(self.count):
            PyObject_GetBuffer(self.owners[i], &view, PyBUF_SIMPLE)
            self.address[i], found = view.buf, view.len
            PyBuffer_Release(&view)
            if found < size:
                raise ValueError(f"A buffer has {found} bytes; expected at least {size}.")

    def __dealloc__(self):
        free(self.address)


cdef _Buffers _records(records, int64_t n, bint packed):
    return _Buffers(records, 8 * (_tiles(n) + 2) if packed else 8 * n)


cdef inline int64_t _tiles(int64_t n) noexcept nogil:
    return (n + TILE - 1) // TILE


cdef inline int64_t _length(int64_t n, int64_t tile) noexcept nogil:
    return min(<int64_t>TILE, n - tile * TILE)


cdef inline int64_t _start(int64_t first, int64_t last, int part, int parts) noexcept nogil:
    return first + (last - first) * part // parts


cdef inline double _dot(const double *x, const double *y, int64_t n) noexcept nogil:
    cdef vec a = vsplat(0), b = a, c = a, d = a
    cdef int64_t i = 0
    cdef double total
    while i + 4 * VLEN <= n:
        a = a + vload(x + i) * vload(y + i)
        b = b + vload(x + i + VLEN) * vload(y + i + VLEN)
        c = c + vload(x + i + 2 * VLEN) * vload(y + i + 2 * VLEN)
        d = d + vload(x + i + 3 * VLEN) * vload(y + i + 3 * VLEN)
        i += 4 * VLEN
    total = vsum((a + b) + (c + d))
    while i < n:
        total += x[i] * y[i]
        i += 1
    return total


cdef inline const double *_read(const void *record, bint packed, int64_t tile, int64_t length,
                                double *scratch) noexcept nogil:
    """One tile's values, or NULL if all are zero."""
    cdef const int64_t *offset = <const int64_t *>record + 1 + tile
    if not packed:
        return <const double *>record + tile * TILE
    if offset[0] == offset[1]:
        return NULL
    decode_tile(<const uint8_t *>record + offset[0], (length + BLOCK - 1) // BLOCK,
                (<const double *>record)[0], 1, 0, scratch)
    return scratch


cdef void _sum_tile(void **records, bint packed, const double *coefs, int64_t k, int64_t m,
                    int64_t tile, int64_t length, double *sums) noexcept nogil:
    """Scratch tile r < k becomes sum_j coefs[r, j] records[j]; tile k is overwritten."""
    cdef int64_t i, j, r
    cdef const int64_t *offset
    cdef const double *x
    cdef double factor
    for r in range(k):
        memset(sums + r * STRIDE, 0, 8 * BLOCK * ((length + BLOCK - 1) // BLOCK))
    for j in range(m):
        if packed and k == 1:
            offset = <const int64_t *>records[j] + 1 + tile
            if offset[0] != offset[1]:
                decode_tile(<const uint8_t *>records[j] + offset[0], (length + BLOCK - 1) // BLOCK,
                            (<const double *>records[j])[0], coefs[j], 1, sums)
            continue
        x = _read(records[j], packed, tile, length, sums + k * STRIDE)
        if x != NULL:
            for r in range(k):
                factor = coefs[r * m + j]
                for i in range(length):
                    sums[r * STRIDE + i] += factor * x[i]


def pack(const double[::1] x, double step, bint elementwise, int threads):
    """The record of `x`, and the 2-norm of its error, which is NaN unless `x` is finite."""
    cdef int64_t n = x.shape[0], tiles = _tiles(n), tile, size, at
    cdef int64_t room = (tiles // threads + 1) * TILE_BYTES + OVERRUN
    cdef int part
    # Room for the worst case costs nothing: only the pages that are written become resident.
    cdef uint8_t[:, ::1] draft = np.empty((threads, room), np.uint8)
    cdef int64_t[::1] sizes = np.empty(tiles + 1, np.int64)
    cdef double[:, ::1] loss = np.zeros((threads, 8))
    for part in prange(threads, nogil=True, num_threads=threads):
        size = 0
        for tile in range(_start(0, tiles, part, threads), _start(0, tiles, part + 1, threads)):
            sizes[tile] = encode_tile(&x[tile * TILE], _length(n, tile), step, elementwise,
                                      &draft[part, size], &loss[part, 0])
            size = size + sizes[tile]

    at = 8 * (tiles + 2)
    for tile in range(tiles):
        at += sizes[tile]
    record = np.zeros((at + OVERRUN + 7) // 8, np.int64)
    cdef int64_t[::1] words = record
    memcpy(&words[0], &step, 8)
    words[1] = 8 * (tiles + 2)
    for tile in range(tiles):
        words[tile + 2] = words[tile + 1] + sizes[tile]
    cdef double total = 0
    for part in range(threads):
        at = words[1 + _start(0, tiles, part, threads)]
        size = words[1 + _start(0, tiles, part + 1, threads)] - at
        memcpy(<uint8_t *>&words[0] + at, &draft[part, 0], size)
        total += loss[part, 0]
    return record, step * sqrt(total)


def histogram(const double[::1] x, double top):
    """Estimated counts of |x| / top in four equal bins per octave, from 2^-32 up to 1.

    The first and last bins take what lies outside. A long vector is sampled.
    """
    cdef int64_t n = x.shape[0], blocks = (n + BLOCK - 1) // BLOCK, b, i, start, key
    cdef int64_t samples = min(blocks, max(<int64_t>SAMPLED_BLOCKS, blocks // 256))
    cdef uint64_t state = 0
    cdef double size, inverse = 1 / top
    counts = np.zeros(BINS)
    cdef double[::1] bins = counts
    cdef int tally[4][BINS]  # four, so that equal neighbours do not wait for each other
    memset(tally, 0, sizeof(tally))
    for b in range(samples):
        # One block at random from each stretch: a fixed stride could follow a matrix column.
        state = state * 6364136223846793005ULL + 1442695040888963407ULL
        start = BLOCK * (b * blocks // samples + <int64_t>(state >> 33) % (blocks // samples))
        for i in range(start, min(start + BLOCK, n)):
            size = fabs(x[i] * inverse)
            memcpy(&key, &size, 8)
            tally[i & 3][max(0, min(BINS - 1, (key >> 50) - 4 * 1023 + BINS))] += 1
    for i in range(BINS if samples else 0):
        bins[i] = (tally[0][i] + tally[1][i] + tally[2][i] + tally[3][i]) * <double>blocks / samples
    return counts


def half_step(const double[::1] counts, bint elementwise):
    """The upper edge of the last bin for which a `histogram` gives an error of at most its `top`.

    An element below half a step is lost; one above it is rounded, unless `elementwise`.
    """
    cdef double low = ldexp(1, -BINS // 4), high, dropped = 0, above = 0
    cdef int i
    for i in range(1, BINS):
        above += counts[i]
    for i in range(1, BINS):
        high = ldexp(1 + (i + 1) % 4 / 4.0, (i + 1) // 4 - BINS // 4)
        dropped += counts[i] * low * high
        above -= counts[i]
        if dropped + (0 if elementwise else above * high * high / 3) > 1:
            break
        low = high
    return low


def dots(records, bint packed, vectors, int64_t n, int64_t first, int64_t last, int threads):
    """Row r holds vectors[r] . records[j] for every j, then vectors[r] . vectors[r]."""
    cdef _Buffers left = _records(records, n, packed), right = _Buffers(vectors, 8 * n)
    cdef int64_t m = left.count, k = right.count, tile, length, j, r
    cdef int part
    cdef const double *x
    cdef const double *y
    result = np.zeros((threads, k, m + 1))
    cdef double[:, :, ::1] sums = result
    cdef double[:, ::1] scratch = np.empty((threads, STRIDE))
    for part in prange(threads, nogil=True, num_threads=threads):
        for tile in range(_start(first, last, part, threads),
                          _start(first, last, part + 1, threads)):
            length = _length(n, tile)
            for r in range(k):
                y = <const double *>right.address[r] + tile * TILE
                sums[part, r, m] += _dot(y, y, length)
            for j in range(m):
                x = _read(left.address[j], packed, tile, length, &scratch[part, 0])
                if x != NULL:
                    for r in range(k):
                        y = <const double *>right.address[r] + tile * TILE
                        sums[part, r, j] += _dot(x, y, length)
    return result[0] if threads == 1 else result.sum(axis=0)


def combine(records, bint packed, const double[:, ::1] coefs, vectors, double keep, int64_t n,
            int64_t first, int64_t last, int threads):
    """vectors[r] = keep vectors[r] + sum_j coefs[r, j] records[j]. With keep = 0 none is read."""
    cdef _Buffers source = _records(records, n, packed), target = _Buffers(vectors, 8 * n)
    cdef int64_t m = source.count, k = target.count, tile, length, i, r
    cdef int part
    cdef double *y
    cdef double *sums
    cdef double[:, ::1] scratch = np.empty((threads, (k + 1) * STRIDE))
    for part in prange(threads, nogil=True, num_threads=threads):
        sums = &scratch[part, 0]
        for tile in range(_start(first, last, part, threads),
                          _start(first, last, part + 1, threads)):
            length = _length(n, tile)
            _sum_tile(source.address, packed, &coefs[0, 0], k, m, tile, length, sums)
            for r in range(k):
                y = <double *>target.address[r] + tile * TILE
                if keep == 0:
                    memcpy(y, sums + r * STRIDE, 8 * length)
                else:
                    for i in range(length):
                        y[i] = keep * y[i] + sums[r * STRIDE + i]


cdef inline void _divide(const double *r, const floating *diagonal, double pole, int64_t length,
                         double *out) noexcept nogil:
    cdef int64_t i
    cdef double gap
    for i in range(length):
        gap = diagonal[i] - pole
        out[i] = r[i] / (gap if fabs(gap) > 1e-8 else 1e-8)


def residuals(trials, products, bint packed, const double[:, ::1] coefs,
              const floating[::1] diagonal, const double[::1] energies, const double[::1] poles,
              vectors, int64_t first, int64_t last, int threads):
    """The squared norms of r = U c + (diagonal - energy) V c, for each row c of `coefs`.

    `vectors` receive r, or r / (diagonal - pole) if `poles` is not None.
    """
    cdef int64_t n = diagonal.shape[0]
    cdef _Buffers v = _records(trials, n, packed), u = _records(products, n, packed)
    cdef _Buffers target = _Buffers(vectors, 8 * n)
    cdef int64_t k = coefs.shape[0], m = coefs.shape[1], tile, length, i, r
    cdef int part
    cdef bint divide = poles is not None
    cdef double energy
    cdef double *x
    cdef double *y
    cdef double *out
    cdef const floating *d
    result = np.zeros((threads, k))
    cdef double[:, ::1] norms = result
    cdef double[:, ::1] scratch = np.empty((threads, (2 * k + 1) * STRIDE))
    for part in prange(threads, nogil=True, num_threads=threads):
        for tile in range(_start(first, last, part, threads),
                          _start(first, last, part + 1, threads)):
            length = _length(n, tile)
            d = &diagonal[tile * TILE]
            _sum_tile(v.address, packed, &coefs[0, 0], k, m, tile, length, &scratch[part, 0])
            _sum_tile(u.address, packed, &coefs[0, 0], k, m, tile, length,
                      &scratch[part, k * STRIDE])
            for r in range(k):
                x = &scratch[part, r * STRIDE]
                y = x + k * STRIDE
                energy = energies[r]
                for i in range(length):
                    y[i] += (d[i] - energy) * x[i]
                norms[part, r] += _dot(y, y, length)
                out = <double *>target.address[r] + tile * TILE
                if divide:
                    _divide(y, d, poles[r], length, out)
                else:
                    memcpy(out, y, 8 * length)
    return result[0] if threads == 1 else result.sum(axis=0)


def subtract_diagonal(double[::1] x, const double[::1] product, const floating[::1] diagonal,
                      double shift, int threads):
    """x becomes product - diagonal x, or product - shift x if `diagonal` is None."""
    cdef int64_t i
    if diagonal is None:
        for i in prange(x.shape[0], nogil=True, num_threads=threads):
            x[i] = product[i] - shift * x[i]
    else:
        for i in prange(x.shape[0], nogil=True, num_threads=threads):
            x[i] = product[i] - diagonal[i] * x[i]
