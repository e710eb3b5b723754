# Plain sweeps over rows: labels for equal inputs, and each run's extremes.


def label_equal(const double[:, ::1] x, ptrdiff_t limit, const int64_t[::1] starts=None,
                const int64_t[::1] counts=None):
    """Label the rows of x (N, d), or its runs of rows, so that equal ones share a label.

    Returns the labels, in order of first appearance, and each label's first member; or None as
    soon as there are more than `limit` labels.
    """
    cdef bint runs = starts is not None
    if runs:
        check_spans(starts, counts, x.shape[0])
    cdef ptrdiff_t total = starts.shape[0] if runs else x.shape[0], d = x.shape[1]
    limit = min(limit, total)
    cdef int n_bits = (4 * limit + 1).bit_length()
    labels, firsts = np.empty(total, np.int32), np.empty(limit + 1, np.int64)
    cdef int32_t[::1] c_labels = labels, table = np.zeros(1 << n_bits, np.int32)  # label + 1
    cdef int64_t[::1] c_firsts = firsts
    cdef ptrdiff_t i, j, size, other, found = 0
    cdef const double *item
    cdef uint64_t code, word = 0
    with nogil:
        for i in range(total):
            item = &x[starts[i] if runs else i, 0]
            size = d * counts[i] if runs else d
            # On a common grid, most runs repeat the last, and comparing is quicker than hashing.
            if runs and i and counts[i - 1] == counts[i] and same_doubles(
                item, &x[starts[i - 1], 0], size
            ):
                c_labels[i] = c_labels[i - 1]
                continue
            code = 0
            for j in range(size):
                memcpy(&word, item + j, sizeof(double))
                code = ((code >> 29) ^ code ^ word ^ (word >> 32)) * 0x9E3779B97F4A7C15ULL
            code >>= 64 - n_bits
            while table[code]:
                other = c_firsts[table[code] - 1]
                if (not runs or counts[other] == counts[i]) and same_doubles(
                    item, &x[starts[other] if runs else other, 0], size
                ):
                    break
                code = (code + 1) & <uint64_t>(table.shape[0] - 1)
            if not table[code]:
                c_firsts[found] = i
                found += 1
                if found > limit:
                    break
                table[code] = found
            c_labels[i] = table[code] - 1
    return None if found > limit else (labels, firsts[:found])


cdef inline bint same_doubles(const double *a, const double *b, ptrdiff_t size) noexcept nogil:
    cdef ptrdiff_t j
    for j in range(size):
        if a[j] != b[j]:
            return False
    return True


def extremes_of_runs(const double[::1] values, const int64_t[::1] starts, const int64_t[::1] counts,
                     double centre):
    """For each run of rows (2, M): its greatest distance from the centre, and between neighbours."""
    check_spans(starts, counts, values.shape[0])
    extremes = np.empty((2, counts.shape[0]))
    cdef double[:, ::1] out = extremes
    cdef double far, jump
    cdef ptrdiff_t i, j
    with nogil:
        for i in range(counts.shape[0]):
            far, jump = fabs(values[starts[i]] - centre) if counts[i] else 0, 0
            for j in range(starts[i] + 1, starts[i] + counts[i]):
                far = max(fabs(values[j] - centre), far)
                jump = max(fabs(values[j] - values[j - 1]), jump)
            out[0, i], out[1, i] = far, jump
    return extremes
