# The factors that one pass leaves for the next. An M step scores at the θ that was pooled last.


@cython.final
cdef class Factors:
    """For one panel's individuals, in one order. They are packed lower triangles, in the order in
    which the dense solver made them."""

    cdef object key, values  # what they are factors of, or None
    cdef list memory
    cdef double *start
    cdef ptrdiff_t capacity, position
    cdef bint is_claimed, is_reading, has_inverses

    cdef bint claim(self, Batch batch, Program program, values, bint with_inverses) except -1:
        """Begin a pass, which reads the factors if they are the right ones, and else writes them.
        False if another thread has them."""
        if self.is_claimed:
            return False
        self.is_claimed, self.position = True, 0
        key = (program, <size_t>variant, batch.limit, batch.triangle_capacity)
        self.is_reading = key == self.key and have_same_values(view(values), view(self.values))
        if self.is_reading:
            return True
        self.key, self.has_inverses = None, with_inverses
        cdef ptrdiff_t needed = (1 + with_inverses) * batch.triangle_capacity
        if needed > self.capacity:
            self.memory = []
            self.start, self.capacity = borrow(self.memory, needed, False), needed
        return True

    cdef int release(self, Batch batch, Program program, values, bint is_complete) except -1:
        if is_complete and not self.is_reading:
            self.key = (program, <size_t>variant, batch.limit, batch.triangle_capacity)
            self.values = copy_of(values)
        self.is_claimed = False
        return 0

    cdef void transfer(self, double *working, ptrdiff_t count) noexcept nogil:
        """Read or write the next so many doubles."""
        if self.is_reading:
            memcpy(working, self.start + self.position, count * sizeof(double))
        else:
            memcpy(self.start + self.position, working, count * sizeof(double))
        self.position += count

    cdef void transfer_lower(self, Batch batch, double *matrix) noexcept nogil:
        cdef ptrdiff_t i
        for i in range(batch.n):
            self.transfer(matrix + i * batch.stride, (i + 1) * batch.width)


cdef bint have_same_values(Matrix a, Matrix b) noexcept:
    cdef ptrdiff_t i
    if a.rows != b.rows or a.columns != b.columns:
        return False
    for i in range(a.rows):
        if not same_doubles(row_of(a, i), row_of(b, i), a.columns):
            return False
    return True
