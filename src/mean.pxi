# How the mean process reaches a pass: functions of the inputs, and covariances made of them.

cdef int STRETCH = 256  # doubles


cdef struct Rows:
    # Some rows of each of a batch's individuals: their own, or their targets.
    const Spans *spans
    Points points
    double *features  # (size, n), for a MeanBlock


cdef class Features:
    """`size` functions of the inputs. Build one with `table`, `local`, `chebyshev` or `pieces`."""

    cdef readonly ptrdiff_t size
    cdef const double[:, ::1] entries
    cdef const int32_t[::1] index
    cdef const double[::1] fraction
    cdef bint indexed, interpolated, is_local, is_chebyshev, is_pieces, combined
    cdef double centre, half_width

    @staticmethod
    def table(entries, index=None, fraction=None):
        """Row j has entries[index[j]], moved a fraction of the way to the next entries. Without an
        index, entries has the pass's rows in order."""
        cdef Features self = Features()
        self.entries, self.size = entries, entries.shape[1]
        if index is not None:
            self.index, self.indexed = index, True
        if fraction is not None:
            self.fraction, self.interpolated = fraction, True
        return self

    @staticmethod
    def local(size, index, fraction=None):
        """As a table of the identity: row j is at a node, or between two."""
        cdef Features self = Features.table(np.empty((0, size)), index, fraction)
        self.is_local = True
        return self

    @staticmethod
    def chebyshev(centre, half_width, size, coefficients=None):
        """The first `size` Chebyshev polynomials, or the series in coefficients (size, series)."""
        cdef Features self = Features()
        self.centre, self.half_width, self.size, self.is_chebyshev = centre, half_width, size, True
        if coefficients is not None:
            self.entries, self.size, self.combined = coefficients, coefficients.shape[1], True
        return self

    @staticmethod
    def pieces(centre, half_width, ptrdiff_t n_pieces):
        """The first Chebyshev polynomials on each of so many equal pieces, for dense pooling alone."""
        cdef Features self = Features()
        if n_pieces < 1:
            raise ValueError("there must be a piece")
        self.centre, self.half_width, self.is_pieces = centre, half_width, True
        self.size = n_pieces * PIECE_SIZE
        return self

    cdef double *allocate_work(self, Batch batch) except NULL:
        if self.is_pieces:
            raise ValueError("features on pieces serve only the dense solver's pooling")
        cdef ptrdiff_t rows = 1 + (self.entries.shape[0] if self.combined else 0)
        return allocate(batch.memory, self.is_chebyshev * rows * (STRETCH + MAGMA_MAX_LANES))

    cdef void load(self, Batch batch, const Rows *rows, double *out, double *work) noexcept nogil:
        """out (size, n), zero in the padding."""
        if self.is_chebyshev:
            self.load_series(batch, rows, out, work)
        elif self.is_local:
            self.load_hats(batch, rows.spans, out)
        else:
            self.load_table(batch, rows.spans, out)

    cdef void load_hats(self, Batch batch, const Spans *spans, double *out) noexcept nogil:
        cdef ptrdiff_t j, row
        cdef int l
        cdef double *at
        clear(out, self.size * batch.stride)
        for l in range(batch.size):
            for j in range(spans.count[l]):
                row = spans.start[l] + j
                at = out + self.index[row] * batch.stride + j * batch.width + l
                at[0] = 1
                if self.interpolated:
                    at[0], at[batch.stride] = 1 - self.fraction[row], self.fraction[row]

    cdef void load_table(self, Batch batch, const Spans *spans, double *out) noexcept nogil:
        cdef ptrdiff_t j, c, stride = batch.stride, size = self.size
        cdef int l, width = batch.width
        cdef const double *row
        cdef double fraction, rise
        for j in range(spans.n if self.size else 0):
            for l in range(width):
                if j >= spans.count[l]:
                    for c in range(self.size):
                        out[c * stride + j * width + l] = 0
                    continue
                row = &self.entries[
                    self.index[spans.start[l] + j] if self.indexed else spans.local[l] + j, 0
                ]
                if self.interpolated:
                    fraction = self.fraction[spans.start[l] + j]
                    for c in range(size):
                        rise = row[size + c] - row[c]
                        out[c * stride + j * width + l] = row[c] + fraction * rise
                else:
                    for c in range(size):
                        out[c * stride + j * width + l] = row[c]

    cdef void load_series(self, Batch batch, const Rows *rows, double *out,
                          double *work) noexcept nogil:
        """A stretch of the rows at a time, so that their polynomials stay in cache."""
        cdef int degree = self.entries.shape[0] if self.combined else self.size
        cdef int total = rows.spans.n * batch.width, last = batch.width - 1, first = 0, count, j
        cdef double scale = 1 / self.half_width
        cdef double *polynomials
        cdef ptrdiff_t stride = STRETCH + MAGMA_MAX_LANES if self.combined else batch.stride
        while first < total:
            count = min(total - first, STRETCH)
            polynomials = work + STRETCH if self.combined else out + first
            for j in range(count):
                work[j] = max(-1, min((rows.points.x[first + j] - self.centre) * scale, 1))
                polynomials[j] = first + j < rows.spans.count[j & last] * batch.width
            variant.chebyshev(work, count, degree, polynomials, stride)
            if self.combined:
                variant.mix_rows(out + first, batch.stride, self.size, count, &self.entries[0, 0],
                                 polynomials, stride, degree, False)
            first += count


cdef class MeanCovariance:
    """k0(a, b) − f(a)·f(b) + g(a)·g(b), where f is the first `n_negative` features, and g the rest.

    Without a program there is no k0. If `masked`, the first of f is not a feature but a flag, and
    k0 counts only between points that both have it.
    """

    cdef Program program
    cdef object values
    cdef Features features
    cdef ptrdiff_t n_negative
    cdef bint masked
    cdef const double[:, ::1] table

    def __init__(self, Features features, Program program=None, values=None,
                 ptrdiff_t n_negative=0, bint masked=False):
        self.program, self.values = program, None if program is None else values[None]
        self.features, self.n_negative, self.masked = features, n_negative, masked

    @staticmethod
    def on_nodes(matrix, Features local):
        """Looked up in its matrix on the nodes, which is quicker than a product of many features."""
        cdef MeanCovariance self = MeanCovariance(local)
        self.table = matrix
        return self


cdef bint runs_in_python(MeanCovariance covariance):
    return (covariance is not None and covariance.program is not None
            and covariance.program.callback is not None)


cdef class MeanBlock:
    """A MeanCovariance on the batch in hand."""

    cdef Batch batch
    cdef MeanCovariance covariance
    cdef Evaluator prior
    cdef Features source
    cdef Rows own
    cdef double *work
    cdef double *matrix  # (n, n)

    def __init__(self, MeanCovariance covariance, Batch batch, bint only_diagonal=False):
        self.batch, self.covariance, self.source = batch, covariance, covariance.features
        if covariance.program is not None:
            self.prior = Evaluator(covariance.program, covariance.values, batch.row_capacity)
        self.own.features, self.work = self.allocate_features(), self.source.allocate_work(batch)
        self.matrix = batch.rows(1) if only_diagonal else batch.square()

    cdef double *allocate_features(self) except NULL:
        return self.batch.rows(0 if self.source.is_local else self.source.size)

    cdef void load_features(self, Rows *rows, const Spans *spans, Points points) noexcept nogil:
        rows.spans, rows.points = spans, points
        if not self.source.is_local:
            self.source.load(self.batch, rows, rows.features, self.work)

    cdef int load(self) except -1 nogil:
        """Fill the lower triangle of `matrix`."""
        self.load_features(&self.own, &self.batch.spans, self.batch.points)
        self.between(&self.own, &self.own, LOWER, self.matrix)
        self.batch.blank_rows(self.matrix, 0)
        return 0

    cdef int load_diagonal(self, double *out) except -1 nogil:
        self.load_features(&self.own, &self.batch.spans, self.batch.points)
        return self.diagonal(&self.own, out, self.matrix)

    cdef int between(self, const Rows *a, const Rows *b, int shape, double *out) except -1 nogil:
        """out (a.n, b.n): the covariance of two sets of rows whose features are loaded."""
        cdef ptrdiff_t ld = self.batch.ld, stride = self.batch.stride, i, j
        cdef ptrdiff_t m = a.points.n, n = b.points.n
        cdef ptrdiff_t first = self.covariance.masked, middle = self.covariance.n_negative
        cdef int l, width = self.batch.width
        if self.prior is None:
            clear(out, m * stride)
        else:
            self.prior.assemble(a.points, b.points, shape, width, out, ld)
        if self.source.is_local:
            self.look_up(a.spans, b.spans, shape, out)
            return 0
        for i in range(m if self.covariance.masked else 0):
            for j in range(n):
                for l in range(width):
                    if a.features[i * width + l] == 0 or b.features[j * width + l] == 0:
                        out[i * stride + j * width + l] = 0
        if middle > first:
            self.batch.algebra.product(out, m, n, middle - first, ld, -1, a.features + first * stride,
                                       b.features + first * stride, True, shape)
        self.batch.algebra.product(out, m, n, self.source.size - middle, ld, 1,
                                   a.features + middle * stride, b.features + middle * stride,
                                   True, shape)
        return 0

    cdef int diagonal(self, const Rows *a, double *out, double *spare) except -1 nogil:
        cdef ptrdiff_t first = self.covariance.masked, middle = self.covariance.n_negative, at
        cdef ptrdiff_t count = a.points.n * self.batch.width, stride = self.batch.stride
        clear(out, stride)
        if self.source.is_local:
            self.look_up(a.spans, a.spans, DIAGONAL, out)
            return 0
        if self.prior is not None:
            self.prior.assemble(a.points, a.points, DIAGONAL, self.batch.width, out, self.batch.ld)
        variant.column_dots(spare, middle - first, count, a.features + first * stride,
                            a.features + first * stride, stride)
        for at in range(count):
            out[at] = (out[at] * a.features[at] if first else out[at]) - spare[at]
        variant.column_dots(spare, self.source.size - middle, count, a.features + middle * stride,
                            a.features + middle * stride, stride)
        for at in range(count):
            out[at] += spare[at]
        return 0

    cdef void look_up(self, const Spans *a, const Spans *b, int shape, double *matrix) noexcept nogil:
        cdef ptrdiff_t i, j, first, end, size = self.source.size
        cdef int l, width = self.batch.width
        cdef const int32_t *node
        cdef const double *fraction
        cdef const double *row
        cdef const double *at
        cdef double *out
        cdef double low, high, own
        for l in range(self.batch.size):
            node = &self.source.index[b.start[l]]
            for i in range(a.count[l]):
                row = &self.covariance.table[self.source.index[a.start[l] + i], 0]
                first, end = i if shape == DIAGONAL else 0, b.count[l] if shape == FULL else i + 1
                out = matrix + l + (0 if shape == DIAGONAL else i * self.batch.stride)
                if not self.source.interpolated:
                    for j in range(first, end):
                        out[j * width] = row[node[j]]
                    continue
                fraction = &self.source.fraction[b.start[l]]
                own = self.source.fraction[a.start[l] + i]
                for j in range(first, end):
                    at = row + node[j]
                    low = at[0] + own * (at[size] - at[0])
                    high = at[1] + own * (at[size + 1] - at[1])
                    out[j * width] = low + fraction[j] * (high - low)


cdef void load_columns(Batch batch, Features features, double *out, double *work) noexcept nogil:
    """out = [features, covariates, outputs], with no features if they are None."""
    cdef Rows rows = Rows(&batch.spans, batch.points, NULL)
    if features is not None:
        features.load(batch, &rows, out, work)
        out += features.size * batch.stride
    batch.load_covariates(out)
    batch.load_outputs(out + batch.n_covariates * batch.stride)
