# The covariance of one individual's rows of several outputs.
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
