# The conditioning pass: forecasts at target inputs p from observed inputs o.

cdef enum Mode:
    NEW, TRAINED, REMOVED

cdef ptrdiff_t TARGETS_AT_ONCE = 32


def condition(panel, Program program, values, MeanCovariance covariance, targets,
              Features target_features, mode, const double[::1] shares=None,
              bint keep_factors=False):
    """Condition each individual's targets, which are a panel too, on its residuals y − m̂.

    With C = k_i(p, o), the three modes factor Γ = L Lᵀ and whiten X into V = X L⁻ᵀ:
      "new"      Γ = Ψ + K̂          X = C + K̂(p, o)
      "trained"  Γ = Ψ              X = C          for rows that K̂ already holds
      "removed"  Γ = Ψ − share K̂    X = K̂(p, o)    to take such rows out of K̂ again
    The forecast's covariance is k_i + K̂ − V Vᵀ, plus H Eᵀ + E Hᵀ when trained, where H = C Ψ⁻¹
    and E = ½ H K̂(o, o) − K̂(p, o). Returns, with the T targets in the order of the pass,
      shift (T) = X Γ⁻¹ (y − m̂),
      variance (T), the diagonal of that covariance, less K̂'s,
      log_density (M) = log N(y; m̂, Γ), or −∞ where Γ has no factor, and
      factors (1 or 3, T, longest): V, H and E, if they are to be kept.
    """
    cdef Conditioner conditioner = Conditioner(
        panel, program, values, covariance, targets, target_features,
        ("new", "trained", "removed").index(mode), keep_factors,
    )
    cdef Batch batch = conditioner.batch
    cdef ptrdiff_t done = 0, offset
    cdef Spans spans
    cdef unsigned state = flush_subnormals()
    try:
        with nogil:
            while batch.advance():
                conditioner.factor(shares)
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
    cdef MeanBlock block
    cdef Features target_features
    cdef Mode mode
    cdef const double[:, ::1] x
    cdef const int64_t[::1] starts, counts
    cdef tuple results
    cdef double[::1] shift, variance, log_density
    cdef double[:, :, ::1] factors
    cdef double *residual  # (n): L⁻¹ (y − m̂)
    cdef double *inputs  # (d, tile)
    cdef double *features  # (size, tile)
    cdef double *V  # (tile, n), as are H and E
    cdef double *H
    cdef double *E
    cdef double *sums  # four rows

    def __init__(self, panel, Program program, values, MeanCovariance covariance, targets,
                 Features target_features, Mode mode, bint keep_factors):
        self.x, self.starts, self.counts = targets.x, targets.starts, targets.counts
        check_spans(self.starts, self.counts, self.x.shape[0])
        cdef ptrdiff_t i, total = 0, most = 1
        for i in range(self.counts.shape[0]):
            total, most = total + self.counts[i], max(most, self.counts[i])
        cdef ptrdiff_t longest = panel.counts[self.counts.shape[0] - 1]
        # LAPACK's solves need many right-hand sides to run at speed.
        cdef ptrdiff_t tile = min(most, max(TARGETS_AT_ONCE, longest // 8))
        self.solver = DenseSolver(panel, program, values, runs_in_python(covariance), tile)
        self.batch = self.solver.batch
        if (self.counts.shape[0] != self.batch.counts.shape[0]
                or self.x.shape[1] != self.batch.x.shape[1]
                or target_features.size != covariance.features.size):
            raise ValueError("the targets do not match the individuals")
        self.block, self.target_features = MeanBlock(covariance, self.batch), target_features
        self.mode = mode
        kept = 0 if not keep_factors else 3 if mode == TRAINED else 1
        self.results = (np.empty(total), np.empty(total), np.empty(self.counts.shape[0]),
                        np.zeros((kept, total, self.batch.longest)))
        self.shift, self.variance, self.log_density, self.factors = self.results
        cdef ptrdiff_t row = self.batch.row_capacity
        self.residual = self.batch.rows(5 + self.x.shape[1] + target_features.size)
        self.sums = self.residual + row
        self.inputs = self.sums + 4 * row
        self.features = self.inputs + self.x.shape[1] * row
        self.V, self.E = self.batch.rows(tile), self.batch.rows(tile)
        self.H = self.batch.rows(tile) if mode == TRAINED else NULL

    cdef int factor(self, const double[::1] shares) except -1 nogil:
        cdef double scale[MAGMA_MAX_LANES]
        cdef double total
        cdef int l
        self.block.load()
        if self.mode == TRAINED:
            self.solver.factor()
            self.batch.mirror(self.block.matrix)
        else:
            for l in range(self.batch.width):
                scale[l] = 1
                if self.mode == REMOVED and l < self.batch.size:
                    scale[l] = -shares[self.batch.first + l]
            self.solver.factor_plus(self.block.matrix, scale)
        self.batch.load_outputs(self.residual)
        self.solver.whiten(self.residual, 1)
        self.batch.dots(self.sums, 1, self.residual, self.residual)
        for l in range(self.batch.size):
            total = self.solver.log_normaliser(l) - 0.5 * self.sums[l]
            self.log_density[self.batch.first + l] = -INFINITY if isnan(total) else total
        return 0

    cdef int forecast(self, Spans spans) except -1 nogil:
        cdef ptrdiff_t m = spans.n, n = self.batch.n, ld = self.batch.ld, j, at
        cdef ptrdiff_t stride = self.batch.stride
        cdef int l, width = self.batch.width
        cdef double *shift = self.sums
        cdef double *prior = shift + stride
        cdef double *explained = prior + stride
        cdef double *inherited = explained + stride
        cdef Points points = self.batch.load_points(self.inputs, self.x, &spans)
        self.target_features.load(self.batch, &spans, self.features, NULL)
        self.block.between(points, self.features, FULL, self.V if self.mode == REMOVED else self.E)
        if self.mode != REMOVED:
            self.solver.kernel.assemble(points, self.batch.points, FULL, width, self.V, ld)
        if self.mode == NEW:
            self.batch.add_rows(self.V, self.E, ONES, m, FULL)
        self.batch.blank_columns(self.V, m)
        self.solver.whiten(self.V, m)

        self.solver.kernel.assemble(points, points, DIAGONAL, width, prior, ld)
        self.batch.algebra.dots(shift, m, n, self.V, ld, self.residual, 0)
        self.batch.dots(explained, m, self.V, self.V)
        clear(inherited, stride)
        if self.mode == TRAINED:  # E holds −E from here on
            memcpy(self.H, self.V, m * stride * sizeof(double))
            self.solver.back_substitute(self.H, m)
            self.batch.algebra.product(self.E, m, n, n, ld, -0.5, self.H, self.block.matrix,
                                       False, FULL)
            self.batch.dots(inherited, m, self.H, self.E)
        for l in range(self.batch.size):
            for j in range(spans.count[l]):
                at = j * width + l
                self.shift[spans.local[l] + j] = shift[at]
                self.variance[spans.local[l] + j] = prior[at] - explained[at] - 2 * inherited[at]
        if self.factors.shape[0]:
            self.keep(0, self.V, 1, &spans)
        if self.factors.shape[0] == 3:
            self.keep(1, self.H, 1, &spans)
            self.keep(2, self.E, -1, &spans)
        return 0

    cdef void keep(self, int which, const double *matrix, double sign,
                   const Spans *spans) noexcept nogil:
        cdef ptrdiff_t i, j
        cdef int l
        for l in range(self.batch.size):
            for i in range(spans.count[l]):
                for j in range(self.batch.spans.count[l]):
                    self.factors[which, spans.local[l] + i, j] = (
                        sign * matrix[i * self.batch.stride + j * self.batch.width + l]
                    )
