# Bounded Newton steps for many small maximisations at once.


def newton_steps(const double[:, ::1] x, const double[:, ::1] gradient,
                 const double[:, :, ::1] curvature, const double[:, :, :, ::1] secants,
                 const double[::1] radius, const double[::1] lower, const double[::1] upper):
    """The next step (B, S) of each of B maximisations, and the gain (B) that it promises.

    curvature (B, S, S) is a positive semi-definite guess at minus the Hessian, and is corrected
    by secants (B, pairs, 2, S): past steps, oldest first, each with the gradient's fall over it.
    No entry of a step exceeds the radius (B), and x + step stays within the bounds (S).
    """
    cdef ptrdiff_t n = x.shape[1], b, pair
    steps, gains = np.zeros((x.shape[0], n)), np.zeros(x.shape[0])
    cdef double[:, ::1] c_steps = steps, H = np.empty((n, n)), work = np.empty((n + 2, n + 1))
    cdef double[::1] c_gains = gains
    with nogil:
        for b in range(x.shape[0] if n else 0):
            memcpy(&H[0, 0], &curvature[b, 0, 0], n * n * sizeof(double))
            for pair in range(secants.shape[1]):
                apply_secant(H, &secants[b, pair, 0, 0], &secants[b, pair, 1, 0], work)
            c_gains[b] = bounded_step(H, &gradient[b, 0], &x[b, 0], radius[b], &lower[0],
                                      &upper[0], &c_steps[b, 0], work)
    return steps, gains


cdef void apply_secant(double[:, ::1] H, const double *step, const double *fall,
                       double[:, ::1] work) noexcept nogil:
    """The BFGS update, with Powell's damping to keep H positive semi-definite."""
    cdef ptrdiff_t n = H.shape[0], i, j
    cdef double modelled = 0, seen = 0, blend = 1
    for i in range(n):
        work[0, i] = 0
        for j in range(n):
            work[0, i] += H[i, j] * step[j]
        modelled += work[0, i] * step[i]
        seen += fall[i] * step[i]
    if not modelled > 1e-14:
        return
    if seen < 0.2 * modelled:
        blend, seen = 0.8 * modelled / (modelled - seen), 0.2 * modelled
    for i in range(n):
        work[1, i] = blend * fall[i] + (1 - blend) * work[0, i]
    for i in range(n):
        for j in range(n):
            H[i, j] += work[1, i] * work[1, j] / seen - work[0, i] * work[0, j] / modelled


cdef double bounded_step(double[:, ::1] H, const double *g, const double *x, double radius,
                         const double *lower, const double *upper, double *step,
                         double[:, ::1] work) noexcept nogil:
    """Solve (H + diag(|g|) / radius) step = g, pinning in turn the entries that cross a bound.

    The added diagonal vanishes at a maximum. It is also the term that H lacks where a logarithm
    heads for −∞, so such an entry moves by about the radius without holding the others back.
    """
    cdef ptrdiff_t n = H.shape[0], i, j
    cdef double *pinned = &work[n, 0]
    cdef double longest, gain = 0, reach
    cdef bint settled = False
    for i in range(n):
        step[i] = 0
        pinned[i] = (g[i] <= 0 and x[i] <= lower[i]) or (g[i] >= 0 and x[i] >= upper[i])
    while not settled:
        for i in range(n):
            work[i, n] = step[i] if pinned[i] else g[i]
            for j in range(n):
                work[i, j] = 0 if pinned[i] else H[i, j]
            work[i, i] = 1 if pinned[i] else H[i, i] * (1 + 1e-9) + fabs(g[i]) / radius + 1e-9
        eliminate(work, n)
        longest, settled = radius, True
        for i in range(n):
            longest = max(longest, fabs(work[i, n]))
        for i in range(n):
            if not pinned[i]:
                step[i] = work[i, n] * radius / longest
                reach = x[i] + step[i]
                if reach < lower[i] or reach > upper[i]:
                    step[i] = (lower[i] if reach < lower[i] else upper[i]) - x[i]
                    pinned[i], settled = True, False
    for i in range(n):
        gain += g[i] * step[i]
        for j in range(n):
            gain -= 0.5 * step[i] * H[i, j] * step[j]
    if isnan(gain):
        clear(step, n)
        return 0
    return fabs(gain)


cdef void eliminate(double[:, ::1] system, ptrdiff_t n) noexcept nogil:
    """Gauss-Jordan on [A | b] (n, n + 1), leaving the solution in the last column. The rows of A
    come from a positive definite matrix or from the identity, so no pivoting is needed."""
    cdef ptrdiff_t i, j, k
    cdef double ratio
    for k in range(n):
        for i in range(n):
            if i != k:
                ratio = system[i, k] / system[k, k]
                for j in range(k, n + 1):
                    system[i, j] -= ratio * system[k, j]
    for i in range(n):
        system[i, n] /= system[i, i]
