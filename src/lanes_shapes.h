/* The functions that a learned covariance is made of. `Shapes` in lanes.h defines them. */
#ifndef MAGMA_LANES_SHAPES_H
#define MAGMA_LANES_SHAPES_H

#include "lanes.h"
#include "vector_math.h"

static void assemble(const Kernel *kernel, Points a, Points b, int shape, int width, double *out,
                     ptrdiff_t ld, double *work);
static void mix_rows(double *result, ptrdiff_t result_stride, ptrdiff_t size, ptrdiff_t count,
                     const double *coefficients, const double *rows, ptrdiff_t stride,
                     ptrdiff_t depth, int adding);

/* The place of t among rising nodes, or -1. */
INLINE ptrdiff_t place_among(Points nodes, double t)
{
    ptrdiff_t low = 0;
    for (ptrdiff_t n = nodes.n; n > 1; n -= n / 2)
        low += nodes.x[low + n / 2] <= t ? n / 2 : 0;
    return nodes.x[low] == t ? low : -1;
}

/* Dense curves often lie on a grid, whose points are the nodes. Returns whether these all did. */
static int look_up_shapes(const Kernel *kernel, const double *t, ptrdiff_t count, double *out,
                          ptrdiff_t stride)
{
    const Shapes *shapes = kernel->shapes;
    for (ptrdiff_t j = 0; j < count; j++) {
        const ptrdiff_t place = place_among(shapes->nodes, t[j]);
        if (place < 0)
            return 0;
        for (int s = 0; s < kernel->n_shapes; s++)
            out[s * stride + j] = shapes->at_nodes[place * kernel->n_shapes + s];
    }
    return 1;
}

/* out (n_shapes rows) = psi(x). The rows of x and of out are `stride` doubles each, which is a whole
 * number of vectors. Every lane has the same functions, so the lanes count as one long row. */
static void evaluate_shapes(const Kernel *kernel, const double *x, ptrdiff_t stride, double *out,
                            double *work)
{
    const Shapes *shapes = kernel->shapes;
    Kernel base = *shapes->base;
    double *covariances = work + base.n_parameters * LANES; /* (nodes.n, SHAPES_AT_ONCE) */
    double *base_work = covariances + shapes->nodes.n * SHAPES_AT_ONCE;
    for (int p = 0; p < base.n_parameters; p++)
        ((vec *)work)[p] = splat(shapes->values[p]);
    base.values = work;

    for (ptrdiff_t first = 0; first < stride; first += SHAPES_AT_ONCE) {
        const ptrdiff_t count = stride - first < SHAPES_AT_ONCE ? stride - first : SHAPES_AT_ONCE;
        if (shapes->at_nodes && look_up_shapes(kernel, x + first, count, out + first, stride))
            continue;
        const Points some = {x + first, count, stride};
        assemble(&base, shapes->nodes, some, FULL, 1, covariances, SHAPES_AT_ONCE, base_work);
        mix_rows(out + first, stride, kernel->n_shapes, count, shapes->coefficients, covariances,
                 SHAPES_AT_ONCE, shapes->nodes.n, 0);
    }
}

#endif
