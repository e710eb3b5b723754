# Aligned memory that lives as long as a list of its owner's.

# For more doubles than this, NumPy asks for huge pages, without which a long individual takes
# twice as long.
cdef size_t LARGE = 1 << 19

cdef list spare_blocks = []


cdef class Allocation:
    cdef void *memory

    def __dealloc__(self):
        PyMem_RawFree(self.memory)


cdef class Loan:
    cdef object block
    cdef list lender

    def __dealloc__(self):
        if self.lender is not None:
            self.lender.append(self.block)


cdef double *allocate(list owner, size_t count) except NULL:
    """Zeroed doubles on a cache line's boundary, with a vector's slack."""
    if count > LARGE:
        owner.append(np.zeros(count + 2 * MAGMA_MAX_LANES))
        return start_of(owner[len(owner) - 1])
    cdef Allocation block = Allocation.__new__(Allocation)
    block.memory = PyMem_RawCalloc(count + 2 * MAGMA_MAX_LANES, sizeof(double))
    if block.memory == NULL:
        raise MemoryError(f"cannot allocate {8e-9 * count:.1f} GB")
    owner.append(block)
    return <double *>((<size_t>block.memory + 63) & ~<size_t>63)


cdef double *borrow(list owner, size_t count) except NULL:
    """The same, but a large block may hold what an earlier pass left. The system clears each new
    page, which would take a third of a pass over long individuals."""
    if count <= LARGE:
        return allocate(owner, count)
    cdef Loan loan = Loan()
    count += 2 * MAGMA_MAX_LANES
    spare_blocks.sort(key=len)
    for place, block in enumerate(spare_blocks):
        if len(block) >= count:
            loan.block = spare_blocks.pop(place)
            break
    else:
        spare_blocks.clear()
        loan.block = np.zeros(count)
    loan.lender = spare_blocks
    owner.append(loan)
    return start_of(loan.block)


def free_spare_memory():
    """Give back the blocks that passes have borrowed. Those still on loan go when they end."""
    global spare_blocks
    spare_blocks = []


cdef double *start_of(double[::1] block) noexcept:
    return <double *>((<size_t>&block[0] + 63) & ~<size_t>63)


cdef inline void clear(double *memory, ptrdiff_t count) noexcept nogil:
    memset(memory, 0, count * sizeof(double))
