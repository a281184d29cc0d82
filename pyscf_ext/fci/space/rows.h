/* Copies between the rows of a CI vector and packed buffers, for any vector width. */
#ifndef PYSCF_EXT_FCI_ROWS_H
#define PYSCF_EXT_FCI_ROWS_H

#include <stdint.h>

#include "simd.h"

#define KERNEL static __attribute__((noinline, unused)) /* with all registers to itself */
#define UNROLLED _Pragma("GCC unroll 16")

/* Hides where a pointer came from, so that an unrolled loop adds constants to it. GCC would
   otherwise compute each address afresh, in more instructions than the arithmetic takes. */
#define OPAQUE(pointer) __asm__("" : "+r"(pointer))
#define ROW(base, index, length)                                                                   \
    ({                                                                                             \
        __typeof__(base) row_ = (base) + (int64_t)(index) * (length);                              \
        OPAQUE(row_);                                                                              \
        row_;                                                                                      \
    })

/* Keeps an unrolled loop in the order written. GCC would otherwise load a value once for each use,
   or postpone sums until it has to spill their operands. */
#if defined(__AVX2__) && (VECTOR_BYTES == 32 || defined(__AVX512F__))
#define IN_REGISTER(value) __asm__ volatile("" : "+v"(value))
#else
#define IN_REGISTER(value)
#endif

/* The lanes that interleave the lower (h = 0) or the upper halves of two vectors of n lanes. */
#define ZIP_1(k, n) k, k + n
#define ZIP_2(k, n) ZIP_1(k, n), ZIP_1(k + 1, n)
#define ZIP_4(k, n) ZIP_2(k, n), ZIP_2(k + 2, n)
#define ZIP_8(k, n) ZIP_4(k, n), ZIP_4(k + 4, n)
#if VECTOR_BYTES == 64
#define ZIP_double(h) ZIP_4(4 * h, 8)
#define ZIP_float(h) ZIP_8(8 * h, 16)
#elif VECTOR_BYTES == 32
#define ZIP_double(h) ZIP_2(2 * h, 4)
#define ZIP_float(h) ZIP_4(4 * h, 8)
#else
#define ZIP_double(h) ZIP_1(h, 2)
#define ZIP_float(h) ZIP_2(2 * h, 4)
#endif

typedef int64_t mask_double __attribute__((vector_size(VECTOR_BYTES)));
typedef int32_t mask_float __attribute__((vector_size(VECTOR_BYTES)));
/* As many doubles as a vector of that type has lanes. */
typedef unaligned_vec wide_double;
typedef double wide_float __attribute__((vector_size(2 * VECTOR_BYTES), aligned(8), may_alias));
typedef unaligned_vec unaligned_double;
typedef unaligned_vecf unaligned_float;

#ifdef __clang__
#define ZIP(a, b, h) __builtin_shufflevector(a, b, NAME(ZIP)(h))
#else
#define ZIP(a, b, h) __builtin_shuffle(a, b, (NAME(mask)){NAME(ZIP)(h)})
#endif

#define LANES ((int)(VECTOR_BYTES / sizeof(REAL)))

#define REAL double
#define VEC vec
#define NAME(name) name##_double
#include "row_tiles.h"
#undef REAL
#undef VEC
#undef NAME

#define REAL float
#define VEC vecf
#define NAME(name) name##_float
#include "row_tiles.h"
#undef REAL
#undef VEC
#undef NAME

#define BY_TYPE(name, p) _Generic(*(p), double: name##_double, float: name##_float)
#define gather_rows(out, ...) BY_TYPE(gather_rows, out)(out, __VA_ARGS__)
#define scatter_rows(in, ...) BY_TYPE(scatter_rows, in)(in, __VA_ARGS__)

#endif
