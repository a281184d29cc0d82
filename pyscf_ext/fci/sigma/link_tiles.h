/* Opposite-spin micro-kernels; tiles.h includes this for double and for float. Every element of
   `in`, `out` and `block` is an aligned vector whose lanes never mix. */

ALWAYS_INLINE void NAME(prefetch)(const VEC *row, int64_t n)
{
    UNROLLED for (size_t byte = 0; byte < n * sizeof(VEC); byte += 64)
        __builtin_prefetch((const char *)row + byte);
}

/* t[k][i] = sum_q block[q * q_stride + i * p_stride] x[k][q], a tile of a small matrix product. */
ALWAYS_INLINE void NAME(link_tile)(int m, VEC t[LINK_TILE][4], const VEC *const *x, int64_t nq,
                                   const VEC *block, int64_t p_stride, int64_t q_stride)
{
    UNROLLED for (int k = 0; k < LINK_TILE; k++)
        UNROLLED for (int i = 0; i < m; i++) t[k][i] = block[i * p_stride] * x[k][0];
    for (int64_t q = 1; q < nq; q++)
        UNROLLED for (int i = 0; i < m; i++) {
            VEC v = block[q * q_stride + i * p_stride];
            UNROLLED for (int k = 0; k < LINK_TILE; k++) t[k][i] += v * x[k][q];
        }
}

/* y[k] += t and, if z is not NULL, z[k] += sign t; otherwise y[k] += sign t; for t = block x[k]
   and the first `valid` links k. With z, the rows `next` of `in` are prefetched meanwhile. */
ALWAYS_INLINE void NAME(link_product)(VEC *const *y, VEC *const *z, REAL sign, int64_t valid,
                                      int64_t np, const VEC *const *x, int64_t nq,
                                      const VEC *block, int64_t p_stride, int64_t q_stride,
                                      const VEC *in, const int32_t *next)
{
#define TILE(m)                                                                                    \
    do {                                                                                           \
        VEC t[LINK_TILE][4];                                                                       \
        UNROLLED for (int k = 0; k < 2 * LINK_TILE; k++) if (z)                                    \
            NAME(prefetch)(in + next[k] * np + p, m);                                              \
        NAME(link_tile)(m, t, x, nq, block + p * p_stride, p_stride, q_stride);                    \
        UNROLLED for (int k = 0; k < LINK_TILE; k++) if (k < valid)                                \
            UNROLLED for (int i = 0; i < m; i++) {                                                 \
                if (z)                                                                             \
                    y[k][p + i] += t[k][i];                                                        \
                (z ? z : y)[k][p + i] += sign * t[k][i];                                           \
            }                                                                                      \
    } while (0)
    int64_t p = 0;
    for (; p + 4 <= np; p += 4)
        TILE(4);
    if (np - p == 3)
        TILE(3);
    else if (np - p == 2)
        TILE(2);
    else if (np - p == 1)
        TILE(1);
#undef TILE
}

ALWAYS_INLINE void NAME(paired_small)(int n, int negative, VEC *out, const VEC *in,
                                      const VEC *block, const int32_t *links, int64_t count)
{
    const int ahead = n > 4 ? 2 : 8;
    for (const int32_t *end = links + 2 * count; links < end; links += 2) {
        const VEC *in_i = in + (int64_t)links[0] * n, *in_j = in + (int64_t)links[1] * n, *v = block;
        VEC *out_i = out + (int64_t)links[0] * n, *out_j = out + (int64_t)links[1] * n;
        VEC x[MAX_PACKED], t[MAX_PACKED];
        NAME(prefetch)(in + (int64_t)links[2 * ahead] * n, n);
        NAME(prefetch)(in + (int64_t)links[2 * ahead + 1] * n, n);
        UNROLLED for (int q = 0; q < n; q++) {
            x[q] = negative ? in_i[q] - in_j[q] : in_i[q] + in_j[q];
            IN_REGISTER(x[q]);
        }
        UNROLLED for (int p = 0; p < n; p++) {
            t[p] = p ? t[p] + *v * x[p] : *v * x[p];
            v++;
            UNROLLED for (int q = p + 1; q < n; q++) {
                VEC value = *v++;
                IN_REGISTER(value);
                t[p] += value * x[q];
                IN_REGISTER(t[p]);
                t[q] = p ? t[q] + value * x[p] : value * x[p];
                IN_REGISTER(t[q]);
            }
            out_i[p] += t[p];
            out_j[p] += negative ? -t[p] : t[p];
        }
    }
}

/* For each link (I, J): t = block (in[I] +- in[J]), out[I] += t, out[J] +-= t. That is both
   directions of the link for one product, plus block in[I] and block in[J], which the caller
   cancels. The symmetric n x n block is a packed upper triangle if n <= MAX_PACKED.
   `sums` is scratch for LINK_TILE * n vectors. */
KERNEL void NAME(apply_paired)(REAL *out_, const REAL *in_, int64_t n, const REAL *block_,
                                      const int32_t *links, int64_t count, int negative, REAL *sums)
{
    VEC *out = (VEC *)out_;
    const VEC *in = (const VEC *)in_, *block = (const VEC *)block_;
#define SMALL(n)                                                                                   \
    case n:                                                                                        \
        negative ? NAME(paired_small)(n, 1, out, in, block, links, count)                          \
                 : NAME(paired_small)(n, 0, out, in, block, links, count);                         \
        return;
    switch (n) {
        SMALL(1) SMALL(2) SMALL(3) SMALL(4) SMALL(5) SMALL(6) SMALL(7) SMALL(8) SMALL(9) SMALL(10)
    }
#undef SMALL
    REAL sign = negative ? -1 : 1;
    for (; count > 0; count -= LINK_TILE, links += 2 * LINK_TILE) {
        VEC *y[LINK_TILE], *z[LINK_TILE];
        const VEC *x[LINK_TILE];
        UNROLLED for (int k = 0; k < LINK_TILE; k++) {
            const int32_t *link = links + 2 * (k < count ? k : 0);
            VEC *sum = (VEC *)sums + k * n;
            y[k] = out + link[0] * n, z[k] = out + link[1] * n, x[k] = sum;
            for (int64_t q = 0; q < n; q++)
                sum[q] = in[link[0] * n + q] + sign * in[link[1] * n + q];
        }
        NAME(link_product)(y, z, sign, count, n, x, n, block, 1, n, in, links + 2 * LINK_TILE);
    }
}

ALWAYS_INLINE void NAME(crossed_small)(int np, int nq, REAL sign, VEC *out_i, const VEC *in_i,
                                       VEC *out_j, const VEC *in_j, const VEC *block,
                                       const int32_t *links, int64_t count)
{
    for (const int32_t *end = links + 2 * count; links < end; links += 2) {
        int64_t i = (int64_t)links[0] * np, j = (int64_t)links[1] * nq;
        VEC t[4], u[4];
        UNROLLED for (int q = 0; q < nq; q++)
            UNROLLED for (int p = 0; p < np; p++) {
                VEC v = block[q * np + p];
                t[p] = q ? t[p] + v * in_j[j + q] : v * in_j[j + q];
                u[q] = p ? u[q] + v * in_i[i + p] : v * in_i[i + p];
            }
        UNROLLED for (int p = 0; p < np; p++) out_i[i + p] += sign * t[p];
        UNROLLED for (int q = 0; q < nq; q++) out_j[j + q] += sign * u[q];
    }
}

/* For each link (I, J) between two irreps, with block[q][p]:
   out_i[I][p] += +-sum_q block in_j[J][q] and out_j[J][q] += +-sum_p block in_i[I][p]. */
KERNEL void NAME(apply_crossed)(REAL *out_i, const REAL *in_i, int64_t np, REAL *out_j,
                                       const REAL *in_j, int64_t nq, const REAL *block,
                                       const int32_t *links, int64_t count, int negative)
{
    REAL sign = negative ? -1 : 1;
#define SMALL(np, nq)                                                                              \
    NAME(crossed_small)(np, nq, sign, (VEC *)out_i, (const VEC *)in_i, (VEC *)out_j,               \
                        (const VEC *)in_j, (const VEC *)block, links, count)
    if (np <= 4 && nq <= 4) {
        if (nq < 4)
            SWITCH_4_BY_3(SMALL, np, nq);
        else
            np == 4 ? SMALL(4, 4) : np == 3 ? SMALL(3, 4) : np == 2 ? SMALL(2, 4) : SMALL(1, 4);
        return;
    }
#undef SMALL
    for (; count > 0; count -= LINK_TILE, links += 2 * LINK_TILE)
        for (int back = 0; back < 2; back++) {
            int64_t m = back ? nq : np, n = back ? np : nq;
            VEC *y[LINK_TILE];
            const VEC *x[LINK_TILE];
            UNROLLED for (int k = 0; k < LINK_TILE; k++) {
                const int32_t *link = links + 2 * (k < count ? k : 0);
                y[k] = (VEC *)(back ? out_j : out_i) + link[back] * m;
                x[k] = (const VEC *)(back ? in_i : in_j) + link[!back] * n;
            }
            NAME(link_product)(y, NULL, sign, count, m, x, n, (const VEC *)block, back ? np : 1,
                               back ? 1 : np, NULL, NULL);
        }
}
