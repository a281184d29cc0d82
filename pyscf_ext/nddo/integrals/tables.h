/* Radial functions of VLEN atom pairs at once, from the piecewise polynomials of _tables.py. */
#ifndef PYSCF_EXT_NDDO_TABLES_H
#define PYSCF_EXT_NDDO_TABLES_H

#include <math.h>
#include <stdint.h>

#include "simd.h"

#define ORDER 10
#define MAX_FUNCTIONS 128 /* two atoms with d orbitals have 119 distinct integrals */

typedef int64_t mask __attribute__((vector_size(VECTOR_BYTES)));
typedef int32_t indices __attribute__((vector_size(VECTOR_BYTES / 2)));

/* x where a < b, else y. */
ALWAYS_INLINE vec vbelow(vec a, vec b, vec x, vec y)
{
    mask below = (mask)(a < b);
    return (vec)((below & (mask)x) | (~below & (mask)y));
}

ALWAYS_INLINE vec vroot(vec x)
{
    vec root;
    for (int i = 0; i < VLEN; i++)
        root[i] = sqrt(x[i]);
    return root;
}

/* T(r) = 1 / (1 + exp(steepness (r - radius))); a steepness of 0 means T = 1. So that it ends at
 * `reach` without a jump, a multiple of the exponential is taken off; last = T(reach). */
typedef struct {
    double radius, steepness, reach, last;
} Taper;

/* T(r) and its derivative. */
ALWAYS_INLINE void taper_at(const Taper *taper, vec r, vec *value, vec *slope)
{
    *value = vsplat(1);
    *slope = vsplat(0);
    if (taper->steepness == 0)
        return;
    vec x = taper->steepness * (r - taper->radius), low = vsplat(-40), high = vsplat(20);
    x = vbelow(x, low, low, vbelow(x, high, x, high)) * (1.0 / 64);
    /* exp(x) = exp(x / 64)^64, by a series that is cut where the error in T is below 1e-16. */
    vec x2 = x * x, x4 = x2 * x2;
    vec e = (1 + x) + x2 * (1.0 / 2 + x * (1.0 / 6))
            + x4 * ((1.0 / 24 + x * (1.0 / 120)) + x2 * (1.0 / 720 + x * (1.0 / 5040))
                    + x4 * (1.0 / 40320 + x * (1.0 / 362880)));
    for (int i = 0; i < 6; i++)
        e *= e;
    vec t = 1 / (1 + e), reach = vsplat(taper->reach), zero = {0};
    double last2 = taper->last * taper->last / (1 - taper->last);
    *value = vbelow(r, reach, t - last2 * e, zero);
    *slope = vbelow(r, reach, taper->steepness * (t * (t - 1) - last2 * e), zero);
}

typedef struct {
    int64_t offset, nfun, nint, scale;
} Table;

/* Where the lanes lie in a table, and the weight of each power there. */
typedef struct {
    const double *table;
    indices interval;
    vec value[ORDER], slope[ORDER];
} Site;

/* Prepare t(r) p(x(r)) / r for each polynomial p, given u = 1 / r and the slopes dx and dt. */
ALWAYS_INLINE void locate(const double *coefficients, const Table *table, vec u, vec x, vec dx,
                          vec t, vec dt, int with_slope, Site *site)
{
    vec s = u * t, ds = u * (dt - s);
    vec last = vsplat(table->nint - 1e-9);
    x *= (double)table->scale;
    x = vbelow(x, last, x, last);
    site->table = coefficients + table->offset;
    site->interval = __builtin_convertvector(x, indices);
    vec y = 2 * (x - __builtin_convertvector(site->interval, vec)) - 1, y2 = y * y;
    site->value[0] = s;
    site->value[1] = s * y;
    for (int j = 2; j < ORDER; j++)
        site->value[j] = site->value[j - 2] * y2;
    if (with_slope) {
        vec dy = dx * (2.0 * table->scale);
        site->slope[0] = ds;
        for (int j = 1; j < ORDER; j++)
            site->slope[j] = site->slope[j - 1] * y + site->value[j - 1] * dy;
    }
}

/* f[k] for k < nfun, with the site's values or slopes as `weights`. */
ALWAYS_INLINE void evaluate(const Site *site, const vec *weights, int nfun, vec *f)
{
    uint64_t pairs[VLEN / 2], any = 0;
    memcpy(pairs, &site->interval, sizeof pairs);
    for (int i = 0; i < VLEN / 2; i++)
        any |= pairs[i];
    if (!any) { /* the usual case for multipoles: every lane is in the interval up to infinity */
        for (int k = 0; k < nfun; k++) {
            const double *c = site->table + k;
            vec even = c[0] * weights[0], odd = c[nfun] * weights[1];
            for (int j = 2; j < ORDER; j += 2) {
                even += c[j * nfun] * weights[j];
                odd += c[(j + 1) * nfun] * weights[j + 1];
            }
            f[k] = even + odd;
        }
        return;
    }
    for (int i = 0; i < VLEN; i++) /* one lane at a time, with the vector over the functions */
        for (int k = 0; k < nfun; k += VLEN) {
            const double *c = site->table + site->interval[i] * ORDER * nfun + k;
            vec sum = vload(c) * weights[0][i];
            for (int j = 1; j < ORDER; j++)
                sum += vload(c + j * nfun) * weights[j][i];
            for (int n = 0; n < VLEN && k + n < nfun; n++)
                ((double *)(f + k + n))[i] = sum[n];
        }
}

/* to[i, j] = keep to[i, j] + from[i, j] with keep 0 or 1, or zero if `from` is NULL. */
ALWAYS_INLINE void move_fixed(int rows, int columns, const double *from, int64_t from_row,
                              int64_t from_column, int keep, double *to, int64_t to_row,
                              int64_t to_column)
{
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++) {
            double value = from ? from[i * from_row + j * from_column] : 0;
            double *place = to + i * to_row + j * to_column;
            *place = keep ? *place + value : value;
        }
}

/* The same. Blocks without d orbitals are too short for loops whose bounds are not known. */
ALWAYS_INLINE void move_block(int rows, int columns, const double *from, int64_t from_row,
                              int64_t from_column, int keep, double *to, int64_t to_row,
                              int64_t to_column)
{
#define MOVE(m, n) move_fixed(m, n, from, from_row, from_column, keep, to, to_row, to_column)
    if (rows == 1 && columns == 1)
        MOVE(1, 1);
    else if (rows == 1 && columns == 4)
        MOVE(1, 4);
    else if (rows == 4 && columns == 1)
        MOVE(4, 1);
    else if (rows == 4 && columns == 4)
        MOVE(4, 4);
    else
        MOVE(rows, columns);
#undef MOVE
}

#endif
