# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""The compiled core: arrays in, arrays out, with the GIL released.

Each pass walks over individuals that are sorted by length, a batch at a time. A batch is one
individual in each SIMD lane, or a single long one for LAPACK; the passes are the same code for
both. `lanes.h` describes the layout. The shapes in docstrings use M individuals, N rows,
d inputs, P covariates, K clusters, G nodes and S gradient slots.
"""

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.math cimport INFINITY, M_PI, NAN, exp, fabs, isnan, log, sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcmp, memcpy, memmove, memset
from scipy.linalg.cython_blas cimport daxpy, ddot, dgemm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dpotri, dpstrf, dsytd2, dsytrd

from itertools import chain

import numpy as np

cnp.import_array()

cdef extern from "lanes.h" nogil:
    enum:
        MAGMA_MAX_LANES, MAGMA_MAX_STATES, FULL, LOWER, DIAGONAL

    ctypedef struct Node:
        pass

    ctypedef struct Term:
        pass

    ctypedef struct Curve:
        int dim, logarithmic, first_parameter, n_parameters

    ctypedef struct Points:
        const double *x
        ptrdiff_t n, ld

    ctypedef struct Shapes:
        const void *base
        const double *values
        Points nodes
        const double *coefficients
        const double *weights
        const double *at_nodes

    ctypedef struct Kernel:
        int n_nodes, n_curves, n_parameters, n_dims, n_terms, n_states
        const Node *nodes
        const Term *terms
        const int *factors
        const Curve *curves
        const double *table
        const int *dims
        const int *slots
        const double *values
        int n_shapes
        const Shapes *shapes

    ctypedef struct Algebra:
        int width
        void (*factor)(double *, ptrdiff_t, ptrdiff_t, double *) noexcept nogil
        void (*solve)(const double *, ptrdiff_t, ptrdiff_t, double *, ptrdiff_t, int) noexcept nogil
        void (*invert)(const double *, ptrdiff_t, ptrdiff_t, double *, double *) noexcept nogil
        void (*product)(double *, ptrdiff_t, ptrdiff_t, ptrdiff_t, ptrdiff_t, double,
                        const double *, const double *, int, int) noexcept nogil
        void (*dots)(double *, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t, const double *,
                     ptrdiff_t) noexcept nogil

    ctypedef struct Chain:
        Points x
        int width
        const double *noise
        const double *seen
        double *inverse_diagonal
        double *spread
        double *rows

    ctypedef struct Recursion:
        void (*filter)(const Kernel *, const Chain *, double *) noexcept nogil
        void (*solve)(const Kernel *, const Chain *, double *, ptrdiff_t, int) noexcept nogil
        void (*smooth)(const Kernel *, const Chain *) noexcept nogil
        void (*contract)(const Kernel *, const Chain *, const double *, ptrdiff_t, const double *,
                         const double *, double *, double *) noexcept nogil
        void (*multiply)(const Kernel *, const Chain *, const double *, double *) noexcept nogil

    ctypedef struct Variant:
        const char *name
        Algebra algebra
        Recursion recursion
        void (*assemble)(const Kernel *, Points, Points, int, int, double *, ptrdiff_t,
                         double *) noexcept nogil
        void (*contract)(const Kernel *, Points, int, double *, ptrdiff_t, const double *,
                         double *, double *, double *) noexcept nogil
        void (*tabulate)(const Kernel *, Points, double *, ptrdiff_t, double *, double *, ptrdiff_t,
                         double *) noexcept nogil
        void (*pick_rows)(double *, const double *, ptrdiff_t, ptrdiff_t, ptrdiff_t, const int32_t *,
                          ptrdiff_t) noexcept nogil
        void (*mix_picked)(double *, const double *, const double *, ptrdiff_t, ptrdiff_t, ptrdiff_t,
                           const int32_t *, ptrdiff_t) noexcept nogil
        void (*curve)(const Kernel *, int, Points, int, double *, double *) noexcept nogil
        void (*chebyshev)(const double *, ptrdiff_t, ptrdiff_t, double *, ptrdiff_t) noexcept nogil
        void (*column_dots)(double *, ptrdiff_t, ptrdiff_t, const double *, const double *,
                            ptrdiff_t) noexcept nogil
        void (*mix_rows)(double *, ptrdiff_t, ptrdiff_t, ptrdiff_t, const double *, const double *,
                         ptrdiff_t, ptrdiff_t, int) noexcept nogil
        void (*gram)(double *, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t) noexcept nogil
        void (*tilted)(int, ptrdiff_t, double *, ptrdiff_t) noexcept nogil

    size_t kernel_work_size(const Kernel *, size_t)
    size_t chain_rows(const Kernel *)
    const Variant *supported_variant(int)
    unsigned flush_subnormals()
    void restore_subnormals(unsigned)

cdef double LOG_2PI = log(2 * M_PI)
cdef double ONES[MAGMA_MAX_LANES]
for lane in range(MAGMA_MAX_LANES):
    ONES[lane] = 1

include "lapack.pxi"
include "variants.pxi"
include "memory.pxi"
include "matrix.pxi"
include "kernel.pxi"
include "batch.pxi"
include "mean.pxi"
include "factors.pxi"
include "solver.pxi"
include "dense.pxi"
include "state_space.pxi"
include "pieces.pxi"
include "pool.pxi"
include "score.pxi"
include "patterns.pxi"
include "pattern_pass.pxi"
include "pattern_pool.pxi"
include "pattern_curvature.pxi"
include "pattern_score.pxi"
include "learn.pxi"
include "condition.pxi"
include "smooth.pxi"
include "sample.pxi"
include "sites.pxi"
include "joint_covariance.pxi"
include "sweeper.pxi"
include "joint_solver.pxi"
include "nodes.pxi"
include "pivots.pxi"
include "scan.pxi"
include "parameters.pxi"
include "newton.pxi"
include "labels.pxi"
include "bins.pxi"
