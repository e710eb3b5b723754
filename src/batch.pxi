# Moving individuals into the interleaved layout. What is done with them is the solver's business.


cdef struct Spans:
    # Where each lane's rows lie. `local` counts rows in the order of the pass.
    int64_t start[MAGMA_MAX_LANES]
    int64_t local[MAGMA_MAX_LANES]
    int64_t count[MAGMA_MAX_LANES]
    ptrdiff_t n  # the largest count


cdef class Batch:
    """A cursor over a panel: individual i has the rows starts[i] .. starts[i] + counts[i] of
    x (N, d) and y (N), and of noise_factors (N), noise_offsets (N) and covariates (N, P) unless
    those are None.

    The counts must not fall. Individuals of up to `limit` rows go one to each lane, and longer ones
    come alone; so do those that would fill fewer than `fewest` lanes to half the batch's length.
    Lanes shorter than the batch are padded with zeros, so that they add nothing to any sum.
    """

    cdef const double[:, ::1] x, covariates
    cdef const double[::1] y, noise_factors, noise_offsets
    cdef const int64_t[::1] starts, counts
    cdef ptrdiff_t n_covariates
    cdef bint has_noise_factors, has_noise_offsets, is_all_in_lanes
    cdef list memory

    cdef const Algebra *algebra
    cdef ptrdiff_t limit, fewest, longest, row_capacity, square_capacity, rows_done
    cdef ptrdiff_t triangle_capacity  # for every batch's packed triangle, and one element more
    cdef ptrdiff_t tile  # matrices of this many columns share the batch's ld
    cdef ptrdiff_t first, n, ld, stride  # stride: the doubles in a row
    cdef int size, width
    cdef Spans spans
    cdef Points points
    cdef double *inputs  # (d + 1, n): x, then the noise factors
    cdef double *previous_inputs
    cdef bint repeated  # the same inputs and noise factors as the batch before

    def __init__(self, panel, ptrdiff_t limit, ptrdiff_t tile=0, ptrdiff_t fewest=0):
        self.x, self.y = panel.x, panel.residuals
        self.starts, self.counts = panel.starts, panel.counts
        cdef ptrdiff_t i, rows = min(self.x.shape[0], self.y.shape[0])
        if panel.noise_factors is not None:
            self.noise_factors, self.has_noise_factors = panel.noise_factors, True
            rows = min(rows, self.noise_factors.shape[0])
        if panel.noise_offsets is not None:
            self.noise_offsets, self.has_noise_offsets = panel.noise_offsets, True
            rows = min(rows, self.noise_offsets.shape[0])
        if panel.covariates is not None:
            self.covariates = panel.covariates
            rows, self.n_covariates = min(rows, self.covariates.shape[0]), self.covariates.shape[1]
        check_spans(self.starts, self.counts, rows)
        self.limit, self.tile, self.fewest = limit, tile, fewest
        for i in range(self.counts.shape[0]):
            if self.counts[i] < self.longest:
                raise ValueError("individuals must be sorted by length")
            self.longest = self.counts[i]
        self.is_all_in_lanes = True
        while self.plan():
            self.is_all_in_lanes &= self.width > 1
            self.row_capacity = max(self.row_capacity, aligned(self.stride) + MAGMA_MAX_LANES)
            self.square_capacity = max(self.square_capacity, self.n * self.stride)
            self.triangle_capacity += (self.n * (self.n + 1) // 2 + 1) * self.width
        self.first = self.size = 0
        self.memory = []
        self.inputs = self.rows(self.x.shape[1] + 1)
        self.previous_inputs = self.rows(self.x.shape[1] + 1)

    cdef double *rows(self, ptrdiff_t count) except NULL:
        return borrow(self.memory, count * self.row_capacity, True)

    cdef double *scratch_rows(self, ptrdiff_t count) except NULL:
        """For rows that each batch writes before it reads. One individual alone reads past the end
        of a row, and so needs zeros there."""
        return borrow(self.memory, count * self.row_capacity, not self.is_all_in_lanes)

    cdef double *square(self) except NULL:
        return allocate(self.memory, self.square_capacity)

    cdef bint plan(self) noexcept nogil:
        """Move on to the next batch's individuals, and set its shape. False at the end."""
        self.first += self.size
        if self.first >= self.counts.shape[0]:
            return False
        cdef const int64_t *counts = &self.counts[self.first]
        cdef int size = min(variant.algebra.width, self.counts.shape[0] - self.first)
        while size and (counts[size - 1] > self.limit or (
                self.fewest and size >= self.fewest
                and 2 * counts[size - self.fewest] < counts[size - 1])):
            size -= 1
        self.algebra = &variant.algebra if size >= max(self.fewest, 1) else &LAPACK
        self.width = self.algebra.width
        self.size = size if self.width > 1 else 1
        self.n = counts[self.size - 1]
        # An odd number of cache lines keeps a column's entries in different cache sets.
        self.ld = max(self.n, self.tile) | 1
        if self.width == 1:
            self.ld = aligned(self.ld) | MAGMA_MAX_LANES
        self.stride = self.ld * self.width
        return True

    cdef bint advance(self) noexcept nogil:
        """Load the next batch's inputs. False at the end."""
        cdef Spans before = self.spans
        cdef int l
        if not self.plan():
            return False
        self.rows_done = self.locate(&self.spans, self.starts, self.counts, self.rows_done)
        self.inputs, self.previous_inputs = self.previous_inputs, self.inputs
        self.points = self.load_points(self.inputs, self.x, &self.spans)
        if self.has_noise_factors:
            self.load_row(self.noise_row(), &self.noise_factors[0], 1, &self.spans)
        self.repeated = self.first > 0 and not self.has_noise_offsets
        for l in range(MAGMA_MAX_LANES):
            self.repeated &= before.count[l] == self.spans.count[l]
        self.repeated = self.repeated and memcmp(
            self.inputs, self.previous_inputs,
            (self.x.shape[1] + self.has_noise_factors) * self.stride * sizeof(double),
        ) == 0
        return True

    cdef inline double *noise_row(self) noexcept nogil:
        return self.inputs + self.x.shape[1] * self.stride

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
        cdef const double *own
        cdef ptrdiff_t shared = spans.n
        for l in range(width):
            shared = min(shared, spans.count[l])
        clear(out + shared * width, self.stride - shared * width)
        for l in range(self.size):
            own = source + spans.start[l] * step
            for j in range(spans.count[l]):
                out[j * width + l] = own[j * step]

    cdef void load_outputs(self, double *out) noexcept nogil:
        self.load_row(out, &self.y[0], 1, &self.spans)

    cdef void load_covariates(self, double *out) noexcept nogil:
        cdef ptrdiff_t p
        for p in range(self.n_covariates):
            self.load_row(out + p * self.stride, &self.covariates[0, p], self.n_covariates,
                          &self.spans)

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
        mirror_lanes(A, self.n, self.stride, self.width)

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

    cdef void column_dots(self, double *out, ptrdiff_t m, const double *A,
                          const double *B) noexcept nogil:
        """Each column of A (m, n) with the same column of B."""
        variant.column_dots(out, m, self.n * self.width, A, B, self.stride)

    cdef void add_gram(self, double *sums, ptrdiff_t m, const double *A) noexcept nogil:
        """The lower triangle of sums (m, m) += A Aᵀ in each lane, in stretches that fit in cache."""
        cdef ptrdiff_t first = 0, length
        while first < self.n:
            length = self.n - first if self.n - first < 96 else 48
            variant.gram(sums, m, length, A + first * self.width, self.ld)
            first += length

    cdef inline void dots(self, double *out, ptrdiff_t m, const double *A,
                          const double *B) noexcept nogil:
        """Each row of A with the same row of B."""
        self.algebra.dots(out, m, self.n, A, self.ld, B, self.ld)


cdef inline ptrdiff_t aligned(ptrdiff_t doubles) noexcept nogil:
    return (doubles + MAGMA_MAX_LANES - 1) // MAGMA_MAX_LANES * MAGMA_MAX_LANES


cdef void mirror_lanes(double *A, ptrdiff_t n, ptrdiff_t stride, int width) noexcept nogil:
    """Copy the lower triangle to the upper one. A constant width makes each copy an instruction."""
    if width == 1:
        mirror_elements(A, n, stride, 1)
    elif width == 2:
        mirror_elements(A, n, stride, 2)
    elif width == 4:
        mirror_elements(A, n, stride, 4)
    else:
        mirror_elements(A, n, stride, MAGMA_MAX_LANES)


cdef inline void mirror_elements(double *A, ptrdiff_t n, ptrdiff_t stride, int width) noexcept nogil:
    cdef ptrdiff_t i, j
    for i in range(n):
        for j in range(i):
            memcpy(A + j * stride + i * width, A + i * stride + j * width, width * sizeof(double))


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
