# dispatch: isa
"""Kernels of restricted CI. They trust their input; sigma/_sweep.py describes the tables."""

import numpy as np

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cython.parallel cimport prange, threadid
from libc.stdint cimport int8_t, int32_t, int64_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm

cdef extern from "tiles.h" nogil:
    enum:
        VLEN
        TILE_ROWS
    void multiply_indexed(const double *matrix, int64_t order, const int32_t *index, int64_t n,
                          const double *d, double *g, int64_t width)
    void prefetch(const double *first, int64_t n)

cdef enum:
    NIRREP = 8
    PANEL = 64  # columns at a time: two tiles of AVX-512
    RUN = 128  # elements of a row that go to dgemm at a time, so that all the rows stay in cache

PANEL_WIDTH = PANEL

cdef struct Additions:
    const int64_t *start
    const int32_t *orbitals
    const int32_t *target
    const int8_t *sign

cdef struct Channel:
    Additions alpha
    Additions beta
    int64_t beta_tuples
    const int64_t *first_row
    const int64_t *partners
    const int8_t *irrep
    const int32_t *place
    const int64_t *tuples
    const int32_t *column
    const int8_t *sign
    const int8_t *run
    double phase

cdef struct Link:
    const Channel *channel
    const int32_t *place
    int64_t row
    double sign
    int irrep

cdef struct Scratch:
    Link *links
    int64_t nlinks
    int32_t *index
    double *d
    double *g

cdef struct Tables:
    Channel channels[4]
    int nchannels
    int64_t columns[NIRREP + 1]
    int64_t most_links
    int64_t most_pairs
    int64_t panel
    char *scratch
    int64_t scratch_bytes

cdef struct Batch:
    const int32_t *alpha
    const int32_t *beta
    const int8_t *irrep
    const float *weight

cdef struct Fold:
    const int32_t *plus
    const int32_t *minus
    const int8_t *sign


cdef inline void *at(array) except? NULL:
    """The data of a C-contiguous array, which the caller keeps alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    cdef void *data = view.buf
    PyBuffer_Release(&view)
    return data


cdef Additions read_additions(table) except *:
    return Additions(<int64_t *>at(table.start), <int32_t *>at(table.orbitals),
                     <int32_t *>at(table.target), <int8_t *>at(table.sign))


cdef Batch read_batch(batch) except *:
    return Batch(<int32_t *>at(batch.alpha), <int32_t *>at(batch.beta), <int8_t *>at(batch.irrep),
                 <float *>at(batch.weight))


cdef Fold read_fold(fold) except *:
    return Fold(<int32_t *>at(fold.plus), <int32_t *>at(fold.minus), <int8_t *>at(fold.sign))


cdef inline int64_t padded(int64_t n) noexcept nogil:
    return (n + VLEN - 1) // VLEN * VLEN


cdef inline int64_t panel_width(int64_t n) noexcept nogil:
    """Panels of equal width, so that none is a narrow remainder."""
    cdef int64_t panels = (n + PANEL - 1) // PANEL
    return padded((n + panels - 1) // panels) if n else 1


cdef Scratch linked(const Tables *t, int thread, const Batch *batch, int64_t k) noexcept nogil:
    """A thread's scratch, with the rows that intermediate k reaches."""
    cdef Scratch s
    cdef const Channel *c
    cdef int64_t i, j, a, tuple_, alpha = batch.alpha[k], beta = batch.beta[k]
    cdef int channel
    s.d = <double *>(t.scratch + thread * t.scratch_bytes)
    s.g = s.d + t.most_pairs * t.panel
    s.links = <Link *>(s.g + (t.most_pairs + TILE_ROWS) * t.panel)
    s.index = <int32_t *>(s.links + t.most_links)
    s.nlinks = 0
    for channel in range(t.nchannels):
        c = &t.channels[channel]
        for i in range(c.alpha.start[alpha], c.alpha.start[alpha + 1]):
            a = c.alpha.target[i]
            for j in range(c.beta.start[beta], c.beta.start[beta + 1]):
                if c.beta.target[j] < c.partners[a]:
                    tuple_ = c.alpha.orbitals[i] * c.beta_tuples + c.beta.orbitals[j]
                    s.links[s.nlinks] = Link(
                        c, c.place + NIRREP * tuple_, c.first_row[a] + c.beta.target[j],
                        c.phase * c.alpha.sign[i] * c.beta.sign[j], c.irrep[tuple_])
                    s.nlinks += 1
    return s


cdef int64_t gather(const Tables *t, const Scratch *s, int pair, int outer, int64_t first,
                    int64_t n, int64_t width, const double *ci, const int64_t *offsets,
                    double *d) noexcept nogil:
    """d[r, :n] = <K| pair r |ci>, for the columns from `first` of irrep `outer`. Returns the
    number of pairs, and lists them in s.index."""
    cdef const Channel *c
    cdef const double *row
    cdef const double *source
    cdef const int32_t *columns
    cdef const int8_t *signs
    cdef int64_t i, u, k, entry, count = 0
    cdef int irrep
    cdef double sign, factor
    for i in range(s.nlinks):
        c, irrep = s.links[i].channel, pair ^ s.links[i].irrep
        for u in range(c.tuples[irrep], c.tuples[irrep + 1]):
            row, sign = ci + offsets[s.links[i].row], s.links[i].sign
            s.index[count] = s.links[i].place[pair] + u - c.tuples[irrep]
            entry = u * t.columns[NIRREP] + t.columns[outer] + first
            columns, signs = c.column + entry, c.sign + entry
            if c.run[NIRREP * u + outer]:
                source, factor = row + columns[0], sign * signs[0]
                for k in range(n):
                    d[k] = factor * source[k]
            else:
                for k in range(n):
                    d[k] = sign * signs[k] * row[columns[k]] if signs[k] else 0
            for k in range(n, width):
                d[k] = 0
            d += width
            count += 1
    return count


cdef void scatter(const Tables *t, const Scratch *s, int pair, int outer, int64_t first, int64_t n,
                  int64_t width, double weight, const double *g, const int64_t *offsets,
                  double *sigma) noexcept nogil:
    """The transpose of `gather`."""
    cdef const Channel *c
    cdef double *row
    cdef double *target
    cdef const int32_t *columns
    cdef const int8_t *signs
    cdef int64_t i, u, k, entry
    cdef int irrep
    cdef double sign, factor
    for i in range(s.nlinks):
        c, irrep = s.links[i].channel, pair ^ s.links[i].irrep
        for u in range(c.tuples[irrep], c.tuples[irrep + 1]):
            row, sign = sigma + offsets[s.links[i].row], weight * s.links[i].sign
            entry = u * t.columns[NIRREP] + t.columns[outer] + first
            columns, signs = c.column + entry, c.sign + entry
            if c.run[NIRREP * u + outer]:
                target, factor = row + columns[0], sign * signs[0]
                for k in range(n):
                    target[k] += factor * g[k]
            else:
                for k in range(n):
                    if signs[k]:
                        row[columns[k]] += sign * signs[k] * g[k]
            g += width


cdef int64_t list_pairs(const Scratch *s, int pair) noexcept nogil:
    """Fill s.index as `gather` does."""
    cdef int64_t i, u, count = 0
    cdef const int64_t *tuples
    for i in range(s.nlinks):
        tuples = s.links[i].channel.tuples + (pair ^ s.links[i].irrep)
        for u in range(tuples[1] - tuples[0]):
            s.index[count] = s.links[i].place[pair] + u
            count += 1
    return count


cdef inline void fetch(const Scratch *s, int pair, const double *vector, const int64_t *offsets,
                       int64_t n) noexcept nogil:
    """Start to load n elements of each row that an internal pair of this irrep reaches."""
    cdef int64_t i
    for i in range(s.nlinks):
        if s.links[i].irrep == pair:
            prefetch(vector + offsets[s.links[i].row], n)


cdef struct Operands:
    const double *bra
    const double *ket
    double *sigma
    const int64_t *offsets
    double *matrix[NIRREP]
    int64_t order[NIRREP]


cdef void multiply_one(const Tables *t, int thread, const Batch *batch, int64_t k,
                       const Operands *x, int64_t part, int64_t parts) noexcept nogil:
    """Add one intermediate's term of the product, for one of `parts` of its columns."""
    cdef Scratch s = linked(t, thread, batch, k)
    cdef int64_t total, first, last, step, n, count
    cdef int outer, pair
    for outer in range(NIRREP):
        total, pair = t.columns[outer + 1] - t.columns[outer], batch.irrep[k] ^ outer
        if total == 0 or x.order[pair] == 0:
            continue
        step = padded((total + parts - 1) // parts)
        first, last = min(part * step, total), min((part + 1) * step, total)
        step = panel_width(last - first)
        while first < last:
            n = min(step, last - first)
            if parts > 1:  # short pieces of distant rows, which the processor cannot foresee
                fetch(&s, pair, x.ket + first, x.offsets, n)
                fetch(&s, pair, x.sigma + first, x.offsets, n)
            count = gather(t, &s, pair, outer, first, n, padded(n), x.ket, x.offsets, s.d)
            multiply_indexed(x.matrix[pair], x.order[pair], s.index, count, s.d, s.g, padded(n))
            scatter(t, &s, pair, outer, first, n, padded(n), batch.weight[k], s.g, x.offsets,
                    x.sigma)
            first += n


cdef void density_one(const Tables *t, int thread, const Batch *batch, int64_t k,
                      const Operands *x, int pair, double *density, int64_t order,
                      double *block) noexcept nogil:
    """density[r, s] += <bra| pair r |K> <K| pair s |ket>, over one intermediate's columns."""
    cdef int outer = batch.irrep[k] ^ pair, n, count = 0
    cdef int64_t i, j, first = 0, total = t.columns[outer + 1] - t.columns[outer]
    cdef double one = 1, keep = 0, weight = batch.weight[k]
    cdef double *row
    if total == 0:
        return
    cdef Scratch s = linked(t, thread, batch, k)
    while first < total:
        n = min(t.panel, total - first)
        count = gather(t, &s, pair, outer, first, n, n, x.bra, x.offsets, s.g)
        if count == 0:
            return
        gather(t, &s, pair, outer, first, n, n, x.ket, x.offsets, s.d)
        dgemm(b"T", b"N", &count, &count, &n, &one, s.d, &n, s.g, &n, &keep, block, &count)
        first, keep = first + n, 1
    for i in range(count):
        row = density + order * s.index[i]
        for j in range(count):
            row[s.index[j]] += weight * block[i * count + j]


cdef void move_one(const Tables *t, int thread, const Batch *batch, int64_t k, int pair,
                   const Fold *fold, double *vector, const int64_t *offsets, double *dense,
                   int64_t order, bint back) noexcept nogil:
    """Between a vector and one intermediate's rows of `dense` (column, folded pair)."""
    cdef int outer = batch.irrep[k] ^ pair
    cdef int64_t r, j, p, n, count, first = 0, total = t.columns[outer + 1] - t.columns[outer]
    cdef double value
    if total == 0:
        return
    cdef Scratch s = linked(t, thread, batch, k)
    while first < total:
        n = min(t.panel, total - first)
        if back:
            count = list_pairs(&s, pair)
        else:
            count = gather(t, &s, pair, outer, first, n, n, vector, offsets, s.d)
        for j in range(n):
            if back:
                for r in range(count):
                    p = s.index[r]
                    value = dense[fold.plus[p]] if fold.plus[p] >= 0 else 0
                    s.g[r * n + j] = value + fold.sign[p] * dense[fold.minus[p]]
            else:
                memset(dense, 0, order * sizeof(double))
                for r in range(count):
                    p, value = s.index[r], s.d[r * n + j]
                    if fold.plus[p] >= 0:
                        dense[fold.plus[p]] += value
                    dense[fold.minus[p]] += fold.sign[p] * value
            dense += order
        if back:
            scatter(t, &s, pair, outer, first, n, n, batch.weight[k], s.g, offsets, vector)
        first += n


cdef class Sweep:
    """The loops over the intermediates of one sweep. It keeps `channels` alive."""

    cdef Tables t
    cdef object channels

    def __init__(self, channels, columns, int64_t most_links):
        cdef Channel *c
        self.channels, self.t.nchannels, self.t.most_links = channels, len(channels), most_links
        self.t.columns = list(columns)
        self.t.panel = min(PANEL, padded(np.diff(columns).max()))
        for i, table in enumerate(channels):
            c = &self.t.channels[i]
            c.alpha, c.beta = read_additions(table.alpha), read_additions(table.beta)
            c.beta_tuples, c.phase = table.beta_tuples, table.phase
            c.first_row, c.partners = <int64_t *>at(table.first_row), <int64_t *>at(table.partners)
            c.irrep, c.place = <int8_t *>at(table.irrep), <int32_t *>at(table.place)
            c.tuples, c.column = <int64_t *>at(table.tuples), <int32_t *>at(table.column)
            c.sign, c.run = <int8_t *>at(table.sign), <int8_t *>at(table.run)

    cdef object prepare(self, Tables *t, int64_t most_pairs, int threads):
        """Copy the tables to `t`, with scratch that lives as long as the result."""
        t[0] = self.t
        t.most_pairs = most_pairs
        t.scratch_bytes = 8 * (2 * most_pairs + TILE_ROWS) * t.panel + 4 * most_pairs
        t.scratch_bytes = (t.scratch_bytes + sizeof(Link) * t.most_links + 127) // 64 * 64
        memory = np.empty(threads * t.scratch_bytes + 64, np.int8)
        t.scratch = <char *>((<size_t>at(memory) + 63) // 64 * 64)
        return memory

    def survey(self, batch):
        """For each intermediate, the most pairs that a column has, and the sums over its columns of
        the pairs and of their square, without and with the padding of the columns."""
        cdef Tables t
        cdef Batch b = read_batch(batch)
        cdef Scratch s
        cdef int64_t k, i, n, count
        cdef int outer, irrep
        _memory = self.prepare(&t, 0, 1)
        result = np.zeros((len(batch.alpha), 4))
        cdef double[:, ::1] sums = result
        for k in range(sums.shape[0]):
            s = linked(&t, 0, &b, k)
            for outer in range(NIRREP):
                n, count = t.columns[outer + 1] - t.columns[outer], 0
                for i in range(s.nlinks if n else 0):
                    irrep = b.irrep[k] ^ outer ^ s.links[i].irrep
                    count += s.links[i].channel.tuples[irrep + 1] - s.links[i].channel.tuples[irrep]
                sums[k, 0] = max(sums[k, 0], count)
                sums[k, 1] += <double>count * n
                sums[k, 2] += <double>count * count * n
                sums[k, 3] += <double>count * count * padded(n)
        return result.T

    def mark(self, batch, int8_t[::1] reached):
        """Set reached[row] for every row that the batch reads and adds to."""
        cdef Tables t
        cdef Batch b = read_batch(batch)
        cdef Scratch s
        cdef int64_t k, i
        _memory = self.prepare(&t, 0, 1)
        for k in range(len(batch.alpha)):
            s = linked(&t, 0, &b, k)
            for i in range(s.nlinks):
                reached[s.links[i].row] = 1

    def multiply(self, batch, matrices, ci, offsets, sigma, int64_t parts, int threads):
        """Add the batch's terms to `sigma`. Threads share `parts` of the columns, or if there is
        one part, the intermediates of each wave."""
        cdef Tables t
        cdef Batch b = read_batch(batch)
        cdef Operands x
        cdef const int64_t[::1] waves = batch.waves
        cdef int64_t k, part, wave, first, last, count = len(batch.alpha)
        _memory = self.prepare(&t, batch.most_pairs, threads)
        x.ket, x.sigma = <double *>at(ci), <double *>at(sigma)
        x.offsets = <int64_t *>at(offsets)
        for k in range(NIRREP):
            x.matrix[k], x.order[k] = <double *>at(matrices[k]), len(matrices[k])
        with nogil:
            if parts > 1:
                for part in prange(parts, schedule="dynamic", num_threads=threads):
                    for k in range(count):
                        multiply_one(&t, threadid(), &b, k, &x, part, parts)
            else:
                for wave in range(waves.shape[0] - 1):
                    first, last = waves[wave], waves[wave + 1]
                    for k in prange(first, last, schedule="guided", num_threads=threads):
                        multiply_one(&t, threadid(), &b, k, &x, 0, 1)

    def density(self, batch, int pair, bra, ket, offsets, double[:, :, ::1] densities):
        """Add the batch's pair density of one irrep to `densities`, which has one per thread."""
        cdef Tables t
        cdef Batch b = read_batch(batch)
        cdef Operands x
        cdef int threads = densities.shape[0]
        cdef int64_t k, count = len(batch.alpha)
        cdef double[:, ::1] blocks = np.empty((threads, batch.most_pairs ** 2))
        _memory = self.prepare(&t, batch.most_pairs, threads)
        x.bra, x.ket, x.offsets = <double *>at(bra), <double *>at(ket), <int64_t *>at(offsets)
        for k in prange(count, nogil=True, schedule="static", chunksize=4, num_threads=threads):
            density_one(&t, threadid(), &b, k, &x, pair, &densities[threadid(), 0, 0],
                        densities.shape[1], &blocks[threadid(), 0])

    def move(self, batch, int pair, fold, vector, offsets, double[:, ::1] dense,
             const int64_t[::1] starts, bint back, int threads):
        """Fill `dense` (column, folded pair of one irrep) from a vector, or add it `back`.
        Intermediate k has the columns from starts[k]."""
        cdef Tables t
        cdef Batch b = read_batch(batch)
        cdef Fold f = read_fold(fold)
        cdef const int64_t[::1] waves = batch.waves if back else np.take(batch.waves, [0, -1])
        cdef double *v = <double *>at(vector)
        cdef double *origin = &dense[0, 0]
        cdef const int64_t *places = <int64_t *>at(offsets)
        cdef int64_t k, wave, first, last, order = dense.shape[1]
        _memory = self.prepare(&t, batch.most_pairs, threads)
        with nogil:
            for wave in range(waves.shape[0] - 1):
                first, last = waves[wave], waves[wave + 1]
                for k in prange(first, last, schedule="guided", num_threads=threads):
                    move_one(&t, threadid(), &b, k, pair, &f, v, places,
                             origin + starts[k] * order, order, back)


def multiply_dense(const double[:, :] d, const double[:, :] rows, double[:, :] g, double factor,
                   int threads):
    """g = factor d rows^T, for arrays whose last axis is contiguous. Threads share the longer side
    of g, which keeps what each has to pack for itself small."""
    cdef int k = d.shape[1], part, m, n, first
    cdef int ldd = max(d.strides[0] // 8, k), ldr = max(rows.strides[0] // 8, k)
    cdef int ldg = max(g.strides[0] // 8, g.shape[1])
    cdef bint by_rows = g.shape[0] > g.shape[1]
    cdef int64_t length = g.shape[0] if by_rows else g.shape[1]
    cdef double zero = 0
    for part in prange(threads, nogil=True, num_threads=threads):
        first = length * part // threads
        m = length * (part + 1) // threads - first
        n = g.shape[1] if by_rows else g.shape[0]
        if m and by_rows:
            dgemm(b"T", b"N", &n, &m, &k, &factor, <double *>&rows[0, 0], &ldr,
                  <double *>&d[first, 0], &ldd, &zero, &g[first, 0], &ldg)
        elif m:
            dgemm(b"T", b"N", &m, &n, &k, &factor, <double *>&rows[first, 0], &ldr,
                  <double *>&d[0, 0], &ldd, &zero, &g[0, first], &ldg)


cdef void multiply_run(double *matrix, const int64_t *rows, int count, int n, const double *ci,
                       double *sigma, double *d) noexcept nogil:
    cdef double one = 1, zero = 0
    cdef double *g = d + count * n
    cdef int i, k
    for i in range(count):
        memcpy(d + i * n, ci + rows[i], n * sizeof(double))
    dgemm(b"N", b"N", &n, &count, &count, &one, d, &n, matrix, &count, &zero, g, &n)
    for i in range(count):
        for k in range(n):
            sigma[rows[i] + k] += g[i * n + k]


def multiply_rows(double[:, ::1] matrix, const int64_t[::1] rows, int64_t length,
                  const double[::1] ci, double[::1] sigma, int threads):
    """sigma += matrix ci, over the rows of this length that begin at `rows`."""
    cdef double[:, ::1] panels = np.empty((threads, 2 * RUN * rows.shape[0]))
    cdef int64_t first
    for first in prange(0, length, RUN, nogil=True, schedule="static", num_threads=threads):
        multiply_run(&matrix[0, 0], &rows[0], rows.shape[0], min(RUN, length - first), &ci[first],
                     &sigma[first], &panels[threadid(), 0])


cdef struct Coupling:
    double *u
    const int32_t *inner
    const int32_t *outer
    const int32_t *columns
    const int64_t *offsets
    double *ci
    int ndet
    int ncsf
    int nouter


cdef void couple_one(Coupling *c, double *x, const int64_t *rows, double *block,
                     bint back) noexcept nogil:
    cdef int first = 0, n, i, k
    cdef int64_t offset
    cdef double one = 1, zero = 0
    cdef const int32_t *columns
    while first < c.nouter:
        n = min(RUN, c.nouter - first)
        if not back:
            dgemm(b"N", b"N", &n, &c.ndet, &c.ncsf, &one, x + first, &c.nouter, c.u, &c.ncsf,
                  &zero, block, &n)
        for i in range(c.ndet):
            offset = c.offsets[rows[c.inner[i]]]
            columns = c.columns + <int64_t>c.outer[i] * c.nouter + first
            if back and offset < 0:
                memset(block + i * n, 0, n * sizeof(double))
            elif back:
                for k in range(n):
                    block[i * n + k] = c.ci[offset + columns[k]]
            elif offset >= 0:
                for k in range(n):
                    c.ci[offset + columns[k]] = block[i * n + k]
        if back:
            dgemm(b"N", b"T", &n, &c.ncsf, &c.ndet, &one, block, &n, c.u, &c.ncsf, &zero,
                  x + first, &c.nouter)
        first += n


def couple(x, ci, offsets, u, inner, outer, const int64_t[:, ::1] rows, columns, bint back,
           int threads):
    """From a group's functions `x` to the determinants of `ci`, or `back`: see space/_spin.py."""
    cdef Coupling c = Coupling(
        <double *>at(u), <int32_t *>at(inner), <int32_t *>at(outer), <int32_t *>at(columns),
        <int64_t *>at(offsets), <double *>at(ci), u.shape[0], u.shape[1], x.shape[2])
    cdef double *functions = <double *>at(x)
    cdef double[:, ::1] blocks = np.empty((threads, c.ndet * min(RUN, c.nouter) + 8))
    cdef int64_t i, width = <int64_t>c.ncsf * c.nouter
    for i in prange(rows.shape[0], nogil=True, schedule="static", num_threads=threads):
        couple_one(&c, functions + i * width, &rows[i, 0], &blocks[threadid(), 0], back)


def copy_rows(double[::1] spread, const int64_t[::1] offsets, const int64_t[::1] lengths,
              double[::1] packed, bint back):
    """Copy rows of `spread` end to end into `packed`, or add them `back`."""
    cdef int64_t i, k, first = 0
    with nogil:
        for i in range(offsets.shape[0]):
            if back:
                for k in range(lengths[i]):
                    spread[offsets[i] + k] += packed[first + k]
            else:
                for k in range(lengths[i]):
                    packed[first + k] = spread[offsets[i] + k]
            first += lengths[i]
