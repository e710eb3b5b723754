/* The curves of one input that amplitudes, warps and the noise follow. */
#ifndef MAGMA_LANES_CURVES_H
#define MAGMA_LANES_CURVES_H

#include "lanes.h"
#include "vector_math.h"

static void curve(const Kernel *kernel, int which, Points x, int width, double *out, double *slopes)
{
    const Curve *c = kernel->curves + which;
    const int size = 3 + 3 * c->n_pieces, last = c->n_parameters - 1;
    const double *knots = kernel->table + c->first_entry, *table = knots + c->n_pieces + 1;
    const vec *values = (const vec *)kernel->values + c->first_parameter;
    const vec *t = (const vec *)(x.x + c->dim * x.ld * width);
    vec coefficients[MAGMA_MAX_KNOTS + 1], splines[MAGMA_MAX_KNOTS + 1];
    double rates[MAGMA_MAX_KNOTS];
    for (int p = 0; p <= last; p++)
        coefficients[p] = c->logarithmic ? vlog(values[p]) : values[p];
    for (int k = 0; k < c->n_pieces; k++)
        rates[k] = 1 / (knots[k + 1] - knots[k]);

    for (ptrdiff_t j = 0; j < vectors_in(x.n, width); j++) {
        /* Only the first spline is not 0 below the knots, and only the last changes above them. */
        for (int p = 1; p < last; p++)
            splines[p] = splat(0);
        splines[0] = table[0] + table[1] * vmin(t[j] - knots[0], splat(0));
        splines[last] = table[last * size + 2] * vmax(t[j] - knots[c->n_pieces], splat(0));
        for (int k = 0; k < c->n_pieces; k++) {
            const vec z = vmin(vmax((t[j] - knots[k]) * rates[k], splat(0)), splat(1));
            for (int p = k; p < k + 3; p++) { /* These three change over piece k. */
                const double *piece = table + p * size + 3 + 3 * k;
                splines[p] += z * (piece[0] + z * (piece[1] + z * piece[2]));
            }
        }
        vec value = splat(c->logarithmic ? 0 : knots[0]); /* A warp leaves the first knot alone. */
        for (int p = 0; p <= last; p++)
            value += coefficients[p] * splines[p];
        if (c->logarithmic)
            value = vexp(value);
        ((vec *)out)[j] = value;
        for (int p = 0; slopes && p <= last; p++)
            ((vec *)(slopes + p * x.ld * width))[j] = splines[p] * (c->logarithmic ? value : values[p]);
    }
}

#endif
