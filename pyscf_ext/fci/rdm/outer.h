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
#define LINK_RUN 32 /* links whose rows stay in the first-level cache between tiles */

/* The length of the next tile, such that the last one is not short. */
ALWAYS_INLINE int64_t next_length(int64_t left, int64_t most)
{
    return left >= 2 * most ? most : left > most ? (left + 1) / 2 : left;
}

/* Calls body(rows, columns) with constants. Four columns need TILE_COLUMNS = 4, or fewer rows. */
#define BY_COLUMNS(body, m, columns)                                                               \
    ((columns) == 4 && m * 4 <= TILE_ROWS * TILE_COLUMNS ? body(m, 4)                              \
     : (columns) == 3                                    ? body(m, 3)                              \
     : (columns) == 2                                    ? body(m, 2)                              \
                                                         : body(m, 1))
#define BY_SHAPE(body, rows, columns)                                                              \
    ((rows) == 4   ? BY_COLUMNS(body, 4, columns)                                                  \
     : (rows) == 3 ? BY_COLUMNS(body, 3, columns)                                                  \
     : (rows) == 2 ? BY_COLUMNS(body, 2, columns)                                                  \
                   : BY_COLUMNS(body, 1, columns))

/* The rows of a run's links: those before `negative` add, and the others subtract. */
typedef struct {
    const vec *rows[LINK_RUN][2];
    int64_t negative, count;
} Run;

ALWAYS_INLINE void link_outer_tile(int m, int n, vec *sum, int64_t nq, const Run *run, int64_t p0,
                                   int64_t q0, double scale)
{
    vec tile[4][4] = {0};
    int64_t k = 0;
    UNROLLED for (int negative = 0; negative < 2; negative++)
        for (int64_t stop = negative ? run->count : run->negative; k < stop; k++) {
            /* The shorter side stays in registers. */
            const vec *few = m < n ? run->rows[k][0] + p0 : run->rows[k][1] + q0;
            const vec *many = m < n ? run->rows[k][1] + q0 : run->rows[k][0] + p0;
            vec held[4];
            OPAQUE(few);
            OPAQUE(many);
            UNROLLED for (int i = 0; i < (m < n ? m : n); i++) {
                held[i] = few[i];
                IN_REGISTER(held[i]);
            }
            UNROLLED for (int j = 0; j < (m < n ? n : m); j++) {
                vec value = many[j];
                IN_REGISTER(value);
                UNROLLED for (int i = 0; i < (m < n ? m : n); i++) {
                    vec *element = m < n ? &tile[i][j] : &tile[j][i];
                    *element += (negative ? -value : value) * held[i];
                }
            }
        }
    UNROLLED for (int p = 0; p < m; p++) {
        vec *row = ROW(sum + q0, p0 + p, nq);
        UNROLLED for (int q = 0; q < n; q++) row[q] += scale * tile[p][q];
    }
}

/* sums[code / 2][p][q] += +-scale bra[I][p] ket[J][q] over the links (I, J, code), lane by lane.
   The links are sorted by their codes, and an odd one has the sign -1. */
KERNEL void link_outer(double *sums, const double *bra, int64_t np, const double *ket, int64_t nq,
                       const int32_t *links, int64_t count, double scale)
{
    Run run;
    for (const int32_t *end = links + 3 * count; links < end;) {
        int64_t pair = links[2] >> 1, k = 0, negative = 0;
        for (; k < LINK_RUN && links < end && links[2] >> 1 == pair; k++, links += 3) {
            run.rows[k][0] = (const vec *)bra + links[0] * np;
            run.rows[k][1] = (const vec *)ket + links[1] * nq;
            negative += ~links[2] & 1;
        }
        run.negative = negative, run.count = k;
        vec *sum = (vec *)sums + pair * np * nq;
        for (int64_t p = 0, m; p < np; p += m) {
            m = next_length(np - p, TILE_ROWS);
            for (int64_t q = 0, n; q < nq; q += n) {
                n = next_length(nq - q, m < TILE_ROWS ? 4 : TILE_COLUMNS);
#define BODY(m, n) link_outer_tile(m, n, sum, nq, &run, p, q, scale)
                BY_SHAPE(BODY, m, n);
#undef BODY
            }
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
    const vec *x[4], *y[4];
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
    for (int64_t i = 0, m; i < nleft; i += m) {
        m = next_length(nleft - i, TILE_ROWS);
        int64_t stop = lower && i + m < nright ? i + m : nright;
        for (int64_t j = 0, n; j < stop; j += n) {
            n = next_length(stop - j, TILE_COLUMNS);
#define BODY(m, n)                                                                                 \
    family_outer_tile(m, n, sum, stride, (const vec *)bra, left + 3 * i, (const vec *)ket,         \
                      right + 3 * j, width / VLEN)
            BY_SHAPE(BODY, m, n);
#undef BODY
        }
    }
}

#endif
