# Correlated draws for many individuals, and the sweeps over them that NumPy would take in several.


def correlate(double[::1] matrices, const int64_t[::1] counts, const double[::1] noise,
              const unsigned char[:, ::1] chosen, double[:, ::1] draws):
    """Individual i has counts[i] of the T rows, and a covariance in `matrices`, which lie end to end
    and are overwritten. The noise (T) is added to their diagonals. Where chosen (M, n) is true, its
    rows of that column of draws (T, n) turn from standard normal into draws of that covariance."""
    cdef ptrdiff_t i, j, k, c, first = 0, entries = 0, most = 1, n = draws.shape[1]
    for i in range(counts.shape[0]):
        first, entries, most = first + counts[i], entries + counts[i] ** 2, max(most, counts[i])
    if (first != draws.shape[0] or first != noise.shape[0] or entries != matrices.shape[0]
            or chosen.shape[0] != counts.shape[0] or chosen.shape[1] != n):
        raise ValueError("the arrays do not match the counts")
    cdef int[::1] pivots = np.empty(most, np.intc)
    cdef double[::1] work = np.empty(2 * most), white = np.empty(most * n)
    cdef double[::1] mixed = np.empty(most * n)
    cdef int64_t[::1] columns = np.empty(n, np.int64)
    cdef int size, rank, info, m
    cdef double *matrix
    cdef double tolerance, one = 1, zero = 0
    first = entries = 0
    with nogil:
        for i in range(counts.shape[0]):
            size, matrix, m, tolerance = counts[i], &matrices[entries], 0, 0
            for c in range(n):
                columns[m] = c
                m += chosen[i, c]
            if m and size:
                for j in range(size):
                    matrix[j * (size + 1)] += noise[first + j]
                    tolerance = max(tolerance, 1e-13 * matrix[j * (size + 1)])
                # Pivots, since without noise a smooth covariance is singular.
                dpstrf(b"U", &size, matrix, &size, &pivots[0], &rank, &tolerance, &work[0], &info)
                for j in range(size):
                    for k in range(j + 1, rank):
                        matrix[j * size + k] = 0
                    for c in range(m):
                        white[j * m + c] = draws[first + j, columns[c]]
                dgemm(b"N", b"N", &m, &size, &rank, &one, &white[0], &m, matrix, &size, &zero,
                      &mixed[0], &m)
                for j in range(size):
                    for c in range(m):
                        draws[first + pivots[j] - 1, columns[c]] = mixed[j * m + c]
            first, entries = first + size, entries + counts[i] * counts[i]


def signed_roots(const double[:, :, ::1] matrices, const float[:, ::1] signs, double jitter):
    """(k, n, n + 1): for each covariance (k, n, n), a matrix L with L Lᵀ equal to it, once its
    diagonal is larger by the fraction `jitter`. A last column of zeros follows, and then the columns
    are given these signs (k, n + 1)."""
    cdef int n = matrices.shape[1], rank, info
    cdef ptrdiff_t i, j, c
    if matrices.shape[2] != n or signs.shape[0] != matrices.shape[0] or signs.shape[1] != n + 1:
        raise ValueError("the signs do not match the covariances")
    roots = np.zeros((matrices.shape[0], n, n + 1), np.float32)
    cdef float[:, :, ::1] out = roots
    cdef double[::1] factor = np.empty(<ptrdiff_t>n * n), work = np.empty(2 * n)
    cdef int[::1] pivots = np.empty(n, np.intc)
    cdef double tolerance
    with nogil:
        for i in range(matrices.shape[0]):
            tolerance = 1e-13 * copy_with_jitter(&factor[0], &matrices[i, 0, 0], n, jitter)
            dpotrf(b"L", &n, &factor[0], &n, &info)
            rank = n
            for j in range(n):
                pivots[j] = j + 1
            if info != 0:
                # A smooth curve's covariance is singular, and so needs the slower pivots.
                copy_with_jitter(&factor[0], &matrices[i, 0, 0], n, jitter)
                dpstrf(b"L", &n, &factor[0], &n, &pivots[0], &rank, &tolerance, &work[0], &info)
            for j in range(n):
                for c in range(min(j + 1, rank)):
                    out[i, pivots[j] - 1, c] = signs[i, c] * factor[c * n + j]
    return roots


cdef double copy_with_jitter(double *to, const double *matrix, ptrdiff_t n,
                             double jitter) noexcept nogil:
    """Returns the largest variance."""
    cdef ptrdiff_t j
    cdef double largest = 0
    memcpy(to, matrix, n * n * sizeof(double))
    for j in range(n):
        to[j * (n + 1)] *= 1 + jitter
        largest = max(largest, to[j * (n + 1)])
    return largest


def store_draws(const float[:, :, ::1] found, const int64_t[::1] places, const int64_t[::1] done,
                const int64_t[::1] counts, float[:, :, ::1] result):
    """For each i of found (k, q, w), copy its first counts[i] columns to the individual places[i] of
    result (M, q, S), after the done[i] columns that are there already."""
    cdef ptrdiff_t i, j, k = found.shape[0], q = found.shape[1]
    if not k == places.shape[0] == done.shape[0] == counts.shape[0] or q != result.shape[1]:
        raise ValueError("the arrays do not match the draws")
    for i in range(k):
        if not (0 <= places[i] < result.shape[0] and 0 <= counts[i] <= found.shape[2]
                and 0 <= done[i] <= result.shape[2] - counts[i]):
            raise ValueError("some draws lie outside the result")
    with nogil:
        for i in range(k):
            for j in range(q):
                memcpy(&result[places[i], j, done[i]], &found[i, j, 0], counts[i] * sizeof(float))


def step_slopes(const cython.floating[:, :, ::1] values, const double[:, ::1] widths):
    """(k, n − 1, w): for draws (k, n, w), the rise from each row to the next, over its width."""
    cdef ptrdiff_t k = values.shape[0], n = values.shape[1], w = values.shape[2], i, j, c
    if widths.shape[0] != k or widths.shape[1] != n - 1:
        raise ValueError("the widths do not match the draws")
    slopes = np.empty((k, n - 1, w), np.float32 if cython.floating is float else np.float64)
    cdef cython.floating[:, :, ::1] out = slopes
    cdef cython.floating width
    with nogil:
        for i in range(k):
            for j in range(n - 1):
                width = widths[i, j]
                for c in range(w):
                    out[i, j, c] = (values[i, j + 1, c] - values[i, j, c]) / width
    return slopes


def overshoots(const float[:, :, ::1] values, const float[:, :, ::1] ends):
    """(k, 1, w): the furthest that each of the draws (k, n, w) goes outside its rows' intervals, or
    0. For each row, ends (k, n, 4) has the two limits, and what multiplies a distance beyond each."""
    cdef ptrdiff_t k = values.shape[0], n = values.shape[1], w = values.shape[2], i, j, c
    if ends.shape[0] != k or ends.shape[1] != n or ends.shape[2] != 4:
        raise ValueError("the ends do not match the draws")
    furthest = np.zeros((k, 1, w), np.float32)
    cdef float[:, :, ::1] out = furthest
    cdef float lower, upper, lower_unit, upper_unit, under, over, beyond
    with nogil:
        for i in range(k):
            for j in range(n):
                lower, upper = ends[i, j, 0], ends[i, j, 1]
                lower_unit, upper_unit = ends[i, j, 2], ends[i, j, 3]
                for c in range(w):
                    under = (lower - values[i, j, c]) * lower_unit
                    over = (values[i, j, c] - upper) * upper_unit
                    beyond = max(under, over)
                    out[i, 0, c] = max(out[i, 0, c], beyond)
    return furthest
