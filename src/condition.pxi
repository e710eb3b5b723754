# The conditioning pass: forecasts at target inputs p from observed inputs o.

cdef enum Mode:
    NEW, TRAINED, REMOVED

cdef ptrdiff_t TARGETS_AT_ONCE = 32


def condition(panel, targets, Program program, values, Features mean, MeanCovariance covariance,
              mode, const double[::1] memberships=None, bint full=False,
              const double[:, ::1] scales=None):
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
    With scales (D, M), there are D forecasts, in each of which an individual's Ψ and k_i are
    multiplied by its scale. Each result then has those of the D end to end.
    """
    cdef Conditioner conditioner = Conditioner(
        panel, targets, program, values, mean, covariance,
        ("new", "trained", "removed").index(mode), full, memberships, scales,
    )
    cdef Batch batch = conditioner.batch
    cdef ptrdiff_t done = 0, offset
    cdef Spans spans
    cdef unsigned state = flush_subnormals()
    try:
        with nogil:
            while batch.advance():
                conditioner.load_observed()
                done = batch.locate(&spans, conditioner.starts, conditioner.counts, done)
                offset = 0
                # Even a batch without targets is factored, for its log densities.
                while offset < max(spans.n, 1):
                    conditioner.forecast(window(&spans, offset, batch.tile), offset == 0)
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


cdef class ScaledSolver(DenseSolver):
    """It keeps Ψ, so that many multiples of it need only one evaluation of the kernel."""

    cdef double *unscaled  # (n, n)

    def __init__(self, panel, Program program, values, bint in_python, ptrdiff_t tile):
        DenseSolver.__init__(self, panel, program, values, in_python, tile)
        self.unscaled = self.batch.square()

    cdef int load_unscaled(self) except -1 nogil:
        cdef ptrdiff_t i, stride = self.batch.stride
        cdef int l, width = self.batch.width
        self.kernel.select(self.batch.first, self.batch.size)
        self.load_noise()
        self.kernel.assemble(self.batch.points, self.batch.points, LOWER, width, self.unscaled,
                             self.batch.ld)
        for i in range(self.batch.n):
            for l in range(width):
                self.unscaled[i * (stride + width) + l] += self.noise[i * width + l]
        return 0

    cdef void factor_scaled(self, const double *scale, const double *matrix) noexcept nogil:
        """Factor scale (one for each lane) · Ψ, plus the matrix unless that is NULL."""
        self.batch.scale_rows(self.cholesky, self.unscaled, scale, self.batch.n, LOWER)
        if matrix != NULL:
            self.batch.add_rows(self.cholesky, matrix, ONES, self.batch.n, LOWER)
        self.batch.blank_rows(self.cholesky, 1)
        self.batch.algebra.factor(self.cholesky, self.batch.n, self.batch.ld, self.log_det)


cdef class Conditioner:
    cdef DenseSolver solver
    cdef Batch batch
    cdef Features mean_features
    cdef MeanBlock block
    cdef Mode mode
    cdef bint full, has_scales
    cdef const int64_t[::1] starts, counts
    cdef const double[::1] memberships
    cdef const double[:, ::1] scales
    cdef tuple results
    cdef double[:, ::1] mean, variance, log_density, matrices  # with a row for each draw
    cdef ptrdiff_t written  # of a row of the matrices
    cdef Rows targets
    cdef double *work

    # These are the same in every draw of the scales.
    cdef double *deviation  # (n): y − m̂
    cdef double *inputs  # (d, tile)
    cdef double *target_mean  # (tile): m̂
    cdef double *own_variance  # (tile): of k_i
    cdef double *shared_variance  # (tile): of K̂
    cdef double *C  # (tile, n), as is E
    cdef double *E
    cdef double *own_square  # (tile, tile): k_i(p, p)
    cdef double *shared_square  # (tile, tile): K̂(p, p)

    # These are of the draw in hand. Without scales, V overwrites C, and square own_square.
    cdef ptrdiff_t draw
    cdef double scale[MAGMA_MAX_LANES]
    cdef double *residual  # (n): L⁻¹ (y − m̂)
    cdef double *V  # (tile, n), as is H
    cdef double *H
    cdef double *square  # (tile, tile)
    cdef double *sums  # three rows

    def __init__(self, panel, targets, Program program, values, Features mean,
                 MeanCovariance covariance, Mode mode, bint full, const double[::1] memberships,
                 const double[:, ::1] scales):
        self.starts, self.counts, self.mode, self.full = targets.starts, targets.counts, mode, full
        self.memberships = memberships
        self.scales = scales
        self.has_scales = scales is not None
        check_spans(self.starts, self.counts, len(panel.x))
        if self.counts.shape[0] != len(panel.counts) or targets.x is not panel.x or mean.size != 1:
            raise ValueError("the targets or the mean do not match the individuals")
        if self.has_scales and (scales.shape[1] != self.counts.shape[0] or mode == REMOVED):
            raise ValueError("the scales do not match the individuals or the mode")
        cdef ptrdiff_t i, total = 0, squares = 0, most = 1
        for i in range(self.counts.shape[0]):
            total, squares = total + self.counts[i], squares + self.counts[i] * self.counts[i]
            most = max(most, self.counts[i])
        cdef ptrdiff_t longest = panel.counts[self.counts.shape[0] - 1]
        # LAPACK's solves need many right-hand sides to run at speed. With scales, each tile
        # factors Γ again, so it must be large enough to be worth that.
        cdef ptrdiff_t worthwhile = longest if self.has_scales else longest // 8
        cdef ptrdiff_t tile = most if full else min(most, max(TARGETS_AT_ONCE, worthwhile))
        kind = ScaledSolver if self.has_scales else DenseSolver
        self.solver = kind(panel, program, values, runs_in_python(covariance), tile)
        self.batch = self.solver.batch
        self.block = MeanBlock(covariance, self.batch)
        self.mean_features = mean
        self.allocate_results(total, total * longest if mode == REMOVED else squares * full)
        self.allocate_work(tile)

    cdef int allocate_results(self, ptrdiff_t n_targets, ptrdiff_t n_entries) except -1:
        n_draws = self.scales.shape[0] if self.has_scales else 1
        results = (np.empty((n_draws, n_targets)), np.empty((n_draws, n_targets)),
                   np.empty((n_draws, self.counts.shape[0])), np.zeros((n_draws, n_entries)))
        self.mean, self.variance, self.log_density, self.matrices = results
        self.results = tuple([each.ravel() for each in results])
        return 0

    cdef int allocate_work(self, ptrdiff_t tile) except -1:
        cdef Batch batch = self.batch
        self.residual = batch.rows(8 + batch.x.shape[1])
        self.deviation = self.residual + batch.row_capacity
        self.target_mean = self.deviation + batch.row_capacity
        self.own_variance = self.target_mean + batch.row_capacity
        self.shared_variance = self.own_variance + batch.row_capacity
        self.sums = self.shared_variance + batch.row_capacity
        self.inputs = self.sums + 3 * batch.row_capacity
        self.targets.features = self.block.allocate_features()
        self.work = self.mean_features.allocate_work(batch)
        self.C = batch.rows(tile)
        self.E = batch.rows(tile)
        self.V = batch.rows(tile) if self.has_scales else self.C
        if self.mode == TRAINED:
            self.H = batch.rows(tile)
        if self.full:
            self.own_square = batch.rows(tile)
            self.shared_square = batch.rows(tile)
            self.square = batch.rows(tile) if self.has_scales else self.own_square
        return 0

    cdef int load_observed(self) except -1 nogil:
        self.block.load()
        if self.mode == TRAINED:
            self.batch.mirror(self.block.matrix)
        if self.has_scales:
            (<ScaledSolver>self.solver).load_unscaled()
        self.batch.load_outputs(self.deviation)
        self.mean_features.load(self.batch, &self.block.own, self.sums, self.work)
        add_multiple(self.deviation, -1, self.sums, self.batch.n * self.batch.width)
        return 0

    cdef int forecast(self, Spans spans, bint is_first_tile) except -1 nogil:
        cdef ptrdiff_t draw
        cdef int l
        for draw in range(self.mean.shape[0]):
            self.select(draw)
            if is_first_tile or self.has_scales:
                self.factor()
            if spans.n == 0:
                continue
            if draw == 0:
                self.load_targets(&spans)
            self.whiten_targets()
            self.store_moments()
            if self.mode == REMOVED:
                self.store_factors()
            elif self.full:
                self.store_covariances()
        for l in range(self.batch.size):
            self.written += spans.count[l] * spans.count[l]
        return 0

    cdef void select(self, ptrdiff_t draw) noexcept nogil:
        cdef int l
        self.draw = draw
        for l in range(self.batch.width):
            self.scale[l] = 1
            if self.has_scales and l < self.batch.size:
                self.scale[l] = self.scales[draw, self.batch.first + l]

    cdef int factor(self) except -1 nogil:
        """Factor Γ, and whiten the outputs."""
        cdef double weight[MAGMA_MAX_LANES]
        cdef double total
        cdef int l
        if self.has_scales:
            (<ScaledSolver>self.solver).factor_scaled(
                self.scale, self.block.matrix if self.mode == NEW else NULL
            )
        elif self.mode == TRAINED:
            self.solver.factor()
        else:
            for l in range(self.batch.width):
                weight[l] = 1
                if self.mode == REMOVED and l < self.batch.size:
                    weight[l] = -self.memberships[self.batch.first + l]
            self.solver.factor_plus(self.block.matrix, weight)
        memcpy(self.residual, self.deviation, self.batch.stride * sizeof(double))
        self.solver.whiten(self.residual, 1)
        self.batch.dots(self.sums, 1, self.residual, self.residual)
        for l in range(self.batch.size):
            total = self.solver.log_normaliser(l) - 0.5 * self.sums[l]
            self.log_density[self.draw, self.batch.first + l] = -INFINITY if isnan(total) else total
        return 0

    cdef int load_targets(self, const Spans *spans) except -1 nogil:
        """Evaluate the kernel and the mean process at a tile of targets."""
        cdef ptrdiff_t ld = self.batch.ld
        cdef int width = self.batch.width
        cdef Points points = self.batch.load_points(self.inputs, self.batch.x, spans)
        self.block.load_features(&self.targets, spans, points)
        self.mean_features.load(self.batch, &self.targets, self.target_mean, self.work)
        self.block.diagonal(&self.targets, self.shared_variance, self.sums)
        self.solver.kernel.assemble(points, points, DIAGONAL, width, self.own_variance, ld)
        if self.mode == REMOVED:
            self.block.between(&self.targets, &self.block.own, FULL, self.V)
            return 0
        self.block.between(&self.targets, &self.block.own, FULL, self.E)
        self.solver.kernel.assemble(points, self.batch.points, FULL, width, self.C, ld)
        if self.full:
            self.solver.kernel.assemble(points, points, LOWER, width, self.own_square, ld)
            self.block.between(&self.targets, &self.targets, LOWER, self.shared_square)
        return 0

    cdef void whiten_targets(self) noexcept nogil:
        """Find V, and when trained also H and E."""
        cdef ptrdiff_t m = self.targets.points.n, n = self.batch.n
        if self.has_scales:
            self.batch.scale_rows(self.V, self.C, self.scale, m, FULL)
        if self.mode == NEW:
            self.batch.add_rows(self.V, self.E, ONES, m, FULL)
        self.batch.blank_columns(self.V, m)
        self.solver.whiten(self.V, m)
        # A scale cancels in H = C Ψ⁻¹, so the first draw's H and E serve them all.
        if self.mode == TRAINED and self.draw == 0:
            memcpy(self.H, self.V, m * self.batch.stride * sizeof(double))
            self.solver.back_substitute(self.H, m)
            self.batch.algebra.product(self.E, m, n, n, self.batch.ld, -0.5, self.H,
                                       self.block.matrix, False, FULL)

    cdef void store_moments(self) noexcept nogil:
        cdef const Spans *spans = self.targets.spans
        cdef ptrdiff_t m = spans.n, j, at
        cdef int l, width = self.batch.width
        cdef double *mean = self.sums
        cdef double *variance = mean + self.batch.stride
        cdef double *term = variance + self.batch.stride
        self.batch.algebra.dots(mean, m, self.batch.n, self.V, self.batch.ld, self.residual, 0)
        add_multiple(mean, 1, self.target_mean, m * width)
        scaled_row(variance, self.own_variance, self.scale, m, width, False)
        add_multiple(variance, 1, self.shared_variance, m * width)
        self.batch.dots(term, m, self.V, self.V)
        add_multiple(variance, -1, term, m * width)
        if self.mode == TRAINED:
            self.batch.dots(term, m, self.H, self.E)
            add_multiple(variance, -2, term, m * width)
        for l in range(self.batch.size):
            for j in range(spans.count[l]):
                at = spans.local[l] + j
                self.mean[self.draw, at] = mean[j * width + l]
                self.variance[self.draw, at] = max(variance[j * width + l], 0)

    cdef void store_covariances(self) noexcept nogil:
        cdef ptrdiff_t m = self.targets.points.n, n = self.batch.n, ld = self.batch.ld
        cdef ptrdiff_t stride = self.batch.stride, i, j, at, count
        cdef int l, width = self.batch.width
        cdef const Algebra *algebra = self.batch.algebra
        cdef double *own = self.square
        cdef const double *shared = self.shared_square
        cdef double *out = &self.matrices[self.draw, self.written]
        if self.has_scales:
            self.batch.scale_rows(own, self.own_square, self.scale, m, LOWER)
        algebra.product(own, m, m, n, ld, -1, self.V, self.V, False, LOWER)
        if self.mode == TRAINED:
            algebra.product(own, m, m, n, ld, -1, self.H, self.E, False, LOWER)
            algebra.product(own, m, m, n, ld, -1, self.E, self.H, False, LOWER)
        for l in range(self.batch.size):
            count = self.targets.spans.count[l]
            for i in range(count):
                for j in range(i + 1):
                    at = i * stride + j * width + l
                    out[i * count + j] = out[j * count + i] = own[at] + shared[at]
            out += count * count

    cdef void store_factors(self) noexcept nogil:
        cdef const Spans *spans = self.targets.spans
        cdef ptrdiff_t i, j
        cdef int l
        for l in range(self.batch.size):
            for i in range(spans.count[l]):
                for j in range(self.batch.spans.count[l]):
                    self.matrices[0, (spans.local[l] + i) * self.batch.longest + j] = (
                        self.V[i * self.batch.stride + j * self.batch.width + l]
                    )


cdef inline void add_multiple(double *to, double scale, const double *source,
                              ptrdiff_t count) noexcept nogil:
    cdef ptrdiff_t at
    for at in range(count):
        to[at] += scale * source[at]
