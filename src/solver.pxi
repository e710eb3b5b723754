# The solver: everything that a pass needs of Ψ = k(x, x) + diag(d), for the batch in hand.


class FactorError(ArithmeticError):
    """A covariance is not positive definite; args[0] is the individual's place in the pass."""


cdef class DenseSolver:
    """Ψ = L Lᵀ by Cholesky's method, across the lanes or by LAPACK. The padding is the identity.

    The noise of row j is d_j = σ² e(t_j)² times its noise factor, for the noise curve e.
    """

    cdef Batch batch
    cdef Evaluator kernel
    cdef double *noise  # (n): d
    cdef double *noise_curve  # (1 + its parameters, n): e, and its derivatives
    cdef double *cholesky  # (n, n), as are the next three
    cdef double *inverse
    cdef double *work
    cdef double *G
    cdef double log_det[MAGMA_MAX_LANES]
    cdef bint inverted

    def __init__(self, panel, Program program, values, bint in_python=False, ptrdiff_t tile=0):
        in_python |= program.callback is not None
        self.batch = Batch(panel, -1 if in_python else lane_limit, tile)
        if (self.batch.x.shape[1] != program.kernel.n_dims
                or len(values) not in (1, self.batch.counts.shape[0])):
            raise ValueError("the inputs or the values do not match the program")
        self.kernel = Evaluator(program, values, self.batch.row_capacity)
        self.noise, self.cholesky = self.batch.rows(1), self.batch.square()
        if program.noise_curve >= 0:
            self.noise_curve = self.batch.rows(
                1 + program.kernel.curves[program.noise_curve].n_parameters
            )

    cdef int allow_inverse(self) except -1:
        self.inverse, self.work = self.batch.square(), self.batch.square()
        return 0

    cdef int allow_derivatives(self) except -1:
        self.G = self.batch.square()
        return self.allow_inverse()

    cdef int factor(self) except -1 nogil:
        """Factor Ψ, unless the batch before had the same one."""
        if self.kernel.select(self.batch.first, self.batch.size) or not self.batch.repeated:
            self.assemble()
            self.decompose()
        return 0

    cdef int factor_plus(self, const double *matrix, const double *scale) except -1 nogil:
        """Factor Ψ + scale (one for each lane) · matrix, in place of Ψ."""
        self.kernel.select(self.batch.first, self.batch.size)
        self.assemble()
        self.batch.add_rows(self.cholesky, matrix, scale, self.batch.n, LOWER)
        self.decompose()
        return 0

    cdef int assemble(self) except -1 nogil:
        cdef ptrdiff_t i, at, stride = self.batch.stride
        cdef int l, width = self.batch.width
        cdef const double *factors = self.batch.noise_row()
        self.kernel.assemble(self.batch.points, self.batch.points, LOWER, width, self.cholesky,
                             self.batch.ld)
        if self.noise_curve != NULL:
            variant.curve(&self.kernel.kernel, self.kernel.program.noise_curve, self.batch.points,
                          width, self.noise_curve, NULL)
        for i in range(self.batch.n):
            for l in range(width):
                at = i * width + l
                self.noise[at] = self.kernel.noise[l]
                if self.noise_curve != NULL:
                    self.noise[at] *= self.noise_curve[at] * self.noise_curve[at]
                if self.batch.has_noise_factors:
                    self.noise[at] *= factors[at]
                self.cholesky[i * stride + at] += self.noise[at]
        return 0

    cdef void decompose(self) noexcept nogil:
        self.batch.blank_rows(self.cholesky, 1)
        self.batch.algebra.factor(self.cholesky, self.batch.n, self.batch.ld, self.log_det)
        self.inverted = False

    cdef int require_factor(self) except -1 nogil:
        cdef int l
        for l in range(self.batch.size):
            if isnan(self.log_det[l]):
                with gil:
                    raise FactorError(self.batch.first + l)
        return 0

    cdef inline double log_normaliser(self, int l) noexcept nogil:
        """log N(0; 0, Ψ), or NaN where there is no factor."""
        return -0.5 * (self.log_det[l] + self.batch.spans.count[l] * LOG_2PI)

    cdef inline void whiten(self, double *B, ptrdiff_t m) noexcept nogil:
        """Each of the m rows b of B becomes L⁻¹ b."""
        self.batch.algebra.solve(self.cholesky, self.batch.n, self.batch.ld, B, m, False)

    cdef inline void back_substitute(self, double *B, ptrdiff_t m) noexcept nogil:
        """Each of the m rows b of B becomes L⁻ᵀ b: after `whiten`, that completes Ψ⁻¹ b."""
        self.batch.algebra.solve(self.cholesky, self.batch.n, self.batch.ld, B, m, True)

    cdef void invert(self) noexcept nogil:
        """Fill the lower triangle of `inverse`."""
        if not self.inverted:
            self.batch.algebra.invert(self.cholesky, self.batch.n, self.batch.ld, self.inverse,
                                      self.work)
            self.inverted = True

    cdef void trace(self, double *matrix, double *out) noexcept nogil:
        """out (lanes) = tr(Ψ⁻¹ matrix), from its lower triangle. Leaves both matrices full."""
        cdef ptrdiff_t i
        cdef int l
        self.invert()
        self.batch.mirror(matrix)
        self.batch.mirror(self.inverse)
        self.batch.dots(self.work, self.batch.n, matrix, self.inverse)
        for l in range(self.batch.width):
            out[l] = 0
            for i in range(self.batch.n):
                out[l] += self.work[i * self.batch.width + l]

    cdef int differentiate(self, const double *A, ptrdiff_t m, const double *matrix,
                           const double *mass, const double *alpha, double *gradient,
                           double *moved) except -1 nogil:
        """With G = AᵀA + mass (Ψ⁻¹ matrix Ψ⁻¹ − Ψ⁻¹) for A (m, n), and for each slot s, add
        ½ tr(G ∂Ψ) to gradient (S, lanes) and ∂Ψ alpha to moved (S, n) unless that is NULL.
        `matrix` is NULL, or as `trace` left it."""
        cdef double scale[MAGMA_MAX_LANES]
        cdef ptrdiff_t n = self.batch.n, ld = self.batch.ld
        cdef const Algebra *algebra = self.batch.algebra
        cdef int l
        self.invert()
        for l in range(self.batch.width):
            scale[l] = -mass[l]
        self.batch.scale_rows(self.G, self.inverse, scale, n, LOWER)
        algebra.product(self.G, n, n, m, ld, 1, A, A, True, LOWER)
        if matrix != NULL:
            clear(self.work, n * self.batch.stride)
            algebra.product(self.work, n, n, n, ld, 1, self.inverse, matrix, False, FULL)
            self.batch.scale_rows(self.work, self.work, mass, n, FULL)
            algebra.product(self.G, n, n, n, ld, 1, self.work, self.inverse, False, LOWER)
        self.batch.blank_rows(self.G, 0)
        self.differentiate_noise(alpha, gradient, moved)
        return self.kernel.contract(self.batch.points, self.batch.width, self.G, ld, alpha,
                                    gradient, moved)

    cdef void differentiate_noise(self, const double *alpha, double *gradient,
                                  double *moved) noexcept nogil:
        """∂Ψ = diag(d) by log σ², and diag(2 d ∂e / e) by the noise curve's parameters."""
        cdef const Curve *curve
        cdef ptrdiff_t at, count = self.batch.n * self.batch.width
        cdef int p
        self.add_diagonal(self.kernel.program.noise_slot, self.noise, alpha, gradient, moved)
        if self.noise_curve == NULL:
            return
        curve = &self.kernel.kernel.curves[self.kernel.program.noise_curve]
        variant.curve(&self.kernel.kernel, self.kernel.program.noise_curve, self.batch.points,
                      self.batch.width, self.noise_curve, self.noise_curve + self.batch.stride)
        for p in range(curve.n_parameters):
            for at in range(count):
                self.work[at] = (2 * self.noise[at] / self.noise_curve[at]
                                 * self.noise_curve[(1 + p) * self.batch.stride + at])
            self.add_diagonal(self.kernel.kernel.slots[curve.first_parameter + p], self.work, alpha,
                              gradient, moved)

    cdef void add_diagonal(self, int slot, const double *diagonal, const double *alpha,
                           double *gradient, double *moved) noexcept nogil:
        cdef ptrdiff_t i, at, stride = self.batch.stride
        cdef int l, width = self.batch.width, lanes = variant.algebra.width
        if slot < 0:
            return
        for at in range(self.batch.n * width if moved != NULL else 0):
            moved[slot * stride + at] += diagonal[at] * alpha[at]
        for i in range(self.batch.n):
            for l in range(width):
                at = i * width + l
                gradient[slot * lanes + l] += 0.5 * diagonal[at] * self.G[i * stride + at]

    cdef inline double g_diagonal(self, ptrdiff_t j, int l) noexcept nogil:
        """G_jj in lane l, after `differentiate`."""
        return self.G[j * (self.batch.stride + self.batch.width) + l]


def inverse_traces(panel, Program program, values):
    """tr Ψ_i⁻¹ (M): assembly, factor and inverse and nothing else, for tests and benchmarks."""
    cdef DenseSolver solver = DenseSolver(panel, program, values)
    cdef Batch batch = solver.batch
    solver.allow_inverse()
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
