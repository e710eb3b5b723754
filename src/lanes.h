/* The routines that are compiled once for each instruction set.
 *
 * A matrix is row-major, and each of its elements is `width` consecutive doubles: element (i, j)
 * of individual l is at [(i * ld + j) * width + l]. With width == lanes, each SIMD lane holds one
 * individual. With width == 1 the matrix is an ordinary one, as LAPACK takes it, and the kernel
 * routines vectorise along its rows, so they may touch up to MAGMA_MAX_LANES - 1 doubles past the
 * end of a row. Sizes and leading dimensions count elements.
 */
#ifndef MAGMA_LANES_H
#define MAGMA_LANES_H

#include <stddef.h>
#include <stdint.h>

#define MAGMA_MAX_LANES 8
#define MAGMA_MAX_KNOTS 32
#define MAGMA_MAX_STATES 24

enum {
    EQ, MATERN12, MATERN32, MATERN52, RATIONAL_QUADRATIC, PERIODIC, LINEAR, CONSTANT, RANDOM_WALK,
    DAMPED_TREND, LEARNED, AMPLITUDE, ZERO, SUM, PRODUCT
};
enum { FULL, LOWER, DIAGONAL };

/* A node of a kernel's expression: a sum or a product of two earlier nodes, or a primitive. A
 * primitive's parameters are consecutive: the variance, one length-scale (for LINEAR, one origin)
 * for each of its dimensions, then alpha or the period. RANDOM_WALK and DAMPED_TREND have one
 * dimension, and end with an origin. AMPLITUDE and ZERO have no parameters. */
typedef struct {
    int kind, left, right, first_parameter, n_parameters, first_dim, n_dims;
    int curved; /* which of its dimensions is a curve, or -1 */
} Node;

/* A function of one input, sum_c value_c B_c(t), or if `logarithmic` prod_c value_c ^ B_c(t).
 * From `first_entry` on, the table has its n_pieces + 1 knots, and then for each B_c: its value
 * at the first knot, its slopes below and above the knots, and for each piece the coefficients of
 * z, z^2 and z^3, where z runs from 0 to 1 over the piece and is constant outside it. */
typedef struct {
    int dim, logarithmic, first_parameter, n_parameters, n_pieces, first_entry;
} Curve;

/* A term of an expression that has been multiplied out: g(t) g(t') kappa(u(t) - u(t')). kappa is 1,
 * or the correlation of the node `matern`, which has n_states states. The primitives that are
 * multiplied are the nodes factors[first_factor ...], and at most one of them is LINEAR. */
typedef struct {
    int n_states, matern, first_factor, n_factors;
} Term;

/* Inputs as a matrix of (n_dims, n) elements. */
typedef struct {
    const double *x;
    ptrdiff_t n, ld;
} Points;

/* The functions psi(t) = coefficients^T base(nodes, t) of a LEARNED primitive, whose value is
 * variance sum_j weights_j psi_j(a) psi_j(b). */
typedef struct {
    const struct Kernel *base;
    const double *values;       /* (the base's n_parameters) */
    Points nodes;               /* of width 1 */
    const double *coefficients; /* (nodes.n, n_shapes) */
    const double *weights;      /* (n_shapes) */
    const double *at_nodes;     /* (nodes.n, n_shapes): psi, if the nodes are rising numbers */
} Shapes;

/* An expression, with its root last. Its primitives see curve c as the input column n_dims + c.
 * The functions of `shapes` are further columns after those. */
typedef struct Kernel {
    int n_nodes, n_curves, n_parameters, n_dims;
    int n_terms, n_states; /* 0 unless it is a state-space model */
    const Node *nodes;
    const Term *terms;
    const int *factors;
    const Curve *curves;
    const double *table;
    const int *dims;      /* the primitives' input columns */
    const int *slots;     /* (n_parameters): the gradient entry that each feeds, or -1 */
    const double *values; /* (n_parameters, lanes), whatever the width */
    int n_shapes;
    const Shapes *shapes; /* NULL unless a primitive is LEARNED */
} Kernel;

/* Dense algebra, either across lanes or by LAPACK on one matrix. Right-hand sides are rows. */
typedef struct {
    int width;
    /* A = L L^T on the lower triangle, in place, in a form that only these routines read.
     * log_det (width) is NaN where A is not positive definite. */
    void (*factor)(double *A, ptrdiff_t n, ptrdiff_t ld, double *log_det);
    /* Each of the m rows b of B becomes L^-1 b, or L^-T b. */
    void (*solve)(const double *L, ptrdiff_t n, ptrdiff_t ld, double *B, ptrdiff_t m,
                  int transposed);
    /* The lower triangle of (L L^T)^-1. Overwrites work (n, ld). */
    void (*invert)(const double *L, ptrdiff_t n, ptrdiff_t ld, double *inverse, double *work);
    /* C (m, n) += alpha A B^T with A (m, k) and B (n, k), or, if transposed, alpha A^T B with
     * A (k, m) and B (k, n). With shape LOWER, C above its diagonal is left undefined. */
    void (*product)(double *C, ptrdiff_t m, ptrdiff_t n, ptrdiff_t k, ptrdiff_t ld, double alpha,
                    const double *A, const double *B, int transposed, int shape);
    /* out (m elements) = the dot products of the rows of A (m, n) with those of B, whose rows
     * lie ldb apart: ldb == 0 repeats one row. */
    void (*dots)(double *out, ptrdiff_t m, ptrdiff_t n, const double *A, ptrdiff_t lda,
                 const double *B, ptrdiff_t ldb);
} Algebra;

/* A batch on one input, with its rows in rising order, and the Kalman filter's memory. Each array is
 * a row of x.n elements; rows lie x.ld elements apart. */
typedef struct {
    Points x;
    int width;
    const double *noise;      /* d */
    const double *seen;       /* 1, or 0 for a row without an output, such as the padding */
    double *inverse_diagonal; /* of Psi */
    double *spread;           /* where not seen: the variance of the process, given the outputs */
    double *rows;             /* chain_rows(kernel) more */
} Chain;

/* Psi = k(x, x) + diag(d) = L L^T in linear time, for a kernel that has terms. */
typedef struct {
    /* log_det (width) is NaN where Psi is not positive definite. The others come after this. */
    void (*filter)(const Kernel *kernel, const Chain *chain, double *log_det);
    /* Each of the m rows b of B becomes L^-1 b, or L^-T b. */
    void (*solve)(const Kernel *kernel, const Chain *chain, double *B, ptrdiff_t m, int transposed);
    /* Fills inverse_diagonal and spread. */
    void (*smooth)(const Kernel *kernel, const Chain *chain);
    /* After `smooth`: as a Variant's `contract`, for G = A^T A - mass Psi^-1 with A (m, n). */
    void (*contract)(const Kernel *kernel, const Chain *chain, const double *A, ptrdiff_t m,
                     const double *mass, const double *alpha, double *gradient, double *moved);
    /* out (a row) = k(x, x) v */
    void (*multiply)(const Kernel *kernel, const Chain *chain, const double *v, double *out);
} Recursion;

typedef struct {
    const char *name;
    Algebra algebra;
    Recursion recursion;
    /* out (a.n, b.n) = k(a, b); for DIAGONAL, one row k(a_j, a_j). */
    void (*assemble)(const Kernel *kernel, Points a, Points b, int shape, int width, double *out,
                     ptrdiff_t ld, double *work);
    /* For each slot s, with D = dK/d(slot s) on the points x and G given by its lower triangle:
     * gradient[s] (lanes) += tr(G D) / 2, and unless it is NULL, moved[s] (a row) += D alpha.
     * Spoils G above its diagonal. With width == 1 the lanes of gradient hold partial sums. */
    void (*contract)(const Kernel *kernel, Points x, int width, double *G, ptrdiff_t ld,
                     const double *alpha, double *gradient, double *moved, double *work);
    /* As `contract` with width == 1, but in place of D alpha it adds the lower triangle of D itself,
     * with the diagonal halved, to table (x.n, ld, depth), whose last index is the slot. */
    void (*tabulate)(const Kernel *kernel, Points x, double *G, ptrdiff_t ld, double *gradient,
                     double *table, ptrdiff_t depth, double *work);
    /* out (count, depth) = the entries (row, columns[j]) of such a table, as a symmetric matrix. */
    void (*pick_rows)(double *out, const double *table, ptrdiff_t ld, ptrdiff_t depth, ptrdiff_t row,
                      const int32_t *columns, ptrdiff_t count);
    /* out (depth) = those entries, summed with the weights (count). */
    void (*mix_picked)(double *out, const double *weights, const double *table, ptrdiff_t ld,
                       ptrdiff_t depth, ptrdiff_t row, const int32_t *columns, ptrdiff_t count);
    /* out (a row) = a curve at x. Unless it is NULL, slopes (its n_parameters rows, x.ld apart)
     * receives its derivatives by the parameters' logarithms. */
    void (*curve)(const Kernel *kernel, int which, Points x, int width, double *out,
                  double *slopes);
    /* out (n_rows, count doubles), rows `stride` doubles apart: row g = row 0 * T_g(u). */
    void (*chebyshev)(const double *u, ptrdiff_t count, ptrdiff_t n_rows, double *out,
                      ptrdiff_t stride);
    /* out (count doubles) = the sum of the products of m rows of A and B, `stride` doubles apart. */
    void (*column_dots)(double *out, ptrdiff_t m, ptrdiff_t count, const double *A, const double *B,
                        ptrdiff_t stride);
    /* out (size, count doubles) = or += C^T B, for B (depth, count doubles) and coefficients
     * C (depth, size) that the lanes share. The strides are whole vectors, given in doubles. */
    void (*mix_rows)(double *out, ptrdiff_t out_stride, ptrdiff_t size, ptrdiff_t count,
                     const double *C, const double *B, ptrdiff_t stride, ptrdiff_t depth,
                     int adding);
    /* The lower triangle of out (m, m) += A A^T for A (m, n), in each lane. */
    void (*gram)(double *out, ptrdiff_t m, ptrdiff_t n, const double *A, ptrdiff_t ld);
    /* Four rows of `count` doubles, `stride` apart: y, trials, and a Gaussian's mean and variance.
     * The last three become the log mass, the mean and the variance of it times the likelihood. */
    void (*tilted)(int is_poisson, ptrdiff_t count, double *rows, ptrdiff_t stride);
} Variant;

/* The inputs at which the shapes are evaluated together, so that the work stays in the cache. */
enum { SHAPES_AT_ONCE = 64 };

/* The doubles of `work` that assemble and contract need, for rows of `count` doubles. */
static inline size_t kernel_work_size(const Kernel *kernel, size_t count)
{
    size_t rows = 4 * kernel->n_nodes + kernel->n_curves + 2 +
                  2 * (kernel->n_parameters + kernel->n_dims + kernel->n_curves + kernel->n_shapes);
    size_t size = rows * (count + 2 * MAGMA_MAX_LANES);
    if (kernel->shapes) {
        const size_t n_nodes = kernel->shapes->nodes.n;
        size += kernel->shapes->base->n_parameters * MAGMA_MAX_LANES + n_nodes * SHAPES_AT_ONCE +
                kernel_work_size(kernel->shapes->base, n_nodes + SHAPES_AT_ONCE);
    }
    return size;
}

enum { CHAIN_SHARED_ROWS = 10, CHAIN_TERM_ROWS = 13 };

static inline size_t chain_rows(const Kernel *kernel)
{
    size_t states = kernel->n_states, slopes = 0;
    for (int c = 0; c < kernel->n_curves; c++)
        if (slopes < (size_t)kernel->curves[c].n_parameters)
            slopes = kernel->curves[c].n_parameters;
    return CHAIN_SHARED_ROWS + CHAIN_TERM_ROWS * kernel->n_terms + states * (states + 3) / 2 +
           kernel->n_curves + slopes;
}

/* The variants that this processor can run, best first; NULL past the last. */
const Variant *supported_variant(int rank);

/* Subnormal numbers arise where covariances decay, and cost a hundred cycles each on x86. */
unsigned flush_subnormals(void);
void restore_subnormals(unsigned state);

#endif
