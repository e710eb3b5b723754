/* Sums of Matern, constant and linear terms on one input, as state-space models (Hartikainen and
 * Sarkka, 2010): the Kalman filter factors Psi in linear time.
 *
 * A Matern term of order size - 1/2 is the first of `size` Ornstein-Uhlenbeck filters in series:
 * dx = F x dtau + noise on the last, where F has -1 on its diagonal and 1 above it, and tau is the
 * input in units of lengthscale / sqrt(2 size - 1). Over a gap tau, exactly,
 *   A = exp(F tau) has e^-tau tau^k / k! on its k-th upper diagonal, and
 *   Q_ab = stationary_ab P(2 size - 1 - a - b, 2 tau), for the incomplete gamma function P.
 * Both are sums of positive numbers, so a gap of zero or of 1e-9 loses no digits. The terms' states
 * lie end to end, and row j sees h_j^T x, where h_j has each term's g(t_j) at its first state.
 *
 * Here is the work that is the same for every row, and so runs along them in vectors at any width.
 */
#include <math.h>
#include <string.h>

#include "lanes_curves.h"
#include "lanes_kernels.h"

/* A term's stationary covariance. Entry [size - 1][a][k] is that of the states a and a + k. */
static const double STATIONARY[3][3][3] = {
    {{1}}, {{1, 1}, {2}}, {{1, 1, 2.0 / 3}, {4.0 / 3, 4.0 / 3}, {8.0 / 3}}};
static const double RATES[3] = {1, SQRT3, SQRT5};
#define LONGEST_GAP 720.0 /* over which vexp gives 0, and a state is forgotten */

/* The rows of a chain: the shared ones, each term's, p, P, the curves, and one curve's slopes. */
enum { ZEROS, ONES, R, SPARE, TANGENT, WEIGHT, VALUE, SLOPE, OWN_VALUE, OWN_SLOPE };
enum { G_ROW, REST, BY_G, BY_U, LOG_DET_BY_G, A_ROWS, GAMMA_ROWS = A_ROWS + 3 };
_Static_assert(OWN_SLOPE + 1 == CHAIN_SHARED_ROWS && GAMMA_ROWS + 5 == CHAIN_TERM_ROWS, "rows");

/* Each state's rows. A[a][k] and renewed[a][k] = Q / stationary concern the states a and a + k. */
typedef struct {
    const double *A[MAGMA_MAX_STATES][3], *renewed[MAGMA_MAX_STATES][3], *h[MAGMA_MAX_STATES];
    double stationary[MAGMA_MAX_STATES][3];
    double *by_g[MAGMA_MAX_STATES], *by_u[MAGMA_MAX_STATES]; /* at a term's first state, or NULL */
    int is_last[MAGMA_MAX_STATES];
    double *p[MAGMA_MAX_STATES], *r, *P;
} States;

typedef struct {
    const Chain *chain;
    const double *A[3], *weight;
    double *value, *slope;
} Convolution;

#define COLUMNS 4 /* right-hand sides at once, which hides the latency of a sweep */
#define MOST_COLUMNS 40 /* whose states are kept on the stack */
#define STRETCH 512     /* elements of a row that are worked on while they are in cache */
#define WITH_STATES(count, CALL)                                                                   \
    switch (count) {                                                                               \
    case 1: CALL(1); break;                                                                        \
    case 2: CALL(2); break;                                                                        \
    case 3: CALL(3); break;                                                                        \
    case 5: CALL(5); break;                                                                        \
    case 6: CALL(6); break;                                                                        \
    default: CALL(count);                                                                          \
    }

#define real vec
#define SWEEP(name) name##_in_lanes
#include "lanes_sweeps.h"
#undef real
#undef SWEEP
#define real double
#define SWEEP(name) name##_alone
#include "lanes_sweeps.h"
#undef real
#undef SWEEP
#define AT_WIDTH(chain, name) ((chain)->width > 1 ? name##_any_in_lanes : name##_any_alone)

#define EACH(j, chain) for (ptrdiff_t j = 0; j < vectors_in((chain)->x.n, (chain)->width); j++)

INLINE vec *chain_row(const Chain *chain, ptrdiff_t row)
{
    return (vec *)(chain->rows + row * chain->x.ld * chain->width);
}

INLINE vec *term_row(const Chain *chain, int term, int row)
{
    return chain_row(chain, CHAIN_SHARED_ROWS + term * CHAIN_TERM_ROWS + row);
}

/* A curve's values; past the last curve's come the slopes. */
INLINE vec *curve_row(const Kernel *kernel, const Chain *chain, int curve)
{
    return term_row(chain, kernel->n_terms, kernel->n_states * (kernel->n_states + 3) / 2 + curve);
}

/* The input, or the curve, that a primitive sees. */
INLINE const vec *input_of(const Kernel *kernel, const Chain *chain, const Node *node)
{
    const int dim = kernel->dims[node->first_dim];
    return dim ? curve_row(kernel, chain, dim - 1) : (const vec *)chain->x.x;
}

INLINE vec parameter_of(const Kernel *kernel, const Node *node, int which)
{
    return ((const vec *)kernel->values)[node->first_parameter + which];
}

static void locate_states(const Kernel *kernel, const Chain *chain, States *s)
{
    const double *zeros = (double *)chain_row(chain, ZEROS);
    for (int t = 0, a = 0; t < kernel->n_terms; t++)
        for (int i = 0, size = kernel->terms[t].n_states; i < size; i++, a++) {
            for (int k = 0; k < 3; k++) {
                const int within = i + k < size, order = 2 * (size - 1 - i) - k;
                s->A[a][k] = within ? (double *)term_row(chain, t, A_ROWS + k) : zeros;
                s->renewed[a][k] = within ? (double *)term_row(chain, t, GAMMA_ROWS + order) : zeros;
                s->stationary[a][k] = STATIONARY[size - 1][i][k];
            }
            s->h[a] = i ? zeros : (double *)term_row(chain, t, G_ROW);
            s->by_g[a] = i ? NULL : (double *)term_row(chain, t, LOG_DET_BY_G);
            s->by_u[a] = i ? NULL : (double *)term_row(chain, t, BY_U);
            s->is_last[a] = i + 1 == size;
            s->p[a] = (double *)term_row(chain, kernel->n_terms, a);
        }
    s->r = (double *)chain_row(chain, R);
    s->P = (double *)term_row(chain, kernel->n_terms, kernel->n_states);
}

/* A term's g, and the `rest` of it without any linear factor. */
static void load_loadings(const Kernel *kernel, const Chain *chain, int t)
{
    const Term *term = kernel->terms + t;
    const Node *linear = NULL;
    vec *g = term_row(chain, t, G_ROW), *rest = term_row(chain, t, REST);
    EACH(j, chain) g[j] = splat(1);
    for (int f = 0; f < term->n_factors; f++) {
        const Node *node = kernel->nodes + kernel->factors[term->first_factor + f];
        const vec *amplitude = node->kind == AMPLITUDE ? input_of(kernel, chain, node) : NULL;
        const vec root = amplitude ? splat(1) : vsqrt(parameter_of(kernel, node, 0));
        EACH(j, chain) g[j] *= amplitude ? amplitude[j] : root;
        linear = node->kind == LINEAR ? node : linear;
    }
    if (linear)
        EACH(j, chain) {
            rest[j] = g[j];
            g[j] *= input_of(kernel, chain, linear)[j] - parameter_of(kernel, linear, 1);
        }
}

/* A term's A and Q / stationary, from each row's gap to the one before. */
static void load_transitions(const Kernel *kernel, const Chain *chain, int t)
{
    const Term *term = kernel->terms + t;
    const int size = term->n_states, top = 2 * size - 1, width = chain->width;
    vec *gaps = chain_row(chain, SPARE);
    EACH(j, chain) gaps[j] = splat(0);
    if (term->matern >= 0) {
        const Node *node = kernel->nodes + term->matern;
        const double *u = (const double *)input_of(kernel, chain, node);
        const vec rate = RATES[size - 1] / parameter_of(kernel, node, 1);
        for (ptrdiff_t j = width; j < chain->x.n * width; j++)
            ((double *)gaps)[j] = u[j] - u[j - width];
        EACH(j, chain) gaps[j] = vmin(vmax(gaps[j] * rate, splat(0)), splat(LONGEST_GAP));
    }
    for (int l = 0; l < width; l++)
        ((double *)gaps)[l] = LONGEST_GAP;

    /* P(top, z) is the tail of the series of e^z, over e^z. Below z = 1, it is summed as such. */
    double tail[18] = {1};
    for (int k = 1; k < 18; k++)
        tail[k] = tail[k - 1] / (top + k);
    EACH(j, chain) {
        const vec z = 2 * gaps[j], decay = vexp(-gaps[j]);
        vec entry = decay, poisson[6] = {decay * decay}, gamma = splat(1);
        for (int k = 0; k < size; k++, entry *= gaps[j] * (1.0 / k))
            term_row(chain, t, A_ROWS + k)[j] = entry;
        for (int k = 0; k < top; k++) {
            gamma -= poisson[k];
            poisson[k + 1] = poisson[k] * z * (1.0 / (k + 1));
        }
        gamma = choose((bits)(z < 1.0), poisson[top] * polynomial(z, tail, 18), gamma);
        for (int k = top - 1; k >= 0; gamma += poisson[k--])
            term_row(chain, t, GAMMA_ROWS + k)[j] = gamma;
    }
}

static void filter(const Kernel *kernel, const Chain *chain, double *log_det)
{
    States s;
    locate_states(kernel, chain, &s);
    vec *r = chain_row(chain, R), sum = {0};
    EACH(j, chain) {
        chain_row(chain, ZEROS)[j] = r[j] = splat(0);
        chain_row(chain, ONES)[j] = splat(1);
    }
    for (int c = 0; c < kernel->n_curves; c++)
        curve(kernel, c, chain->x, chain->width, (double *)curve_row(kernel, chain, c), NULL);
    for (int t = 0; t < kernel->n_terms; t++) {
        load_loadings(kernel, chain, t);
        load_transitions(kernel, chain, t);
    }
    AT_WIDTH(chain, filter)(kernel->n_states, &s, chain);
    EACH(j, chain) {
        const bits positive = (bits)(r[j] > 0.0) & (bits)(r[j] < INFINITY);
        const vec logarithm = choose(positive, vlog(r[j]), splat(NAN));
        sum -= keep((bits)(((const vec *)chain->seen)[j] > 0.0), logarithm);
        r[j] = vsqrt(keep(positive, r[j]));
    }
    for (int l = 0; l < chain->width; l++)
        log_det[l] = chain->width > 1 ? sum[l] : lane_sum(sum);
}

static void chain_solve(const Kernel *kernel, const Chain *chain, double *B, ptrdiff_t m,
                        int transposed)
{
    States s;
    locate_states(kernel, chain, &s);
    for (ptrdiff_t i = 0; i < m; i += MOST_COLUMNS)
        AT_WIDTH(chain, solve)(kernel->n_states, transposed, &s, chain,
                               B + i * chain->x.ld * chain->width,
                               m - i < MOST_COLUMNS ? m - i : MOST_COLUMNS);
}

static void smooth(const Kernel *kernel, const Chain *chain)
{
    States s;
    locate_states(kernel, chain, &s);
    for (int t = 0; t < kernel->n_terms; t++)
        EACH(j, chain) term_row(chain, t, LOG_DET_BY_G)[j] = term_row(chain, t, BY_U)[j] = splat(0);
    AT_WIDTH(chain, smooth)(kernel->n_states, &s, chain);
}

/* The rows `value` and value + 1, as the sweep of that name adds to them, but from zero. */
static void convolve(const Kernel *kernel, const Chain *chain, int t, const vec *weight,
                     const double *A, ptrdiff_t m, int squared, int value)
{
    Convolution with = {chain, {NULL}, (const double *)weight, (double *)chain_row(chain, value),
                        (double *)chain_row(chain, value + 1)};
    for (int k = 0; k < 3; k++)
        with.A[k] = (double *)term_row(chain, t, A_ROWS + k);
    EACH(j, chain) chain_row(chain, value)[j] = chain_row(chain, value + 1)[j] = splat(0);
    AT_WIDTH(chain, convolve)(kernel->terms[t].n_states, squared, &with, A, m);
}

static void chain_multiply(const Kernel *kernel, const Chain *chain, const double *v, double *out)
{
    EACH(j, chain) ((vec *)out)[j] = splat(0);
    for (int t = 0; t < kernel->n_terms; t++) {
        const vec *g = term_row(chain, t, G_ROW);
        convolve(kernel, chain, t, g, v, 1, 0, VALUE);
        EACH(j, chain) ((vec *)out)[j] += g[j] * chain_row(chain, VALUE)[j];
    }
}

/* One term's share of a contraction. */
typedef struct {
    const Kernel *kernel;
    const Chain *chain;
    int t;
    const double *alpha;
    double *gradient, *moved;
} Share;

/* For a parameter that moves the term's g, or else its tau, by scale * a * b. With v = g alpha,
 * D alpha = dg kappa v + g kappa (dg alpha), or g (du kappa' v - kappa' (du v)). */
static void add_parameter(const Share *share, int parameter, int moves_g, vec scale, const vec *a,
                          const vec *b)
{
    const Chain *chain = share->chain;
    const int slot = share->kernel->slots[parameter], t = share->t;
    if (slot < 0)
        return;
    const vec *g = term_row(chain, t, G_ROW), *adjoint = term_row(chain, t, moves_g ? BY_G : BY_U);
    vec *tangent = chain_row(chain, TANGENT), *weight = chain_row(chain, WEIGHT), sum = {0};
    EACH(j, chain) {
        tangent[j] = scale * a[j] * b[j];
        weight[j] = tangent[j] * (moves_g ? splat(1) : -g[j]);
        sum += tangent[j] * adjoint[j];
    }
    ((vec *)share->gradient)[slot] += sum;
    if (!share->moved)
        return;
    convolve(share->kernel, chain, t, weight, share->alpha, 1, 0, VALUE);
    const vec *own = chain_row(chain, moves_g ? OWN_VALUE : OWN_SLOPE);
    const vec *other = chain_row(chain, moves_g ? VALUE : SLOPE);
    vec *image = (vec *)(share->moved + slot * chain->x.ld * chain->width);
    EACH(j, chain) image[j] += (moves_g ? 1.0 : -1.0) * weight[j] * own[j] + g[j] * other[j];
}

static void add_factor(const Share *share, const Node *node)
{
    const Kernel *kernel = share->kernel;
    const Chain *chain = share->chain;
    const vec *ones = chain_row(chain, ONES), *g = term_row(chain, share->t, G_ROW);
    const int first = node->first_parameter, moves_g = node->kind >= LINEAR;
    const vec *by_input = ones; /* times scale: what g or tau moves by, as the node's input does */
    vec scale = splat(1);
    if (node->kind == AMPLITUDE) {
        by_input = chain_row(chain, SPARE);
        EACH(j, chain) chain_row(chain, SPARE)[j] = g[j] / input_of(kernel, chain, node)[j];
    } else {
        add_parameter(share, first, 1, splat(0.5), g, ones);
    }
    if (node->kind == LINEAR) {
        by_input = term_row(chain, share->t, REST);
        add_parameter(share, first + 1, 1, -scale, by_input, ones);
    } else if (!moves_g) {
        scale = RATES[node->kind - MATERN12] / parameter_of(kernel, node, 1);
        add_parameter(share, first + 1, 0, -scale, input_of(kernel, chain, node), ones);
    }
    if (node->curved < 0)
        return;
    const int c = kernel->dims[node->first_dim] - 1;
    curve(kernel, c, chain->x, chain->width, (double *)curve_row(kernel, chain, c),
          (double *)curve_row(kernel, chain, kernel->n_curves));
    for (int p = 0; p < kernel->curves[c].n_parameters; p++)
        add_parameter(share, kernel->curves[c].first_parameter + p, moves_g, scale, by_input,
                      curve_row(kernel, chain, kernel->n_curves + p));
}

static void chain_contract(const Kernel *kernel, const Chain *chain, const double *A, ptrdiff_t m,
                           const double *masses, const double *alpha, double *gradient,
                           double *moved)
{
    const int width = chain->width;
    const vec mass = width > 1 ? *(const vec *)masses : splat(*masses);
    for (int t = 0; t < kernel->n_terms; t++) {
        /* The derivatives of tr(G K) / 2 by each g_j and tau_j. `smooth` left those by the gaps. */
        const vec *g = term_row(chain, t, G_ROW);
        vec *by_g = term_row(chain, t, BY_G), *by_u = term_row(chain, t, BY_U);
        double *by_gap = (double *)by_u;
        for (ptrdiff_t j = 0; j < chain->x.n * width; j++)
            by_gap[j] = (j < width ? 0 : by_gap[j]) -
                        (j + width < chain->x.n * width ? by_gap[j + width] : 0);
        convolve(kernel, chain, t, g, A, m, 1, VALUE);
        EACH(j, chain) {
            by_g[j] = chain_row(chain, VALUE)[j] - mass * term_row(chain, t, LOG_DET_BY_G)[j];
            by_u[j] = g[j] * chain_row(chain, SLOPE)[j] - mass * by_u[j];
        }
        if (moved)
            convolve(kernel, chain, t, g, alpha, 1, 0, OWN_VALUE);
        const Share share = {kernel, chain, t, alpha, gradient, moved};
        const int *factors = kernel->factors + kernel->terms[t].first_factor;
        for (int f = 0; f < kernel->terms[t].n_factors; f++)
            add_factor(&share, kernel->nodes + factors[f]);
    }
}
