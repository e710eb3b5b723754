# How the mean process reaches a pass: functions of the inputs, and covariances made of them.


cdef class Features:
    """`size` functions of the inputs. Build one with `table`, `local` or `chebyshev`."""

    cdef readonly ptrdiff_t size
    cdef const double[:, ::1] entries
    cdef const int32_t[::1] index
    cdef const double[::1] fraction
    cdef bint indexed, interpolated, is_local, is_chebyshev, combined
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
        """As a table of the identity: row j is at a node, or between two. Only `pool` and
        `MeanCovariance.on_nodes` take these."""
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

    cdef ptrdiff_t work_rows(self) noexcept:
        return 1 + (self.entries.shape[0] if self.combined else 0)

    cdef void load(self, Batch batch, const Spans *spans, double *out, double *work) noexcept nogil:
        """out (size, n), zero in the padding."""
        if self.is_chebyshev:
            self.load_series(batch, out, work)
            return
        cdef ptrdiff_t j, c, stride = batch.stride, size = self.size
        cdef int l, width = batch.width
        cdef const double *row
        cdef double share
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
                    share = self.fraction[spans.start[l] + j]
                    for c in range(size):
                        out[c * stride + j * width + l] = row[c] + share * (row[size + c] - row[c])
                else:
                    for c in range(size):
                        out[c * stride + j * width + l] = row[c]

    cdef void load_series(self, Batch batch, double *out, double *work) noexcept nogil:
        cdef double *polynomials = work + batch.stride if self.combined else out
        cdef int degree = self.entries.shape[0] if self.combined else self.size
        cdef int count = batch.n * batch.width, stride = batch.stride, j
        cdef double scale = 1 / self.half_width
        for j in range(count):
            work[j] = (batch.inputs[j] - self.centre) * scale
            polynomials[j] = 1
        batch.blank_columns(polynomials, 1)
        variant.chebyshev(work, count, degree, polynomials, stride)
        if self.combined:
            combine_rows(batch, out, self.size, &self.entries[0, 0], polynomials, degree, 0)


cdef void combine_rows(Batch batch, double *out, int size, const double *coefficients,
                       const double *rows, int depth, double keep) noexcept nogil:
    """out (size, n) = keep · out + coefficients (depth, size)ᵀ rows (depth, n). The lanes share
    their coefficients, so this is one plain product."""
    cdef int count = batch.n * batch.width, stride = batch.stride
    cdef double one = 1
    dgemm(b"N", b"T", &count, &size, &depth, &one, <double *>rows, &stride,
          <double *>coefficients, &size, &keep, out, &stride)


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
        """Looked up in its matrix on the nodes, which is quicker than a product of many features.
        Only `score` takes this."""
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
    cdef double *features  # (size, n)
    cdef double *matrix  # (n, n)

    def __init__(self, MeanCovariance covariance, Batch batch):
        self.batch, self.covariance, self.source = batch, covariance, covariance.features
        if covariance.program is not None:
            self.prior = Evaluator(covariance.program, covariance.values, batch.row_capacity)
        self.features = batch.rows(0 if self.source.is_local else self.source.size)
        self.matrix = batch.square()

    cdef int load(self) except -1 nogil:
        """Fill `features` and the lower triangle of `matrix`."""
        if self.source.is_local:
            self.look_up()
        else:
            self.source.load(self.batch, &self.batch.spans, self.features, NULL)
            self.between(self.batch.points, self.features, LOWER, self.matrix)
        self.batch.blank_rows(self.matrix, 0)
        return 0

    cdef void look_up(self) noexcept nogil:
        cdef ptrdiff_t i, j, size = self.source.size
        cdef int l, width = self.batch.width
        cdef const int32_t *node
        cdef const double *share
        cdef const double *row
        cdef const double *at
        cdef double *out
        cdef double low, high
        for l in range(self.batch.size):
            node = &self.source.index[self.batch.spans.start[l]]
            for i in range(self.batch.spans.count[l]):
                row, out = &self.covariance.table[node[i], 0], self.matrix + i * self.batch.stride + l
                if not self.source.interpolated:
                    for j in range(i + 1):
                        out[j * width] = row[node[j]]
                    continue
                share = &self.source.fraction[self.batch.spans.start[l]]
                for j in range(i + 1):
                    at = row + node[j]
                    low = at[0] + share[i] * (at[size] - at[0])
                    high = at[1] + share[i] * (at[size + 1] - at[1])
                    out[j * width] = low + share[j] * (high - low)

    cdef int between(self, Points a, const double *features, int shape, double *out) except -1 nogil:
        """out (a.n, n): the covariance of other points, with their features, and the batch's."""
        cdef ptrdiff_t ld = self.batch.ld, stride = self.batch.stride, n = self.batch.n, i, j
        cdef ptrdiff_t first = self.covariance.masked, middle = self.covariance.n_negative
        cdef int l, width = self.batch.width
        if self.prior is None:
            clear(out, a.n * stride)
        else:
            self.prior.assemble(a, self.batch.points, shape, width, out, ld)
        for i in range(a.n if self.covariance.masked else 0):
            for j in range(n):
                for l in range(width):
                    if features[i * width + l] == 0 or self.features[j * width + l] == 0:
                        out[i * stride + j * width + l] = 0
        if middle > first:
            self.batch.algebra.product(out, a.n, n, middle - first, ld, -1, features + first * stride,
                                       self.features + first * stride, True, shape)
        self.batch.algebra.product(out, a.n, n, self.source.size - middle, ld, 1,
                                   features + middle * stride, self.features + middle * stride,
                                   True, shape)
        return 0
