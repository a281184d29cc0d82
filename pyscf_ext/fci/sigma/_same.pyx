# dispatch: isa
"""The same-spin part of sigma and of the density matrices.

The other spin is a spectator, so the vector is cut into panels of a few of its strings. Within a
panel, the strings of one family are multiplied by a dense block of integrals.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.stdint cimport int8_t, int32_t, int64_t
from libc.string cimport memset

from pyscf_ext.fci.sigma.tiles cimport (
    ROW_TILE,
    VECTOR_BYTES,
    aligned_rows,
    apply_family,
    apply_weighted,
    family_outer,
    gather_rows,
    is_zero,
    scatter_rows,
)

cdef enum:
    NIRREP = 8
    ROW_RUN = 16  # rows transposed together

cdef struct Panel:
    int64_t offset  # of its first element in the vector
    int64_t stride  # between the rows of its block
    int64_t irrep  # of the active strings
    int64_t strings
    int64_t width  # spectator strings
    int64_t first  # how many of those the panels before it hold

cdef struct Families:
    const int64_t *start
    const int32_t *members
    int64_t nparents

cdef struct Weights:
    const double *eri  # [pair of beta orbitals][pair of alpha orbitals]
    const int32_t *pair  # [norb][norb], -1 for orbitals of different irreps
    const int8_t *numbers  # [column of any panel][norb]
    int64_t npair
    int64_t norb
    bint half
    Families families


cdef inline int64_t padded(int64_t width, int64_t itemsize) noexcept nogil:
    cdef int64_t tile = 2 * VECTOR_BYTES // itemsize
    return (width + tile - 1) // tile * tile


cdef void move_panel(
    floating *packed, double *vector, const Panel *panel, bint beta, bint scatter
) noexcept nogil:
    """Copy a panel to [active string][spectator], padded with zeros, or add it back."""
    cdef int64_t width = padded(panel.width, sizeof(floating)), first, count, i, j
    cdef double *rows[ROW_RUN]
    cdef int32_t ones[ROW_RUN]
    cdef double *row
    if not scatter and width > panel.width:
        for i in range(panel.strings):
            for j in range(panel.width, width):
                packed[i * width + j] = 0
    if not beta:
        for i in range(panel.strings):
            row = vector + panel.offset + i * panel.stride
            if scatter:
                for j in range(panel.width):
                    row[j] += packed[i * width + j]
            else:
                for j in range(panel.width):
                    packed[i * width + j] = <floating>row[j]
        return
    first = 0
    while first < panel.width:
        count = min(<int64_t>ROW_RUN, panel.width - first)
        for i in range(count):
            rows[i], ones[i] = vector + panel.offset + (first + i) * panel.stride, 1
        if scatter:
            scatter_rows(packed + first, width, rows, ones, count, 0, panel.strings)
        else:
            gather_rows(packed + first, width, rows, ones, count, 0, panel.strings)
        first += count


cdef (int64_t, int64_t) panel_shape(const int64_t[:, ::1] panels, int64_t itemsize) noexcept:
    """The most rows and the most padded columns of these panels."""
    cdef int64_t i, rows = 0, columns = 0
    for i in range(panels.shape[0]):
        rows, columns = max(rows, panels[i, 3]), max(columns, panels[i, 4])
    return rows, padded(columns, itemsize)


cdef Families describe(families):
    cdef const int64_t[::1] start = families.start
    cdef const int32_t[:, ::1] members = families.members
    return Families(&start[0], &members[0, 0], start.shape[0] // NIRREP)


cdef void fill_weights(
    floating *weights, floating *own, double *sums, const Weights *source, const Panel *panel
) noexcept nogil:
    """The weights of `Operator.add_same_spin`, as [pair of alpha orbitals][column]."""
    cdef int64_t width = padded(panel.width, sizeof(floating)), npair = source.npair
    cdef int64_t norb = source.norb, j, r, s, k
    cdef const int8_t *occupied
    cdef const double *line
    cdef double *total
    for j in range(width):
        memset(sums, 0, 2 * npair * sizeof(double))
        occupied = source.numbers + (panel.first + j) * norb
        for r in range(norb if j < panel.width else 0):
            for s in range(norb if occupied[r] else 0):
                if source.pair[r * norb + s] >= 0 and (r == s or not occupied[s]):
                    line = source.eri + source.pair[r * norb + s] * npair
                    total = sums if r == s else sums + npair
                    for k in range(npair):
                        total[k] += line[k]
        for k in range(npair):
            weights[k * width + j] = <floating>(sums[k] - sums[npair + k])
            own[k * width + j] = <floating>(-0.5 * sums[npair + k])
        for r in range(norb):
            k = source.pair[r * norb + r]
            weights[k * width + j] = 0 if source.half else <floating>-sums[npair + k]
            own[k * width + j] = 0


def sigma(
    const floating[:, ::1] matrix, families, const int64_t[:, ::1] panels, bint beta,
    const double[::1] c, double[::1] out, int threads, weighted=None
):
    """out += sum over X, Y of matrix[X, Y] X+ Y c, for orbitals or pairs X and Y of one spin.

    `weighted` = (eri, pair, numbers, half, families of one orbital) adds the alpha replacements
    whose weight depends on the column.
    """
    cdef Families groups = describe(families)
    cdef const double[:, ::1] eri
    cdef const int32_t[:, ::1] pair
    cdef const int8_t[:, ::1] numbers
    cdef Weights source
    source.npair = 0
    if weighted is not None:
        eri, pair, numbers, half, singles = weighted
        source = Weights(&eri[0, 0], &pair[0, 0], &numbers[0, 0], eri.shape[0], pair.shape[0],
                         half, describe(singles))
    dtype = np.float64 if floating is double else np.float32
    rows, columns = panel_shape(panels, sizeof(floating))
    cdef floating[:, ::1] inputs = aligned_rows(threads, rows * columns, dtype)
    cdef floating[:, ::1] outputs = aligned_rows(threads, rows * columns, dtype)
    cdef floating[:, ::1] weights = aligned_rows(2 * threads, source.npair * columns, dtype)
    cdef floating[:, ::1] strip = aligned_rows(threads, families.largest * ROW_TILE, dtype)
    cdef double[:, ::1] sums = aligned_rows(threads, 2 * source.npair, float)
    cdef int64_t[:, ::1] offsets = aligned_rows(threads, families.largest, np.int64)
    cdef int64_t i, k, t, width
    cdef const int64_t *start
    cdef const Panel *panel
    for i in prange(panels.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
        t, panel = threadid(), <const Panel *>&panels[i, 0]
        width = padded(panel.width, sizeof(floating))
        move_panel(&inputs[t, 0], <double *>&c[0], panel, beta, False)
        if is_zero(&inputs[t, 0], panel.strings * width):
            continue
        memset(&outputs[t, 0], 0, panel.strings * width * sizeof(floating))
        start = groups.start + panel.irrep * groups.nparents
        for k in range(groups.nparents):
            apply_family(
                &outputs[t, 0], &inputs[t, 0], width, &matrix[0, 0], matrix.shape[1],
                groups.members + 3 * start[k], start[k + 1] - start[k],
                start[groups.nparents] - start[k + 1], &offsets[t, 0], &strip[t, 0],
            )
        if source.npair:
            fill_weights(&weights[2 * t, 0], &weights[2 * t + 1, 0], &sums[t, 0], &source, panel)
            start = source.families.start + panel.irrep * source.families.nparents
            for k in range(source.families.nparents):
                apply_weighted(
                    &outputs[t, 0], &inputs[t, 0], width, &weights[2 * t, 0],
                    &weights[2 * t + 1, 0] if source.half else NULL, source.pair, source.norb,
                    source.families.members + 3 * start[k], start[k + 1] - start[k],
                    start[source.families.nparents] - start[k + 1],
                )
        move_panel(&outputs[t, 0], &out[0], panel, beta, True)


def density(
    int64_t size, families, bint beta, const double[::1] bra, const int64_t[:, ::1] bra_panels,
    const double[::1] ket, const int64_t[:, ::1] ket_panels, bint hermitian, int threads
):
    """<bra|X+ Y|ket> for the `size` orbitals or pairs of one spin. Panels match one to one."""
    cdef Families groups = describe(families)
    cdef const int64_t *start = groups.start
    cdef int64_t nparents = groups.nparents
    rows, columns = panel_shape(ket_panels, 8)
    cdef double[:, ::1] kets = aligned_rows(threads, rows * columns, float)
    cdef double[:, ::1] bras = kets
    if not hermitian:
        rows, columns = panel_shape(bra_panels, 8)
        bras = aligned_rows(threads, rows * columns, float)
    cdef double[:, :, ::1] sums = np.zeros((threads, size, size))
    cdef int64_t t, i, k, x, y
    cdef const Panel *left
    cdef const Panel *right
    for t in prange(threads, nogil=True, num_threads=threads, schedule="static"):
        i = t
        while i < ket_panels.shape[0]:
            left, right = <const Panel *>&bra_panels[i, 0], <const Panel *>&ket_panels[i, 0]
            move_panel(&kets[t, 0], <double *>&ket[0], right, beta, False)
            if not hermitian:
                move_panel(&bras[t, 0], <double *>&bra[0], left, beta, False)
            for k in range(nparents):
                x, y = left.irrep * nparents + k, right.irrep * nparents + k
                family_outer(
                    &sums[t, 0, 0], size,
                    &bras[t, 0], groups.members + 3 * start[x], start[x + 1] - start[x],
                    &kets[t, 0], groups.members + 3 * start[y], start[y + 1] - start[y],
                    padded(right.width, 8), hermitian,
                )
            i = i + threads
    for x in range(size):
        for y in range(x + 1 if hermitian else size):
            for t in range(1, threads):
                sums[0, x, y] += sums[t, x, y]
            if hermitian:
                sums[0, y, x] = sums[0, x, y]
    return sums.base[0]
