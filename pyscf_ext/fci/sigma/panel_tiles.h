/* Same-spin micro-kernels; tiles.h includes this for double and for float. */

ALWAYS_INLINE void NAME(family_tile)(int m, VEC *out, const int64_t *targets, const VEC *in,
                                     const int64_t *sources, int64_t count, const REAL *strip)
{
    VEC tile[ROW_TILE][2] = {0};
    for (int64_t j = 0; j < count; j++) {
        const VEC *x = in + sources[j];
        UNROLLED for (int i = 0; i < m; i++) {
            tile[i][0] += strip[j * ROW_TILE + i] * x[0];
            tile[i][1] += strip[j * ROW_TILE + i] * x[1];
        }
    }
    UNROLLED for (int i = 0; i < m; i++) {
        out[targets[i]] += tile[i][0];
        out[targets[i] + 1] += tile[i][1];
    }
}

/* out[row i] += sum_j sign i * sign j * matrix[added i][added j] in[row j] for the members (row,
   added, sign) of a family. Rows have `width` reals. `following` members, of the next family, are
   prefetched. `rows` and `strip` are scratch for `count` and `count * ROW_TILE` values. */
KERNEL void NAME(apply_family)(REAL *out, const REAL *in, int64_t width, const REAL *matrix,
                                      int64_t stride, const int32_t *members, int64_t count,
                                      int64_t following, int64_t *rows, REAL *strip)
{
    width /= (int64_t)(sizeof(VEC) / sizeof(REAL));
    for (int64_t j = 0; j < count; j++)
        rows[j] = members[3 * j] * width;
    for (int64_t first = 0; first < count; first += ROW_TILE) {
        int64_t m = count - first < ROW_TILE ? count - first : ROW_TILE, ahead[ROW_TILE];
        const REAL *line[ROW_TILE];
        REAL sign[ROW_TILE];
        UNROLLED for (int i = 0; i < ROW_TILE; i++) {
            const int32_t *member = members + 3 * (i < m ? first + i : first);
            line[i] = matrix + member[1] * stride, sign[i] = member[2];
            ahead[i] = (first + i < following ? members[3 * (count + first + i)] : *member) * width;
        }
        for (int64_t j = 0; j < count; j++) {
            int64_t added = members[3 * j + 1];
            REAL column_sign = members[3 * j + 2];
            UNROLLED for (int i = 0; i < ROW_TILE; i++)
                strip[j * ROW_TILE + i] = column_sign * sign[i] * line[i][added];
        }
        for (int64_t c = 0; c < width; c += 2) {
            UNROLLED for (int i = 0; i < ROW_TILE; i++) {
                __builtin_prefetch((const VEC *)in + ahead[i] + c, 0, 2);
                __builtin_prefetch((const VEC *)out + ahead[i] + c, 0, 2);
            }
#define TILE(m)                                                                                    \
    NAME(family_tile)(m, (VEC *)out + c, rows + first, (const VEC *)in + c, rows, count, strip)
            m == 6 ? TILE(6) : m == 5 ? TILE(5) : m == 4 ? TILE(4)
                   : m == 3 ? TILE(3) : m == 2 ? TILE(2) : TILE(1);
#undef TILE
        }
    }
}

ALWAYS_INLINE void NAME(weighted_tile)(int n, VEC *out, const VEC *in, int64_t width,
                                       const VEC *weights, const VEC *own, const int32_t *pair,
                                       const int32_t *i, const int32_t *members, int64_t count)
{
    VEC sum[6] = {0}, factor[6] = {0};
    for (const int32_t *j = members; j < members + 3 * count; j += 3) {
        const VEC *x = in + j[0] * width, *w = weights + pair[j[1]] * width;
        REAL sign = j[2];
        UNROLLED for (int c = 0; c < n; c++) sum[c] += sign * w[c] * x[c];
        if (own)
            UNROLLED for (int c = 0; c < n; c++) factor[c] += own[pair[j[1]] * width + c];
    }
    UNROLLED for (int c = 0; c < n; c++)
        out[i[0] * width + c] += (REAL)i[2] * sum[c] + factor[c] * in[i[0] * width + c];
}

/* For the members (row, orbital, sign) of a family, column by column:
   out[row i] += sum_j sign i * sign j * weights[ij] in[row j] + sum_j own[ij] in[row i],
   where ij = pair[orbital i][orbital j]. `own` may be NULL. `following` is as above. */
KERNEL void NAME(apply_weighted)(REAL *out, const REAL *in, int64_t width, const REAL *weights,
                                 const REAL *own, const int32_t *pair, int64_t norb,
                                 const int32_t *members, int64_t count, int64_t following)
{
    width /= (int64_t)(sizeof(VEC) / sizeof(REAL));
    for (int64_t c = 0, n; c < width; c += n) {
        n = width - c >= 6 ? 6 : 2;
        for (int64_t k = 0; k < count; k++) {
            const int32_t *i = members + 3 * k;
            int64_t ahead = i[k < following ? 3 * count : 0] * width + c;
#define TILE(n)                                                                                    \
    (NAME(prefetch)((const VEC *)in + ahead, n), NAME(prefetch)((const VEC *)out + ahead, n),      \
     NAME(weighted_tile)(n, (VEC *)out + c, (const VEC *)in + c, width, (const VEC *)weights + c,  \
                         own ? (const VEC *)own + c : NULL, pair + i[1] * norb, i, members, count))
            n == 6 ? TILE(6) : TILE(2);
#undef TILE
        }
    }
}
