# dispatch: isa
"""The same-spin part of sigma.

The other spin is a spectator, so the vector is cut into panels of a few of its strings. Within a
panel, the strings of one family are multiplied by a dense block of integrals.
"""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange, threadid
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t
from libc.string cimport memset

from pyscf_ext.fci.space.panels cimport (
    Families,
    Panel,
    families_of,
    move_panel,
    padded,
    panel_length,
)
from pyscf_ext.fci.space.rows cimport VECTOR_BYTES, Vector, aligned_rows, is_zero, vector_of


cdef extern from "tiles.h" nogil:
    enum:
        WEIGHTED_TILE

    void apply_family(void *out, const void *packed, int64_t width, const void *matrix,
                      int64_t stride, const int32_t *members, int64_t count, int64_t following,
                      void *scratch)
    void apply_stored(void *out, const void *packed, int64_t width, const int32_t *rows,
                      const uint8_t *columns, const void *values)
    void apply_weighted(void *out, const void *packed, int64_t width, int64_t columns,
                        const void *weights, const void *own, const int32_t *pair, int64_t norb,
                        const int32_t *members, const int64_t *start, int64_t nparents,
                        void *scratch)

cdef struct Weights:
    const double *eri  # [pair of beta orbitals][pair of alpha orbitals]
    const int32_t *pair  # [norb][norb], -1 for orbitals of different irreps
    const int8_t *numbers  # [column of any panel][norb]
    int64_t npair
    int64_t norb
    bint half
    Families families


cdef void fill_weights(
    floating *weights, floating *own, double *sums, const Weights *source, const Panel *panel,
    int64_t first
) noexcept nogil:
    """The weights of `Operator.add_same_spin`, as [pair of alpha orbitals][column - first]."""
    cdef int64_t width = WEIGHTED_TILE * VECTOR_BYTES // sizeof(floating), npair = source.npair
    cdef int64_t norb = source.norb, j, r, s, k
    cdef const int8_t *occupied
    cdef const double *line
    cdef double *total
    for j in range(width):
        memset(sums, 0, 2 * npair * sizeof(double))
        occupied = source.numbers + (panel.first + first + j) * norb
        for r in range(norb if first + j < panel.width else 0):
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


cdef void add_weighted(
    floating *out, floating *packed, const Weights *source, const Panel *panel, floating *weights,
    floating *own, double *sums, floating *scratch
) noexcept nogil:
    cdef int64_t width = padded(panel.width, sizeof(floating)), first = 0
    cdef const Families *groups = &source.families
    while first < width:
        fill_weights(weights, own, sums, source, panel, first)
        apply_weighted(
            out + first, packed + first, width, width - first, weights,
            own if source.half else NULL, source.pair, source.norb, groups.members,
            groups.start + panel.irrep * groups.nparents, groups.nparents, scratch,
        )
        first += WEIGHTED_TILE * VECTOR_BYTES // sizeof(floating)


def sigma(
    const floating[:, ::1] matrix, families, const int64_t[:, ::1] panels, bint beta,
    c, out, int threads, weighted=None, stored=None
):
    """out += sum over X, Y of matrix[X, Y] X+ Y c, for orbitals or pairs X and Y of one spin.

    `weighted` = (eri, pair, numbers, half, families of one orbital) adds the alpha replacements
    whose weight depends on the column. `stored` = (blocks, *what `_stored.build` returns) is used
    in place of the families.
    """
    cdef Families groups = families_of(families)
    cdef const double[:, ::1] eri
    cdef const int32_t[:, ::1] pair
    cdef const int8_t[:, ::1] numbers
    cdef Weights source
    source.npair = 0
    if weighted is not None:
        eri, pair, numbers, half, singles = weighted
        source = Weights(&eri[0, 0], &pair[0, 0], &numbers[0, 0], eri.shape[0], pair.shape[0],
                         half, families_of(singles))
    cdef const int64_t[:, ::1] blocks
    cdef const int32_t[:, :, ::1] rows
    cdef const uint8_t[:, ::1] places
    cdef const floating[:, ::1] values
    cdef int64_t nblocks = 0
    if stored is not None:
        blocks, rows, places, values = stored
        nblocks = blocks.shape[0]
    dtype = np.float64 if floating is double else np.float32
    cdef Vector source_vector = vector_of(c), target = vector_of(out)
    cdef int64_t length = panel_length(panels, sizeof(floating))
    cdef int64_t columns = WEIGHTED_TILE * VECTOR_BYTES // sizeof(floating)
    cdef floating[:, ::1] inputs = aligned_rows(threads, length, dtype)
    cdef floating[:, ::1] outputs = aligned_rows(threads, length, dtype)
    cdef floating[:, ::1] weights = aligned_rows(2 * threads, source.npair * columns, dtype)
    cdef int64_t largest = max(families.largest, 0 if weighted is None else singles.largest)
    cdef floating[:, ::1] scratch = aligned_rows(threads, largest * columns, dtype)
    cdef double[:, ::1] sums = aligned_rows(threads, 2 * source.npair, float)
    cdef int64_t i, k, t, width
    cdef const int64_t *start
    cdef const Panel *panel
    for i in prange(panels.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
        t, panel = threadid(), <const Panel *>&panels[i, 0]
        width = padded(panel.width, sizeof(floating))
        move_panel(&inputs[t, 0], source_vector, panel, beta, False)
        if is_zero(&inputs[t, 0], panel.strings * width):
            continue
        memset(&outputs[t, 0], 0, panel.strings * width * sizeof(floating))
        start = groups.start + panel.irrep * groups.nparents
        for k in range(nblocks):
            if blocks[k, 0] == panel.irrep:
                apply_stored(&outputs[t, 0], &inputs[t, blocks[k, 2] * width], width,
                             &rows[k, 0, 0], &places[k, 0], &values[k, 0])
        for k in range(0 if nblocks else groups.nparents):
            apply_family(
                &outputs[t, 0], &inputs[t, 0], width, &matrix[0, 0], matrix.shape[1],
                groups.members + 3 * start[k], start[k + 1] - start[k],
                start[groups.nparents] - start[k + 1], &scratch[t, 0],
            )
        if source.npair:
            add_weighted(&outputs[t, 0], &inputs[t, 0], &source, panel, &weights[2 * t, 0],
                         &weights[2 * t + 1, 0], &sums[t, 0], &scratch[t, 0])
        move_panel(&outputs[t, 0], target, panel, beta, True)
