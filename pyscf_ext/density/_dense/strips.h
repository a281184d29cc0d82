/* Products with, and onto the pattern of, a sparse matrix that is held in strips of STRIP rows. */
#ifndef PYSCF_EXT_STRIPS_H
#define PYSCF_EXT_STRIPS_H

#include <stdint.h>

#include "simd.h"

#define STRIP 4
#define VECTORS 3 /* with the sums and one factor, they fill the 16 registers of AVX2 */
#define CHUNK_BYTES (VECTORS * VECTOR_BYTES)

/* Strip s has the columns index[start[s]] to index[start[s + 1] - 1], each with STRIP values.
   x and out are `width` columns of length n, and fit into the n rows of CHUNK_BYTES of `rows`. */
#define DEFINE_STRIPS_TIMES(name, real, vector, lanes, load, store)                               \
    static void name(int64_t n, const int64_t *start, const int32_t *index, const real *values,   \
                     const real *x, int64_t width, real *rows, real *out)                         \
    {                                                                                             \
        enum { WIDTH = VECTORS * lanes };                                                         \
        for (int64_t i = 0; i < n; i++)                                                           \
            for (int64_t j = 0; j < WIDTH; j++)                                                   \
                rows[i * WIDTH + j] = j < width ? x[j * n + i] : 0;                               \
        for (int64_t s = 0; s * STRIP < n; s++) {                                                 \
            vector sums[STRIP][VECTORS] = {{{0}}};                                                \
            real tile[STRIP][WIDTH];                                                              \
            for (int64_t p = start[s]; p < start[s + 1]; p++) {                                   \
                const real *row = rows + (int64_t)index[p] * WIDTH;                               \
                _Pragma("GCC unroll 4") for (int r = 0; r < STRIP; r++)                           \
                    _Pragma("GCC unroll 4") for (int v = 0; v < VECTORS; v++)                     \
                        sums[r][v] += values[p * STRIP + r] * load(row + v * lanes);              \
            }                                                                                     \
            _Pragma("GCC unroll 4") for (int r = 0; r < STRIP; r++)                               \
                _Pragma("GCC unroll 4") for (int v = 0; v < VECTORS; v++)                         \
                    store(tile[r] + v * lanes, sums[r][v]);                                       \
            for (int r = 0; r < STRIP && s * STRIP + r < n; r++)                                  \
                for (int64_t j = 0; j < width; j++)                                               \
                    out[j * n + s * STRIP + r] = tile[r][j];                                      \
        }                                                                                         \
    }

DEFINE_STRIPS_TIMES(strips_times, double, vec, VLEN, vload, vstore)
DEFINE_STRIPS_TIMES(strips_times_single, float, vecf, VLENF, vloadf, vstoref)

/* Strip s of the symmetric (n, n) `out` = Y Y^T, from the diagonal on, and its mirror image.
   Y has whole strips of rows, each of k elements: a multiple of the vector's. */
#define DEFINE_STRIP_GRAM(name, real, vector, lanes, load)                                        \
    static void name(int64_t n, int64_t s, const int64_t *start, const int32_t *index,            \
                     const real *y, int64_t k, double *out)                                       \
    {                                                                                             \
        const int64_t top = s * STRIP, end = start[s + 1];                                        \
        int64_t p = start[s];                                                                     \
        while (p < end && index[p] < top)                                                         \
            p++;                                                                                  \
        for (; p < end; p += VECTORS) {                                                           \
            vector sums[STRIP][VECTORS] = {{{0}}};                                                \
            int64_t j[VECTORS];                                                                   \
            for (int v = 0; v < VECTORS; v++)                                                     \
                j[v] = index[p + v < end ? p + v : p];                                            \
            for (int64_t q = 0; q < k; q += lanes)                                                \
                _Pragma("GCC unroll 4") for (int r = 0; r < STRIP; r++)                           \
                    _Pragma("GCC unroll 4") for (int v = 0; v < VECTORS; v++)                     \
                        sums[r][v] += load(y + (top + r) * k + q) * load(y + j[v] * k + q);       \
            double totals[STRIP][VECTORS] = {{0}};                                                \
            _Pragma("GCC unroll 4") for (int r = 0; r < STRIP; r++)                               \
                _Pragma("GCC unroll 4") for (int v = 0; v < VECTORS; v++)                         \
                    for (int lane = 0; lane < lanes; lane++)                                      \
                        totals[r][v] += sums[r][v][lane];                                         \
            for (int r = 0; r < STRIP && top + r < n; r++)                                        \
                for (int v = 0; v < VECTORS; v++)                                                 \
                    out[(top + r) * n + j[v]] = out[j[v] * n + top + r] = totals[r][v];           \
        }                                                                                         \
    }

DEFINE_STRIP_GRAM(strip_gram, double, vec, VLEN, vload)
DEFINE_STRIP_GRAM(strip_gram_single, float, vecf, VLENF, vloadf)

#endif
