/* The moments of a Gaussian times a count's or a binary output's likelihood, a row in each lane.
 *
 * Up to a constant, log p(y | f) is y f - e^f for Poisson's law, and y f - trials log(1 + e^f) for
 * Bernoulli's and the negative binomial. The product is log-concave, but can be far from Gaussian,
 * so the trapezoidal rule runs between the points on either side where it has become negligible.
 */
#include "vector_math.h"

#define NEGLIGIBLE_FALL 14.0 /* in the logarithm: 5.3 standard deviations of a Gaussian */
#define QUADRATURE_POINTS 28

typedef struct {
    vec y, trials, mean, precision;
    int is_poisson;
} Tilted;

INLINE vec log_tilted(const Tilted *t, vec f)
{
    const vec rest = t->y * f - 0.5 * t->precision * (f - t->mean) * (f - t->mean);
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
        if (lane_sum(choose(moving, splat(1), splat(0))) == 0)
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
INLINE void tilted_reach(const Tilted *t, vec mode, vec peak, vec curvature, vec far[2])
{
    vec ratio = vmin(1.0 / vsqrt(curvature), splat(1));
    far[0] = far[1] = 5.3 / vsqrt(t->precision);
    ratio /= far[0];
    for (int k = 0; k < 5; k++) {
        ratio = vsqrt(ratio);
        for (int above = 0; above < 2; above++) {
            const vec fall = peak - log_tilted(t, mode + (2.0 * above - 1) * ratio * far[above]);
            far[above] *= choose((bits)(fall > NEGLIGIBLE_FALL), ratio, splat(1));
        }
    }
}

static void tilted(int is_poisson, ptrdiff_t count, double *rows, ptrdiff_t stride)
{
    vec *y = (vec *)rows, *trials = (vec *)(rows + stride);
    vec *mean = (vec *)(rows + 2 * stride), *variance = (vec *)(rows + 3 * stride);
    for (ptrdiff_t j = 0; j < vectors_in(count, 1); j++) {
        const Tilted t = {y[j], trials[j], mean[j], 1.0 / variance[j], is_poisson};
        vec curvature, reach[2], logs[QUADRATURE_POINTS], sums[3] = {{0}};
        const vec mode = tilted_mode(&t, &curvature), peak = log_tilted(&t, mode);
        tilted_reach(&t, mode, peak, curvature, reach);
        const vec step = (reach[0] + reach[1]) / (QUADRATURE_POINTS - 1);
        for (int k = 0; k < QUADRATURE_POINTS; k++) /* in short loops, whose steps overlap */
            logs[k] = log_tilted(&t, mode + (double)k * step - reach[0]);
        for (int k = 0; k < QUADRATURE_POINTS; k++) {
            const vec offset = (double)k * step - reach[0];
            const vec weight = vexp(vmin(logs[k] - peak, splat(600)));
            sums[0] += weight;
            sums[1] += weight * offset;
            sums[2] += weight * offset * offset;
        }
        const vec shift = sums[1] / sums[0];
        trials[j] = peak + vlog(sums[0] * step * vsqrt(t.precision / (2 * PI)));
        mean[j] = mode + shift;
        variance[j] = sums[2] / sums[0] - shift * shift;
    }
}
