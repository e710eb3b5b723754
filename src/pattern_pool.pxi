# The pooling pass over `Patterns`.


def pool_patterns(Patterns patterns, Program program, values, weights, scales, interpolant):
    """With F_i = [interpolant, 1, y_i], returns Σ w_i F_iᵀ (s_i Ψ_i)⁻¹ F_i and
    Σ w_i log N(0; 0, s_i Ψ_i)."""
    cdef PatternPooler work = PatternPooler.__new__(PatternPooler)
    work.prepare(patterns, program, values, weights, scales, interpolant)
    cdef int size = patterns.grid.n, n_nodes = work.n_nodes
    gram = new_array(n_nodes + 2, n_nodes + 2)
    cdef Matrix out = view(gram)
    cdef Matrix on_grid = out if interpolant is None else zeros(work.memory, size + 2, size + 2)
    cdef Matrix halfway = zeros(work.memory, 0 if interpolant is None else size + 2, n_nodes + 2)
    cdef double normaliser
    cdef unsigned state = flush_subnormals()
    try:
        with nogil:
            normaliser = work.pool(on_grid)
            if work.interpolates:
                move_columns(halfway, on_grid, work.interpolant)
                move_rows(out, halfway, work.interpolant)
                mirror(out)
    finally:
        restore_subnormals(state)
    return gram, normaliser


cdef void move_columns(Matrix out, Matrix A, Matrix W) noexcept nogil:
    """out = [A's first columns times W, its other columns]"""
    add_product(block(out, 0, A.rows, 0, W.columns), 1, block(A, 0, A.rows, 0, W.rows), W)
    copy_matrix(block(out, 0, A.rows, W.columns, out.columns), block(A, 0, A.rows, W.rows, A.columns))


cdef void move_rows(Matrix out, Matrix A, Matrix W) noexcept nogil:
    """out = [Wᵀ times A's first rows; its other rows]"""
    add_product(block(out, 0, W.columns, 0, A.columns), 1, transposed(W),
                block(A, 0, W.rows, 0, A.columns))
    copy_matrix(block(out, W.columns, out.rows, 0, A.columns), block(A, W.rows, A.rows, 0, A.columns))


@cython.final
cdef class PatternPooler(PatternPass):
    cdef double pool(self, Matrix gram) except? -1 nogil:
        """Fill gram (G + 2, G + 2), for the columns [grid, 1, y]. Returns the normaliser."""
        cdef ptrdiff_t size = self.patterns.grid.n, b, g, h
        cdef double normaliser = 0
        cdef double *level = row_of(gram, size)
        cdef double *outputs = row_of(gram, size + 1)
        self.patterns.factor(0)
        self.patterns.invert()
        for b in range(self.patterns.n_batches):
            normaliser += self.pool_batch(&self.patterns.batches[b], gram)
        complete(block(gram, 0, size, 0, size))
        # The constant is the sum of the grid's columns.
        for g in range(size):
            for h in range(size):
                level[h] += row_of(gram, g)[h]
        for g in range(size):
            level[size] += level[g]
            outputs[size] += outputs[g]
        mirror(gram)
        return normaliser

    cdef double pool_batch(self, PatternBatch *batch, Matrix gram) except? -1 nogil:
        cdef double mass[MAGMA_MAX_LANES]  # Σ w_i / s_i in each lane
        cdef double weight[MAGMA_MAX_LANES]  # w_i / s_i of one member in each lane
        cdef double *total = self.patterns.squares[0]  # (n): Σ w_i / s_i Ψ⁻¹ y_i
        cdef double *outputs = row_of(gram, gram.rows - 1)
        cdef double normaliser = 0
        cdef ptrdiff_t member, i, j
        cdef int l
        for l in range(batch.size):
            if isnan(batch.log_det[l]):
                with gil:
                    raise FactorError(batch.lanes[l].first)
        memcpy(batch.solved, batch.outputs, batch.depth * batch.stride * sizeof(double))
        self.whiten(batch)
        clear(total, batch.stride)
        clear(mass, MAGMA_MAX_LANES)
        for member in range(batch.depth):
            clear(weight, MAGMA_MAX_LANES)
            for l in range(batch.size):
                if member < batch.lanes[l].size:
                    i = batch.lanes[l].first + member
                    weight[l] = self.weights[i] / self.scale(i)
                    mass[l] += weight[l]
                    normaliser += self.weights[i] * self.log_normaliser(batch, l, i)
                    outputs[gram.rows - 1] += weight[l] * self.patterns.by_member[member * batch.width + l]
            scaled_row(total, batch.solved + member * batch.stride, weight, batch.n, batch.width, True)
        batch.algebra.solve(batch.cholesky, batch.n, batch.ld, total, 1, True)
        for l in range(batch.size):
            for j in range(batch.lanes[l].n):
                outputs[batch.lanes[l].places[j]] += total[j * batch.width + l]
        add_to_grid(batch, batch.inverse, mass, gram)
        return normaliser
