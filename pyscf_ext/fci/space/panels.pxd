# Panels of a few spectator strings, and families of the active ones (`_tables.py`).

from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from pyscf_ext.fci.space.rows cimport (
    MAX_LANES,
    NIRREP,
    VECTOR_BYTES,
    Vector,
    __builtin_prefetch,
    gather_rows,
    scatter_rows,
)


cdef enum:
    ROWS_AHEAD = 8  # the processor does not foresee a walk down the columns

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


cdef inline int64_t padded(int64_t width, int64_t itemsize) noexcept nogil:
    cdef int64_t tile = 2 * VECTOR_BYTES // itemsize
    return (width + tile - 1) // tile * tile


cdef inline void move_row(
    floating *packed, char *row, bint narrow, int64_t n, bint scatter
) noexcept nogil:
    cdef int64_t j
    if scatter and narrow:
        for j in range(n):
            (<floating *>row)[j] += packed[j]
    elif scatter:
        for j in range(n):
            (<double *>row)[j] += packed[j]
    elif narrow:
        for j in range(n):
            packed[j] = (<floating *>row)[j]
    else:
        for j in range(n):
            packed[j] = <floating>(<double *>row)[j]


cdef inline void move_panel(
    floating *packed, Vector vector, const Panel *panel, bint beta, bint scatter
) noexcept nogil:
    """Copy a panel to [active string][spectator], padded with zeros, or add it back."""
    cdef int64_t width = padded(panel.width, sizeof(floating)), first = 0, count, i, j
    cdef int64_t stride = panel.stride * vector.itemsize
    cdef char *start = vector.data + panel.offset * vector.itemsize
    cdef bint narrow = floating is float and vector.itemsize == 4
    cdef char *rows[MAX_LANES]
    cdef int32_t ones[MAX_LANES]
    if not scatter and width > panel.width:
        for i in range(panel.strings):
            for j in range(panel.width, width):
                packed[i * width + j] = 0
    if not beta:
        for i in range(panel.strings):
            for j in range(panel.width * vector.itemsize // 64 + 1):
                __builtin_prefetch(start + (i + ROWS_AHEAD) * stride + 64 * j)
            move_row(packed + i * width, start + i * stride, narrow, panel.width, scatter)
        return
    while first < panel.width:
        count = min(<int64_t>MAX_LANES, panel.width - first)
        for i in range(count):
            rows[i], ones[i] = start + (first + i) * stride, 1
        if scatter:
            scatter_rows(packed + first, width, rows, narrow, ones, count, 0, panel.strings)
        else:
            gather_rows(packed + first, width, rows, narrow, ones, count, 0, panel.strings)
        first += count


cdef inline int64_t panel_length(const int64_t[:, ::1] panels, int64_t itemsize) noexcept:
    """The elements of the largest of these panels, with its padding."""
    cdef int64_t i, length = 0
    for i in range(panels.shape[0]):
        length = max(length, panels[i, 3] * padded(panels[i, 4], itemsize))
    return length


cdef inline Families families_of(families):
    cdef const int64_t[::1] start = families.start
    cdef const int32_t[:, ::1] members = families.members
    return Families(&start[0], &members[0, 0], start.shape[0] // NIRREP)
