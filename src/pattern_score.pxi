# The scoring pass over `Patterns`.


def score_patterns(Patterns patterns, Program program, values, weights, scales, interpolant,
                   moments, int order, alpha=None):
    """As `score`, for each of B rows of values, and for the coefficients' moments [m̂, S]. Returns
    objective (B, M), squares (B, M), and the totals of gradient (B, S) and curvature (B, S, S).
    `alpha` (N) receives √w_i α_i."""
    cdef PatternScorer work = PatternScorer.__new__(PatternScorer)
    work.prepare(patterns, program, values, weights, scales, interpolant)
    work.take_mean(view(moments))
    cdef ptrdiff_t count = patterns.kernel.values.rows, total = patterns.n_individuals, row
    cdef ptrdiff_t slots = program.n_slots if order else 0, side = slots if order > 1 else 0
    results = (new_array(count, total), new_array(count, total), new_array(count, slots),
               new_array(count, side, side))
    cdef Matrix objective = view(results[0]), squares = view(results[1]), gradient = view(results[2])
    cdef double *curvature = doubles(results[3], count * side * side)
    cdef double *c_alpha = NULL if alpha is None else doubles(alpha, patterns.n_rows)
    if slots:
        work.allow_derivatives(order > 1)
    cdef unsigned state = flush_subnormals()
    try:
        with nogil:
            for row in range(count):
                patterns.factor(row)
                work.score(row_of(objective, row), row_of(squares, row), slots > 0, c_alpha)
                if slots:
                    work.differentiate(row_of(gradient, row))
                if side:
                    work.curvature.find(Matrix(curvature + row * side * side, side, side, side, False))
    finally:
        restore_subnormals(state)
    return results


@cython.final
cdef class PatternScorer(PatternPass):
    # All the arrays are on the grid.
    cdef double *mean  # m̂ (G)
    cdef Matrix covariance  # K̂ (G, G), unless it has no rows
    cdef double *noise_weights  # (G): what the rows' own diagonal entries add to `table`
    cdef double *lane_sums  # (S, lanes)
    cdef ptrdiff_t depth  # S, rounded up to whole vectors
    cdef double *noise_slopes  # (G, depth): the noise's derivatives
    cdef PatternCurvature curvature  # or None

    cdef int take_mean(self, Matrix moments) except -1:
        if moments.rows != self.n_nodes + 1 or moments.columns == 0:
            raise ValueError("the moments do not match the nodes")
        cdef int size = self.patterns.grid.n, g, c
        cdef Matrix at_nodes = block(moments, 0, self.n_nodes, 0, moments.columns)
        cdef Matrix on_grid = zeros(self.memory, size, moments.columns)
        self.mean = allocate(self.memory, size)
        if moments.columns > 1:
            self.covariance = zeros(self.memory, size, size)
        if self.interpolates:
            add_product(on_grid, 1, self.interpolant, at_nodes)
        else:
            copy_matrix(on_grid, at_nodes)
        for g in range(size):
            for c in range(moments.columns):
                row_of(on_grid, g)[c] += row_of(moments, self.n_nodes)[c]  # the level
            self.mean[g] = row_of(on_grid, g)[0]
        add_square(self.covariance, 1, block(on_grid, 0, size, 1, moments.columns))
        mirror(self.covariance)
        return 0

    cdef int allow_derivatives(self, bint curvature) except -1:
        cdef ptrdiff_t slots = self.patterns.kernel.program.n_slots, size = self.patterns.grid.n
        cdef ptrdiff_t lanes = variant.algebra.width
        self.depth = (slots + lanes - 1) // lanes * lanes
        self.noise_weights = allocate(self.memory, size)
        self.lane_sums = allocate(self.memory, slots * lanes)
        self.noise_slopes = allocate(self.memory, size * self.depth)
        if curvature:
            self.curvature = PatternCurvature.__new__(PatternCurvature)
            self.curvature.prepare(self.patterns, self.noise_slopes, self.depth)
        return 0

    cdef void score(self, double *objective, double *squares, bint derivatives,
                    double *alpha) noexcept nogil:
        """With `derivatives`, leaves √(w_i / s_i) Ψ_i⁻¹ (y_i − m̂) in each batch's `solved`, and in
        `table` the matrix H for which the gradient is ½ tr(H ∂K)."""
        cdef PatternBatch *batch
        cdef ptrdiff_t b
        if derivatives or self.covariance.rows:
            self.patterns.invert()
        if derivatives:
            clear_matrix(self.patterns.table)
            clear(self.noise_weights, self.patterns.grid.n)
        for b in range(self.patterns.n_batches):
            batch = &self.patterns.batches[b]
            self.evaluate(batch, objective, squares)
            if derivatives or alpha != NULL:
                self.solve(batch, alpha)
            if derivatives:
                self.add_weights(batch)
        if derivatives:
            complete(self.patterns.table)

    cdef void evaluate(self, PatternBatch *batch, double *objective, double *squares) noexcept nogil:
        """Leaves each lane's K̂ in squares[0], if there is one."""
        cdef double trace[MAGMA_MAX_LANES]  # tr(Ψ⁻¹ K̂)
        cdef double *mean = self.patterns.squares[0]
        cdef double *by_member = self.patterns.by_member
        cdef double value
        cdef ptrdiff_t member, i, j
        cdef int l, width = batch.width
        clear(mean, batch.stride)
        for l in range(batch.size):
            for j in range(batch.lanes[l].n):
                mean[j * width + l] = self.mean[batch.lanes[l].places[j]]
        for member in range(batch.depth):
            for j in range(batch.n * width):
                batch.solved[member * batch.stride + j] = batch.outputs[member * batch.stride + j] - mean[j]

        clear(trace, MAGMA_MAX_LANES)
        if self.covariance.rows:
            look_up(batch, self.covariance, FULL, self.patterns.squares[0])
            batch.algebra.dots(by_member, batch.n, batch.n, self.patterns.squares[0], batch.ld,
                               batch.inverse, batch.ld)
            for j in range(batch.n):
                for l in range(width):
                    trace[l] += by_member[j * width + l]

        self.whiten(batch)
        for l in range(batch.size):
            for member in range(batch.lanes[l].size):
                i = batch.lanes[l].first + member
                squares[i] = (by_member[member * width + l] + trace[l]) / self.scale(i)
                value = self.log_normaliser(batch, l, i) - 0.5 * squares[i]
                objective[i] = -INFINITY if isnan(value) else value

    cdef void solve(self, PatternBatch *batch, double *alpha) noexcept nogil:
        cdef double root[MAGMA_MAX_LANES]
        cdef double *row
        cdef double *to
        cdef ptrdiff_t member, i, j
        cdef int l
        batch.algebra.solve(batch.cholesky, batch.n, batch.ld, batch.solved, batch.depth, True)
        for member in range(batch.depth):
            row = batch.solved + member * batch.stride
            clear(root, MAGMA_MAX_LANES)
            for l in range(batch.size):
                if member >= batch.lanes[l].size:
                    continue
                i = batch.lanes[l].first + member
                root[l] = sqrt(self.weights[i] / self.scale(i))
                if alpha != NULL:
                    to = alpha + self.patterns.starts[i]
                    for j in range(batch.lanes[l].n):
                        to[j] = row[j * batch.width + l] * sqrt(self.weights[i]) / self.scale(i)
            scaled_row(row, row, root, batch.n, batch.width, False)

    cdef void add_weights(self, PatternBatch *batch) noexcept nogil:
        """Add Σ w_i (Ψ⁻¹ R_i Ψ⁻¹ / s_i − Ψ⁻¹) to half of `table`."""
        cdef double of_inverse[MAGMA_MAX_LANES]
        cdef double of_covariance[MAGMA_MAX_LANES]
        cdef double *covariance = self.patterns.squares[0]
        cdef double *product = self.patterns.squares[1]
        cdef double *G = self.patterns.squares[2]
        cdef ptrdiff_t n = batch.n, ld = batch.ld, stride = batch.stride, i, j
        cdef int l, width = batch.width
        clear(of_inverse, MAGMA_MAX_LANES)
        clear(of_covariance, MAGMA_MAX_LANES)
        for l in range(batch.size):
            for i in range(batch.lanes[l].first, batch.lanes[l].first + batch.lanes[l].size):
                of_inverse[l] -= self.weights[i]
                of_covariance[l] += self.weights[i] / self.scale(i)
        scaled_row(G, batch.inverse, of_inverse, n * ld, width, False)
        batch.algebra.product(G, n, n, batch.depth, ld, 1, batch.solved, batch.solved, True, LOWER)
        if self.covariance.rows:
            scaled_row(covariance, covariance, of_covariance, n * ld, width, False)
            clear(product, n * stride)
            batch.algebra.product(product, n, n, n, ld, 1, batch.inverse, covariance, False, FULL)
            batch.algebra.product(G, n, n, n, ld, 1, product, batch.inverse, False, LOWER)
        add_to_grid(batch, G, ONES, self.patterns.table)
        for l in range(batch.size):
            for j in range(batch.lanes[l].n):
                self.noise_weights[batch.lanes[l].places[j]] += G[j * (stride + width) + l]

    cdef void differentiate(self, double *gradient) noexcept nogil:
        """After `score`. This also fills the lower triangle of any curvature's `slopes`."""
        cdef ptrdiff_t slots = self.patterns.kernel.program.n_slots, size = self.patterns.grid.n
        cdef ptrdiff_t ld = self.patterns.table.ld, lanes = variant.algebra.width, s, g, l
        cdef Kernel *kernel = &self.patterns.kernel.kernel
        cdef double *slopes
        cdef double *diagonal
        clear(self.lane_sums, slots * lanes)
        if self.curvature is None:
            variant.contract(kernel, self.patterns.grid, 1, self.patterns.table.at, ld, NULL,
                             self.lane_sums, NULL, self.patterns.kernel.work)
        else:
            slopes = self.curvature.slopes
            for g in range(size):
                clear(slopes + g * ld * self.depth, (g + lanes) * self.depth)
            variant.tabulate(kernel, self.patterns.grid, self.patterns.table.at, ld, self.lane_sums,
                             slopes, self.depth, self.patterns.kernel.work)
            for g in range(size):
                diagonal = slopes + g * (ld + 1) * self.depth
                for s in range(slots):
                    diagonal[s] *= 2
        self.differentiate_noise()
        for s in range(slots):
            for l in range(lanes):
                gradient[s] += self.lane_sums[s * lanes + l]
            for g in range(size):
                gradient[s] += 0.5 * self.noise_weights[g] * self.noise_slopes[g * self.depth + s]

    cdef void differentiate_noise(self) noexcept nogil:
        """The noise d has the derivative d by log σ², and 2 d ∂e / e by its curve's parameters."""
        cdef const Kernel *kernel = &self.patterns.kernel.kernel
        cdef const double *noise = self.patterns.noise
        cdef const double *e = self.patterns.noise_curve
        cdef const Curve *curve
        cdef ptrdiff_t size = self.patterns.grid.n, g, p
        cdef int slot = self.patterns.kernel.program.noise_slot
        clear(self.noise_slopes, size * self.depth)
        for g in range(size if slot >= 0 else 0):
            self.noise_slopes[g * self.depth + slot] = noise[g]
        if e == NULL:
            return
        curve = &kernel.curves[self.patterns.kernel.program.noise_curve]
        for p in range(curve.n_parameters):
            slot = kernel.slots[curve.first_parameter + p]
            for g in range(size if slot >= 0 else 0):
                self.noise_slopes[g * self.depth + slot] += (
                    2 * noise[g] / e[g] * e[(1 + p) * self.patterns.grid.ld + g]
                )
