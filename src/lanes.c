/* One variant of the SIMD routines. The build compiles this file once for each instruction set,
 * with VARIANT set to its name. */
#include "lanes_algebra.h"
#include "lanes_expressions.h"
#include "lanes_sites.h"
#include "lanes_state_space.h"

/* T_{g+1} = 2 u T_g - T_{g-1}, scaled by the row 0 that the caller has filled. */
static void chebyshev(const double *inputs, ptrdiff_t count, ptrdiff_t n_rows, double *out,
                      ptrdiff_t stride)
{
    const vec *u = (const vec *)inputs;
    for (ptrdiff_t g = 1; g < n_rows; g++) {
        vec *row = (vec *)(out + g * stride);
        const vec *previous = (const vec *)(out + (g - 1) * stride);
        const vec *earlier = (const vec *)(out + (g > 1 ? g - 2 : 0) * stride);
        for (ptrdiff_t j = 0; j < vectors_in(count, 1); j++)
            row[j] = g == 1 ? u[j] * previous[j] : 2.0 * u[j] * previous[j] - earlier[j];
    }
}

static void column_dots(double *out, ptrdiff_t m, ptrdiff_t count, const double *A, const double *B,
                        ptrdiff_t stride)
{
    memset(out, 0, vectors_in(count, 1) * sizeof(vec));
    for (ptrdiff_t first = 0, end; first < vectors_in(count, 1); first = end) {
        end = vectors_in(count, 1) - first < STRETCH ? vectors_in(count, 1) : first + STRETCH;
        for (ptrdiff_t i = 0; i < m; i++)
            for (ptrdiff_t j = first; j < end; j++)
                ((vec *)out)[j] +=
                    ((const vec *)(A + i * stride))[j] * ((const vec *)(B + i * stride))[j];
    }
}

static void pick_rows(double *out, const double *table, ptrdiff_t ld, ptrdiff_t depth, ptrdiff_t row,
                      const int32_t *columns, ptrdiff_t count)
{
    vec *to = (vec *)out;
    for (ptrdiff_t j = 0; j < count; j++) {
        const ptrdiff_t entry = columns[j] < row ? row * ld + columns[j] : columns[j] * ld + row;
        const vec *source = (const vec *)(table + entry * depth);
        for (ptrdiff_t v = 0; v < depth / LANES; v++)
            *to++ = source[v] + 0.0; /* The sum keeps this from becoming a slow call of memcpy. */
    }
}

/* `columns` vectors of the result of `mix_picked`. */
INLINE void mix_picked_tile(int columns, vec *out, const double *weights, const double *table,
                            ptrdiff_t ld, ptrdiff_t depth, ptrdiff_t row, const int32_t *places,
                            ptrdiff_t count)
{
    vec sum[TALL] = {0};
    for (ptrdiff_t j = 0; j < count; j++) {
        const ptrdiff_t entry = places[j] < row ? row * ld + places[j] : places[j] * ld + row;
        for (int v = 0; v < columns; v++)
            sum[v] += weights[j] * ((const vec *)(table + entry * depth))[v];
    }
    for (int v = 0; v < columns; v++)
        out[v] = sum[v];
}

static void mix_picked(double *out, const double *weights, const double *table, ptrdiff_t ld,
                       ptrdiff_t depth, ptrdiff_t row, const int32_t *places, ptrdiff_t count)
{
    for (ptrdiff_t first = 0; first < depth; first += TALL * LANES) {
#define CALL(columns)                                                                              \
    mix_picked_tile(columns, (vec *)(out + first), weights, table + first, ld, depth, row, places, \
                    count)
        WITH_ROWS((depth - first) / LANES, CALL)
#undef CALL
    }
}

#define QUOTE(name) #name
#define DEFINE_VARIANT(name)                                                                       \
    const Variant variant_##name = {QUOTE(name),                                                   \
                                    {LANES, factor, solve, invert, product, dots},                 \
                                    {filter, chain_solve, smooth, chain_contract, chain_multiply}, \
                                    assemble, contract, tabulate, pick_rows, mix_picked, curve,    \
                                    chebyshev, column_dots, mix_rows, gram, tilted}
#define EXPAND(name) DEFINE_VARIANT(name)

EXPAND(VARIANT);
