# How the mean process reaches a pass: functions of the inputs, and covariances made of them.


cdef class Features:
    """`size` functions of the inputs. Build one with `table`, `one_hot` or `chebyshev`."""

    cdef readonly ptrdiff_t size
    cdef const double[:, ::1] entries
    cdef const int32_t[::1] index
    cdef bint indexed, is_one_hot, is_chebyshev, combined
    cdef double centre, half_width

    @staticmethod
    def table(entries, index=None):
        """Row j has entries[index[j]]; without an index, entries has the pass's rows in order."""
        cdef Features self = Features()
        self.entries, self.size = entries, entries.shape[1]
        if index is not None:
            self.index, self.indexed = index, True
        return self

    @staticmethod
    def one_hot(index, size):
        """Row j is node index[j]. Only `pool` takes these."""
        cdef Features self = Features()
        self.index, self.size, self.is_one_hot = index, size, True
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
        cdef ptrdiff_t j, c, stride = batch.stride
        cdef int l, width = batch.width
        cdef const double *row
        for j in range(spans.n if self.size else 0):
            for l in range(width):
                if j >= spans.count[l]:
                    for c in range(self.size):
                        out[c * stride + j * width + l] = 0
                    continue
                row = &self.entries[
                    self.index[spans.start[l] + j] if self.indexed else spans.local[l] + j, 0
                ]
                for c in range(self.size):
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
    """k0(a, b) - f(a)·f(b) + g(a)·g(b), where f is the first `n_negative` features, g the rest."""

    cdef Program program
    cdef object values
    cdef Features features
    cdef ptrdiff_t n_negative

    def __init__(self, Program program, values, Features features, ptrdiff_t n_negative):
        self.program, self.values = program, values[None]
        self.features, self.n_negative = features, n_negative


cdef bint runs_in_python(MeanCovariance covariance):
    return covariance is not None and covariance.program.callback is not None


cdef class MeanBlock:
    """A MeanCovariance on the batch in hand."""

    cdef Batch batch
    cdef Evaluator prior
    cdef Features source
    cdef ptrdiff_t n_negative, n_positive
    cdef double *features  # (size, n)
    cdef double *matrix  # (n, n)

    def __init__(self, MeanCovariance covariance, Batch batch):
        self.batch, self.source = batch, covariance.features
        self.prior = Evaluator(covariance.program, covariance.values, batch.row_capacity)
        self.n_negative = covariance.n_negative
        self.n_positive = self.source.size - self.n_negative
        self.features = batch.rows(self.source.size)
        self.matrix = batch.square()

    cdef int load(self) except -1 nogil:
        """Fill `features` and the lower triangle of `matrix`."""
        self.source.load(self.batch, &self.batch.spans, self.features, NULL)
        self.between(self.batch.points, self.features, LOWER, self.matrix)
        self.batch.blank_rows(self.matrix, 0)
        return 0

    cdef int between(self, Points a, const double *features, int shape, double *out) except -1 nogil:
        """out (a.n, n): the covariance of other points, with their features, and the batch's."""
        cdef ptrdiff_t ld = self.batch.ld, skip = self.n_negative * self.batch.stride
        self.prior.assemble(a, self.batch.points, shape, self.batch.width, out, ld)
        self.batch.algebra.product(out, a.n, self.batch.n, self.n_negative, ld, -1, features,
                                   self.features, True, shape)
        self.batch.algebra.product(out, a.n, self.batch.n, self.n_positive, ld, 1, features + skip,
                                   self.features + skip, True, shape)
        return 0
