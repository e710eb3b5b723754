# A scan over mean kernels, with the pooled statistics held and each kernel's variance profiled out.

cdef enum:
    WORTH_BLOCKS = 200  # the size from which a blocked reduction to three diagonals is quicker
    BLOCK_SIZE = 64


def best_multiples(Program program, values, nodes, list grams, double penalty, multiples):
    """For each row of values: the greatest gain in log p(y) from the mean kernel v k0, over some
    multiples v, and that one's place. The gain is summed over the `grams`, which have no effects,
    less v / 2 times the `penalty`."""
    cdef Scan scan = Scan(program, values, nodes, grams, multiples)
    cdef ptrdiff_t n_rows = scan.evaluator.values.rows, row
    cdef double *gains = allocate(scan.memory, 2 * n_rows)
    cdef int64_t *places = <int64_t *>(gains + n_rows)
    with nogil:
        for row in range(n_rows):
            places[row] = scan.best_multiple(row, penalty)
            gains[row] = scan.gains[places[row]]
    return [(gains[row], places[row]) for row in range(n_rows)]


@cython.final
cdef class Scan:
    """The work space, for G nodes and V multiples."""

    cdef list memory
    cdef Points nodes
    cdef Evaluator evaluator
    cdef Matrix *grams
    cdef ptrdiff_t n_grams, n_multiples
    cdef const double *multiples
    cdef double *gains  # (V), as are the next two
    cdef double *pivots
    cdef double *products
    cdef int64_t *order  # (G)
    cdef Matrix covariance, work
    cdef double *pulled  # (G + 1, G) at most
    cdef double *bordered  # (G + 1, G + 1) at most
    cdef double *diagonals  # (3, G + 1)

    def __init__(self, Program program, values, nodes, list grams, multiples):
        self.memory = []
        self.nodes = program._points(self.memory, nodes)
        cdef int n = self.nodes.n, k
        self.evaluator = Evaluator(program, values, n)
        self.n_grams, self.n_multiples = len(grams), len(multiples)
        self.grams = <Matrix *>allocate(self.memory, self.n_grams * sizeof(Matrix) // 8)
        for k in range(self.n_grams):
            self.grams[k] = view(grams[k])
            if not n + 1 == self.grams[k].rows == self.grams[k].columns:
                raise ValueError("the statistics do not match the nodes")
        self.multiples = doubles(multiples, max(self.n_multiples, 1))
        self.gains = allocate(self.memory, 3 * self.n_multiples)
        self.pivots = self.gains + self.n_multiples
        self.products = self.pivots + self.n_multiples
        self.order = <int64_t *>allocate(self.memory, n)
        self.covariance = block(zeros(self.memory, n, self.nodes.ld), 0, n, 0, n)
        self.work = zeros(self.memory, n + 1, n)
        self.pulled = allocate(self.memory, (n + 1) * n)
        self.bordered = allocate(self.memory, (n + 1) * (n + 1))
        self.diagonals = allocate(self.memory, 3 * (n + 1))

    cdef ptrdiff_t best_multiple(self, ptrdiff_t row, double penalty) except -1 nogil:
        """Fill `gains` for one row of the values, and return the place of the greatest."""
        cdef ptrdiff_t best = 0, i
        self.evaluator.select(row, 1)
        self.evaluator.assemble(self.nodes, self.nodes, LOWER, 1, self.covariance.at, self.covariance.ld)
        cdef Matrix L = factor_with_pivots(self.covariance, ROUNDING, self.order, self.diagonals)
        clear(self.gains, self.n_multiples)
        for i in range(self.n_grams if L.columns else 0):
            self.reduce(L, self.grams[i])
            self.add_gains(L.columns)
        for i in range(self.n_multiples):
            self.gains[i] -= 0.5 * penalty * self.multiples[i]
            if self.gains[i] > self.gains[best]:
                best = i
        return best

    cdef void reduce(self, Matrix L, Matrix gram) noexcept nogil:
        """With A = Lᵀ Λ L and β = Lᵀ b, a rotation takes β to the last axis and makes A tridiagonal.
        Leaves the diagonal of [[A, β], [βᵀ, 0]] in `diagonals`, and then the entries beside it."""
        cdef int n = L.rows, rank = L.columns, wide = rank + 1, n_work = BLOCK_SIZE * wide, info
        cdef Matrix pulled = Matrix(self.pulled, n + 1, rank, rank, False)
        cdef Matrix bordered = Matrix(self.bordered, wide, wide, wide, False)
        cdef double *beside = self.diagonals + wide
        clear(self.pulled, (n + 1) * rank)
        clear(self.bordered, wide * wide)
        project(L, self.order, gram, pulled, bordered, self.work)
        memcpy(row_of(bordered, rank), row_of(pulled, n), rank * sizeof(double))
        if wide < WORTH_BLOCKS:
            dsytd2(b"U", &wide, bordered.at, &wide, self.diagonals, beside, beside + wide, &info)
        else:
            dsytrd(b"U", &wide, bordered.at, &wide, self.diagonals, beside, beside + wide,
                   self.work.at, &n_work, &info)

    cdef void add_gains(self, int rank) noexcept nogil:
        """Add ½ v βᵀ (I + v A)⁻¹ β − ½ log |I + v A| for each multiple v: a continued fraction."""
        cdef const double *v = self.multiples
        cdef const double *beside = self.diagonals + rank + 1  # beside[k] joins k and k + 1
        cdef double *pivots = self.pivots
        cdef double *products = self.products
        cdef ptrdiff_t count = self.n_multiples, i, k
        cdef double own, joined
        for i in range(count):
            pivots[i] = products[i] = 1
        for k in range(rank):
            own = self.diagonals[k]
            joined = beside[k - 1] * beside[k - 1] if k else 0
            for i in range(count):
                pivots[i] = max(1 + v[i] * (own - v[i] * joined / pivots[i]), 1)
                products[i] *= pivots[i]
            for i in range(count if k % 4 == 3 else 0):
                if products[i] > 1e100:
                    self.gains[i] -= 0.5 * log(products[i])
                    products[i] = 1
        joined = beside[rank - 1] * beside[rank - 1]
        for i in range(count):
            self.gains[i] += 0.5 * (v[i] * joined / pivots[i] - log(products[i]))
