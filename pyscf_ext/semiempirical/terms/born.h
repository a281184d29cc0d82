/* The sums over pairs of the generalised Born model. Atoms lie in tiles of TILE, each pair is taken
   once, and the loops over a tile neither branch nor call a function, so that they are vectorised.

   A sum is whole, or *split*: it then leaves a smooth part to a mesh, and so has a finite range. */
#ifndef PYSCF_EXT_BORN_H
#define PYSCF_EXT_BORN_H

#include <math.h>
#include <stdint.h>

#include "simd.h"

#define TILE 32
#define SMOOTH_TERMS 3 /* of the screening's series, which a split sum leaves to the mesh */
/* Beyond so many of its radii, so many terms give a sphere's screening to a relative 1e-12. */
#define NEAR_RADII 3.0
#define NEAR_TERMS 14
#define FAR_RADII 8.0
#define FAR_TERMS 7

enum { SCREENING, SCREENING_GRADIENT, ROUGH_POTENTIAL, POTENTIAL, INTERACTION_GRADIENT };

/* Rows of the atoms' data. Two atoms are in range if r^2 < range * SIZE * SIZE'. */
enum { X, Y, Z, SIZE };
enum { RHO = SIZE + 1, SPHERE, WEIGHT };       /* of the screening, where SIZE is 1 */
enum { INVERSE = SIZE + 1, RIGHT, LEFT };      /* of the interaction: SIZE is the Born radius */

typedef struct { /* of a k-d tree over the tiles, which are listed parent first */
    double low[3], high[3], size;
    int64_t first, tiles;
} Node;

typedef struct {
    int kind, split;
    int64_t n; /* the length of a row of `data` and of the result */
    const void *data; /* float for ROUGH_POTENTIAL, as the result is; else double */
    const Node *nodes;
    double range;
    double widest; /* no sphere is larger, nor is half of an atom's radius */
    double beta2;  /* the mesh has P(m, beta2 r^2) / r^2m for each 1 / r^2m, with P a gamma ratio */
} Job;

/* exp(-t) for t >= 0, to a relative 1e-13 or 1e-7 while it matters. */
#define DEFINE_DECAY(real, word, abs, rounder, degree, bias, digits)                              \
    ALWAYS_INLINE real decay_##real(real t)                                                       \
    {                                                                                             \
        t -= (t - 60 + abs(t - 60)) / 2; /* at most 60 */                                         \
        real shifted = rounder - t * (real)M_LOG2E, scale, even = 1, odd = 1;                     \
        real rest = -t - (shifted - rounder) * (real)M_LN2, square = rest * rest;                 \
        _Pragma("GCC unroll 6") for (int k = degree - 1; k > 0; k -= 2)                           \
        {                                                                                         \
            even = 1 + even * (square * (real)(1.0 / (k * (k - 1))));                             \
            odd = 1 + odd * (square * (real)(1.0 / (k * (k + 1))));                               \
        }                                                                                         \
        word bits;                                                                                \
        memcpy(&bits, &shifted, sizeof bits);                                                     \
        bits = (bits + bias) << digits;                                                           \
        memcpy(&scale, &bits, sizeof bits);                                                       \
        return (even + rest * odd) * scale;                                                       \
    }
DEFINE_DECAY(double, uint64_t, fabs, 0x1.8p52, 11, 1023, 52)
DEFINE_DECAY(float, uint32_t, fabsf, 0x1.8p23f, 7, 127, 23)

#define ROW(row) (data + (row) * n)
#define SEPARATION(real)                                                                          \
    const int64_t j = first + lane;                                                               \
    const real x = ROW(X)[i] - ROW(X)[j], y = ROW(Y)[i] - ROW(Y)[j], z = ROW(Z)[i] - ROW(Z)[j];   \
    const real r2 __attribute__((unused)) = x * x + y * y + z * z
#define EACH_LANE _Pragma("omp simd") for (int lane = 0; lane < TILE; lane++)
/* Atom i against the tile from `first` on. `own` is (4, TILE), to be summed for i. The tile's
   atoms get their part times `back`, which is 0 in i's own tile. */
#define ARGUMENTS(real)                                                                           \
    const real *restrict data, int64_t n, int64_t i, int64_t first, real back,                    \
        real *restrict own, real *restrict out

/* The integral of 1 / (4 pi d^4) over a sphere of radius s at distance r, where d > rho; or, with
   `slope`, its derivative over r. */
static inline double near_screening(double r, double rho, double s, int slope)
{
    if (r + s <= rho || s == 0)
        return 0;
    double lower = 1 / fmax(rho, fabs(r - s)), upper = 1 / (r + s);
    double squares = (upper * upper - lower * lower) / 8, logarithm = log(upper / lower) / (4 * r);
    if (slope)
        return ((1 + s * s / (r * r)) * squares - logarithm / r) / r;
    double engulfed = s - r > rho ? 1 / rho - lower : 0;
    return (lower - upper) / 2 + (r - s * s / r) * squares + logarithm + engulfed;
}

/* What the mesh leaves of 1 / r^2m at x = beta2 r^2, where e = exp(-x). */
ALWAYS_INLINE double left_by_mesh(int m, double x, double e)
{
    double sum = 1;
#pragma GCC unroll 4
    for (int k = m - 1; k > 0; k--)
        sum = 1 + sum * x * (1.0 / k);
    return sum * e;
}

/* `near_screening` as a series in 1 / r^2; if `split`, without the part of the mesh. */
ALWAYS_INLINE double far_screening(double inverse_r2, double s, int slope, int terms, int split,
                                   double x, double e)
{
    double t = s * s * inverse_r2, sum = 0;
#pragma GCC unroll 14
    for (int k = terms; k > 0; k--) {
        double factor = (slope ? -2.0 * k - 2 : 1) * k / (2 * k + 1);
        if (split && k <= SMOOTH_TERMS)
            factor *= left_by_mesh(k + 1 + slope, x, e);
        sum = factor + t * sum;
    }
    return s * inverse_r2 * t * sum * (slope ? inverse_r2 : 1);
}

ALWAYS_INLINE void add_screening(ARGUMENTS(double), int lane, int slope, double on_i, double on_j)
{
    SEPARATION(double);
    if (!slope) {
        own[lane] += on_i;
        out[j] += back * on_j;
        return;
    }
    const double pull = ROW(WEIGHT)[i] * on_i + ROW(WEIGHT)[j] * on_j;
    own[lane] += pull * x, own[TILE + lane] += pull * y, own[2 * TILE + lane] += pull * z;
    out[j] -= back * pull * x, out[n + j] -= back * pull * y, out[2 * n + j] -= back * pull * z;
}

/* Each atom's screening by the others; or the gradient of the sum of WEIGHT times that. */
ALWAYS_INLINE void screening(ARGUMENTS(double), int slope, int split, int terms, double near2,
                             double beta2)
{
    double inverse[TILE], scaled[TILE], e[TILE];
    EACH_LANE {
        SEPARATION(double);
        inverse[lane] = (1 + copysign(1, r2 - near2)) / 2 / (r2 + 1e-100);
        scaled[lane] = beta2 * r2;
        e[lane] = split ? decay_double(beta2 * r2) : 0;
    }
    EACH_LANE {
#define BY(atom)                                                                                  \
    far_screening(inverse[lane], ROW(SPHERE)[atom], slope, terms, split, scaled[lane], e[lane])
        add_screening(data, n, i, first, back, own, out, lane, slope, BY(first + lane), BY(i));
#undef BY
    }
}

/* The pairs that are too near for the series, one by one. */
static void close_screening(ARGUMENTS(double), int slope, int split, double near2, double beta2)
{
    for (int lane = 0; lane < TILE; lane++) {
        SEPARATION(double);
        if (r2 >= near2 || r2 == 0)
            continue;
        double r = sqrt(r2), e = split ? decay_double(beta2 * r2) : 0, on[2];
        for (int end = 0; end < 2; end++) {
            const double rho = ROW(RHO)[end ? j : i], s = ROW(SPHERE)[end ? i : j];
            on[end] = near_screening(r, rho, s, slope);
            if (split)
                on[end] += far_screening(1 / r2, s, slope, SMOOTH_TERMS, 1, beta2 * r2, e) -
                           far_screening(1 / r2, s, slope, SMOOTH_TERMS, 0, 0, 0);
        }
        add_screening(data, n, i, first, back, own, out, lane, slope, on[0], on[1]);
    }
}

/* The potential of the charges RIGHT under Still's 1 / f, with f^2 = r^2 + P exp(-r^2 / 4 P) for
   the product P of the Born radii. A split sum has 1 / f - 1 / r. Long chains of dependent steps
   get loops of their own, in which the processor overlaps them. */
#define DEFINE_POTENTIAL(real, sqrt)                                                              \
    ALWAYS_INLINE void potential_##real(ARGUMENTS(real), int split)                               \
    {                                                                                             \
        real square[TILE], e[TILE];                                                               \
        EACH_LANE {                                                                               \
            SEPARATION(real);                                                                     \
            square[lane] = r2;                                                                    \
            e[lane] = r2 * ROW(INVERSE)[j] * (ROW(INVERSE)[i] / 4);                               \
        }                                                                                         \
        EACH_LANE e[lane] = decay_##real(e[lane]);                                                \
        EACH_LANE {                                                                               \
            const int64_t j = first + lane;                                                       \
            const real r2 = square[lane], f = sqrt(r2 + ROW(SIZE)[i] * ROW(SIZE)[j] * e[lane]);   \
            const real r = sqrt(r2), tiny = 1e-20f; /* an atom has no 1 / r with itself */        \
            const real value = split ? (r * (r - f) + tiny) / (f * (r2 + tiny)) : 1 / f;          \
            own[lane] += value * ROW(RIGHT)[j];                                                   \
            out[j] += value * (back * ROW(RIGHT)[i]);                                             \
        }                                                                                         \
    }
DEFINE_POTENTIAL(double, sqrt)
DEFINE_POTENTIAL(float, sqrtf)

/* The derivatives of LEFT . potential by each atom's position, and then by its Born radius. */
ALWAYS_INLINE void interaction_gradient(ARGUMENTS(double), int split)
{
    double t[TILE], e[TILE], cube[TILE], bare[TILE];
    EACH_LANE {
        SEPARATION(double);
        cube[lane] = r2, t[lane] = r2 * ROW(INVERSE)[j] * (ROW(INVERSE)[i] / 4);
        bare[lane] = split ? 1 / (r2 * sqrt(r2) + 1e-100) : 0;
    }
    EACH_LANE e[lane] = decay_double(t[lane]);
    EACH_LANE {
        const double f2 = cube[lane] + ROW(SIZE)[i] * ROW(SIZE)[first + lane] * e[lane];
        cube[lane] = 1 / (f2 * sqrt(f2));
    }
    EACH_LANE {
        SEPARATION(double);
        const double charges = ROW(LEFT)[i] * ROW(RIGHT)[j] + ROW(RIGHT)[i] * ROW(LEFT)[j];
        const double pull = charges * (bare[lane] - cube[lane] * (1 - e[lane] / 4));
        const double swell = charges * cube[lane] * e[lane] * (1 + t[lane]) / -2;
        own[lane] += pull * x, own[TILE + lane] += pull * y, own[2 * TILE + lane] += pull * z;
        own[3 * TILE + lane] += swell * ROW(SIZE)[j];
        out[j] -= back * pull * x, out[n + j] -= back * pull * y, out[2 * n + j] -= back * pull * z;
        out[3 * n + j] += back * swell * ROW(SIZE)[i];
    }
}

/* The square of the distance between a box and a node's. */
ALWAYS_INLINE double gap2(const double *low, const double *high, const Node *node)
{
    double sum = 0;
    for (int axis = 0; axis < 3; axis++) {
        double above = low[axis] - node->high[axis], below = node->low[axis] - high[axis];
        double gap = above > below ? above : below;
        sum += gap > 0 ? gap * gap : 0;
    }
    return sum;
}

/* List the leaves in range of `leaf`, up to that one itself. */
static int64_t near_leaves(const Job *job, const Node *leaf, const Node **found)
{
    int64_t count = 0;
    for (const Node *node = job->nodes; node <= leaf;) {
        int near = gap2(leaf->low, leaf->high, node) <= job->range * leaf->size * node->size;
        if (near && node->tiles == 1)
            found[count++] = node;
        node += near ? 1 : 2 * node->tiles - 1;
    }
    return count;
}

ALWAYS_INLINE void screen_tile(ARGUMENTS(double), const Job *job, double gap, int slope, int split)
{
    const double widest2 = job->widest * job->widest, near2 = NEAR_RADII * NEAR_RADII * widest2;
    if (gap > FAR_RADII * FAR_RADII * widest2)
        screening(data, n, i, first, back, own, out, slope, split, FAR_TERMS, near2, job->beta2);
    else
        screening(data, n, i, first, back, own, out, slope, split, NEAR_TERMS, near2, job->beta2);
    if (gap < near2)
        close_screening(data, n, i, first, back, own, out, slope, split, near2, job->beta2);
}

ALWAYS_INLINE void visit_float(ARGUMENTS(float), const Job *job, double gap, int split)
{
    potential_float(data, n, i, first, back, own, out, split);
}

ALWAYS_INLINE void visit_double(ARGUMENTS(double), const Job *job, double gap, int split)
{
    if (job->kind == SCREENING)
        screen_tile(data, n, i, first, back, own, out, job, gap, 0, split);
    else if (job->kind == SCREENING_GRADIENT)
        screen_tile(data, n, i, first, back, own, out, job, gap, 1, split);
    else if (job->kind == POTENTIAL)
        potential_double(data, n, i, first, back, own, out, split);
    else
        interaction_gradient(data, n, i, first, back, own, out, split);
}

/* Add to `out` (width, n) the pairs of a leaf with itself and with all earlier ones. */
#define DEFINE_SWEEP(real)                                                                        \
    static void sweep_##real(const Job *job, const Node *leaf, const Node **found, int width,     \
                             real *out)                                                           \
    {                                                                                             \
        const real *data = job->data;                                                             \
        const int64_t n = job->n, count = near_leaves(job, leaf, found);                          \
        for (int64_t i = TILE * leaf->first; i < TILE * (leaf->first + 1); i++) {                 \
            const double at[3] = {ROW(X)[i], ROW(Y)[i], ROW(Z)[i]};                               \
            real own[4 * TILE] = {0};                                                             \
            for (const Node **node = found; node < found + count; node++) {                       \
                const double gap = gap2(at, at, *node);                                           \
                const int64_t first = TILE * (*node)->first;                                      \
                if (!job->split)                                                                  \
                    visit_##real(data, n, i, first, *node != leaf, own, out, job, gap, 0);        \
                else if (gap <= job->range * ROW(SIZE)[i] * (*node)->size)                        \
                    visit_##real(data, n, i, first, *node != leaf, own, out, job, gap, 1);        \
            }                                                                                     \
            for (int row = 0; row < width; row++) {                                               \
                real sum = 0;                                                                     \
                _Pragma("omp simd reduction(+ : sum)") for (int lane = 0; lane < TILE; lane++)    \
                    sum += own[row * TILE + lane];                                                \
                out[row * n + i] += sum;                                                          \
            }                                                                                     \
        }                                                                                         \
    }
DEFINE_SWEEP(double)
DEFINE_SWEEP(float)

/* Row i of the matrix 1 / f, for `data` with the rows up to INVERSE. */
static inline void interaction_row(const double *data, int64_t n, int64_t i, double *row)
{
    const int64_t first = 0;
#pragma omp simd
    for (int64_t lane = 0; lane < n; lane++) {
        SEPARATION(double);
        const double e = decay_double(r2 * ROW(INVERSE)[j] * (ROW(INVERSE)[i] / 4));
        row[j] = 1 / sqrt(r2 + ROW(SIZE)[i] * ROW(SIZE)[j] * e);
    }
}

#endif
