# Individuals on a small pooled grid, laid out once for all the passes of a fit.
#
# Those with the same inputs have the same Ψ, and make a pattern. The kernel is evaluated once on the
# grid, and each pattern's Ψ is looked up there. A lane holds one pattern, with its individuals as
# right-hand sides, so the cubic work is done once for them all. The factors are kept until θ moves.

# From this length, LAPACK is quicker than a batch in which half of the lanes or more are empty.
cdef ptrdiff_t SHORTEST_ALONE = 64


cdef struct Lane:
    # The individuals first .. first + size of one pattern.
    ptrdiff_t first, size, n
    const int32_t *places  # (n): on the grid


cdef struct PatternBatch:
    const Algebra *algebra
    const Lane *lanes
    int size, width  # the lanes that are in use, and all of them
    ptrdiff_t n, depth  # the most rows, and the most individuals, in a lane
    ptrdiff_t ld, stride  # stride: the doubles in a row
    double *outputs  # (depth, n)
    double *solved  # (depth, n)
    double *cholesky  # (n, n)
    double *inverse  # (n, n), with both triangles
    double log_det[MAGMA_MAX_LANES]


cdef class Patterns:
    """The individuals of a panel, whose row j lies at grid[places[j]]. Pattern p has the individuals
    edges[p] .. edges[p + 1], and the patterns' lengths must not fall. One thread may use it at a
    time."""

    cdef list memory
    cdef const int64_t[::1] starts
    cdef const int32_t[::1] places
    cdef Points grid
    cdef ptrdiff_t n_dims, n_individuals, n_rows, n_batches
    cdef PatternBatch *batches
    cdef double *squares[3]  # work space, each for any batch's (n, n)
    cdef double *by_member  # (depth) in each lane
    cdef list scratch_memory
    cdef double *scratch_start
    cdef ptrdiff_t scratch_size

    # What the kernel in hand gives.
    cdef Evaluator kernel
    cdef const Variant *evaluated_by
    cdef Matrix table  # (G, G): work space on the grid, whose rows have slack for a vector
    cdef double *noise  # (G)
    cdef double *noise_curve  # (1 + its parameters, G): e, and its derivatives
    cdef bint is_factored, is_inverted

    def __init__(self, panel, grid, const int32_t[::1] places, const int64_t[::1] edges):
        cdef const double[::1] y = panel.residuals
        cdef const int64_t[::1] counts = panel.counts
        cdef ptrdiff_t j
        self.memory, self.starts, self.places = [], panel.starts, places
        self.n_individuals, self.n_rows = counts.shape[0], y.shape[0]
        self.grid, self.n_dims = as_points(self.memory, grid), grid.shape[1]
        check_spans(self.starts, counts, min(y.shape[0], places.shape[0]))
        for j in range(places.shape[0]):
            if not 0 <= places[j] < self.grid.n:
                raise ValueError("a row lies off the grid")
        check_patterns(edges, counts)
        self.table = block(zeros(self.memory, self.grid.n, self.grid.ld), 0, self.grid.n, 0, self.grid.n)
        self.noise = allocate(self.memory, self.grid.ld)
        self.lay_out(edges, counts)
        self.load_outputs(&y[0])

    cdef int lay_out(self, const int64_t[::1] edges, const int64_t[::1] counts) except -1:
        """Share the patterns out among lanes, and the lanes among batches."""
        cdef int width = variant.algebra.width
        cdef ptrdiff_t n_patterns = edges.shape[0] - 1, n_lanes = 0, p, piece, n, size, n_pieces
        cdef ptrdiff_t first, end
        cdef Lane *lanes = <Lane *>allocate(self.memory, n_patterns * width * sizeof(Lane) // 8)
        for p in range(n_patterns):
            n, size = counts[edges[p]], edges[p + 1] - edges[p]
            # With more individuals than rows, the solves cost more than another lane's factor.
            n_pieces = min(width, (size + n - 1) // n)
            for piece in range(n_pieces):
                first = edges[p] + size * piece // n_pieces
                end = edges[p] + size * (piece + 1) // n_pieces
                lanes[n_lanes] = Lane(first, end - first, n, &self.places[self.starts[first]])
                n_lanes += 1

        self.batches = <PatternBatch *>allocate(self.memory, n_lanes * sizeof(PatternBatch) // 8)
        first = 0
        while first < n_lanes:
            plan_batch(&self.batches[self.n_batches], lanes + first, n_lanes - first)
            first += self.batches[self.n_batches].size
            self.n_batches += 1
        return self.allocate_batches()

    cdef int allocate_batches(self) except -1:
        cdef ptrdiff_t b, total = 0, largest = 0, deepest = 0
        cdef PatternBatch *batch
        for b in range(self.n_batches):
            batch = &self.batches[b]
            total += 2 * aligned(batch.depth * batch.stride) + 2 * aligned(batch.n * batch.stride)
            largest = max(largest, batch.n * batch.stride)
            deepest = max(deepest, batch.depth, batch.n)
        cdef double *free = allocate(self.memory, total)
        for b in range(self.n_batches):
            batch = &self.batches[b]
            batch.outputs = free
            batch.solved = batch.outputs + aligned(batch.depth * batch.stride)
            batch.cholesky = batch.solved + aligned(batch.depth * batch.stride)
            batch.inverse = batch.cholesky + aligned(batch.n * batch.stride)
            free = batch.inverse + aligned(batch.n * batch.stride)
        for b in range(3):
            self.squares[b] = allocate(self.memory, largest)
        self.by_member = allocate(self.memory, deepest * MAGMA_MAX_LANES)
        return 0

    cdef void load_outputs(self, const double *y) noexcept:
        cdef PatternBatch *batch
        cdef const double *own
        cdef ptrdiff_t b, member, j
        cdef int l
        for b in range(self.n_batches):
            batch = &self.batches[b]
            for l in range(batch.size):
                for member in range(batch.lanes[l].size):
                    own = y + self.starts[batch.lanes[l].first + member]
                    for j in range(batch.lanes[l].n):
                        batch.outputs[member * batch.stride + j * batch.width + l] = own[j]

    cdef double *scratch(self, ptrdiff_t count) except NULL:
        """So many doubles, which may hold what an earlier pass left."""
        if count > self.scratch_size:
            self.scratch_memory = []
            self.scratch_start = borrow(self.scratch_memory, count, False)
            self.scratch_size = count
        return self.scratch_start

    cdef int use(self, Program program, values) except -1:
        """Take a kernel, with one or more rows of values for `factor` to choose from."""
        if self.kernel is not None and self.kernel.program is program and self.evaluated_by == variant:
            return self.kernel.take(values)
        if program.kernel.n_dims != self.n_dims or program.callback is not None:
            raise ValueError("the program does not run on this grid")
        self.kernel = Evaluator(program, values, self.grid.n)
        self.evaluated_by, self.is_factored = variant, False
        self.noise_curve = NULL
        cdef ptrdiff_t n_rows
        if program.noise_curve >= 0:
            n_rows = 1 + program.kernel.curves[program.noise_curve].n_parameters
            self.noise_curve = allocate(self.kernel.memory, n_rows * self.grid.ld)
        return 0

    cdef int factor(self, ptrdiff_t row) except -1 nogil:
        """Factor every Ψ at one row of the values, unless the kept factors are for those."""
        if not self.kernel.select(row, 1) and self.is_factored:
            return 0
        self.kernel.assemble(self.grid, self.grid, LOWER, 1, self.table.at, self.table.ld)
        mirror(self.table)
        self.load_noise()
        cdef PatternBatch *batch
        cdef double *diagonal
        cdef ptrdiff_t b, j
        cdef int l
        for b in range(self.n_batches):
            batch = &self.batches[b]
            look_up(batch, self.table, LOWER, batch.cholesky)
            for j in range(batch.n):
                diagonal = batch.cholesky + j * (batch.stride + batch.width)
                for l in range(batch.width):
                    if l < batch.size and j < batch.lanes[l].n:
                        diagonal[l] += self.noise[batch.lanes[l].places[j]]
                    else:
                        diagonal[l] = 1
            batch.algebra.factor(batch.cholesky, batch.n, batch.ld, batch.log_det)
        self.is_factored, self.is_inverted = True, False
        return 0

    cdef void load_noise(self) noexcept nogil:
        cdef ptrdiff_t g
        for g in range(self.grid.n):
            self.noise[g] = self.kernel.noise[0]
        if self.noise_curve == NULL:
            return
        variant.curve(&self.kernel.kernel, self.kernel.program.noise_curve, self.grid, 1,
                      self.noise_curve, self.noise_curve + self.grid.ld)
        for g in range(self.grid.n):
            self.noise[g] *= self.noise_curve[g] * self.noise_curve[g]

    cdef void invert(self) noexcept nogil:
        cdef PatternBatch *batch
        cdef ptrdiff_t b
        for b in range(0 if self.is_inverted else self.n_batches):
            batch = &self.batches[b]
            batch.algebra.invert(batch.cholesky, batch.n, batch.ld, batch.inverse, self.squares[0])
            mirror_lanes(batch.inverse, batch.n, batch.stride, batch.width)
        self.is_inverted = True


cdef int check_patterns(const int64_t[::1] edges, const int64_t[::1] counts) except -1:
    cdef ptrdiff_t p, i, last = edges.shape[0] - 1
    if last < 1 or edges[0] != 0 or edges[last] != counts.shape[0]:
        raise ValueError("the patterns do not match the individuals")
    for p in range(last):
        if not edges[p] < edges[p + 1] <= counts.shape[0]:
            raise ValueError("the patterns do not match the individuals")
        if counts[edges[p]] < (counts[edges[p] - 1] if p else 1):
            raise ValueError("individuals must have rows, and be sorted by length")
        for i in range(edges[p], edges[p + 1]):
            if counts[i] != counts[edges[p]]:
                raise ValueError("a pattern's individuals differ in length")
    return 0


cdef void plan_batch(PatternBatch *batch, const Lane *lanes, ptrdiff_t n_left) noexcept:
    """Take as many of the next lanes as are worth running together."""
    cdef int size = min(variant.algebra.width, n_left), l
    while size and lanes[size - 1].n > lane_limit:
        size -= 1
    if size == 0 or (2 * size <= variant.algebra.width and lanes[size - 1].n >= SHORTEST_ALONE):
        batch.algebra, batch.size = &LAPACK, 1
    else:
        batch.algebra, batch.size = &variant.algebra, size
    batch.lanes, batch.width = lanes, batch.algebra.width
    batch.n = lanes[batch.size - 1].n
    batch.ld = batch.n | 1  # as in `Batch`
    batch.stride = batch.ld * batch.width
    for l in range(batch.size):
        batch.depth = max(batch.depth, lanes[l].size)


cdef void look_up(const PatternBatch *batch, Matrix table, int shape, double *out) noexcept nogil:
    """out (n, n) = each lane's rows and columns of a matrix on the grid, padded with zeros."""
    cdef const int32_t *places
    cdef const double *source
    cdef double *to
    cdef ptrdiff_t i, j, n
    cdef int l, width = batch.width
    cdef bint is_full = batch.size == width and batch.lanes[0].n == batch.n
    if not is_full:
        clear(out, batch.n * batch.stride)
    for l in range(batch.size):
        places, n = batch.lanes[l].places, batch.lanes[l].n
        for i in range(n):
            source, to = row_of(table, places[i]), out + i * batch.stride + l
            for j in range(i + 1 if shape == LOWER else n):
                to[j * width] = source[places[j]]


cdef void add_to_grid(const PatternBatch *batch, const double *lower, const double *weights,
                      Matrix half) noexcept nogil:
    """half + halfᵀ += each lane's weight times its symmetric matrix (n, n), padded to the grid."""
    cdef const int32_t *places
    cdef const double *source
    cdef double *to
    cdef double weight
    cdef ptrdiff_t i, j
    cdef int l, width = batch.width
    for l in range(batch.size):
        places, weight = batch.lanes[l].places, weights[l]
        for i in range(batch.lanes[l].n):
            source, to = lower + i * batch.stride + l, row_of(half, places[i])
            for j in range(i):
                to[places[j]] += weight * source[j * width]
            to[places[i]] += 0.5 * weight * source[i * width]


cdef void complete(Matrix half) noexcept nogil:
    """half += halfᵀ"""
    cdef ptrdiff_t i, j
    for i in range(half.rows):
        for j in range(i + 1):
            row_of(half, i)[j] = row_of(half, j)[i] = row_of(half, i)[j] + row_of(half, j)[i]
