/* Transposing copies; rows.h includes this for double and for float. The rows hold doubles or, with
   `narrow`, the type of the buffer. */

ALWAYS_INLINE void NAME(transpose)(VEC *x)
{
    UNROLLED for (int stage = 0; stage < __builtin_ctz(LANES); stage++) {
        VEC y[LANES];
        UNROLLED for (int k = 0; k < LANES / 2; k++) {
            y[2 * k] = ZIP(x[k], x[k + LANES / 2], 0);
            y[2 * k + 1] = ZIP(x[k], x[k + LANES / 2], 1);
        }
        UNROLLED for (int k = 0; k < LANES; k++) x[k] = y[k];
    }
}

ALWAYS_INLINE VEC NAME(load_signs)(const int32_t *signs)
{
    VEC sign;
    for (int k = 0; k < LANES; k++)
        sign[k] = signs[k];
    return sign;
}

/* out[j * stride + i] = signs[i] * rows[i][j] for j from start to stop. */
KERNEL void NAME(gather_rows)(REAL *out, int64_t stride, char *const *rows, int narrow,
                              const int32_t *signs, int64_t nrows, int64_t start, int64_t stop)
{
    int64_t i = 0;
    narrow &= sizeof(REAL) < sizeof(double);
    for (; i + LANES <= nrows && stop - start >= LANES; i += LANES) {
        VEC sign = NAME(load_signs)(signs + i), x[LANES];
        for (int64_t next = start; next < stop; next += LANES) {
            int64_t j = next + LANES <= stop ? next : stop - LANES; /* the last tile overlaps */
            if (narrow)
                UNROLLED for (int k = 0; k < LANES; k++) {
                    const REAL *at = (const REAL *)rows[i + k] + j;
                    x[k] = *(const NAME(unaligned) *)at;
                    __builtin_prefetch(at + 3 * LANES);
                }
            else
                UNROLLED for (int k = 0; k < LANES; k++) {
                    const double *at = (const double *)rows[i + k] + j;
                    x[k] = __builtin_convertvector(*(const NAME(wide) *)at, VEC);
                    __builtin_prefetch(at + 3 * LANES);
                }
            NAME(transpose)(x);
            UNROLLED for (int k = 0; k < LANES; k++)
                *(NAME(unaligned) *)(out + (j + k) * stride + i) = sign * x[k];
        }
    }
    for (; i < nrows; i++)
        for (int64_t j = start; j < stop; j++)
            out[j * stride + i] =
                signs[i] * (narrow ? ((const REAL *)rows[i])[j] : ((const double *)rows[i])[j]);
}

/* rows[i][j] += signs[i] * in[j * stride + i]; a row may be named more than once. */
KERNEL void NAME(scatter_rows)(const REAL *in, int64_t stride, char *const *rows, int narrow,
                               const int32_t *signs, int64_t nrows, int64_t start, int64_t stop)
{
    int64_t i = 0;
    narrow &= sizeof(REAL) < sizeof(double);
    for (; i + LANES <= nrows && stop - start >= LANES; i += LANES) {
        VEC sign = NAME(load_signs)(signs + i), x[LANES];
        for (int64_t next = start; next < stop; next += LANES) {
            int64_t j = next + LANES <= stop ? next : stop - LANES;
            UNROLLED for (int k = 0; k < LANES; k++)
                x[k] = sign * *(const NAME(unaligned) *)(in + (j + k) * stride + i);
            if (j < next)
                UNROLLED for (int k = 0; k < LANES; k++) x[k] *= (REAL)(j + k >= next);
            NAME(transpose)(x);
            if (narrow)
                UNROLLED for (int k = 0; k < LANES; k++) {
                    REAL *at = (REAL *)rows[i + k] + j;
                    *(NAME(unaligned) *)at += x[k];
                    __builtin_prefetch(at + 3 * LANES);
                }
            else
                UNROLLED for (int k = 0; k < LANES; k++) {
                    double *at = (double *)rows[i + k] + j;
                    *(NAME(wide) *)at += __builtin_convertvector(x[k], NAME(wide));
                    __builtin_prefetch(at + 3 * LANES);
                }
        }
    }
    for (; i < nrows; i++)
        for (int64_t j = start; j < stop; j++)
            if (narrow)
                ((REAL *)rows[i])[j] += signs[i] * in[j * stride + i];
            else
                ((double *)rows[i])[j] += signs[i] * in[j * stride + i];
}
