/* The sweeps along a chain's rows, in the notation of lanes_state_space.h.
 *
 * That file includes this one twice: with `real` a vector, for one individual in each lane, and
 * with `real` a double, for one alone. SWEEP(name) tells the two apart. D, `size` and `columns` are
 * constants wherever they are small, so that the loops over them unroll.
 */
#define ROW(rows) ((real *)(rows))[j]

/* x = A_j x, for the entries x[0], x[step], ... */
INLINE void SWEEP(advance)(int D, const States *s, ptrdiff_t j, real *x, int step)
{
    for (int a = 0; a < D; a++) {
        real sum = ROW(s->A[a][0]) * x[a * step];
        for (int k = 1; k < 3 && a + k < D; k++)
            sum += ROW(s->A[a][k]) * x[(a + k) * step];
        x[a * step] = sum;
    }
}

/* x = A_j^T x */
INLINE void SWEEP(retreat)(int D, const States *s, ptrdiff_t j, real *x, int step)
{
    for (int a = D - 1; a >= 0; a--) {
        real sum = ROW(s->A[a][0]) * x[a * step];
        for (int k = 1; k < 3 && k <= a; k++)
            sum += ROW(s->A[a - k][k]) * x[(a - k) * step];
        x[a * step] = sum;
    }
}

/* P_j = A (P - r^2 p p^T) A^T + Q, with p = P_j h and r^-2 = h^T p + d. */
INLINE void SWEEP(filter)(int D, const States *s, const Chain *chain)
{
    real P[MAGMA_MAX_STATES * MAGMA_MAX_STATES], p[MAGMA_MAX_STATES], *kept = (real *)s->P;
    for (int a = 0; a < D * D; a++)
        P[a] = (real){0};
    for (ptrdiff_t j = 0; j < chain->x.n; j++) {
        for (int a = 0; a < D; a++)
            SWEEP(advance)(D, s, j, P + a, D);
        for (int a = 0; a < D; a++)
            SWEEP(advance)(D, s, j, P + a * D, 1);
        for (int a = 0; a < D; a++)
            for (int b = 0; b <= a; b++) {
                if (a - b < 3)
                    P[b * D + a] += s->stationary[b][a - b] * ROW(s->renewed[b][a - b]);
                *kept++ = P[a * D + b] = P[b * D + a];
            }
        real variance = ROW(chain->noise);
        for (int a = 0; a < D; a++) {
            p[a] = (real){0};
            for (int b = 0; b < D; b++)
                p[a] += P[a * D + b] * ROW(s->h[b]);
            variance += p[a] * ROW(s->h[a]);
        }
        const real precision = ROW(chain->seen) / variance;
        ROW(s->r) = precision; /* `filter` takes its root, outside this chain of dependence */
        for (int a = 0; a < D; a++) {
            ROW(s->p[a]) = p[a];
            for (int b = 0; b <= a; b++)
                P[b * D + a] = P[a * D + b] -= p[a] * p[b] * precision;
        }
    }
}

/* The innovations of some right-hand sides, each over its standard deviation; or the transpose.
 * Over the rows from `first` to `end`, with the states that earlier stretches have `kept`. */
INLINE void SWEEP(solve)(int D, int columns, int transposed, const States *s, ptrdiff_t first,
                         ptrdiff_t end, real *B, ptrdiff_t ld, real *kept)
{
    real x[COLUMNS][MAGMA_MAX_STATES];
    for (int c = 0; c < columns; c++)
        for (int a = 0; a < D; a++)
            x[c][a] = kept[c * D + a];
    for (ptrdiff_t done = 0; done < end - first; done++) {
        const ptrdiff_t j = transposed ? end - 1 - done : first + done;
        const real r = ROW(s->r);
        real solved[COLUMNS];
        for (int c = 0; c < columns; c++) {
            real sum = {0};
            if (!transposed)
                SWEEP(advance)(D, s, j, x[c], 1);
            for (int a = 0; a < D; a++)
                sum += x[c][a] * ROW(transposed ? s->p[a] : s->h[a]);
            solved[c] = r * (transposed ? B[c * ld + j] + r * sum : B[c * ld + j] - sum);
            for (int a = 0; a < D; a++)
                x[c][a] += transposed ? -ROW(s->h[a]) * solved[c] : r * ROW(s->p[a]) * solved[c];
            if (transposed)
                SWEEP(retreat)(D, s, j, x[c], 1);
        }
        for (int c = 0; c < columns; c++)
            B[c * ld + j] = solved[c];
    }
    for (int c = 0; c < columns; c++)
        for (int a = 0; a < D; a++)
            kept[c * D + a] = x[c][a];
}

/* The filter in reverse (Bryson and Frazier), with Lambda = d log|Psi| / dP_j. It also gives the
 * derivatives of log|Psi| / 2 by each g_j, and by each gap, since dP / dtau = F P + P F^T + q. */
INLINE void SWEEP(smooth)(int D, const States *s, const Chain *chain)
{
    real L[MAGMA_MAX_STATES * MAGMA_MAX_STATES], P[MAGMA_MAX_STATES * MAGMA_MAX_STATES], w[MAGMA_MAX_STATES];
    for (int a = 0; a < D * D; a++)
        L[a] = (real){0};
    for (ptrdiff_t j = chain->x.n - 1; j >= 0; j--) {
        const real *kept = (real *)s->P + j * (D * (D + 1) / 2), precision = ROW(s->r) * ROW(s->r);
        real later = {0}, prior = {0}, by_gap = {0};
        for (int a = 0; a < D; a++) {
            w[a] = (real){0};
            for (int b = 0; b < D; b++)
                w[a] += L[a * D + b] * ROW(s->p[b]);
            for (int b = 0; b <= a; b++)
                P[a * D + b] = P[b * D + a] = *kept++;
            later += w[a] * ROW(s->p[a]);
            prior += ROW(s->h[a]) * ROW(s->p[a]);
        }
        const real diagonal = ROW(chain->inverse_diagonal) = precision * (1 + precision * later);
        ROW(chain->spread) = prior - later;
        for (int a = 0; a < D; a++)
            for (int b = 0; b <= a; b++) {
                const real left = ROW(s->h[a]), right = ROW(s->h[b]);
                L[b * D + a] = L[a * D + b] +=
                    diagonal * left * right - precision * (left * w[b] + w[a] * right);
            }
        for (int a = D - 1; a >= 0; a--) {
            real pulled = {0}, own = {0}, next = {0};
            for (int b = 0; b < D; b++) {
                pulled += P[a * D + b] * w[b];
                own += P[a * D + b] * L[a * D + b];
                next += P[(a + 1 < D ? a + 1 : a) * D + b] * L[a * D + b];
            }
            by_gap = (s->is_last[a] ? s->stationary[a][0] * L[a * D + a] : by_gap + next) - own;
            if (s->by_g[a]) {
                ROW(s->by_g[a]) = diagonal * ROW(s->p[a]) - precision * pulled;
                ROW(s->by_u[a]) = by_gap;
            }
        }
        for (int a = 0; a < D; a++)
            SWEEP(retreat)(D, s, j, L + a, D);
        for (int a = 0; a < D; a++)
            SWEEP(retreat)(D, s, j, L + a * D, 1);
    }
}

/* For one term, and v = weight a for each of some rows a: value += kappa v and slope += kappa' v.
 * If `squared`, each is first multiplied by its a. Half of each comes from either direction. */
INLINE void SWEEP(convolve)(int size, int columns, int squared, const Convolution *with,
                            const real *A)
{
    const ptrdiff_t n = with->chain->x.n, ld = with->chain->x.ld;
    for (int step = 1; step >= -1; step -= 2) {
        real x[COLUMNS][3];
        for (int c = 0; c < columns; c++)
            x[c][0] = x[c][1] = x[c][2] = (real){0};
        for (ptrdiff_t j = step > 0 ? 0 : n - 1; 0 <= j && j < n; j += step) {
            const ptrdiff_t gap = step > 0 || j + 1 == n ? j : j + 1;
            real value = {0}, slope = {0};
            for (int c = 0; c < columns; c++) {
                const real a = A[c * ld + j], v = a * ROW(with->weight);
                for (int i = 0; i < size; i++) {
                    real sum = STATIONARY[size - 1][0][i] * v;
                    for (int k = 0; i + k < size; k++)
                        sum += ((real *)with->A[k])[gap] * x[c][i + k];
                    x[c][i] = sum;
                }
                value += squared ? a * (x[c][0] - 0.5 * v) : x[c][0] - 0.5 * v;
                slope += squared ? a * (x[c][1] - x[c][0]) : x[c][1] - x[c][0];
            }
            ROW(with->value) += value;
            ROW(with->slope) += (double)step * slope;
        }
    }
}

static void SWEEP(filter_any)(int n_states, const States *s, const Chain *chain)
{
#define CALL(D) SWEEP(filter)(D, s, chain)
    WITH_STATES(n_states, CALL)
#undef CALL
}

static void SWEEP(smooth_any)(int n_states, const States *s, const Chain *chain)
{
#define CALL(D) SWEEP(smooth)(D, s, chain)
    WITH_STATES(n_states, CALL)
#undef CALL
}

/* A stretch of the filter's rows serves up to MOST_COLUMNS right-hand sides while it is in cache. */
static void SWEEP(solve_any)(int n_states, int transposed, const States *s, const Chain *chain,
                             double *B, ptrdiff_t m)
{
    const ptrdiff_t n = chain->x.n, ld = chain->x.ld;
    real kept[m * n_states];
    memset(kept, 0, sizeof kept);
    for (ptrdiff_t done = 0; done < n; done += STRETCH) {
        const ptrdiff_t length = n - done < STRETCH ? n - done : STRETCH;
        const ptrdiff_t first = transposed ? n - done - length : done;
        for (ptrdiff_t i = 0, columns; i < m; i += columns) {
            real *rows = (real *)B + i * ld, *own = kept + i * n_states;
            columns = m - i >= COLUMNS ? COLUMNS : 1;
#define EITHER_WAY(D, columns)                                                                     \
    (transposed ? SWEEP(solve)(D, columns, 1, s, first, first + length, rows, ld, own)             \
                : SWEEP(solve)(D, columns, 0, s, first, first + length, rows, ld, own))
#define CALL(D) (columns > 1 ? EITHER_WAY(D, COLUMNS) : EITHER_WAY(D, 1))
            WITH_STATES(n_states, CALL)
#undef CALL
#undef EITHER_WAY
        }
    }
}

static void SWEEP(convolve_any)(int size, int squared, const Convolution *with, const double *A,
                                ptrdiff_t m)
{
    for (ptrdiff_t i = 0, columns; i < m; i += columns) {
        const real *rows = (const real *)A + i * with->chain->x.ld;
        columns = squared && m - i >= COLUMNS ? COLUMNS : 1;
#define CALL(size)                                                                                 \
    (columns > 1 ? SWEEP(convolve)(size, COLUMNS, 1, with, rows)                                   \
     : squared   ? SWEEP(convolve)(size, 1, 1, with, rows)                                         \
                 : SWEEP(convolve)(size, 1, 0, with, rows))
        size == 1 ? CALL(1) : size == 2 ? CALL(2) : CALL(3);
#undef CALL
    }
}

#undef ROW
