# The smoothing pass: one long individual's own process at its targets, in linear time.


def smooth(panel, Program program, values, Features features):
    """The panel has one individual. Its T rows with an infinite noise offset are the targets p, and
    the others the observed rows o. With F = [features, covariates, y] on o and C = k(p, o), returns
      gram (G + P + 1, G + P + 1) = Fᵀ Ψ⁻¹ F,
      log_det = log |Ψ|, or NaN where Ψ has no factor,
      explained (G + P + 1, T) = (C Ψ⁻¹ F)ᵀ, and
      variance (T), the diagonal of k(p, p) − C Ψ⁻¹ Cᵀ.
    """
    cdef StateSpaceSolver solver = StateSpaceSolver(panel, program, values)
    cdef Batch batch = solver.batch
    if batch.counts.shape[0] != 1 or not batch.has_noise_offsets:
        raise ValueError("expected one individual, with noise offsets")
    cdef const int64_t[::1] targets = np.flatnonzero(np.isinf(
        panel.noise_offsets[batch.starts[0] : batch.starts[0] + batch.longest]
    ))
    cdef int size = features.size + batch.n_covariates + 1, depth = batch.longest, stride
    gram, explained = np.zeros((size, size)), np.empty((size, targets.shape[0]))
    variance = np.empty(targets.shape[0])
    cdef double[:, ::1] c_gram = gram, c_explained = explained
    cdef double[::1] c_variance = variance
    cdef double *columns = batch.rows(size)
    cdef double *work = features.allocate_work(batch)
    cdef double one = 1
    cdef ptrdiff_t c, t

    cdef unsigned state = flush_subnormals()
    try:
        with nogil:
            batch.advance()
            stride = batch.stride
            solver.factor()
            load_columns(batch, features, columns, work)
            solver.whiten(columns, size)
            dsyrk(b"U", b"T", &size, &depth, &one, columns, &stride, &one, &c_gram[0, 0], &size)
            solver.back_substitute(columns, size)
            for c in range(size):
                variant.recursion.multiply(&solver.kernel.kernel, &solver.chain,
                                           columns + c * stride, solver.spare)
                for t in range(targets.shape[0]):
                    c_explained[c, t] = solver.spare[targets[t]]
            variant.recursion.smooth(&solver.kernel.kernel, &solver.chain)
            for t in range(targets.shape[0]):
                c_variance[t] = solver.chain.spread[targets[t]]
    finally:
        restore_subnormals(state)
    return gram + np.tril(gram, -1).T, solver.log_det[0], explained, variance
