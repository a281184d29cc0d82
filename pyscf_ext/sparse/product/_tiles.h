/* Micro-kernels of the block-sparse product.
 *
 * A block of B is cut into tiles of TILE columns, so that one kernel serves every block width.
 * Lanes beyond a tile's width hold junk that is never read back. */
#ifndef PYSCF_EXT_TILES_H
#define PYSCF_EXT_TILES_H

#include <math.h>
#include <stdint.h>

#include "simd.h"

#define prefetch __builtin_prefetch

#define TILE 8
#define GROUP 4 /* entries tested at a time */
#define AHEAD 8 /* tasks by which B is prefetched; the list must be readable that far */
#define STRIP 6 /* rows at a time: 12 sums, 2 rows of B and an element of A fit 16 registers */

/* One product of a block of A and a tile of B. Tasks come in pairs that share the block of A. */
typedef struct {
    const void *b;
    int32_t tile;
    int32_t factor;
} Task;

typedef struct {
    const double *exact;
    const float *rounded;
    int64_t inner;
    int cut; /* the lowest level of B that passes the screen */
} Factor;

/* A tile of B. The entries of a row are sorted by level, and end with GROUP of level -1. */
typedef struct {
    const void *source; /* in a packed matrix, with the lowest bit set if the block is wide */
    int32_t tile;
    int32_t level;
} Entry;

/* The tiles with position[tile] - start < width, modulo 2^32; all of them if `position` is NULL. */
typedef struct {
    const uint32_t *position;
    uint32_t start, width;
} Arc;

/* List the entries down to level `floor` that reach `cut` with their bonus, and lie on the arc in
 * tile `first` or later. Returns their number. With `step`, B is read from `copy`.
 *
 * Branches on these tests cannot be predicted, so every task is written, and kept or not. Each
 * group is read before it is written, since a load may have to wait for a store's address. */
ALWAYS_INLINE int64_t list_entries(const Entry *e, int floor, int cut, const int16_t *bonus,
                                   Arc arc, int32_t first, int32_t factor, const float *copy,
                                   int64_t step, Task *tasks)
{
    Task *task = tasks;
    int last;
    do {
        int32_t tile[GROUP], margin[GROUP]; /* negative if a test fails */
        for (int q = 0; q < GROUP; q++) {
            tile[q] = e[q].tile;
            margin[q] = (e[q].level - floor) | (tile[q] - first);
            if (bonus)
                margin[q] |= e[q].level + bonus[tile[q]] - cut;
            if (arc.position)
                margin[q] |= -(arc.position[tile[q]] - arc.start >= arc.width);
        }
        last = e[GROUP - 1].level;
        for (int q = 0; q < GROUP; q++, copy += step) {
            *task = (Task){step ? (const void *)copy : e[q].source, tile[q], factor};
            task += (uint32_t)~margin[q] >> 31;
        }
        e += GROUP;
    } while (last >= floor);
    return task - tasks;
}

typedef double lanes_double __attribute__((vector_size(VECTOR_BYTES), aligned(8), may_alias));
typedef float lanes_float
    __attribute__((vector_size(VECTOR_BYTES < 32 ? VECTOR_BYTES : 32), aligned(4), may_alias));
typedef float half_lanes __attribute__((vector_size(VECTOR_BYTES / 2), aligned(4), may_alias));

ALWAYS_INLINE lanes_double widened(const float *x)
{
#if defined(__AVX2__) && VECTOR_BYTES == 32 /* GCC would convert the halves apart */
    return __builtin_ia32_cvtps2pd256(*(const half_lanes *)x);
#else
    return __builtin_convertvector(*(const half_lanes *)x, lanes_double);
#endif
}

/* sums[slot[tile]] (m, TILE) += A (m, inner) B (inner, TILE) for each task. A and the sums are
 * `real`, and B is `stored`. ROW(b, wide, size) reads one vector of a block of `size` elements. */
#define DEFINE_RUN(name, real, member, stored, STRIDE, ROW)                                       \
    ALWAYS_INLINE void strip_##name(const int rows, int64_t top, int64_t m, const Task *task,     \
                                    const Task *end, const Factor *factors, const int32_t *slot,  \
                                    const int32_t *strides, real *sums)                           \
    {                                                                                             \
        typedef lanes_##real lanes;                                                               \
        for (; task < end; task += 2) {                                                           \
            const int64_t inner = factors[task->factor].inner;                                    \
            const int64_t stride0 = STRIDE(task[0].tile), stride1 = STRIDE(task[1].tile);         \
            for (int line = 0; line < STRIP * TILE * (int)sizeof(stored); line += 64) {           \
                prefetch((const char *)task[AHEAD].b + line);                                     \
                prefetch((const char *)task[AHEAD + 1].b + line);                                 \
            }                                                                                     \
            for (int lane = 0; lane < TILE; lane += sizeof(lanes) / sizeof(real)) {               \
                if (lane && lane >= stride0 && lane >= stride1)                                   \
                    break;                                                                        \
                const real *a = factors[task->factor].member + top * inner;                       \
                const uintptr_t at0 = (uintptr_t)task[0].b, at1 = (uintptr_t)task[1].b;           \
                const stored *b0 = (const stored *)(at0 & ~(uintptr_t)1) + lane;                  \
                const stored *b1 = (const stored *)(at1 & ~(uintptr_t)1) + lane;                  \
                real *c0 = sums + (slot[task[0].tile] * m + top) * TILE + lane;                   \
                real *c1 = sums + (slot[task[1].tile] * m + top) * TILE + lane;                   \
                lanes sum0[STRIP], sum1[STRIP];                                                   \
                for (int r = 0; r < rows; r++) {                                                  \
                    sum0[r] = *(lanes *)(c0 + r * TILE);                                          \
                    sum1[r] = *(lanes *)(c1 + r * TILE);                                          \
                }                                                                                 \
                const real *last = a + inner;                                                     \
                do {                                                                              \
                    const lanes row0 = ROW(b0, at0 & 1, inner * stride0);                         \
                    const lanes row1 = ROW(b1, at1 & 1, inner * stride1);                         \
                    for (int r = 0; r < rows; r++) {                                              \
                        sum0[r] += a[r * inner] * row0;                                           \
                        sum1[r] += a[r * inner] * row1;                                           \
                    }                                                                             \
                    b0 += stride0;                                                                \
                    b1 += stride1;                                                                \
                } while (++a < last);                                                             \
                for (int r = 0; r < rows; r++) {                                                  \
                    *(lanes *)(c0 + r * TILE) = sum0[r];                                          \
                    *(lanes *)(c1 + r * TILE) = sum1[r];                                          \
                }                                                                                 \
            }                                                                                     \
        }                                                                                         \
    }                                                                                             \
    static void run_##name(int64_t m, const Task *tasks, int64_t count, const Factor *factors,    \
                           const int32_t *slot, const int32_t *strides, real *sums)               \
    {                                                                                             \
        for (int64_t top = 0, left = (m + STRIP - 1) / STRIP; left; left--) {                     \
            const int64_t rows = (m - top) / left;                                                \
            switch (rows) {                                                                       \
                STRIP_CASE(name, 1) STRIP_CASE(name, 2) STRIP_CASE(name, 3)                       \
                STRIP_CASE(name, 4) STRIP_CASE(name, 5) STRIP_CASE(name, 6)                       \
            }                                                                                     \
            top += rows;                                                                          \
        }                                                                                         \
    }
#define STRIP_CASE(name, rows)                                                                    \
    case rows:                                                                                    \
        strip_##name(rows, top, m, tasks, tasks + count, factors, slot, strides, sums);           \
        break;
#define IN_PLACE(tile) strides[tile]
#define COPIED(tile) TILE
#define AS_IT_IS(b, wide, size) *(const lanes *)b
#define BOTH_PARTS(b, wide, size) (widened(b) + (double)(int)(wide) * widened(b + (wide) * size))

DEFINE_RUN(double, double, exact, double, IN_PLACE, AS_IT_IS)
DEFINE_RUN(float, float, rounded, float, COPIED, AS_IT_IS)
DEFINE_RUN(packed_double, double, exact, float, IN_PLACE, BOTH_PARTS)
DEFINE_RUN(packed_float, float, rounded, float, IN_PLACE, AS_IT_IS)

/* Apart from its caller, the loop of `list_entries` has the registers to itself. */
static __attribute__((noinline)) int64_t list_tiles(const Entry *e, int floor, int cut,
                                                    const int16_t *bonus, Arc arc, int32_t first,
                                                    int32_t factor, const float *copy,
                                                    int64_t step, Task *tasks)
{
#define LIST(bonus, arc) list_entries(e, floor, cut, bonus, arc, first, factor, copy, step, tasks)
    if (!step && bonus && !arc.position)
        return list_entries(e, floor, cut, bonus, (Arc){0}, first, factor, NULL, 0, tasks);
    if (!step)
        return list_entries(e, floor, cut, bonus, arc, first, factor, NULL, 0, tasks);
    if (arc.position)
        return bonus ? LIST(bonus, arc) : LIST(NULL, arc);
    return bonus ? LIST(bonus, (Arc){0}) : LIST(NULL, (Arc){0});
#undef LIST
}

ALWAYS_INLINE double sum_squares(const double *x, int64_t n)
{
    vec even = vsplat(0), odd = vsplat(0);
    int64_t i = 0;
    for (; i + 2 * VLEN <= n; i += 2 * VLEN) {
        even += vload(x + i) * vload(x + i);
        odd += vload(x + i + VLEN) * vload(x + i + VLEN);
    }
    if (i + VLEN <= n) {
        even += vload(x + i) * vload(x + i);
        i += VLEN;
    }
    double total = vsum(even + odd);
    for (; i < n; i++)
        total += x[i] * x[i];
    return total;
}

/* out = scale x in float32. Values under `tiny` become zero: denormal products are slow. */
ALWAYS_INLINE void round_to_float(float *out, const double *x, int64_t n, double scale, float tiny)
{
#pragma omp simd
    for (int64_t i = 0; i < n; i++) {
        const float value = (float)(scale * x[i]);
        out[i] = fabsf(value) < tiny ? 0.0f : value;
    }
}

/* The same from float32. */
ALWAYS_INLINE void scale_floats(float *out, const float *x, int64_t n, float scale, float tiny)
{
#pragma omp simd
    for (int64_t i = 0; i < n; i++)
        out[i] = fabsf(scale * x[i]) < tiny ? 0.0f : scale * x[i];
}

/* Move the sums of one tile to `out`, TILE lanes a row whatever its width, and clear them. */
#define DEFINE_DRAIN(real)                                                                        \
    ALWAYS_INLINE void drain_##real(double *restrict out, int64_t stride, real *restrict sums,    \
                                    int64_t m, double scale)                                      \
    {                                                                                             \
        for (int64_t r = 0; r < m; r++, out += stride, sums += TILE) {                            \
            _Pragma("omp simd") for (int lane = 0; lane < TILE; lane++)                           \
            {                                                                                     \
                out[lane] = scale * sums[lane];                                                   \
                sums[lane] = 0;                                                                   \
            }                                                                                     \
        }                                                                                         \
    }
DEFINE_DRAIN(double)
DEFINE_DRAIN(float)

/* The logarithm of a squared norm, from its bits: 0 to 4095, four steps per doubling of the norm. */
ALWAYS_INLINE int level_of(double square)
{
    uint64_t bits;
    memcpy(&bits, &square, sizeof bits);
    return (int)(bits >> 51) & 4095;
}

#define claim(counter, amount) __atomic_fetch_add(counter, amount, __ATOMIC_RELAXED)

#endif
