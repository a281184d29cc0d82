/* The electrostatic energy of two atoms' multipoles, without a local frame.
 *
 * An atom has scalars q, vectors d and traceless tensors Q (xx, yy, zz, xy, xz, yz), in that order.
 * With n the unit vector from atom A to atom B, let s = q, d.n or n.Q.n, and v = d or Q.n. Then
 *
 *     E = sum f0[a, b] s_a s_b + sum f1[a, b] v_a.v_b + sum f2[a, b] Q_a:Q_b,
 *
 * where f0, f1 and f2 depend on the distance only.
 */
#ifndef PYSCF_EXT_NDDO_MULTIPOLES_H
#define PYSCF_EXT_NDDO_MULTIPOLES_H

#include "tables.h"

#define MAX_COMPONENTS 28

/* How many of each an atom has. Its kind is its shells, plus 4 if its core is a scalar too. */
#define SCALARS(kind) (((kind) & 3) + ((kind) >> 2))
#define VECTORS(kind) (((kind) & 3) - 1)
#define TENSORS(kind) (((kind) & 3) * VECTORS(kind) / 2)
#define DIRECTED(kind) (VECTORS(kind) + TENSORS(kind))
#define POLES(kind) (SCALARS(kind) + DIRECTED(kind))
#define FIRST_TENSOR(kind) (SCALARS(kind) + 3 * VECTORS(kind))
#define COMPONENTS(kind) (FIRST_TENSOR(kind) + 6 * TENSORS(kind))

/* s, v and Q of an atom, or the derivatives of the energy with respect to them. */
typedef struct {
    vec s[9], v[5][3], Q[3][6];
} Parts;

ALWAYS_INLINE vec dot3(const vec *a, const vec *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

ALWAYS_INLINE void tensor_times(const vec *Q, const vec *n, vec *out)
{
    out[0] = Q[0] * n[0] + Q[3] * n[1] + Q[4] * n[2];
    out[1] = Q[3] * n[0] + Q[1] * n[1] + Q[5] * n[2];
    out[2] = Q[4] * n[0] + Q[5] * n[1] + Q[2] * n[2];
}

ALWAYS_INLINE void project(int kind, const vec *moments, const vec *n, Parts *p)
{
    for (int a = 0; a < SCALARS(kind); a++)
        p->s[a] = moments[a];
    for (int a = 0; a < VECTORS(kind); a++)
        for (int c = 0; c < 3; c++)
            p->v[a][c] = moments[SCALARS(kind) + 3 * a + c];
    for (int a = 0; a < TENSORS(kind); a++) {
        for (int c = 0; c < 6; c++)
            p->Q[a][c] = moments[FIRST_TENSOR(kind) + 6 * a + c];
        tensor_times(p->Q[a], n, p->v[VECTORS(kind) + a]);
    }
    for (int a = 0; a < DIRECTED(kind); a++)
        p->s[SCALARS(kind) + a] = dot3(p->v[a], n);
}

/* out[a] = sum_b f[a, b] x[b] for items of `width` numbers; f is stored as [b, a] if `swapped`. */
ALWAYS_INLINE void couple(int na, int nb, int width, int swapped, const vec *f, const vec *x, vec *out)
{
    for (int a = 0; a < na; a++)
        for (int c = 0; c < width; c++) {
            vec sum = {0};
            for (int b = 0; b < nb; b++)
                sum += f[swapped ? b * na + a : a * nb + b] * x[width * b + c];
            out[width * a + c] = sum;
        }
}

/* The derivatives of E with respect to the parts of one atom, from the parts of the other. */
ALWAYS_INLINE void respond(int own, int other, int swapped, const vec *f, const Parts *p, Parts *out)
{
    couple(POLES(own), POLES(other), 1, swapped, f, p->s, out->s);
    f += POLES(own) * POLES(other);
    couple(DIRECTED(own), DIRECTED(other), 3, swapped, f, (const vec *)p->v, (vec *)out->v);
    f += DIRECTED(own) * DIRECTED(other);
    couple(TENSORS(own), TENSORS(other), 6, swapped, f, (const vec *)p->Q, (vec *)out->Q);
}

/* Add dE/d(moments). An off-diagonal element of Q stands for two. */
ALWAYS_INLINE void add_potential(int kind, const Parts *d, const vec *n, vec *potential)
{
    for (int a = 0; a < SCALARS(kind); a++)
        *potential++ += d->s[a];
    for (int a = 0; a < DIRECTED(kind); a++) {
        vec w[3];
        for (int c = 0; c < 3; c++)
            w[c] = d->v[a][c] + d->s[SCALARS(kind) + a] * n[c];
        if (a < VECTORS(kind)) {
            for (int c = 0; c < 3; c++)
                *potential++ += w[c];
            continue;
        }
        const vec *Q = d->Q[a - VECTORS(kind)];
        for (int c = 0; c < 3; c++)
            *potential++ += w[c] * n[c] + Q[c];
        *potential++ += w[0] * n[1] + w[1] * n[0] + 2 * Q[3];
        *potential++ += w[0] * n[2] + w[2] * n[0] + 2 * Q[4];
        *potential++ += w[1] * n[2] + w[2] * n[1] + 2 * Q[5];
    }
}

/* Add what dE/dn owes to the parts of one atom. */
ALWAYS_INLINE void add_turn(int kind, const Parts *p, const Parts *d, vec *turn)
{
    for (int a = 0; a < DIRECTED(kind); a++) {
        vec weight = d->s[SCALARS(kind) + a], through_v[3] = {{0}};
        if (a >= VECTORS(kind)) {
            weight *= 2;
            tensor_times(p->Q[a - VECTORS(kind)], d->v[a], through_v);
        }
        for (int c = 0; c < 3; c++)
            turn[c] += weight * p->v[a][c] + through_v[c];
    }
}

ALWAYS_INLINE vec energy_of(int kind, const Parts *p, const Parts *d)
{
    vec energy = {0};
    for (int a = 0; a < POLES(kind); a++)
        energy += p->s[a] * d->s[a];
    for (int a = 0; a < DIRECTED(kind); a++)
        energy += dot3(p->v[a], d->v[a]);
    for (int a = 0; a < TENSORS(kind); a++)
        energy += dot3(p->Q[a], d->Q[a]) + 2 * dot3(p->Q[a] + 3, d->Q[a] + 3);
    return energy;
}

ALWAYS_INLINE void lower_charges(int own, int other, vec amount, vec *f)
{
    for (int a = 0; a < SCALARS(own); a++)
        for (int b = 0; b < SCALARS(other); b++)
            f[a * POLES(other) + b] -= amount;
}

/* One atom A against runs of atoms B of one element. Both ends of each pair get their part. */
typedef struct {
    const double *coefficients;
    const Table *table;
    Taper taper;
    double offset;         /* if not 0, the table is in numerator / (offset + r), else in 1 / r */
    double numerator;
    double shift;          /* taken off the interaction of unit charges before the taper */
    int gradient;          /* or else the potential */
    const double *centre;  /* x, y, z and the moments of A */
    const double *sources; /* the same as rows over every B, padded by VLEN */
    int64_t stride;
    const int64_t *runs; /* (first, end) */
    int64_t nruns;
    double *result;    /* added to: the components for A */
    double *reactions; /* added to: the same as rows over every B */
} Sweep;

/* VLEN pairs. The square root, the divisions and the taper are long chains of dependent steps, so
 * they get loops of their own over a chunk, where the processor overlaps them. */
typedef struct {
    vec n[3], r, u, x, dx, t, dt;
    int64_t first;
} Bonds;

#define CHUNK 24

static int next_chunk(const Sweep *job, int64_t *run, int64_t *done, Bonds *chunk)
{
    vec lane;
    for (int i = 0; i < VLEN; i++)
        lane[i] = i;
    int count = 0;
    while (count < CHUNK && *run < job->nruns) {
        Bonds *b = chunk + count++;
        b->first = job->runs[2 * *run] + *done;
        int64_t left = job->runs[2 * *run + 1] - b->first;
        for (int c = 0; c < 3; c++)
            b->n[c] = vload(job->sources + c * job->stride + b->first) - job->centre[c];
        /* Lanes past the run lie at infinity, and so have no weight. */
        b->r = vbelow(lane, vsplat(left), dot3(b->n, b->n), vsplat(INFINITY));
        *done = left > VLEN ? *done + VLEN : 0;
        *run += left <= VLEN;
    }
    for (Bonds *b = chunk; b < chunk + count; b++) {
        b->r = vroot(b->r);
        b->u = 1 / b->r;
        b->x = job->offset ? job->numerator / (job->offset + b->r) : b->u;
        b->dx = b->x * b->x * (job->offset ? -1 / job->numerator : -1);
    }
    for (Bonds *b = chunk; b < chunk + count; b++)
        taper_at(&job->taper, b->r, &b->t, &b->dt);
    return count;
}

ALWAYS_INLINE void sweep_kinds(const Sweep *job, int own, int other, int gradient)
{
    const int nfun = POLES(own) * POLES(other) + DIRECTED(own) * DIRECTED(other)
                     + TENSORS(own) * TENSORS(other);
    const int nresult = gradient ? 3 : COMPONENTS(own), nreaction = gradient ? 3 : COMPONENTS(other);
    const int64_t stride = job->stride;
    const Table table = *job->table;
    const double shift = job->shift;
    vec total[MAX_COMPONENTS], mine[MAX_COMPONENTS], zero = {0};
    for (int c = 0; c < nresult; c++)
        total[c] = zero;
    for (int c = 0; c < COMPONENTS(own); c++)
        mine[c] = vsplat(job->centre[3 + c]);
    Bonds chunk[CHUNK];
    int64_t run = 0, done = 0;
    for (int count; (count = next_chunk(job, &run, &done, chunk));)
        for (const Bonds *bonds = chunk; bonds < chunk + count; bonds++) {
            vec u = bonds->u, n[3], theirs[MAX_COMPONENTS], on_b[MAX_COMPONENTS], f[MAX_FUNCTIONS];
            for (int c = 0; c < 3; c++)
                n[c] = bonds->n[c] * u;
            for (int c = 0; c < COMPONENTS(other); c++)
                theirs[c] = vload(job->sources + (3 + c) * stride + bonds->first);
            for (int c = 0; c < nreaction; c++)
                on_b[c] = vload(job->reactions + c * stride + bonds->first);
            Site site;
            Parts a, b, at_a, at_b;
            locate(job->coefficients, &table, u, bonds->x, bonds->dx, bonds->t, bonds->dt, gradient,
                   &site);
            evaluate(&site, site.value, nfun, f);
            lower_charges(own, other, shift * bonds->t, f);
            project(own, mine, n, &a);
            project(other, theirs, n, &b);
            respond(own, other, 0, f, &b, &at_a);
            respond(other, own, 1, f, &a, &at_b);
            if (gradient) {
                vec turn[3] = {{0}};
                add_turn(own, &a, &at_a, turn);
                add_turn(other, &b, &at_b, turn);
                evaluate(&site, site.slope, nfun, f);
                lower_charges(own, other, shift * bonds->dt, f);
                respond(own, other, 0, f, &b, &at_a);
                vec along = energy_of(own, &a, &at_a) - u * dot3(turn, n);
                for (int c = 0; c < 3; c++) {
                    vec slope = along * n[c] + u * turn[c];
                    on_b[c] += slope;
                    total[c] -= slope;
                }
            } else {
                add_potential(own, &at_a, n, total);
                add_potential(other, &at_b, n, on_b);
            }
            for (int c = 0; c < nreaction; c++)
                vstore(job->reactions + c * stride + bonds->first, on_b[c]);
        }
    for (int c = 0; c < nresult; c++)
        job->result[c] += vsum(total[c]);
}

/* Atoms without d orbitals are most of any large system: their loops get fixed bounds. */
ALWAYS_INLINE void sweep_elements(const Sweep *job, int own, int other, int gradient)
{
    if (own == 1 && other == 1)
        sweep_kinds(job, 1, 1, gradient);
    else if (own == 1 && other == 2)
        sweep_kinds(job, 1, 2, gradient);
    else if (own == 2 && other == 1)
        sweep_kinds(job, 2, 1, gradient);
    else if (own == 2 && other == 2)
        sweep_kinds(job, 2, 2, gradient);
    else if (0 < (own & 3) && 0 < (other & 3) && own < 8 && other < 8)
        sweep_kinds(job, own, other, gradient);
}

static void sweep(const Sweep *job, int own, int other)
{
    if (job->gradient)
        sweep_elements(job, own, other, 1);
    else
        sweep_elements(job, own, other, 0);
}

#endif
