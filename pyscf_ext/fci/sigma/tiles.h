/* Register-tile micro-kernels of sigma, for any vector width. */
#ifndef PYSCF_EXT_FCI_TILES_H
#define PYSCF_EXT_FCI_TILES_H

#include "../space/rows.h"

#define ROW_TILE 6 /* rows of a family taken at once */
#define STORED_TILE 8 /* vectors of a row of a stored matrix: two units, four cycles each */
#define WEIGHTED_TILE 4 /* vectors whose weights stay in the first-level cache */
#if VECTOR_BYTES == 64 || defined(__aarch64__) /* 32 registers */
#define COLUMN_TILE 4 /* vectors of each of those rows */
#define STRIP 10      /* the most orbitals whose inputs and sums stay in registers */
#define UP_TO_STRIP(f) f(1) f(2) f(3) f(4) f(5) f(6) f(7) f(8) f(9) f(10)
#else
#define COLUMN_TILE 2
#define STRIP 8
#define UP_TO_STRIP(f) f(1) f(2) f(3) f(4) f(5) f(6) f(7) f(8)
#endif

/* On AMD Zen, additions have units of their own: a branch on a link's sign is then cheaper than
   multiplying by it, and prefetching costs more than it saves. */
#define SEPARATE_ADDERS (VECTOR_BYTES == 32)

#define REAL double
#define VEC vec
#define NAME(name) name##_double
#include "link_tiles.h"
#include "panel_tiles.h"
#undef REAL
#undef VEC
#undef NAME

#define REAL float
#define VEC vecf
#define NAME(name) name##_float
#include "link_tiles.h"
#include "panel_tiles.h"
#undef REAL
#undef VEC
#undef NAME

#define apply_paired(out, ...) BY_TYPE(apply_paired, out)(out, __VA_ARGS__)
#define apply_crossed(out, ...) BY_TYPE(apply_crossed, out)(out, __VA_ARGS__)
#define apply_weighted(out, ...) BY_TYPE(apply_weighted, out)(out, __VA_ARGS__)
#define apply_stored(out, ...) BY_TYPE(apply_stored, out)(out, __VA_ARGS__)
#define apply_family(out, ...) BY_TYPE(apply_family, out)(out, __VA_ARGS__)

#endif
