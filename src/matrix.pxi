# Ordinary row-major matrices for BLAS, so that algebra on the nodes reads as it is written.
#
# What a fit calls in every iteration reaches its arrays through NumPy's C interface. A typed memory
# view takes half a microsecond to set up, which on small data is more than the arithmetic.

cdef double ROUNDING = 1e-15


cdef struct Matrix:
    double *at
    int rows, columns, ld
    bint is_transposed


cdef Matrix view(cnp.ndarray array) except *:
    """Of an array of doubles whose rows are contiguous. A vector is one row."""
    if array is None or cnp.PyArray_TYPE(array) != cnp.NPY_DOUBLE or not 1 <= array.ndim <= 2:
        raise ValueError("expected a vector or a matrix of doubles")
    cdef int last = array.ndim - 1
    cdef ptrdiff_t rows = array.shape[0] if last else 1, columns = array.shape[last], ld = columns
    if rows > 1 and columns > 0:
        ld = array.strides[0] // <ptrdiff_t>sizeof(double)
    if rows and (ld < columns or (columns > 1 and array.strides[last] != sizeof(double))):
        raise ValueError("the array's rows are not contiguous")
    return Matrix(<double *>cnp.PyArray_DATA(array), rows, columns, ld, False)


cdef double *doubles(cnp.ndarray array, ptrdiff_t count) except NULL:
    """Those of a contiguous array of any shape, which must have so many."""
    if (array is None or cnp.PyArray_TYPE(array) != cnp.NPY_DOUBLE
            or not cnp.PyArray_IS_C_CONTIGUOUS(array) or cnp.PyArray_SIZE(array) != count):
        raise ValueError(f"expected {count} contiguous doubles")
    return <double *>cnp.PyArray_DATA(array)


cdef cnp.ndarray new_array(ptrdiff_t first, ptrdiff_t second=-1, ptrdiff_t third=-1):
    """Zeros, with one, two or three dimensions."""
    cdef cnp.npy_intp shape[3]
    shape[0], shape[1], shape[2] = first, second, third
    return cnp.PyArray_ZEROS(1 + (second >= 0) + (third >= 0), shape, cnp.NPY_DOUBLE, False)


cdef cnp.ndarray copy_of(values):
    return cnp.PyArray_FROM_OTF(values, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_CARRAY | cnp.NPY_ARRAY_ENSURECOPY)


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


cdef void add_square(Matrix C, double alpha, Matrix A) noexcept nogil:
    """The lower triangle of C += alpha A Aᵀ."""
    cdef char turned = b"N" if A.is_transposed else b"T"
    cdef double one = 1
    if C.rows and A.columns:
        dsyrk(b"U", &turned, &C.rows, &A.columns, &alpha, A.at, &A.ld, &one, C.at, &C.ld)


cdef void mirror(Matrix A) noexcept nogil:
    """Copy the lower triangle to the upper one."""
    cdef ptrdiff_t i, j
    for i in range(A.rows):
        for j in range(i):
            row_of(A, j)[i] = row_of(A, i)[j]


cdef void clear_matrix(Matrix A) noexcept nogil:
    cdef ptrdiff_t i
    for i in range(A.rows):
        clear(row_of(A, i), A.columns)


cdef void copy_matrix(Matrix to, Matrix source) noexcept nogil:
    cdef ptrdiff_t i
    for i in range(source.rows):
        memcpy(row_of(to, i), row_of(source, i), source.columns * sizeof(double))


def pivoted_cholesky(matrix, double tolerance=ROUNDING):
    """L (n, r) with matrix ≈ L Lᵀ, and the r pivots: L[pivots] is lower triangular. What is left
    is below `tolerance` of the largest variance, which by default is rounding error."""
    packed = copy_of(matrix)
    if packed.ndim != 2 or packed.shape[1] != packed.shape[0]:
        raise ValueError("the matrix is not square")
    cdef Matrix L = view(packed)
    cdef list memory = []
    cdef double *work = allocate(memory, 4 * L.rows)
    cdef int64_t *order = <int64_t *>(work + 3 * L.rows)
    with nogil:
        L = factor_with_pivots(L, tolerance, order, work)
    factor, places = unpivoted(L, order, 0)
    return factor, places[:L.columns]


cdef tuple unpivoted(Matrix L, const int64_t *order, int spare):
    """Copies of a factor and of its order, with the factor's rows back in their places, and `spare`
    more rows and columns of zeros."""
    cdef cnp.npy_intp size = L.rows + spare, i
    factor = new_array(size, L.columns + spare)
    cdef cnp.ndarray places = cnp.PyArray_EMPTY(1, &size, cnp.NPY_INT64, False)
    cdef Matrix out = view(factor)
    cdef int64_t *c_places = <int64_t *>cnp.PyArray_DATA(places)
    for i in range(size):
        c_places[i] = order[i] if i < L.rows else i
    for i in range(L.rows):
        memcpy(row_of(out, order[i]), row_of(L, i), L.columns * sizeof(double))
    return factor, places


cdef Matrix factor_with_pivots(Matrix A, double tolerance, int64_t *order, double *work) noexcept nogil:
    """From A's lower triangle (n, n): L (n, r) in A's own memory, with its rows in the pivots'
    `order` (n). `work` has 3 n doubles."""
    cdef int n = A.rows, rank = 0, info, i, j
    cdef int *places = <int *>(work + 2 * n)
    cdef double largest = 0
    for i in range(n):
        largest, places[i] = max(largest, row_of(A, i)[i]), i + 1
    mirror(A)  # LAPACK is quicker on the other triangle.
    tolerance *= largest
    if largest > 0:
        dpstrf(b"L", &n, A.at, &A.ld, places, &rank, &tolerance, work, &info)
    for i in range(n):
        order[i] = places[i] - 1
        for j in range(min(i, rank)):
            row_of(A, i)[j] = row_of(A, j)[i]
            row_of(A, j)[i] = 0
    return block(A, 0, n, 0, rank)
