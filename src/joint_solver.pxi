# The passes over individuals with several outputs: scoring the correlations, and pooling.


cdef class JointSolver(JointCovariance):
    """Ψ⁻¹ and α = Ψ⁻¹ r, for the rows of one individual at a time and their residuals r (N).

    With `table_counts` (P), the covariances of different outputs come from a `CrossTable`.
    """

    cdef const double[::1] residuals
    cdef object table_counts
    cdef Sweeper sweeper
    cdef double *swept  # (n + 1, ld), as `Sweeper` leaves it
    cdef int64_t[::1] earlier  # (n): the row before each that has the same occasion, or −1
    cdef int64_t[::1] latest  # for each occasion: its last row so far, or −1

    def __init__(self, kernels, terms, noise, OutputRows rows, residuals, table_counts=None):
        JointCovariance.__init__(self, kernels, terms, noise, rows, rows)
        if len(residuals) != rows.x.shape[0]:
            raise ValueError("the residuals do not match the rows")
        self.residuals, self.table_counts = residuals, table_counts
        self.sweeper = Sweeper(rows.longest)
        self.swept = allocate(self.memory, (rows.longest + 1) * padded(rows.longest))
        self.earlier = np.zeros(rows.longest + 1, np.int64)
        self.latest = np.full(rows.n_occasions + 1, -1, np.int64)

    cdef start_table(self):
        self.table = None
        if self.table_counts is not None:
            rows = table_of(self.left.source, self.table_counts)
            self.table = CrossTable(self.terms, rows, rows, LOWER)

    cdef void load(self, ptrdiff_t member) noexcept nogil:
        """An individual's rows, with those of each occasion linked by `earlier`."""
        cdef ptrdiff_t i
        self.left.load(member)
        for i in range(self.left.n):
            self.earlier[i] = self.latest[self.occasion(i)]
            self.latest[self.occasion(i)] = i
        for i in range(self.left.n):
            self.latest[self.occasion(i)] = -1

    cdef inline int64_t occasion(self, ptrdiff_t i) noexcept nogil:
        return self.left.source.occasions[self.left.rows[i]]

    cdef inline double loading(self, ptrdiff_t i) noexcept nogil:
        return self.left.source.loadings[self.left.rows[i]]

    cdef double solve(self, ptrdiff_t member) except? -1 nogil:
        """Sweep all the rows that are loaded, in `swept`. Returns log|Ψ|."""
        cdef ptrdiff_t ld = self.left.ld, i, j, p, other
        self.assemble(member, self.swept, LOWER)
        for i in range(self.left.n):
            p = self.left.outputs[i]
            j = self.earlier[i]
            while j >= 0:
                other = self.left.outputs[j]
                if other != p:
                    self.swept[i * ld + j] += self.loading(i) * self.loading(j) * self.noise[p, other]
                j = self.earlier[j]
        return self.sweep(member, self.swept, 0, self.left.n)

    cdef double solve_alone(self, ptrdiff_t member, ptrdiff_t p) except? -1 nogil:
        """The same for the rows of the output p alone, in `own`."""
        self.assemble_own(member, p, LOWER)
        return self.sweep(member, self.own, self.left.first[p], self.left.count(p))

    cdef double sweep(self, ptrdiff_t member, double *matrix, ptrdiff_t top,
                      ptrdiff_t n) except? -1 nogil:
        """Give the covariances of n rows from `top` on their noise and residuals, and sweep them."""
        cdef ptrdiff_t ld = self.left.ld, i
        for i in range(n):
            matrix[i * ld + i] += self.left.source.noise[self.left.rows[top + i]]
            matrix[n * ld + i] = self.residuals[self.left.rows[top + i]]
        matrix[n * ld + n] = 0
        cdef double log_det = self.sweeper.sweep(matrix, n, ld)
        if isnan(log_det):
            with gil:
                raise FactorError(member)
        return log_det

    def solve_apart(self, double[::1] alpha):
        """Without correlations: put α on these individuals' rows of `alpha` (N). Returns Σ log|Ψ|."""
        if alpha.shape[0] != self.residuals.shape[0]:
            raise ValueError("α does not match the rows")
        cdef ptrdiff_t member, p, n, i
        cdef double log_det = 0
        with nogil:
            for member in range(self.n_members):
                self.left.load(member)
                for p in range(self.n_outputs):
                    n = self.left.count(p)
                    log_det += self.solve_alone(member, p)
                    for i in range(n):
                        alpha[self.left.rows[self.left.first[p] + i]] = self.own[n * self.left.ld + i]
        return log_det

    def score(self):
        """Σ log N(r; 0, Ψ) over the individuals, and its derivatives in the correlations of the
        terms (P, Q, P, Q) and of the noises (P, P). A correlation stands twice in its matrix, and
        has its derivative in the lower place."""
        by_terms = np.zeros((self.n_outputs, self.n_terms) * 2)
        by_noise = np.zeros((self.n_outputs, self.n_outputs))
        cdef double[:, :, :, ::1] term_sums = by_terms
        cdef double[:, ::1] noise_sums = by_noise
        cdef ptrdiff_t member, n, ld, i, j
        cdef double total = 0, log_det, weight
        cdef const double *alpha
        cdef double *row
        self.start_table()
        with nogil:
            for member in range(self.n_members):
                self.load(member)
                log_det = self.solve(member)
                n, ld = self.left.n, self.left.ld
                alpha = self.swept + n * ld
                total -= 0.5 * (log_det + n * LOG_2PI - alpha[n])
                # The derivative in an entry of Ψ and its mirror image is W = α αᵀ − Ψ⁻¹.
                for i in range(n):
                    row = self.swept + i * ld
                    weight = alpha[i]
                    for j in range(self.left.first[self.left.outputs[i]]):
                        row[j] += weight * alpha[j]
                self.differentiate_noise(noise_sums)
                if self.table is None:
                    self.cross.differentiate(self.swept, term_sums)
                else:
                    self.table.add(self.left, self.swept, self.left.amplitudes)
            if self.table is not None:
                self.table.cross.differentiate(self.table.sums, term_sums)
        return total, by_terms, by_noise

    cdef void differentiate_noise(self, double[:, ::1] sums) noexcept nogil:
        cdef ptrdiff_t ld = self.left.ld, i, j, p, other
        for i in range(self.left.n):
            p = self.left.outputs[i]
            j = self.earlier[i]
            while j >= 0:
                other = self.left.outputs[j]
                if other != p:
                    sums[p, other] += self.swept[i * ld + j] * self.loading(i) * self.loading(j)
                j = self.earlier[j]

    def score_apart(self, const double[::1] alpha):
        """Without correlations, and given α (N): the derivatives of `score`, and after each the sum
        of the squares of the individuals' own. Their shapes are (2, P, Q, P, Q) and (2, P, P).

        W is then α αᵀ between outputs. So a derivative is u_pq · u_rs, with u_pq = Σ_i α_i φ_iq.
        """
        if alpha.shape[0] != self.residuals.shape[0]:
            raise ValueError("α does not match the rows")
        cdef ptrdiff_t n_outputs = self.n_outputs, size = self.n_outputs * self.n_terms
        by_terms = np.zeros((2, size, size))
        by_noise = np.zeros((2, n_outputs, n_outputs))
        cdef double[:, :, ::1] term_sums = by_terms, noise_sums = by_noise
        cdef double[:, ::1] term_slopes = np.zeros((size, size))
        cdef double[:, ::1] noise_slopes = np.zeros((n_outputs, n_outputs))
        cdef double *u = allocate(self.memory, self.n_knots * size)  # (G, P Q)
        cdef ptrdiff_t member, i, j
        with nogil:
            for member in range(self.n_members):
                self.load(member)
                self.project(&alpha[0], u)
                add_transposed(&term_slopes[0, 0], size, size, size, self.n_knots, u, size, u, size, 0)
                add_with_squares(term_sums, term_slopes, self.n_terms)

                # The noises need W only between the rows of one occasion.
                for i in range(self.left.n):
                    j = self.earlier[i]
                    while j >= 0:
                        self.swept[i * self.left.ld + j] = (
                            alpha[self.left.rows[i]] * alpha[self.left.rows[j]]
                        )
                        j = self.earlier[j]
                clear(&noise_slopes[0, 0], n_outputs * n_outputs)
                self.differentiate_noise(noise_slopes)
                add_with_squares(noise_sums, noise_slopes, 1)
        return by_terms.reshape(2, n_outputs, self.n_terms, n_outputs, self.n_terms), by_noise

    cdef void project(self, const double *alpha, double *u) noexcept nogil:
        """u[g, p, q] = Σ_i α_i φ_iq[g], over the loaded rows i of the output p."""
        cdef ptrdiff_t n_terms = self.n_terms, depth = self.left.depth, p, i, k, g, q
        cdef double *total = self.cross.mixed
        cdef const double *features
        cdef double weight
        for p in range(self.n_outputs):
            clear(total, depth)
            for i in range(self.left.first[p], self.left.first[p + 1]):
                weight = alpha[self.left.rows[i]] * self.left.amplitudes[i]
                features = self.left.features_of(i)
                for k in range(depth):
                    total[k] += weight * features[k]
            for g in range(self.n_knots):
                for q in range(n_terms):
                    u[(g * self.n_outputs + p) * n_terms + q] = total[g * n_terms + q]

    def pool(self, const double[:, ::1] columns, const int64_t[::1] widths):
        """What the correlations add to Σ [F, r]ᵀ Ψ⁻¹ [F, r] (K + 1, K + 1), in its lower triangle.

        Each output has a block of widths[p] of the K columns of F, and a row's values in its own
        block are the first of its `columns` (N, the greatest width). With a table, `columns` has
        the table's rows instead. The last entry also has what the correlations add to Σ log|Ψ|.
        """
        self.start_table()
        cdef Gathered pooled = self.left if self.table is None else self.table.left
        cdef int64_t[::1] offsets = np.append(0, np.cumsum(widths))
        if (widths.shape[0] != self.n_outputs or columns.shape[0] != pooled.source.x.shape[0]
                or np.min(widths) < 1 or np.max(widths) > columns.shape[1]):
            raise ValueError("the columns do not match the rows")
        cdef ptrdiff_t size = offsets[self.n_outputs], member, i, k, p, row
        gram = np.zeros((size + 1, size + 1))
        cdef double[:, ::1] sums = gram
        cdef double[::1] ones = np.ones(self.left.source.longest + 1)
        cdef double *pulled = allocate(self.memory, pooled.source.longest * columns.shape[1])
        cdef const double *alpha
        with nogil:
            for member in range(self.n_members):
                self.load(member)
                sums[size, size] += self.solve_less_own(member)
                alpha = self.swept + self.left.n * self.left.ld
                for i in range(self.left.n):
                    p = self.left.outputs[i]
                    row = self.left.rows[i] if self.table is None else self.left.places[i]
                    for k in range(widths[p]):
                        sums[size, offsets[p] + k] += alpha[i] * columns[row, k]
                if self.table is None:
                    subtract_quadratic(sums, pooled, self.swept, columns, offsets, pulled)
                else:
                    self.table.add(self.left, self.swept, &ones[0])
            if self.table is not None:
                subtract_quadratic(sums, pooled, self.table.sums, columns, offsets, pulled)
        return gram

    cdef double solve_less_own(self, ptrdiff_t member) except? -1 nogil:
        """As `solve`, less the same for each output alone, and with those outputs' blocks mirrored.
        Returns that difference in log|Ψ| + rᵀα."""
        cdef ptrdiff_t n = self.left.n, ld = self.left.ld, p, top, count, i, j
        cdef double change = self.solve(member)
        cdef double *block
        change -= self.swept[n * ld + n]
        for p in range(self.n_outputs):
            top, count = self.left.first[p], self.left.count(p)
            change -= self.solve_alone(member, p)
            change += self.own[count * ld + count]
            block = self.swept + top * (ld + 1)
            for i in range(count):
                self.swept[n * ld + top + i] -= self.own[count * ld + i]
                for j in range(i + 1):
                    block[i * ld + j] -= self.own[i * ld + j]
                    block[j * ld + i] = block[i * ld + j]
        return change


cdef void add_with_squares(double[:, :, ::1] sums, double[:, ::1] slopes,
                           ptrdiff_t block) noexcept nogil:
    """Add the blocks of `slopes` below its diagonal to sums[0], and their squares to sums[1]."""
    cdef ptrdiff_t i, j
    for i in range(slopes.shape[0]):
        for j in range(i - i % block):
            sums[0, i, j] += slopes[i, j]
            sums[1, i, j] += slopes[i, j] * slopes[i, j]


cdef void subtract_quadratic(double[:, ::1] sums, Gathered rows, const double *matrix,
                             const double[:, ::1] columns, const int64_t[::1] offsets,
                             double *pulled) noexcept nogil:
    """sums −= Fᵀ A F, in the blocks on and below the diagonal, from the same blocks of the matrix A.
    `pulled` is work space, with a row of `columns` for each of the rows."""
    cdef int stride = columns.shape[1], ld = rows.ld, width, height, count
    cdef ptrdiff_t p, other, top, first
    cdef double minus_one = -1, zero = 0
    for other in range(rows.n_outputs):
        top, count = rows.first[other], rows.count(other)
        if count == 0:
            continue
        width = offsets[other + 1] - offsets[other]
        height = rows.n - top
        dgemm(b"N", b"N", &width, &height, &count, &minus_one, <double *>&columns[rows.rows[top], 0],
              &stride, <double *>matrix + top * (ld + 1), &ld, &zero, pulled + top * stride, &stride)
        for p in range(other, rows.n_outputs):
            first = rows.first[p]
            if rows.count(p):
                add_transposed(&sums[offsets[p], offsets[other]], sums.shape[1],
                               offsets[p + 1] - offsets[p], width, rows.count(p),
                               &columns[rows.rows[first], 0], stride, pulled + first * stride, stride, 1)


cdef void add_transposed(double *C, int ldc, int m, int n, int k, const double *A, int lda,
                         const double *B, int ldb, double kept) noexcept nogil:
    """C (m, n) = kept C + Aᵀ B, for A (k, m) and B (k, n)."""
    cdef double one = 1
    dgemm(b"N", b"T", &n, &m, &k, &one, <double *>B, &ldb, <double *>A, &lda, &kept, C, &ldc)
