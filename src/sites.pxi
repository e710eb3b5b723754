# The quadrature of expectation propagation.


def tilted(outputs, trials, mean, variance):
    """(3, N): the log mass, the mean and the variance of N(f; mean, variance) p(y | f), where p is
    exp(y f) / (1 + exp f)^trials, or with no trials exp(y f − exp f). All the arrays are (N)."""
    cdef ptrdiff_t count = len(outputs)
    cdef bint is_poisson = trials is None
    rows = np.ones((4, count + MAGMA_MAX_LANES))
    rows[0, :count], rows[1, :count] = outputs, 0 if is_poisson else trials
    rows[2, :count], rows[3, :count] = mean, variance
    cdef double[:, ::1] c_rows = rows
    with nogil:
        variant.tilted(is_poisson, count, &c_rows[0, 0], c_rows.shape[1])
    return rows[1:, :count]
