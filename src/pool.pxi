# The pooling pass.

# Up to this many features, each lane keeps its own sums, which then still fit in the L2 cache.
cdef ptrdiff_t MOST_FEATURES_IN_LANES = 112


def pool(curves, Program program, values, const double[:, ::1] weights, Features features,
         MeanCovariance residual=None):
    """Sum what the individuals say about the mean process, with weights w (M, K) >= 0.

    With F_i = [features, y_i] (n, G + 1), returns
      halves (K, G + 1, G + 1), where H + Hᵀ = Σ w_ik F_iᵀ Ψ_i⁻¹ F_i,
      normalisers (K) = Σ w_ik log N(0; 0, Ψ_i), and
      traces (K) = Σ w_ik tr(Ψ_i⁻¹ residual_i), or zeros.
    """
    cdef Batch batch = Batch(curves, program, values, runs_in_python(residual))
    if weights.shape[0] != batch.counts.shape[0]:
        raise ValueError("the weights do not match the individuals")
    cdef ptrdiff_t n_clusters = weights.shape[1], size = features.size + 1, k, g, h
    halves = np.zeros((n_clusters, size, size))
    normalisers, traces = np.zeros(n_clusters), np.zeros(n_clusters)
    cdef double[:, :, ::1] c_halves = halves
    cdef double[::1] c_normalisers = normalisers, c_traces = traces
    cdef MeanBlock block = None if residual is None else MeanBlock(residual, batch)
    cdef double *columns = batch.rows(2 if features.is_one_hot else size)
    cdef double *work = batch.rows(1 if features.is_one_hot else size)
    cdef int lanes = variant.algebra.width
    cdef double *lane_sums = NULL
    if not features.is_one_hot and size <= MOST_FEATURES_IN_LANES:
        lane_sums = allocate(batch.memory, n_clusters * size * size * lanes)
    if features.is_one_hot or residual is not None:
        batch.allow_inverse()
    cdef double trace[MAGMA_MAX_LANES]
    cdef int l
    clear(trace, MAGMA_MAX_LANES)

    cdef unsigned state = flush_subnormals()
    try:
        with nogil:
            while batch.advance():
                batch.factor_own()
                batch.require_factor()
                if features.is_one_hot:
                    scatter(batch, features, weights, columns, c_halves)
                else:
                    accumulate(batch, features, weights, columns, work, lane_sums, c_halves)
                if block is not None:
                    block.load_trace(trace)
                for l in range(batch.size):
                    for k in range(n_clusters):
                        c_normalisers[k] += weights[batch.first + l, k] * batch.log_normaliser(l)
                        c_traces[k] += weights[batch.first + l, k] * trace[l]
            if not features.is_one_hot:
                for k in range(n_clusters):
                    for g in range(size):
                        for h in range(g + 1 if lane_sums != NULL else 0):
                            for l in range(lanes):
                                c_halves[k, g, h] += lane_sums[((k * size + g) * size + h) * lanes + l]
                        c_halves[k, g, g] /= 2
    finally:
        restore_subnormals(state)
    return halves, normalisers, traces


cdef void scatter(Batch batch, Features features, const double[:, ::1] weights, double *alpha,
                  double[:, :, ::1] halves) noexcept nogil:
    """Add each Ψ_i⁻¹ into the pooled grid: the paper's padded inverse, without the padding."""
    cdef double squares[MAGMA_MAX_LANES]
    cdef ptrdiff_t i, j, k, last = features.size
    cdef int l, width = batch.width
    cdef const int32_t *node
    cdef const double *inverse
    cdef double *row
    cdef double weight
    batch.invert()
    batch.load_outputs(alpha)
    batch.solve(alpha, 1, False)
    batch.dots(squares, 1, alpha, alpha)
    batch.solve(alpha, 1, True)
    for l in range(batch.size):
        node = &features.index[batch.spans.start[l]]
        for k in range(weights.shape[1]):
            weight = weights[batch.first + l, k]
            halves[k, last, last] += 0.5 * weight * squares[l]
            for i in range(batch.spans.count[l]):
                row, inverse = &halves[k, node[i], 0], batch.inverse + i * batch.stride + l
                for j in range(i):
                    row[node[j]] += weight * inverse[j * width]
                row[node[i]] += 0.5 * weight * inverse[i * width]
                row[last] += weight * alpha[i * width + l]


cdef void accumulate(Batch batch, Features features, const double[:, ::1] weights, double *columns,
                     double *work, double *lane_sums, double[:, :, ::1] sums) noexcept nogil:
    """Add VᵀV with V = L⁻¹ F to the lower triangles of the lanes' sums, or else of `sums`. That
    sum runs over the rows of every lane, so the interleaved batch is one plain matrix to BLAS."""
    cdef double roots[MAGMA_MAX_LANES]
    cdef int size = features.size + 1, depth = batch.n * batch.width, stride = batch.stride, l
    cdef double one = 1
    cdef ptrdiff_t k
    cdef bint unit
    features.load(batch, &batch.spans, columns, work)
    batch.load_outputs(columns + features.size * batch.stride)
    batch.solve(columns, size, False)
    for k in range(weights.shape[1]):
        unit = True
        for l in range(batch.width):
            roots[l] = sqrt(weights[batch.first + l, k]) if l < batch.size else 1
            unit &= roots[l] == 1
        if not unit:
            batch.scale_rows(work, columns, roots, size, FULL)
        if lane_sums != NULL and batch.width > 1:
            variant.gram(lane_sums + k * size * size * batch.width, size, batch.n,
                         columns if unit else work, batch.ld)
        else:
            dsyrk(b"U", b"T", &size, &depth, &one, columns if unit else work, &stride, &one,
                  &sums[k, 0, 0], &size)
