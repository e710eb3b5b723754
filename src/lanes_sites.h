/* The moments of a Gaussian times a count's or a binary output's likelihood, a row in each lane.
 *
 * Up to a constant, log p(y | f) is y f - e^f for Poisson's law, and y f - trials log(1 + e^f) for
 * Bernoulli's and the negative binomial. The product is log-concave, but can be far from Gaussian,
 * so the trapezoidal rule runs between the points on either side where it has become negligible.
 */
#include "vector_math.h"

#define NEGLIGIBLE_FALL 14.0 /* in the logarithm: 5.3 standard deviations of a Gaussian */
#define QUADRATURE_POINTS 28
#define MODERATE 100.0 /* no series of exponentials overflows while |f| is below this */
#define BLOCK 4 /* vectors that take turns, since each one's steps wait for one another */

typedef struct {
    vec y, trials, mean, precision; /* trials are 0 for Poisson's law */
    vec mode, peak, curvature, reach[2];
    int is_poisson;
} Tilted;

INLINE vec log_quadratic(const Tilted *t, vec f)
{
    return t->y * f - 0.5 * t->precision * (f - t->mean) * (f - t->mean);
}

INLINE vec log_tilted(const Tilted *t, vec f)
{
    const vec rest = log_quadratic(t, f);
    if (t->is_poisson)
        return rest - vexp(vmin(f, splat(600)));
    return rest - t->trials * (vmax(f, splat(0)) + vlog(1.0 + vexp(-vabs(f))));
}

/* Its slope at f, and minus its second derivative. */
INLINE vec tilted_slope(const Tilted *t, vec f, vec *curvature)
{
    vec expected = vexp(vmin(f, splat(600))), against = splat(1);
    if (!t->is_poisson) {
        against = 1.0 / (1.0 + expected);
        expected = t->trials * (expected * against);
    }
    *curvature = t->precision + expected * against;
    return t->y - expected - t->precision * (f - t->mean);
}

/* Newton's method, within a bracket that is halved whenever a step is not twice as short. Each lane
 * stops by itself, so that a row's result depends neither on its neighbours nor on their number. */
INLINE vec tilted_mode(const Tilted *t, vec *curvature)
{
    vec f = t->mean, slope = tilted_slope(t, f, curvature);
    const vec far = vmin(vmax(f + slope / t->precision, vmin(f, splat(0)) - 100), vmax(f, splat(0)) + 100);
    vec low = vmin(f, far), high = vmax(f, far), last = 4 * (high - low);
    for (int k = 0; k < 80; k++) {
        const vec step = slope / *curvature;
        const bits moving = (bits)(slope * step > 1e-8);
        if (!any(moving))
            break;
        const bits usable = (bits)(f + step >= low) & (bits)(f + step <= high) &
                            ((bits)(2 * vabs(step) <= last) | (bits)(slope * step < 1e-4));
        const vec next = choose(moving, choose(usable, f + step, 0.5 * (low + high)), f);
        last = vabs(next - f);
        slope = tilted_slope(t, f = next, curvature);
        low = choose((bits)(slope > 0.0), f, low);
        high = choose((bits)(slope > 0.0), high, f);
    }
    return f;
}

/* How far below the mode, and above it, the product becomes negligible; to a tenth or so. */
INLINE void find_reach(Tilted *block, int size)
{
    vec ratio[BLOCK];
    for (int b = 0; b < size; b++) {
        Tilted *t = block + b;
        t->reach[0] = t->reach[1] = 5.3 / vsqrt(t->precision);
        ratio[b] = vmin(1.0 / vsqrt(t->curvature), splat(1)) / t->reach[0];
        t->peak = log_tilted(t, t->mode);
    }
    for (int k = 0; k < 5; k++)
        for (int b = 0; b < size; b++) {
            Tilted *t = block + b;
            ratio[b] = vsqrt(ratio[b]);
            for (int above = 0; above < 2; above++) {
                const vec f = t->mode + (2.0 * above - 1) * ratio[b] * t->reach[above];
                const bits is_far = (bits)(t->peak - log_tilted(t, f) > NEGLIGIBLE_FALL);
                t->reach[above] *= choose(is_far, ratio[b], splat(1));
            }
        }
}

/* The product over its peak, at the points of the rule, in short loops whose steps overlap. */
INLINE void weigh_points(const Tilted *t, vec first, vec step, vec weights[QUADRATURE_POINTS])
{
    for (int k = 0; k < QUADRATURE_POINTS; k++)
        weights[k] = log_tilted(t, first + (double)k * step);
    for (int k = 0; k < QUADRATURE_POINTS; k++)
        weights[k] = vexp(vmin(weights[k] - t->peak, splat(600)));
}

/* The same to rounding, in `lanes` with one trial and a moderate f. The product is then a Gaussian
 * over 1 + e^f, and on equal steps both e^f and the Gaussian's ratios are geometric series. */
INLINE void weigh_binary(const Tilted *t, vec first, vec step, bits lanes,
                         vec weights[QUADRATURE_POINTS])
{
    const vec growth = vexp(step), decay = vexp(-t->precision * step * step);
    vec odds = vexp(first), gaussian = vexp(log_quadratic(t, first) - t->peak);
    vec ratio = vexp(step * (t->y - t->precision * (first + 0.5 * step - t->mean)));
    for (int k = 0; k < QUADRATURE_POINTS; k++) {
        weights[k] = choose(lanes, gaussian / (1.0 + odds), weights[k]);
        odds *= growth, gaussian *= ratio, ratio *= decay;
    }
}

INLINE void integrate(const Tilted *t, vec *log_mass, vec *mean, vec *variance)
{
    const vec step = (t->reach[0] + t->reach[1]) / (QUADRATURE_POINTS - 1);
    vec weights[QUADRATURE_POINTS] = {{0}}, sums[3] = {{0}};
    const vec first = t->mode - t->reach[0], farthest = vmax(-first, t->mode + t->reach[1]);
    const bits is_binary = (bits)(t->trials == 1.0) & (bits)(farthest < MODERATE);
    if (any(~is_binary))
        weigh_points(t, first, step, weights);
    if (any(is_binary))
        weigh_binary(t, first, step, is_binary, weights);
    for (int k = 0; k < QUADRATURE_POINTS; k++) {
        const vec offset = (double)k * step - t->reach[0];
        sums[0] += weights[k];
        sums[1] += weights[k] * offset;
        sums[2] += weights[k] * offset * offset;
    }
    const vec shift = sums[1] / sums[0];
    *log_mass = t->peak + vlog(sums[0] * step * vsqrt(t->precision / (2 * PI)));
    *mean = t->mode + shift;
    *variance = sums[2] / sums[0] - shift * shift;
}

static void tilted(int is_poisson, ptrdiff_t count, double *rows, ptrdiff_t stride)
{
    vec *y = (vec *)rows, *trials = (vec *)(rows + stride);
    vec *mean = (vec *)(rows + 2 * stride), *variance = (vec *)(rows + 3 * stride);
    for (ptrdiff_t j = 0, end = vectors_in(count, 1); j < end; j += BLOCK) {
        const int size = end - j < BLOCK ? end - j : BLOCK;
        Tilted block[BLOCK];
        for (int b = 0; b < size; b++) {
            block[b].y = y[j + b], block[b].trials = trials[j + b];
            block[b].mean = mean[j + b], block[b].precision = 1.0 / variance[j + b];
            block[b].is_poisson = is_poisson;
            block[b].mode = tilted_mode(block + b, &block[b].curvature);
        }
        find_reach(block, size);
        for (int b = 0; b < size; b++)
            integrate(block + b, trials + j + b, mean + j + b, variance + j + b);
    }
}
