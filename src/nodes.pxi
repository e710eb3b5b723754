# The hyper-posterior's algebra, on G nodes and E effects. A fit repeats it so often that NumPy's
# overhead would be its cost. gram (G + E + 1, G + E + 1) is [[Λ, b], [bᵀ, ·]].

cdef enum:
    PANEL = 32  # columns of a triangle that are multiplied at once
    ROWS_AT_ONCE = 128  # inputs at which the hyper-posterior is evaluated together


def prior_factor(Program program, values, nodes, effect_variances):
    """L (G + E, r + E), where L Lᵀ has k0(nodes, nodes) to rounding error and then the effects'
    variances on its diagonal; and an order of its rows (G + E) that makes it lower triangular."""
    cdef list memory = []
    cdef Points points = program._points(memory, nodes)
    cdef Evaluator evaluator = Evaluator(program, values, points.n)
    cdef Matrix K = block(zeros(memory, points.n, points.ld), 0, points.n, 0, points.n)
    cdef Matrix variances = view(effect_variances)
    cdef ptrdiff_t n_effects = variances.columns, e
    cdef double *work = allocate(memory, 4 * points.n)
    cdef int64_t *pivots = <int64_t *>(work + 3 * points.n)
    with nogil:
        evaluator.assemble(points, points, LOWER, 1, K.at, K.ld)
        K = factor_with_pivots(K, ROUNDING, pivots, work)
    factor, order = unpivoted(K, pivots, n_effects)
    cdef Matrix L = view(factor)
    for e in range(n_effects):
        row_of(L, points.n + e)[L.columns - n_effects + e] = sqrt(variances.at[e])
    return factor, order


def hyper_posterior(factor, order, gram):
    """With B = I + Lᵀ Λ L = R Rᵀ, returns [Λ L; bᵀ L], R, u = B⁻¹ Lᵀ b, α = b − Λ L u, and
    ½ bᵀ L u − ½ log |B|, which is NaN if B has no factor."""
    cdef Matrix L = view(factor), sums = view(gram)
    cdef int n = L.rows, rank = L.columns, i
    if not n == sums.rows - 1 == sums.columns - 1:
        raise ValueError("the factor does not match the statistics")
    cdef const int64_t *places = places_among(order, n)
    cdef list memory = []
    cdef Matrix triangle = zeros(memory, n, rank), work = zeros(memory, n + 1, n)
    results = new_array(n + 1, rank), new_array(rank, rank), new_array(rank), new_array(n)
    cdef Matrix pulled = view(results[0]), root = view(results[1])
    cdef double *u = view(results[2]).at
    cdef double *alpha = view(results[3]).at
    cdef double log_det, explained = 0
    with nogil:
        for i in range(n):
            memcpy(row_of(triangle, i), row_of(L, places[i]), rank * sizeof(double))
        project(triangle, places, sums, pulled, root, work)
        for i in range(rank):
            row_of(root, i)[i] += 1
            clear(row_of(root, i) + i + 1, rank - i - 1)
            u[i] = row_of(pulled, n)[i]
        lapack_factor(root.at, rank, rank, &log_det)
        lapack_solve(root.at, rank, rank, u, 1, False)
        lapack_dots(&explained, 1, rank, u, 0, u, 0)
        lapack_solve(root.at, rank, rank, u, 1, True)
        lapack_dots(alpha, n, rank, pulled.at, rank, u, 0)
        for i in range(n):
            alpha[i] = row_of(sums, n)[i] - alpha[i]
    return *results, 0.5 * (explained - log_det)


def mean_moments(factor, root, u):
    """[m̂, S] = [L u, L R⁻ᵀ], from the results of `hyper_posterior`."""
    cdef Matrix L = view(factor)
    cdef const double *R = doubles(root, L.columns * L.columns)
    cdef const double *c_u = doubles(u, L.columns)
    moments = new_array(L.rows, 1 + L.columns)
    cdef Matrix out = view(moments), S = block(out, 0, out.rows, 1, out.columns)
    cdef ptrdiff_t i
    with nogil:
        for i in range(L.rows):
            lapack_dots(row_of(out, i), 1, L.columns, row_of(L, i), 0, c_u, 0)
        copy_matrix(S, L)
        whiten_rows(S, R)
    return moments


cdef void whiten_rows(Matrix B, const double *R) noexcept nogil:
    """Each row b of B becomes R⁻¹ b, for a lower triangle R."""
    cdef double one = 1
    if B.rows and B.columns:
        dtrsm(b"L", b"U", b"T", b"N", &B.columns, &B.rows, &one, <double *>R, &B.columns, B.at, &B.ld)


cdef const int64_t *places_among(cnp.ndarray order, ptrdiff_t n) except NULL:
    if (cnp.PyArray_TYPE(order) != cnp.NPY_INT64 or not cnp.PyArray_IS_C_CONTIGUOUS(order)
            or cnp.PyArray_SIZE(order) != n):
        raise ValueError(f"the order must be {n} contiguous integers")
    cdef const int64_t *places = <int64_t *>cnp.PyArray_DATA(order)
    cdef ptrdiff_t i
    for i in range(n):
        if not 0 <= places[i] < n:
            raise ValueError("the order does not match the factor")
    return places


cdef void project(Matrix L, const int64_t *places, Matrix gram, Matrix pulled, Matrix inner,
                  Matrix work) noexcept nogil:
    """Add [Λ L; bᵀ L] to `pulled`, and Lᵀ Λ L to the lower triangle of `inner`. Row i of the
    triangle L (n, r) is for the coefficient places[i]. Skipping its zeros saves two thirds of the
    products. `work` is (n + 1, n)."""
    cdef int n = L.rows, rank = L.columns, i, j, left, right
    for i in range(n + 1):
        for j in range(n):
            row_of(work, i)[j] = row_of(gram, i)[places[j]]
    for j in range((rank + PANEL - 1) // PANEL):
        left, right = j * PANEL, min((j + 1) * PANEL, rank)
        add_product(block(pulled, 0, n + 1, left, right), 1, block(work, 0, n + 1, left, n),
                    block(L, left, n, left, right))
    for i in range(n):
        memcpy(row_of(work, i), row_of(pulled, places[i]), rank * sizeof(double))
    for j in range((rank + PANEL - 1) // PANEL):
        left, right = j * PANEL, min((j + 1) * PANEL, rank)
        add_product(block(inner, left, right, 0, right), 1, transposed(block(L, left, n, left, right)),
                    block(work, left, n, 0, right))


def mean_derivatives(Program program, values, nodes, gram, alpha, explained, root=None):
    """The gradient ½ (αᵀ ∂K α − tr(W ∂K)) of log p(y) in k0's parameters (S), and the average
    information ½ (∂K α)ᵀ W (∂K α) (S, S), for W = Λ − V Vᵀ. V is `explained`, times R⁻ᵀ if a `root`
    R is given. Only the nodes' rows of the arrays are read."""
    cdef list memory = []
    cdef Points points = program._points(memory, nodes)
    cdef Evaluator evaluator = Evaluator(program, values, points.n)
    cdef Matrix sums = view(gram), given = view(explained), pull = view(alpha)
    cdef int n = points.n, slots = program.n_slots, i, j
    if min(sums.rows, sums.columns, pull.columns, given.rows) < n:
        raise ValueError("the statistics do not match the nodes")
    cdef const double *R = NULL if root is None else doubles(root, given.columns * given.columns)
    gradient, curvature = new_array(slots), new_array(slots, slots)
    cdef double *c_gradient = view(gradient).at
    cdef Matrix V = zeros(memory, n, given.columns)
    cdef Matrix W = zeros(memory, n, n), weight = zeros(memory, n + 1, points.ld)
    cdef Matrix lanes = zeros(memory, slots, variant.algebra.width), information = view(curvature)
    cdef Matrix moved = block(zeros(memory, slots, points.ld), 0, slots, 0, n)
    cdef Matrix weighted = zeros(memory, slots, n)
    cdef const double *a = pull.at
    with nogil:
        copy_matrix(V, block(given, 0, n, 0, given.columns))
        if R != NULL:
            whiten_rows(V, R)
        copy_matrix(W, block(sums, 0, n, 0, n))
        add_square(W, -1, V)
        mirror(W)
        for i in range(n):
            row_of(weight, n)[i] = a[i]
            for j in range(i + 1):
                row_of(weight, i)[j] = a[i] * a[j] - row_of(W, i)[j]
        evaluator.contract(points, 1, weight.at, weight.ld, row_of(weight, n), lanes.at, moved.at)
        add_product(weighted, 1, moved, W)
        add_product(information, 0.5, weighted, transposed(moved))
        for i in range(slots):
            for j in range(lanes.columns):
                c_gradient[i] += row_of(lanes, i)[j]
    return gradient, curvature


def mean_features(Program program, values, x, nodes, const int64_t[::1] order, to_phi, explained,
                  from_phi, const double[::1] from_level, from_delta):
    """m̂ (n) and the features [φ, B^−½ ψ] at x (n, d), by the maps that `HyperPosterior` derives:
    φ = k0(x, pivots) to_phi,  δ = k0(x, nodes) − φ explained,  and
    [m̂, B^−½ ψ] = from_level + φ from_phi + δ from_delta."""
    cdef list memory = []
    cdef Points inputs = program._points(memory, x), at_nodes = program._points(memory, nodes)
    cdef Evaluator evaluator = Evaluator(program, values, max(at_nodes.n, ROWS_AT_ONCE))
    cdef int size = at_nodes.n, rank = to_phi.shape[0], wide = from_level.shape[0], count, i, j
    if not (to_phi.shape[1] == explained.shape[0] == from_phi.shape[0] == rank <= order.shape[0]
            and explained.shape[1] == from_delta.shape[0] == size
            and from_phi.shape[1] == from_delta.shape[1] == wide > 0):
        raise ValueError("the maps do not match the nodes")
    for j in range(rank):
        if not 0 <= order[j] < size:
            raise ValueError("the order does not match the nodes")
    mean, features = np.empty(inputs.n), np.zeros((inputs.n, rank + wide - 1))
    cdef double[::1] c_mean = mean
    cdef Matrix out = view(features), phi
    cdef Matrix c_to_phi = view(to_phi), c_explained = view(explained)
    cdef Matrix c_from_phi = view(from_phi), c_from_delta = view(from_delta)
    count = min(inputs.n, ROWS_AT_ONCE)
    cdef Matrix delta = block(zeros(memory, count, at_nodes.ld), 0, count, 0, size)
    cdef Matrix pivots = zeros(memory, count, rank), rest = zeros(memory, count, wide)
    cdef ptrdiff_t first = 0
    with nogil:
        while first < inputs.n:
            count = delta.rows = pivots.rows = rest.rows = min(inputs.n - first, ROWS_AT_ONCE)
            phi = Matrix(row_of(out, first), count, rank, out.ld, False)
            evaluator.assemble(Points(inputs.x + first, count, inputs.ld), at_nodes, FULL, 1,
                               delta.at, delta.ld)
            for i in range(count):
                for j in range(rank):
                    row_of(pivots, i)[j] = row_of(delta, i)[order[j]]
                memcpy(row_of(rest, i), &from_level[0], wide * sizeof(double))
            add_product(phi, 1, pivots, c_to_phi)
            add_product(rest, 1, phi, c_from_phi)
            if rank < size:
                add_product(delta, -1, phi, c_explained)
                add_product(rest, 1, delta, c_from_delta)
            for i in range(count):
                c_mean[first + i] = row_of(rest, i)[0]
                memcpy(row_of(phi, i) + rank, row_of(rest, i) + 1, (wide - 1) * sizeof(double))
            first += count
    return mean, features
