# dispatch: isa
"""Resonance, exchange and core repulsion for every atom pair of a block-sparse matrix.

A thread takes one atom's rows and sorts its partners by element into batches of VLEN. A batch is
turned into the frame of each bond, where the integrals are sparse, and back. Nothing is stored.
"""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, rint, sqrt
from libc.stdint cimport int16_t, int32_t, int64_t

from pyscf_ext._native.simd cimport VLEN, vec, vload, vsplat, vstore, vsum
from pyscf_ext.nddo.integrals._lanes cimport (
    MAX_FUNCTIONS, Site, Table, Taper, evaluate, locate, move_block, taper_at, taper_of, vbelow,
    vroot,
)
from pyscf_ext.sparse._blocks cimport find_block

import numpy as np

cdef double EDGE = 0.35  # of the shortest lattice vector; the nearest images reach to 0.5
cdef double[3] ZERO = [0, 0, 0]

cdef enum:
    EXCHANGE_TABLE = 0
    SHORT_TABLE = 1
    EXCHANGE = 0
    RESONANCE = 1
    TORQUE = 2
    BETWEEN_SIGNALS = 2048  # atoms
    TILE = 32

cdef enum:  # where a thread's sums begin
    ENERGIES = 0  # x.K[x], the core repulsion, and x.K[x] near the edge of the cell
    VIRIAL = 3
    GRADIENT = 16  # also the length of the rest, which keeps threads on cache lines of their own


cdef packed struct Term:
    int32_t out
    int16_t left, right
    double weight


cdef struct Context:
    const double *coefficients
    const Table *tables
    const Term *terms
    const int64_t *spans
    const double *wall
    const int32_t *nshell
    int nelement
    Taper taper
    double reach
    const double *positions
    const int32_t *species
    int dimension
    const double *lattice  # (dimension, 3)
    const double *dual  # (dimension, 3)
    const double *shifts
    int nshift
    double shortest  # lattice vector
    const int32_t *block
    const int64_t *offset
    const int32_t *block_sizes
    const int64_t *atom_ptr
    const int64_t *atom_order
    const int64_t *indptr
    const int32_t *indices
    const int64_t *offsets
    const double *x
    const double *p  # NULL unless the gradient is wanted
    double *out  # NULL if it is; may be x
    bint mirror  # whether to write the blocks below the diagonal
    bint rows_only  # x is some rows of a dense matrix: each pair stands for its own block alone


cdef struct Place:
    int64_t atom  # b
    int64_t upper, upper_stride  # of the block (a, b)
    int64_t lower, lower_stride  # of (b, a)


cdef struct Batch:
    int count
    int64_t atom  # a
    Place place[VLEN]
    double nearest[VLEN]  # 1 for the image that takes the exchange, else 0
    double d[3][VLEN]
    double x[81][VLEN]
    double p[81][VLEN]


cdef struct Frame:
    vec r, u
    vec p[9]  # [local axis, global axis]
    vec d[25]


cdef inline void d_components(const vec *a, const vec *b, vec *out) noexcept nogil:
    """The tensor (a b + b a) / sqrt(2) in the basis of the d orbitals, if a.b = 0."""
    out[0] = a[0] * b[1] + a[1] * b[0]
    out[1] = a[1] * b[2] + a[2] * b[1]
    out[2] = a[2] * b[2] * sqrt(3.0)
    out[3] = a[0] * b[2] + a[2] * b[0]
    out[4] = a[0] * b[0] - a[1] * b[1]


cdef inline void make_frame(const Batch *batch, bint with_d, Frame *frame) noexcept nogil:
    cdef vec x = vload(batch.d[0]), y = vload(batch.d[1]), z = vload(batch.d[2])
    cdef vec *e = frame.p
    cdef vec other[5]
    cdef int m
    frame.r = vroot(x * x + y * y + z * z)
    frame.u = vsplat(1) / frame.r
    x, y, z = x * frame.u, y * frame.u, z * frame.u
    # A reflection that takes the further pole of the z axis to the bond is never singular.
    cdef vec pole = vbelow(z, vsplat(0), vsplat(-1), vsplat(1))
    cdef vec scale = vsplat(1) / (vsplat(1) + pole * z)
    e[0], e[1], e[2] = vsplat(1) - scale * x * x, -scale * x * y, -pole * x
    e[3], e[4], e[5] = -scale * x * y, vsplat(1) - scale * y * y, -pole * y
    e[6], e[7], e[8] = x, y, z
    if with_d:
        d_components(e, e + 3, frame.d)
        d_components(e + 3, e + 6, frame.d + 5)
        d_components(e + 6, e + 6, frame.d + 10)
        d_components(e, e + 6, frame.d + 15)
        d_components(e, e, frame.d + 20)
        d_components(e + 3, e + 3, other)
        for m in range(5):
            frame.d[10 + m] = frame.d[10 + m] * sqrt(0.75)
            frame.d[20 + m] = (frame.d[20 + m] - other[m]) * 0.5
        frame.d[12] = frame.d[12] - vsplat(0.5)


cdef inline void turn_shell(const vec *matrix, int n, bint back, vec *v, int step) noexcept nogil:
    cdef vec old[5]
    cdef vec total
    cdef int i, j, across = 1 if back else n, along = n if back else 1
    for i in range(n):
        old[i] = v[i * step]
    for i in range(n):
        total = matrix[i * across] * old[0]
        for j in range(1, n):
            total = total + matrix[i * across + j * along] * old[j]
        v[i * step] = total


cdef inline void turn_side(
    const Frame *frame, bint back, vec *block, int n, int step, int count, int gap
) noexcept nogil:
    cdef int k
    for k in range(count if n > 1 else 0):
        turn_shell(frame.p, 3, back, block + k * gap + step, step)
        if n > 4:
            turn_shell(frame.d, 5, back, block + k * gap + 4 * step, step)


cdef void turn(const Frame *frame, bint back, vec *block, int na, int nb) noexcept nogil:
    """Rotate an (na, nb) block into the local frame, or back."""
    turn_side(frame, back, block, na, nb, nb, 1)
    turn_side(frame, back, block, nb, 1, na, nb)


cdef inline void contract(
    const Context *c, int pair, int kind, const vec *left, const vec *right, vec *out, int size
) noexcept nogil:
    cdef const int64_t *span = c.spans + 3 * pair + kind
    cdef const Term *term
    cdef int64_t k
    for k in range(size):
        out[k] = vsplat(0)
    for k in range(span[0], span[1]):
        term = c.terms + k
        out[term.out] = out[term.out] + left[term.left] * right[term.right] * term.weight


cdef inline vec inner(const vec *a, const vec *b, int size) noexcept nogil:
    cdef vec total = vsplat(0)
    cdef int k
    for k in range(size):
        total = total + a[k] * b[k]
    return total


cdef void flush(const Context *c, Batch *batch, double *result) noexcept nogil:
    """Do a batch, whose pairs each stand for a block and its transpose."""
    cdef int own = c.species[batch.atom], other = c.species[batch.place[0].atom]
    cdef int pair = own * c.nelement + other, i, k, lane
    cdef int na = c.nshell[own] * c.nshell[own], nb = c.nshell[other] * c.nshell[other]
    cdef int size = na * nb
    cdef const Table *table
    cdef const Place *place
    cdef const double *source
    cdef Frame frame
    cdef Site short_site, long_site
    cdef vec[MAX_FUNCTIONS] short_range, integrals
    cdef vec[81] x, p, f, exchange
    cdef vec[2] torque, second_torque
    cdef vec t, dt, slope, one = vsplat(1), zero = vsplat(0)
    cdef double lanes[VLEN]

    for lane in range(VLEN):
        lanes[lane] = lane < batch.count
        if lane >= batch.count:
            batch.nearest[lane] = 0
            for i in range(3):
                batch.d[i][lane] = batch.d[i][0]
            for i in range(size):
                batch.x[i][lane] = batch.p[i][lane] = 0
    make_frame(batch, na > 4 or nb > 4, &frame)
    cdef vec r = frame.r, u = frame.u, u4 = (u * u) * (u * u)
    for i in range(size):
        x[i] = vload(batch.x[i])
    turn(&frame, False, x, na, nb)

    table = c.tables + 2 * pair + SHORT_TABLE
    cdef int nshort = table.nfun
    cdef vec near = vbelow(r * <double>table.scale, vsplat(table.nint), vload(lanes), zero)
    cdef vec wall = near * u4 * u4 * u4 * c.wall[pair]
    cdef vec nearest = vload(batch.nearest)
    cdef bint resonant = vsum(near) > 0
    if resonant:
        locate(c.coefficients, table, u, r, one, near, zero, c.p != NULL, &short_site)
        evaluate(&short_site, short_site.value, nshort, short_range)
        contract(c, pair, RESONANCE, short_range, &one, f, size)
    else:
        short_range[0] = zero
        for i in range(size):
            f[i] = zero

    table = c.tables + 2 * pair + EXCHANGE_TABLE
    taper_at(&c.taper, r, &t, &dt)
    locate(c.coefficients, table, u, u, -u * u, nearest * t, nearest * dt, c.p != NULL, &long_site)
    evaluate(&long_site, long_site.value, table.nfun, integrals)
    contract(c, pair, EXCHANGE, integrals, x, exchange, size)
    for i in range(size):
        f[i] = f[i] - exchange[i]

    if c.p == NULL:
        t = inner(x, exchange, size) * 2.0
        result[ENERGIES] += vsum(t)
        result[ENERGIES + 2] += vsum(vbelow(r, vsplat(EDGE * c.shortest), zero, t))
        result[ENERGIES + 1] += vsum(short_range[0] + wall)
        turn(&frame, True, f, na, nb)
        for i in range(size):
            vstore(batch.x[i], f[i])
        for lane in range(batch.count):
            place = &batch.place[lane]
            source = &batch.x[0][lane]
            move_block(
                na, nb, source, nb * VLEN, VLEN, True, c.out + place.upper, place.upper_stride, 1
            )
            if c.mirror or place.atom == batch.atom and not c.rows_only:
                move_block(
                    na, nb, source, nb * VLEN, VLEN, True, c.out + place.lower, 1,
                    place.lower_stride,
                )
        batch.count = 0
        return

    # The block's energy is e = p.(H - K[x]) + x.K[x] / 2. Turning the bond changes it only
    # through the local components of p and x, so the torque needs no derivative of an integral.
    for i in range(size):
        p[i] = vload(batch.p[i])
    turn(&frame, False, p, na, nb)
    contract(c, pair, TORQUE, f, p, torque, 2)
    for i in range(size):
        f[i] = x[i] - p[i]
    contract(c, pair, EXCHANGE, integrals, f, exchange, size)
    contract(c, pair, TORQUE, exchange, x, second_torque, 2)
    cdef vec along = zero
    if resonant:
        evaluate(&short_site, short_site.slope, nshort, short_range)
        contract(c, pair, RESONANCE, short_range, &one, f, size)
        along = inner(p, f, size)
    evaluate(&long_site, long_site.slope, table.nfun, integrals)
    contract(c, pair, EXCHANGE, integrals, x, exchange, size)
    along = along - inner(p, exchange, size) + inner(x, exchange, size) * 0.5
    cdef vec repulsion = short_range[0] - wall * u * 12.0
    for k in range(2):
        torque[k] = (torque[k] + second_torque[k]) * u
    for i in range(3):
        slope = along * frame.p[6 + i] + torque[0] * frame.p[i] + torque[1] * frame.p[3 + i]
        slope = slope * 2.0 + repulsion * frame.p[6 + i] * 0.5
        vstore(lanes, slope)
        result[GRADIENT + 3 * batch.atom + i] -= vsum(slope)
        for lane in range(batch.count):
            result[GRADIENT + 3 * batch.place[lane].atom + i] += lanes[lane]
        for k in range(3):
            result[VIRIAL + 3 * k + i] += vsum(slope * vload(batch.d[k]))
    batch.count = 0


cdef inline double shifted(const double *d, const double *shift, double *out) noexcept nogil:
    cdef int i
    for i in range(3):
        out[i] = d[i] + shift[i]
    return out[0] * out[0] + out[1] * out[1] + out[2] * out[2]


cdef inline int wrap(const Context *c, double *d, int *nearest) noexcept nogil:
    """Bring d into the cell around zero, find its nearest image, and say how many shifts matter."""
    cdef double[3] whole, image
    cdef double length, best = INFINITY
    cdef int i, k
    for i in range(c.dimension):
        whole[i] = rint(d[0] * c.dual[3 * i] + d[1] * c.dual[3 * i + 1] + d[2] * c.dual[3 * i + 2])
    for i in range(c.dimension):
        for k in range(3):
            d[k] -= whole[i] * c.lattice[3 * i + k]
    length = sqrt(d[0] * d[0] + d[1] * d[1] + d[2] * d[2])
    if length + max(length, c.reach) < c.shortest:
        return 1
    for k in range(c.nshift):
        if shifted(c.shifts + 3 * k, ZERO, image) > (length + max(length, c.reach)) ** 2:
            return k
        if shifted(d, c.shifts + 3 * k, image) < best:
            nearest[0], best = k, shifted(d, c.shifts + 3 * k, image)
    return c.nshift


cdef inline bint forward(const double *d) noexcept nogil:
    return d[0] > 0 or d[0] == 0 and (d[1] > 0 or d[1] == 0 and d[2] > 0)


cdef inline void add_pair(
    const Context *c, const Place *place, Batch *batch, double *result
) noexcept nogil:
    """Queue every image of atom b that matters to atom a, and clear their blocks in out."""
    cdef int64_t a = batch.atom, b = place.atom
    cdef int na = c.nshell[c.species[a]] * c.nshell[c.species[a]]
    cdef int nb = c.nshell[c.species[b]] * c.nshell[c.species[b]]
    cdef int i, k, lane, nearest = 0, count = 1
    cdef double[3] d, image
    cdef double[81] x
    cdef double length2
    cdef double sign = 1 if a < b else -1  # so that no tie between images depends on the blocks
    move_block(na, nb, c.x + place.upper, place.upper_stride, 1, False, x, nb, 1)
    if c.out != NULL:
        move_block(na, nb, NULL, 0, 0, False, c.out + place.upper, place.upper_stride, 1)
        if c.mirror:
            move_block(nb, na, NULL, 0, 0, False, c.out + place.lower, place.lower_stride, 1)
    for i in range(3):
        d[i] = sign * (c.positions[3 * b + i] - c.positions[3 * a + i])
    if c.dimension:
        count = wrap(c, d, &nearest)
    for k in range(count):
        length2 = shifted(d, c.shifts + 3 * k, image)
        if k != nearest and length2 >= c.reach * c.reach:
            continue
        if a == b and not (length2 > 0 if c.rows_only else forward(image)):
            continue
        lane = batch.count
        batch.place[lane], batch.nearest[lane] = place[0], k == nearest
        for i in range(3):
            batch.d[i][lane] = sign * image[i]
        move_block(na, nb, x, nb, 1, False, &batch.x[0][lane], nb * VLEN, VLEN)
        if c.p != NULL:
            move_block(
                na, nb, c.p + place.upper, place.upper_stride, 1, False, &batch.p[0][lane],
                nb * VLEN, VLEN,
            )
        batch.count += 1
        if batch.count == VLEN:
            flush(c, batch, result)


cdef void do_atom(
    const Context *c, int64_t position, Batch *batches, double *result
) noexcept nogil:
    """The atom at `position` in the order of the orbitals, with itself and every later one."""
    cdef Place place
    cdef int64_t k, index, b, column, mirror, a = c.atom_order[position], row = c.block[a]
    cdef int64_t first = 0 if c.rows_only else position
    for k in range(c.nelement):
        batches[k].count, batches[k].atom = 0, a
    place.lower_stride = c.block_sizes[row]
    for k in range(c.indptr[row], c.indptr[row + 1]):
        column = c.indices[k]
        mirror = find_block(c.indptr, c.indices, column, row) if column >= row else -1
        if mirror < 0:
            continue
        place.upper_stride = c.block_sizes[column]
        for index in range(max(c.atom_ptr[column], first), c.atom_ptr[column + 1]):
            b = place.atom = c.atom_order[index]
            place.upper = c.offsets[k] + c.offset[a] * place.upper_stride + c.offset[b]
            place.lower = c.offsets[mirror] + c.offset[b] * place.lower_stride + c.offset[a]
            add_pair(c, &place, &batches[c.species[b]], result)
    for k in range(c.nelement):
        if batches[k].count:
            flush(c, &batches[k], result)


cdef void fill_lower(double *matrix, int64_t n, int64_t tile_row) noexcept nogil:
    """Copy by tiles: written pair by pair, each row of the lower triangle would miss the cache."""
    cdef int64_t i, j, tile
    for tile in range(tile_row + 1):
        for i in range(tile_row * TILE, min(n, (tile_row + 1) * TILE)):
            for j in range(tile * TILE, min(i, (tile + 1) * TILE)):
                matrix[i * n + j] = matrix[j * n + i]


cdef class PairSum:
    """The sum over the blocks of a matrix, at one geometry.

    Args:
        tables: a `BondTables`.
        taper: of the exchange.
        basis, species, positions: the atoms.
        cell: None, or (translations, their duals, lattice vectors by length), all as rows.
        rows: if not 0, matrices hold the rows of this many atoms only, and all sums are double.
    """

    cdef Context c
    cdef list held  # the arrays that `c` points into
    cdef int64_t natm, rows, size
    cdef int nthreads
    cdef Batch *batches

    def __init__(self, tables, taper, basis, species, positions, cell, rows, int nthreads):
        cdef Context *c = &self.c
        self.held, self.natm, self.nthreads = [], len(species), nthreads
        c.coefficients = <const double *>self.hold(tables.coefficients, np.float64)
        c.tables = <const Table *>self.hold(tables.tables, np.int64)
        c.terms = <const Term *>self.hold(tables.terms, None)
        c.spans = <const int64_t *>self.hold(tables.spans, np.int64)
        c.wall = <const double *>self.hold(tables.wall, np.float64)
        c.nshell = <const int32_t *>self.hold(tables.nshell, np.int32)
        c.nelement, c.taper, c.reach = len(tables.nshell), taper_of(taper), tables.reach
        c.positions = <const double *>self.hold(positions, np.float64)
        c.species = <const int32_t *>self.hold(species, np.int32)
        c.block = <const int32_t *>self.hold(basis.block, np.int32)
        c.offset = <const int64_t *>self.hold(basis.offset, np.int64)
        c.block_sizes = <const int32_t *>self.hold(basis.block_sizes, np.int32)
        c.atom_order = <const int64_t *>self.hold(basis.atom_order, np.int64)
        c.atom_ptr = <const int64_t *>self.hold(
            basis.block[basis.atom_order].searchsorted(np.arange(len(basis.block_sizes) + 1)),
            np.int64,
        )
        self.rows, c.rows_only, c.shortest = rows or self.natm, rows > 0, INFINITY
        self.size = basis.nao * basis.sizes[:rows].sum() if rows else basis.nao ** 2
        c.mirror, c.dimension, c.shifts, c.nshift = not basis.dense, 0, ZERO, 1
        if cell is not None:
            c.lattice = <const double *>self.hold(cell[0], np.float64)
            c.dual = <const double *>self.hold(cell[1], np.float64)
            c.shifts = <const double *>self.hold(cell[2], np.float64)
            c.dimension, c.nshift = len(cell[0]), len(cell[2])
            c.shortest = np.linalg.norm(cell[2][1])
        room = np.empty(nthreads * c.nelement * sizeof(Batch), np.uint8)
        self.batches = <Batch *>self.hold(room, None)

    cdef const void *hold(self, array, dtype) except NULL:
        cdef Py_buffer view
        self.held.append(np.ascontiguousarray(array, dtype))
        PyObject_GetBuffer(self.held[len(self.held) - 1], &view, PyBUF_SIMPLE)
        cdef const void *data = view.buf
        PyBuffer_Release(&view)
        return data

    cdef run(self, storage, const double *p, double *out):
        cdef const double[::1] x = storage[0]
        cdef const int64_t[::1] indptr = storage[1], offsets = storage[3]
        cdef const int32_t[::1] indices = storage[2]
        array = np.zeros((self.nthreads, GRADIENT + (3 * self.natm if p != NULL else 0)))
        cdef double[:, ::1] sums = array
        cdef Context c = self.c
        cdef int64_t k, done, end
        if not c.mirror and x.shape[0] != self.size:
            raise ValueError("The matrix does not fit the basis.")
        c.indptr, c.offsets, c.p, c.out = &indptr[0], &offsets[0], p, out
        for done in range(0, self.rows if indices.shape[0] else 0, BETWEEN_SIGNALS):
            c.x, c.indices = &x[0], &indices[0]
            end = min(done + BETWEEN_SIGNALS, self.rows)
            for k in prange(done, end, nogil=True, num_threads=self.nthreads, schedule="static",
                            chunksize=12):
                do_atom(&c, k, self.batches + threadid() * c.nelement, &sums[threadid(), 0])
            PyErr_CheckSignals()
        return array[0] if self.nthreads == 1 else array.sum(axis=0)

    def fock(self, storage, double[::1] out):
        """Put H - K[x], without one-centre terms, into `out`, which may be x.

        Args:
            storage: (x, indptr, indices, offsets): one spin's density, on a symmetric pattern.

        Returns:
            x.K[x], the core repulsion, and the part of x.K[x] near the edge of a cell.
        """
        cdef int64_t k, n = self.c.block_sizes[0]
        if out.shape[0] != len(storage[0]):
            raise ValueError("The two matrices do not have the same blocks.")
        sums = self.run(storage, NULL, &out[0] if out.shape[0] else NULL)
        if not (self.c.mirror or self.c.rows_only):
            for k in prange((n + TILE - 1) // TILE, nogil=True, num_threads=self.nthreads,
                            schedule="dynamic"):
                fill_lower(&out[0], n, k)
        return sums[ENERGIES : ENERGIES + 3].tolist()

    def derivatives(self, storage, const double[::1] p):
        """The gradient and virial of p.(H - K[x]) + x.K[x] / 2 + half the core repulsion."""
        if p.shape[0] != len(storage[0]):
            raise ValueError("The two matrices do not have the same blocks.")
        sums = self.run(storage, &p[0] if p.shape[0] else <const double *>ZERO, NULL)
        return sums[GRADIENT:].reshape(-1, 3), sums[VIRIAL : VIRIAL + 9].reshape(3, 3)
