# The solver: everything that a pass needs of Ψ = k(x, x) + diag(d), for the batch in hand.


class FactorError(ArithmeticError):
    """A covariance is not positive definite; args[0] is the individual's place in the pass."""


cdef Solver make_solver(panel, Program program, values, MeanCovariance covariance, bint recursive,
                        ptrdiff_t tile=0):
    if recursive:
        return StateSpaceSolver(panel, program, values, tile)
    return DenseSolver(panel, program, values, runs_in_python(covariance), tile)


cdef class Solver:
    """Ψ = L Lᵀ. A subclass holds the factor, and this class the noise: for row j, d_j = σ² e(t_j)²
    times its noise factor, plus its noise offset, where e is the noise curve."""

    cdef Batch batch
    cdef Evaluator kernel
    cdef double *noise  # (n): d
    cdef double *scaled_noise  # (n): d without the offsets
    cdef double *noise_curve  # (1 + its parameters, n): e, and its derivatives
    cdef double *g_diagonal  # (n): of G, after `differentiate`
    cdef double *spare  # (n)
    cdef double log_det[MAGMA_MAX_LANES]

    def __init__(self, Batch batch, Program program, values, ptrdiff_t longest_row):
        if (batch.x.shape[1] != program.kernel.n_dims
                or len(values) not in (1, batch.counts.shape[0])):
            raise ValueError("the inputs or the values do not match the program")
        self.batch, self.kernel = batch, Evaluator(program, values, longest_row)
        self.noise = batch.rows(4)
        self.g_diagonal = self.noise + batch.row_capacity
        self.spare = self.g_diagonal + batch.row_capacity
        self.scaled_noise = self.spare + batch.row_capacity if batch.has_noise_offsets else self.noise
        if program.noise_curve >= 0:
            self.noise_curve = batch.rows(1 + program.kernel.curves[program.noise_curve].n_parameters)

    cdef int allow(self, bint traces, bint derivatives) except -1:
        """Set aside the memory for `trace`, and for `differentiate`."""
        return 0

    cdef int keep(self, Factors factors, bint with_inverses) except -1:
        """Take the factors from an earlier pass, or leave them for a later one, until `finish`."""
        return 0

    cdef int finish(self, bint is_complete) except -1:
        return 0

    cdef int factor(self) except -1 nogil:
        """Factor Ψ, unless the batch before had the same one."""
        if self.kernel.select(self.batch.first, self.batch.size) or not self.batch.repeated:
            self.load_noise()
            self.decompose()
        return 0

    cdef int decompose(self) except -1 nogil:
        return 0

    cdef void whiten(self, double *B, ptrdiff_t m) noexcept nogil:
        """Each of the m rows b of B becomes L⁻¹ b."""

    cdef void back_substitute(self, double *B, ptrdiff_t m) noexcept nogil:
        """Each of the m rows b of B becomes L⁻ᵀ b: after `whiten`, that completes Ψ⁻¹ b."""

    cdef int trace(self, MeanBlock residual, double *out) except -1 nogil:
        """out (lanes) = tr(Ψ⁻¹ residual)"""
        return 0

    cdef int differentiate(self, const double *A, ptrdiff_t m, MeanBlock residual,
                           const double *mass, const double *alpha, double *gradient,
                           double *moved) except -1 nogil:
        """With G = AᵀA + mass (Ψ⁻¹ residual Ψ⁻¹ − Ψ⁻¹) for A (m, n), and for each slot s, add
        ½ tr(G ∂Ψ) to gradient (S, lanes) and ∂Ψ alpha to moved (S, n) unless that is NULL.
        `residual` is None, or as `trace` left it."""
        return 0

    cdef void load_noise(self) noexcept nogil:
        cdef ptrdiff_t i, at, count = self.batch.n * self.batch.width
        cdef int l, width = self.batch.width
        cdef const double *factors = self.batch.noise_row()
        for i in range(self.batch.n):
            for l in range(width):
                self.scaled_noise[i * width + l] = self.kernel.noise[l]
        if self.noise_curve != NULL:
            variant.curve(&self.kernel.kernel, self.kernel.program.noise_curve, self.batch.points,
                          width, self.noise_curve, NULL)
            for at in range(count):
                self.scaled_noise[at] *= self.noise_curve[at] * self.noise_curve[at]
        for at in range(count if self.batch.has_noise_factors else 0):
            self.scaled_noise[at] *= factors[at]
        if self.batch.has_noise_offsets:
            self.batch.load_row(self.noise, &self.batch.noise_offsets[0], 1, &self.batch.spans)
            for at in range(count):
                self.noise[at] += self.scaled_noise[at]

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

    cdef void differentiate_noise(self, const double *alpha, double *gradient,
                                  double *moved) noexcept nogil:
        """∂Ψ = diag(d) by log σ², and diag(2 d ∂e / e) by the noise curve's parameters."""
        cdef const Curve *curve
        cdef ptrdiff_t at, count = self.batch.n * self.batch.width
        cdef int p
        self.add_diagonal(self.kernel.program.noise_slot, self.scaled_noise, alpha, gradient, moved)
        if self.noise_curve == NULL:
            return
        curve = &self.kernel.kernel.curves[self.kernel.program.noise_curve]
        variant.curve(&self.kernel.kernel, self.kernel.program.noise_curve, self.batch.points,
                      self.batch.width, self.noise_curve, self.noise_curve + self.batch.stride)
        for p in range(curve.n_parameters):
            for at in range(count):
                self.spare[at] = (2 * self.scaled_noise[at] / self.noise_curve[at]
                                 * self.noise_curve[(1 + p) * self.batch.stride + at])
            self.add_diagonal(self.kernel.kernel.slots[curve.first_parameter + p], self.spare, alpha,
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
                gradient[slot * lanes + l] += 0.5 * diagonal[at] * self.g_diagonal[at]
