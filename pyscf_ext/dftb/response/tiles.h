/* A tile of transition charges, q[site][HEIGHT occupied][WIDTH virtual], and its two products. */
#ifndef PYSCF_EXT_RESPONSE_TILES_H
#define PYSCF_EXT_RESPONSE_TILES_H

#include <stddef.h>
#include <stdint.h>

#include "simd.h"

#define WIDTH (4 * VLEN)
#define HEIGHT (32 / VLEN)
#define AREA (WIDTH * HEIGHT)
#define ROWS (VLEN == 8 ? 4 : 2) /* of four vectors each, which fill half of the registers */

/* out[r][0:WIDTH] = sum over n < length of left[r * across + n * along] right[n * stride][0:WIDTH] */
ALWAYS_INLINE void combine(int rows, ptrdiff_t length, const double *left, ptrdiff_t across,
                           ptrdiff_t along, const double *right, ptrdiff_t stride, double *out,
                           ptrdiff_t out_stride)
{
    vec sums[ROWS][4] = {{{0}}};
    for (ptrdiff_t n = 0; n < length; n++)
        for (int r = 0; r < rows; r++)
            for (int c = 0; c < 4; c++)
                sums[r][c] += vsplat(left[r * across + n * along]) *
                              vload(right + n * stride + c * VLEN);
    for (int r = 0; r < rows; r++)
        for (int c = 0; c < 4; c++)
            vstore(out + r * out_stride + c * VLEN, sums[r][c]);
}

/* The factors have two rows for each orbital, and `starts` gives each site's first orbital. */
static void build_tile(ptrdiff_t nsite, const int64_t *starts, const double *occupied,
                       const double *virtuals, double *tile)
{
    for (ptrdiff_t site = 0; site < nsite; site++) {
        ptrdiff_t first = 2 * starts[site], length = 2 * starts[site + 1] - first;
        for (int i = 0; i < HEIGHT; i += ROWS)
            combine(ROWS, length, occupied + first * HEIGHT + i, 1, HEIGHT,
                    virtuals + first * WIDTH, WIDTH, tile + site * AREA + i * WIDTH, WIDTH);
    }
}

/* part[k] = sum over sites of potentials[k][site] tile[site] */
static void spread_tile(ptrdiff_t nsite, ptrdiff_t count, const double *potentials,
                        const double *tile, double *part)
{
    for (int i = 0; i < AREA; i += WIDTH) {
        ptrdiff_t k = 0;
#define SPREAD(rows)                                                                        \
    for (; k + (rows) <= count; k += (rows))                                                \
    combine(rows, nsite, potentials + k * nsite, nsite, 1, tile + i, AREA, part + k * AREA + i, AREA)
        SPREAD(ROWS);
        SPREAD(2);
        SPREAD(1);
#undef SPREAD
    }
}

ALWAYS_INLINE void dots(int rows, const double *part, const double *tile, double *lanes,
                        ptrdiff_t stride)
{
    vec sums[ROWS][4];
    for (int r = 0; r < rows; r++)
        for (int s = 0; s < 4; s++)
            sums[r][s] = vload(lanes + r * stride + s * VLEN);
    for (int n = 0; n < AREA; n += VLEN)
        for (int r = 0; r < rows; r++)
            for (int s = 0; s < 4; s++)
                sums[r][s] += vload(part + r * AREA + n) * vload(tile + s * AREA + n);
    for (int r = 0; r < rows; r++)
        for (int s = 0; s < 4; s++)
            vstore(lanes + r * stride + s * VLEN, sums[r][s]);
}

/* lanes[k][site] += part[k] . tile[site], not yet summed over the VLEN lanes; 4 divides nsite. */
static void gather_tile(ptrdiff_t nsite, ptrdiff_t count, const double *part, const double *tile,
                        double *lanes)
{
    for (ptrdiff_t site = 0; site < nsite; site += 4) {
        ptrdiff_t k = 0;
#define GATHER(rows)                         \
    for (; k + (rows) <= count; k += (rows)) \
    dots(rows, part + k * AREA, tile + site * AREA, lanes + (k * nsite + site) * VLEN, nsite * VLEN)
        GATHER(ROWS);
        GATHER(2);
        GATHER(1);
#undef GATHER
    }
}

#endif
