# Many small bounded maximisations at once, by Newton steps within a trust radius.

cdef double FIRST_RADIUS = 2, LARGEST_RADIUS = 4
cdef ptrdiff_t SECANTS = 3  # without them fits take a fifth longer
# Over a longer step the curvature changes too much for the secant to say anything of it.
cdef double LONGEST_SECANT = 0.7
# The damping shortens steps along a ridge, so each good step eases it by this factor. That saves
# one iteration in five on long individuals.
cdef double EASING = 0.3
# A curvature that is right to this fraction does better than the secants of another problem.
cdef double WRONG_BY = 0.3
# A start is taken to gain at most this many times what its next step promises. With half of that,
# one simulated study in 1,200 ends lower.
cdef double OPTIMISM = 5


def maximise(objective, start, bounds, double tol, int max_steps, double apart=0, double margin=INFINITY):
    """Improve each of B problems from its start (B, S), until its next step promises less than
    `tol`. objective(which problems, their x) gives their values, gradients and curvatures.

    If they are starts for one problem, those that head within `apart` of a better one are dropped,
    and so are those that cannot come within `margin` of one.
    """
    rows = np.arange(len(start))
    cdef TrustRegion region = TrustRegion(start, *objective(rows, start), bounds)
    cdef int64_t[::1] active = rows
    cdef const double *value
    cdef const double *gradient
    cdef const double *curvature
    cdef ptrdiff_t count = len(rows), n = region.size, kept, i, b
    for _ in range(max_steps):
        region.plan()
        kept = 0
        for i in range(count):
            b = active[i]
            if region.is_worth_a_step(b, tol, apart, margin):
                active[kept], kept = b, kept + 1
        count = kept
        if count == 0:
            break
        chosen = rows[:count].copy()
        results = [copy_of(each) for each in objective(chosen, region.proposal.take(chosen, 0))]
        value, gradient = doubles(results[0], count), doubles(results[1], count * n)
        curvature = doubles(results[2], count * n * n)
        for i in range(count):
            b = active[i]
            if value[i] > region.values[b]:
                region.move(b, region.planned + b * n, value[i], gradient + i * n,
                            curvature + i * n * n, True)
            else:
                region.shrink(b, region.planned + b * n)
    return region


def distance(a, b):
    """Between two arrays of the same size, in the entry that differs most."""
    cdef ptrdiff_t size = a.size
    return longest_difference(doubles(a, size), doubles(b, size), size)


cdef class TrustRegion:
    """The best point x (B, S) so far of each of B problems, and what is known around it.

    The curvature (B, S, S) is a positive semi-definite guess at minus the Hessian. It is corrected
    by secants: past steps, each with the gradient's fall over it. No entry of a step exceeds the
    radius, and x stays within the bounds (S).
    """

    cdef readonly object x, value, first_value, gradient, curvature
    cdef object proposal, bounds
    cdef list memory
    cdef ptrdiff_t count, size  # B and S
    cdef double *points  # (B, S), as are the next two
    cdef double *gradients
    cdef double *planned
    cdef double *curvatures  # (B, S, S)
    cdef double *secants  # (B, SECANTS, 2, S), oldest first
    cdef double *values  # (B), as are the next two
    cdef double *radii
    cdef double *gains
    cdef const double *lower
    cdef const double *upper
    cdef Matrix H, work
    cdef double damping

    def __init__(self, x, value, gradient, curvature, bounds):
        self.x, self.value, self.first_value = copy_of(x), copy_of(value), copy_of(value)
        self.gradient, self.curvature = copy_of(gradient), copy_of(curvature)
        self.bounds = copy_of(bounds[0]), copy_of(bounds[1])
        self.count, self.size = self.x.shape
        cdef ptrdiff_t count = self.count, n = self.size, b
        self.points, self.values = doubles(self.x, count * n), doubles(self.value, count)
        self.gradients = doubles(self.gradient, count * n)
        self.curvatures = doubles(self.curvature, count * n * n)
        self.lower, self.upper = doubles(self.bounds[0], n), doubles(self.bounds[1], n)
        self.proposal = new_array(count, n)
        self.planned = doubles(self.proposal, count * n)
        self.memory = []
        self.radii = allocate(self.memory, 2 * count)
        self.gains = self.radii + count
        self.secants = allocate(self.memory, count * SECANTS * 2 * n)
        self.H, self.work = zeros(self.memory, n, n), zeros(self.memory, n + 2, n + 1)
        self.damping = 1
        for b in range(count):
            self.radii[b] = FIRST_RADIUS

    def propose(self):
        """The first problem's next point (S), and the gain that it promises."""
        self.plan()
        point = new_array(self.size)
        memcpy(doubles(point, self.size), self.planned, self.size * sizeof(double))
        return point, self.gains[0]

    def accept(self, x, double value, gradient, curvature, bint secant=True):
        """Move the first problem. `secant` is False where the objective itself has changed."""
        cdef ptrdiff_t n = self.size
        cdef const double *point = doubles(x, n)
        cdef double length = longest_difference(point, self.points, n)
        cdef bint is_poor = value - self.values[0] < self.gains[0] / 2
        self.move(0, point, value, doubles(gradient, n), doubles(curvature, n * n), secant)
        self.damping = 1 if is_poor or length > LONGEST_SECANT else EASING * self.damping
        # A step too long for a secant can swing across a valley for ever, with a small gain.
        if is_poor and length > LONGEST_SECANT:
            self.radii[0] = length / 2

    def reject(self, x):
        """Let the first problem go at most half as far as x is."""
        self.shrink(0, doubles(x, self.size))
        self.damping = 1

    def telling_secants(self, ptrdiff_t problem, ptrdiff_t size):
        """One problem's secants (SECANTS, 2, size) in its first entries. None unless they are enough
        to determine that curvature, and show that it was guessed wrongly."""
        if not 0 <= problem < self.count:
            raise ValueError("there is no such problem")
        if size > min(self.size, SECANTS) or not self.was_wrong(problem, size):
            return None
        secants = new_array(SECANTS, 2, size)
        cdef Matrix own = Matrix(self.secants + problem * SECANTS * 2 * self.size, 2 * SECANTS, size,
                                 self.size, False)
        copy_matrix(Matrix(doubles(secants, 2 * SECANTS * size), 2 * SECANTS, size, size, False), own)
        return secants

    def take_secants(self, secants):
        """Such secants from elsewhere, for the first problem."""
        cdef ptrdiff_t size = secants.shape[2]
        if size > self.size:
            raise ValueError("the secants have too many entries")
        cdef Matrix given = Matrix(doubles(secants, 2 * SECANTS * size), 2 * SECANTS, size, size, False)
        copy_matrix(Matrix(self.secants, 2 * SECANTS, size, self.size, False), given)

    cdef bint was_wrong(self, ptrdiff_t b, ptrdiff_t size) noexcept:
        """Whether a problem's gradient, in its first entries, fell over some step by far more or less
        than its curvature says."""
        cdef const double *step
        cdef const double *curvature = self.curvatures + b * self.size * self.size
        cdef double modelled, seen
        cdef ptrdiff_t n = self.size, pair, i, j
        for pair in range(SECANTS):
            step, modelled, seen = self.secants + (b * SECANTS + pair) * 2 * n, 0, 0
            for i in range(size):
                seen += step[i] * step[n + i]
                for j in range(size):
                    modelled += step[i] * curvature[i * n + j] * step[j]
            if fabs(seen - modelled) > WRONG_BY * modelled:
                return True
        return False

    def clip(self, x):
        return np.clip(x, *self.bounds)

    cdef void plan(self) noexcept:
        cdef ptrdiff_t n = self.size, b, pair, i
        cdef const double *secant
        for b in range(self.count if n else 0):
            memcpy(self.H.at, self.curvatures + b * n * n, n * n * sizeof(double))
            for pair in range(SECANTS):
                secant = self.secants + (b * SECANTS + pair) * 2 * n
                apply_secant(self.H, secant, secant + n, self.work)
            self.gains[b] = bounded_step(self.H, self.gradients + b * n, self.points + b * n,
                                         self.radii[b], self.damping, self.lower, self.upper,
                                         self.planned + b * n, self.work)
            for i in range(b * n, (b + 1) * n):
                self.planned[i] += self.points[i]

    cdef bint is_worth_a_step(self, ptrdiff_t b, double tol, double apart, double margin) noexcept:
        cdef ptrdiff_t n = self.size, other
        for other in range(self.count if apart else 0):
            if self.values[b] + OPTIMISM * self.gains[b] < self.values[other] - margin:
                return False
            if (self.values[b] < self.values[other]
                    and longest_difference(self.planned + b * n, self.planned + other * n, n) < apart):
                return False
        return self.gains[b] >= tol and fabs(self.values[b]) < INFINITY

    cdef void move(self, ptrdiff_t b, const double *x, double value, const double *gradient,
                   const double *curvature, bint secant) noexcept:
        cdef ptrdiff_t n = self.size, i
        cdef double *secants = self.secants + b * SECANTS * 2 * n
        cdef double *newest = secants + (SECANTS - 1) * 2 * n
        cdef double length = longest_difference(x, self.points + b * n, n)
        if secant and length > LONGEST_SECANT:
            clear(secants, SECANTS * 2 * n)
        elif secant:
            memmove(secants, secants + 2 * n, (SECANTS - 1) * 2 * n * sizeof(double))
            for i in range(n):
                newest[i] = x[i] - self.points[b * n + i]
                newest[n + i] = self.gradients[b * n + i] - gradient[i]
        self.radii[b], self.values[b] = min(max(self.radii[b], 3 * length), LARGEST_RADIUS), value
        for i in range(n):
            self.points[b * n + i], self.gradients[b * n + i] = x[i], gradient[i]
        memcpy(self.curvatures + b * n * n, curvature, n * n * sizeof(double))

    cdef void shrink(self, ptrdiff_t b, const double *x) noexcept:
        self.radii[b] = longest_difference(x, self.points + b * self.size, self.size) / 2 + 1e-12


cdef double longest_difference(const double *a, const double *b, ptrdiff_t size) noexcept:
    cdef double longest = 0
    cdef ptrdiff_t i
    for i in range(size):
        longest = max(longest, fabs(a[i] - b[i]))
    return longest


cdef void apply_secant(Matrix H, const double *step, const double *fall, Matrix work) noexcept nogil:
    """The BFGS update, with Powell's damping to keep H positive semi-definite."""
    cdef ptrdiff_t n = H.rows, i, j
    cdef double *image = row_of(work, 0)  # H step
    cdef double *blended = row_of(work, 1)
    cdef double modelled = 0, seen = 0, blend = 1, up, down
    clear(image, n)
    for i in range(n):
        for j in range(n if step[i] else 0):
            image[j] += row_of(H, i)[j] * step[i]
    for i in range(n):
        modelled += image[i] * step[i]
        seen += fall[i] * step[i]
    if not modelled > 1e-14:
        return
    if seen < 0.2 * modelled:
        blend, seen = 0.8 * modelled / (modelled - seen), 0.2 * modelled
    for i in range(n):
        blended[i] = blend * fall[i] + (1 - blend) * image[i]
    for i in range(n):
        up, down = blended[i] / seen, image[i] / modelled
        for j in range(n):
            row_of(H, i)[j] += up * blended[j] - down * image[j]


cdef double bounded_step(Matrix H, const double *g, const double *x, double radius,
                         double damping, const double *lower, const double *upper, double *step,
                         Matrix work) noexcept nogil:
    """Solve (H + damping diag(|g|) / radius) step = g, pinning the entries that cross a bound.

    The added diagonal vanishes at a maximum. It is also the term that H lacks where a logarithm
    heads for −∞, so such an entry moves by about the radius without holding the others back.
    """
    cdef ptrdiff_t n = H.rows, i, j
    cdef double *pinned = row_of(work, n)
    cdef double *solution = row_of(work, n + 1)
    cdef double *equation
    cdef double longest, gain = 0, reach
    cdef bint settled = False
    for i in range(n):
        step[i] = 0
        pinned[i] = (g[i] <= 0 and x[i] <= lower[i]) or (g[i] >= 0 and x[i] >= upper[i])
    while not settled:
        for i in range(n):
            equation = row_of(work, i)
            if pinned[i]:
                clear(equation, n)
                equation[i], equation[n] = 1, step[i]
            else:
                memcpy(equation, row_of(H, i), n * sizeof(double))
                equation[i] = equation[i] * (1 + 1e-9) + damping * fabs(g[i]) / radius + 1e-9
                equation[n] = g[i]
        eliminate(work, n, solution)
        longest, settled = radius, True
        for i in range(n):
            longest = max(longest, fabs(solution[i]))
        for i in range(n):
            if not pinned[i]:
                step[i] = solution[i] * radius / longest
                reach = x[i] + step[i]
                if reach < lower[i] or reach > upper[i]:
                    step[i] = (lower[i] if reach < lower[i] else upper[i]) - x[i]
                    pinned[i], settled = True, False
    for i in range(n):
        gain += g[i] * step[i]
        for j in range(n):
            gain -= 0.5 * step[i] * row_of(H, i)[j] * step[j]
    if isnan(gain):
        clear(step, n)
        return 0
    return fabs(gain)


cdef void eliminate(Matrix system, ptrdiff_t n, double *solution) noexcept nogil:
    """Gauss's method on [A | b] (n, n + 1). The rows of A come from a positive definite matrix or
    from the identity, so no pivoting is needed."""
    cdef ptrdiff_t i, j, k
    cdef const double *pivot
    cdef double *equation
    cdef double ratio
    for k in range(n):
        pivot = row_of(system, k)
        for i in range(k + 1, n):
            equation = row_of(system, i)
            ratio = equation[k] / pivot[k]
            for j in range(k + 1, n + 1 if ratio else 0):
                equation[j] -= ratio * pivot[j]
    for i in reversed(range(n)):
        equation = row_of(system, i)
        solution[i] = equation[n]
        for j in range(i + 1, n):
            solution[i] -= equation[j] * solution[j]
        solution[i] /= equation[i]
