# Pooling on polynomials that each live on one piece of the inputs' range.
#
# A row has PIECE_SIZE features that are not 0, however many the pieces. So the cost for each row is
# linear in the number of features, where that of one polynomial over the whole range is quadratic.

cdef enum:
    PIECE_SIZE = 24
    ROWS_IN_A_QUEUE = 24

POLYNOMIALS_ON_A_PIECE = PIECE_SIZE


cdef struct Queue:
    # Rows of many individuals that lie in one piece. A product over many is quicker than over each.
    ptrdiff_t count, width  # of the part of `right` that is not 0
    double *left  # (rows, PIECE_SIZE): their own features
    double *right  # (rows, features): their rows of w Ψ⁻¹ F, from Ψ⁻¹'s lower triangle
    double *sums  # (PIECE_SIZE, features): Σ leftᵀ right


@cython.final
cdef class PieceSums:
    """For K clusters, half of Σ w_ik F_iᵀ Ψ_i⁻¹ F_i."""

    cdef Features features
    cdef Batch batch
    cdef ptrdiff_t n_pieces
    cdef Queue *queues  # (K, pieces)

    # Of the individual in hand, whose rows come in runs that each lie in one piece.
    cdef double *polynomials  # (n, PIECE_SIZE)
    cdef int32_t *pieces  # (runs)
    cdef int32_t *edges  # (runs + 1)
    cdef ptrdiff_t n_runs
    cdef double *entries  # (n, rows of a run): part of Ψ⁻¹

    def __init__(self, Features features, Batch batch, ptrdiff_t n_clusters):
        cdef ptrdiff_t n = batch.longest
        self.features, self.batch, self.n_pieces = features, batch, features.size // PIECE_SIZE
        cdef ptrdiff_t n_queues = n_clusters * self.n_pieces, q
        cdef ptrdiff_t each = ROWS_IN_A_QUEUE * (PIECE_SIZE + features.size) + PIECE_SIZE * features.size
        cdef double *memory = borrow(batch.memory, n_queues * each, True)
        self.queues = <Queue *>allocate(batch.memory, n_queues * sizeof(Queue) // 8)
        for q in range(n_queues):
            self.queues[q].left = memory + q * each
            self.queues[q].right = self.queues[q].left + ROWS_IN_A_QUEUE * PIECE_SIZE
            self.queues[q].sums = self.queues[q].right + ROWS_IN_A_QUEUE * features.size
        self.polynomials = allocate(batch.memory, n * PIECE_SIZE)
        self.entries = allocate(batch.memory, n * ROWS_IN_A_QUEUE)
        self.pieces = <int32_t *>allocate(batch.memory, n)
        self.edges = <int32_t *>allocate(batch.memory, n + 1)

    cdef void load(self, int l) noexcept nogil:
        """Take the individual in one lane."""
        cdef ptrdiff_t n = self.batch.spans.count[l], j, g, piece
        cdef double place
        cdef double *T
        self.n_runs = 0
        for j in range(n):
            place = (self.batch.points.x[j * self.batch.width + l] - self.features.centre)
            place = (place / self.features.half_width + 1) * self.n_pieces / 2
            place = max(0, min(place, self.n_pieces))
            piece = min(<ptrdiff_t>place, self.n_pieces - 1)
            if j == 0 or piece != self.pieces[self.n_runs - 1]:
                self.pieces[self.n_runs], self.edges[self.n_runs] = piece, j
                self.n_runs += 1
            self.polynomials[j * PIECE_SIZE] = 1
            self.polynomials[j * PIECE_SIZE + 1] = 2 * (place - piece) - 1
        self.edges[self.n_runs] = n
        for g in range(2, PIECE_SIZE):  # Chebyshev's recurrence
            for j in range(n):
                T = self.polynomials + j * PIECE_SIZE
                T[g] = 2 * T[1] * T[g - 1] - T[g - 2]

    cdef void add_column(self, double *out, const double *column, double weight) noexcept nogil:
        """out (features) += weight Fᵀ column, for a column in the batch's layout."""
        cdef ptrdiff_t run, j, g
        cdef double *to
        cdef double entry
        for run in range(self.n_runs):
            to = out + self.pieces[run] * PIECE_SIZE
            for j in range(self.edges[run], self.edges[run + 1]):
                entry = weight * column[j * self.batch.width]
                for g in range(PIECE_SIZE):
                    to[g] += entry * self.polynomials[j * PIECE_SIZE + g]

    cdef void add_inverse(self, ptrdiff_t cluster, const double *inverse, double weight) noexcept nogil:
        """From the lower triangle of Ψ⁻¹, in the batch's layout."""
        cdef ptrdiff_t run, first
        for run in range(self.n_runs):
            first = self.edges[run]
            while first < self.edges[run + 1]:
                first += self.queue_rows(cluster, run, first, inverse, weight)

    cdef ptrdiff_t queue_rows(self, ptrdiff_t cluster, ptrdiff_t run, ptrdiff_t first,
                              const double *inverse, double weight) noexcept nogil:
        """As many of a run's rows from `first` on as there is room for. Returns their number."""
        cdef Queue *queue = &self.queues[cluster * self.n_pieces + self.pieces[run]]
        cdef ptrdiff_t count = min(self.edges[run + 1] - first, ROWS_IN_A_QUEUE - queue.count)
        cdef ptrdiff_t size = self.features.size, other, start, end, i, j
        cdef const double *row
        for i in range(count):
            row = inverse + (first + i) * self.batch.stride
            for j in range(first + i + 1):
                self.entries[j * count + i] = weight * row[j * self.batch.width]
            self.entries[(first + i) * count + i] /= 2
            for j in range(first + i + 1, first + count):
                self.entries[j * count + i] = 0
        for other in range(run + 1):
            start, end = self.edges[other], min(self.edges[other + 1], first + count)
            variant.mix_rows(queue.right + queue.count * size + self.pieces[other] * PIECE_SIZE, size,
                             count, PIECE_SIZE, self.entries + start * count,
                             self.polynomials + start * PIECE_SIZE, PIECE_SIZE, end - start, True)
            queue.width = max(queue.width, (self.pieces[other] + 1) * PIECE_SIZE)
        memcpy(queue.left + queue.count * PIECE_SIZE, self.polynomials + first * PIECE_SIZE,
               count * PIECE_SIZE * sizeof(double))
        queue.count += count
        if queue.count == ROWS_IN_A_QUEUE:
            self.flush(queue)
        return count

    cdef void flush(self, Queue *queue) noexcept nogil:
        cdef ptrdiff_t size = self.features.size, i
        variant.mix_rows(queue.sums, size, PIECE_SIZE, queue.width, queue.left, queue.right, size,
                         queue.count, True)
        for i in range(queue.count):
            clear(queue.right + i * size, queue.width)
        queue.count = queue.width = 0

    cdef void store(self, double[:, :, ::1] halves) noexcept nogil:
        cdef ptrdiff_t size = self.features.size, k, piece, g
        cdef Queue *queue
        for k in range(halves.shape[0]):
            for piece in range(self.n_pieces):
                queue = &self.queues[k * self.n_pieces + piece]
                self.flush(queue)
                for g in range(PIECE_SIZE):
                    memcpy(&halves[k, piece * PIECE_SIZE + g, 0], queue.sums + g * size,
                           size * sizeof(double))
