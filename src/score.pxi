# The scoring pass: the M step's objective, its gradient and its curvature.


def score(curves, Program program, values, Features features, const double[:, ::1] weights,
          const double[::1] log_prior=None, MeanCovariance residual=None,
          MeanCovariance marginal=None, bint differentiate=True, double[::1] alpha=None):
    """Each individual's expected log-likelihood under each of K mean processes.

    The features are K equal blocks [m̂_k, S_k] with K̂_k = S_k S_kᵀ + residual, and
    R_ik = (y_i − m̂_k)(y_i − m̂_k)ᵀ + K̂_k. A `marginal` covariance is added to Ψ_i itself.
    With `log_prior` (K), the weights (M, K) are first shared out afresh, in proportion to
    exp(log_prior + objective). Returns
      objective (M, K) = log N(0; 0, Ψ_i) − ½ tr(Ψ_i⁻¹ R_ik), or −∞ where Ψ_i has no factor,
      weights (M, K),
      gradient (M, S) = ½ Σ_k w_ik tr((Ψ_i⁻¹ R_ik Ψ_i⁻¹ − Ψ_i⁻¹) ∂Ψ_i), and
      curvature (M, S, S) = ½ w_i (∂Ψ_i α_i)ᵀ Ψ_i⁻¹ (∂Ψ_i α_i), the average information,
    with α_i = Ψ_i⁻¹ (y_i − m̂) for the weighted mean of the m̂_k. `alpha` (N) receives √w_i α_i.
    """
    cdef MeanCovariance covariance = marginal if residual is None else residual
    cdef Batch batch = Batch(curves, program, values, runs_in_python(covariance),
                             program.n_slots if differentiate else 0)
    cdef ptrdiff_t total = batch.counts.shape[0], slots = program.n_slots if differentiate else 0
    if weights.shape[0] != total or features.size % weights.shape[1] or features.size == 0:
        raise ValueError("the weights do not match the individuals or the features")
    results = (np.empty((total, weights.shape[1])), np.array(weights), np.zeros((total, slots)),
               np.zeros((total, slots, slots)))
    cdef Scorer scorer = Scorer(batch, features, covariance, slots, *results)
    cdef bint is_marginal = marginal is not None, has_residual = residual is not None
    cdef double ones[MAGMA_MAX_LANES]
    cdef ptrdiff_t j
    cdef int l
    for l in range(MAGMA_MAX_LANES):
        ones[l] = 1

    cdef unsigned state = flush_subnormals()
    try:
        with nogil:
            while batch.advance():
                if is_marginal:
                    batch.assemble()
                    scorer.block.load()
                    batch.add_rows(batch.cholesky, scorer.block.matrix, ones, batch.n, LOWER)
                    batch.factor()
                else:
                    batch.factor_own()
                scorer.evaluate(has_residual)
                if log_prior is not None:
                    scorer.share_weights(log_prior)
                if not differentiate:
                    continue
                scorer.differentiate(has_residual)
                if alpha is not None:
                    for l in range(batch.size):
                        for j in range(batch.spans.count[l]):
                            alpha[batch.spans.start[l] + j] = scorer.alpha[j * batch.width + l]
    finally:
        restore_subnormals(state)
    return results


cdef class Scorer:
    cdef Batch batch
    cdef Features features
    cdef MeanBlock block
    cdef ptrdiff_t n_clusters, per_cluster, n_slots
    cdef double[:, ::1] objective, weights, gradient
    cdef double[:, :, ::1] curvature
    cdef double *columns  # (K per_cluster, n): the factors of the R_ik, then solved in place
    cdef double *alpha  # (n)
    cdef double *G  # (n, n): Σ_k w_ik (Ψ⁻¹ R_ik Ψ⁻¹ − Ψ⁻¹)
    cdef double *moved  # (S, n): ∂Ψ α
    cdef double *information  # (S, S)
    cdef double *sums
    cdef double *work

    def __init__(self, Batch batch, Features features, MeanCovariance covariance,
                 ptrdiff_t n_slots, objective, weights, gradient, curvature):
        self.batch, self.features, self.n_slots = batch, features, n_slots
        self.objective, self.weights = objective, weights
        self.gradient, self.curvature = gradient, curvature
        self.n_clusters = weights.shape[1]
        self.per_cluster = features.size // self.n_clusters
        self.block = None if covariance is None else MeanBlock(covariance, batch)
        self.columns = batch.rows(features.size + 1 + 2 * n_slots + features.work_rows())
        self.alpha = self.columns + features.size * batch.row_capacity
        self.moved = self.alpha + batch.row_capacity
        self.information = self.moved + n_slots * batch.row_capacity
        self.work = self.information + n_slots * batch.row_capacity
        self.sums = allocate(batch.memory, max(features.size, n_slots) * MAGMA_MAX_LANES)
        self.G = batch.square()
        batch.allow_inverse()

    cdef int evaluate(self, bint has_residual) except -1 nogil:
        cdef double trace[MAGMA_MAX_LANES]
        cdef double *mean
        cdef double total
        cdef ptrdiff_t j, k, c
        cdef int l, width = self.batch.width
        self.features.load(self.batch, &self.batch.spans, self.columns, self.work)
        self.batch.load_outputs(self.alpha)
        for k in range(self.n_clusters):
            mean = self.columns + k * self.per_cluster * self.batch.stride
            for j in range(self.batch.n * width):
                mean[j] = self.alpha[j] - mean[j]
        self.batch.solve(self.columns, self.features.size, False)
        self.batch.dots(self.sums, self.features.size, self.columns, self.columns)
        if has_residual:
            self.block.load_trace(trace)
        for l in range(self.batch.size):
            for k in range(self.n_clusters):
                total = trace[l] if has_residual else 0
                for c in range(k * self.per_cluster, (k + 1) * self.per_cluster):
                    total += self.sums[c * width + l]
                total = self.batch.log_normaliser(l) - 0.5 * total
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

    cdef int differentiate(self, bint has_residual) except -1 nogil:
        cdef double mass[MAGMA_MAX_LANES]
        cdef double scale[MAGMA_MAX_LANES]
        cdef ptrdiff_t n = self.batch.n, ld = self.batch.ld, stride = self.batch.stride
        cdef int l
        self.batch.solve(self.columns, self.features.size, True)
        self.weigh(mass)
        self.batch.invert()
        for l in range(self.batch.width):
            scale[l] = -mass[l]
        self.batch.scale_rows(self.G, self.batch.inverse, scale, n, LOWER)
        self.batch.algebra.product(self.G, n, n, self.features.size, ld, 1, self.columns,
                                   self.columns, True, LOWER)
        if has_residual:
            clear(self.batch.work, n * stride)
            self.batch.algebra.product(self.batch.work, n, n, n, ld, 1, self.batch.inverse,
                                       self.block.matrix, False, FULL)
            self.batch.scale_rows(self.batch.work, self.batch.work, mass, n, FULL)
            self.batch.algebra.product(self.G, n, n, n, ld, 1, self.batch.work,
                                       self.batch.inverse, False, LOWER)
        self.batch.blank_rows(self.G, 0)

        clear(self.sums, self.n_slots * MAGMA_MAX_LANES)
        clear(self.moved, self.n_slots * stride)
        self.contract_noise()
        self.batch.own.contract(self.batch.points, self.batch.width, self.G, ld, self.alpha,
                                self.sums, self.moved)
        self.batch.blank_columns(self.moved, self.n_slots)
        self.batch.solve(self.moved, self.n_slots, False)
        clear(self.information, self.n_slots * stride)
        self.batch.algebra.product(self.information, self.n_slots, self.n_slots, n, ld, 0.5,
                                   self.moved, self.moved, False, LOWER)
        self.store()
        return 0

    cdef void weigh(self, double *mass) noexcept nogil:
        """Scale each cluster's columns by √w_ik, and form √w_i α_i and the mass w_i."""
        cdef double root[MAGMA_MAX_LANES]
        cdef double share[MAGMA_MAX_LANES]
        cdef double weight
        cdef double *block
        cdef ptrdiff_t k
        cdef int l
        cdef bint unit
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
                share[l] = weight / sqrt(mass[l]) if mass[l] > 0 else 0
                unit &= weight == 1
            block = self.columns + k * self.per_cluster * self.batch.stride
            self.batch.add_rows(self.alpha, block, share, 1, FULL)
            if not unit:
                self.batch.scale_rows(block, block, root, self.per_cluster, FULL)

    cdef void contract_noise(self) noexcept nogil:
        """∂Ψ / ∂log σ² = σ² I."""
        cdef int slot = self.batch.own.program.noise_slot, width = self.batch.width, l
        cdef ptrdiff_t i
        if slot < 0:
            return
        self.batch.scale_rows(self.moved + slot * self.batch.stride, self.alpha,
                              self.batch.own.noise, 1, FULL)
        for i in range(self.batch.n):
            for l in range(width):
                self.sums[slot * variant.algebra.width + l] += (
                    0.5 * self.batch.own.noise[l] * self.G[i * (self.batch.stride + width) + l]
                )

    cdef void store(self) noexcept nogil:
        cdef int lanes = variant.algebra.width, width = self.batch.width, l, part
        cdef ptrdiff_t i, s, t
        for l in range(self.batch.size):
            i = self.batch.first + l
            for s in range(self.n_slots):
                for part in range(lanes // width):  # one individual alone fills all the lanes
                    self.gradient[i, s] += self.sums[s * lanes + l + part]
                for t in range(s + 1):
                    self.curvature[i, s, t] = self.curvature[i, t, s] = (
                        self.information[s * self.batch.stride + t * width + l]
                    )
