/* Opposite-spin micro-kernels; tiles.h includes this for double and for float. Every element of
   `in`, `out` and `blocks` is an aligned vector whose lanes never mix. A link is (I, J, code): it
   takes the block code / 2, and has the sign -1 if its code is odd. */

static const REAL NAME(signs)[2] = {1, -1};

ALWAYS_INLINE void NAME(prefetch)(const VEC *row, int64_t n)
{
    OPAQUE(row);
    UNROLLED for (size_t byte = 0; byte < n * sizeof(VEC); byte += 64)
        __builtin_prefetch((const char *)row + byte);
}

/* Row p of t = v x, for the packed upper triangle v. Rows must come in order. Returns the next. */
ALWAYS_INLINE const VEC *NAME(triangle_row)(int n, int p, VEC *t, const VEC *x, const VEC *v)
{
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
    return v;
}

ALWAYS_INLINE void NAME(paired_link)(int n, REAL sign, VEC *out_i, VEC *out_j, const VEC *in_i,
                                     const VEC *in_j, const VEC *v, const VEC *next_i,
                                     const VEC *next_j)
{
    VEC x[STRIP], t[STRIP];
    UNROLLED for (int q = 0; q < n; q++) {
        x[q] = in_i[q] + sign * in_j[q];
        IN_REGISTER(x[q]);
    }
    UNROLLED for (int p = 0; p < n; p++) {
        if ((!SEPARATE_ADDERS || n < 6) && p * sizeof(VEC) % 64 == 0)
            __builtin_prefetch(next_i + p), __builtin_prefetch(next_j + p);
        v = NAME(triangle_row)(n, p, t, x, v);
        out_i[p] += t[p];
        out_j[p] += sign * t[p];
    }
}

ALWAYS_INLINE void NAME(paired)(int n, VEC *out, const VEC *in, const VEC *blocks,
                                const int32_t *links, int64_t count)
{
    const int ahead = n > 4 ? 3 : 6;
    for (const int32_t *end = links + 3 * count; links < end; links += 3) {
        const VEC *in_i = ROW(in, links[0], n), *in_j = ROW(in, links[1], n);
        const VEC *v = ROW(blocks, links[2] >> 1, n * (n + 1) / 2);
        const VEC *next_i = ROW(in, links[3 * ahead], n), *next_j = ROW(in, links[3 * ahead + 1], n);
        VEC *out_i = ROW(out, links[0], n), *out_j = ROW(out, links[1], n);
#define LINK(sign) NAME(paired_link)(n, sign, out_i, out_j, in_i, in_j, v, next_i, next_j)
        !SEPARATE_ADDERS || n < 6 ? LINK(NAME(signs)[links[2] & 1])
        : links[2] & 1            ? LINK(-1)
                                  : LINK(1);
#undef LINK
    }
}

/* out_p += factor v in_q and out_q += factor v.T in_p, for v[p * stride + q]. */
ALWAYS_INLINE void NAME(strip)(int nq, int64_t np, VEC *out_p, const VEC *in_p, VEC *out_q,
                               const VEC *in_q, const VEC *v, int64_t stride, REAL factor)
{
    VEC x[STRIP], u[STRIP];
    UNROLLED for (int q = 0; q < nq; q++) x[q] = in_q[q], u[q] = out_q[q];
    for (int64_t p = 0; p < np; p++, v += stride) {
        VEC y = factor * in_p[p], t[2];
        OPAQUE(v);
        UNROLLED for (int q = 0; q < nq; q++) {
            VEC value = v[q];
            IN_REGISTER(value);
            t[q % 2] = q > 1 ? t[q % 2] + value * x[q] : value * x[q];
            u[q] += value * y;
        }
        out_p[p] += factor * (nq > 1 ? t[0] + t[1] : t[0]);
    }
    UNROLLED for (int q = 0; q < nq; q++) out_q[q] = u[q];
}

/* `strip` for any nq. */
KERNEL void NAME(strips)(int64_t nq, int64_t np, VEC *out_p, const VEC *in_p, VEC *out_q,
                         const VEC *in_q, const VEC *v, REAL factor)
{
    for (int64_t q = 0, n; q < nq; q += n) {
        n = nq - q > 2 * STRIP ? STRIP : nq - q > STRIP ? (nq - q) / 2 : nq - q;
#define CASE(n)                                                                                    \
    case n:                                                                                        \
        NAME(strip)(n, np, out_p, in_p, out_q + q, in_q + q, v + q, nq, factor);                   \
        break;
        switch (n) { UP_TO_STRIP(CASE) }
#undef CASE
    }
}

/* t += v x, for a triangle of n <= STRIP rows. */
KERNEL void NAME(triangle)(int64_t n, VEC *out, const VEC *in, const VEC *v)
{
    VEC x[STRIP], t[STRIP];
#define CASE(n)                                                                                    \
    case n:                                                                                        \
        UNROLLED for (int q = 0; q < n; q++) x[q] = in[q];                                         \
        UNROLLED for (int p = 0; p < n; p++) v = NAME(triangle_row)(n, p, t, x, v), out[p] += t[p];\
        break;
    switch (n) { UP_TO_STRIP(CASE) }
#undef CASE
}

/* For each link (I, J): t = block (in[I] +- in[J]), out[I] += t, out[J] +-= t. That is both
   directions of the link for one product, plus block in[I] and block in[J], which the caller
   cancels. A symmetric n x n block is stored in bands of STRIP rows: the upper triangle of each,
   and then the rest of those rows, transposed. `scratch` has 2 n vectors. */
KERNEL void NAME(apply_paired)(REAL *out_, const REAL *in_, int64_t n, const REAL *blocks_,
                               const int32_t *links, int64_t count, REAL *scratch)
{
    VEC *out = (VEC *)out_, *x = (VEC *)scratch, *t = x + n;
    const VEC *in = (const VEC *)in_, *blocks = (const VEC *)blocks_;
#define CASE(n)                                                                                    \
    case n:                                                                                        \
        NAME(paired)(n, out, in, blocks, links, count);                                            \
        return;
    switch (n) { UP_TO_STRIP(CASE) }
#undef CASE
    for (const int32_t *end = links + 3 * count; links < end; links += 3) {
        const VEC *in_i = ROW(in, links[0], n), *in_j = ROW(in, links[1], n);
        const VEC *next_i = ROW(in, links[3], n), *next_j = ROW(in, links[4], n);
        VEC *out_i = ROW(out, links[0], n), *out_j = ROW(out, links[1], n);
        const VEC *v = blocks + (links[2] >> 1) * (n * (n + 1) / 2);
        REAL sign = NAME(signs)[links[2] & 1];
        for (int64_t q = 0; q < n; q++) {
            x[q] = in_i[q] + sign * in_j[q], t[q] = (VEC){0};
            __builtin_prefetch(out_i + q, 0, 2), __builtin_prefetch(out_j + q, 0, 2);
        }
        for (int64_t p = 0; p < n; p += STRIP) {
            int64_t m = n - p < STRIP ? n - p : STRIP, rest = n - p - m;
            NAME(triangle)(m, t + p, x + p, v);
            v += m * (m + 1) / 2;
            if (rest)
                NAME(strips)(m, rest, t + p + m, x + p + m, t + p, x + p, v, 1);
            v += m * rest;
        }
        for (int64_t q = 0; q < n; q++) {
            out_i[q] += t[q], out_j[q] += sign * t[q];
            __builtin_prefetch(next_i + q), __builtin_prefetch(next_j + q);
        }
    }
}

ALWAYS_INLINE void NAME(crossed)(int64_t nq, int64_t np, VEC *out_p, const VEC *in_p, VEC *out_q,
                                 const VEC *in_q, const VEC *blocks, const int32_t *links,
                                 int swap, int64_t count)
{
    const int ahead = nq > 4 ? 2 : 4;
    for (const int32_t *end = links + 3 * count; links < end; links += 3) {
        const VEC *x = ROW(in_p, links[swap], np), *y = ROW(in_q, links[!swap], nq);
        const VEC *v = ROW(blocks, links[2] >> 1, np * nq);
        VEC *t = ROW(out_p, links[swap], np), *u = ROW(out_q, links[!swap], nq);
        REAL sign = NAME(signs)[links[2] & 1];
        if (nq > STRIP) {
            NAME(strips)(nq, np, t, x, u, y, v, sign);
            continue;
        }
        if (nq > 2) {
            NAME(prefetch)(ROW(in_q, links[3 * ahead + !swap], nq), nq);
            NAME(prefetch)(ROW(out_q, links[3 * ahead + !swap], nq), nq);
            __builtin_prefetch(in_p + links[3 * ahead + swap] * np);
            __builtin_prefetch(out_p + links[3 * ahead + swap] * np);
        }
        NAME(strip)(nq, np, t, x, u, y, v, nq, sign);
    }
}

/* For each link (I, J) between two irreps, or (J, I) with `swap`, and block[p][q] with np <= nq:
   out_p[I] += +-block in_q[J] and out_q[J] += +-block.T in_p[I]. */
KERNEL void NAME(apply_crossed)(REAL *out_p, const REAL *in_p, int64_t np, REAL *out_q,
                                const REAL *in_q, int64_t nq, const REAL *blocks,
                                const int32_t *links, int swap, int64_t count)
{
#define CROSSED(nq, np)                                                                            \
    NAME(crossed)(nq, np, (VEC *)out_p, (const VEC *)in_p, (VEC *)out_q, (const VEC *)in_q,        \
                  (const VEC *)blocks, links, swap, count)
#define CASE(n)                                                                                    \
    case n:                                                                                        \
        n == 1 || (n <= 3 && np == 1) ? CROSSED(n, 1) : n == 2 ? CROSSED(n, 2) : CROSSED(n, np);   \
        return;
    switch (nq) { UP_TO_STRIP(CASE) }
    if (nq > STRIP)
        CROSSED(nq, np);
#undef CASE
#undef CROSSED
}
