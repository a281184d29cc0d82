/* Copies between the rows of a CI vector and packed buffers, for any vector width. */
#ifndef PYSCF_EXT_FCI_ROWS_H
#define PYSCF_EXT_FCI_ROWS_H

#include <stdint.h>

#include "simd.h"

#define KERNEL static __attribute__((noinline, unused)) /* with all registers to itself */
#define UNROLLED _Pragma("GCC unroll 10")

typedef double double4 __attribute__((vector_size(32), aligned(8), may_alias));
typedef float float4 __attribute__((vector_size(16), aligned(4), may_alias));
typedef int64_t double4_mask __attribute__((vector_size(32)));
typedef int32_t float4_mask __attribute__((vector_size(16)));

#ifdef __clang__
#define SHUFFLE(type, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(type, a, b, ...) __builtin_shuffle(a, b, (type##_mask){__VA_ARGS__})
#endif

#define TRANSPOSE4(type, x)                                                                        \
    do {                                                                                           \
        type a = SHUFFLE(type, x[0], x[1], 0, 4, 2, 6), b = SHUFFLE(type, x[0], x[1], 1, 5, 3, 7); \
        type c = SHUFFLE(type, x[2], x[3], 0, 4, 2, 6), d = SHUFFLE(type, x[2], x[3], 1, 5, 3, 7); \
        x[0] = SHUFFLE(type, a, c, 0, 1, 4, 5), x[1] = SHUFFLE(type, b, d, 0, 1, 4, 5);            \
        x[2] = SHUFFLE(type, a, c, 2, 3, 6, 7), x[3] = SHUFFLE(type, b, d, 2, 3, 6, 7);            \
    } while (0)

#define REAL double
#define REAL4 double4
#define NAME(name) name##_double
#include "row_tiles.h"
#undef REAL
#undef REAL4
#undef NAME

#define REAL float
#define REAL4 float4
#define NAME(name) name##_float
#include "row_tiles.h"
#undef REAL
#undef REAL4
#undef NAME

#define BY_TYPE(name, p) _Generic(*(p), double: name##_double, float: name##_float)
#define gather_rows(out, ...) BY_TYPE(gather_rows, out)(out, __VA_ARGS__)
#define scatter_rows(in, ...) BY_TYPE(scatter_rows, in)(in, __VA_ARGS__)

#endif
