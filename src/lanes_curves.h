/* The curves of one input that amplitudes, warps and the noise follow. */
#include "lanes.h"
#include "vector_math.h"

static void curve(const Kernel *kernel, int which, Points x, int width, double *out, double *slopes)
{
    const Curve c = kernel->curves[which];
    const double *knots = kernel->table + c.first_entry;
    const vec *t = (const vec *)(x.x + c.dim * x.ld * width);
    const ptrdiff_t count = vectors_in(x.n, width);
    vec *value = (vec *)out;
    for (ptrdiff_t j = 0; j < count; j++)
        value[j] = (vec){0};
    for (int p = 0; p < c.n_parameters; p++) {
        const double *b = knots + (1 + 3 * p) * (c.n_pieces + 1);
        vec coefficient = ((const vec *)kernel->values)[c.first_parameter + p];
        vec factor = coefficient; /* d coefficient / d log value */
        if (c.logarithmic) {
            coefficient = vlog(coefficient);
            factor = splat(1);
        }
        vec *slope = slopes ? (vec *)(slopes + p * x.ld * width) : NULL;
        int first = 0, last = c.n_pieces; /* B_c is flat on the other pieces */
#define IS_FLAT(piece) (!b[3 + 3 * (piece)] && !b[4 + 3 * (piece)] && !b[5 + 3 * (piece)])
        while (first < last && IS_FLAT(first))
            first++;
        while (first < last && IS_FLAT(last - 1))
            last--;
#undef IS_FLAT
        for (ptrdiff_t j = 0; j < count; j++) {
            vec basis = b[0] + b[1] * vmin(t[j] - knots[0], splat(0)) +
                        b[2] * vmax(t[j] - knots[c.n_pieces], splat(0));
            for (int k = first; k < last; k++) {
                vec z = (t[j] - knots[k]) * (1 / (knots[k + 1] - knots[k]));
                z = vmin(vmax(z, splat(0)), splat(1));
                basis += z * polynomial(z, b + 3 + 3 * k, 3);
            }
            value[j] += coefficient * basis;
            if (slope)
                slope[j] = factor * basis;
        }
    }
    if (!c.logarithmic) { /* a warp leaves the first knot where it is */
        for (ptrdiff_t j = 0; j < count; j++)
            value[j] += knots[0];
        return;
    }
    for (ptrdiff_t j = 0; j < count; j++)
        value[j] = vexp(value[j]);
    for (int p = 0; slopes && p < c.n_parameters; p++)
        for (ptrdiff_t j = 0; j < count; j++)
            ((vec *)(slopes + p * x.ld * width))[j] *= value[j];
}
