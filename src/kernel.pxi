# Kernels: their description, and their evaluation by a variant or by a Python callback.

_SHAPES = {FULL: "full", LOWER: "full", DIAGONAL: "diagonal"}


cdef class Program:
    """A kernel's expression, as lanes.h describes it, less its values.

    Values come as rows of its parameters followed by a noise variance, and `slots` likewise ends
    with the noise's. The noise's standard deviation follows the curve `noise_curve`, unless that
    is -1. A kernel that the core cannot run brings `callback(values, a, b, what)`, which returns
    the "full" matrix, its "diagonal" or its "derivatives" (n_slots, n, n). A state-space model
    brings its `terms` and their `factors`. A learned term brings its `shapes`: the base's program
    and values, the nodes (G, d), the coefficients (G, R) and the weights (R).
    """

    cdef Kernel kernel
    cdef Shapes shapes
    cdef int n_slots, noise_slot, noise_curve
    cdef readonly int n_states
    cdef object arrays, callback, arguments

    def __init__(self, nodes, curves, table, dims, slots, int n_dims, int noise_curve, terms,
                 factors, callback=None, shapes=None):
        # A spare entry gives an empty array an address.
        self.arrays = [np.array([*flat, 0], np.intc) for flat in (
            chain(*nodes), chain(*curves), dims, slots, chain(*terms), factors
        )] + [np.array([*table, 0.0])]
        cdef int[::1] c_nodes = self.arrays[0], c_curves = self.arrays[1]
        cdef int[::1] c_dims = self.arrays[2], c_slots = self.arrays[3]
        cdef int[::1] c_terms = self.arrays[4], c_factors = self.arrays[5]
        cdef double[::1] c_table = self.arrays[6]
        self.n_states = sum([term[0] for term in terms])
        if self.n_states > MAGMA_MAX_STATES:
            raise ValueError("there are too many states")
        self.kernel = Kernel(
            len(nodes), len(curves), len(slots) - 1, n_dims, len(terms), self.n_states,
            <const Node *>&c_nodes[0], <const Term *>&c_terms[0], &c_factors[0],
            <const Curve *>&c_curves[0], &c_table[0], &c_dims[0], &c_slots[0], NULL, 0, NULL,
        )
        if shapes is not None:
            self.take_shapes(shapes[0], shapes[1], shapes[2], shapes[3], shapes[4])
        self.n_slots = max(slots) + 1
        self.noise_slot, self.noise_curve = slots[len(slots) - 1], noise_curve
        self.callback = callback
        self.arguments = (
            nodes, curves, table, dims, slots, n_dims, noise_curve, terms, factors, callback, shapes
        )

    cdef int take_shapes(self, Program base, const double[::1] values, nodes,
                         const double[:, ::1] coefficients, const double[::1] weights) except -1:
        if (values.shape[0] != base.kernel.n_parameters + 1 or base.callback is not None
                or base.kernel.n_dims != self.kernel.n_dims or weights.shape[0] == 0
                or not 0 < coefficients.shape[0] == len(nodes)
                or coefficients.shape[1] != weights.shape[0]):
            raise ValueError("the shapes do not match their base")
        self.shapes = Shapes(&base.kernel, &values[0], base._points(self.arrays, nodes),
                             &coefficients[0, 0], &weights[0], NULL)
        self.kernel.n_shapes, self.kernel.shapes = weights.shape[0], &self.shapes
        if self.kernel.n_dims > 1 or not (np.diff(nodes[:, 0]) > 0).all():
            return 0
        self.arrays.append(base.matrix(np.asarray(values), nodes, nodes) @ np.asarray(coefficients))
        cdef const double[:, ::1] at_nodes = self.arrays[len(self.arrays) - 1]
        self.shapes.at_nodes = &at_nodes[0, 0]
        return 0

    def __reduce__(self):
        return Program, self.arguments

    def curve(self, values, int which, x):
        """One of its curves (n), at x (n, d)."""
        if not 0 <= which < self.kernel.n_curves:
            raise ValueError("there is no such curve")
        cdef list memory = []
        cdef Points points = self._points(memory, x)
        cdef Evaluator evaluator = Evaluator(self, values, 0)
        out = np.empty(points.ld)
        cdef double[::1] row = out
        variant.curve(&evaluator.kernel, which, points, 1, &row[0], NULL)
        return out[:points.n]

    def matrix(self, values, a, b):
        """k(a, b) (n, m), for a (n, d) and b (m, d)."""
        return self._assemble(values, a, b, FULL)

    def diagonal(self, values, a):
        """k(a_j, a_j) (n), for a (n, d)."""
        return self._assemble(values, a, a, DIAGONAL)[0]

    cdef _assemble(self, values, a, b, int shape):
        cdef list memory = []
        cdef Points left = self._points(memory, a), right = left if b is a else self._points(memory, b)
        cdef Evaluator evaluator = Evaluator(self, values, max(left.n, right.n))
        cdef ptrdiff_t rows = 1 if shape == DIAGONAL else left.n
        # A row's overrun lands on the next row, which is written later.
        out = np.empty(rows * right.n + MAGMA_MAX_LANES)
        cdef double[::1] flat = out
        with nogil:
            evaluator.assemble(left, right, shape, 1, &flat[0], right.n)
        return out[:rows * right.n].reshape(rows, right.n)

    cdef Points _points(self, list memory, x) except *:
        if x.shape[1] != self.kernel.n_dims:
            raise ValueError(f"expected {self.kernel.n_dims} input columns, not {x.shape[1]}")
        return as_points(memory, x)


cdef Points as_points(list memory, x) except *:
    """A copy of x (n, d), by columns."""
    contiguous = cnp.PyArray_FROM_OTF(x, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)
    cdef Matrix rows = view(contiguous)
    cdef ptrdiff_t ld = rows.rows + MAGMA_MAX_LANES, j, d
    cdef double *columns = allocate(memory, ld * rows.columns)
    for d in range(rows.columns):
        for j in range(rows.rows):
            columns[d * ld + j] = row_of(rows, j)[d]
    return Points(columns, rows.rows, ld)


cdef class Evaluator:
    """A program with its values, one row or one for each individual, and one thread's memory."""

    cdef Program program
    cdef Kernel kernel
    cdef Matrix values
    cdef object values_owner
    cdef double *lanes  # (n_parameters + 1, lanes): the values of the batch in hand
    cdef double *noise  # its last row
    cdef double *work
    cdef bint in_python
    cdef list memory

    def __init__(self, Program program, values, ptrdiff_t longest_row):
        self.program, self.kernel = program, program.kernel
        self.take(values)
        self.in_python = program.callback is not None
        self.memory = []
        cdef ptrdiff_t size = self.values.columns * MAGMA_MAX_LANES
        self.lanes = allocate(self.memory, size + kernel_work_size(&self.kernel, longest_row))
        self.work = self.lanes + size
        self.kernel.values = self.lanes
        self.noise = self.lanes + self.kernel.n_parameters * variant.algebra.width
        self.select(0, 1)

    cdef int take(self, values) except -1:
        """Other rows of values, for `select` to choose from."""
        cdef Matrix rows = view(values)
        if rows.columns != self.kernel.n_parameters + 1 or rows.rows == 0:
            raise ValueError("the values do not match the program")
        self.values, self.values_owner = rows, values
        return 0

    cdef bint select(self, ptrdiff_t first, int size) noexcept nogil:
        """Take the values of `size` individuals from `first` on. True if anything changed."""
        cdef int lanes = variant.algebra.width, l, p
        cdef const double *row
        cdef bint changed = False
        for l in range(lanes):
            row = row_of(self.values, 0 if self.values.rows == 1 else first + min(l, size - 1))
            for p in range(self.values.columns):
                changed |= self.lanes[p * lanes + l] != row[p]
                self.lanes[p * lanes + l] = row[p]
        return changed

    cdef int assemble(self, Points a, Points b, int shape, int width, double *out,
                      ptrdiff_t ld) except -1 nogil:
        if a.n == 0 or b.n == 0:
            return 0
        if not self.in_python:
            variant.assemble(&self.kernel, a, b, shape, width, out, ld, self.work)
            return 0
        with gil:
            result = self.call(a, b, _SHAPES[shape])
            as_array(out, 1 if shape == DIAGONAL else a.n, ld)[:, :b.n] = result
        return 0

    cdef int contract(self, Points x, int width, double *G, ptrdiff_t ld, const double *alpha,
                      double *gradient, double *moved) except -1 nogil:
        if not self.in_python:
            variant.contract(&self.kernel, x, width, G, ld, alpha, gradient, moved, self.work)
            return 0
        with gil:
            derivatives = self.call(x, x, "derivatives")
            if len(derivatives):
                half = np.tril(as_array(G, x.n, ld)[:, :x.n])
                half[np.diag_indices(x.n)] /= 2
                sums = as_array(gradient, len(derivatives), variant.algebra.width)
                sums[:, 0] += np.tensordot(derivatives, half)
            if len(derivatives) and moved != NULL:
                images = as_array(moved, len(derivatives), ld)
                images[:, :x.n] += derivatives @ as_array(alpha, 1, x.n)[0]
        return 0

    cdef call(self, Points a, Points b, what):
        values = as_array(self.lanes, self.values.columns, variant.algebra.width)[:, 0]
        left = as_array(a.x, self.kernel.n_dims, a.ld)[:, :a.n].T.copy()
        right = as_array(b.x, self.kernel.n_dims, b.ld)[:, :b.n].T.copy()
        return self.program.callback(values.copy(), left, right, what)


cdef as_array(const double *memory, ptrdiff_t rows, ptrdiff_t columns):
    return np.asarray(<double[:rows, :columns]><double *>memory)
