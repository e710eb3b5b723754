# Correlated draws for many individuals.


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
