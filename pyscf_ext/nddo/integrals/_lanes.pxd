from libc.stdint cimport int64_t

from pyscf_ext._native.simd cimport vec


cdef extern from "tables.h" nogil:
    enum:
        ORDER
        MAX_FUNCTIONS

    ctypedef struct Taper:
        double radius, steepness, reach, last

    ctypedef struct Table:
        int64_t offset, nfun, nint, scale

    ctypedef struct Site:
        vec value[ORDER]
        vec slope[ORDER]

    vec vbelow(vec a, vec b, vec x, vec y)
    vec vroot(vec x)
    void taper_at(const Taper *taper, vec r, vec *value, vec *slope)
    void locate(const double *coefficients, const Table *table, vec u, vec x, vec dx, vec t,
                vec dt, bint with_slope, Site *site)
    void evaluate(const Site *site, const vec *weights, int nfun, vec *f)
    void move_block(int rows, int columns, const double *source, int64_t source_row,
                    int64_t source_column, bint keep, double *to, int64_t to_row, int64_t to_column)


cdef inline Taper taper_of(taper):
    if taper is None:
        return Taper(0, 0, float("inf"), 0)
    return Taper(taper.radius, 2 / taper.width, taper.reach, taper.factor(taper.reach))
