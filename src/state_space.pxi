# The solver for long individuals.

# A batch holds a few hundred rows of memory. Beyond this length, that is too much for every lane.
cdef ptrdiff_t LONGEST_CHAIN_IN_LANES = 32768


cdef class StateSpaceSolver(Solver):
    """The Kalman filter of lanes_state_space.h, in time and memory that are linear in the rows.

    A row whose noise offset is infinite has no output: it is a place to forecast at. With no matrix
    to take a trace with, `trace` is the upper bound tr(diag(d)⁻¹ residual).
    """

    cdef Chain chain
    cdef double *seen  # (n)
    cdef double *missed  # (n): the residual's diagonal, over d²

    def __init__(self, panel, Program program, values, ptrdiff_t tile=0):
        cdef ptrdiff_t i, j, limit = -1 if lane_limit < 0 else LONGEST_CHAIN_IN_LANES
        cdef Batch batch = Batch(panel, limit, tile, 2)
        if not program.n_states:
            raise ValueError("the kernel is not a state-space model")
        Solver.__init__(self, batch, program, values, 0)
        for i in range(batch.counts.shape[0]):
            for j in range(batch.starts[i] + 1, batch.starts[i] + batch.counts[i]):
                if batch.x[j, 0] < batch.x[j - 1, 0]:
                    raise ValueError("an individual's inputs must not fall")
        self.seen, self.missed = batch.rows(1), batch.rows(1)
        self.chain = Chain(batch.points, 0, self.noise, self.seen, batch.rows(1), batch.rows(1),
                           batch.scratch_rows(chain_rows(&program.kernel)))

    cdef int decompose(self) except -1 nogil:
        cdef ptrdiff_t j, at
        cdef int l, width = self.batch.width
        clear(self.seen, self.batch.stride)
        for j in range(self.batch.n):
            for l in range(width):
                at = j * width + l
                if j < self.batch.spans.count[l] and self.noise[at] < INFINITY:
                    self.seen[at] = 1
                else:
                    self.noise[at] = 1
        self.chain.x, self.chain.width = self.batch.points, width
        variant.recursion.filter(&self.kernel.kernel, &self.chain, self.log_det)
        return 0

    cdef void whiten(self, double *B, ptrdiff_t m) noexcept nogil:
        variant.recursion.solve(&self.kernel.kernel, &self.chain, B, m, False)

    cdef void back_substitute(self, double *B, ptrdiff_t m) noexcept nogil:
        variant.recursion.solve(&self.kernel.kernel, &self.chain, B, m, True)

    cdef int trace(self, MeanBlock residual, double *out) except -1 nogil:
        cdef ptrdiff_t at
        cdef int width = self.batch.width
        residual.load_diagonal(self.missed)
        clear(out, width)
        for at in range(self.batch.n * width):
            self.missed[at] *= self.seen[at] / self.noise[at]
            out[at % width] += self.missed[at]
            self.missed[at] /= self.noise[at]
        return 0

    cdef int differentiate(self, const double *A, ptrdiff_t m, MeanBlock residual,
                           const double *mass, const double *alpha, double *gradient,
                           double *moved) except -1 nogil:
        cdef ptrdiff_t at, count = self.batch.n * self.batch.width
        cdef int last = self.batch.width - 1
        self.chain.x = self.batch.points
        variant.recursion.smooth(&self.kernel.kernel, &self.chain)
        self.batch.column_dots(self.g_diagonal, m, A, A)
        for at in range(count):
            self.g_diagonal[at] += mass[at & last] * (
                self.missed[at] - self.chain.inverse_diagonal[at]
            )
        self.differentiate_noise(alpha, gradient, moved)
        variant.recursion.contract(&self.kernel.kernel, &self.chain, A, m, mass, alpha, gradient,
                                   moved)
        return 0
