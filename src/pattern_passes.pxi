# The pooling and scoring passes over `Patterns`, for one mean process and common parameters.
#
# Individual i has the weight w_i and the covariance s_i Ψ_i, where `scales` s may be None. The mean
# process has the coefficients [its values at the nodes, its level], and `interpolant` (G, nodes)
# takes the nodes to the grid. None says that the nodes are the grid.

cdef enum:
    MEMBERS_AT_ONCE = 16  # of one pattern, in the curvature
    PANEL_ROWS = 8  # of L⁻¹, which are multiplied at once so that the zeros above them are skipped
    ROWS_TO_SQUARE = 256  # that are gathered for each product in the curvature


def pool_patterns(Patterns patterns, Program program, values, weights, scales, interpolant):
    """With F_i = [interpolant, 1, y_i], returns Σ w_i F_iᵀ (s_i Ψ_i)⁻¹ F_i and
    Σ w_i log N(0; 0, s_i Ψ_i)."""
    cdef PatternPass work = PatternPass.__new__(PatternPass)
    work.prepare(patterns, program, values, weights, scales, interpolant)
    cdef int size = patterns.grid.n, n_nodes = work.n_nodes
    gram = new_array(n_nodes + 2, n_nodes + 2)
    cdef Matrix out = view(gram)
    cdef Matrix on_grid = out if interpolant is None else zeros(work.memory, size + 2, size + 2)
    cdef Matrix halfway = zeros(work.memory, 0 if interpolant is None else size + 2, n_nodes + 2)
    cdef double normaliser
    cdef unsigned state = flush_subnormals()
    try:
        with nogil:
            normaliser = work.pool(on_grid)
            if work.interpolates:
                move_columns(halfway, on_grid, work.interpolant)
                move_rows(out, halfway, work.interpolant)
                mirror(out)
    finally:
        restore_subnormals(state)
    return gram, normaliser


def score_patterns(Patterns patterns, Program program, values, weights, scales, interpolant,
                   moments, int order, alpha=None):
    """As `score`, for each of B rows of values, and for the coefficients' moments [m̂, S]. Returns
    objective (B, M), squares (B, M), and the totals of gradient (B, S) and curvature (B, S, S).
    `alpha` (N) receives √w_i α_i."""
    cdef PatternPass work = PatternPass.__new__(PatternPass)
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
                    work.find_curvature(Matrix(curvature + row * side * side, side, side, side, False))
    finally:
        restore_subnormals(state)
    return results


cdef void move_columns(Matrix out, Matrix A, Matrix W) noexcept nogil:
    """out = [A's first columns times W, its other columns]"""
    add_product(block(out, 0, A.rows, 0, W.columns), 1, block(A, 0, A.rows, 0, W.rows), W)
    copy_matrix(block(out, 0, A.rows, W.columns, out.columns), block(A, 0, A.rows, W.rows, A.columns))


cdef void move_rows(Matrix out, Matrix A, Matrix W) noexcept nogil:
    """out = [Wᵀ times A's first rows; its other rows]"""
    add_product(block(out, 0, W.columns, 0, A.columns), 1, transposed(W),
                block(A, 0, W.rows, 0, A.columns))
    copy_matrix(block(out, W.columns, out.rows, 0, A.columns), block(A, W.rows, A.rows, 0, A.columns))


@cython.final
cdef class PatternPass:
    cdef Patterns patterns
    cdef list memory
    cdef const double *weights
    cdef const double *scales  # or NULL
    cdef Matrix interpolant
    cdef bint interpolates
    cdef int n_nodes

    # For scoring. All are on the grid.
    cdef double *mean  # m̂ (G)
    cdef Matrix covariance  # K̂ (G, G), unless it has no rows
    cdef double *noise_weights  # (G): what the rows' own diagonal entries add to `table`
    cdef double *lane_sums  # (S, lanes)
    cdef ptrdiff_t depth  # S, rounded up to whole vectors
    cdef double *noise_slopes  # (G, depth): the noise's derivatives
    cdef double *slopes  # (G, ld, depth): the kernel's, or NULL if no curvature is wanted

    # For the curvature, of one pattern.
    cdef double *panels  # of L⁻¹, each transposed, and only as far as the diagonal
    cdef double *alphas  # (n, members)
    cdef double *gathered  # (n, depth)
    cdef double *moved  # (n, members, depth): ∂Ψ α
    cdef Matrix whitened  # (rows, depth): L⁻¹ ∂Ψ α, of the latest patterns

    cdef int prepare(self, Patterns patterns, Program program, values, weights, scales,
                     interpolant) except -1:
        patterns.use(program, values)
        self.patterns, self.memory = patterns, []
        self.weights = doubles(weights, patterns.n_individuals)
        self.scales = NULL if scales is None else doubles(scales, patterns.n_individuals)
        self.interpolates, self.n_nodes = interpolant is not None, patterns.grid.n
        if self.interpolates:
            self.interpolant = view(interpolant)
            self.n_nodes = self.interpolant.columns
            if self.interpolant.rows != patterns.grid.n:
                raise ValueError("the interpolant does not match the grid")
        return 0

    cdef inline double scale(self, ptrdiff_t i) noexcept nogil:
        return 1 if self.scales == NULL else self.scales[i]

    cdef inline double log_normaliser(self, const PatternBatch *batch, int l, ptrdiff_t i) noexcept nogil:
        """log N(0; 0, s_i Ψ_i), or NaN where there is no factor."""
        cdef double for_each_row = LOG_2PI if self.scales == NULL else LOG_2PI + log(self.scales[i])
        return -0.5 * (batch.log_det[l] + batch.lanes[l].n * for_each_row)

    cdef void whiten(self, PatternBatch *batch) noexcept nogil:
        """Each row r of `solved` becomes L⁻¹ r, and `by_member` receives its squared length."""
        batch.algebra.solve(batch.cholesky, batch.n, batch.ld, batch.solved, batch.depth, False)
        batch.algebra.dots(self.patterns.by_member, batch.depth, batch.n, batch.solved, batch.ld,
                           batch.solved, batch.ld)

    cdef double pool(self, Matrix gram) except? -1 nogil:
        """Fill gram (G + 2, G + 2), for the columns [grid, 1, y]. Returns the normaliser."""
        cdef ptrdiff_t size = self.patterns.grid.n, b, g, h
        cdef double normaliser = 0
        cdef double *level = row_of(gram, size)
        cdef double *outputs = row_of(gram, size + 1)
        self.patterns.factor(0)
        self.patterns.invert()
        for b in range(self.patterns.n_batches):
            normaliser += self.pool_batch(&self.patterns.batches[b], gram)
        complete(block(gram, 0, size, 0, size))
        # The constant is the sum of the grid's columns.
        for g in range(size):
            for h in range(size):
                level[h] += row_of(gram, g)[h]
        for g in range(size):
            level[size] += level[g]
            outputs[size] += outputs[g]
        mirror(gram)
        return normaliser

    cdef double pool_batch(self, PatternBatch *batch, Matrix gram) except? -1 nogil:
        cdef double mass[MAGMA_MAX_LANES]  # Σ w_i / s_i in each lane
        cdef double weight[MAGMA_MAX_LANES]  # w_i / s_i of one member in each lane
        cdef double *total = self.patterns.squares[0]  # (n): Σ w_i / s_i Ψ⁻¹ y_i
        cdef double *outputs = row_of(gram, gram.rows - 1)
        cdef double normaliser = 0
        cdef ptrdiff_t member, i, j
        cdef int l
        for l in range(batch.size):
            if isnan(batch.log_det[l]):
                with gil:
                    raise FactorError(batch.lanes[l].first)
        memcpy(batch.solved, batch.outputs, batch.depth * batch.stride * sizeof(double))
        self.whiten(batch)
        clear(total, batch.stride)
        clear(mass, MAGMA_MAX_LANES)
        for member in range(batch.depth):
            clear(weight, MAGMA_MAX_LANES)
            for l in range(batch.size):
                if member < batch.lanes[l].size:
                    i = batch.lanes[l].first + member
                    weight[l] = self.weights[i] / self.scale(i)
                    mass[l] += weight[l]
                    normaliser += self.weights[i] * self.log_normaliser(batch, l, i)
                    outputs[gram.rows - 1] += weight[l] * self.patterns.by_member[member * batch.width + l]
            scaled_row(total, batch.solved + member * batch.stride, weight, batch.n, batch.width, True)
        batch.algebra.solve(batch.cholesky, batch.n, batch.ld, total, 1, True)
        for l in range(batch.size):
            for j in range(batch.lanes[l].n):
                outputs[batch.lanes[l].places[j]] += total[j * batch.width + l]
        add_to_grid(batch, batch.inverse, mass, gram)
        return normaliser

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
        cdef ptrdiff_t longest = self.patterns.batches[self.patterns.n_batches - 1].n
        self.depth = (slots + lanes - 1) // lanes * lanes
        self.noise_weights = allocate(self.memory, size)
        self.lane_sums = allocate(self.memory, slots * lanes)
        self.noise_slopes = allocate(self.memory, size * self.depth)
        if not curvature:
            return 0
        cdef ptrdiff_t n_rows = ROWS_TO_SQUARE + longest * MEMBERS_AT_ONCE
        self.slopes = self.patterns.scratch(
            self.depth * (size * self.patterns.grid.ld + longest * (1 + MEMBERS_AT_ONCE) + n_rows)
            + longest * (longest + MEMBERS_AT_ONCE)
        )
        self.gathered = self.slopes + size * self.patterns.grid.ld * self.depth
        self.moved = self.gathered + longest * self.depth
        self.whitened = Matrix(self.moved + longest * MEMBERS_AT_ONCE * self.depth, 0, slots,
                               self.depth, False)
        self.panels = self.whitened.at + n_rows * self.depth
        self.alphas = self.panels + longest * longest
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
        """After `score`. For the curvature, this also fills the lower triangle of `slopes`."""
        cdef ptrdiff_t slots = self.patterns.kernel.program.n_slots, size = self.patterns.grid.n
        cdef ptrdiff_t ld = self.patterns.table.ld, lanes = variant.algebra.width, s, g, l
        cdef Kernel *kernel = &self.patterns.kernel.kernel
        cdef double *diagonal
        clear(self.lane_sums, slots * lanes)
        if self.slopes == NULL:
            variant.contract(kernel, self.patterns.grid, 1, self.patterns.table.at, ld, NULL,
                             self.lane_sums, NULL, self.patterns.kernel.work)
        else:
            for g in range(size):
                clear(self.slopes + g * ld * self.depth, (g + lanes) * self.depth)
            variant.tabulate(kernel, self.patterns.grid, self.patterns.table.at, ld, self.lane_sums,
                             self.slopes, self.depth, self.patterns.kernel.work)
            for g in range(size):
                diagonal = self.slopes + g * (ld + 1) * self.depth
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

    cdef void find_curvature(self, Matrix out) noexcept nogil:
        """½ Σ w_i / s_i |L⁻¹ ∂Ψ Ψ⁻¹ (y_i − m̂)|², with the slots along the vectors."""
        cdef PatternBatch *batch
        cdef double *root = self.patterns.squares[0]
        cdef ptrdiff_t b, first
        cdef int l
        self.whitened.rows = 0
        for b in range(self.patterns.n_batches):
            batch = &self.patterns.batches[b]
            invert_factor(batch, root)
            for l in range(batch.size):
                self.load_panels(batch, l, root)
                first = 0
                while first < batch.lanes[l].size:
                    self.add_whitened(batch, l, first, min(MEMBERS_AT_ONCE, batch.lanes[l].size - first))
                    first += MEMBERS_AT_ONCE
                    if self.whitened.rows >= ROWS_TO_SQUARE:
                        add_square(out, 0.5, transposed(self.whitened))
                        self.whitened.rows = 0
        add_square(out, 0.5, transposed(self.whitened))
        mirror(out)

    cdef void load_panels(self, const PatternBatch *batch, int l, const double *root) noexcept nogil:
        cdef ptrdiff_t n = batch.lanes[l].n, top = 0, bottom, i, j
        cdef double *to = self.panels
        while top < n:
            bottom = min(top + PANEL_ROWS, n)
            for j in range(bottom):
                for i in range(top, bottom):
                    to[0] = root[j * batch.stride + i * batch.width + l]
                    to += 1
            top = bottom

    cdef void add_whitened(self, const PatternBatch *batch, int l, ptrdiff_t first,
                           ptrdiff_t count) noexcept nogil:
        """Append L⁻¹ ∂Ψ α to `whitened`, for some members of one lane."""
        cdef const int32_t *places = batch.lanes[l].places
        cdef ptrdiff_t n = batch.lanes[l].n, depth = self.depth, ld = self.patterns.table.ld
        cdef ptrdiff_t member, i, j, s, top = 0, bottom, row = count * depth
        cdef const double *panel = self.panels
        for j in range(n):
            for member in range(count):
                self.alphas[j * count + member] = (
                    batch.solved[(first + member) * batch.stride + j * batch.width + l]
                )
        for i in range(n):
            variant.pick_rows(self.gathered, self.slopes, ld, depth, places[i], places, n)
            for s in range(depth):
                self.gathered[i * depth + s] += self.noise_slopes[places[i] * depth + s]
            variant.mix_rows(self.moved + i * count * depth, depth, count, depth, self.alphas,
                             self.gathered, depth, n, False)
        while top < n:
            bottom = min(top + PANEL_ROWS, n)
            variant.mix_rows(row_of(self.whitened, self.whitened.rows), row, bottom - top, row, panel,
                             self.moved, row, bottom, False)
            self.whitened.rows += (bottom - top) * count
            panel += (bottom - top) * bottom
            top = bottom


cdef void invert_factor(const PatternBatch *batch, double *out) noexcept nogil:
    """out (n, n) = L⁻ᵀ, a few rows at a time so that the zeros before them are skipped."""
    cdef ptrdiff_t step = batch.stride + batch.width, top = 0, i
    cdef int l
    clear(out, batch.n * batch.stride)
    for i in range(batch.n):
        for l in range(batch.width):
            out[i * step + l] = 1
    while top < batch.n:
        batch.algebra.solve(batch.cholesky + top * step, batch.n - top, batch.ld, out + top * step,
                            min(PANEL_ROWS, batch.n - top), False)
        top += PANEL_ROWS
