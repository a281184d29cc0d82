# From the sums of one row to its filtered blocks in the pool. Part of _multiply.pyx.

from libc.math cimport copysign, fabs, signbit, sqrt
from libc.string cimport memcpy

from pyscf_ext.sparse.product._tiles cimport claim, drain_double, drain_float, lowest_bit

cdef double[2] SIGNS = [1, -1]


cdef inline void mark(uint64_t *marks, int64_t words, int64_t j) noexcept nogil:
    marks[j >> 6] |= <uint64_t>1 << (j & 63)
    marks[words + (j >> 12)] |= <uint64_t>1 << ((j >> 6) & 63)


cdef inline bint wanted(const Product *x, const Scratch *s, int64_t i, int64_t j) noexcept nogil:
    if (x.symmetric and j < i) or x.tiles.first[j] == x.tiles.first[j + 1]:
        return False
    if x.pattern.indptr and s.bonus[x.tiles.first[j]] < ALLOWED:
        return False
    return in_window(x, i, j)


cdef int64_t sort_columns(const Product *x, Scratch *s, int64_t i) noexcept nogil:
    """List the block columns of row i in order, through a bitmap; return their number."""
    cdef int64_t p, group, word, n = 0, words = (x.tiles.ncol >> 6) + 1
    cdef uint64_t *marks = s.marks
    cdef uint64_t outer, inner
    cdef const Blocks *c
    cdef int t
    for p in range(1, s.slots + 1):
        mark(marks, words, x.tiles.block_of[s.touched[p]])
    for t in range(x.naddends):
        c = &x.addends[t]
        for p in range(c.indptr[i], c.indptr[i + 1]):
            if wanted(x, s, i, c.indices[p]):
                mark(marks, words, c.indices[p])
    if x.shift and wanted(x, s, i, i):
        mark(marks, words, i)
    for group in range((words >> 6) + 1):
        outer, marks[words + group] = marks[words + group], 0
        while outer:
            word = 64 * group + lowest_bit(outer)
            outer &= outer - 1
            inner, marks[word] = marks[word], 0
            while inner:
                s.columns[n] = 64 * word + lowest_bit(inner)
                inner &= inner - 1
                n += 1
    return n


cdef inline void collect(
    const Product *x, Scratch *s, int64_t m, int64_t j, double *out
) noexcept nogil:
    """Move the sums of block column j to `out`, which has TILE spare elements."""
    cdef int64_t t, r, slot, n = x.tiles.col_sizes[j], first = x.tiles.first[j]
    cdef float *floats
    cdef double *doubles
    # The last tile goes first: its spare lanes spill into the next row of the others.
    for t in range(x.tiles.first[j + 1] - 1, first - 1, -1):
        slot, s.slot[t] = s.slot[t], 0
        floats = <float *>s.float_sums.data + slot * m * TILE
        if slot == 0 or slot > s.double_slots:
            drain_float(out + (t - first) * TILE, n, floats, m, x.screen)
            continue
        doubles = <double *>s.double_sums.data + slot * m * TILE
        if not s.nfloat:
            drain_double(out + (t - first) * TILE, n, doubles, m, x.alpha)
            continue
        for r in range(m * TILE):
            doubles[r] = x.alpha * doubles[r] + x.screen * floats[r]
            floats[r] = 0
        drain_double(out + (t - first) * TILE, n, doubles, m, 1.0)


cdef double finish_diagonal(const Product *x, double *out, int64_t m) noexcept nogil:
    """Shift and symmetrise a diagonal block; return its trace."""
    cdef int64_t r, q
    cdef double trace = 0
    for r in range(m):
        out[r * m + r] += x.shift
        trace += out[r * m + r]
        for q in range(r if x.symmetric else 0):
            out[r * m + q] = out[q * m + r] = 0.5 * (out[r * m + q] + out[q * m + r])
    return trace


cdef void add_old_row(
    const Blocks *c, double beta, Scratch *s, int64_t i, int64_t count
) noexcept nogil:
    """Add beta times row i of C to the `count` collected blocks."""
    cdef int64_t q, e, size, p = c.indptr[i], end = c.indptr[i + 1], m = c.row_sizes[i]
    cdef double *out = <double *>s.row.data
    cdef const double *old
    for q in range(count):
        size = m * c.col_sizes[s.columns[q]]
        while p < end and c.indices[p] < s.columns[q]:
            p += 1
        if p < end and c.indices[p] == s.columns[q]:
            old = load(c, p, size, <double *>s.block.data)
            for e in range(size):
                out[e] += beta * old[e]
            p += 1
        out += size


cdef void divide_by_levels(const Product *x, int64_t i, int64_t j, double *out) noexcept nogil:
    cdef const double *upper = x.col_levels + x.col_starts[j]
    cdef int64_t r, c, n = x.tiles.col_sizes[j]
    for r in range(x.row_sizes[i]):
        for c in range(n):
            out[r * n + c] /= max(upper[c] - x.row_levels[x.row_starts[i] + r], x.least_difference)


cdef bint finish_row(const Product *x, Scratch *s, int64_t i, Pool *pool) noexcept nogil:
    """Add the plain terms, filter, and put the row into the pool if there is room."""
    cdef int64_t count = sort_columns(x, s, i), m = x.row_sizes[i]
    cdef int64_t q, j, size = 0, used = 0, kept = 0, widest = 0
    cdef const int32_t *widths = x.tiles.col_sizes
    cdef double square, weighted, block_trace, trace = 0, total = 0, largest = 0
    cdef double limit = x.threshold * x.threshold
    cdef double wide_limit = x.wide * x.wide
    cdef bint keep, wide
    for q in range(count):
        size += m * widths[s.columns[q]]
        widest = max(widest, <int64_t>widths[s.columns[q]])
    if not (
        reserve(&s.row, (size + TILE) * sizeof(double))
        and reserve(&s.block, m * widest * sizeof(double))
    ):
        return False
    cdef double *block = <double *>s.row.data
    for q in range(count):
        collect(x, s, m, s.columns[q], block)
        block += m * widths[s.columns[q]]
    for q in range(x.naddends):
        add_old_row(&x.addends[q], x.beta[q], s, i, count)
    block = <double *>s.row.data
    for q in range(count):
        j = s.columns[q]
        size = m * widths[j]
        block_trace = finish_diagonal(x, block, m) if j == i and widths[j] == m else 0
        if x.row_levels:
            divide_by_levels(x, i, j, block)
        square = sum_squares(block, size)
        weighted = square * max(<double>s.weight[j] * s.weight[j], 1.0)
        keep = not weighted < limit
        s.columns[q] = j ^ (keep - 1)  # the complement marks a dropped block
        wide = (x.wide != 0) & (weighted >= wide_limit)
        s.squares[kept] = square * SIGNS[wide]
        kept += keep
        used += size * keep << wide
        trace += block_trace * keep
        total += square * (keep << (x.symmetric & (j != i)))
        largest = max(largest, weighted * keep)
        block += size
    cdef int64_t *row = pool.rows + ROW_COUNTS * i
    size = (used + 1) // 2 if x.wide else used  # two words take the place of a number
    row[1], row[2] = claim(&pool.columns_used, kept), claim(&pool.data_used, size)
    if row[1] + kept <= pool.columns_size and row[2] + size <= pool.data_size:
        if x.wide:
            pack_row(x, s, m, count, pool.columns + row[1], <float *>(pool.data + row[2]))
        else:
            store_row(x, s, m, count, pool.columns + row[1], pool.data + row[2])
        for q in range(kept):
            pool.norms[row[1] + q] = copysign(sqrt(fabs(s.squares[q])), s.squares[q])
        row[0], row[3], row[4] = kept, used, m * s.work
        pool.sums[3 * i], pool.sums[3 * i + 1], pool.sums[3 * i + 2] = trace, total, largest
    return True


cdef void pack_row(
    const Product *x, const Scratch *s, int64_t m, int64_t count, int32_t *columns, float *words
) noexcept nogil:
    """`store_row` for a packed result. The square of a wide block has been made negative."""
    cdef const double *block = <const double *>s.row.data
    cdef int64_t q, j, size, kept = 0
    cdef bint wide
    for q in range(count):
        j = s.columns[q]
        size = m * x.tiles.col_sizes[max(j, ~j)]
        if j >= 0:
            columns[kept], wide = j, signbit(s.squares[kept]) != 0
            store(words, block, size, wide)
            words += size << wide
            kept += 1
        block += size


cdef void store_row(
    const Product *x, const Scratch *s, int64_t m, int64_t count, int32_t *columns, double *data
) noexcept nogil:
    cdef const double *block = <const double *>s.row.data
    cdef int64_t q, j, size, run = 0  # numbers before `block` that are still to be copied
    for q in range(count):
        j = s.columns[q]
        size = m * x.tiles.col_sizes[max(j, ~j)]
        if j >= 0:
            columns[0] = j
            columns += 1
            run += size
        elif run:
            memcpy(data, block - run, run * sizeof(double))
            data, run = data + run, 0
        block += size
    memcpy(data, block - run, run * sizeof(double))
