# What the passes over `Patterns` share. They are for one mean process and common parameters.
#
# Individual i has the weight w_i and the covariance s_i Ψ_i, where `scales` s may be None. The mean
# process has the coefficients [its values at the nodes, its level], and `interpolant` (G, nodes)
# takes the nodes to the grid. None says that the nodes are the grid.


cdef class PatternPass:
    cdef Patterns patterns
    cdef list memory
    cdef const double *weights
    cdef const double *scales  # or NULL
    cdef Matrix interpolant
    cdef bint interpolates
    cdef int n_nodes

    cdef int prepare(self, Patterns patterns, Program program, values, weights, scales,
                     interpolant) except -1:
        patterns.use(program, values)
        self.patterns, self.memory = patterns, []
        self.weights = doubles(weights, patterns.n_individuals)
        self.scales = NULL if scales is None else doubles(scales, patterns.n_individuals)
        self.interpolates, self.n_nodes = interpolant is not None, patterns.grid.n
        if self.interpolates:
            self.interpolant = view(interpolant)
            self.n_nodes = self.interpolant.columns
            if self.interpolant.rows != patterns.grid.n:
                raise ValueError("the interpolant does not match the grid")
        return 0

    @cython.final
    cdef inline double scale(self, ptrdiff_t i) noexcept nogil:
        return 1 if self.scales == NULL else self.scales[i]

    @cython.final
    cdef inline double log_normaliser(self, const PatternBatch *batch, int l, ptrdiff_t i) noexcept nogil:
        """log N(0; 0, s_i Ψ_i), or NaN where there is no factor."""
        cdef double for_each_row = LOG_2PI if self.scales == NULL else LOG_2PI + log(self.scales[i])
        return -0.5 * (batch.log_det[l] + batch.lanes[l].n * for_each_row)

    cdef void whiten(self, PatternBatch *batch) noexcept nogil:
        """Each row r of `solved` becomes L⁻¹ r, and `by_member` receives its squared length."""
        batch.algebra.solve(batch.cholesky, batch.n, batch.ld, batch.solved, batch.depth, False)
        batch.algebra.dots(self.patterns.by_member, batch.depth, batch.n, batch.solved, batch.ld,
                           batch.solved, batch.ld)
