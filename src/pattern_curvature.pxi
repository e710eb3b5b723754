# The average information, as the scoring pass over `Patterns` finds it.

cdef enum:
    MEMBERS_AT_ONCE = 16  # of one pattern, in the curvature
    PANEL_ROWS = 8  # of L⁻¹, which are multiplied at once so that the zeros above them are skipped
    ROWS_TO_SQUARE = 256  # that are gathered for each product in the curvature


@cython.final
cdef class PatternCurvature:
    cdef Patterns patterns
    cdef ptrdiff_t depth  # S, rounded up to whole vectors
    cdef const double *noise_slopes  # (G, depth): the noise's derivatives on the grid
    cdef double *slopes  # (G, ld, depth): the kernel's

    # Of one pattern.
    cdef double *panels  # of L⁻¹, each transposed, and only as far as the diagonal
    cdef double *alphas  # (n, members)
    cdef double *gathered  # (n, depth)
    cdef double *moved  # (n, members, depth): ∂Ψ α
    cdef Matrix whitened  # (rows, depth): L⁻¹ ∂Ψ α, of the latest patterns

    cdef int prepare(self, Patterns patterns, const double *noise_slopes, ptrdiff_t depth) except -1:
        self.patterns, self.noise_slopes, self.depth = patterns, noise_slopes, depth
        cdef ptrdiff_t slots = patterns.kernel.program.n_slots, size = patterns.grid.n
        cdef ptrdiff_t longest = patterns.batches[patterns.n_batches - 1].n
        cdef ptrdiff_t n_rows = ROWS_TO_SQUARE + longest * MEMBERS_AT_ONCE
        self.slopes = self.patterns.scratch(
            self.depth * (size * self.patterns.grid.ld + longest * (1 + MEMBERS_AT_ONCE) + n_rows)
            + longest * (longest + MEMBERS_AT_ONCE)
        )
        self.gathered = self.slopes + size * self.patterns.grid.ld * self.depth
        self.moved = self.gathered + longest * self.depth
        self.whitened = Matrix(self.moved + longest * MEMBERS_AT_ONCE * self.depth, 0, slots,
                               self.depth, False)
        self.panels = self.whitened.at + n_rows * self.depth
        self.alphas = self.panels + longest * longest
        return 0

    cdef void find(self, Matrix out) noexcept nogil:
        """½ Σ w_i / s_i |L⁻¹ ∂Ψ Ψ⁻¹ (y_i − m̂)|², after a score with derivatives. The
        slots lie along the vectors."""
        cdef PatternBatch *batch
        cdef double *root = self.patterns.squares[0]
        cdef ptrdiff_t b, first
        cdef int l
        self.whitened.rows = 0
        for b in range(self.patterns.n_batches):
            batch = &self.patterns.batches[b]
            invert_factor(batch, root)
            for l in range(batch.size):
                self.load_panels(batch, l, root)
                first = 0
                while first < batch.lanes[l].size:
                    self.add_whitened(batch, l, first, min(MEMBERS_AT_ONCE, batch.lanes[l].size - first))
                    first += MEMBERS_AT_ONCE
                    if self.whitened.rows >= ROWS_TO_SQUARE:
                        add_square(out, 0.5, transposed(self.whitened))
                        self.whitened.rows = 0
        add_square(out, 0.5, transposed(self.whitened))
        mirror(out)

    cdef void load_panels(self, const PatternBatch *batch, int l, const double *root) noexcept nogil:
        cdef ptrdiff_t n = batch.lanes[l].n, top = 0, bottom, i, j
        cdef double *to = self.panels
        while top < n:
            bottom = min(top + PANEL_ROWS, n)
            for j in range(bottom):
                for i in range(top, bottom):
                    to[0] = root[j * batch.stride + i * batch.width + l]
                    to += 1
            top = bottom

    cdef void add_whitened(self, const PatternBatch *batch, int l, ptrdiff_t first,
                           ptrdiff_t count) noexcept nogil:
        """Append L⁻¹ ∂Ψ α to `whitened`, for some members of one lane."""
        cdef const int32_t *places = batch.lanes[l].places
        cdef ptrdiff_t n = batch.lanes[l].n, depth = self.depth, ld = self.patterns.table.ld
        cdef ptrdiff_t member, i, j, top = 0, bottom, row = count * depth
        cdef double *moved
        cdef const double *panel = self.panels
        for j in range(n):
            for member in range(count):
                self.alphas[j * count + member] = (
                    batch.solved[(first + member) * batch.stride + j * batch.width + l]
                )
        for i in range(n):
            moved = self.moved + i * count * depth
            if count == 1:  # Copying the derivatives would cost more than their product.
                variant.mix_picked(moved, self.alphas, self.slopes, ld, depth, places[i], places, n)
                add_multiple(moved, self.alphas[i], self.noise_slopes + places[i] * depth, depth)
                continue
            variant.pick_rows(self.gathered, self.slopes, ld, depth, places[i], places, n)
            add_multiple(self.gathered + i * depth, 1, self.noise_slopes + places[i] * depth, depth)
            variant.mix_rows(moved, depth, count, depth, self.alphas, self.gathered, depth, n, False)
        while top < n:
            bottom = min(top + PANEL_ROWS, n)
            variant.mix_rows(row_of(self.whitened, self.whitened.rows), row, bottom - top, row, panel,
                             self.moved, row, bottom, False)
            self.whitened.rows += (bottom - top) * count
            panel += (bottom - top) * bottom
            top = bottom


cdef void invert_factor(const PatternBatch *batch, double *out) noexcept nogil:
    """out (n, n) = L⁻ᵀ, a few rows at a time so that the zeros before them are skipped."""
    cdef ptrdiff_t step = batch.stride + batch.width, top = 0, i
    cdef int l
    clear(out, batch.n * batch.stride)
    for i in range(batch.n):
        for l in range(batch.width):
            out[i * step + l] = 1
    while top < batch.n:
        batch.algebra.solve(batch.cholesky + top * step, batch.n - top, batch.ld, out + top * step,
                            min(PANEL_ROWS, batch.n - top), False)
        top += PANEL_ROWS
