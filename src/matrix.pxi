# Ordinary row-major matrices for BLAS, so that algebra on the nodes reads as it is written.

cdef double ROUNDING = 1e-15


cdef struct Matrix:
    double *at
    int rows, columns, ld
    bint is_transposed


cdef inline Matrix view(const double[:, ::1] array) noexcept nogil:
    return Matrix(<double *>&array[0, 0], array.shape[0], array.shape[1], array.shape[1], False)


cdef Matrix zeros(list owner, int rows, int columns) except *:
    return Matrix(allocate(owner, <size_t>rows * columns), rows, columns, columns, False)


cdef inline double *row_of(Matrix A, ptrdiff_t i) noexcept nogil:
    return A.at + i * A.ld


cdef inline Matrix block(Matrix A, int top, int bottom, int left, int right) noexcept nogil:
    return Matrix(row_of(A, top) + left, bottom - top, right - left, A.ld, False)


cdef inline Matrix transposed(Matrix A) noexcept nogil:
    return Matrix(A.at, A.columns, A.rows, A.ld, not A.is_transposed)


cdef void add_product(Matrix C, double alpha, Matrix A, Matrix B) noexcept nogil:
    """C += alpha A B. Fortran reads each matrix as its transpose."""
    cdef char left = b"T" if A.is_transposed else b"N", right = b"T" if B.is_transposed else b"N"
    cdef double one = 1
    if C.rows and C.columns and A.columns:
        dgemm(&right, &left, &C.columns, &C.rows, &A.columns, &alpha, B.at, &B.ld, A.at, &A.ld,
              &one, C.at, &C.ld)


def pivoted_cholesky(matrix, double tolerance=ROUNDING):
    """L (n, r) with matrix ≈ L Lᵀ, and the r pivots: L[pivots] is lower triangular. What is left
    is below `tolerance` of the largest variance, which by default is rounding error."""
    cdef double[:, ::1] packed = np.array(matrix, np.float64, order="C")
    if packed.shape[1] != packed.shape[0]:
        raise ValueError("the matrix is not square")
    factor, order = factor_with_pivots(view(packed), tolerance, 0)
    return factor, order[:factor.shape[1]]


cdef tuple factor_with_pivots(Matrix A, double tolerance, int spare):
    """The same from A's lower triangle, which it spoils, but with all the rows in the pivots'
    order, and `spare` more rows and columns of zeros."""
    cdef int n = A.rows, rank = 0, info, i, j
    cdef list memory = []
    cdef double *work = allocate(memory, 3 * n)
    cdef int *places = <int *>(work + 2 * n)
    cdef double largest = 0
    for i in range(n):
        largest, places[i] = max(largest, row_of(A, i)[i]), i + 1
        for j in range(i):  # LAPACK is quicker on the other triangle
            row_of(A, j)[i] = row_of(A, i)[j]
    tolerance *= largest
    if largest > 0:
        with nogil:
            dpstrf(b"L", &n, A.at, &A.ld, places, &rank, &tolerance, work, &info)
    factor, order = np.zeros((n + spare, rank + spare)), np.empty(n + spare, np.int64)
    cdef double[:, ::1] L = factor
    cdef int64_t[::1] c_order = order
    for i in range(n + spare):
        c_order[i] = places[i] - 1 if i < n else i
        for j in range(min(i + 1, rank) if i < n else 0):
            L[c_order[i], j] = row_of(A, j)[i]
    return factor, order
