# The solver for any kernel.


cdef class DenseSolver(Solver):
    """Cholesky's method, across the lanes or by LAPACK. The padding is the identity."""

    cdef double *cholesky  # (n, n), as are the next three
    cdef double *inverse
    cdef double *work
    cdef double *G
    cdef bint inverted
    cdef Factors kept

    def __init__(self, panel, Program program, values, bint in_python=False, ptrdiff_t tile=0):
        in_python |= program.callback is not None
        cdef Batch batch = Batch(panel, -1 if in_python or tile > 4 * lane_limit else lane_limit, tile)
        Solver.__init__(self, batch, program, values, batch.row_capacity)
        self.cholesky = batch.square()

    cdef int allow(self, bint traces, bint derivatives) except -1:
        if traces or derivatives:
            self.inverse, self.work = self.batch.square(), self.batch.square()
        if derivatives:
            self.G = self.batch.square()
        return 0

    cdef int keep(self, Factors factors, bint with_inverses) except -1:
        if factors is not None and factors.claim(self.batch, self.kernel.program,
                                                 self.kernel.values_owner, with_inverses):
            self.kept = factors
        return 0

    cdef int finish(self, bint is_complete) except -1:
        if self.kept is not None:
            self.kept.release(self.batch, self.kernel.program, self.kernel.values_owner, is_complete)
        return 0

    cdef int decompose(self) except -1 nogil:
        if self.kept is None:
            return self.decompose_plus(NULL, NULL)
        if not self.kept.is_reading:
            self.decompose_plus(NULL, NULL)
            if self.kept.has_inverses:
                self.invert()
        self.kept.transfer(self.log_det, self.batch.width)
        self.kept.transfer_lower(self.batch, self.cholesky)
        self.inverted = self.kept.has_inverses and self.inverse != NULL
        if self.inverted:
            self.kept.transfer_lower(self.batch, self.inverse)
        elif self.kept.has_inverses:  # This pass has no use for them.
            self.kept.position += self.batch.n * (self.batch.n + 1) // 2 * self.batch.width
        return 0

    cdef int factor_plus(self, const double *matrix, const double *scale) except -1 nogil:
        """Factor Ψ + scale (one for each lane) · matrix, in place of Ψ."""
        self.kernel.select(self.batch.first, self.batch.size)
        self.load_noise()
        return self.decompose_plus(matrix, scale)

    cdef int decompose_plus(self, const double *matrix, const double *scale) except -1 nogil:
        cdef ptrdiff_t i, stride = self.batch.stride
        cdef int l, width = self.batch.width
        self.kernel.assemble(self.batch.points, self.batch.points, LOWER, width, self.cholesky,
                             self.batch.ld)
        for i in range(self.batch.n):
            for l in range(width):
                self.cholesky[i * (stride + width) + l] += self.noise[i * width + l]
        if matrix != NULL:
            self.batch.add_rows(self.cholesky, matrix, scale, self.batch.n, LOWER)
        self.batch.blank_rows(self.cholesky, 1)
        self.batch.algebra.factor(self.cholesky, self.batch.n, self.batch.ld, self.log_det)
        self.inverted = False
        return 0

    cdef void whiten(self, double *B, ptrdiff_t m) noexcept nogil:
        self.batch.algebra.solve(self.cholesky, self.batch.n, self.batch.ld, B, m, False)

    cdef void back_substitute(self, double *B, ptrdiff_t m) noexcept nogil:
        self.batch.algebra.solve(self.cholesky, self.batch.n, self.batch.ld, B, m, True)

    cdef void invert(self) noexcept nogil:
        """Fill the lower triangle of `inverse`."""
        if not self.inverted:
            self.batch.algebra.invert(self.cholesky, self.batch.n, self.batch.ld, self.inverse,
                                      self.work)
            self.inverted = True

    cdef int trace(self, MeanBlock residual, double *out) except -1 nogil:
        cdef ptrdiff_t i
        cdef int l
        residual.load()
        self.invert()
        self.batch.mirror(residual.matrix)
        self.batch.mirror(self.inverse)
        self.batch.dots(self.spare, self.batch.n, residual.matrix, self.inverse)
        for l in range(self.batch.width):
            out[l] = 0
            for i in range(self.batch.n):
                out[l] += self.spare[i * self.batch.width + l]
        return 0

    cdef int differentiate(self, const double *A, ptrdiff_t m, MeanBlock residual,
                           const double *mass, const double *alpha, double *gradient,
                           double *moved) except -1 nogil:
        cdef double scale[MAGMA_MAX_LANES]
        cdef ptrdiff_t n = self.batch.n, ld = self.batch.ld, stride = self.batch.stride, i
        cdef const Algebra *algebra = self.batch.algebra
        cdef int l, width = self.batch.width
        self.invert()
        for l in range(width):
            scale[l] = -mass[l]
        self.batch.scale_rows(self.G, self.inverse, scale, n, LOWER)
        algebra.product(self.G, n, n, m, ld, 1, A, A, True, LOWER)
        if residual is not None:
            clear(self.work, n * stride)
            algebra.product(self.work, n, n, n, ld, 1, self.inverse, residual.matrix, False, FULL)
            self.batch.scale_rows(self.work, self.work, mass, n, FULL)
            algebra.product(self.G, n, n, n, ld, 1, self.work, self.inverse, False, LOWER)
        self.batch.blank_rows(self.G, 0)
        for i in range(n):
            for l in range(width):
                self.g_diagonal[i * width + l] = self.G[i * (stride + width) + l]
        self.differentiate_noise(alpha, gradient, moved)
        return self.kernel.contract(self.batch.points, width, self.G, ld, alpha, gradient, moved)


def inverse_traces(panel, Program program, values):
    """tr Ψ_i⁻¹ (M): assembly, factor and inverse and nothing else, for tests and benchmarks."""
    cdef DenseSolver solver = DenseSolver(panel, program, values)
    cdef Batch batch = solver.batch
    solver.allow(True, False)
    traces = np.zeros(batch.counts.shape[0])
    cdef double[::1] out = traces
    cdef ptrdiff_t i
    cdef int l
    with nogil:
        while batch.advance():
            solver.factor()
            solver.require_factor()
            solver.invert()
            for l in range(batch.size):
                for i in range(batch.spans.count[l]):
                    out[batch.first + l] += solver.inverse[i * (batch.stride + batch.width) + l]
    return traces
