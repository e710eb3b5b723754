# θ: the values that it stands for, and its Gaussian prior. Each function takes θ (S) or (B, S).


def values_at(theta, start, cnp.ndarray slots, spans):
    """(V) or (B, V). A value is start · exp(θ) for its slot's θ, or start + span · θ if it has a
    span. One whose slot is −1 stays at its start."""
    cdef cnp.ndarray contiguous = cnp.PyArray_FROM_OTF(theta, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)
    cdef Matrix rows = view(contiguous)
    cdef ptrdiff_t size = len(slots), i, place, slot
    if cnp.PyArray_TYPE(slots) != cnp.NPY_INT64 or not cnp.PyArray_IS_C_CONTIGUOUS(slots):
        raise ValueError("the slots must be contiguous integers")
    cdef const int64_t *c_slots = <int64_t *>cnp.PyArray_DATA(slots)
    cdef const double *first = doubles(start, size)
    cdef const double *span = doubles(spans, size)
    values = new_array(size) if contiguous.ndim == 1 else new_array(rows.rows, size)
    cdef Matrix out = view(values)
    for place in range(size):
        slot = c_slots[place]
        if slot >= rows.columns:
            raise ValueError("θ has too few entries")
        for i in range(rows.rows):
            if slot < 0:
                row_of(out, i)[place] = first[place]
            elif span[place]:
                row_of(out, i)[place] = first[place] + span[place] * row_of(rows, i)[slot]
            else:
                row_of(out, i)[place] = first[place] * exp(row_of(rows, i)[slot])
    return values


def log_gaussian(theta, mean, precision):
    """−½ (θ − mean)ᵀ precision (θ − mean), summed over the rows of θ."""
    contiguous = cnp.PyArray_FROM_OTF(theta, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)
    cdef Matrix rows = view(contiguous)
    cdef ptrdiff_t size = rows.columns, i, s
    cdef const double *centre = doubles(mean, size)
    cdef const double *matrix = doubles(precision, size * size)
    cdef const double *own
    cdef double total = 0
    for i in range(rows.rows):
        own = row_of(rows, i)
        for s in range(size):
            total += (own[s] - centre[s]) * pull_towards(centre, own, matrix + s * size, size)
    return 0.5 * total


def with_gaussian(theta, mean, precision, gradient, curvature):
    """A gradient and a curvature for each row of θ, plus those of `log_gaussian`."""
    contiguous = cnp.PyArray_FROM_OTF(theta, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)
    cdef Matrix rows = view(contiguous)
    cdef ptrdiff_t size = rows.columns, i, s
    cdef const double *centre = doubles(mean, size)
    cdef const double *matrix = doubles(precision, size * size)
    gradient, curvature = copy_of(gradient), copy_of(curvature)
    cdef double *slopes = doubles(gradient, rows.rows * size)
    cdef double *matrices = doubles(curvature, rows.rows * size * size)
    for i in range(rows.rows):
        for s in range(size):
            slopes[i * size + s] += pull_towards(centre, row_of(rows, i), matrix + s * size, size)
        for s in range(size * size):
            matrices[i * size * size + s] += matrix[s]
    return gradient, curvature


cdef inline double pull_towards(const double *mean, const double *theta, const double *precision,
                                ptrdiff_t size) noexcept:
    """One row of the precision, times mean − θ."""
    cdef double total = 0
    cdef ptrdiff_t s
    for s in range(size):
        total += precision[s] * (mean[s] - theta[s])
    return total
