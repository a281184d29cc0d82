/* Tiles of the direct Coulomb sum. Coordinates and gradients hold all x, then all y, then all z,
   n of each. A tile has a multiple of TILE_ROWS rows and of VLENF columns, and no site in both. */
#ifndef PYSCF_EXT_DIRECT_SUM_H
#define PYSCF_EXT_DIRECT_SUM_H

#include <math.h>
#include <stdint.h>

#include "simd.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

#define TILE_ROWS 4      /* share each load of the columns */
#define TILE_COLUMNS 256 /* at most; their data stay in the first-level cache */

typedef float halfvecf __attribute__((vector_size(VECTOR_BYTES / 2)));

/* 1 / sqrt(x) to 4e-4, without the divider, which would limit these loops. */
ALWAYS_INLINE void rough_inverse_roots(float *x, int count)
{
#ifdef __AVX2__
    if (count == 4)
        _mm_storeu_ps(x, _mm_rsqrt_ps(_mm_loadu_ps(x)));
    else
        for (int k = 0; k < count; k += 8)
            _mm256_storeu_ps(x + k, _mm256_rsqrt_ps(_mm256_loadu_ps(x + k)));
#else
    for (int k = 0; k < count; k++)
        x[k] = 1 / sqrtf(x[k]);
#endif
}

/* Each stage is done for all rows before the next: one row's chain of dependent instructions is
   longer than a processor looks ahead. */
#define EACH_ROW for (int k = 0; k < TILE_ROWS; k++)

/* 1 / r for the rows from i on and the columns from j on, to 1e-13. */
ALWAYS_INLINE void inverse_distances(const double *xyz, int64_t n, int64_t i, int64_t j, vec *y)
{
    vec e[TILE_ROWS];
    for (int a = 0; a < 3; a++)
        EACH_ROW {
            vec d = vload(xyz + a * n + j) - xyz[a * n + i + k];
            e[k] = a ? e[k] + d * d : d * d;
        }
    EACH_ROW {
        halfvecf rough = __builtin_convertvector(e[k], halfvecf);
        rough_inverse_roots((float *)&rough, VLEN);
#if defined(__AVX2__) && VLEN == 4 /* GCC would convert the two halves apart */
        y[k] = _mm256_cvtps_pd(rough);
#else
        y[k] = __builtin_convertvector(rough, vec);
#endif
    }
    EACH_ROW e[k] = 1.0 - e[k] * y[k] * y[k];
    /* The series of (1 - e)^(-1/2). */
    EACH_ROW y[k] += y[k] * e[k] * (0.5 + e[k] * (0.375 + e[k] * 0.3125));
}

static inline void potential_tile(const double *xyz, const double *q, int64_t n, int64_t first_row,
                                  int64_t last_row, int64_t first, int64_t last, double *v)
{
    for (int64_t i = first_row; i < last_row; i += TILE_ROWS) {
        vec sum[TILE_ROWS] = {0}, inverse[TILE_ROWS];
        for (int64_t j = first; j < last; j += VLEN) {
            inverse_distances(xyz, n, i, j, inverse);
            vec vj = vload(v + j);
            EACH_ROW sum[k] += vload(q + j) * inverse[k];
            EACH_ROW vj += q[i + k] * inverse[k];
            vstore(v + j, vj);
        }
        EACH_ROW v[i + k] += vsum(sum[k]);
    }
}

/* The same in single precision, within the tile. xyzq has the charges after the coordinates. */
static inline void rough_potential_tile(const float *xyzq, int64_t n, int64_t first_row,
                                        int64_t last_row, int64_t first, int64_t last, double *v)
{
    const float *q = xyzq + 3 * n;
    float columns[TILE_COLUMNS] = {0};
    for (int64_t i = first_row; i < last_row; i += TILE_ROWS) {
        vecf sum[TILE_ROWS] = {0}, r2[TILE_ROWS], y[TILE_ROWS];
        for (int64_t j = first; j < last; j += VLENF) {
            for (int a = 0; a < 3; a++)
                EACH_ROW {
                    vecf d = vloadf(xyzq + a * n + j) - xyzq[a * n + i + k];
                    y[k] = r2[k] = a ? r2[k] + d * d : d * d;
                }
            EACH_ROW rough_inverse_roots((float *)&y[k], VLENF);
            EACH_ROW y[k] *= 3.0f - r2[k] * y[k] * y[k]; /* twice 1 / r, by a Newton step */
            vecf vj = vloadf(columns + j - first);
            EACH_ROW sum[k] += vloadf(q + j) * y[k];
            EACH_ROW vj += q[i + k] * y[k];
            vstoref(columns + j - first, vj);
        }
        EACH_ROW {
            float total = 0;
            for (int lane = 0; lane < VLENF; lane++)
                total += sum[k][lane];
            v[i + k] += 0.5 * total;
        }
    }
    for (int64_t j = first; j < last; j++)
        v[j] += 0.5 * columns[j - first];
}

/* The gradient of (p_i q_j + q_i p_j) / r. The weights come first, for want of registers. */
static inline void gradient_tile(const double *xyz, const double *p, const double *q, int64_t n,
                                 int64_t first_row, int64_t last_row, int64_t first, int64_t last,
                                 double *g)
{
    vec weights[TILE_COLUMNS / VLEN][TILE_ROWS];
    for (int64_t i = first_row; i < last_row; i += TILE_ROWS) {
        for (int64_t j = first, c = 0; j < last; j += VLEN, c++) {
            vec y[TILE_ROWS];
            inverse_distances(xyz, n, i, j, y);
            EACH_ROW {
                vec charges = p[i + k] * vload(q + j) + q[i + k] * vload(p + j);
                weights[c][k] = (charges * y[k]) * (y[k] * y[k]);
            }
        }
        for (int a = 0; a < 3; a++) {
            vec sum[TILE_ROWS] = {0}, row[TILE_ROWS];
            EACH_ROW row[k] = vsplat(xyz[a * n + i + k]);
            for (int64_t j = first, c = 0; j < last; j += VLEN, c++) {
                vec gj = vload(g + a * n + j);
                EACH_ROW {
                    vec d = vload(xyz + a * n + j) - row[k];
                    sum[k] += weights[c][k] * d;
                    gj -= weights[c][k] * d;
                }
                vstore(g + a * n + j, gj);
            }
            EACH_ROW g[a * n + i + k] += vsum(sum[k]);
        }
    }
}

#endif
