# Which compiled variant runs, and aligned memory for it.

# Beyond this length a batch outgrows the L2 cache, and LAPACK's blocking wins.
cdef ptrdiff_t LONGEST_IN_LANES = 128

cdef const Variant *variant = supported_variant(0)
cdef ptrdiff_t lane_limit = LONGEST_IN_LANES


def available_isas():
    """The variants that this processor runs, best first, then "lapack", which uses no lanes."""
    names = []
    while supported_variant(len(names)) != NULL:
        names.append(supported_variant(len(names)).name.decode())
    return [*names, "lapack"]


def set_isa(name):
    global variant, lane_limit
    names = available_isas()
    if name not in names:
        raise ValueError(f"this processor runs {', '.join(names)}, not {name!r}")
    variant = supported_variant(0 if name == "lapack" else names.index(name))
    lane_limit = -1 if name == "lapack" else LONGEST_IN_LANES


def get_isa():
    return "lapack" if lane_limit < 0 else variant.name.decode()


cdef class Allocation:
    cdef void *memory

    def __dealloc__(self):
        PyMem_RawFree(self.memory)


cdef double *allocate(list owner, size_t count) except NULL:
    """Zeroed doubles on a cache line's boundary, with a vector's slack, alive with `owner`."""
    cdef double[::1] large
    if count > 1 << 19:  # NumPy asks for huge pages, without which a long individual takes twice as long
        large = np.zeros(count + 2 * MAGMA_MAX_LANES)
        owner.append(large)
        return <double *>((<size_t>&large[0] + 63) & ~<size_t>63)
    cdef Allocation block = Allocation.__new__(Allocation)
    block.memory = PyMem_RawCalloc(count + 2 * MAGMA_MAX_LANES, sizeof(double))
    if block.memory == NULL:
        raise MemoryError(f"cannot allocate {8e-9 * count:.1f} GB")
    owner.append(block)
    return <double *>((<size_t>block.memory + 63) & ~<size_t>63)


cdef inline void clear(double *memory, ptrdiff_t count) noexcept nogil:
    memset(memory, 0, count * sizeof(double))
