/* G = W[index, index] D for a symmetric W, without copying the submatrix.
 * D and G have rows of `width` doubles, a multiple of VLEN. G has room for TILE_ROWS spare rows. */
#ifndef PYSCF_EXT_MRCI_TILES_H
#define PYSCF_EXT_MRCI_TILES_H

#include <stdint.h>

#include "simd.h"

/* A tile's sums fill three quarters of the vector registers. */
#if defined(__AVX512F__) || defined(__aarch64__)
#define TILE_ROWS 6
#define TILE_VECTORS 4
#else
#define TILE_ROWS 4
#define TILE_VECTORS 3
#endif

ALWAYS_INLINE void prefetch(const double *first, int64_t n)
{
    for (int64_t k = 0; k < n + 7; k += 8)
        __builtin_prefetch(first + k, 0, 2);
}

ALWAYS_INLINE void tile(const int rows, const int vectors, const double *const *w,
                        const int32_t *index, int64_t n, const double *d, double *g, int64_t width)
{
    vec sum[TILE_ROWS][TILE_VECTORS] = {0};
    for (int64_t k = 0; k < n; k++, d += width) {
        const int64_t at = index[k];
        vec x[TILE_VECTORS];
        for (int v = 0; v < vectors; v++)
            x[v] = vload(d + v * VLEN);
        for (int r = 0; r < rows; r++) {
            const vec factor = vsplat(w[r][at]);
            for (int v = 0; v < vectors; v++)
                sum[r][v] += factor * x[v];
        }
    }
    for (int r = 0; r < rows; r++)
        for (int v = 0; v < vectors; v++)
            vstore(g + r * width + v * VLEN, sum[r][v]);
}

ALWAYS_INLINE void strip(const int rows, const double *matrix, int64_t order, const int32_t *index,
                         int64_t first, int64_t n, const double *d, double *g, int64_t width)
{
    const double *w[TILE_ROWS];
    for (int r = 0; r < rows; r++)
        w[r] = matrix + order * index[first + r < n ? first + r : first];
    g += first * width;
    for (int64_t left = width / VLEN; left > 0;) {
        const int64_t tiles = (left + TILE_VECTORS - 1) / TILE_VECTORS;
        const int vectors = (left + tiles - 1) / tiles; /* a narrow last tile would be slow */
        if (vectors == TILE_VECTORS)
            tile(rows, TILE_VECTORS, w, index, n, d, g, width);
        else if (vectors == 3)
            tile(rows, 3, w, index, n, d, g, width);
        else if (vectors == 2)
            tile(rows, 2, w, index, n, d, g, width);
        else
            tile(rows, 1, w, index, n, d, g, width);
        d += vectors * VLEN, g += vectors * VLEN, left -= vectors;
    }
}

static void multiply_indexed(const double *matrix, int64_t order, const int32_t *index, int64_t n,
                             const double *d, double *g, int64_t width)
{
    int64_t first = 0;
    for (; n - first > TILE_ROWS / 2; first += TILE_ROWS)
        strip(TILE_ROWS, matrix, order, index, first, n, d, g, width);
    if (first < n)
        strip(TILE_ROWS / 2, matrix, order, index, first, n, d, g, width);
}

#endif
