/* One atom's row of each sum of the generalised Born model. Coordinates hold all x, then all y,
   then all z, n of each. The vectorised loops neither branch nor call a function. */
#ifndef PYSCF_EXT_BORN_H
#define PYSCF_EXT_BORN_H

#include <math.h>
#include <stdint.h>

#include "simd.h"

/* Beyond this many of its radii, a sphere's screening is its series, to a relative 1e-12. */
#define SERIES_RADII 8.0

#define SEPARATION                                                                                 \
    double x = xyz[i] - xyz[j], y = xyz[n + i] - xyz[n + j], z = xyz[2 * n + i] - xyz[2 * n + j];  \
    double r2 = x * x + y * y + z * z

/* exp(-t) for t >= 0, to a relative 1e-13 while it matters. */
ALWAYS_INLINE double decay(double t)
{
    const double rounder = 0x1.8p52;
    t = (t + 700 - fabs(t - 700)) / 2; /* at most 700 */
    double shifted = rounder - t * M_LOG2E, rest = -t - (shifted - rounder) * M_LN2, sum = 1, scale;
#pragma GCC unroll 12
    for (int k = 12; k > 0; k--)
        sum = 1 + sum * rest * (1.0 / k);
    uint64_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&scale, &bits, sizeof bits);
    return sum * scale;
}

/* The integral of 1 / (4 pi d^4) over a sphere of radius s at distance r, where d > rho; or, with
   `slope`, its derivative over r. */
static inline double near_screening(double r, double rho, double s, int slope)
{
    if (r + s <= rho)
        return 0;
    double lower = 1 / fmax(rho, fabs(r - s)), upper = 1 / (r + s);
    double squares = (upper * upper - lower * lower) / 8, logarithm = log(upper / lower) / (4 * r);
    if (slope)
        return ((1 + s * s / (r * r)) * squares - logarithm / r) / r;
    double engulfed = s - r > rho ? 1 / rho - lower : 0;
    return (lower - upper) / 2 + (r - s * s / r) * squares + logarithm + engulfed;
}

ALWAYS_INLINE double far_screening(double inverse_r2, double s, int slope)
{
    double t = s * s * inverse_r2, sum = 0;
#pragma GCC unroll 7
    for (int k = 7; k > 0; k--)
        sum = t * (sum + (slope ? -2.0 * k - 2 : 1) * k / (2 * k + 1));
    return s * inverse_r2 * sum * (slope ? inverse_r2 : 1);
}

/* 1 / r^2 from `reach2` on, and 0 below. */
ALWAYS_INLINE double far_inverse(double r2, double reach2)
{
    return (1 + copysign(1, r2 - reach2)) / 2 / (r2 + 1e-100);
}

static inline double screening_row(const double *xyz, const double *rho, const double *s,
                                   double reach2, int64_t n, int64_t i)
{
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t j = 0; j < n; j++) {
        SEPARATION;
        sum += far_screening(far_inverse(r2, reach2), s[j], 0);
    }
    for (int64_t j = 0; j < n; j++) {
        SEPARATION;
        if (r2 < reach2 && j != i)
            sum += near_screening(sqrt(r2), rho[i], s[j], 0);
    }
    return sum;
}

/* The gradient on atom i of the sum over all atoms of w times their screening. */
static inline void screening_gradient_row(const double *xyz, const double *rho, const double *s,
                                          const double *w, double reach2, int64_t n, int64_t i,
                                          double *out)
{
    double gx = 0, gy = 0, gz = 0;
#pragma omp simd reduction(+ : gx, gy, gz)
    for (int64_t j = 0; j < n; j++) {
        SEPARATION;
        double inverse = far_inverse(r2, reach2);
        double pull = w[i] * far_screening(inverse, s[j], 1) + w[j] * far_screening(inverse, s[i], 1);
        gx += pull * x, gy += pull * y, gz += pull * z;
    }
    for (int64_t j = 0; j < n; j++) {
        SEPARATION;
        if (r2 < reach2 && j != i) {
            double r = sqrt(r2), pull = w[i] * near_screening(r, rho[i], s[j], 1) +
                                        w[j] * near_screening(r, rho[j], s[i], 1);
            gx += pull * x, gy += pull * y, gz += pull * z;
        }
    }
    out[0] = gx, out[1] = gy, out[2] = gz;
}

/* Still's 1 / f, with f^2 = r^2 + R_i R_j exp(-r^2 / (4 R_i R_j)). */
static inline void interaction_row(const double *xyz, const double *radii, int64_t n, int64_t i,
                                   double *row)
{
#pragma omp simd
    for (int64_t j = 0; j < n; j++) {
        SEPARATION;
        double product = radii[i] * radii[j];
        row[j] = 1 / sqrt(r2 + product * decay(r2 / (4 * product)));
    }
}

/* The derivatives of the sum of p_k q_l / f_kl by the position of atom i, and then by its radius. */
static inline void interaction_gradient_row(const double *xyz, const double *radii, const double *p,
                                            const double *q, int64_t n, int64_t i, double *out)
{
    double gx = 0, gy = 0, gz = 0, gr = 0;
#pragma omp simd reduction(+ : gx, gy, gz, gr)
    for (int64_t j = 0; j < n; j++) {
        SEPARATION;
        double product = radii[i] * radii[j], t = r2 / (4 * product), e = decay(t);
        double f2 = r2 + product * e, weight = -(p[i] * q[j] + q[i] * p[j]) / (f2 * sqrt(f2));
        double pull = weight * (1 - e / 4);
        gx += pull * x, gy += pull * y, gz += pull * z;
        gr += weight * e * radii[j] * (1 + t) / 2;
    }
    out[0] = gx, out[1] = gy, out[2] = gz, out[3] = gr;
}

#endif
