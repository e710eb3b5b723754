# Aligned memory that lives as long as a list of its owner's.

# Counts of doubles. From the first, the allocator goes to the system, which clears each new page:
# that would take a third of a pass over long individuals, so passes borrow such blocks. From the
# second, NumPy asks for huge pages, without which a long individual takes twice as long.
cdef size_t WORTH_BORROWING = 1 << 16, WORTH_HUGE_PAGES = 1 << 19

cdef list spare_blocks = []
cdef int n_keepers = 0


def keep_spare_memory(bint keep):
    """Blocks that passes give back are kept from a call with True until its call with False."""
    global n_keepers
    n_keepers += 1 if keep else -1
    if not keep:
        spare_blocks.clear()


cdef class Allocation:
    cdef void *memory

    def __dealloc__(self):
        PyMem_RawFree(self.memory)


@cython.no_gc_clear
cdef class Loan:
    cdef object block

    def __dealloc__(self):
        if n_keepers > 0 and self.block is not None:
            spare_blocks.append(self.block)


cdef double *allocate(list owner, size_t count) except NULL:
    """Zeroed doubles on a cache line's boundary, with a vector's slack."""
    if count > WORTH_HUGE_PAGES:
        owner.append(np.zeros(count + 2 * MAGMA_MAX_LANES))
        return start_of(owner[len(owner) - 1])
    cdef Allocation block = Allocation.__new__(Allocation)
    block.memory = PyMem_RawCalloc(count + 2 * MAGMA_MAX_LANES, sizeof(double))
    if block.memory == NULL:
        raise MemoryError(f"cannot allocate {8e-9 * count:.1f} GB")
    owner.append(block)
    return <double *>((<size_t>block.memory + 63) & ~<size_t>63)


cdef double *borrow(list owner, size_t count, bint zeroed) except NULL:
    """The same, but unless it is `zeroed` a large block may hold what an earlier pass left."""
    if count <= WORTH_BORROWING:
        return allocate(owner, count)
    cdef Loan loan = Loan()
    cdef ptrdiff_t size = count + 2 * MAGMA_MAX_LANES, place, best = -1, least = 2 * size
    for place in range(len(spare_blocks)):  # no Python code runs here, and so no other thread
        if size <= len(spare_blocks[place]) < least:
            best, least = place, len(spare_blocks[place])
    if best < 0:
        spare_blocks.clear()
    loan.block = np.zeros(size) if best < 0 else spare_blocks.pop(best)
    owner.append(loan)
    cdef double *start = start_of(loan.block)
    if zeroed and best >= 0:
        with nogil:
            clear(start, count + MAGMA_MAX_LANES)
    return start


cdef double *start_of(double[::1] block) noexcept:
    return <double *>((<size_t>&block[0] + 63) & ~<size_t>63)


cdef inline void clear(double *memory, ptrdiff_t count) noexcept nogil:
    memset(memory, 0, count * sizeof(double))
