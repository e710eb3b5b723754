# The sums of a score test for detail in the mean, over ever finer bins of one input.


def sums_over_bins(panel, ptrdiff_t column, double start, double width, int depth, alpha, weights):
    """For each octave o up to `depth`, cut start .. start + width into 2^o bins. Each individual has a
    total of alpha (N) in each bin. A bin's slope is the sum of those totals times the weights (M),
    and its variance is the sum of their squares.

    Returns sums over the bins (depth + 1, 3): of slope², of variance, and of variance². An
    individual's rows in one bin make one total only if they are neighbours.
    """
    cdef const double[:, ::1] x = panel.x
    cdef const int64_t[::1] starts = panel.starts, counts = panel.counts
    check_spans(starts, counts, x.shape[0])
    if not (0 <= column < x.shape[1] and 0 <= depth < 24):
        raise ValueError("there is no such column or depth")
    cdef const double *values = doubles(alpha, x.shape[0])
    cdef const double *c_weights = doubles(weights, counts.shape[0])
    cdef ptrdiff_t n_bins = 1 << depth, longest = 0, i, j, n, octave, place
    for i in range(counts.shape[0]):
        longest = max(longest, counts[i])
    cdef list memory = []
    # The bins make a binary tree: those of octave o have the places 2^o up to 2^(o + 1).
    cdef double *slopes = allocate(memory, 4 * n_bins + 2 * longest)
    cdef double *variances = slopes + 2 * n_bins
    cdef double *totals = variances + 2 * n_bins  # of the individual in hand, as are the places
    cdef int64_t *places = <int64_t *>(totals + longest)
    cdef double position
    sums = new_array(depth + 1, 3)
    cdef Matrix out = view(sums)
    with nogil:
        for i in range(counts.shape[0]):
            n = counts[i]
            for j in range(n):
                position = (x[starts[i] + j, column] - start) / width * n_bins
                places[j] = n_bins + (<int64_t>min(position, n_bins - 1) if position > 0 else 0)
                totals[j] = values[starts[i] + j]
                slopes[places[j]] += c_weights[i] * totals[j]
            for octave in range(depth + 1):
                n = merge_neighbours(places, totals, n)
                for j in range(n):
                    variances[places[j]] += totals[j] * totals[j]
                    places[j] >>= 1
        for place in reversed(range(1, n_bins)):
            slopes[place] = slopes[2 * place] + slopes[2 * place + 1]
        for octave in range(depth + 1):
            for place in range(1 << octave, 2 << octave):
                row_of(out, octave)[0] += slopes[place] * slopes[place]
                row_of(out, octave)[1] += variances[place]
                row_of(out, octave)[2] += variances[place] * variances[place]
    return sums


cdef inline ptrdiff_t merge_neighbours(int64_t *places, double *totals, ptrdiff_t n) noexcept nogil:
    """Add up neighbours that have the same place. Returns how many are left."""
    cdef ptrdiff_t last = 0, j
    cdef bint is_new
    for j in range(1, n):  # A branch here could not be predicted.
        is_new = places[j] != places[last]
        totals[last + is_new] = totals[j] + totals[last] * (1 - is_new)
        last += is_new
        places[last] = places[j]
    return min(n, last + 1)
