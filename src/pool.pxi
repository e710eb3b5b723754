# The pooling pass.

# Up to this many features, each lane keeps its own sums, which then still fit in the L2 cache.
cdef ptrdiff_t MOST_FEATURES_IN_LANES = 112


def pool(panel, Program program, values, const double[:, ::1] weights, Features features,
         MeanCovariance residual=None, bint recursive=False, Factors factors=None):
    """Sum what the individuals say about the mean process, with weights w (M, K) >= 0.

    With F_i = [features, covariates, y_i] (n, G + P + 1), returns
      halves (K, G + P + 1, G + P + 1), where H + Hᵀ = Σ w_ik F_iᵀ Ψ_i⁻¹ F_i,
      normalisers (K) = Σ w_ik log N(0; 0, Ψ_i), and
      traces (K) = Σ w_ik tr(Ψ_i⁻¹ residual_i), or zeros.
    `recursive` takes the state-space solver. The dense one keeps its `factors`, if those are given.
    """
    cdef Solver solver = make_solver(panel, program, values, residual, recursive)
    cdef Batch batch = solver.batch
    if weights.shape[0] != batch.counts.shape[0]:
        raise ValueError("the weights do not match the individuals")
    cdef ptrdiff_t n_clusters = weights.shape[1], k, g, h
    cdef ptrdiff_t size = features.size + batch.n_covariates + 1
    halves = np.zeros((n_clusters, size, size))
    normalisers, traces = np.zeros(n_clusters), np.zeros(n_clusters)
    cdef double[:, :, ::1] c_halves = halves
    cdef double[::1] c_normalisers = normalisers, c_traces = traces
    cdef MeanBlock block = None if residual is None else MeanBlock(residual, batch, recursive)
    cdef bint scattered = (features.is_local or features.is_pieces) and not recursive
    cdef Features dense = None if scattered else features
    cdef ptrdiff_t n_dense = batch.n_covariates + 1 if scattered else size
    cdef double *columns = batch.scratch_rows(n_dense)
    cdef double *work = batch.rows(n_dense * n_dense if scattered else size * is_weighted(weights))
    cdef double *feature_work = NULL if scattered else features.allocate_work(batch)
    cdef PieceSums pieces = PieceSums(features, batch, n_clusters) if features.is_pieces else None
    cdef int lanes = variant.algebra.width
    cdef double *lane_sums = NULL
    if not scattered and size <= MOST_FEATURES_IN_LANES:
        lane_sums = allocate(batch.memory, n_clusters * size * size * lanes)
    solver.allow(scattered or residual is not None, False)
    cdef double trace[MAGMA_MAX_LANES]
    cdef int l
    clear(trace, MAGMA_MAX_LANES)

    cdef bint is_complete = False
    solver.keep(factors, scattered)
    cdef unsigned state = flush_subnormals()
    try:
        with nogil:
            while batch.advance():
                solver.factor()
                solver.require_factor()
                load_columns(batch, dense, columns, feature_work)
                solver.whiten(columns, n_dense)
                if scattered:
                    scatter(<DenseSolver>solver, features, pieces, weights, columns, work, c_halves)
                else:
                    accumulate(batch, weights, columns, work, lane_sums, c_halves)
                if block is not None:
                    solver.trace(block, trace)
                for l in range(batch.size):
                    for k in range(n_clusters):
                        c_normalisers[k] += weights[batch.first + l, k] * solver.log_normaliser(l)
                        c_traces[k] += weights[batch.first + l, k] * trace[l]
            if pieces is not None:
                pieces.store(c_halves)
            if not scattered:
                for k in range(n_clusters):
                    for g in range(size):
                        for h in range(g + 1 if lane_sums != NULL else 0):
                            for l in range(lanes):
                                c_halves[k, g, h] += lane_sums[((k * size + g) * size + h) * lanes + l]
                        c_halves[k, g, g] /= 2
        is_complete = True
    finally:
        restore_subnormals(state)
        solver.finish(is_complete)
    return halves, normalisers, traces


cdef bint is_weighted(const double[:, ::1] weights) noexcept:
    cdef ptrdiff_t i, k
    for i in range(weights.shape[0]):
        for k in range(weights.shape[1]):
            if weights[i, k] != 1:
                return True
    return False


cdef void scatter(DenseSolver solver, Features features, PieceSums pieces,
                  const double[:, ::1] weights, double *columns, double *products,
                  double[:, :, ::1] halves) noexcept nogil:
    """Add each Ψ_i⁻¹ into the pooled grid: the paper's padded inverse, without the padding. With
    `pieces`, it goes to those. `columns` (P + 1, n) holds the whitened covariates and outputs."""
    cdef ptrdiff_t k, p, q, first = features.size, n_dense = solver.batch.n_covariates + 1
    cdef ptrdiff_t stride = solver.batch.stride, size = halves.shape[2]
    cdef int l, width = solver.batch.width
    cdef double weight
    for p in range(n_dense):
        solver.batch.algebra.dots(products + p * n_dense * width, n_dense, solver.batch.n, columns,
                                  solver.batch.ld, columns + p * stride, 0)
    solver.back_substitute(columns, n_dense)
    solver.invert()
    for l in range(solver.batch.size):
        if pieces is not None:
            pieces.load(l)
        for k in range(weights.shape[1]):
            weight = weights[solver.batch.first + l, k]
            if weight == 0:
                continue
            for p in range(n_dense):
                for q in range(n_dense):
                    halves[k, first + p, first + q] += (
                        0.5 * weight * products[(p * n_dense + q) * width + l]
                    )
            if pieces is None:
                scatter_lane(solver, features, l, columns, weight, &halves[k, 0, 0], size)
                continue
            for p in range(n_dense):
                pieces.add_column(&halves[k, first + p, 0], columns + p * stride + l, weight)
            pieces.add_inverse(k, solver.inverse + l, weight)


cdef inline void scatter_lane(DenseSolver solver, Features features, int l, const double *columns,
                              double weight, double *half, ptrdiff_t size) noexcept nogil:
    """One individual's Ψ⁻¹ and solved columns, to the nodes that its rows lie at or between."""
    cdef ptrdiff_t n = solver.batch.spans.count[l], stride = solver.batch.stride, i, j, p
    cdef int width = solver.batch.width
    cdef const int32_t *node = &features.index[solver.batch.spans.start[l]]
    cdef const double *fraction = NULL
    cdef const double *inverse
    cdef double *row
    cdef double entry
    if features.interpolated:
        fraction = &features.fraction[solver.batch.spans.start[l]]
    for p in range(size - features.size):
        row = half + (features.size + p) * size
        for i in range(n):
            entry = weight * columns[p * stride + i * width + l]
            row[node[i]] += entry if fraction == NULL else entry * (1 - fraction[i])
            if fraction != NULL:
                row[node[i] + 1] += entry * fraction[i]
    for i in range(n):
        row, inverse = half + node[i] * size, solver.inverse + i * stride + l
        if fraction != NULL:
            scatter_between(row, size, inverse, width, node, fraction, i, weight)
            continue
        for j in range(i):
            row[node[j]] += weight * inverse[j * width]
        row[node[i]] += 0.5 * weight * inverse[i * width]


cdef inline void scatter_between(double *row, ptrdiff_t ld, const double *inverse, int step,
                                 const int32_t *node, const double *fraction, ptrdiff_t i,
                                 double weight) noexcept nogil:
    """Row i of a lower triangle, with each entry shared among the four pairs of nodes around it."""
    cdef double upper = weight * fraction[i], lower = weight - upper, entry, right
    cdef double *at
    cdef ptrdiff_t j
    for j in range(i + 1):
        entry, at = inverse[j * step] * (0.5 if j == i else 1), row + node[j]
        right = entry * fraction[j]
        at[0] += lower * (entry - right)
        at[1] += lower * right
        at[ld] += upper * (entry - right)
        at[ld + 1] += upper * right


cdef void accumulate(Batch batch, const double[:, ::1] weights, const double *columns,
                     double *work, double *lane_sums, double[:, :, ::1] sums) noexcept nogil:
    """Add VᵀV with V = `columns` to the lower triangles of the lanes' sums, or else of `sums`. That
    sum runs over the rows of every lane, so the interleaved batch is one plain matrix to BLAS."""
    cdef double roots[MAGMA_MAX_LANES]
    cdef int size = sums.shape[1], depth = batch.n * batch.width, stride = batch.stride, l
    cdef double one = 1
    cdef ptrdiff_t k
    cdef bint unit
    for k in range(weights.shape[1]):
        unit = True
        for l in range(batch.width):
            roots[l] = sqrt(weights[batch.first + l, k]) if l < batch.size else 1
            unit &= roots[l] == 1
        if not unit:
            batch.scale_rows(work, columns, roots, size, FULL)
        if lane_sums != NULL and batch.width > 1:
            batch.add_gram(lane_sums + k * size * size * batch.width, size, columns if unit else work)
        else:
            dsyrk(b"U", b"T", &size, &depth, &one, <double *>columns if unit else work, &stride,
                  &one, &sums[k, 0, 0], &size)
