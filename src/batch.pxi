# Moving individuals into the interleaved layout, and factoring their covariances.


class FactorError(ArithmeticError):
    """A covariance is not positive definite; args[0] is the individual's place in the pass."""


cdef struct Spans:
    # Where each lane's rows lie. `local` counts rows in the order of the pass.
    int64_t start[MAGMA_MAX_LANES]
    int64_t local[MAGMA_MAX_LANES]
    int64_t count[MAGMA_MAX_LANES]
    ptrdiff_t n  # the largest count


cdef class Batch:
    """A cursor over individuals: rows starts[i] .. starts[i] + counts[i] of x (N, d) and y (N).

    The counts must not fall. Lanes shorter than the batch are padded with identity in
    covariances and with zeros in right-hand sides, so that they add nothing to any sum.
    """

    cdef const double[:, ::1] x
    cdef const double[::1] y
    cdef const int64_t[::1] starts, counts
    cdef Evaluator own  # the individuals' kernel and noise
    cdef list memory

    cdef const Algebra *algebra
    cdef ptrdiff_t limit  # the longest individual that goes into a lane
    cdef ptrdiff_t longest, row_capacity, square_capacity, rows_done
    cdef ptrdiff_t tile  # matrices of this many columns share the batch's ld
    cdef ptrdiff_t first, n, ld, stride  # stride: the doubles in a row
    cdef int size, width
    cdef Spans spans
    cdef Points points
    cdef double *inputs
    cdef double *previous_inputs
    cdef double *cholesky
    cdef double *inverse
    cdef double *work
    cdef double log_det[MAGMA_MAX_LANES]
    cdef bint repeated  # the same covariances as the batch before: its factor still holds
    cdef bint inverted

    def __init__(self, curves, Program program, values, bint in_python=False, ptrdiff_t tile=0):
        self.x, self.y, self.starts, self.counts = curves
        check_spans(self.starts, self.counts, min(self.x.shape[0], self.y.shape[0]))
        if self.x.shape[1] != program.kernel.n_dims or len(values) not in (1, len(self.counts)):
            raise ValueError("the inputs or the values do not match the program")
        cdef ptrdiff_t i, in_lanes = 0
        self.limit = -1 if in_python or program.callback is not None else lane_limit
        for i in range(self.counts.shape[0]):
            if self.counts[i] < self.longest:
                raise ValueError("individuals must be sorted by length")
            self.longest = self.counts[i]
            if self.longest <= self.limit:
                in_lanes = self.longest
        self.tile = tile
        cdef ptrdiff_t lane_row = (max(in_lanes, tile) + 1) * variant.algebra.width
        self.row_capacity = max(lane_row, max(self.longest, tile) + 3 * MAGMA_MAX_LANES)
        self.square_capacity = max(in_lanes * lane_row, self.longest * self.plain_ld(self.longest))
        self.memory = []
        self.own = Evaluator(program, values, self.row_capacity)
        self.inputs = self.rows(self.x.shape[1])
        self.previous_inputs = self.rows(self.x.shape[1])
        self.cholesky = self.square()

    cdef double *rows(self, ptrdiff_t count) except NULL:
        return allocate(self.memory, count * self.row_capacity)

    cdef double *square(self) except NULL:
        return allocate(self.memory, self.square_capacity)

    cdef int allow_inverse(self) except -1:
        self.inverse, self.work = self.square(), self.square()
        return 0

    cdef ptrdiff_t plain_ld(self, ptrdiff_t n) noexcept nogil:
        # An odd number of cache lines keeps a column's entries in different cache sets.
        return ((max(n, self.tile) + MAGMA_MAX_LANES - 1) // MAGMA_MAX_LANES | 1) * MAGMA_MAX_LANES

    cdef bint advance(self) noexcept nogil:
        """Load the next batch's inputs. False at the end."""
        cdef Spans before = self.spans
        cdef int l
        self.first += self.size
        if self.first >= self.counts.shape[0]:
            return False
        self.algebra = &variant.algebra if self.counts[self.first] <= self.limit else &LAPACK
        self.width, self.size = self.algebra.width, 1
        while (self.size < self.width and self.first + self.size < self.counts.shape[0]
               and self.counts[self.first + self.size] <= self.limit):
            self.size += 1
        self.rows_done = self.locate(&self.spans, self.starts, self.counts, self.rows_done)
        self.n = self.spans.n
        self.ld = self.plain_ld(self.n) if self.width == 1 else max(self.n, self.tile) | 1
        self.stride = self.ld * self.width

        self.inputs, self.previous_inputs = self.previous_inputs, self.inputs
        self.points = self.load_points(self.inputs, self.x, &self.spans)
        self.repeated = not self.own.select(self.first, self.size) and self.first > 0
        for l in range(MAGMA_MAX_LANES):
            self.repeated &= before.count[l] == self.spans.count[l]
        self.repeated = self.repeated and memcmp(
            self.inputs, self.previous_inputs, self.x.shape[1] * self.stride * sizeof(double)
        ) == 0
        return True

    cdef ptrdiff_t locate(self, Spans *spans, const int64_t[::1] starts, const int64_t[::1] counts,
                          ptrdiff_t local) noexcept nogil:
        cdef int l
        spans.n = 0
        for l in range(MAGMA_MAX_LANES):
            spans.start[l] = starts[self.first + l] if l < self.size else 0
            spans.count[l] = counts[self.first + l] if l < self.size else 0
            spans.local[l] = local
            local += spans.count[l]
            spans.n = max(spans.n, spans.count[l])
        return local

    cdef Points load_points(self, double *out, const double[:, ::1] x,
                            const Spans *spans) noexcept nogil:
        cdef ptrdiff_t d
        for d in range(x.shape[1]):
            self.load_row(out + d * self.stride, &x[0, d], x.shape[1], spans)
        return Points(out, spans.n, self.ld)

    cdef void load_row(self, double *out, const double *source, ptrdiff_t step,
                       const Spans *spans) noexcept nogil:
        cdef ptrdiff_t j
        cdef int l, width = self.width
        clear(out, self.stride)
        for l in range(self.size):
            for j in range(spans.count[l]):
                out[j * width + l] = source[(spans.start[l] + j) * step]

    cdef void load_outputs(self, double *out) noexcept nogil:
        self.load_row(out, &self.y[0], 1, &self.spans)

    cdef void blank_columns(self, double *B, ptrdiff_t m) noexcept nogil:
        """Zero the padding in m right-hand sides."""
        cdef ptrdiff_t i, j
        cdef int l
        for l in range(self.width):
            for j in range(self.spans.count[l], self.n):
                for i in range(m):
                    B[i * self.stride + j * self.width + l] = 0

    cdef void blank_rows(self, double *A, double diagonal) noexcept nogil:
        """Zero the padding in a lower triangle, but for the given diagonal."""
        cdef ptrdiff_t i, j
        cdef int l
        for l in range(self.width):
            for i in range(self.spans.count[l], self.n):
                for j in range(i):
                    A[i * self.stride + j * self.width + l] = 0
                A[i * self.stride + i * self.width + l] = diagonal

    cdef void mirror(self, double *A) noexcept nogil:
        cdef ptrdiff_t i, j
        cdef int l, width = self.width
        for i in range(self.n):
            for j in range(i):
                for l in range(width):
                    A[j * self.stride + i * width + l] = A[i * self.stride + j * width + l]

    cdef void add_rows(self, double *to, const double *source, const double *scale, ptrdiff_t m,
                       int shape) noexcept nogil:
        """to += scale (one for each lane) * source, on m rows."""
        cdef ptrdiff_t i
        for i in range(m):
            scaled_row(to + i * self.stride, source + i * self.stride, scale,
                       i + 1 if shape == LOWER else self.n, self.width, 1)

    cdef void scale_rows(self, double *to, const double *source, const double *scale,
                         ptrdiff_t m, int shape) noexcept nogil:
        """to = scale (one for each lane) * source, on m rows."""
        cdef ptrdiff_t i
        for i in range(m):
            scaled_row(to + i * self.stride, source + i * self.stride, scale,
                       i + 1 if shape == LOWER else self.n, self.width, 0)

    cdef int assemble(self) except -1 nogil:
        """Ψ = k(x, x) + σ² I, into `cholesky`."""
        cdef ptrdiff_t i
        cdef int l
        self.own.assemble(self.points, self.points, LOWER, self.width, self.cholesky, self.ld)
        for i in range(self.n):
            for l in range(self.width):
                self.cholesky[i * (self.stride + self.width) + l] += self.own.noise[l]
        return 0

    cdef void factor(self) noexcept nogil:
        self.blank_rows(self.cholesky, 1)
        self.algebra.factor(self.cholesky, self.n, self.ld, self.log_det)
        self.inverted = False

    cdef int factor_own(self) except -1 nogil:
        if not self.repeated:
            self.assemble()
            self.factor()
        return 0

    cdef int require_factor(self) except -1 nogil:
        cdef int l
        for l in range(self.size):
            if isnan(self.log_det[l]):
                with gil:
                    raise FactorError(self.first + l)
        return 0

    cdef void invert(self) noexcept nogil:
        if not self.inverted:
            self.algebra.invert(self.cholesky, self.n, self.ld, self.inverse, self.work)
            self.inverted = True

    cdef inline void solve(self, double *B, ptrdiff_t m, bint transposed) noexcept nogil:
        self.algebra.solve(self.cholesky, self.n, self.ld, B, m, transposed)

    cdef inline void dots(self, double *out, ptrdiff_t m, const double *A,
                          const double *B) noexcept nogil:
        """Each row of A with the same row of B."""
        self.algebra.dots(out, m, self.n, A, self.ld, B, self.ld)

    cdef inline double log_normaliser(self, int l) noexcept nogil:
        return -0.5 * (self.log_det[l] + self.spans.count[l] * LOG_2PI)


cdef inline void scaled_row(double *to, const double *source, const double *scale, ptrdiff_t n,
                            int width, bint add) noexcept nogil:
    cdef double pattern[MAGMA_MAX_LANES]
    cdef double scaled[MAGMA_MAX_LANES]
    cdef ptrdiff_t count = n * width
    cdef int l
    for l in range(MAGMA_MAX_LANES):
        pattern[l] = scale[l & (width - 1)]
    while count >= MAGMA_MAX_LANES:  # a fixed length, which the compiler vectorises
        for l in range(MAGMA_MAX_LANES):
            scaled[l] = pattern[l] * source[l]
        for l in range(MAGMA_MAX_LANES):
            to[l] = to[l] + scaled[l] if add else scaled[l]
        to, source, count = to + MAGMA_MAX_LANES, source + MAGMA_MAX_LANES, count - MAGMA_MAX_LANES
    for l in range(count):
        to[l] = (to[l] if add else 0) + pattern[l] * source[l]


cdef int check_spans(const int64_t[::1] starts, const int64_t[::1] counts, ptrdiff_t rows) except -1:
    cdef ptrdiff_t i
    if starts.shape[0] != counts.shape[0]:
        raise ValueError("starts and counts differ in length")
    for i in range(starts.shape[0]):
        if starts[i] < 0 or counts[i] < 0 or starts[i] + counts[i] > rows:
            raise ValueError("an individual's rows lie outside the arrays")
    return 0


def inverse_traces(curves, Program program, values):
    """tr Ψ_i⁻¹ (M): assembly, factor and inverse and nothing else, for tests and benchmarks."""
    cdef Batch batch = Batch(curves, program, values)
    batch.allow_inverse()
    traces = np.zeros(batch.counts.shape[0])
    cdef double[::1] out = traces
    cdef ptrdiff_t i
    cdef int l
    with nogil:
        while batch.advance():
            batch.factor_own()
            batch.require_factor()
            batch.invert()
            for l in range(batch.size):
                for i in range(batch.spans.count[l]):
                    out[batch.first + l] += batch.inverse[i * (batch.stride + batch.width) + l]
    return traces
