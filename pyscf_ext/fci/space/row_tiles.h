/* Transposing copies; rows.h includes this for double and for float. */

/* out[j * stride + i] = signs[i] * rows[i][j] for j from start to stop. */
KERNEL void NAME(gather_rows)(REAL *out, int64_t stride, double *const *rows,
                                     const int32_t *signs, int64_t nrows, int64_t start,
                                     int64_t stop)
{
    int64_t tiled_rows = nrows & ~3, tiled_stop = start + ((stop - start) & ~3);
    for (int64_t i = 0; i < tiled_rows; i += 4) {
        const double *row[4] = {rows[i], rows[i + 1], rows[i + 2], rows[i + 3]};
        REAL4 sign = {signs[i], signs[i + 1], signs[i + 2], signs[i + 3]}, x[4];
        for (int64_t j = start; j < tiled_stop; j += 4) {
            UNROLLED for (int k = 0; k < 4; k++)
                x[k] = __builtin_convertvector(*(const double4 *)(row[k] + j), REAL4);
            TRANSPOSE4(REAL4, x);
            UNROLLED for (int k = 0; k < 4; k++)
                *(REAL4 *)(out + (j + k) * stride + i) = sign * x[k];
        }
    }
    for (int64_t i = 0; i < nrows; i++)
        for (int64_t j = i < tiled_rows ? tiled_stop : start; j < stop; j++)
            out[j * stride + i] = signs[i] * rows[i][j];
}

/* rows[i][j] += signs[i] * in[j * stride + i]; a row may be named more than once. */
KERNEL void NAME(scatter_rows)(const REAL *in, int64_t stride, double *const *rows,
                                      const int32_t *signs, int64_t nrows, int64_t start,
                                      int64_t stop)
{
    int64_t tiled_rows = nrows & ~3, tiled_stop = start + ((stop - start) & ~3);
    for (int64_t i = 0; i < tiled_rows; i += 4) {
        double *row[4] = {rows[i], rows[i + 1], rows[i + 2], rows[i + 3]};
        REAL4 sign = {signs[i], signs[i + 1], signs[i + 2], signs[i + 3]}, x[4];
        for (int64_t j = start; j < tiled_stop; j += 4) {
            UNROLLED for (int k = 0; k < 4; k++)
                x[k] = sign * *(const REAL4 *)(in + (j + k) * stride + i);
            TRANSPOSE4(REAL4, x);
            UNROLLED for (int k = 0; k < 4; k++)
                *(double4 *)(row[k] + j) += (double4){x[k][0], x[k][1], x[k][2], x[k][3]};
        }
    }
    for (int64_t i = 0; i < nrows; i++)
        for (int64_t j = i < tiled_rows ? tiled_stop : start; j < stop; j++)
            rows[i][j] += signs[i] * in[j * stride + i];
}
