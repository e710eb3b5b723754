# Inverting one individual's covariance of several outputs.

cdef enum:
    PIVOTS = 16  # that are swept together
    STRIP = 8  # rows that are updated together


cdef class Sweeper:
    """The sweep operator, by blocks of pivots. It takes the lower triangle of

        [Ψ   ]        to        [−Ψ⁻¹      ]        where α = Ψ⁻¹ r.
        [rᵀ 0]                  [ αᵀ  −rᵀα]

    All but a little of its work is in `mix_rows`. That makes it two or three times as fast as
    LAPACK's factor and inverse, on the tens or hundreds of rows that an individual has.
    """

    cdef double *taken  # (PIVOTS, ld): the pivots' rows
    cdef double *white  # (PIVOTS, ld): the same, whitened
    cdef double *root  # (PIVOTS, PIVOTS): L⁻ᵀ, for the factor L of the pivots' own block
    cdef double *coefficients  # (PIVOTS, STRIP)
    cdef list memory

    def __init__(self, ptrdiff_t longest):
        self.memory = []
        self.taken = allocate(self.memory, PIVOTS * padded(longest))
        self.white = allocate(self.memory, PIVOTS * padded(longest))
        self.root = allocate(self.memory, PIVOTS * PIVOTS)
        self.coefficients = allocate(self.memory, PIVOTS * STRIP)

    cdef double sweep(self, double *A, ptrdiff_t n, ptrdiff_t ld) noexcept nogil:
        """A has n + 1 rows, and is spoiled above its diagonal. Returns log|Ψ|, or NaN if Ψ is not
        positive definite."""
        cdef ptrdiff_t first = 0, size
        cdef double log_det = 0
        while first < n:
            size = min(<ptrdiff_t>PIVOTS, n - first)
            log_det += self.factor(A + first * (ld + 1), size, ld)
            if not -INFINITY < log_det < INFINITY:
                return NAN
            self.take(A, n + 1, ld, first, size)
            variant.mix_rows(self.white, ld, size, n + 1, self.root, self.taken, ld, size, False)
            self.subtract(A, n + 1, ld, size)
            first += size
        return log_det

    cdef double factor(self, double *block, ptrdiff_t size, ptrdiff_t ld) noexcept nogil:
        """Fill `root` (size, size), and return the block's log determinant. Each row in turn is
        eliminated from the later ones, which spoils the block."""
        cdef double column[PIVOTS]
        cdef double *root = self.root
        cdef double *row
        cdef double log_det = 0, scale, entry
        cdef ptrdiff_t i, j, k
        clear(root, size * size)
        for k in range(size):
            log_det += log(block[k * ld + k])
            scale = 1 / sqrt(block[k * ld + k])
            for i in range(k + 1, size):
                column[i] = scale * block[i * ld + k]
            for i in range(k + 1, size):
                row = block + i * ld
                for j in range(k + 1, i + 1):
                    row[j] -= column[i] * column[j]
            root[k * size + k] = 1
            for i in range(k + 1):
                row = root + i * size
                entry = scale * row[k]
                row[k] = entry
                for j in range(k + 1, size):
                    row[j] -= entry * column[j]
        return log_det

    cdef void take(self, double *A, ptrdiff_t n, ptrdiff_t ld, ptrdiff_t first,
                   ptrdiff_t size) noexcept nogil:
        """Move the pivots' rows and columns to `taken`, with −I for their own block. One
        subtraction then gives every part of the swept matrix its value."""
        cdef double *taken = self.taken
        cdef double *row
        cdef ptrdiff_t i, k
        for k in range(size):
            row = A + (first + k) * ld
            memcpy(taken + k * ld, row, first * sizeof(double))
            clear(row, first + size)
            clear(taken + k * ld + first, size)
            taken[k * ld + first + k] = -1
        for i in range(first + size, n):
            row = A + i * ld + first
            for k in range(size):
                taken[k * ld + i] = row[k]
                row[k] = 0

    cdef void subtract(self, double *A, ptrdiff_t n, ptrdiff_t ld, ptrdiff_t size) noexcept nogil:
        """A −= whiteᵀ white, on the lower triangle."""
        cdef double *coefficients = self.coefficients
        cdef const double *white = self.white
        cdef ptrdiff_t top = 0, height, i, k
        while top < n:
            height = min(<ptrdiff_t>STRIP, n - top)
            for k in range(size):
                for i in range(height):
                    coefficients[k * height + i] = -white[k * ld + top + i]
            variant.mix_rows(A + top * ld, ld, height, top + height, coefficients, white, ld, size, True)
            top += height
