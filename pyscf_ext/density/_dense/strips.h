/* A sparse matrix, held in strips of STRIP rows, times some columns of a dense one. */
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

#endif
