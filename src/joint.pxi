# The covariance of one individual's rows of several outputs, and the passes that need its inverse.
#
# The shapes use P outputs, Q terms in each output's kernel, and G knots. Rows of one output have
# that output's own kernel. Rows i and j of the outputs p and r have the covariance
#
#     Σ_q Σ_s R[p, q, r, s] φ_iq · φ_js,
#
# where φ_iq (G) is the square root of the term q at row i. Individuals differ in which outputs they
# have, so each is taken alone, and the vectors run along its rows.
#
# Individuals often share their inputs. The distinct rows of them all then make a table, which is
# treated as one long individual: its covariances are computed once, and each individual looks up
# its own.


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
    cdef ptrdiff_t longest, n_occasions

    def __init__(self, starts, counts, x, features, places, amplitudes, noise, loadings, occasions):
        self.starts, self.counts, self.amplitudes = starts, counts, amplitudes
        self.x, self.features, self.places = x, features, places
        self.noise, self.loadings, self.occasions = noise, loadings, occasions
        if (not starts.shape == counts.shape == amplitudes.shape
                or not len(x) == len(places) == len(noise) == len(loadings) == len(occasions)
                or min(starts.min(initial=0), counts.min(initial=0), places.min(initial=0)) < 0
                or occasions.min(initial=0) < 0
                or (starts + counts).max(initial=0) > len(x)
                or places.max(initial=-1) >= len(features)):
            raise ValueError("the arrays do not match the counts")
        self.longest = counts.sum(axis=1).max(initial=0)
        self.n_occasions = occasions.max(initial=-1) + 1


cdef class Gathered:
    """The rows of the individual in hand, output by output, with a column for each."""

    cdef OutputRows source
    cdef ptrdiff_t n, ld, n_outputs, depth  # The depth is G Q.
    cdef int64_t[::1] first  # (P + 1): where each output begins
    cdef int64_t[::1] rows, outputs, places  # (n): each one's row in the source, and so on
    cdef double *amplitudes  # (n)
    cdef double *x  # (d, ld)
    cdef double *features  # (G Q, ld)
    cdef list memory

    def __init__(self, OutputRows source):
        self.source, self.memory = source, []
        self.n_outputs = source.counts.shape[1]
        self.depth = source.features.shape[1] * source.features.shape[2]
        self.first = np.zeros(self.n_outputs + 1, np.int64)
        self.rows, self.outputs, self.places = np.zeros((3, source.longest + 1), np.int64)
        cdef ptrdiff_t ld = padded(source.longest)
        self.amplitudes = allocate(self.memory, ld)
        self.x = allocate(self.memory, source.x.shape[1] * ld)
        self.features = allocate(self.memory, self.depth * ld)

    cdef void load(self, ptrdiff_t member) noexcept nogil:
        """All but the features, which some passes do not need."""
        cdef ptrdiff_t p, i, k, row
        for p in range(self.n_outputs):
            self.first[p + 1] = self.first[p] + self.source.counts[member, p]
        self.n = self.first[self.n_outputs]
        self.ld = padded(self.n)
        for p in range(self.n_outputs):
            for i in range(self.first[p], self.first[p + 1]):
                row = self.source.starts[member, p] + i - self.first[p]
                self.rows[i] = row
                self.outputs[i] = p
                self.places[i] = self.source.places[row]
                self.amplitudes[i] = self.source.amplitudes[member, p]
                for k in range(self.source.x.shape[1]):
                    self.x[k * self.ld + i] = self.source.x[row, k]

    cdef void load_features(self) noexcept nogil:
        cdef ptrdiff_t ld = self.ld, depth = self.depth, i, k
        cdef const double *features
        cdef double *column
        cdef double amplitude
        for i in range(self.n):
            features = self.features_of(i)
            amplitude = self.amplitudes[i]
            column = self.features + i
            for k in range(depth):
                column[k * ld] = amplitude * features[k]

    cdef inline const double *features_of(self, ptrdiff_t i) noexcept nogil:
        """(G Q): one row's, without its amplitude."""
        return &self.source.features[self.places[i], 0, 0]

    cdef inline ptrdiff_t count(self, ptrdiff_t p) noexcept nogil:
        return self.first[p + 1] - self.first[p]

    cdef inline Points points(self, ptrdiff_t p) noexcept nogil:
        return Points(self.x + self.first[p], self.count(p), self.ld)


cdef inline ptrdiff_t padded(ptrdiff_t n) noexcept nogil:
    """Whole vectors, with a spare one. An odd number of them spreads a column over the cache."""
    return ((n // MAGMA_MAX_LANES + 2) | 1) * MAGMA_MAX_LANES


cdef class CrossCovariance:
    """Between rows of different outputs: those loaded in `left`, and those in `right`."""

    cdef Gathered left, right
    cdef const double[:, :, :, ::1] terms
    cdef ptrdiff_t n_terms, n_knots
    cdef list memory
    cdef double *block  # (G Q, n), or its transpose: one output's features
    cdef double *weights  # (Q, ld)
    cdef double *mixed  # (G Q, ld)

    def __init__(self, terms, Gathered left, Gathered right):
        self.terms, self.left, self.right, self.memory = terms, left, right, []
        self.n_knots = left.source.features.shape[1]
        self.n_terms = left.source.features.shape[2]
        if terms.shape != (left.n_outputs, self.n_terms) * 2:
            raise ValueError("the correlations do not match the rows")
        cdef ptrdiff_t ld = padded(right.source.longest)
        self.block = allocate(self.memory, left.depth * left.source.longest)
        self.weights = allocate(self.memory, self.n_terms * ld)
        self.mixed = allocate(self.memory, left.depth * ld)

    cdef void assemble(self, double *out, int shape) noexcept nogil:
        """The rows of `out` lie as far apart as the right ones'. It spoils each output's own block."""
        cdef ptrdiff_t ld = self.right.ld, depth = self.left.depth, p, k, top, size, n_columns
        self.left.load_features()
        if self.right is not self.left:
            self.right.load_features()
        for p in range(self.left.n_outputs):
            top, size = self.left.first[p], self.left.count(p)
            n_columns = top if shape == LOWER else self.right.n
            if size == 0 or n_columns == 0:
                continue
            self.mix(p, n_columns)
            for k in range(depth):
                memcpy(self.block + k * size, self.left.features + k * self.left.ld + top,
                       size * sizeof(double))
            variant.mix_rows(out + top * ld, ld, size, n_columns, self.block, self.mixed, ld, depth,
                             False)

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

    cdef void differentiate(self, const double *W, double[:, :, :, ::1] sums) noexcept nogil:
        """After `assemble`, with the same rows on both sides: add Σ_ij W_ij φ_iq · φ_js to
        sums[p, q, r, s], over the rows i of the output p and j of each earlier output r."""
        cdef ptrdiff_t n_terms = self.n_terms, depth = self.left.depth, ld = self.left.ld
        cdef ptrdiff_t p, top, size, i, j, k, q, s, other
        cdef const double *features
        cdef double amplitude, slope
        for p in range(self.left.n_outputs):
            top, size = self.left.first[p], self.left.count(p)
            if size == 0 or top == 0:
                continue
            amplitude = self.left.amplitudes[top]
            for i in range(size):
                features = self.left.features_of(top + i)
                for k in range(depth):
                    self.block[i * depth + k] = amplitude * features[k]
            variant.mix_rows(self.mixed, ld, depth, top, self.block, W + top * ld, ld, size, False)
            for q in range(n_terms):
                for s in range(n_terms):
                    variant.column_dots(self.weights, self.n_knots, top, self.mixed + q * ld,
                                        self.left.features + s * ld, n_terms * ld)
                    for other in range(p):
                        slope = 0
                        for j in range(self.left.first[other], self.left.first[other + 1]):
                            slope += self.weights[j]
                        sums[p, q, other, s] += slope


cdef Gathered table_of(OutputRows source, counts):
    """The distinct rows as one individual, with counts[p] of the output p. A row's place among the
    features is its place there."""
    size = source.features.shape[0]
    if counts.shape != (source.counts.shape[1],) or counts.sum() != size:
        raise ValueError("the table does not match the rows")
    starts = counts.cumsum() - counts
    places = np.arange(size)
    zeros = np.zeros(size)
    cdef Gathered table = Gathered(OutputRows(
        starts[None], counts[None], zeros[:, None], np.asarray(source.features), places,
        np.ones((1, len(counts))), zeros, zeros, places,
    ))
    table.load(0)
    return table


cdef class CrossTable:
    """The covariances between different outputs, over two tables of distinct rows. With the shape
    LOWER those are one table, and the individuals can also add matrices to `sums`."""

    cdef Gathered left, right
    cdef CrossCovariance cross
    cdef int shape
    cdef double *covariances  # (T, ld)
    cdef double *sums  # (T, ld)
    cdef list memory

    def __init__(self, terms, Gathered left, Gathered right, int shape):
        self.left, self.right, self.shape, self.memory = left, right, shape, []
        self.cross = CrossCovariance(terms, left, right)
        self.covariances = borrow(self.memory, left.n * right.ld, False)
        if shape == LOWER:
            self.sums = borrow(self.memory, left.n * right.ld, True)
        with nogil:
            self.cross.assemble(self.covariances, shape)

    cdef void look_up(self, Gathered left, Gathered right, double *out) noexcept nogil:
        """As `CrossCovariance.assemble`, for one individual's rows."""
        cdef const int64_t *places = &right.places[0]
        cdef const double *amplitudes = right.amplitudes
        cdef const double *entries
        cdef double *row
        cdef double amplitude
        cdef ptrdiff_t i, j, n_columns
        for i in range(left.n):
            entries = self.covariances + left.places[i] * self.right.ld
            row = out + i * right.ld
            amplitude = left.amplitudes[i]
            n_columns = left.first[left.outputs[i]] if self.shape == LOWER else right.n
            for j in range(n_columns):
                row[j] = amplitude * amplitudes[j] * entries[places[j]]

    cdef void add(self, Gathered own, const double *matrix, const double *weights) noexcept nogil:
        """Add the blocks of one individual's matrix on and below the diagonal to `sums`, with each
        row and column multiplied by its weight."""
        cdef const int64_t *places = &own.places[0]
        cdef const double *row
        cdef double *entries
        cdef double weight
        cdef ptrdiff_t i, j
        for i in range(own.n):
            entries = self.sums + places[i] * self.right.ld
            row = matrix + i * own.ld
            weight = weights[i]
            for j in range(own.first[own.outputs[i] + 1]):
                entries[places[j]] += weight * weights[j] * row[j]


cdef class JointCovariance:
    """Between an individual's rows in `left` and its rows in `right`, for one thread.

    `kernels` has each output's program and values, as `Evaluator` takes them. `terms` (P, Q, P, Q)
    and `noise` (P, P) are the correlations.
    """

    cdef Gathered left, right
    cdef CrossCovariance cross
    cdef CrossTable table  # or None, if each individual's covariances are computed afresh
    cdef object terms
    cdef const double[:, ::1] noise
    cdef ptrdiff_t n_members, n_outputs, n_terms, n_knots
    cdef list evaluators, memory
    cdef void **kernels  # the evaluators, which a list would not give without the GIL
    cdef double *own  # (n, ld): one output's own covariances

    def __init__(self, kernels, terms, noise, OutputRows left, OutputRows right):
        self.terms, self.noise, self.memory = terms, noise, []
        self.n_members, self.n_outputs = left.counts.shape[0], len(kernels)
        self.n_knots, self.n_terms = left.features.shape[1], left.features.shape[2]
        if noise.shape != (self.n_outputs, self.n_outputs):
            raise ValueError("the correlations do not match the rows")
        self.check(kernels, left)
        self.check(kernels, right)
        self.left = Gathered(left)
        self.right = self.left if right is left else Gathered(right)
        self.cross = CrossCovariance(terms, self.left, self.right)

        cdef ptrdiff_t p
        self.evaluators = [
            Evaluator(program, values, padded(max(left.longest, right.longest)))
            for program, values in kernels
        ]
        self.kernels = <void **>allocate(self.memory, self.n_outputs)
        for p in range(self.n_outputs):
            self.kernels[p] = <void *>self.evaluators[p]
        self.own = allocate(self.memory, (np.max(left.counts, initial=0) + 1) * padded(right.longest))

    cdef check(self, kernels, OutputRows rows):
        cdef Program program
        if (rows.counts.shape[0] != self.n_members or rows.counts.shape[1] != self.n_outputs
                or rows.features.shape[1] != self.n_knots or rows.features.shape[2] != self.n_terms):
            raise ValueError("the rows do not match each other")
        for program, values in kernels:
            if program.kernel.n_dims != rows.x.shape[1] or len(values) not in (1, self.n_members):
                raise ValueError("the inputs or the values do not match the program")

    def tabulate(self, left_counts, right_counts):
        """Compute the covariances of the distinct rows, for `matrix` to look up. Each side has so
        many (P) of each output."""
        cdef Gathered left = table_of(self.left.source, left_counts)
        cdef Gathered right = table_of(self.right.source, right_counts)
        self.table = CrossTable(self.terms, left, right, FULL)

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
        cdef ptrdiff_t ld = self.right.ld, p, i
        if self.table is None:
            self.cross.assemble(out, shape)
        else:
            self.table.look_up(self.left, self.right, out)
        for p in range(self.n_outputs):
            # A kernel writes past the end of its rows, so it gets a matrix of its own.
            self.assemble_own(member, p, shape)
            for i in range(self.left.count(p)):
                memcpy(out + (self.left.first[p] + i) * ld + self.right.first[p], self.own + i * ld,
                       self.right.count(p) * sizeof(double))
        return 0

    cdef int assemble_own(self, ptrdiff_t member, ptrdiff_t p, int shape) except -1 nogil:
        """Put the covariances of the output p in `own`."""
        (<Evaluator>self.kernels[p]).select(member, 1)
        return (<Evaluator>self.kernels[p]).assemble(self.left.points(p), self.right.points(p), shape,
                                                     1, self.own, self.right.ld)


cdef enum:
    PIVOTS = 16  # that are swept together
    STRIP = 8  # rows that are updated together


cdef class Sweeper:
    """The sweep operator, by blocks of pivots. It takes the lower triangle of

        [Ψ   ]        to        [−Ψ⁻¹      ]        where α = Ψ⁻¹ r.
        [rᵀ 0]                  [ αᵀ  −rᵀα]

    All but a little of its work is in `mix_rows`. That makes it two or three times as fast as
    LAPACK's factor and inverse, on the tens or hundreds of rows that an individual has.
    """

    cdef double *taken  # (PIVOTS, ld): the pivots' rows
    cdef double *white  # (PIVOTS, ld): the same, whitened
    cdef double *root  # (PIVOTS, PIVOTS): L⁻ᵀ, for the factor L of the pivots' own block
    cdef double *coefficients  # (PIVOTS, STRIP)
    cdef list memory

    def __init__(self, ptrdiff_t longest):
        self.memory = []
        self.taken = allocate(self.memory, PIVOTS * padded(longest))
        self.white = allocate(self.memory, PIVOTS * padded(longest))
        self.root = allocate(self.memory, PIVOTS * PIVOTS)
        self.coefficients = allocate(self.memory, PIVOTS * STRIP)

    cdef double sweep(self, double *A, ptrdiff_t n, ptrdiff_t ld) noexcept nogil:
        """A has n + 1 rows, and is spoiled above its diagonal. Returns log|Ψ|, or NaN if Ψ is not
        positive definite."""
        cdef ptrdiff_t first = 0, size
        cdef double log_det = 0
        while first < n:
            size = min(<ptrdiff_t>PIVOTS, n - first)
            log_det += self.factor(A + first * (ld + 1), size, ld)
            if not -INFINITY < log_det < INFINITY:
                return NAN
            self.take(A, n + 1, ld, first, size)
            variant.mix_rows(self.white, ld, size, n + 1, self.root, self.taken, ld, size, False)
            self.subtract(A, n + 1, ld, size)
            first += size
        return log_det

    cdef double factor(self, double *block, ptrdiff_t size, ptrdiff_t ld) noexcept nogil:
        """Fill `root` (size, size), and return the block's log determinant. Each row in turn is
        eliminated from the later ones, which spoils the block."""
        cdef double column[PIVOTS]
        cdef double *root = self.root
        cdef double *row
        cdef double log_det = 0, scale, entry
        cdef ptrdiff_t i, j, k
        clear(root, size * size)
        for k in range(size):
            log_det += log(block[k * ld + k])
            scale = 1 / sqrt(block[k * ld + k])
            for i in range(k + 1, size):
                column[i] = scale * block[i * ld + k]
            for i in range(k + 1, size):
                row = block + i * ld
                for j in range(k + 1, i + 1):
                    row[j] -= column[i] * column[j]
            root[k * size + k] = 1
            for i in range(k + 1):
                row = root + i * size
                entry = scale * row[k]
                row[k] = entry
                for j in range(k + 1, size):
                    row[j] -= entry * column[j]
        return log_det

    cdef void take(self, double *A, ptrdiff_t n, ptrdiff_t ld, ptrdiff_t first,
                   ptrdiff_t size) noexcept nogil:
        """Move the pivots' rows and columns to `taken`, with −I for their own block. One
        subtraction then gives every part of the swept matrix its value."""
        cdef double *taken = self.taken
        cdef double *row
        cdef ptrdiff_t i, k
        for k in range(size):
            row = A + (first + k) * ld
            memcpy(taken + k * ld, row, first * sizeof(double))
            clear(row, first + size)
            clear(taken + k * ld + first, size)
            taken[k * ld + first + k] = -1
        for i in range(first + size, n):
            row = A + i * ld + first
            for k in range(size):
                taken[k * ld + i] = row[k]
                row[k] = 0

    cdef void subtract(self, double *A, ptrdiff_t n, ptrdiff_t ld, ptrdiff_t size) noexcept nogil:
        """A −= whiteᵀ white, on the lower triangle."""
        cdef double *coefficients = self.coefficients
        cdef const double *white = self.white
        cdef ptrdiff_t top = 0, height, i, k
        while top < n:
            height = min(<ptrdiff_t>STRIP, n - top)
            for k in range(size):
                for i in range(height):
                    coefficients[k * height + i] = -white[k * ld + top + i]
            variant.mix_rows(A + top * ld, ld, height, top + height, coefficients, white, ld, size, True)
            top += height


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
