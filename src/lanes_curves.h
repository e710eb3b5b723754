/* The curves of one input that amplitudes, warps and the noise follow. */
#ifndef MAGMA_LANES_CURVES_H
#define MAGMA_LANES_CURVES_H

#include "lanes.h"
#include "vector_math.h"

/* out (count) = one spline, whose row of the table is `b`, with a value for each lane. */
INLINE void spline(const Curve *c, const double *knots, const vec *b, const vec *t, ptrdiff_t count,
                   vec *out)
{
    for (ptrdiff_t j = 0; j < count; j++)
        out[j] = b[0] + b[1] * vmin(t[j] - knots[0], splat(0)) +
                 b[2] * vmax(t[j] - knots[c->n_pieces], splat(0));
    for (int k = 0; k < c->n_pieces; k++) {
        const vec *piece = b + 3 + 3 * k;
        const double rate = 1 / (knots[k + 1] - knots[k]);
        if (lane_sum(vabs(piece[0]) + vabs(piece[1]) + vabs(piece[2])) == 0)
            continue;
        for (ptrdiff_t j = 0; j < count; j++) {
            vec z = vmin(vmax((t[j] - knots[k]) * rate, splat(0)), splat(1));
            out[j] += z * (piece[0] + z * (piece[1] + z * piece[2]));
        }
    }
}

static void curve(const Kernel *kernel, int which, Points x, int width, double *out, double *slopes)
{
    const Curve *c = kernel->curves + which;
    const int size = 3 + 3 * c->n_pieces;
    const double *knots = kernel->table + c->first_entry, *table = knots + c->n_pieces + 1;
    const vec *values = (const vec *)kernel->values + c->first_parameter;
    const vec *t = (const vec *)(x.x + c->dim * x.ld * width);
    const ptrdiff_t count = vectors_in(x.n, width);
    vec *value = (vec *)out, b[3 * MAGMA_MAX_KNOTS];

    for (int e = 0; e < size; e++)
        b[e] = splat(e || c->logarithmic ? 0 : knots[0]); /* a warp leaves the first knot alone */
    for (int p = 0; p < c->n_parameters; p++) {
        vec coefficient = values[p];
        if (c->logarithmic)
            coefficient = vlog(coefficient);
        for (int e = 0; e < size; e++)
            b[e] += coefficient * table[p * size + e];
    }
    spline(c, knots, b, t, count, value);
    for (ptrdiff_t j = 0; c->logarithmic && j < count; j++)
        value[j] = vexp(value[j]);

    for (int p = 0; slopes && p < c->n_parameters; p++) {
        vec *slope = (vec *)(slopes + p * x.ld * width);
        for (int e = 0; e < size; e++)
            b[e] = splat(table[p * size + e]);
        spline(c, knots, b, t, count, slope);
        for (ptrdiff_t j = 0; j < count; j++)
            slope[j] *= *(c->logarithmic ? value + j : values + p);
    }
}

#endif
