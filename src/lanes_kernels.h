/* Kernel formulas and their derivatives, a row of vectors at a time.
 *
 * Derivatives are with respect to the logarithm of each parameter, but for LINEAR's origin.
 */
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

/* The caller's work space, as rows of `row` vectors. */
typedef struct {
    vec *reciprocal; /* (n_parameters): 1 / value */
    vec *point;      /* (n_dims): the row's own input */
    vec *value;      /* (n_factors, row) */
    vec *derivative; /* (n_parameters, row) */
    vec *cofactor;   /* (row) */
    ptrdiff_t row;
} KernelWork;

INLINE ptrdiff_t vectors_in(ptrdiff_t elements, int width)
{
    return (elements * width + LANES - 1) / LANES;
}

static KernelWork prepare(const Kernel *kernel, double *work, ptrdiff_t row)
{
    KernelWork w = {.reciprocal = (vec *)work, .row = row};
    w.point = w.reciprocal + kernel->n_parameters;
    w.value = w.point + kernel->n_dims;
    w.derivative = w.value + kernel->n_factors * row;
    w.cofactor = w.derivative + kernel->n_parameters * row;
    for (int p = 0; p < kernel->n_parameters; p++) {
        vec value = ((const vec *)kernel->values)[p];
        w.reciprocal[p] = 1.0 / choose((bits)(value != 0.0), value, splat(1));
    }
    return w;
}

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
                       const vec *reciprocal, Pairs pairs, vec *out, vec *derivative, ptrdiff_t row)
{
    const vec variance = parameter[0];
    for (ptrdiff_t j = 0; j < pairs.count; j++) {
        vec scaled = {0}, r2 = {0}, k, slope;
        for (int d = 0; d < n_dims; d++) {
            scaled = (left(pairs, dims[d], j) - right(pairs, dims[d], j)) * reciprocal[1 + d];
            r2 = d ? r2 + scaled * scaled : scaled * scaled;
            if (derivative)
                derivative[(1 + d) * row + j] = scaled * scaled;
        }
        if (kind == EQ) {
            slope = k = variance * vexp(-0.5 * r2);
        } else if (kind == RATIONAL_QUADRATIC) {
            vec alpha = parameter[1 + n_dims], u = 0.5 * r2 * reciprocal[1 + n_dims];
            vec logarithm = vlog1p(u);
            k = variance * vexp(-alpha * logarithm);
            slope = k / (1.0 + u);
            if (derivative)
                derivative[(1 + n_dims) * row + j] = alpha * (slope * u - k * logarithm);
        } else {
            vec r = n_dims == 1 ? vabs(scaled) : vsqrt(r2);
            vec t = r * (kind == MATERN12 ? 1.0 : kind == MATERN32 ? SQRT3 : SQRT5);
            vec decay = variance * vexp(-t);
            if (kind == MATERN12) {
                k = decay;
                if (derivative && n_dims == 1) {
                    derivative[row + j] = r; /* s / r, without the division */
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
        if (derivative)
            for (int d = 0; d < n_dims; d++)
                derivative[(1 + d) * row + j] *= slope;
    }
}

/* k = variance exp(-sum_d s_d) with s_d = 2 sin^2(pi (a_d - b_d) / period) / lengthscale_d^2:
 * a product of one-dimensional kernels, and so positive definite in any dimension. */
INLINE void periodic_row(int n_dims, const int *dims, const vec *parameter, const vec *reciprocal,
                         Pairs pairs, vec *out, vec *derivative, ptrdiff_t row)
{
    for (ptrdiff_t j = 0; j < pairs.count; j++) {
        vec sum = {0}, by_period = {0};
        for (int d = 0; d < n_dims; d++) {
            vec turns = (left(pairs, dims[d], j) - right(pairs, dims[d], j)) *
                        reciprocal[1 + n_dims];
            vec fraction = vfraction(turns), sine = vsinpi(fraction) * reciprocal[1 + d];
            sum += 2.0 * sine * sine;
            if (derivative) {
                vec cosine = vsinpi(0.5 - vabs(fraction)) * reciprocal[1 + d];
                derivative[(1 + d) * row + j] = 4.0 * sine * sine;
                by_period += (4.0 * PI) * turns * sine * cosine;
            }
        }
        vec k = out[j] = parameter[0] * vexp(-sum);
        if (derivative) {
            for (int d = 0; d < n_dims; d++)
                derivative[(1 + d) * row + j] *= k;
            derivative[(1 + n_dims) * row + j] = k * by_period;
        }
    }
}

/* k = variance sum_d (a_d - origin_d) (b_d - origin_d) */
INLINE void linear_row(int n_dims, const int *dims, const vec *parameter, Pairs pairs, vec *out,
                       vec *derivative, ptrdiff_t row)
{
    for (ptrdiff_t j = 0; j < pairs.count; j++) {
        vec sum = {0};
        for (int d = 0; d < n_dims; d++) {
            vec a = left(pairs, dims[d], j) - parameter[1 + d];
            vec b = right(pairs, dims[d], j) - parameter[1 + d];
            sum += a * b;
            if (derivative)
                derivative[(1 + d) * row + j] = -parameter[0] * (a + b);
        }
        out[j] = parameter[0] * sum;
    }
}

/* One factor's values and, if asked, its derivatives. That by the variance is the value itself,
 * and is not stored. The branches on constants give each common case a loop of its own. */
INLINE void factor_row(const Kernel *kernel, Factor factor, const KernelWork *w, Pairs pairs,
                       vec *out, int differentiate)
{
    const int *dims = kernel->dims + factor.first_dim;
    const vec *parameter = (const vec *)kernel->values + factor.first_parameter;
    const vec *reciprocal = w->reciprocal + factor.first_parameter;
    vec *derivative = differentiate ? w->derivative + factor.first_parameter * w->row : NULL;
    if (differentiate && !derivative)
        __builtin_unreachable();
#define RADIAL(kind)                                                                               \
    case kind:                                                                                     \
        if (factor.n_dims == 1)                                                                    \
            radial_row(kind, 1, dims, parameter, reciprocal, pairs, out, derivative, w->row);      \
        else                                                                                       \
            radial_row(kind, factor.n_dims, dims, parameter, reciprocal, pairs, out, derivative,   \
                       w->row);                                                                    \
        break
    switch (factor.kind) {
        RADIAL(EQ);
        RADIAL(MATERN12);
        RADIAL(MATERN32);
        RADIAL(MATERN52);
        RADIAL(RATIONAL_QUADRATIC);
    case PERIODIC:
        periodic_row(factor.n_dims, dims, parameter, reciprocal, pairs, out, derivative, w->row);
        break;
    case LINEAR:
        linear_row(factor.n_dims, dims, parameter, pairs, out, derivative, w->row);
        break;
    default:
        for (ptrdiff_t j = 0; j < pairs.count; j++)
            out[j] = parameter[0];
    }
#undef RADIAL
}

/* The sum over the terms of the product of their factors' values. With `without` >= 0, only the
 * terms that hold that factor count, and it is left out of them: d kernel / d factor. */
INLINE void sum_terms(const Kernel *kernel, const KernelWork *w, int without, ptrdiff_t count,
                      vec *out)
{
    for (ptrdiff_t j = 0; j < count; j++) {
        vec sum = {0};
        for (int t = 0; t < kernel->n_terms; t++) {
            const int *term = kernel->terms + t * kernel->n_factors;
            if (without >= 0 && !term[without])
                continue;
            vec product = splat(1);
            for (int f = 0; f < kernel->n_factors; f++)
                if (term[f] && f != without)
                    product *= w->value[f * w->row + j];
            sum += product;
        }
        out[j] = sum;
    }
}

static int has_products(const Kernel *kernel)
{
    int members = 0;
    for (int i = 0; i < kernel->n_terms * kernel->n_factors; i++)
        members += kernel->terms[i];
    return members > kernel->n_terms;
}

/* Pairs point i of a with the first `elements` points of b. */
INLINE Pairs row_pairs(const Kernel *kernel, const KernelWork *w, Points a, ptrdiff_t i, Points b,
                       ptrdiff_t elements, int width)
{
    for (int d = 0; d < kernel->n_dims; d++) {
        const double *x = a.x + (d * a.ld + i) * width;
        w->point[d] = width == 1 ? splat(*x) : *(const vec *)x;
    }
    return (Pairs){(const double *)w->point, b.x, LANES, b.ld * width, 0,
                   vectors_in(elements, width)};
}

static void assemble(const Kernel *kernel, Points a, Points b, int shape, int width, double *out,
                     ptrdiff_t ld, double *work)
{
    const KernelWork w = prepare(kernel, work, vectors_in(b.n, width));
    const int products = has_products(kernel);
    for (ptrdiff_t i = 0; i < (shape == DIAGONAL ? 1 : a.n); i++) {
        Pairs pairs = shape == DIAGONAL
                          ? (Pairs){b.x, b.x, b.ld * width, b.ld * width, 1, w.row}
                          : row_pairs(kernel, &w, a, i, b, shape == LOWER ? i + 1 : b.n, width);
        vec *row = (vec *)(out + i * ld * width);
        for (int f = 0; f < kernel->n_factors; f++) {
            vec *value = f || products ? w.value + f * w.row : row;
            factor_row(kernel, kernel->factors[f], &w, pairs, value, 0);
            if (f && !products)
                for (ptrdiff_t j = 0; j < pairs.count; j++)
                    row[j] += value[j];
        }
        if (products)
            sum_terms(kernel, &w, -1, pairs.count, row);
    }
}

static void contract(const Kernel *kernel, Points x, int width, double *G, ptrdiff_t ld,
                     const double *alpha, double *gradient, double *moved, double *work)
{
    const KernelWork w = prepare(kernel, work, vectors_in(x.n, width));
    const int products = has_products(kernel);
    for (ptrdiff_t i = 0; i < x.n; i++) {
        const Pairs pairs = row_pairs(kernel, &w, x, i, x, i + 1, width);
        const ptrdiff_t last = pairs.count - 1;
        vec *g = (vec *)(G + i * ld * width);
        /* A row stands for its mirror image too, so the diagonal counts half. With width == 1
         * the last vector also runs past the diagonal, and those entries must not count. */
        vec ending = splat(0.5);
        if (width == 1)
            for (int l = 0; l < LANES; l++) {
                ptrdiff_t j = last * LANES + l;
                ending[l] = j < i ? 1 : j == i ? 0.5 : 0;
            }
        g[last] = keep((bits)(ending > 0.0), g[last]);
        const vec alpha_i = width == 1 ? splat(alpha[i]) : ((const vec *)alpha)[i];

        for (int f = 0; f < kernel->n_factors; f++)
            factor_row(kernel, kernel->factors[f], &w, pairs, w.value + f * w.row, 1);
        for (int f = 0; f < kernel->n_factors; f++) {
            const int first = kernel->factors[f].first_parameter;
            const int end = f + 1 < kernel->n_factors ? kernel->factors[f + 1].first_parameter
                                                      : kernel->n_parameters;
            if (products)
                sum_terms(kernel, &w, f, pairs.count, w.cofactor);
            for (int p = first; p < end; p++) {
                const int slot = kernel->slots[p];
                if (slot < 0)
                    continue;
                const vec *derivative = p == first ? w.value + f * w.row : w.derivative + p * w.row;
                vec *image = (vec *)(moved + slot * ld * width), trace = {0}, image_i = {0};
                for (ptrdiff_t j = 0; j <= last; j++) {
                    vec d = derivative[j];
                    if (products)
                        d *= w.cofactor[j];
                    if (j == last)
                        d *= ending;
                    trace += d * g[j];
                    image_i += d * ((const vec *)alpha)[j];
                    image[j] += d * alpha_i;
                }
                ((vec *)gradient)[slot] += trace;
                if (width == 1)
                    moved[slot * ld + i] += lane_sum(image_i);
                else
                    image[i] += image_i;
            }
        }
    }
}
