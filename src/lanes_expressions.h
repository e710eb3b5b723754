/* A kernel's expression, a row of its matrix at a time: forwards for the values, and backwards for
 * the derivatives. */
#include <string.h>

#include "lanes_curves.h"
#include "lanes_kernels.h"
#include "lanes_shapes.h"

/* The caller's work space. Each row has `row` vectors. */
typedef struct {
    vec *reciprocal;   /* (n_parameters): 1 / value */
    vec *point;        /* (n_dims + n_curves + n_shapes): the row's own input */
    vec *value;        /* (n_nodes, row) */
    vec *adjoint;      /* (n_nodes, row): d kernel / d node */
    vec *by_parameter; /* (n_parameters, row) */
    vec *by_input;     /* (n_nodes + 1, 2, row): by a and by b, of each primitive and of a curve */
    vec *by_curve;     /* (n_curves, row) */
    vec *free;
    ptrdiff_t row;
} Work;

INLINE int n_columns(const Kernel *kernel)
{
    return kernel->n_dims + kernel->n_curves + kernel->n_shapes;
}

static Work prepare(const Kernel *kernel, double *memory, ptrdiff_t row)
{
    Work w = {.reciprocal = (vec *)memory, .row = row};
    w.point = w.reciprocal + kernel->n_parameters;
    w.value = w.point + n_columns(kernel);
    w.adjoint = w.value + kernel->n_nodes * row;
    w.by_parameter = w.adjoint + kernel->n_nodes * row;
    w.by_input = w.by_parameter + kernel->n_parameters * row;
    w.by_curve = w.by_input + 2 * (kernel->n_nodes + 1) * row;
    w.free = w.by_curve + kernel->n_curves * row;
    for (int p = 0; p < kernel->n_parameters; p++) {
        vec value = ((const vec *)kernel->values)[p];
        w.reciprocal[p] = 1.0 / choose((bits)(value != 0.0), value, splat(1));
    }
    return w;
}

/* The points with each curve and each shape as a further dimension, in the free work space. If
 * `slopes` is not NULL it receives a pointer to (n_parameters) rows like those, for the curves'
 * derivatives. */
static Points with_curves(const Kernel *kernel, Work *w, Points x, int width, double **slopes)
{
    if (n_columns(kernel) == kernel->n_dims)
        return x;
    const ptrdiff_t count = vectors_in(x.n, width), stride = count * LANES;
    double *rows = (double *)w->free;
    const Points extended = {rows, x.n, stride / width};
    w->free += n_columns(kernel) * count;
    if (slopes)
        *slopes = (double *)w->free;
    for (int d = 0; d < kernel->n_dims; d++)
        memcpy(rows + d * stride, x.x + d * x.ld * width, stride * sizeof(double));
    if (kernel->shapes)
        evaluate_shapes(kernel, rows, stride, rows + (kernel->n_dims + kernel->n_curves) * stride,
                        (double *)w->free);
    for (int c = 0; c < kernel->n_curves; c++)
        curve(kernel, c, extended, width, rows + (kernel->n_dims + c) * stride,
              slopes ? *slopes + kernel->curves[c].first_parameter * stride : NULL);
    return extended;
}

INLINE vec element(const double *row, ptrdiff_t i, int width)
{
    return width == 1 ? splat(row[i]) : ((const vec *)row)[i];
}

/* Pairs point i of a with the first `elements` points of b. */
INLINE Pairs row_pairs(const Kernel *kernel, const Work *w, Points a, ptrdiff_t i, Points b,
                       ptrdiff_t elements, int width)
{
    for (int d = 0; d < n_columns(kernel); d++)
        w->point[d] = element(a.x + d * a.ld * width, i, width);
    return (Pairs){(const double *)w->point, b.x, LANES, b.ld * width, 0,
                   vectors_in(elements, width)};
}

INLINE void combine(const Node *node, const Work *w, ptrdiff_t count, vec *out)
{
    const vec *a = w->value + node->left * w->row, *b = w->value + node->right * w->row;
    if (node->kind == SUM)
        for (ptrdiff_t j = 0; j < count; j++)
            out[j] = a[j] + b[j];
    else
        for (ptrdiff_t j = 0; j < count; j++)
            out[j] = a[j] * b[j];
}

static void assemble(const Kernel *kernel, Points a, Points b, int shape, int width, double *out,
                     ptrdiff_t ld, double *work)
{
    Work w = prepare(kernel, work, vectors_in(b.n, width));
    const int same = a.x == b.x && a.n == b.n;
    b = with_curves(kernel, &w, b, width, NULL);
    a = same ? b : with_curves(kernel, &w, a, width, NULL);
    for (ptrdiff_t i = 0; i < (shape == DIAGONAL ? 1 : a.n); i++) {
        Pairs pairs = shape == DIAGONAL
                          ? (Pairs){b.x, b.x, b.ld * width, b.ld * width, 1, w.row}
                          : row_pairs(kernel, &w, a, i, b, shape == LOWER ? i + 1 : b.n, width);
        for (int n = 0; n < kernel->n_nodes; n++) {
            vec *value = n + 1 < kernel->n_nodes ? w.value + n * w.row : (vec *)(out + i * ld * width);
            if (kernel->nodes[n].kind >= SUM)
                combine(kernel->nodes + n, &w, pairs.count, value);
            else
                primitive_row(kernel, kernel->nodes + n, w.reciprocal, pairs, value, NULL);
        }
    }
}

/* Row i of a contraction. */
typedef struct {
    const vec *g, *alpha;
    vec alpha_i;
    double *gradient, *moved;
    ptrdiff_t i, count, stride;
    int width;
    ptrdiff_t depth; /* If it is not 0, there is no alpha, and `moved` is the table of `tabulate`. */
} Row;

INLINE void add_at(vec *row, ptrdiff_t i, int width, vec sum)
{
    if (width == 1)
        ((double *)row)[i] += lane_sum(sum);
    else
        row[i] += sum;
}

/* Adds to a slot's D alpha, or to its table, the row of D that is u[j] v[j] + scale w[j]. w may be
 * NULL. */
INLINE void move(const Row *r, int slot, const vec *u, const vec *v, vec scale, const vec *w)
{
    if (r->depth) {
        double *entry = r->moved + r->i * r->stride * r->depth + slot;
        for (ptrdiff_t j = 0; j < r->count; j++) {
            vec d = w ? u[j] * v[j] + scale * w[j] : u[j] * v[j];
            for (int l = 0; l < LANES; l++, entry += r->depth)
                *entry += d[l];
        }
        return;
    }
    vec *image = (vec *)(r->moved + slot * r->stride), image_i = {0};
    for (ptrdiff_t j = 0; j < r->count; j++) {
        vec d = w ? u[j] * v[j] + scale * w[j] : u[j] * v[j];
        image_i += d * r->alpha[j];
        image[j] += d * r->alpha_i;
    }
    add_at(image, r->i, r->width, image_i);
}

INLINE void add_parameters(const Kernel *kernel, const Work *w, const Row *r, const vec **adjoint)
{
    for (int n = 0; n < kernel->n_nodes; n++)
        for (int k = 0; k < kernel->nodes[n].n_parameters; k++) {
            const int p = kernel->nodes[n].first_parameter + k, slot = kernel->slots[p];
            const vec *derivative = k ? w->by_parameter + p * w->row : w->value + n * w->row;
            if (slot < 0)
                continue;
            vec trace = {0};
            for (ptrdiff_t j = 0; j < r->count; j++)
                trace += derivative[j] * adjoint[n][j] * r->g[j];
            ((vec *)r->gradient)[slot] += trace;
            if (r->moved)
                move(r, slot, derivative, adjoint[n], splat(0), NULL);
        }
}

/* A curve u moves the kernel by du_i dk/da + du_j dk/db. The gradient in each u_j is gathered in
 * `by_curve`, and turned into the parameters' at the end. */
INLINE void add_curve(const Kernel *kernel, const Work *w, const Row *r, const vec **adjoint, int c,
                      const double *slopes)
{
    vec *by_a = w->by_input + 2 * kernel->n_nodes * w->row, *by_b = by_a + w->row;
    int users = 0;
    for (int n = 0; n < kernel->n_nodes; n++) {
        const Node *node = kernel->nodes + n;
        if (node->curved < 0 || kernel->dims[node->first_dim + node->curved] != kernel->n_dims + c)
            continue;
        const vec *own = w->by_input + 2 * n * w->row;
        const bits keeps = users++ ? ~(bits){0} : (bits){0};
        for (ptrdiff_t j = 0; j < r->count; j++) {
            by_a[j] = keep(keeps, by_a[j]) + adjoint[n][j] * own[j];
            by_b[j] = keep(keeps, by_b[j]) + adjoint[n][j] * own[w->row + j];
        }
    }
    if (!users)
        return;
    vec *by_curve = w->by_curve + c * w->row, own = {0};
    for (ptrdiff_t j = 0; j < r->count; j++) {
        own += r->g[j] * by_a[j];
        by_curve[j] += r->g[j] * by_b[j];
    }
    add_at(by_curve, r->i, r->width, own);
    const int first = kernel->curves[c].first_parameter;
    for (int p = first; r->moved && p < first + kernel->curves[c].n_parameters; p++) {
        const double *slope = slopes + p * w->row * LANES;
        if (kernel->slots[p] >= 0)
            move(r, kernel->slots[p], (const vec *)slope, by_b, element(slope, r->i, r->width), by_a);
    }
}

/* Points adjoint[n] at each node's d kernel / d node, from the root's. A sum passes its own on. */
INLINE void propagate(const Kernel *kernel, const Work *w, ptrdiff_t count, const vec **adjoint)
{
    for (int n = kernel->n_nodes - 1; n >= 0; n--) {
        const Node *node = kernel->nodes + n;
        if (node->kind == SUM)
            adjoint[node->left] = adjoint[node->right] = adjoint[n];
        if (node->kind != PRODUCT)
            continue;
        vec *to_left = w->adjoint + node->left * w->row, *to_right = w->adjoint + node->right * w->row;
        for (ptrdiff_t j = 0; j < count; j++) {
            to_left[j] = adjoint[n][j] * w->value[node->right * w->row + j];
            to_right[j] = adjoint[n][j] * w->value[node->left * w->row + j];
        }
        adjoint[node->left] = to_left;
        adjoint[node->right] = to_right;
    }
}

static void differentiate(const Kernel *kernel, Points x, int width, double *G, ptrdiff_t ld,
                          const double *alpha, double *gradient, double *moved, ptrdiff_t depth,
                          double *work)
{
    Work w = prepare(kernel, work, vectors_in(x.n, width));
    double *slopes = NULL;
    x = with_curves(kernel, &w, x, width, &slopes);
    memset(w.by_curve, 0, kernel->n_curves * w.row * sizeof(vec));
    const int root = kernel->n_nodes - 1;
    const vec *adjoint[kernel->n_nodes];
    vec *ones = w.adjoint + root * w.row;
    adjoint[root] = ones;
    for (ptrdiff_t j = 0; j < w.row; j++)
        ones[j] = splat(1);

    for (ptrdiff_t i = 0; i < x.n; i++) {
        const Pairs pairs = row_pairs(kernel, &w, x, i, x, i + 1, width);
        const ptrdiff_t count = pairs.count, last = count - 1;
        vec *g = (vec *)(G + i * ld * width);
        /* A row stands for its mirror image too, so the diagonal counts half. With width == 1
         * the last vector also runs past the diagonal, and those entries must not count. */
        vec ending = splat(0.5);
        for (int l = 0; width == 1 && l < LANES; l++)
            ending[l] = last * LANES + l < i ? 1 : last * LANES + l == i ? 0.5 : 0;
        g[last] = keep((bits)(ending > 0.0), g[last]);
        ones[last] = ending;
        const vec alpha_i = alpha ? element(alpha, i, width) : splat(0);
        const Row row = {g, (const vec *)alpha, alpha_i, gradient, moved, i, count, ld * width, width,
                         depth};

        for (int n = 0; n <= root; n++) {
            const Node *node = kernel->nodes + n;
            vec *by_a = w.by_input + 2 * n * w.row;
            const Derivatives to = {w.by_parameter + node->first_parameter * w.row, by_a,
                                    by_a + w.row, w.row, node->curved};
            if (node->kind < SUM)
                primitive_row(kernel, node, w.reciprocal, pairs, w.value + n * w.row, &to);
            else if (n < root)
                combine(node, &w, count, w.value + n * w.row);
        }
        propagate(kernel, &w, count, adjoint);

        add_parameters(kernel, &w, &row, adjoint);
        for (int c = 0; c < kernel->n_curves; c++)
            add_curve(kernel, &w, &row, adjoint, c, slopes);
        ones[last] = splat(1);
    }

    for (int c = 0; c < kernel->n_curves; c++)
        for (int k = 0; k < kernel->curves[c].n_parameters; k++) {
            const int p = kernel->curves[c].first_parameter + k;
            const vec *slope = (const vec *)slopes + p * w.row;
            for (ptrdiff_t j = 0; kernel->slots[p] >= 0 && j < w.row; j++)
                ((vec *)gradient)[kernel->slots[p]] += slope[j] * w.by_curve[c * w.row + j];
        }
}

static void contract(const Kernel *kernel, Points x, int width, double *G, ptrdiff_t ld,
                     const double *alpha, double *gradient, double *moved, double *work)
{
    differentiate(kernel, x, width, G, ld, alpha, gradient, moved, 0, work);
}

static void tabulate(const Kernel *kernel, Points x, double *G, ptrdiff_t ld, double *gradient,
                     double *table, ptrdiff_t depth, double *work)
{
    differentiate(kernel, x, 1, G, ld, NULL, gradient, table, depth, work);
}
