/* Kernel formulas and their derivatives, a row of vectors at a time.
 *
 * Derivatives are with respect to the logarithm of each parameter, but for an origin.
 */
#ifndef MAGMA_LANES_KERNELS_H
#define MAGMA_LANES_KERNELS_H

#include "lanes.h"
#include "vector_math.h"

#define SQRT3 1.73205080756887729353
#define SQRT5 2.23606797749978969641

/* The pairs (a_j, b_j) for j < count; a_step == 0 pairs one a with every b. */
typedef struct {
    const double *a, *b;
    ptrdiff_t a_stride, b_stride; /* doubles from one dimension to the next */
    ptrdiff_t a_step, count;
} Pairs;

/* Where a primitive's derivatives go: one row for each parameter, `row` vectors apart, and rows
 * for those by a and by b in the dimension `curved`. */
typedef struct {
    vec *by_parameter, *by_a, *by_b;
    ptrdiff_t row;
    int curved;
} Derivatives;

INLINE vec left(Pairs pairs, int dim, ptrdiff_t j)
{
    return ((const vec *)(pairs.a + dim * pairs.a_stride))[j * pairs.a_step];
}

INLINE vec right(Pairs pairs, int dim, ptrdiff_t j)
{
    return ((const vec *)(pairs.b + dim * pairs.b_stride))[j];
}

/* k = variance f(r) with r^2 = sum_d s_d and s_d = ((a_d - b_d) / lengthscale_d)^2, so that
 * dk / dlog lengthscale_d = slope s_d with slope = -variance f'(r) / r. */
INLINE void radial_row(int kind, int n_dims, const int *dims, const vec *parameter,
                       const vec *reciprocal, Pairs pairs, vec *out, const Derivatives *to)
{
    const vec variance = parameter[0];
    vec *derivative = to ? to->by_parameter : NULL;
    const ptrdiff_t row = to ? to->row : 0;
    const int curved = to ? to->curved : -1;
    for (ptrdiff_t j = 0; j < pairs.count; j++) {
        vec scaled = {0}, r2 = {0}, pull = {0}, k, slope;
        for (int d = 0; d < n_dims; d++) {
            scaled = (left(pairs, dims[d], j) - right(pairs, dims[d], j)) * reciprocal[1 + d];
            r2 = d ? r2 + scaled * scaled : scaled * scaled;
            if (to)
                derivative[(1 + d) * row + j] = scaled * scaled;
            if (d == curved)
                pull = scaled * reciprocal[1 + d];
        }
        if (kind == EQ) {
            slope = k = variance * vexp(-0.5 * r2);
        } else if (kind == RATIONAL_QUADRATIC) {
            vec alpha = parameter[1 + n_dims], u = 0.5 * r2 * reciprocal[1 + n_dims];
            vec logarithm = vlog1p(u);
            k = variance * vexp(-alpha * logarithm);
            slope = k / (1.0 + u);
            if (to)
                derivative[(1 + n_dims) * row + j] = alpha * (slope * u - k * logarithm);
        } else {
            vec r = n_dims == 1 ? vabs(scaled) : vsqrt(r2);
            vec t = r * (kind == MATERN12 ? 1.0 : kind == MATERN32 ? SQRT3 : SQRT5);
            vec decay = variance * vexp(-t);
            if (kind == MATERN12) {
                k = decay;
                if (to && n_dims == 1) {
                    derivative[row + j] = r; /* s / r, without the division */
                    pull = keep((bits)(pull > 0.0), reciprocal[1]) -
                           keep((bits)(pull < 0.0), reciprocal[1]);
                    slope = decay;
                } else {
                    slope = decay / choose((bits)(r > 1e-150), r, splat(1));
                }
            } else if (kind == MATERN32) {
                k = (1.0 + t) * decay;
                slope = 3.0 * decay;
            } else {
                k = (1.0 + t + t * t * (1.0 / 3)) * decay;
                slope = (5.0 / 3) * (1.0 + t) * decay;
            }
        }
        out[j] = k;
        if (to)
            for (int d = 0; d < n_dims; d++)
                derivative[(1 + d) * row + j] *= slope;
        if (curved >= 0) {
            to->by_a[j] = -slope * pull;
            to->by_b[j] = slope * pull;
        }
    }
}

/* k = variance exp(-sum_d s_d) with s_d = 2 sin^2(pi (a_d - b_d) / period) / lengthscale_d^2:
 * a product of one-dimensional kernels, and so positive definite in any dimension. */
INLINE void periodic_row(int n_dims, const int *dims, const vec *parameter, const vec *reciprocal,
                         Pairs pairs, vec *out, const Derivatives *to)
{
    vec *derivative = to ? to->by_parameter : NULL;
    const ptrdiff_t row = to ? to->row : 0;
    for (ptrdiff_t j = 0; j < pairs.count; j++) {
        vec sum = {0}, by_period = {0}, pull = {0};
        for (int d = 0; d < n_dims; d++) {
            vec turns = (left(pairs, dims[d], j) - right(pairs, dims[d], j)) *
                        reciprocal[1 + n_dims];
            vec fraction = vfraction(turns), sine = vsinpi(fraction) * reciprocal[1 + d];
            sum += 2.0 * sine * sine;
            if (to) {
                vec cosine = vsinpi(0.5 - vabs(fraction)) * reciprocal[1 + d];
                derivative[(1 + d) * row + j] = 4.0 * sine * sine;
                by_period += (4.0 * PI) * turns * sine * cosine;
                if (d == to->curved)
                    pull = (4.0 * PI) * reciprocal[1 + n_dims] * sine * cosine;
            }
        }
        vec k = out[j] = parameter[0] * vexp(-sum);
        if (to) {
            for (int d = 0; d < n_dims; d++)
                derivative[(1 + d) * row + j] *= k;
            derivative[(1 + n_dims) * row + j] = k * by_period;
            to->by_a[j] = -k * pull;
            to->by_b[j] = k * pull;
        }
    }
}

/* k = variance sum_d (a_d - origin_d) (b_d - origin_d) */
INLINE void linear_row(int n_dims, const int *dims, const vec *parameter, Pairs pairs, vec *out,
                       const Derivatives *to)
{
    for (ptrdiff_t j = 0; j < pairs.count; j++) {
        vec sum = {0};
        for (int d = 0; d < n_dims; d++) {
            vec a = left(pairs, dims[d], j) - parameter[1 + d];
            vec b = right(pairs, dims[d], j) - parameter[1 + d];
            sum += a * b;
            if (to)
                to->by_parameter[(1 + d) * to->row + j] = -parameter[0] * (a + b);
            if (to && d == to->curved) {
                to->by_a[j] = parameter[0] * b;
                to->by_b[j] = parameter[0] * a;
            }
        }
        out[j] = parameter[0] * sum;
    }
}

/* Half the variance of a process's change over a step d, and its derivative by d. */
typedef struct {
    vec value, slope;
} Variogram;

/* A random walk has |d| / 2. A damped trend has 2 x - 3 + (3 + x) exp(-x), with x = rate |d|. */
INLINE Variogram variogram(int kind, vec d, vec rate)
{
    const vec sign = keep((bits)(d > 0.0), splat(1)) - keep((bits)(d < 0.0), splat(1));
    if (kind == RANDOM_WALK)
        return (Variogram){0.5 * vabs(d), 0.5 * sign};
    const vec x = rate * vabs(d), decay = vexp(-x);
    vec value = 2.0 * x - 3.0 + (3.0 + x) * decay;
    const bits is_near = (bits)(x < 0.25);
    if (any(is_near)) {
        /* The terms cancel near 0, so take the series: the sum of (3 - n) (-x)^n / n! from n = 2. */
        static const double series[] = {
            1.0 / 2,       0,             -1.0 / 24,      2.0 / 120,        -3.0 / 720,
            4.0 / 5040,    -5.0 / 40320,  6.0 / 362880,   -7.0 / 3628800,   8.0 / 39916800,
            -9.0 / 479001600, 10.0 / 6227020800.0, -11.0 / 87178291200.0};
        value = choose(is_near, x * x * polynomial(x, series, 13), value);
    }
    return (Variogram){value, sign * rate * (2.0 - (2.0 + x) * decay)};
}

/* k = variance (g(a - origin) + g(b - origin) - g(a - b)), for a variogram g. */
INLINE void trend_row(int kind, int dim, const vec *parameter, const vec *reciprocal, Pairs pairs,
                      vec *out, const Derivatives *to)
{
    const int last = kind == RANDOM_WALK ? 1 : 2;
    const vec variance = parameter[0], origin = parameter[last], rate = SQRT3 * reciprocal[1];
    Variogram of_a = {{0}, {0}};
    for (ptrdiff_t j = 0; j < pairs.count; j++) {
        const vec a = left(pairs, dim, j), b = right(pairs, dim, j);
        if (j == 0 || pairs.a_step)
            of_a = variogram(kind, a - origin, rate);
        const Variogram of_b = variogram(kind, b - origin, rate);
        const Variogram between = variogram(kind, a - b, rate);
        out[j] = variance * (of_a.value + of_b.value - between.value);
        if (!to)
            continue;
        to->by_a[j] = variance * (of_a.slope - between.slope);
        to->by_b[j] = variance * (of_b.slope + between.slope);
        to->by_parameter[last * to->row + j] = -variance * (of_a.slope + of_b.slope);
        if (kind == DAMPED_TREND)
            to->by_parameter[to->row + j] =
                -((a - origin) * to->by_a[j] + (b - origin) * to->by_b[j]);
    }
}

/* k = variance sum_s weight_s a_s b_s, where the dimensions are the shapes. */
INLINE void learned_row(const Kernel *kernel, vec variance, Pairs pairs, vec *out)
{
    const int first = kernel->n_dims + kernel->n_curves;
    for (ptrdiff_t j = 0; j < pairs.count; j++)
        out[j] = (vec){0};
    for (int s = 0; s < kernel->n_shapes; s++) {
        const vec weight = variance * kernel->shapes->weights[s];
        for (ptrdiff_t j = 0; j < pairs.count; j++)
            out[j] += weight * left(pairs, first + s, j) * right(pairs, first + s, j);
    }
}

/* k = a b, where the dimension is a curve. */
INLINE void amplitude_row(int dim, Pairs pairs, vec *out, const Derivatives *to)
{
    for (ptrdiff_t j = 0; j < pairs.count; j++) {
        out[j] = left(pairs, dim, j) * right(pairs, dim, j);
        if (to) {
            to->by_a[j] = right(pairs, dim, j);
            to->by_b[j] = left(pairs, dim, j);
        }
    }
}

/* A primitive's values and, if asked, its derivatives. That by the variance is the value itself,
 * and is not stored. The branches on constants give each common case a loop of its own. */
INLINE void primitive_row(const Kernel *kernel, const Node *node, const vec *reciprocals,
                          Pairs pairs, vec *out, const Derivatives *to)
{
    const int *dims = kernel->dims + node->first_dim;
    const vec *parameter = (const vec *)kernel->values + node->first_parameter;
    const vec *reciprocal = reciprocals + node->first_parameter;
#define RADIAL(kind)                                                                               \
    case kind:                                                                                     \
        if (node->n_dims == 1)                                                                     \
            radial_row(kind, 1, dims, parameter, reciprocal, pairs, out, to);                      \
        else                                                                                       \
            radial_row(kind, node->n_dims, dims, parameter, reciprocal, pairs, out, to);           \
        break
    switch (node->kind) {
        RADIAL(EQ);
        RADIAL(MATERN12);
        RADIAL(MATERN32);
        RADIAL(MATERN52);
        RADIAL(RATIONAL_QUADRATIC);
    case PERIODIC:
        periodic_row(node->n_dims, dims, parameter, reciprocal, pairs, out, to);
        break;
    case LINEAR:
        linear_row(node->n_dims, dims, parameter, pairs, out, to);
        break;
    case RANDOM_WALK:
        trend_row(RANDOM_WALK, dims[0], parameter, reciprocal, pairs, out, to);
        break;
    case DAMPED_TREND:
        trend_row(DAMPED_TREND, dims[0], parameter, reciprocal, pairs, out, to);
        break;
    case LEARNED:
        learned_row(kernel, parameter[0], pairs, out);
        break;
    case AMPLITUDE:
        amplitude_row(dims[0], pairs, out, to);
        break;
    default:
        for (ptrdiff_t j = 0; j < pairs.count; j++)
            out[j] = node->kind == CONSTANT ? parameter[0] : (vec){0};
    }
#undef RADIAL
}

#endif
