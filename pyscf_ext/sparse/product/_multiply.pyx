# dispatch: isa
"""A sum of terms alpha A B and beta C, plus shift I, one block row at a time.

The tiles of each row of B are first sorted by norm, so that screening ends a loop early. A row
of the sum is then listed as tasks, run through the micro-kernel, filtered and put into a pool. One
thread does all of a row, in a fixed order, so the result does not depend on the thread count.

Nearly all tasks are within 2^18 of the screen. They can run in float32, in units of the screen,
where rounding costs 1/64 of what skipping one task does. They read a packed B in place, and any
other from a rounded copy. Either every B is packed, or none.
"""

from cython.parallel cimport parallel, prange, threadid
from libc.stdint cimport int16_t, int32_t, int64_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from pyscf_ext.sparse._blocks cimport Blocks, load, store, stored_view
from pyscf_ext.sparse.product._tiles cimport (
    AHEAD,
    GROUP,
    TILE,
    Arc,
    Entry,
    Factor,
    Task,
    claim,
    level_of,
    list_tiles,
    prefetch,
    round_to_float,
    run_double,
    run_float,
    run_packed_double,
    run_packed_float,
    scale_floats,
    sum_squares,
)

include "_operand.pxi"

cdef enum:
    FLOAT_SPAN = 72  # levels above the screen that float32 serves
    FLOAT_DIGITS = 96  # and above the screen of the most heavily weighted block: 24 bits
    ALLOWED = 8192  # the bonus of a tile inside the pattern: more than any level
    MAX_TERMS = 6  # of each kind
    ROW_COUNTS = 5

ctypedef struct Term:
    double alpha
    Blocks a
    const float *norms  # of the blocks of A, or NULL
    Operand b

ctypedef struct Pattern:
    const int64_t *indptr
    const int32_t *indices
    const float *norms

ctypedef struct Product:
    int nterms, naddends
    Term terms[MAX_TERMS]
    Blocks addends[MAX_TERMS]
    double beta[MAX_TERMS]
    Pattern weights, pattern  # without indptr if there are none
    Tiles tiles
    int64_t nrow
    const int32_t *row_sizes
    double alpha  # the float64 sums are in units of this, the first term's
    double shift, threshold, screen, weight_scale, least_difference
    double wide  # if not 0 the result is packed, with wide blocks from this weighted norm on
    bint symmetric, packed, rounded  # the last two: whether B is so, and is there in float32
    const double *row_levels  # NULL, or the result is divided by col_levels - row_levels
    const double *col_levels
    const int64_t *row_starts
    const int64_t *col_starts
    int64_t naxes  # along which the window excludes anything
    const uint32_t *position  # [axis][tile]
    const uint32_t *start  # [row][axis]
    const uint32_t *width

ctypedef struct Pool:
    double *data
    int32_t *columns
    float *norms
    int64_t data_size, columns_size, data_used, columns_used
    int64_t *rows  # by row: blocks (-1 until done), first column, first datum, data, multiply-adds
    double *sums  # by row: trace, squared norm, the largest weighted square of a block

ctypedef struct Scratch:
    int32_t *slot  # by tile: where its sums are; 0 if nowhere
    int32_t *touched  # by slot: its tile
    int16_t *bonus  # by tile: levels by which its screen is tighter
    float *weight  # by block column; 0 stands for 1
    uint64_t *marks  # a bit per block column, then a bit per word of those
    int32_t *columns
    double *squares  # of the blocks that a row keeps
    Buffer factors, rounded, scaled, double_tasks, float_tasks, double_sums, float_sums, row, block
    int64_t ndouble, nfloat, double_slots, slots, work

include "_finish.pxi"


cdef inline Arc arc_of(const Product *x, int64_t i, int64_t axis) noexcept nogil:
    """The window of row i along one axis."""
    if axis >= x.naxes:
        return Arc(NULL, 0, 0)
    cdef int64_t k = i * x.naxes + axis
    return Arc(x.position + axis * x.tiles.count, x.start[k], x.width[k])


cdef inline bint on_arc(Arc arc, int32_t tile) noexcept nogil:
    return <uint32_t>(arc.position[tile] - arc.start) < arc.width


cdef inline bint in_window(const Product *x, int64_t i, int64_t j) noexcept nogil:
    cdef int64_t axis
    for axis in range(x.naxes):
        if not on_arc(arc_of(x, i, axis), x.tiles.first[j]):
            return False
    return True


cdef int set_bonus(const Product *x, Scratch *s, int64_t i) noexcept nogil:
    """Enter row i of the weights and the pattern; return the largest weight's bonus."""
    cdef const int32_t *first = x.tiles.first
    cdef int16_t *bonuses = s.bonus
    cdef float *by_column = s.weight
    cdef Pattern row = x.weights
    cdef int64_t p, j, t
    cdef int bonus, largest = 0
    cdef float weight, scale = x.weight_scale
    if row.indptr:
        for p in range(row.indptr[i], row.indptr[i + 1]):
            j = row.indices[p]
            weight = by_column[j] = scale * row.norms[p]
            bonus = (level_of(2.0 * weight * weight) - level_of(1.0)) * (weight > 1)
            largest = max(largest, bonus)
            if x.tiles.one_each:
                bonuses[j] = bonus
            else:
                for t in range(first[j], first[j + 1]):
                    bonuses[t] = bonus
    if x.pattern.indptr:
        for p in range(x.pattern.indptr[i], x.pattern.indptr[i + 1]):
            j = x.pattern.indices[p]
            for t in range(first[j], first[j + 1]):
                bonuses[t] |= ALLOWED
    return largest


cdef void clear_bonus(const Product *x, Scratch *s, int64_t i, Pattern row) noexcept nogil:
    cdef const int32_t *first = x.tiles.first
    cdef int64_t p, j, low, high
    if not row.indptr or row.indptr[i] == row.indptr[i + 1]:
        return
    low, high = row.indices[row.indptr[i]], row.indices[row.indptr[i + 1] - 1] + 1
    if high - low < 32 * (row.indptr[i + 1] - row.indptr[i]):  # wiping the whole range is faster
        memset(s.weight + low, 0, (high - low) * sizeof(float))
        memset(s.bonus + first[low], 0, (first[high] - first[low]) * sizeof(int16_t))
        return
    for p in range(row.indptr[i], row.indptr[i + 1]):
        j = row.indices[p]
        s.weight[j] = s.bonus[first[j]] = 0
        if not x.tiles.one_each:
            memset(s.bonus + first[j], 0, (first[j + 1] - first[j]) * sizeof(int16_t))


cdef inline int64_t within(Task *tasks, int64_t count, Arc arc) noexcept nogil:
    """Keep the tasks inside the window along one axis; return their number."""
    cdef int64_t q, n = 0
    cdef Task task
    for q in range(count):
        task = tasks[q]
        tasks[n] = task
        n += on_arc(arc, task.tile)
    return n


cdef inline int64_t select(
    const Product *x, const Scratch *s, int64_t i, int32_t factor, const Entry *cursor, int floor,
    int cut, const float *copy, int64_t step, Task *tasks,
) noexcept nogil:
    """List the wanted tiles from `cursor` down to level `floor`; return an even count."""
    cdef int32_t first = x.tiles.first[i] if x.symmetric else 0
    cdef int16_t *bonus = s.bonus if x.pattern.indptr or x.weights.indptr else NULL
    cdef int64_t axis, n = list_tiles(
        cursor, floor, cut, bonus, arc_of(x, i, 0), first, factor, copy, step, tasks
    )
    for axis in range(1, x.naxes):
        n = within(tasks, n, arc_of(x, i, axis))
    # An odd task is paired with a dummy whose sums go to slot 0.
    tasks[n].b, tasks[n].tile, tasks[n].factor = x.terms[0].b.tail, x.tiles.count, factor
    if step:
        tasks[n].b = copy
    return n + (n & 1)


cdef int64_t list_factors(const Product *x, Scratch *s, int64_t i) noexcept nogil:
    """Find the cut of each block in row i of every A. Returns a bound on the tasks, or -1 if
    memory runs out.
    """
    cdef const Term *term
    cdef int64_t p, k, count = 0, room = 0, tasks = 0, m = x.row_sizes[i]
    cdef int t
    for t in range(x.nterms):
        count += x.terms[t].a.indptr[i + 1] - x.terms[t].a.indptr[i]
    if not reserve(&s.factors, count * sizeof(Factor)):
        return -1
    cdef Factor *f = <Factor *>s.factors.data
    cdef double square, scale
    for t in range(x.nterms):
        term = &x.terms[t]
        scale = term.alpha / x.screen if x.screen else 0
        for p in range(term.a.indptr[i], term.a.indptr[i + 1]):
            k = term.a.indices[p]
            prefetch(term.b.entries + term.b.start[k])
            prefetch(term.b.entries + term.b.start[k] + GROUP)
            f.cut, f.inner = 0, term.a.col_sizes[k]
            if x.screen:
                if term.norms:
                    square = <double>term.norms[p] ** 2
                else:
                    square = sum_squares(term.a.data + term.a.offsets[p], m * f.inner)
                square *= scale * scale
                f.cut = level_of(1 / square) if square == square else 0  # NaN is not screened away
            room += m * f.inner
            tasks += term.b.start[k + 1] - term.b.start[k]
            f += 1
    if reserve(&s.rounded, room * sizeof(float)) and reserve(&s.scaled, room * sizeof(double)):
        return tasks + AHEAD + 2
    return -1


cdef inline const double *exact_block(
    const Blocks *a, int64_t p, int64_t size, double ratio, double *buffer
) noexcept nogil:
    """Block p times `ratio`: where it is, or in `buffer`."""
    cdef const double *block = load(a, p, size, buffer)
    cdef int64_t e
    if ratio == 1:
        return block
    for e in range(size):
        buffer[e] = ratio * block[e]
    return buffer


cdef inline void round_block(
    const Blocks *a, int64_t p, int64_t size, double scale, float *out
) noexcept nogil:
    if a.words:
        scale_floats(out, a.words + a.offsets[p], size, scale, 1e-12)
    else:
        round_to_float(out, a.data + a.offsets[p], size, scale, 1e-12)


cdef bint list_tasks(const Product *x, Scratch *s, int64_t i, int extra) noexcept nogil:
    cdef int64_t p, k, n, step, size, f = -1, ndouble = 0, nfloat = 0, room = list_factors(x, s, i)
    cdef int t, cut, floor, float_top
    cdef double ratio, scale
    cdef const Blocks *a
    cdef const Operand *b
    cdef const Entry *head
    cdef const Entry *cursor
    cdef const float *copy = NULL
    if room < 0 or not (
        reserve(&s.double_tasks, room * sizeof(Task))
        and reserve(&s.float_tasks, room * sizeof(Task))
    ):
        return False
    cdef Factor *factors = <Factor *>s.factors.data
    cdef float *rounded = <float *>s.rounded.data
    cdef double *scaled = <double *>s.scaled.data
    cdef Task *doubles = <Task *>s.double_tasks.data
    cdef Task *floats = <Task *>s.float_tasks.data
    for t in range(x.nterms):
        a = &x.terms[t].a
        b = &x.terms[t].b
        ratio = x.terms[t].alpha / x.alpha if t else 1
        scale = x.terms[t].alpha / x.screen if x.screen else 0
        for p in range(a.indptr[i], a.indptr[i + 1]):
            f += 1
            k, size = a.indices[p], x.row_sizes[i] * factors[f].inner
            cursor = head = b.entries + b.start[k]
            floor = max(factors[f].cut - extra, 0)
            if head.level < floor or not size:
                continue
            cut = factors[f].cut + (ALLOWED if x.pattern.indptr else 0)
            float_top = min(factors[f].cut + FLOAT_SPAN, floor + FLOAT_DIGITS)
            if not x.rounded or floor == 0 or head.level - floor >= DEPTH - 1:  # beyond float32
                float_top = floor
            if head.level >= float_top:
                n = select(x, s, i, f, head, float_top, cut, NULL, 0, doubles + ndouble)
                if n:
                    factors[f].exact = exact_block(a, p, size, ratio, scaled)
                    scaled, ndouble = scaled + size, ndouble + n
                if float_top == floor:
                    continue
                while cursor.level >= float_top:
                    cursor += 1
            if cursor.level < floor:
                continue
            step = 0 if x.packed else factors[f].inner * TILE
            if step:
                copy = b.copy + b.copy_start[k] + (cursor - head) * step
            n = select(x, s, i, f, cursor, floor, cut, copy, step, floats + nfloat)
            if n:
                round_block(a, p, size, scale if x.packed else scale * b.unit[k], rounded)
                factors[f].rounded = rounded
                rounded, nfloat = rounded + size, nfloat + n
    s.ndouble, s.nfloat = ndouble, nfloat
    return True


cdef void assign_slots(
    const Product *x, Scratch *s, const Task *tasks, int64_t count
) noexcept nogil:
    cdef const Factor *factors = <const Factor *>s.factors.data
    cdef const int32_t *widths = x.tiles.widths
    cdef int32_t *slot = s.slot
    cdef int32_t tile, slots = s.slots
    cdef int64_t q, work = 0
    slot[x.tiles.count] = 1  # the dummy needs none
    for q in range(count):
        tile = tasks[q].tile
        if not slot[tile]:
            slots += 1
            slot[tile], s.touched[slots] = slots, tile
        work += widths[tile] * factors[tasks[q].factor].inner
    slot[x.tiles.count] = 0
    s.slots = slots
    s.work += work


cdef bint run_tasks(const Product *x, Scratch *s, int64_t m) noexcept nogil:
    cdef const Task *doubles = <const Task *>s.double_tasks.data
    cdef const Task *floats = <const Task *>s.float_tasks.data
    cdef const Factor *factors = <const Factor *>s.factors.data
    s.slots = s.work = 0
    assign_slots(x, s, doubles, s.ndouble)
    s.double_slots = s.slots
    assign_slots(x, s, floats, s.nfloat)
    if not (
        reserve(&s.double_sums, (s.double_slots + 1) * m * TILE * sizeof(double))
        and reserve(&s.float_sums, (s.slots + 1) * m * TILE * sizeof(float))
    ):
        return False
    cdef const int32_t *strides = x.tiles.strides
    cdef double *double_sums = <double *>s.double_sums.data
    cdef float *float_sums = <float *>s.float_sums.data
    if x.packed:
        run_packed_double(m, doubles, s.ndouble, factors, s.slot, strides, double_sums)
        run_packed_float(m, floats, s.nfloat, factors, s.slot, strides, float_sums)
    else:
        run_double(m, doubles, s.ndouble, factors, s.slot, strides, double_sums)
        run_float(m, floats, s.nfloat, factors, s.slot, strides, float_sums)
    memset(s.double_sums.data, 0, m * TILE * sizeof(double))
    memset(s.float_sums.data, 0, m * TILE * sizeof(float))
    return True


cdef bint multiply_row(const Product *x, Scratch *s, int64_t i, Pool *pool) noexcept nogil:
    """False if memory runs out. The row is left undone if the pool is full."""
    if pool.rows[ROW_COUNTS * i] >= 0 or claim(&pool.data_used, 0) > pool.data_size:
        return True
    cdef bint filled = x.shift != 0
    cdef int t
    for t in range(x.nterms):
        filled |= x.terms[t].a.indptr[i] < x.terms[t].a.indptr[i + 1]
    for t in range(x.naddends):
        filled |= x.addends[t].indptr[i] < x.addends[t].indptr[i + 1]
    if not (filled and x.row_sizes[i]):
        pool.rows[ROW_COUNTS * i] = 0
        return True
    cdef bint done = (
        list_tasks(x, s, i, set_bonus(x, s, i))
        and run_tasks(x, s, x.row_sizes[i])
        and finish_row(x, s, i, pool)
    )
    clear_bonus(x, s, i, x.pattern)
    clear_bonus(x, s, i, x.weights)
    return done


cdef Scratch *new_scratch(const Tiles *tiles) noexcept nogil:
    cdef Scratch *s = <Scratch *>calloc(1, sizeof(Scratch) + 64)  # a cache line of its own
    if s:
        s.slot = <int32_t *>calloc(tiles.count + 1, sizeof(int32_t))
        s.touched = <int32_t *>calloc(tiles.count + 2, sizeof(int32_t))
        s.bonus = <int16_t *>calloc(tiles.count + 1, sizeof(int16_t))
        s.weight = <float *>calloc(tiles.ncol + 1, sizeof(float))
        s.marks = <uint64_t *>calloc((tiles.ncol >> 5) + 4, sizeof(uint64_t))
        s.columns = <int32_t *>calloc(tiles.ncol + 1, sizeof(int32_t))
        s.squares = <double *>calloc(tiles.ncol + 1, sizeof(double))
        if s.slot and s.touched and s.bonus and s.weight and s.marks and s.columns and s.squares:
            return s
    free_scratch(s)
    return NULL


cdef void free_scratch(Scratch *s) noexcept nogil:
    if not s:
        return
    cdef void *owned[16]
    owned[:] = [
        s.slot, s.touched, s.bonus, s.weight, s.marks, s.columns, s.squares, s.factors.base,
        s.rounded.base, s.scaled.base, s.double_tasks.base, s.float_tasks.base, s.double_sums.base,
        s.float_sums.base, s.row.base, s.block.base,
    ]
    cdef int q
    for q in range(16):
        free(owned[q])
    free(s)


cdef class Rows:
    """The rows of the sum that a `_driver.Recipe` describes, computed a range at a time."""

    cdef Product x
    cdef list arrays  # which the pointers lead into
    cdef dict lefts  # likewise, by term
    cdef Scratch **scratch  # by thread
    cdef int threads

    cdef void *keep(self, array, dtype) except? NULL:
        return NULL if array is None else keep(self.arrays, np.ascontiguousarray(array, dtype))

    cdef Pattern pattern(self, indptr, indices, norms) except *:
        return Pattern(
            <int64_t *>self.keep(indptr, np.int64), <int32_t *>self.keep(indices, np.int32),
            <float *>self.keep(norms, np.float32),
        )

    def __init__(self, recipe, row_sizes, col_sizes, empty, int threads):
        cdef Product *x = &self.x
        cdef int t
        self.arrays, self.lefts = [recipe, col_sizes], {}
        x.nterms, x.naddends = len(recipe.products), len(recipe.addends)
        x.nrow = len(row_sizes)
        if max(x.nterms, x.naddends) > MAX_TERMS:
            raise ValueError(f"At most {<int>MAX_TERMS} terms of a kind are supported.")
        x.row_sizes = <int32_t *>self.keep(row_sizes, np.int32)
        x.shift, x.threshold, x.screen = recipe.shift, recipe.threshold, recipe.screen
        x.symmetric, x.weight_scale = bool(recipe.symmetric), recipe.weight_scale
        cut_columns(&x.tiles, col_sizes, self.arrays)
        x.wide = recipe.wide
        for t, (alpha, _, _, b, b_norms) in enumerate(recipe.products):
            x.terms[t].alpha = alpha
            x.terms[t].b.norms = <float *>self.keep(b_norms, np.float32)
            self.arrays.append(getattr(b, "packed", None))
            x.packed = self.arrays[len(self.arrays) - 1] is not None
            x.rounded = (recipe.single or x.packed) and x.screen > 0
            sort_tiles(&x.tiles, &x.terms[t].b, b, x.rounded, empty, str(t), self.arrays, threads)
        x.alpha = x.terms[0].alpha
        for t, (beta, c) in enumerate(recipe.addends):
            x.beta[t], x.addends[t] = beta, stored_view(c)
            self.arrays.append(c.packed)
        if recipe.weights is not None:
            x.weights = self.pattern(recipe.weights[0], recipe.weights[1], recipe.weights[2])
        if recipe.pattern is not None:
            x.pattern = self.pattern(recipe.pattern.indptr, recipe.pattern.indices, None)
        if recipe.levels is not None:
            x.row_levels = <double *>self.keep(recipe.levels[0], np.float64)
            x.col_levels = <double *>self.keep(recipe.levels[1], np.float64)
            x.least_difference = recipe.levels[2]
            x.row_starts = <int64_t *>self.keep(np.cumsum(row_sizes) - row_sizes, np.int64)
            x.col_starts = <int64_t *>self.keep(np.cumsum(col_sizes) - col_sizes, np.int64)
        if recipe.window is not None and x.nrow and x.tiles.count:
            position, start, width = recipe.window
            split = (width != 0xFFFFFFFF).any(axis=0)
            position = position[:, split].repeat((col_sizes + TILE - 1) // TILE, axis=0)
            x.naxes, x.position = split.sum(), <uint32_t *>self.keep(position.T, np.uint32)
            x.start = <uint32_t *>self.keep(start[:, split], np.uint32)
            x.width = <uint32_t *>self.keep(width[:, split], np.uint32)
        self.scratch = <Scratch **>calloc(threads, sizeof(Scratch *))
        if not self.scratch:
            raise MemoryError("No memory for the scratch space of a block-sparse product.")
        self.threads = threads

    def __dealloc__(self):
        cdef int t
        for t in range(self.threads):
            free_scratch(self.scratch[t])
        free(self.scratch)

    def set_left(self, int t, a, norms, int64_t first):
        """Make `a` the rows from `first` on of the left factor of term t. If packed, with norms."""
        self.lefts[t] = [a, getattr(a, "packed", None)]  # unpacking would free its words
        self.x.terms[t].a = stored_view(a)
        self.x.terms[t].a.indptr -= first
        self.x.terms[t].norms = NULL
        if norms is not None:
            norms = np.ascontiguousarray(norms, np.float32)
            self.x.terms[t].norms = <float *>keep(self.lefts[t], norms)

    def run(
        self, int64_t first, int64_t last, int64_t[:, ::1] rows, double[:, ::1] sums,
        double[::1] data, int32_t[::1] columns, float[::1] norms, int64_t data_used,
        int64_t columns_used,
    ):
        """Put the rows from `first` up to `last` that are not yet done into the pool, while they
        fit. Returns how much of `data` and of `columns` has then been asked for.
        """
        cdef Pool pool = Pool(
            &data[0], &columns[0], &norms[0], data.shape[0], min(columns.shape[0], norms.shape[0]),
            data_used, columns_used, &rows[0, 0], &sums[0, 0],
        )
        cdef const Product *x = &self.x
        cdef Scratch **scratch = self.scratch
        cdef int64_t i, failures = 0
        cdef int t, threads = self.threads, chunk = max(1, min(32, (last - first) // 16 // threads))
        for i in prange(
            first, last, nogil=True, schedule="dynamic", chunksize=chunk, num_threads=threads
        ):
            t = threadid()
            if not scratch[t]:
                scratch[t] = new_scratch(&x.tiles)
            if not scratch[t] or not multiply_row(x, scratch[t], i, &pool):
                failures += 1
        if failures:
            raise MemoryError("No memory for the scratch space of a block-sparse product.")
        return pool.data_used, pool.columns_used
