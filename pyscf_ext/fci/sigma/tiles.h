/* Register-tile micro-kernels of the sigma and density routines, for any vector width. */
#ifndef PYSCF_EXT_FCI_TILES_H
#define PYSCF_EXT_FCI_TILES_H

#include "../space/rows.h"

#define LINK_TILE 3 /* links taken at once when their blocks are too large for the registers */
#define ROW_TILE 6  /* rows of a family taken at once, each two vectors wide */
#define MAX_PACKED 10 /* the largest block with a fully unrolled kernel */

/* Keeps an unrolled loop in the order written. GCC would otherwise load a value once for each use,
   or postpone sums until it has to spill their operands. */
#if defined(__AVX2__) && (VECTOR_BYTES == 32 || defined(__AVX512F__))
#define IN_REGISTER(value) __asm__ volatile("" : "+v"(value))
#else
#define IN_REGISTER(value)
#endif

/* Calls body(m, n) with m = min(rows, 4) and n = min(columns, 3) as constants. */
#define SWITCH_3(body, m, columns)                                                                 \
    ((columns) >= 3 ? body(m, 3) : (columns) == 2 ? body(m, 2) : body(m, 1))
#define SWITCH_4_BY_3(body, rows, columns)                                                         \
    ((rows) >= 4   ? SWITCH_3(body, 4, columns)                                                    \
     : (rows) == 3 ? SWITCH_3(body, 3, columns)                                                    \
     : (rows) == 2 ? SWITCH_3(body, 2, columns)                                                    \
                   : SWITCH_3(body, 1, columns))

#define REAL double
#define VEC vec
#define NAME(name) name##_double
#include "link_tiles.h"
#include "panel_tiles.h"
#undef REAL
#undef VEC
#undef NAME

#define REAL float
#define VEC vecf
#define NAME(name) name##_float
#include "link_tiles.h"
#include "panel_tiles.h"
#undef REAL
#undef VEC
#undef NAME

#define apply_paired(out, ...) BY_TYPE(apply_paired, out)(out, __VA_ARGS__)
#define apply_crossed(out, ...) BY_TYPE(apply_crossed, out)(out, __VA_ARGS__)
#define apply_weighted(out, ...) BY_TYPE(apply_weighted, out)(out, __VA_ARGS__)
#define apply_family(out, ...) BY_TYPE(apply_family, out)(out, __VA_ARGS__)

ALWAYS_INLINE void link_outer_tile(int m, int n, vec *sum, const vec *bra, int64_t np,
                                   const vec *ket, int64_t nq, const int32_t *links, int64_t count)
{
    vec tile[4][3];
    UNROLLED for (int p = 0; p < m; p++)
        UNROLLED for (int q = 0; q < n; q++) tile[p][q] = sum[p * nq + q];
    for (int64_t k = 0; k < count; k++) {
        const vec *x = bra + links[2 * k] * np, *y = ket + links[2 * k + 1] * nq;
        UNROLLED for (int p = 0; p < m; p++)
            UNROLLED for (int q = 0; q < n; q++) tile[p][q] += x[p] * y[q];
    }
    UNROLLED for (int p = 0; p < m; p++)
        UNROLLED for (int q = 0; q < n; q++) sum[p * nq + q] = tile[p][q];
}

/* sum[p][q] += bra[I][p] ket[J][q] over the links (I, J), lane by lane. */
KERNEL void link_outer(double *sum, const double *bra, int64_t np, const double *ket,
                              int64_t nq, const int32_t *links, int64_t count)
{
    const int64_t run = 24; /* links whose rows stay in the first-level cache between tiles */
    for (int64_t k = 0; k < count; k += run)
        for (int64_t p = 0; p < np; p += 4)
            for (int64_t q = 0; q < nq; q += 3)
#define BODY(m, n)                                                                                 \
    link_outer_tile(m, n, (vec *)sum + p * nq + q, (const vec *)bra + p, np, (const vec *)ket + q, \
                    nq, links + 2 * k, count - k < run ? count - k : run)
                SWITCH_4_BY_3(BODY, np - p, nq - q);
#undef BODY
}

ALWAYS_INLINE void family_outer_tile(int m, int n, double *sum, int64_t stride, const vec *bra,
                                     const int32_t *left, const vec *ket, const int32_t *right,
                                     int64_t width)
{
    vec tile[4][3] = {0};
    for (int64_t c = 0; c < width; c++)
        UNROLLED for (int i = 0; i < m; i++)
            UNROLLED for (int j = 0; j < n; j++)
                tile[i][j] += bra[left[3 * i] * width + c] * ket[right[3 * j] * width + c];
    UNROLLED for (int i = 0; i < m; i++)
        UNROLLED for (int j = 0; j < n; j++)
            sum[left[3 * i + 1] * stride + right[3 * j + 1]] +=
                left[3 * i + 2] * right[3 * j + 2] * vsum(tile[i][j]);
}

/* sum[added i][added j] += sign i * sign j * (bra row i . ket row j) for the members (row, added,
   sign) of two families. With `lower`, only the elements with j <= i are complete. */
KERNEL void family_outer(double *sum, int64_t stride, const double *bra, const int32_t *left,
                                int64_t nleft, const double *ket, const int32_t *right,
                                int64_t nright, int64_t width, int lower)
{
    for (int64_t i = 0; i < nleft; i += 4) {
        int64_t stop = lower && i + 4 < nright ? i + 4 : nright;
        for (int64_t j = 0; j < stop; j += 3)
#define BODY(m, n)                                                                                 \
    family_outer_tile(m, n, sum, stride, (const vec *)bra, left + 3 * i, (const vec *)ket,         \
                      right + 3 * j, width / VLEN)
            SWITCH_4_BY_3(BODY, nleft - i, stop - j);
#undef BODY
    }
}

#endif
