/* Register-tile micro-kernels of the density matrices, for any vector width. */
#ifndef PYSCF_EXT_FCI_OUTER_H
#define PYSCF_EXT_FCI_OUTER_H

#include "../space/rows.h"

#define TILE_ROWS 4
#if VECTOR_BYTES == 64 || defined(__aarch64__) /* 32 registers */
#define TILE_COLUMNS 4
#else
#define TILE_COLUMNS 3
#endif
#define LINK_RUN 20 /* links whose rows stay in the first-level cache between tiles */

/* Calls body(m, n) with m = min(rows, TILE_ROWS) and n = min(columns, TILE_COLUMNS) as constants. */
#define BY_COLUMNS(body, m, columns)                                                               \
    ((columns) >= TILE_COLUMNS ? body(m, TILE_COLUMNS)                                             \
     : (columns) == 3          ? body(m, 3)                                                        \
     : (columns) == 2          ? body(m, 2)                                                        \
                               : body(m, 1))
#define BY_SHAPE(body, rows, columns)                                                              \
    ((rows) >= 4   ? BY_COLUMNS(body, 4, columns)                                                  \
     : (rows) == 3 ? BY_COLUMNS(body, 3, columns)                                                  \
     : (rows) == 2 ? BY_COLUMNS(body, 2, columns)                                                  \
                   : BY_COLUMNS(body, 1, columns))

ALWAYS_INLINE void link_outer_tile(int m, int n, vec *sum, const vec *bra, int64_t np,
                                   const vec *ket, int64_t nq, const int32_t *links, int64_t count,
                                   double factor, const vec *fetched, const int32_t *ahead,
                                   int64_t length)
{
    vec tile[TILE_ROWS][TILE_COLUMNS] = {0};
    for (const int32_t *link = links; link < links + 3 * count; link += 3, ahead += 3) {
        const vec *x = ROW(bra, link[0], np), *y = ROW(ket, link[1], nq);
        const vec *next = ROW(fetched, *ahead, length);
        UNROLLED for (int p = 0; p < m; p++) {
            if (p * sizeof(vec) % 64 == 0)
                __builtin_prefetch(next + p);
            UNROLLED for (int q = 0; q < n; q++) tile[p][q] += x[p] * y[q];
        }
    }
    UNROLLED for (int p = 0; p < m; p++) {
        vec *row = ROW(sum, p, nq);
        UNROLLED for (int q = 0; q < n; q++) row[q] += factor * tile[p][q];
    }
}

/* sums[code / 2][p][q] += +-scale bra[I][p] ket[J][q] over the links (I, J, code), lane by lane.
   Links of one code are consecutive, and an odd one has the sign -1. */
KERNEL void link_outer(double *sums, const double *bra_, int64_t np, const double *ket_, int64_t nq,
                       const int32_t *links, int64_t count, double scale)
{
    const vec *bra = (const vec *)bra_, *ket = (const vec *)ket_;
    for (int64_t n; count > 0; count -= n, links += 3 * n) {
        for (n = 1; n < count && n < LINK_RUN && links[3 * n + 2] == links[2];)
            n++;
        vec *sum = (vec *)sums + (links[2] >> 1) * np * nq;
        double factor = links[2] & 1 ? -scale : scale;
        for (int64_t p = 0; p < np; p += TILE_ROWS)
            for (int64_t q = 0; q < nq; q += TILE_COLUMNS) {
                /* The first tiles of a row fetch the next run's bra, and the others its ket. */
                int side = q > 0;
#define BODY(m_, n_)                                                                               \
    link_outer_tile(m_, n_, sum + p * nq + q, bra + p, np, ket + q, nq, links, n, factor,          \
                    (side ? ket : bra) + p, links + 3 * n + side, side ? nq : np)
                BY_SHAPE(BODY, np - p, nq - q);
#undef BODY
            }
    }
}

/* out[k] = the sum of the lanes of x[k], for VLEN vectors at once. */
ALWAYS_INLINE vec lane_sums(vec *x)
{
#define NAME(name) name##_double
    UNROLLED for (int stage = 1; stage <= __builtin_ctz(VLEN); stage++)
        UNROLLED for (int k = 0; k < VLEN >> stage; k++)
            x[k] = ZIP(x[k], x[k + (VLEN >> stage)], 0) + ZIP(x[k], x[k + (VLEN >> stage)], 1);
#undef NAME
    return x[0];
}

ALWAYS_INLINE void family_outer_tile(int m, int n, double *sum, int64_t stride, const vec *bra,
                                     const int32_t *left, const vec *ket, const int32_t *right,
                                     int64_t width)
{
    vec tile[TILE_ROWS * TILE_ROWS] = {0}, totals[TILE_ROWS * TILE_ROWS / VLEN];
    const vec *x[TILE_ROWS], *y[TILE_COLUMNS];
    UNROLLED for (int i = 0; i < m; i++) x[i] = ROW(bra, left[3 * i], width);
    UNROLLED for (int j = 0; j < n; j++) y[j] = ROW(ket, right[3 * j], width);
    for (int64_t c = 0; c < width; c++)
        UNROLLED for (int i = 0; i < m; i++)
            UNROLLED for (int j = 0; j < n; j++) tile[i * n + j] += x[i][c] * y[j][c];
    UNROLLED for (int k = 0; k < (m * n + VLEN - 1) / VLEN; k++)
        totals[k] = lane_sums(tile + k * VLEN);
    const double *total = (const double *)totals;
    __asm__("" : "+r"(total) : : "memory"); /* loads are cheaper than moves between lanes */
    for (int i = 0; i < m; i++) {
        double *line = sum + left[3 * i + 1] * stride, sign = left[3 * i + 2];
        UNROLLED for (int j = 0; j < n; j++)
            line[right[3 * j + 1]] += sign * right[3 * j + 2] * total[i * n + j];
    }
}

/* sum[added i][added j] += sign i * sign j * (bra row i . ket row j) for the members (row, added,
   sign) of two families. With `lower`, only the elements with j <= i are complete. */
KERNEL void family_outer(double *sum, int64_t stride, const double *bra, const int32_t *left,
                         int64_t nleft, const double *ket, const int32_t *right, int64_t nright,
                         int64_t width, int lower)
{
    for (int64_t i = 0; i < nleft; i += TILE_ROWS) {
        int64_t stop = lower && i + TILE_ROWS < nright ? i + TILE_ROWS : nright;
        for (int64_t j = 0; j < stop; j += TILE_COLUMNS)
#define BODY(m, n)                                                                                 \
    family_outer_tile(m, n, sum, stride, (const vec *)bra, left + 3 * i, (const vec *)ket,         \
                      right + 3 * j, width / VLEN)
            BY_SHAPE(BODY, nleft - i, stop - j);
#undef BODY
    }
}

#endif
