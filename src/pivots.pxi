# Choosing the nodes of a kernel interpolant.

# Entries of the factor below this fraction of the prior's standard deviation are taken for 0.
cdef double NEGLIGIBLE_ENTRY = 1e-17
# Rounding must not decide between equal variances, or units would change the nodes.
cdef double NEARLY_EQUAL = 1 - 1e-6


def greedy_pivots(Program program, values, candidates, ptrdiff_t most, double tolerance):
    """The places of at most so many candidates (n, d), as a pivoted Cholesky factor takes them,
    until what they miss of the variance is below `tolerance` of the largest. The kernel is the sum
    of those in the rows of `values`.

    Under a short length-scale, sorted candidates make the factor banded. Only the band is worked on.
    """
    cdef list memory = []
    cdef Points points = program._points(memory, candidates)
    cdef Evaluator evaluator = Evaluator(program, values, points.n)
    most = min(most, points.n)
    cdef Matrix factor = zeros(memory, most, points.ld)  # a row for each pivot
    cdef double *missed = allocate(memory, 2 * points.ld)
    cdef double *spare = missed + points.ld
    chosen, bands = np.zeros(most, np.int64), np.zeros((most, 2), np.int64)
    cdef int64_t[::1] pivots = chosen
    cdef int64_t[:, ::1] band = bands  # where each row of the factor starts and ends
    cdef ptrdiff_t rank = 0, pivot, k, j
    cdef double largest, scale
    cdef double *row
    with nogil:
        add_kernels(evaluator, points, points, DIAGONAL, missed, spare)
        largest = missed[first_largest(missed, points.n)]
        while rank < most:
            pivot = first_largest(missed, points.n)
            if not missed[pivot] > tolerance * largest:
                break
            row = row_of(factor, rank)
            add_kernels(evaluator, Points(points.x + pivot, 1, points.ld), points, FULL, row, spare)
            for k in range(rank):
                if band[k, 0] <= pivot < band[k, 1]:
                    add_stretch(row, -row_of(factor, k)[pivot], row_of(factor, k), band[k, 0], band[k, 1])
            scale = 1 / sqrt(missed[pivot])
            for j in range(points.n):
                row[j] *= scale
                missed[j] -= row[j] * row[j]
            missed[pivot] = 0
            find_band(row, points.n, NEGLIGIBLE_ENTRY * sqrt(largest), &band[rank, 0])
            pivots[rank] = pivot
            rank += 1
    return chosen[:rank]


cdef int add_kernels(Evaluator evaluator, Points a, Points b, int shape, double *total,
                     double *spare) except -1 nogil:
    """total (b.n) += one row of each of the evaluator's kernels."""
    cdef ptrdiff_t which
    for which in range(evaluator.values.rows):
        evaluator.select(which, 1)
        evaluator.assemble(a, b, shape, 1, spare, b.ld)
        add_stretch(total, 1, spare, 0, b.n)
    return 0


cdef void add_stretch(double *to, double multiple, const double *source, ptrdiff_t start,
                      ptrdiff_t end) noexcept nogil:
    cdef int count = end - start, step = 1
    daxpy(&count, &multiple, <double *>source + start, &step, to + start, &step)


cdef ptrdiff_t first_largest(const double *values, ptrdiff_t count) noexcept nogil:
    cdef double largest = 0
    cdef ptrdiff_t j
    for j in range(count):
        largest = max(largest, values[j])
    for j in range(count):
        if values[j] >= NEARLY_EQUAL * largest:
            return j
    return 0


cdef void find_band(const double *row, ptrdiff_t count, double negligible, int64_t *band) noexcept nogil:
    cdef ptrdiff_t start = 0, end = count
    while start < end and fabs(row[start]) < negligible:
        start += 1
    while start < end and fabs(row[end - 1]) < negligible:
        end -= 1
    band[0], band[1] = start, end
