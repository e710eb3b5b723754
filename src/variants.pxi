# Which compiled variant runs.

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
