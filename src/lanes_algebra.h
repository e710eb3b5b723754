/* Dense algebra with one individual in each lane: scalar algorithms on vectors.
 *
 * Everything rests on a tile of dot products that is held in registers: 4 x 4 where there are 32,
 * 4 x 3 where there are 16, and 4 x 2 if products need registers too, for want of fused
 * multiply-adds. A factor L holds 1 / L_ii on its diagonal.
 */
#include <math.h>

#include "lanes.h"
#include "vector_math.h"

#define TALL 4
#if LANES == 8 || defined(__aarch64__)
#define WIDE 4
#elif LANES == 4
#define WIDE 3
#else
#define WIDE 2
#endif

/* Element (i, k) is at[i * row + k * step]. */
typedef struct {
    vec *at;
    ptrdiff_t row, step;
} View;

#define AT(view, i, k) ((view).at[(i) * (view).row + (k) * (view).step])

INLINE View view(const double *at, ptrdiff_t row, ptrdiff_t step)
{
    return (View){(vec *)at, row, step};
}

INLINE View from(View v, ptrdiff_t i, ptrdiff_t k) { return (View){&AT(v, i, k), v.row, v.step}; }

/* Runs CALL(rows) with rows = min(count, TALL) as a constant, so that its loops unroll. */
#define WITH_ROWS(count, CALL)                                                                     \
    switch (count) {                                                                               \
    case 1: CALL(1); break;                                                                        \
    case 2: CALL(2); break;                                                                        \
    case 3: CALL(3); break;                                                                        \
    default: CALL(TALL);                                                                           \
    }

/* Runs CALL(columns, j) over tiles that cover j = 0 .. n - 1, with constant widths. */
#define OVER_COLUMNS(n, CALL)                                                                      \
    ptrdiff_t j = 0;                                                                               \
    for (; j + WIDE <= n; j += WIDE)                                                               \
        CALL(WIDE, j);                                                                             \
    if (WIDE > 2 && j + 2 <= n) {                                                                  \
        CALL(2, j);                                                                                \
        j += 2;                                                                                    \
    }                                                                                              \
    if (j < n)                                                                                     \
        CALL(1, j);

/* sum[i][j] = A_i . B_j over `depth` elements. */
INLINE void tile(int rows, int columns, View A, View B, ptrdiff_t depth, vec sum[TALL][WIDE])
{
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++)
            sum[i][j] = (vec){0};
    for (ptrdiff_t k = 0; k < depth; k++)
        for (int i = 0; i < rows; i++)
            for (int j = 0; j < columns; j++)
                sum[i][j] += AT(A, i, k) * AT(B, j, k);
}

/* Forward substitution for unknowns j .. j + columns - 1 of `rows` right-hand sides. */
INLINE void substitute_tile(int rows, int columns, View L, View B, ptrdiff_t j)
{
    vec sum[TALL][WIDE];
    tile(rows, columns, B, from(L, j, 0), j, sum);
#pragma GCC unroll 4
    for (int c = 0; c < columns; c++) {
        const vec scale = AT(L, j + c, j + c);
        for (int i = 0; i < rows; i++)
            AT(B, i, j + c) = sum[i][c] = (AT(B, i, j + c) - sum[i][c]) * scale;
        for (int later = c + 1; later < columns; later++)
            for (int i = 0; i < rows; i++)
                sum[i][later] += sum[i][c] * AT(L, j + later, j + c);
    }
}

INLINE void substitute(int rows, View L, ptrdiff_t n, View B)
{
#define CALL(columns, j) substitute_tile(rows, columns, L, B, j)
    OVER_COLUMNS(n, CALL)
#undef CALL
}

INLINE void solve_rows(View L, ptrdiff_t n, View B, ptrdiff_t m)
{
    for (ptrdiff_t i = 0; i < m; i += TALL) {
#define CALL(rows) substitute(rows, L, n, from(B, i, 0))
        WITH_ROWS(m - i, CALL)
#undef CALL
    }
}

static void solve(const double *L, ptrdiff_t n, ptrdiff_t ld, double *B, ptrdiff_t m,
                  int transposed)
{
    if (n == 0)
        return;
    if (transposed) /* L^T is lower triangular when read from its far corner */
        solve_rows(view(L + (n - 1) * (ld + 1) * LANES, -1, -ld), n,
                   view(B + (n - 1) * LANES, ld, -1), m);
    else
        solve_rows(view(L, ld, 1), n, view(B, ld, 1), m);
}

/* Rows top .. top + rows - 1 of the factor. Returns the product of their 1 / L_ii. */
INLINE vec factor_rows(int rows, View A, ptrdiff_t top, bits *positive)
{
    View B = from(A, top, 0);
    vec block[TALL][TALL], product = splat(1);
    substitute(rows, A, top, B);
    for (int i = 0; i < rows; i++)
        for (int j = 0; j <= i; j++)
            block[i][j] = AT(B, i, top + j);
    for (ptrdiff_t k = 0; k < top; k++)
        for (int i = 0; i < rows; i++)
            for (int j = 0; j <= i; j++)
                block[i][j] -= AT(B, i, k) * AT(B, j, k);
#pragma GCC unroll 4
    for (int j = 0; j < rows; j++) {
        *positive &= (bits)(block[j][j] > 0.0) & (bits)(block[j][j] < INFINITY);
        vec scale = 1.0 / vsqrt(choose(*positive, block[j][j], splat(1)));
        product *= AT(B, j, top + j) = scale;
        for (int i = j + 1; i < rows; i++) {
            AT(B, i, top + j) = block[i][j] *= keep(*positive, scale);
            for (int k = j + 1; k <= i; k++)
                block[i][k] -= block[i][j] * block[k][j];
        }
    }
    return product;
}

static void factor(double *matrix, ptrdiff_t n, ptrdiff_t ld, double *log_det)
{
    View A = view(matrix, ld, 1);
    bits positive = ~(bits){0};
    vec sum = {0};
    for (ptrdiff_t top = 0; top < n; top += TALL) {
#define CALL(rows) sum += vlog(factor_rows(rows, A, top, &positive))
        WITH_ROWS(n - top, CALL)
#undef CALL
    }
    *(vec *)log_det = choose(positive, -2.0 * sum, splat(NAN));
}

INLINE void product_tile(int rows, int columns, View C, View A, View B, ptrdiff_t depth,
                         double alpha, int overwrite)
{
    vec sum[TALL][WIDE];
    tile(rows, columns, A, B, depth, sum);
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++) {
            if (overwrite)
                AT(C, i, j) = sum[i][j];
            else
                AT(C, i, j) += alpha * sum[i][j];
        }
}

INLINE void product_rows(int rows, View C, ptrdiff_t n, View A, View B, ptrdiff_t depth,
                         double alpha, int overwrite)
{
#define CALL(columns, j)                                                                           \
    product_tile(rows, columns, from(C, 0, j), A, from(B, j, 0), depth, alpha, overwrite)
    OVER_COLUMNS(n, CALL)
#undef CALL
}

INLINE void multiply(View C, ptrdiff_t m, ptrdiff_t n, ptrdiff_t k, double alpha, View A, View B,
                     int shape)
{
    for (ptrdiff_t i = 0; i < m; i += TALL) {
#define CALL(rows)                                                                                 \
    product_rows(rows, from(C, i, 0), shape == LOWER ? i + rows : n, from(A, i, 0), B, k, alpha, 0)
        WITH_ROWS(m - i, CALL)
#undef CALL
    }
}

static void gram(double *out, ptrdiff_t m, ptrdiff_t n, const double *A, ptrdiff_t ld)
{
    multiply(view(out, m, 1), m, m, n, 1, view(A, ld, 1), view(A, ld, 1), LOWER);
}

static void product(double *out, ptrdiff_t m, ptrdiff_t n, ptrdiff_t k, ptrdiff_t ld, double alpha,
                    const double *left, const double *right, int transposed, int shape)
{
    if (transposed)
        multiply(view(out, ld, 1), m, n, k, alpha, view(left, 1, ld), view(right, 1, ld), shape);
    else
        multiply(view(out, ld, 1), m, n, k, alpha, view(left, ld, 1), view(right, ld, 1), shape);
}

/* U = L^-T is upper triangular, and the inverse is U U^T: both skip the zeros left of column i. */
INLINE void invert_rows(int rows, View L, ptrdiff_t n, View inverse, View U, ptrdiff_t i)
{
    for (int r = 0; r < rows; r++)
        for (ptrdiff_t k = i; k < n; k++)
            AT(U, i + r, k) = splat(k == i + r);
    substitute(rows, from(L, i, i), n - i, from(U, i, i));
    product_rows(rows, from(inverse, i, 0), i + rows, from(U, i, i), from(U, 0, i), n - i, 1, 1);
}

static void invert(const double *L, ptrdiff_t n, ptrdiff_t ld, double *inverse, double *work)
{
    for (ptrdiff_t i = 0; i < n; i += TALL) {
#define CALL(rows) invert_rows(rows, view(L, ld, 1), n, view(inverse, ld, 1), view(work, ld, 1), i)
        WITH_ROWS(n - i, CALL)
#undef CALL
    }
}

/* `rows` rows of `columns` vectors of the result of `mix_rows`. */
INLINE void mix_tile(int rows, int columns, View out, const double *coefficients, ptrdiff_t size,
                     View B, ptrdiff_t depth, int adding)
{
    vec sum[TALL][WIDE];
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++)
            sum[i][j] = adding ? AT(out, i, j) : (vec){0};
    for (ptrdiff_t k = 0; k < depth; k++)
        for (int i = 0; i < rows; i++)
            for (int j = 0; j < columns; j++)
                sum[i][j] += coefficients[k * size + i] * AT(B, k, j);
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++)
            AT(out, i, j) = sum[i][j];
}

INLINE void mix_columns(int columns, View out, const double *coefficients, ptrdiff_t size,
                        View B, ptrdiff_t depth, int adding)
{
    for (ptrdiff_t i = 0; i < size; i += TALL) {
#define CALL(rows) mix_tile(rows, columns, from(out, i, 0), coefficients + i, size, B, depth, adding)
        WITH_ROWS(size - i, CALL)
#undef CALL
    }
}

static void mix_rows(double *result, ptrdiff_t result_stride, ptrdiff_t size, ptrdiff_t count,
                     const double *coefficients, const double *rows, ptrdiff_t stride,
                     ptrdiff_t depth, int adding)
{
    View out = view(result, result_stride / LANES, 1), B = view(rows, stride / LANES, 1);
#define CALL(columns, j)                                                                           \
    mix_columns(columns, from(out, 0, j), coefficients, size, from(B, 0, j), depth, adding)
    OVER_COLUMNS(vectors_in(count, 1), CALL)
#undef CALL
}

static void dots(double *out, ptrdiff_t m, ptrdiff_t n, const double *left, ptrdiff_t lda,
                 const double *right, ptrdiff_t ldb)
{
    View A = view(left, lda, 1), B = view(right, ldb, 1);
    for (ptrdiff_t i = 0; i < m; i++) {
        vec sum = {0};
        for (ptrdiff_t k = 0; k < n; k++)
            sum += AT(A, i, k) * AT(B, i, k);
        ((vec *)out)[i] = sum;
    }
}
