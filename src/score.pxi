# The scoring pass: the M step's objective, its gradient and its curvature.


def score(panel, Program program, values, Features features, const double[:, ::1] weights,
          const double[:, ::1] effects=None, const double[::1] log_prior=None,
          MeanCovariance residual=None, MeanCovariance marginal=None, int order=2,
          bint summed=False, double[::1] alpha=None, double[::1] precision=None,
          bint recursive=False, Factors factors=None):
    """Each individual's expected log-likelihood under each of K mean processes.

    The features, plus the covariates times `effects` (P, features), are K equal blocks [m̂_k, S_k]
    with K̂_k = S_k S_kᵀ + residual, and R_ik = (y_i − m̂_k)(y_i − m̂_k)ᵀ + K̂_k.
    A `marginal` covariance is added to Ψ_i itself.
    With `log_prior` (K), the weights (M, K) are first shared out afresh, in proportion to
    exp(log_prior + objective). Returns
      objective (M, K) = log N(0; 0, Ψ_i) − ½ tr(Ψ_i⁻¹ R_ik), or −∞ where Ψ_i has no factor,
      squares (M, K) = tr(Ψ_i⁻¹ R_ik),
      weights (M, K),
      gradient (M, S) = ½ Σ_k w_ik tr((Ψ_i⁻¹ R_ik Ψ_i⁻¹ − Ψ_i⁻¹) ∂Ψ_i), and
      curvature (M, S, S) = ½ w_i (∂Ψ_i α_i)ᵀ Ψ_i⁻¹ (∂Ψ_i α_i), the average information,
    up to the `order` of derivatives asked for, and with one row of totals if `summed`; and
    with α_i = Ψ_i⁻¹ (y_i − m̂) for the weighted mean of the m̂_k. `alpha` (N) receives √w_i α_i,
    and with derivatives `precision` (N) the diagonal of w_i (Ψ_i⁻¹ − Ψ_i⁻¹ K̂ Ψ_i⁻¹), for one mean process.
    `recursive` takes the state-space solver, which takes no `marginal`. `factors` is as in `pool`.
    """
    cdef MeanCovariance covariance = marginal if residual is None else residual
    cdef ptrdiff_t slots = program.n_slots if order else 0
    if recursive and covariance is not None and (marginal is not None or covariance.features.is_local):
        raise ValueError("the state-space solver takes the mean's covariance as features")
    cdef ptrdiff_t tile = slots if order > 1 and not summed else 0  # for each one's curvature
    cdef Solver solver = make_solver(panel, program, values, covariance, recursive, tile)
    cdef Batch batch = solver.batch
    cdef ptrdiff_t total = batch.counts.shape[0], j, row
    if weights.shape[0] != total or features.size % weights.shape[1] or features.size == 0:
        raise ValueError("the weights do not match the individuals or the features")
    if effects is not None and (effects.shape[0] != batch.n_covariates
                                or effects.shape[1] != features.size):
        raise ValueError("the effects do not match the covariates or the features")
    results = (np.empty((total, weights.shape[1])), np.empty((total, weights.shape[1])),
               np.array(weights), np.zeros((1 if summed else total, slots)),
               np.zeros((1 if summed else total, slots * (order > 1), slots * (order > 1))))
    cdef Scorer scorer = Scorer(solver, features, effects, slots, *results)
    cdef MeanBlock block = None if covariance is None else MeanBlock(covariance, batch, recursive)
    scorer.residual = None if residual is None else block
    solver.allow(residual is not None, order > 0)
    cdef int l

    cdef bint is_complete = False
    if marginal is None:
        solver.keep(factors, False)
    cdef unsigned state = flush_subnormals()
    try:
        with nogil:
            while batch.advance():
                if marginal is not None:
                    block.load()
                    (<DenseSolver>solver).factor_plus(block.matrix, ONES)
                else:
                    solver.factor()
                scorer.evaluate()
                if log_prior is not None:
                    scorer.share_weights(log_prior)
                if order or alpha is not None:
                    scorer.solve()
                if order:
                    scorer.differentiate(summed)
                for l in range(batch.size if alpha is not None else 0):
                    for j in range(batch.spans.count[l]):
                        row = batch.spans.start[l] + j
                        alpha[row] = scorer.alpha[j * batch.width + l]
                        if order and precision is not None:
                            precision[row] = alpha[row] ** 2 - solver.g_diagonal[j * batch.width + l]
        is_complete = True
    finally:
        restore_subnormals(state)
        solver.finish(is_complete)
    if summed:
        scorer.store_totals()
    return results


cdef class Scorer:
    cdef Solver solver
    cdef Batch batch
    cdef Features features
    cdef const double[:, ::1] effects
    cdef MeanBlock residual
    cdef ptrdiff_t n_clusters, per_cluster, n_slots
    cdef double[:, ::1] objective, squares, weights, gradient
    cdef double[:, :, ::1] curvature
    cdef double *columns  # (K per_cluster, n): the factors of the R_ik, then solved in place
    cdef double *alpha  # (n)
    cdef double *moved  # (S, n): ∂Ψ α
    cdef double *information  # (S, S)
    cdef double *totals  # (S, S): twice the curvature, in each lane
    cdef double mass[MAGMA_MAX_LANES]  # w_i
    cdef double *sums
    cdef double *covariates  # (P, n)
    cdef double *work

    def __init__(self, Solver solver, Features features, effects, ptrdiff_t n_slots,
                 objective, squares, weights, gradient, curvature):
        cdef Batch batch = solver.batch
        self.solver, self.batch, self.features, self.effects = solver, batch, features, effects
        self.objective, self.squares, self.weights = objective, squares, weights
        self.gradient, self.curvature = gradient, curvature
        self.n_clusters, self.n_slots = weights.shape[1], n_slots
        self.per_cluster = features.size // self.n_clusters
        self.columns = batch.scratch_rows(features.size + 1 + 2 * n_slots + batch.n_covariates)
        self.alpha = self.columns + features.size * batch.row_capacity
        self.moved = self.alpha + batch.row_capacity
        self.information = self.moved + n_slots * batch.row_capacity
        self.covariates = self.information + n_slots * batch.row_capacity
        self.work = features.allocate_work(batch)
        self.sums = allocate(batch.memory, max(features.size, n_slots) * MAGMA_MAX_LANES)
        self.totals = allocate(batch.memory, n_slots * n_slots * MAGMA_MAX_LANES)

    cdef int evaluate(self) except -1 nogil:
        cdef double trace[MAGMA_MAX_LANES]
        cdef double *mean
        cdef double total
        cdef ptrdiff_t j, k, c
        cdef int l, width = self.batch.width
        cdef Rows rows = Rows(&self.batch.spans, self.batch.points, NULL)
        self.features.load(self.batch, &rows, self.columns, self.work)
        if self.effects is not None:
            self.batch.load_covariates(self.covariates)
            variant.mix_rows(self.columns, self.batch.stride, self.features.size,
                             self.batch.n * width, &self.effects[0, 0], self.covariates,
                             self.batch.stride, self.batch.n_covariates, True)
        self.batch.load_outputs(self.alpha)
        for k in range(self.n_clusters):
            mean = self.columns + k * self.per_cluster * self.batch.stride
            for j in range(self.batch.n * width):
                mean[j] = self.alpha[j] - mean[j]
        self.solver.whiten(self.columns, self.features.size)
        self.batch.dots(self.sums, self.features.size, self.columns, self.columns)
        if self.residual is not None:
            self.solver.trace(self.residual, trace)
        for l in range(self.batch.size):
            for k in range(self.n_clusters):
                total = 0 if self.residual is None else trace[l]
                for c in range(k * self.per_cluster, (k + 1) * self.per_cluster):
                    total += self.sums[c * width + l]
                self.squares[self.batch.first + l, k] = total
                total = self.solver.log_normaliser(l) - 0.5 * total
                self.objective[self.batch.first + l, k] = -INFINITY if isnan(total) else total
        return 0

    cdef void share_weights(self, const double[::1] log_prior) noexcept nogil:
        cdef ptrdiff_t i, k
        cdef double best, mass, total
        for i in range(self.batch.first, self.batch.first + self.batch.size):
            best, mass, total = -INFINITY, 0, 0
            for k in range(self.n_clusters):
                best = max(best, log_prior[k] + self.objective[i, k])
                mass += self.weights[i, k]
            if best == -INFINITY:
                continue
            for k in range(self.n_clusters):
                self.weights[i, k] = exp(log_prior[k] + self.objective[i, k] - best)
                total += self.weights[i, k]
            for k in range(self.n_clusters):
                self.weights[i, k] *= mass / total

    cdef int differentiate(self, bint summed) except -1 nogil:
        cdef ptrdiff_t n = self.batch.n, ld = self.batch.ld, stride = self.batch.stride, s
        clear(self.sums, self.n_slots * MAGMA_MAX_LANES)
        cdef double *moved = self.moved if self.curvature.shape[1] else NULL
        if moved != NULL:
            clear(moved, self.n_slots * stride)
        self.solver.differentiate(self.columns, self.features.size, self.residual, self.mass,
                                  self.alpha, self.sums, moved)
        self.store_gradient(summed)
        if moved == NULL:
            return 0
        self.batch.blank_columns(moved, self.n_slots)
        self.solver.whiten(moved, self.n_slots)
        if summed and self.batch.width > 1:
            self.batch.add_gram(self.totals, self.n_slots, moved)
            return 0
        if summed:
            add_square(Matrix(&self.curvature[0, 0, 0], self.n_slots, self.n_slots, self.n_slots, False),
                       0.5, Matrix(moved, self.n_slots, n, ld, False))
            return 0
        for s in range(self.n_slots):
            clear(self.information + s * stride, self.n_slots * self.batch.width)
        self.batch.algebra.product(self.information, self.n_slots, self.n_slots, n, ld, 0.5,
                                   moved, moved, False, LOWER)
        self.store_curvature()
        return 0

    cdef void solve(self) noexcept nogil:
        """Finish solving each cluster's columns, scale them by √w_ik, and form √w_i α_i and w_i."""
        cdef double *mass = self.mass
        cdef double root[MAGMA_MAX_LANES]
        cdef double multiple[MAGMA_MAX_LANES]
        cdef double weight
        cdef double *block
        cdef ptrdiff_t k
        cdef int l
        cdef bint unit
        self.solver.back_substitute(self.columns, self.features.size)
        for l in range(self.batch.width):
            mass[l] = 0
            for k in range(self.n_clusters if l < self.batch.size else 0):
                mass[l] += self.weights[self.batch.first + l, k]
        clear(self.alpha, self.batch.stride)
        for k in range(self.n_clusters):
            unit = True
            for l in range(self.batch.width):
                weight = self.weights[self.batch.first + l, k] if l < self.batch.size else 1
                root[l] = sqrt(weight)
                multiple[l] = weight / sqrt(mass[l]) if mass[l] > 0 else 0
                unit &= weight == 1
            block = self.columns + k * self.per_cluster * self.batch.stride
            self.batch.add_rows(self.alpha, block, multiple, 1, FULL)
            if not unit:
                self.batch.scale_rows(block, block, root, self.per_cluster, FULL)

    cdef void store_gradient(self, bint summed) noexcept nogil:
        cdef int lanes = variant.algebra.width, l, part
        cdef ptrdiff_t s
        for l in range(self.batch.size):
            for s in range(self.n_slots):
                for part in range(lanes // self.batch.width):  # one alone fills all the lanes
                    self.gradient[0 if summed else self.batch.first + l, s] += (
                        self.sums[s * lanes + l + part]
                    )

    cdef void store_curvature(self) noexcept nogil:
        cdef ptrdiff_t i, s, t
        cdef int l
        for l in range(self.batch.size):
            i = self.batch.first + l
            for s in range(self.n_slots):
                for t in range(s + 1):
                    self.curvature[i, s, t] += (
                        self.information[s * self.batch.stride + t * self.batch.width + l]
                    )
                    self.curvature[i, t, s] = self.curvature[i, s, t]

    cdef void store_totals(self) noexcept:
        cdef int lanes = variant.algebra.width, l
        cdef ptrdiff_t s, t
        for s in range(self.curvature.shape[1]):
            for t in range(s + 1):
                for l in range(lanes):
                    self.curvature[0, s, t] += 0.5 * self.totals[(s * self.n_slots + t) * lanes + l]
                self.curvature[0, t, s] = self.curvature[0, s, t]
