# The hyper-posterior's algebra, on G nodes and E effects. A fit repeats it so often that NumPy's
# overhead would be its cost. gram (G + E + 1, G + E + 1) is [[Λ, b], [bᵀ, ·]].

cdef enum:
    PANEL = 96  # columns of a triangle that are multiplied at once
    ROWS_AT_ONCE = 128  # inputs at which the hyper-posterior is evaluated together


def prior_factor(Program program, values, nodes, const double[::1] effect_variances):
    """L (G + E, r + E), where L Lᵀ has k0(nodes, nodes) to rounding error and then the effects'
    variances on its diagonal; and an order of its rows (G + E) that makes it lower triangular."""
    cdef list memory = []
    cdef Points points = program._points(memory, nodes)
    cdef Evaluator evaluator = Evaluator(program, values[None], points.n)
    cdef Matrix K = block(zeros(memory, points.n, points.ld), 0, points.n, 0, points.n)
    cdef ptrdiff_t n_effects = effect_variances.shape[0], e
    with nogil:
        evaluator.assemble(points, points, LOWER, 1, K.at, K.ld)
    factor, order = factor_with_pivots(K, ROUNDING, n_effects)
    cdef double[:, ::1] L = factor
    for e in range(n_effects):
        L[points.n + e, L.shape[1] - n_effects + e] = sqrt(effect_variances[e])
    return factor, order


def hyper_posterior(const double[:, ::1] factor, const int64_t[::1] order,
                    const double[:, ::1] gram):
    """With B = I + Lᵀ Λ L = R Rᵀ, returns [Λ L; bᵀ L], R, u = B⁻¹ Lᵀ b, α = b − Λ L u, and
    ½ bᵀ L u − ½ log |B|, which is NaN if B has no factor."""
    cdef int n = factor.shape[0], rank = factor.shape[1], i
    results = np.zeros((n + 1, rank)), np.zeros((rank, rank)), np.empty(rank), np.empty(n)
    cdef Matrix pulled = view(results[0]), root = view(results[1])
    cdef double[::1] u = results[2], alpha = results[3]
    cdef double log_det, explained = 0
    project(factor, order, gram, pulled, root)
    with nogil:
        for i in range(rank):
            row_of(root, i)[i] += 1
            clear(row_of(root, i) + i + 1, rank - i - 1)
            u[i] = row_of(pulled, n)[i]
        lapack_factor(root.at, rank, rank, &log_det)
        lapack_solve(root.at, rank, rank, &u[0], 1, False)
        lapack_dots(&explained, 1, rank, &u[0], 0, &u[0], 0)
        lapack_solve(root.at, rank, rank, &u[0], 1, True)
        lapack_dots(&alpha[0], n, rank, pulled.at, rank, &u[0], 0)
        for i in range(n):
            alpha[i] = gram[n, i] - alpha[i]
    return *results, 0.5 * (explained - log_det)


cdef int project(const double[:, ::1] factor, const int64_t[::1] order, const double[:, ::1] gram,
                 Matrix pulled, Matrix inner) except -1:
    """Add [Λ L; bᵀ L] to `pulled`, and Lᵀ Λ L to the lower triangle of `inner`. Skipping the zeros
    of the ordered L saves two thirds of the work."""
    cdef int n = factor.shape[0], rank = factor.shape[1], i, j, left, right
    if not n == order.shape[0] == gram.shape[0] - 1 == gram.shape[1] - 1:
        raise ValueError("the factor does not match the statistics")
    for i in range(n):
        if not 0 <= order[i] < n:
            raise ValueError("the order does not match the factor")
    cdef list memory = []
    cdef Matrix L = zeros(memory, n, rank), ordered = zeros(memory, n + 1, n)
    with nogil:
        for i in range(n):
            memcpy(row_of(L, i), &factor[order[i], 0], rank * sizeof(double))
        for i in range(n + 1):
            for j in range(n):
                row_of(ordered, i)[j] = gram[i, order[j]]
        for j in range((rank + PANEL - 1) // PANEL):
            left, right = j * PANEL, min((j + 1) * PANEL, rank)
            add_product(block(pulled, 0, n + 1, left, right), 1, block(ordered, 0, n + 1, left, n),
                        block(L, left, n, left, right))
        for i in range(n):
            memcpy(row_of(ordered, i), row_of(pulled, order[i]), rank * sizeof(double))
        for j in range((rank + PANEL - 1) // PANEL):
            left, right = j * PANEL, min((j + 1) * PANEL, rank)
            add_product(block(inner, left, right, 0, right), 1,
                        transposed(block(L, left, n, left, right)),
                        block(ordered, left, n, 0, right))
    return 0


def mean_derivatives(Program program, values, nodes, const double[:, ::1] gram,
                     const double[::1] alpha, const double[:, ::1] explained):
    """The gradient ½ (αᵀ ∂K α − tr(W ∂K)) of log p(y) in k0's parameters (S), and the average
    information ½ (∂K α)ᵀ W (∂K α) (S, S), for W = Λ − explained explainedᵀ. Only the nodes' rows of
    the arrays are read."""
    cdef list memory = []
    cdef Points points = program._points(memory, nodes)
    cdef Evaluator evaluator = Evaluator(program, values[None], points.n)
    cdef int n = points.n, slots = program.n_slots, depth = explained.shape[1], i, j
    if min(gram.shape[0], gram.shape[1], alpha.shape[0], explained.shape[0]) < n:
        raise ValueError("the statistics do not match the nodes")
    gradient, curvature = np.zeros(slots), np.zeros((slots, slots))
    cdef double[::1] c_gradient = gradient
    cdef Matrix W = zeros(memory, n, n), weight = zeros(memory, n + 1, points.ld)
    cdef Matrix sums = zeros(memory, slots, variant.algebra.width), information = view(curvature)
    cdef Matrix moved = block(zeros(memory, slots, points.ld), 0, slots, 0, n)
    cdef Matrix weighted = zeros(memory, slots, n)
    cdef double one = 1, less = -1
    with nogil:
        for i in range(n):
            memcpy(row_of(W, i), &gram[i, 0], (i + 1) * sizeof(double))
            row_of(weight, n)[i] = alpha[i]
        dsyrk(b"U", b"T", &n, &depth, &less, <double *>&explained[0, 0], &depth, &one, W.at, &n)
        for i in range(n):
            for j in range(i + 1):
                row_of(W, j)[i] = row_of(W, i)[j]
                row_of(weight, i)[j] = alpha[i] * alpha[j] - row_of(W, i)[j]
        evaluator.contract(points, 1, weight.at, weight.ld, row_of(weight, n), sums.at, moved.at)
        add_product(weighted, 1, moved, W)
        add_product(information, 0.5, weighted, transposed(moved))
        for i in range(slots):
            for j in range(sums.columns):
                c_gradient[i] += row_of(sums, i)[j]
    return gradient, curvature


def mean_features(Program program, values, x, nodes, const int64_t[::1] order,
                  const double[:, ::1] to_phi, const double[:, ::1] explained,
                  const double[:, ::1] from_phi, const double[::1] from_level,
                  const double[:, ::1] from_delta):
    """m̂ (n) and the features [φ, B^−½ ψ] at x (n, d), by the maps that `HyperPosterior` derives:
    φ = k0(x, pivots) to_phi,  δ = k0(x, nodes) − φ explained,  and
    [m̂, B^−½ ψ] = from_level + φ from_phi + δ from_delta."""
    cdef list memory = []
    cdef Points inputs = program._points(memory, x), at_nodes = program._points(memory, nodes)
    cdef Evaluator evaluator = Evaluator(program, values[None], max(at_nodes.n, ROWS_AT_ONCE))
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
            add_product(phi, 1, pivots, view(to_phi))
            add_product(rest, 1, phi, view(from_phi))
            if rank < size:
                add_product(delta, -1, phi, view(explained))
                add_product(rest, 1, delta, view(from_delta))
            for i in range(count):
                c_mean[first + i] = row_of(rest, i)[0]
                memcpy(row_of(phi, i) + rank, row_of(rest, i) + 1, (wide - 1) * sizeof(double))
            first += count
    return mean, features


def over_multiples(const double[:, ::1] factor, const int64_t[::1] order,
                   const double[:, ::1] gram, const double[::1] multiples):
    """½ v βᵀ (I + v A)⁻¹ β − ½ log |I + v A| for each of the multiples v, with A = Lᵀ Λ L and
    β = Lᵀ b.

    A rotation takes β to the last axis and makes A tridiagonal, so each v costs a continued
    fraction."""
    cdef int n = factor.shape[0], rank = factor.shape[1], wide = rank + 1, info
    cdef ptrdiff_t count = multiples.shape[0], i, k
    values = np.zeros(count)
    cdef double[::1] out = values
    cdef list memory = []
    cdef Matrix pulled = zeros(memory, n + 1, rank), bordered = zeros(memory, wide, wide)
    cdef double *diagonal = allocate(memory, 3 * wide + 2 * count)
    cdef double *beside = diagonal + wide  # beside[k] joins k and k + 1
    cdef double *pivot = beside + 2 * wide
    cdef double *product = pivot + count
    cdef const double *v = &multiples[0]
    cdef double own, joined
    project(factor, order, gram, pulled, bordered)
    if rank == 0:
        return values
    with nogil:
        memcpy(row_of(bordered, rank), row_of(pulled, n), rank * sizeof(double))  # [[A, ·], [βᵀ, 0]]
        dsytd2(b"U", &wide, bordered.at, &wide, diagonal, beside, beside + wide, &info)
        for i in range(count):
            pivot[i] = product[i] = 1
        for k in range(rank):
            own, joined = diagonal[k], beside[k - 1] * beside[k - 1] if k else 0
            for i in range(count):
                pivot[i] = max(1 + v[i] * (own - v[i] * joined / pivot[i]), 1)
                product[i] *= pivot[i]
            for i in range(count if k % 4 == 3 else 0):
                if product[i] > 1e100:
                    out[i], product[i] = out[i] - 0.5 * log(product[i]), 1
        for i in range(count):
            out[i] += 0.5 * (v[i] * beside[rank - 1] * beside[rank - 1] / pivot[i] - log(product[i]))
    return values
