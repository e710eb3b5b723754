# The covariance of one individual's rows of several outputs, and the passes that need its inverse.
#
# The shapes use P outputs, Q terms in each output's kernel, and G knots. Rows of one output have
# that output's own kernel. Rows i and j of the outputs p and r have the covariance
#
#     Σ_q Σ_s R[p, q, r, s] φ_iq · φ_js,
#
# where φ_iq (G) is the square root of the term q at row i. Individuals differ in which outputs they
# have, so each is taken alone, and the vectors run along its rows.


cdef class OutputRows:
    """Individual m has counts[m, p] rows of the output p, from the row starts[m, p] on.

    Row i has the inputs x[i] and the features amplitudes[m, p] · features[places[i]] (G, Q). Its
    noise has the variance noise[i]. With the noise of another output's row j on the same occasion,
    its covariance is loadings[i] · loadings[j] times the correlation of those outputs' noises.
    """

    cdef const int64_t[:, ::1] starts, counts
    cdef const double[:, ::1] x, amplitudes
    cdef const double[:, :, ::1] features
    cdef const int64_t[::1] places, occasions
    cdef const double[::1] noise, loadings
    cdef ptrdiff_t longest

    def __init__(self, starts, counts, x, features, places, amplitudes, noise, loadings, occasions):
        self.starts, self.counts, self.amplitudes = starts, counts, amplitudes
        self.x, self.features, self.places = x, features, places
        self.noise, self.loadings, self.occasions = noise, loadings, occasions
        if (not starts.shape == counts.shape == amplitudes.shape
                or not len(x) == len(places) == len(noise) == len(loadings) == len(occasions)
                or min(starts.min(initial=0), counts.min(initial=0), places.min(initial=0)) < 0
                or (starts + counts).max(initial=0) > len(x)
                or places.max(initial=-1) >= len(features)):
            raise ValueError("the arrays do not match the counts")
        self.longest = counts.sum(axis=1).max(initial=0)


cdef class Gathered:
    """The rows of the individual in hand, output by output, with a column for each."""

    cdef OutputRows source
    cdef ptrdiff_t n, ld
    cdef int64_t[::1] first  # (P + 1): where each output begins
    cdef int64_t[::1] rows, outputs  # (n): each one's place in the source, and its output
    cdef double *x  # (d, ld)
    cdef double *features  # (G Q, ld)
    cdef list memory

    def __init__(self, OutputRows source):
        self.source, self.memory = source, []
        self.first = np.zeros(source.counts.shape[1] + 1, np.int64)
        self.rows, self.outputs = np.zeros((2, source.longest + 1), np.int64)
        cdef ptrdiff_t ld = padded(source.longest)
        self.x = allocate(self.memory, source.x.shape[1] * ld)
        self.features = allocate(self.memory, source.features.shape[1] * source.features.shape[2] * ld)

    cdef void load(self, ptrdiff_t member) noexcept nogil:
        cdef ptrdiff_t n_outputs = self.source.counts.shape[1], p, i, k, row
        cdef ptrdiff_t depth = self.source.features.shape[1] * self.source.features.shape[2]
        cdef const double *features
        cdef double amplitude
        for p in range(n_outputs):
            self.first[p + 1] = self.first[p] + self.source.counts[member, p]
        self.n = self.first[n_outputs]
        self.ld = padded(self.n)
        for p in range(n_outputs):
            amplitude = self.source.amplitudes[member, p]
            for i in range(self.first[p], self.first[p + 1]):
                row = self.source.starts[member, p] + i - self.first[p]
                self.rows[i], self.outputs[i] = row, p
                for k in range(self.source.x.shape[1]):
                    self.x[k * self.ld + i] = self.source.x[row, k]
                features = &self.source.features[self.source.places[row], 0, 0]
                for k in range(depth):
                    self.features[k * self.ld + i] = amplitude * features[k]

    cdef inline ptrdiff_t count(self, ptrdiff_t p) noexcept nogil:
        return self.first[p + 1] - self.first[p]

    cdef inline Points points(self, ptrdiff_t p) noexcept nogil:
        return Points(self.x + self.first[p], self.count(p), self.ld)


cdef inline ptrdiff_t padded(ptrdiff_t n) noexcept nogil:
    """Whole vectors, with a spare one. An odd number of them spreads a column over the cache."""
    return ((n // MAGMA_MAX_LANES + 2) | 1) * MAGMA_MAX_LANES


cdef class JointCovariance:
    """Between an individual's rows in `left` and its rows in `right`, for one thread.

    `kernels` has each output's program and values, as `Evaluator` takes them. `terms` (P, Q, P, Q)
    and `noise` (P, P) are the correlations.
    """

    cdef Gathered left, right
    cdef const double[:, :, :, ::1] terms
    cdef const double[:, ::1] noise
    cdef ptrdiff_t n_members, n_outputs, n_terms, n_knots
    cdef list evaluators, memory
    cdef void **kernels  # the evaluators, which a list would not give without the GIL
    cdef double *block  # (G Q, n): one output's features
    cdef double *weights  # (Q, ld)
    cdef double *mixed  # (G Q, ld)
    cdef double *own  # (n, ld): one output's own covariances

    def __init__(self, kernels, terms, noise, OutputRows left, OutputRows right):
        self.terms, self.noise, self.memory = terms, noise, []
        self.n_members, self.n_outputs = left.counts.shape[0], len(kernels)
        self.n_knots, self.n_terms = left.features.shape[1], left.features.shape[2]
        if (terms.shape != (self.n_outputs, self.n_terms) * 2
                or noise.shape != (self.n_outputs, self.n_outputs)):
            raise ValueError("the correlations do not match the rows")
        self.check(kernels, left)
        self.check(kernels, right)
        self.left = Gathered(left)
        self.right = self.left if right is left else Gathered(right)

        cdef ptrdiff_t ld = padded(right.longest), depth = self.n_knots * self.n_terms, p
        self.evaluators = [
            Evaluator(program, values, padded(max(left.longest, right.longest)))
            for program, values in kernels
        ]
        self.kernels = <void **>allocate(self.memory, self.n_outputs)
        for p in range(self.n_outputs):
            self.kernels[p] = <void *>self.evaluators[p]
        self.block = allocate(self.memory, depth * left.longest)
        self.weights = allocate(self.memory, self.n_terms * ld)
        self.mixed = allocate(self.memory, depth * ld)
        self.own = allocate(self.memory, np.max(left.counts, initial=0) * ld)

    cdef check(self, kernels, OutputRows rows):
        cdef Program program
        if (rows.counts.shape[0] != self.n_members or rows.counts.shape[1] != self.n_outputs
                or rows.features.shape[1] != self.n_knots or rows.features.shape[2] != self.n_terms):
            raise ValueError("the rows do not match each other")
        for program, values in kernels:
            if program.kernel.n_dims != rows.x.shape[1] or len(values) not in (1, self.n_members):
                raise ValueError("the inputs or the values do not match the program")

    def matrix(self, ptrdiff_t member):
        """One individual's covariances, without the noise."""
        if not 0 <= member < self.n_members:
            raise ValueError("there is no such individual")
        self.left.load(member)
        if self.right is not self.left:
            self.right.load(member)
        out = np.zeros((self.left.n + 1, self.right.ld))
        cdef double[:, ::1] entries = out
        with nogil:
            self.assemble(member, &entries[0, 0], FULL)
        return out[:self.left.n, :self.right.n]

    cdef int assemble(self, ptrdiff_t member, double *out, int shape) except -1 nogil:
        """Of the rows that are loaded. The rows of `out` lie as far apart as the right ones'."""
        cdef ptrdiff_t ld = self.right.ld, depth = self.n_knots * self.n_terms
        cdef ptrdiff_t p, i, k, top, size, n_columns
        for p in range(self.n_outputs):
            top, size = self.left.first[p], self.left.count(p)
            n_columns = top if shape == LOWER else self.right.n
            if size and n_columns:
                self.mix(p, n_columns)
                for k in range(depth):
                    memcpy(self.block + k * size, self.left.features + k * self.left.ld + top,
                           size * sizeof(double))
                variant.mix_rows(out + top * ld, ld, size, n_columns, self.block, self.mixed, ld,
                                 depth, False)
            # A kernel writes past the end of its rows, so it gets a matrix of its own.
            (<Evaluator>self.kernels[p]).select(member, 1)
            (<Evaluator>self.kernels[p]).assemble(self.left.points(p), self.right.points(p), shape, 1,
                                                  self.own, ld)
            for i in range(size):
                memcpy(out + (top + i) * ld + self.right.first[p], self.own + i * ld,
                       self.right.count(p) * sizeof(double))
        return 0

    cdef void mix(self, ptrdiff_t p, ptrdiff_t n_columns) noexcept nogil:
        """mixed[g, q, j] = Σ_s R[p, q, output of j, s] φ_js[g], for the first right rows j."""
        cdef ptrdiff_t ld = self.right.ld, n_terms = self.n_terms, q, s, g, j
        for q in range(n_terms):
            for s in range(n_terms):
                for j in range(n_columns):
                    self.weights[s * ld + j] = self.terms[p, q, self.right.outputs[j], s]
            for g in range(self.n_knots):
                variant.column_dots(self.mixed + (g * n_terms + q) * ld, n_terms, n_columns,
                                    self.weights, self.right.features + g * n_terms * ld, ld)


cdef class JointSolver(JointCovariance):
    """Ψ⁻¹ and α = Ψ⁻¹ r, for the rows of one individual at a time and their residuals r (N)."""

    cdef const double[::1] residuals
    cdef double *inverse  # (n, ld): the lower triangle, of Ψ and then of its inverse
    cdef double *r  # (n)
    cdef double *alpha  # (n)

    def __init__(self, kernels, terms, noise, OutputRows rows, residuals):
        JointCovariance.__init__(self, kernels, terms, noise, rows, rows)
        if len(residuals) != rows.x.shape[0]:
            raise ValueError("the residuals do not match the rows")
        self.residuals = residuals
        self.inverse = allocate(self.memory, rows.longest * padded(rows.longest))
        self.r = allocate(self.memory, rows.longest)
        self.alpha = allocate(self.memory, rows.longest)

    cdef int load(self, ptrdiff_t member) except -1 nogil:
        """Put Ψ in `inverse`."""
        cdef ptrdiff_t i, j, p
        self.left.load(member)
        self.assemble(member, self.inverse, LOWER)
        for i in range(self.left.n):
            p = self.left.outputs[i]
            self.r[i] = self.residuals[self.left.rows[i]]
            self.inverse[i * self.left.ld + i] += self.left.source.noise[self.left.rows[i]]
            for j in range(self.left.first[p]):
                if self.share_an_occasion(i, j):
                    self.inverse[i * self.left.ld + j] += (
                        self.loading(i) * self.loading(j) * self.noise[p, self.left.outputs[j]]
                    )
        return 0

    cdef inline bint share_an_occasion(self, ptrdiff_t i, ptrdiff_t j) noexcept nogil:
        return (self.left.source.occasions[self.left.rows[i]]
                == self.left.source.occasions[self.left.rows[j]])

    cdef inline double loading(self, ptrdiff_t i) noexcept nogil:
        return self.left.source.loadings[self.left.rows[i]]

    cdef double invert(self, ptrdiff_t member, double *matrix, ptrdiff_t n) except? -1 nogil:
        """A lower triangle, in place. Returns the log determinant."""
        cdef double log_det
        cdef int size = n, stride = self.left.ld, info = 0
        lapack_factor(matrix, n, self.left.ld, &log_det)
        if isnan(log_det):
            with gil:
                raise FactorError(member)
        dpotri(b"U", &size, matrix, &stride, &info)
        return log_det

    cdef void multiply(self) noexcept nogil:
        """Mirror the lower triangle of `inverse`, and put its product with r in `alpha`."""
        cdef ptrdiff_t n = self.left.n, ld = self.left.ld, i, j
        for i in range(n):
            for j in range(i):
                self.inverse[j * ld + i] = self.inverse[i * ld + j]
        lapack_dots(self.alpha, n, n, self.inverse, ld, self.r, 0)

    def squares(self):
        """(M, P): rᵀ α over each individual's rows of each output."""
        found = np.zeros((self.n_members, self.n_outputs))
        cdef double[:, ::1] sums = found
        cdef ptrdiff_t member, i
        with nogil:
            for member in range(self.n_members):
                self.load(member)
                self.invert(member, self.inverse, self.left.n)
                self.multiply()
                for i in range(self.left.n):
                    sums[member, self.left.outputs[i]] += self.r[i] * self.alpha[i]
        return found

    def score(self):
        """Σ log N(r; 0, Ψ) over the individuals, and its derivatives in the correlations of the
        terms (2, P, Q, P, Q) and of the noises (2, P, P).

        The first of each pair is the gradient. The second sums the squares of the individuals'
        gradients. A correlation stands twice in its matrix, and has its derivative in the lower.
        """
        cdef ptrdiff_t n_outputs = self.n_outputs, n_terms = self.n_terms, member, i, j, p
        by_terms = np.zeros((2, n_outputs, n_terms, n_outputs, n_terms))
        by_noise = np.zeros((2, n_outputs, n_outputs))
        cdef double[:, :, :, :, ::1] term_sums = by_terms
        cdef double[:, :, ::1] noise_sums = by_noise
        cdef double total = 0
        cdef double *row
        with nogil:
            for member in range(self.n_members):
                self.load(member)
                total -= 0.5 * (self.invert(member, self.inverse, self.left.n) + self.left.n * LOG_2PI)
                self.multiply()
                # The derivative in an entry of Ψ and its mirror image is W = α αᵀ − Ψ⁻¹.
                for i in range(self.left.n):
                    total -= 0.5 * self.r[i] * self.alpha[i]
                    row = self.inverse + i * self.left.ld
                    for j in range(i):
                        row[j] = self.alpha[i] * self.alpha[j] - row[j]
                for p in range(n_outputs):
                    if self.left.count(p) and self.left.first[p]:
                        self.differentiate_terms(p, term_sums)
                        self.differentiate_noise(p, noise_sums)
        return total, by_terms, by_noise

    cdef void differentiate_terms(self, ptrdiff_t p, double[:, :, :, :, ::1] sums) noexcept nogil:
        """Add Σ_ij W_ij φ_iq · φ_js, over the rows i of the output p and j of each earlier one."""
        cdef ptrdiff_t n_terms = self.n_terms, depth = self.n_knots * n_terms, ld = self.left.ld
        cdef ptrdiff_t top = self.left.first[p], size = self.left.count(p), i, j, k, q, s, other
        cdef double slope
        for k in range(depth):
            for i in range(size):
                self.block[i * depth + k] = self.left.features[k * ld + top + i]
        variant.mix_rows(self.mixed, ld, depth, top, self.block, self.inverse + top * ld, ld, size,
                         False)
        for q in range(n_terms):
            for s in range(n_terms):
                variant.column_dots(self.weights, self.n_knots, top, self.mixed + q * ld,
                                    self.left.features + s * ld, n_terms * ld)
                for other in range(p):
                    slope = 0
                    for j in range(self.left.first[other], self.left.first[other + 1]):
                        slope += self.weights[j]
                    sums[0, p, q, other, s] += slope
                    sums[1, p, q, other, s] += slope * slope

    cdef void differentiate_noise(self, ptrdiff_t p, double[:, :, ::1] sums) noexcept nogil:
        cdef ptrdiff_t i, j, other
        cdef double slope
        for other in range(p):
            slope = 0
            for i in range(self.left.first[p], self.left.first[p + 1]):
                for j in range(self.left.first[other], self.left.first[other + 1]):
                    if self.share_an_occasion(i, j):
                        slope += self.inverse[i * self.left.ld + j] * self.loading(i) * self.loading(j)
            sums[0, p, other] += slope
            sums[1, p, other] += slope * slope

    def pool(self, const double[:, ::1] columns, const int64_t[::1] widths):
        """What the correlations add to Σ [F, r]ᵀ Ψ⁻¹ [F, r] (K + 1, K + 1), in its lower triangle.

        Each output has a block of widths[p] of the K columns of F, and a row's values in its own
        block are the first of its `columns` (N, the greatest width). The last entry also has what
        they add to Σ log|Ψ|.
        """
        cdef int64_t[::1] offsets = np.append(0, np.cumsum(widths))
        if (widths.shape[0] != self.n_outputs or columns.shape[0] != self.residuals.shape[0]
                or np.min(widths) < 1 or np.max(widths) > columns.shape[1]):
            raise ValueError("the columns do not match the rows")
        cdef ptrdiff_t size = offsets[self.n_outputs], longest = self.left.source.longest
        cdef ptrdiff_t stride = columns.shape[1], member, ld, n, p, other, top, i, k
        gram = np.zeros((size + 1, size + 1))
        cdef double[:, ::1] sums = gram
        cdef double *apart = allocate(self.memory, longest * padded(longest))
        cdef double *pulled = allocate(self.memory, longest * stride)
        with nogil:
            for member in range(self.n_members):
                self.load(member)
                sums[size, size] += self.invert_less_own(member, apart)
                n, ld = self.left.n, self.left.ld
                for i in range(n):
                    p = self.left.outputs[i]
                    sums[size, size] += self.alpha[i] * self.r[i]
                    for k in range(widths[p]):
                        sums[size, offsets[p] + k] += self.alpha[i] * columns[self.left.rows[i], k]
                for other in range(self.n_outputs):
                    top = self.left.first[other]
                    if self.left.count(other) == 0:
                        continue
                    add_transposed(pulled + top * stride, stride, n - top, widths[other],
                                   self.left.count(other), self.inverse + top * ld + top, ld,
                                   &columns[self.left.rows[top], 0], stride, 0)
                    for p in range(other, self.n_outputs):
                        i = self.left.first[p]
                        if self.left.count(p):
                            add_transposed(&sums[offsets[p], offsets[other]], size + 1, widths[p],
                                           widths[other], self.left.count(p),
                                           &columns[self.left.rows[i], 0], stride,
                                           pulled + i * stride, stride, 1)
        return gram

    cdef double invert_less_own(self, ptrdiff_t member, double *apart) except? -1 nogil:
        """From Ψ to Ψ⁻¹ less the inverse of each output's own block, with its product in `alpha`.
        Returns the same difference of log determinants."""
        cdef ptrdiff_t ld = self.left.ld, p, i, j
        copy_lower(apart, self.inverse, self.left.n, ld, 1)
        cdef double log_ratio = self.invert(member, self.inverse, self.left.n)
        for p in range(self.n_outputs):
            if self.left.count(p):
                log_ratio -= self.invert(member, apart + self.left.first[p] * (ld + 1),
                                         self.left.count(p))
            for i in range(self.left.first[p], self.left.first[p + 1]):
                for j in range(self.left.first[p], i + 1):
                    self.inverse[i * ld + j] -= apart[i * ld + j]
        self.multiply()
        return log_ratio


cdef void add_transposed(double *C, int ldc, int m, int n, int k, const double *A, int lda,
                         const double *B, int ldb, double kept) noexcept nogil:
    """C (m, n) = kept C + Aᵀ B, for A (k, m) and B (k, n)."""
    cdef double one = 1
    dgemm(b"N", b"T", &n, &m, &k, &one, <double *>B, &ldb, <double *>A, &lda, &kept, C, &ldc)
