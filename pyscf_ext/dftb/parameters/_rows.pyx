"""The common case of a Slater-Koster table, at C's speed; `_skf._Records` reads all others."""

from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport isfinite
from libc.stdint cimport int64_t


cdef bint read_row(const char *at, double *row, int64_t columns) except -1:
    cdef char *end
    cdef const char *scan
    cdef double value
    cdef int64_t repeat, filled = 0
    cdef bint comma = False  # whether one may come next
    while filled < columns:
        while at[0] == c" " or at[0] == c"\t" or (comma and at[0] == c","):
            comma &= at[0] != c","
            at += 1
        scan, repeat = at, 0
        while c"0" <= scan[0] <= c"9" and repeat < 1000:
            repeat = 10 * repeat + (scan[0] - c"0")
            scan += 1
        if scan[0] == c"*" and repeat:
            at = scan + 1
        else:
            repeat = 1
        value = PyOS_string_to_double(at, &end, NULL)
        if not isfinite(value) or end[0] not in (0, c" ", c"\t", c","):
            return False
        at, comma = end, True
        while repeat and filled < columns:
            row[filled] = value
            filled, repeat = filled + 1, repeat - 1
    return True


def read(list lines, double[:, ::1] table):
    """Fill each row of `table` from one line. False if a line holds anything unusual."""
    cdef int64_t k
    cdef bytes line
    if len(lines) != table.shape[0]:
        return False
    try:
        for k in range(table.shape[0]):
            line = lines[k].encode("ascii")
            if b"\0" in line or not read_row(line, &table[k, 0], table.shape[1]):
                return False
    except ValueError:
        return False
    return True
