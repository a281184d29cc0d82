/* Same-spin micro-kernels; tiles.h includes this for double and for float. A member of a family is
   (row, orbital or pair added, sign). Rows have `width` reals: an even number of vectors. */

ALWAYS_INLINE void NAME(family_tile)(int m, int n, VEC *out, int64_t width, const REAL *matrix,
                                     int64_t stride, const int32_t *rows, const int32_t *members,
                                     int64_t count, const VEC *x)
{
    VEC tile[ROW_TILE][COLUMN_TILE];
    const REAL *line[ROW_TILE];
    UNROLLED for (int i = 0; i < m; i++) {
        line[i] = ROW(matrix, rows[3 * i + 1], stride);
        NAME(prefetch)(out + rows[3 * i] * width, n);
        UNROLLED for (int c = 0; c < n; c++) tile[i][c] = (VEC){0};
    }
    for (const int32_t *end = members + 3 * count; members < end; members += 3, x += n) {
        int64_t added = members[1];
        VEC y[COLUMN_TILE];
        OPAQUE(x);
        UNROLLED for (int c = 0; c < n; c++) {
            y[c] = x[c];
            IN_REGISTER(y[c]);
        }
        UNROLLED for (int i = 0; i < m; i++)
            UNROLLED for (int c = 0; c < n; c++) tile[i][c] += line[i][added] * y[c];
    }
    UNROLLED for (int i = 0; i < m; i++) {
        VEC *target = ROW(out, rows[3 * i], width);
        REAL sign = rows[3 * i + 2];
        UNROLLED for (int c = 0; c < n; c++) target[c] += sign * tile[i][c];
    }
}

ALWAYS_INLINE void NAME(family_columns)(int n, VEC *out, const VEC *in, int64_t width,
                                        const REAL *matrix, int64_t stride, const int32_t *members,
                                        int64_t count, int64_t following, VEC *x)
{
    for (int64_t j = 0; j < count; j++) {
        const VEC *row = ROW(in, members[3 * j], width);
        REAL sign = members[3 * j + 2];
        VEC *copy = ROW(x, j, n);
        UNROLLED for (int c = 0; c < n; c++) copy[c] = sign * row[c];
    }
    for (int64_t first = 0, m; first < count; first += m) {
        int64_t left = count - first; /* a short last tile would wait for its own sums */
        m = left >= 2 * ROW_TILE ? ROW_TILE : left > ROW_TILE ? (left + 1) / 2 : left;
        for (int64_t j = first; j < first + m && j < following; j++)
            NAME(prefetch)(in + members[3 * (count + j)] * width, n);
#define TILE(m)                                                                                    \
    NAME(family_tile)(m, n, out, width, matrix, stride, members + 3 * first, members, count, x)
        m == 6 ? TILE(6) : m == 5 ? TILE(5) : m == 4 ? TILE(4)
               : m == 3 ? TILE(3) : m == 2 ? TILE(2) : TILE(1);
#undef TILE
    }
}

/* out[row i] += sum_j sign i * sign j * matrix[added i][added j] in[row j] for the members of a
   family. `following` members, of the next families, may be prefetched. `scratch` has
   count * COLUMN_TILE vectors. */
KERNEL void NAME(apply_family)(REAL *out, const REAL *in, int64_t width, const REAL *matrix,
                               int64_t stride, const int32_t *members, int64_t count,
                               int64_t following, REAL *scratch)
{
    width /= LANES;
#define COLUMNS(n)                                                                                 \
    NAME(family_columns)(n, (VEC *)out + c, (const VEC *)in + c, width, matrix, stride, members,   \
                         count, following, (VEC *)scratch)
    for (int64_t c = 0; c < width; c += COLUMN_TILE)
        COLUMN_TILE == 2 || width - c >= COLUMN_TILE ? COLUMNS(COLUMN_TILE) : COLUMNS(2);
#undef COLUMNS
}

ALWAYS_INLINE void NAME(weighted_columns)(int n, VEC *out, const VEC *in, int64_t width,
                                          const VEC *weights, const VEC *own, const int32_t *pair,
                                          int64_t norb, const int32_t *members, int64_t count,
                                          int64_t following, VEC *x)
{
    for (int64_t j = 0; j < count; j++) {
        const VEC *row = ROW(in, members[3 * j], width);
        REAL sign = members[3 * j + 2];
        VEC *copy = ROW(x, j, n);
        UNROLLED for (int c = 0; c < n; c++) copy[c] = sign * row[c];
    }
    for (int64_t i = 0; i < count; i++) {
        const int32_t *line = pair + members[3 * i + 1] * norb;
        int64_t ahead = members[3 * (i < following ? count + i : i)] * width;
        VEC sum[COLUMN_TILE], factor[COLUMN_TILE], *target = ROW(out, members[3 * i], width);
        UNROLLED for (int c = 0; c < n; c++) sum[c] = factor[c] = (VEC){0};
        NAME(prefetch)(in + ahead, n), NAME(prefetch)(out + ahead, n);
        const VEC *y = x, *self = ROW(x, i, n);
        for (const int32_t *j = members; j < members + 3 * count; j += 3, y += n) {
            int64_t at = line[j[1]];
            const VEC *w = ROW(weights, at, width);
            OPAQUE(y);
            UNROLLED for (int c = 0; c < n; c++) sum[c] += w[c] * y[c];
            if (own) {
                w = ROW(own, at, width);
                UNROLLED for (int c = 0; c < n; c++) factor[c] += w[c];
            }
        }
        REAL sign = members[3 * i + 2];
        UNROLLED for (int c = 0; c < n; c++) target[c] += sign * (sum[c] + factor[c] * self[c]);
    }
}

/* For the members of a family of one orbital, column by column:
   out[row i] += sum_j sign i * sign j * weights[ij] in[row j] + sum_j own[ij] in[row i],
   where ij = pair[orbital i][orbital j]. `own` may be NULL. The rest is as above. */
KERNEL void NAME(apply_weighted)(REAL *out, const REAL *in, int64_t width, const REAL *weights,
                                 const REAL *own, const int32_t *pair, int64_t norb,
                                 const int32_t *members, int64_t count, int64_t following,
                                 REAL *scratch)
{
    width /= LANES;
#define COLUMNS(n)                                                                                 \
    NAME(weighted_columns)(n, (VEC *)out + c, (const VEC *)in + c, width,                          \
                           (const VEC *)weights + c, own ? (const VEC *)own + c : NULL, pair,      \
                           norb, members, count, following, (VEC *)scratch)
    for (int64_t c = 0; c < width; c += COLUMN_TILE)
        COLUMN_TILE == 2 || width - c >= COLUMN_TILE ? COLUMNS(COLUMN_TILE) : COLUMNS(2);
#undef COLUMNS
}
