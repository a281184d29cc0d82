/* One atom's share of a mesh: ORDER points along each axis, in vectors along z. */
#ifndef PYSCF_EXT_NDDO_STENCILS_H
#define PYSCF_EXT_NDDO_STENCILS_H

#include <stdint.h>

#define ORDER 12
#define QUADS (ORDER / 4)

typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));

typedef struct {
    double w[3][4][ORDER]; /* the splines, as [axis, derivative, point] */
    int64_t x[ORDER], y[ORDER], z;
} Stencil;

/* Add the ten factors of `pole` to the planes x of `mesh` (nx, ny, nz) with low <= x < high. */
static void spread_one(const Stencil *s, const double *pole, double *restrict mesh, int64_t ny,
                       int64_t nz, int64_t low, int64_t high)
{
    const quad *z0 = (const quad *)s->w[2][0], *z1 = z0 + QUADS, *z2 = z1 + QUADS;
    for (int j = 0; j < ORDER; j++) {
        double a = s->w[1][0][j], b = s->w[1][1][j], c = s->w[1][2][j];
        quad line[3][QUADS]; /* by the derivative along x */
        for (int k = 0; k < QUADS; k++) {
            line[0][k] = (pole[0] * a + pole[2] * b + pole[5] * c) * z0[k]
                         + (pole[3] * a + pole[9] * b) * z1[k] + pole[6] * a * z2[k];
            line[1][k] = (pole[1] * a + pole[7] * b) * z0[k] + pole[8] * a * z1[k];
            line[2][k] = pole[4] * a * z0[k];
        }
        for (int i = 0; i < ORDER; i++) {
            if (s->x[i] < low || s->x[i] >= high)
                continue;
            quad *row = (quad *)(mesh + (s->x[i] * ny + s->y[j]) * nz + s->z);
            for (int k = 0; k < QUADS; k++)
                row[k] += s->w[0][0][i] * line[0][k] + s->w[0][1][i] * line[1][k]
                          + s->w[0][2][i] * line[2][k];
        }
    }
}

/* result[c]: the derivative of the mesh's potential with the orders powers[c], up to the third. */
static void gather_one(const Stencil *s, const double *mesh, int64_t ny, int64_t nz,
                       const int *powers, int count, double *result)
{
    quad lines[4][4][QUADS] = {{{{0}}}}; /* by the derivatives along x and y */
    for (int j = 0; j < ORDER; j++) {
        quad along_x[4][QUADS] = {{{0}}};
        for (int i = 0; i < ORDER; i++) {
            const quad *row = (const quad *)(mesh + (s->x[i] * ny + s->y[j]) * nz + s->z);
            for (int a = 0; a < 4; a++)
                for (int k = 0; k < QUADS; k++)
                    along_x[a][k] += s->w[0][a][i] * row[k];
        }
        for (int a = 0; a < 4; a++)
            for (int b = 0; a + b < 4; b++)
                for (int k = 0; k < QUADS; k++)
                    lines[a][b][k] += s->w[1][b][j] * along_x[a][k];
    }
    for (int c = 0; c < count; c++, powers += 3) {
        quad sum = {0};
        for (int k = 0; k < QUADS; k++)
            sum += lines[powers[0]][powers[1]][k] * ((const quad *)s->w[2][powers[2]])[k];
        result[c] = sum[0] + sum[1] + sum[2] + sum[3];
    }
}

#endif
