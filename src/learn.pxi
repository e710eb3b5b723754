# The pass that learns the individuals' covariance.


def learn(panel, Program program, values, const double[::1] weights, Features features,
          bint recursive=False):
    """What the individuals say of the covariance of u, where each curve has a part Φ_i u_i.

    Φ_i (n, G) are the features. The panel's covariates and then its outputs are K sets of residuals
    r_ik. With α_ik = Ψ_i⁻¹ r_ik, returns Σ_i w_i Φ_iᵀ (α_ik α_ikᵀ − Ψ_i⁻¹) Φ_i (K, G, G).
    `recursive` takes the state-space solver.
    """
    cdef Solver solver = make_solver(panel, program, values, None, recursive)
    cdef Batch batch = solver.batch
    if weights.shape[0] != batch.counts.shape[0]:
        raise ValueError("the weights do not match the individuals")
    cdef int size = features.size, n_sets = batch.n_covariates + 1, depth, stride, l
    seen, expected = np.zeros((n_sets, size, size)), np.zeros((size, size))
    cdef double[:, :, ::1] c_seen = seen
    cdef double[:, ::1] c_expected = expected
    cdef double *columns = batch.scratch_rows(size + n_sets)
    cdef double *projections = allocate(batch.memory, size * MAGMA_MAX_LANES)  # Φᵀ α in each lane
    cdef double *feature_work = features.allocate_work(batch)
    cdef double roots[MAGMA_MAX_LANES]
    cdef double one = 1
    cdef ptrdiff_t k

    cdef unsigned state = flush_subnormals()
    try:
        with nogil:
            while batch.advance():
                solver.factor()
                solver.require_factor()
                load_columns(batch, features, columns, feature_work)
                solver.whiten(columns, size + n_sets)
                for l in range(batch.width):
                    roots[l] = sqrt(weights[batch.first + l]) if l < batch.size else 0
                batch.scale_rows(columns, columns, roots, size, FULL)

                # Each sum runs over every lane, so the interleaved batch is one matrix to BLAS.
                depth, stride = batch.n * batch.width, batch.stride
                dsyrk(b"U", b"T", &size, &depth, &one, columns, &stride, &one, &c_expected[0, 0],
                      &size)
                for k in range(n_sets):
                    batch.algebra.dots(projections, size, batch.n, columns, batch.ld,
                                       columns + (size + k) * batch.stride, 0)
                    dsyrk(b"U", b"T", &size, &batch.width, &one, projections, &batch.width, &one,
                          &c_seen[k, 0, 0], &size)
    finally:
        restore_subnormals(state)
    lower = seen - expected
    return lower + np.tril(lower, -1).transpose(0, 2, 1)
