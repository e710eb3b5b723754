# Algebra on the nodes that a small fit repeats so often that NumPy's overhead would be its cost.


def pivoted_cholesky(matrix, double tolerance=1e-15):
    """L (n, r) with matrix ≈ L Lᵀ, and the r pivots: L[pivots] is lower triangular. What is left
    is below `tolerance` of the largest variance, which by default is rounding error."""
    cdef double[:, ::1] packed = np.array(matrix, np.float64, order="C")
    cdef int n = packed.shape[0], rank = 0, info, i, j
    if packed.shape[1] != n:
        raise ValueError("the matrix is not square")
    cdef list memory = []
    cdef double *work = allocate(memory, 3 * n)
    cdef int *order = <int *>(work + 2 * n)
    cdef double largest = 0
    for i in range(n):
        largest = max(largest, packed[i, i])
    tolerance *= largest
    if largest > 0:
        with nogil:
            dpstrf(b"L", &n, &packed[0, 0], &n, order, &rank, &tolerance, work, &info)
    factor, pivots = np.zeros((n, rank)), np.empty(rank, np.int64)
    cdef double[:, ::1] c_factor = factor
    cdef int64_t[::1] c_pivots = pivots
    for j in range(rank):
        c_pivots[j] = order[j] - 1
        for i in range(j, n):
            c_factor[order[i] - 1, j] = packed[j, i]
    return factor, pivots


def over_multiples(const double[:, ::1] factor, const double[:, ::1] gram,
                   const double[::1] multiples):
    """½ v βᵀ (I + v A)⁻¹ β − ½ log |I + v A| for each of the multiples v, with A = Lᵀ Λ L and
    β = Lᵀ b, for a factor L (G, r) and gram = [[Λ, b], [bᵀ, ·]].

    A rotation takes β to the first axis and makes A tridiagonal, so each v costs a continued
    fraction."""
    cdef int size = factor.shape[0], rank = factor.shape[1], wide = size + 1, n = rank + 1, info
    values = np.zeros(multiples.shape[0])
    if gram.shape[0] != wide or gram.shape[1] != wide:
        raise ValueError("the factor does not match the statistics")
    if rank == 0:
        return values
    cdef list memory = []
    cdef double *pulled = allocate(memory, wide * rank + n * (n + 3))  # gram's first columns, times L
    cdef double *bordered = pulled + wide * rank  # [[0, βᵀ], [β, A]]
    cdef double *diagonal = bordered + n * n
    cdef double *beside = diagonal + n
    cdef double[::1] c_values = values
    cdef double one = 1, zero = 0, v, pivot, product, log_det
    cdef ptrdiff_t i, k
    with nogil:
        dgemm(b"N", b"N", &rank, &wide, &size, &one, <double *>&factor[0, 0], &rank,
              <double *>&gram[0, 0], &wide, &zero, pulled, &rank)
        dgemm(b"N", b"T", &rank, &rank, &size, &one, <double *>&factor[0, 0], &rank, pulled, &rank,
              &zero, bordered + n + 1, &n)
        memcpy(bordered + 1, pulled + size * rank, rank * sizeof(double))
        dsytd2(b"L", &n, bordered, &n, diagonal, beside, beside + n, &info)
        for i in range(multiples.shape[0]):
            v, pivot, product, log_det = multiples[i], 1, 1, 0
            for k in range(rank, 0, -1):
                pivot = max(1 + v * diagonal[k] - (v * beside[k]) ** 2 / pivot, 1)
                product *= pivot
                if product > 1e200:
                    log_det, product = log_det + log(product), 1
            c_values[i] = 0.5 * (v * beside[0] ** 2 / pivot - log_det - log(product))
    return values
