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

ALWAYS_INLINE void NAME(stored_columns)(int n, VEC *out, const VEC *in, int64_t width,
                                        const int32_t *rows, const uint8_t *columns,
                                        const REAL *values)
{
    for (; rows[1]; rows += 2) {
        VEC sum[STORED_TILE], *target = ROW(out, rows[0], width);
        NAME(prefetch)(out + rows[4] * width, n);
        UNROLLED for (int c = 0; c < n; c++) sum[c] = target[c];
        for (int64_t k = 0; k < rows[1]; k++) {
            const VEC *x = ROW(in, columns[k], width);
            UNROLLED for (int c = 0; c < n; c++) sum[c] += values[k] * x[c];
        }
        columns += rows[1], values += rows[1];
        UNROLLED for (int c = 0; c < n; c++) target[c] = sum[c];
    }
}

/* out += one block of `_stored.build` times `in`, which starts at the block's first column. */
KERNEL void NAME(apply_stored)(REAL *out, const REAL *in, int64_t width, const int32_t *rows,
                               const uint8_t *columns, const REAL *values)
{
    width /= LANES;
#define COLUMNS(n, width)                                                                          \
    NAME(stored_columns)(n, (VEC *)out + c, (const VEC *)in + c, width, rows, columns, values)
    for (int64_t c = 0; c < width; c += STORED_TILE)
        width == STORED_TILE       ? COLUMNS(STORED_TILE, STORED_TILE)
        : width - c >= STORED_TILE ? COLUMNS(STORED_TILE, width)
        : width - c == 6           ? COLUMNS(6, width)
        : width - c == 4           ? COLUMNS(4, width)
                                   : COLUMNS(2, width);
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
        VEC sum[WEIGHTED_TILE], factor[WEIGHTED_TILE], *target = ROW(out, members[3 * i], width);
        UNROLLED for (int c = 0; c < n; c++) sum[c] = factor[c] = (VEC){0};
        NAME(prefetch)(in + ahead, n), NAME(prefetch)(out + ahead, n);
        const VEC *y = x, *self = ROW(x, i, n);
        for (const int32_t *j = members; j < members + 3 * count; j += 3, y += n) {
            int64_t at = line[j[1]];
            const VEC *w = ROW(weights, at, WEIGHTED_TILE);
            OPAQUE(y);
            UNROLLED for (int c = 0; c < n; c++) sum[c] += w[c] * y[c];
            if (own) {
                w = ROW(own, at, WEIGHTED_TILE);
                UNROLLED for (int c = 0; c < n; c++) factor[c] += w[c];
            }
        }
        REAL sign = members[3 * i + 2];
        UNROLLED for (int c = 0; c < n; c++)
            target[c] += sign * (own ? sum[c] + factor[c] * self[c] : sum[c]);
    }
}

/* For the members of each family of one orbital, in the first `columns` columns:
   out[row i] += sum_j sign i * sign j * weights[ij] in[row j] + sum_j own[ij] in[row i],
   where ij = pair[orbital i][orbital j]. A row of the weights, and `columns` at most, has
   WEIGHTED_TILE vectors. `own` may be NULL. `scratch` has such a row for each member. */
KERNEL void NAME(apply_weighted)(REAL *out, const REAL *in, int64_t width, int64_t columns,
                                 const REAL *weights, const REAL *own, const int32_t *pair,
                                 int64_t norb, const int32_t *members, const int64_t *start,
                                 int64_t nparents, REAL *scratch)
{
#define COLUMNS(n, own)                                                                            \
    NAME(weighted_columns)(n, (VEC *)out, (const VEC *)in, width / LANES, (const VEC *)weights,    \
                           (const VEC *)own, pair, norb, members + 3 * start[k],                   \
                           start[k + 1] - start[k], start[nparents] - start[k + 1], (VEC *)scratch)
    for (int64_t k = 0; k < nparents; k++)
        columns < WEIGHTED_TILE * LANES ? COLUMNS(2, own)
        : own                           ? COLUMNS(WEIGHTED_TILE, own)
                                        : COLUMNS(WEIGHTED_TILE, NULL);
#undef COLUMNS
}
