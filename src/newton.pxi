# Many small bounded maximisations at once, by Newton steps within a trust radius.

cdef double FIRST_RADIUS = 2, LARGEST_RADIUS = 4
cdef ptrdiff_t SECANTS = 3  # without them fits take a fifth longer
# Over a longer step the curvature changes too much for the secant to say anything of it.
cdef double LONGEST_SECANT = 0.7
# The damping shortens steps along a ridge, so each good step eases it by this factor. That saves
# one iteration in five on long individuals.
cdef double EASING = 0.3


def maximise(objective, start, bounds, double tol, int max_steps, double apart=0):
    """Improve each of B problems from its start (B, S), until its next step promises less than
    `tol`. objective(which problems, their x) gives their values, gradients and curvatures.

    If they are starts for one problem, those that head within `apart` of a better one are dropped.
    """
    rows = np.arange(len(start))
    cdef TrustRegion region = TrustRegion(start, *objective(rows, start), bounds)
    cdef int64_t[::1] active = rows
    cdef const double[:, ::1] gradient
    cdef const double[:, :, ::1] curvature
    cdef const double[::1] value
    cdef ptrdiff_t count = len(rows), kept, i, b
    for _ in range(max_steps):
        region.plan()
        kept = 0
        for i in range(count):
            b = active[i]
            if region.is_worth_a_step(b, tol, apart):
                active[kept], kept = b, kept + 1
        count = kept
        if count == 0:
            break
        chosen = rows[:count].copy()
        value, gradient, curvature = map(
            np.ascontiguousarray, objective(chosen, region.proposal.take(chosen, 0))
        )
        if not value.shape[0] == gradient.shape[0] == curvature.shape[0] == count:
            raise ValueError("the objective's results do not match the problems")
        for i in range(count):
            b = active[i]
            if value[i] > region.values[b]:
                region.move(b, region.planned[b], value[i], gradient[i], curvature[i], True)
            else:
                region.shrink(b, region.planned[b])
    return region


cdef class TrustRegion:
    """The best point x (B, S) so far of each of B problems, and what is known around it.

    The curvature (B, S, S) is a positive semi-definite guess at minus the Hessian. It is corrected
    by secants: past steps, each with the gradient's fall over it. No entry of a step exceeds the
    radius, and x stays within the bounds (S).
    """

    cdef readonly object x, value, first_value, gradient, curvature
    cdef object proposal, bounds
    cdef double[:, ::1] points, gradients, planned, H, work
    cdef double[:, :, ::1] curvatures
    cdef double[:, :, :, ::1] secants  # (B, SECANTS, 2, S), oldest first
    cdef double[::1] values, radii, gains
    cdef double damping
    cdef const double[::1] lower, upper

    def __init__(self, x, value, gradient, curvature, bounds):
        self.points = self.x = np.array(x, order="C")
        self.values = self.value = np.array(value)
        self.gradients = self.gradient = np.array(gradient, order="C")
        self.curvatures = self.curvature = np.array(curvature, order="C")
        self.first_value, self.bounds, (self.lower, self.upper) = np.array(value), bounds, bounds
        count, n = self.x.shape
        if ((self.value.shape, self.gradient.shape, self.curvature.shape, *map(len, bounds))
                != ((count,), (count, n), (count, n, n), n, n)):
            raise ValueError("the derivatives or the bounds do not match the points")
        self.planned = self.proposal = np.empty((count, n))
        self.radii, self.gains = np.empty(count), np.zeros(count)
        self.radii[:], self.damping = FIRST_RADIUS, 1
        self.secants = np.zeros((count, SECANTS, 2, n))
        self.H, self.work = np.empty((n, n)), np.empty((n + 2, n + 1))

    def propose(self):
        """The first problem's next point (S), and the gain that it promises."""
        self.plan()
        return self.proposal[0].copy(), self.gains[0]

    def accept(self, x, value, gradient, curvature, secant=True):
        """Move the first problem. `secant` is False where the objective itself has changed."""
        cdef double length = distance(x, self.points[0])
        cdef bint is_poor = value - self.values[0] < self.gains[0] / 2
        self.move(0, x, value, gradient, curvature, secant)
        self.damping = 1 if is_poor or length > LONGEST_SECANT else EASING * self.damping
        # A step too long for a secant can swing across a valley for ever, with a small gain.
        if is_poor and length > LONGEST_SECANT:
            self.radii[0] = length / 2

    def reject(self, x):
        """Let the first problem go at most half as far as x is."""
        self.shrink(0, x)
        self.damping = 1

    def clip(self, x):
        return np.clip(x, *self.bounds)

    cdef void plan(self) noexcept:
        cdef ptrdiff_t n = self.points.shape[1], b, pair, i
        for b in range(self.points.shape[0] if n else 0):
            memcpy(&self.H[0, 0], &self.curvatures[b, 0, 0], n * n * sizeof(double))
            for pair in range(SECANTS):
                apply_secant(self.H, &self.secants[b, pair, 0, 0], &self.secants[b, pair, 1, 0],
                             self.work)
            self.gains[b] = bounded_step(self.H, &self.gradients[b, 0], &self.points[b, 0],
                                         self.radii[b], self.damping, &self.lower[0], &self.upper[0],
                                         &self.planned[b, 0], self.work)
            for i in range(n):
                self.planned[b, i] += self.points[b, i]

    cdef bint is_worth_a_step(self, ptrdiff_t b, double tol, double apart) noexcept:
        cdef ptrdiff_t other
        for other in range(self.points.shape[0] if apart else 0):
            if (self.values[b] < self.values[other]
                    and distance(self.planned[b], self.planned[other]) < apart):
                return False
        return self.gains[b] >= tol and fabs(self.values[b]) < INFINITY

    cdef int move(self, ptrdiff_t b, const double[::1] x, double value, const double[::1] gradient,
                  const double[:, ::1] curvature, bint secant) except -1:
        cdef ptrdiff_t n = self.points.shape[1], i
        if not n == x.shape[0] == gradient.shape[0] == curvature.shape[0] == curvature.shape[1]:
            raise ValueError("the derivatives do not match the points")
        cdef double length = distance(x, self.points[b])
        if secant and length > LONGEST_SECANT:
            clear(&self.secants[b, 0, 0, 0], SECANTS * 2 * n)
        elif secant:
            memmove(&self.secants[b, 0, 0, 0], &self.secants[b, 1, 0, 0],
                    (SECANTS - 1) * 2 * n * sizeof(double))
            for i in range(n):
                self.secants[b, SECANTS - 1, 0, i] = x[i] - self.points[b, i]
                self.secants[b, SECANTS - 1, 1, i] = self.gradients[b, i] - gradient[i]
        self.radii[b], self.values[b] = min(max(self.radii[b], 3 * length), LARGEST_RADIUS), value
        for i in range(n):
            self.points[b, i], self.gradients[b, i] = x[i], gradient[i]
        memcpy(&self.curvatures[b, 0, 0], &curvature[0, 0], n * n * sizeof(double))
        return 0

    cdef void shrink(self, ptrdiff_t b, const double[::1] x) noexcept:
        self.radii[b] = distance(x, self.points[b]) / 2 + 1e-12


cdef double distance(const double[::1] a, const double[::1] b) noexcept:
    """In the entry that differs most."""
    cdef double longest = 0
    cdef ptrdiff_t i
    for i in range(min(a.shape[0], b.shape[0])):
        longest = max(longest, fabs(a[i] - b[i]))
    return longest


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
                         double damping, const double *lower, const double *upper, double *step,
                         double[:, ::1] work) noexcept nogil:
    """Solve (H + damping diag(|g|) / radius) step = g, pinning the entries that cross a bound.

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
            work[i, i] = 1 if pinned[i] else (
                H[i, i] * (1 + 1e-9) + damping * fabs(g[i]) / radius + 1e-9
            )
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
