# The Algebra of lanes.h for one matrix at a time. Fortran reads our row-major matrices as their
# transposes, so our lower triangle is its upper one.


cdef void lapack_factor(double *A, ptrdiff_t n, ptrdiff_t ld, double *log_det) noexcept nogil:
    cdef int size = n, stride = ld, info = 0, i
    dpotrf(b"U", &size, A, &stride, &info)
    log_det[0] = 0
    for i in range(n):
        log_det[0] += 2 * log(A[i * ld + i])
    if info != 0 or not -INFINITY < log_det[0] < INFINITY:
        log_det[0] = NAN


cdef void lapack_solve(const double *L, ptrdiff_t n, ptrdiff_t ld, double *B, ptrdiff_t m,
                       int transposed) noexcept nogil:
    cdef int size = n, count = m, stride = ld
    cdef double one = 1
    cdef char trans = b"N" if transposed else b"T"
    dtrsm(b"L", b"U", &trans, b"N", &size, &count, &one, <double *>L, &stride, B, &stride)


cdef void lapack_invert(const double *L, ptrdiff_t n, ptrdiff_t ld, double *inverse,
                        double *work) noexcept nogil:
    cdef int size = n, stride = ld, info = 0
    copy_lower(inverse, L, n, ld, 1)
    dpotri(b"U", &size, inverse, &stride, &info)


cdef void lapack_product(double *C, ptrdiff_t m, ptrdiff_t n, ptrdiff_t k, ptrdiff_t ld,
                         double alpha, const double *A, const double *B, int transposed,
                         int shape) noexcept nogil:
    cdef int rows = m, columns = n, depth = k, stride = ld
    cdef double one = 1
    cdef char first = b"N" if transposed else b"T"
    cdef char second = b"T" if transposed else b"N"
    if shape == LOWER and A == B:
        dsyrk(b"U", &first, &rows, &depth, &alpha, <double *>A, &stride, &one, C, &stride)
    else:
        dgemm(&first, &second, &columns, &rows, &depth, &alpha, <double *>B, &stride,
              <double *>A, &stride, &one, C, &stride)


cdef void lapack_dots(double *out, ptrdiff_t m, ptrdiff_t n, const double *A, ptrdiff_t lda,
                      const double *B, ptrdiff_t ldb) noexcept nogil:
    cdef int size = n, step = 1
    cdef ptrdiff_t i
    for i in range(m):
        out[i] = ddot(&size, <double *>A + i * lda, &step, <double *>B + i * ldb, &step)


cdef inline void copy_lower(double *to, const double *source, ptrdiff_t n, ptrdiff_t ld,
                            int width) noexcept nogil:
    cdef ptrdiff_t i
    for i in range(n):
        memcpy(to + i * ld * width, source + i * ld * width, (i + 1) * width * sizeof(double))


cdef Algebra LAPACK = Algebra(
    1, lapack_factor, lapack_solve, lapack_invert, lapack_product, lapack_dots
)
