# The right-hand factor of a product, as tiles sorted by norm. Part of _multiply.pyx.

import numpy as np

from libc.math cimport ldexp

cdef enum:
    DEPTH = 192  # levels told apart within a row: 14 decades

ctypedef struct Buffer:
    void *base
    void *data  # aligned to a cache line
    size_t size

ctypedef struct Tiles:  # how the block columns of the result are cut
    int64_t ncol, count
    bint one_each  # whether every block column is one tile
    const int32_t *col_sizes
    const int32_t *first  # by block column
    const int32_t *block_of  # by tile
    const int32_t *widths  # by tile
    const int32_t *strides  # by tile: the width of its block

ctypedef struct Operand:
    Blocks matrix
    const float *norms  # of its blocks, or NULL
    const int64_t *start  # by row, into entries
    const int64_t *copy_start  # by row, into copy
    Entry *entries
    float *copy  # (rows of the block, TILE) for each entry, divided by the row's unit; or NULL
    double *unit
    const double *tail  # a padded copy of the data from tail_start on, safe to read beyond
    int64_t tail_start, tail_end


cdef inline bint reserve(Buffer *buffer, size_t size) noexcept nogil:
    """Make room for `size` bytes. A buffer that has to grow starts again from zeros."""
    if buffer.base and size <= buffer.size:
        return True
    free(buffer.base)
    buffer.size = 2 * size
    buffer.base = calloc(buffer.size + 64, 1)
    buffer.data = <void *>((<size_t>buffer.base + 63) & ~<size_t>63)
    return buffer.base != NULL


cdef inline double tile_square(
    const double *x, int64_t m, int64_t width, int64_t stride
) noexcept nogil:
    if width == stride:
        return sum_squares(x, m * width)
    cdef double total = 0
    cdef int64_t r
    for r in range(m):
        total += sum_squares(x + r * stride, width)
    return total


cdef bint sort_row(const Tiles *tiles, const Operand *b, int64_t k, Buffer *scratch) noexcept nogil:
    """Fill the entries of row k by a counting sort, and copy its tiles in that order."""
    cdef int64_t count = b.start[k + 1] - b.start[k] - GROUP, m = b.matrix.row_sizes[k]
    cdef Entry *entries = b.entries + b.start[k]
    cdef int64_t p, j, t, r, offset, q
    for q in range(count, count + GROUP):
        entries[q] = Entry(NULL, 0, -1)
    if not count:
        return True
    if not reserve(scratch, count * sizeof(Entry)):
        return False
    cdef Entry *unsorted = <Entry *>scratch.data
    cdef const double *source
    cdef double square
    q = 0
    cdef int level, wide, top = 0, bottom = 4095
    cdef int32_t position[DEPTH + 1]
    for p in range(b.matrix.indptr[k], b.matrix.indptr[k + 1]):
        j, offset = b.matrix.indices[p], b.matrix.offsets[p]
        if b.matrix.words:
            wide = b.matrix.ends[p] - offset > m * tiles.col_sizes[j]
            level = level_of(<double>b.norms[p] * b.norms[p])
            top, bottom = max(top, level), min(bottom, level)
            for t in range(tiles.first[j], tiles.first[j + 1]):
                unsorted[q] = Entry(<const char *>(b.matrix.words + offset) + wide, t, level)
                offset += TILE
                q += 1
            continue
        source = b.matrix.data + offset
        if b.tail_start <= offset < b.tail_end:  # a halo lies outside `data`, and is padded
            source = b.tail + (offset - b.tail_start)
        for t in range(tiles.first[j], tiles.first[j + 1]):
            unsorted[q].source, unsorted[q].tile = source, t
            if b.norms:
                square = <double>b.norms[p] * b.norms[p]
            else:
                square = tile_square(source, m, tiles.widths[t], tiles.strides[t])
            unsorted[q].level = level_of(square)
            top, bottom = max(top, unsorted[q].level), min(bottom, unsorted[q].level)
            source += TILE
            q += 1
    bottom = max(bottom, top - DEPTH + 1)
    memset(position, 0, sizeof(position))
    for q in range(count):
        unsorted[q].level = max(unsorted[q].level, bottom)
        position[top - unsorted[q].level + 1] += 1
    for q in range(top - bottom):
        position[q + 1] += position[q]
    for q in range(count):
        entries[position[top - unsorted[q].level]] = unsorted[q]
        position[top - unsorted[q].level] += 1
    if not b.copy:
        return True
    b.unit[k] = ldexp(1.0, (top - level_of(1.0)) >> 2)
    cdef double scale = 1 / b.unit[k]
    cdef float *copy = b.copy + b.copy_start[k]
    for q in range(count):
        source, t = <const double *>entries[q].source, tiles.strides[entries[q].tile]
        for r in range(m):
            round_to_float(copy, source + r * t, TILE, scale, 1e-22)
            copy += TILE
    return True


cdef void *keep(list arrays, array) except? NULL:
    """The address of `array`, which lives as long as the list."""
    arrays.append(array)
    return <void *><size_t>array.ctypes.data


cdef int cut_columns(Tiles *tiles, const int32_t[::1] sizes, list arrays) except -1:
    cdef int64_t j, column, t = 0
    for j in range(sizes.shape[0]):
        t += (sizes[j] + TILE - 1) // TILE
    tiles.ncol, tiles.count = sizes.shape[0], t
    # The extra tile, of no width, is the dummy that pairs with an odd task.
    cdef int32_t *block_of = <int32_t *>keep(arrays, np.zeros(3 * t + tiles.ncol + 4, np.int32))
    cdef int32_t *widths = block_of + t + 1
    cdef int32_t *strides = widths + t + 1
    cdef int32_t *first = strides + t + 1
    t, tiles.one_each = 0, True
    for j in range(tiles.ncol):
        tiles.one_each &= 0 < sizes[j] <= TILE
        for column in range(0, sizes[j], TILE):
            block_of[t], widths[t], strides[t] = j, min(sizes[j] - column, <int64_t>TILE), sizes[j]
            t += 1
        first[j + 1] = t
    tiles.first, tiles.block_of, tiles.widths, tiles.strides = first, block_of, widths, strides
    tiles.col_sizes = &sizes[0] if tiles.ncol else NULL
    return 0


cdef int sort_tiles(
    const Tiles *tiles, Operand *b, matrix, bint rounded, empty, str name, list arrays, int threads
) except -1:
    """List the tiles of each row of `matrix`, largest first, with float32 copies if `rounded`.

    A packed matrix needs its `norms`, and no copies.
    """
    b.matrix = stored_view(matrix)
    cdef int64_t k, p, count, height = 0, width = 0, nrow = b.matrix.nrow, failures = 0
    cdef int64_t *start = <int64_t *>keep(arrays, np.zeros(2 * nrow + 2, np.int64))
    cdef int64_t *copy_start = start + nrow + 1
    for k in range(nrow):
        count, height = 0, max(height, <int64_t>b.matrix.row_sizes[k])
        for p in range(b.matrix.indptr[k], b.matrix.indptr[k + 1]):
            count += tiles.first[b.matrix.indices[p] + 1] - tiles.first[b.matrix.indices[p]]
        start[k + 1] = start[k] + count + GROUP
        copy_start[k + 1] = copy_start[k] + count * b.matrix.row_sizes[k] * TILE
    for k in range(tiles.ncol):
        width = max(width, <int64_t>tiles.col_sizes[k])
    b.start, b.copy_start = start, copy_start
    b.entries = <Entry *>keep(arrays, empty("entries " + name, start[nrow] * sizeof(Entry)))
    if rounded and not b.matrix.words:
        count = copy_start[nrow] * sizeof(float)
        b.copy = <float *>keep(arrays, empty("copy " + name, count))
        b.unit = <double *>keep(arrays, np.zeros(nrow))
    b.tail_end = 0 if b.matrix.words else len(matrix.data)
    b.tail_start = max(0, b.tail_end - height * width - TILE)
    cdef double *tail = <double *>keep(arrays, np.zeros(b.tail_end - b.tail_start + TILE))
    for p in range(b.tail_start, b.tail_end):
        tail[p - b.tail_start] = b.matrix.data[p]
    b.tail = tail

    cdef Buffer *scratch = NULL
    with nogil, parallel(num_threads=threads):
        scratch = <Buffer *>calloc(1, sizeof(Buffer))
        for k in prange(nrow, schedule="dynamic", chunksize=16):
            if not scratch or not sort_row(tiles, b, k, scratch):
                failures += 1
        if scratch:
            free(scratch.base)
        free(scratch)
    if failures:
        raise MemoryError("No memory to sort the blocks of a block-sparse product.")
    return 0
