# The conditioning pass: forecasts at target inputs p from observed inputs o.

cdef enum Mode:
    NEW, TRAINED, REMOVED

cdef ptrdiff_t TARGETS_AT_ONCE = 32


def condition(panel, targets, Program program, values, Features mean, MeanCovariance covariance,
              mode, const double[::1] memberships=None, bint full=False):
    """Condition each individual's targets on its outputs, under a mean process m̂ with covariance K̂.
    The targets are a panel on the same array of inputs, which `mean` and `covariance` describe.

    With C = k_i(p, o), the three modes factor Γ = L Lᵀ and whiten X into V = X L⁻ᵀ:
      "new"      Γ = Ψ + K̂          X = C + K̂(p, o)
      "trained"  Γ = Ψ              X = C          for rows that K̂ already holds
      "removed"  Γ = Ψ − τ K̂        X = K̂(p, o)    to take such rows out of K̂ again
    The forecast's covariance is k_i + K̂ − V Vᵀ, less H Eᵀ + E Hᵀ when trained, where H = C Ψ⁻¹
    and E = K̂(p, o) − ½ H K̂(o, o). Returns, with the T targets in the order of the pass,
      mean (T) = m̂ + X Γ⁻¹ (y − m̂),
      variance (T), the diagonal of that covariance,
      log_density (M) = log N(y; m̂, Γ), or −∞ where Γ has no factor, and
      matrices: if `full`, the individuals' covariances end to end; if "removed", V (T, longest).
    """
    cdef Conditioner conditioner = Conditioner(
        panel, targets, program, values, mean, covariance,
        ("new", "trained", "removed").index(mode), full,
    )
    cdef Batch batch = conditioner.batch
    cdef ptrdiff_t done = 0, offset
    cdef Spans spans
    cdef unsigned state = flush_subnormals()
    try:
        with nogil:
            while batch.advance():
                conditioner.factor(memberships)
                done = batch.locate(&spans, conditioner.starts, conditioner.counts, done)
                offset = 0
                while offset < spans.n:
                    conditioner.forecast(window(&spans, offset, batch.tile))
                    offset += batch.tile
    finally:
        restore_subnormals(state)
    return conditioner.results


cdef Spans window(const Spans *spans, ptrdiff_t offset, ptrdiff_t size) noexcept nogil:
    cdef Spans part
    cdef int l
    part.n = min(size, spans.n - offset)
    for l in range(MAGMA_MAX_LANES):
        part.start[l], part.local[l] = spans.start[l] + offset, spans.local[l] + offset
        part.count[l] = max(0, min(size, spans.count[l] - offset))
    return part


cdef class Conditioner:
    cdef DenseSolver solver
    cdef Batch batch
    cdef Features mean_features
    cdef MeanBlock block
    cdef Mode mode
    cdef bint full
    cdef const int64_t[::1] starts, counts
    cdef tuple results
    cdef double[::1] mean, variance, log_density, matrices
    cdef ptrdiff_t written  # of the matrices
    cdef Rows targets
    cdef double *residual  # (n): L⁻¹ (y − m̂)
    cdef double *inputs  # (d, tile)
    cdef double *V  # (tile, n), as are H and E
    cdef double *H
    cdef double *E
    cdef double *square  # (tile, tile), twice
    cdef double *sums  # three rows
    cdef double *work

    def __init__(self, panel, targets, Program program, values, Features mean,
                 MeanCovariance covariance, Mode mode, bint full):
        self.starts, self.counts, self.mode, self.full = targets.starts, targets.counts, mode, full
        check_spans(self.starts, self.counts, len(panel.x))
        if self.counts.shape[0] != len(panel.counts) or targets.x is not panel.x or mean.size != 1:
            raise ValueError("the targets or the mean do not match the individuals")
        cdef ptrdiff_t i, total = 0, squares = 0, most = 1
        for i in range(self.counts.shape[0]):
            total, squares = total + self.counts[i], squares + self.counts[i] * self.counts[i]
            most = max(most, self.counts[i])
        cdef ptrdiff_t longest = panel.counts[self.counts.shape[0] - 1]
        # LAPACK's solves need many right-hand sides to run at speed.
        cdef ptrdiff_t tile = most if full else min(most, max(TARGETS_AT_ONCE, longest // 8))
        self.solver = DenseSolver(panel, program, values, runs_in_python(covariance), tile)
        cdef Batch batch = self.solver.batch
        self.batch, self.block, self.mean_features = batch, MeanBlock(covariance, batch), mean
        self.results = (np.empty(total), np.empty(total), np.empty(self.counts.shape[0]),
                        np.zeros(total * longest if mode == REMOVED else squares if full else 0))
        self.mean, self.variance, self.log_density, self.matrices = self.results
        self.residual = batch.rows(4 + batch.x.shape[1])
        self.sums = self.residual + batch.row_capacity
        self.inputs = self.sums + 3 * batch.row_capacity
        self.targets.features, self.work = self.block.allocate_features(), mean.allocate_work(batch)
        self.V, self.E = batch.rows(tile), batch.rows(tile)
        self.H = batch.rows(tile) if mode == TRAINED else NULL
        self.square = batch.rows(2 * tile) if full else NULL

    cdef int factor(self, const double[::1] memberships) except -1 nogil:
        cdef double scale[MAGMA_MAX_LANES]
        cdef double total
        cdef ptrdiff_t at
        cdef int l
        self.block.load()
        if self.mode == TRAINED:
            self.solver.factor()
            self.batch.mirror(self.block.matrix)
        else:
            for l in range(self.batch.width):
                scale[l] = 1
                if self.mode == REMOVED and l < self.batch.size:
                    scale[l] = -memberships[self.batch.first + l]
            self.solver.factor_plus(self.block.matrix, scale)
        self.batch.load_outputs(self.residual)
        self.mean_features.load(self.batch, &self.block.own, self.sums, self.work)
        for at in range(self.batch.n * self.batch.width):
            self.residual[at] -= self.sums[at]
        self.solver.whiten(self.residual, 1)
        self.batch.dots(self.sums, 1, self.residual, self.residual)
        for l in range(self.batch.size):
            total = self.solver.log_normaliser(l) - 0.5 * self.sums[l]
            self.log_density[self.batch.first + l] = -INFINITY if isnan(total) else total
        return 0

    cdef int forecast(self, Spans spans) except -1 nogil:
        cdef ptrdiff_t m = spans.n, n = self.batch.n, ld = self.batch.ld
        cdef int width = self.batch.width
        cdef Points points = self.batch.load_points(self.inputs, self.batch.x, &spans)
        self.block.load_features(&self.targets, &spans, points)
        self.block.between(&self.targets, &self.block.own, FULL,
                           self.V if self.mode == REMOVED else self.E)
        if self.mode != REMOVED:
            self.solver.kernel.assemble(points, self.batch.points, FULL, width, self.V, ld)
        if self.mode == NEW:
            self.batch.add_rows(self.V, self.E, ONES, m, FULL)
        self.batch.blank_columns(self.V, m)
        self.solver.whiten(self.V, m)
        if self.mode == TRAINED:
            memcpy(self.H, self.V, m * self.batch.stride * sizeof(double))
            self.solver.back_substitute(self.H, m)
            self.batch.algebra.product(self.E, m, n, n, ld, -0.5, self.H, self.block.matrix,
                                       False, FULL)
        self.store_moments()
        if self.mode == REMOVED:
            self.store_factors()
        elif self.full:
            self.store_covariances()
        return 0

    cdef int store_moments(self) except -1 nogil:
        cdef Points points = self.targets.points
        cdef const Spans *spans = self.targets.spans
        cdef ptrdiff_t m = points.n, ld = self.batch.ld, j, at
        cdef int l, width = self.batch.width
        cdef double *mean = self.sums
        cdef double *variance = mean + self.batch.stride
        cdef double *term = variance + self.batch.stride
        self.mean_features.load(self.batch, &self.targets, mean, self.work)
        self.batch.algebra.dots(term, m, self.batch.n, self.V, ld, self.residual, 0)
        add_multiple(mean, 1, term, m * width)
        self.block.diagonal(&self.targets, variance, term)
        self.solver.kernel.assemble(points, points, DIAGONAL, width, term, ld)
        add_multiple(variance, 1, term, m * width)
        self.batch.dots(term, m, self.V, self.V)
        add_multiple(variance, -1, term, m * width)
        if self.mode == TRAINED:
            self.batch.dots(term, m, self.H, self.E)
            add_multiple(variance, -2, term, m * width)
        for l in range(self.batch.size):
            for j in range(spans.count[l]):
                at = spans.local[l] + j
                self.mean[at], self.variance[at] = mean[j * width + l], max(variance[j * width + l], 0)
        return 0

    cdef int store_covariances(self) except -1 nogil:
        cdef Points points = self.targets.points
        cdef ptrdiff_t m = points.n, n = self.batch.n, ld = self.batch.ld, i, j, at, count
        cdef int l, width = self.batch.width
        cdef double *own = self.square
        cdef double *shared = own + m * self.batch.stride
        self.solver.kernel.assemble(points, points, LOWER, width, own, ld)
        self.block.between(&self.targets, &self.targets, LOWER, shared)
        self.batch.algebra.product(own, m, m, n, ld, -1, self.V, self.V, False, LOWER)
        if self.mode == TRAINED:
            self.batch.algebra.product(own, m, m, n, ld, -1, self.H, self.E, False, LOWER)
            self.batch.algebra.product(own, m, m, n, ld, -1, self.E, self.H, False, LOWER)
        for l in range(self.batch.size):
            count = self.targets.spans.count[l]
            for i in range(count):
                for j in range(i + 1):
                    at = i * self.batch.stride + j * width + l
                    self.matrices[self.written + i * count + j] = own[at] + shared[at]
                    self.matrices[self.written + j * count + i] = own[at] + shared[at]
            self.written += count * count
        return 0

    cdef void store_factors(self) noexcept nogil:
        cdef const Spans *spans = self.targets.spans
        cdef ptrdiff_t i, j
        cdef int l
        for l in range(self.batch.size):
            for i in range(spans.count[l]):
                for j in range(self.batch.spans.count[l]):
                    self.matrices[(spans.local[l] + i) * self.batch.longest + j] = (
                        self.V[i * self.batch.stride + j * self.batch.width + l]
                    )


cdef inline void add_multiple(double *to, double scale, const double *source,
                              ptrdiff_t count) noexcept nogil:
    cdef ptrdiff_t at
    for at in range(count):
        to[at] += scale * source[at]
