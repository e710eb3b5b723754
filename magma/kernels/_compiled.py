"""A kernel as the core takes it: a program, and a flat row of values."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from ._splines import locate, spline_table
from ._state_space import state_space_terms
from ._values import PER_DIMENSION, Code, Floats, Value, components

#: A `Kernel`. That class evaluates itself through this module, so it cannot be imported here.
Kernel = Any

_CURVES = (Code.AMPLITUDE, Code.NOISE_CURVE, Code.WARP)
_ALONG_ONE_INPUT = (Code.RANDOM_WALK, Code.DAMPED_TREND)
_DIFFERENCE_STEP = 1e-5
_DIAGONAL_BLOCK = 64


class Entry(NamedTuple):
    """One number in the row of values."""

    leaf: int
    name: str
    component: int | None  # its place in a sequence of values; None for a single number
    dims: tuple[int, ...]  # the input columns that it concerns
    value: float | None
    slot: int  # its place among the free parameters, or -1


class CompiledKernel:
    """`kernel` on `n_dims` inputs, from which `shift` has been taken. A row of values ends with a
    noise variance, which takes the last slot if `free_noise`. One length-scale for several inputs
    is repeated, in one slot."""

    def __init__(
        self, kernel: Kernel, n_dims: int, free_noise: bool = False, shift: Floats | None = None
    ) -> None:
        self.kernel, self.leaves, self.n_dims = kernel, kernel.leaves(), n_dims
        self.entries: list[Entry] = []
        self.n_slots, self.noise_curve = 0, -1
        self._shift, self._firsts = np.zeros(n_dims) if shift is None else shift, list[int]()
        self._nodes: list[tuple[int, ...]] = []
        self._curves: list[tuple[int, ...]] = []
        self._table, self._dims = list[float](), list[int]()
        for place, leaf in enumerate(self.leaves):
            self._firsts.append(len(self.entries))
            columns = columns_of(leaf, n_dims)
            for name in leaf.parameters:
                self._add_entries(place, name, columns)
        self._firsts.append(len(self.entries))
        self._add_node(kernel, 0, {})
        slots = [entry.slot for entry in self.entries] + [self.n_slots if free_noise else -1]
        self.slots = np.array(slots, dtype=np.int64)
        self.n_slots += free_noise
        self.runs_in_numpy = in_numpy = kernel._runs_in_numpy
        self.program = _core.Program(
            self._nodes,
            self._curves,
            self._table,
            self._dims,
            slots,
            n_dims,
            self.noise_curve,
            *state_space_terms([] if n_dims > 1 or in_numpy else self._nodes),
            self._in_numpy if in_numpy else None,
            None if in_numpy else self._shapes(),
        )

    def _shapes(self) -> tuple[_core.Program, Floats, Floats, Floats, Floats] | None:
        """Those of a learned term, as the core takes them."""
        learned = [leaf for leaf in self.leaves if leaf._code == Code.LEARNED]
        if not learned:
            return None
        term, *others = learned
        if others:
            raise ValueError("a kernel can have only one learned term")
        base = CompiledKernel(term.base, self.n_dims, shift=self._shift)
        nodes = term.nodes - self._shift
        coefficients = term.coefficients
        if self.n_dims == 1 and 0 not in nodes:
            # The core pads short individuals with the input 0, and is quicker where all are nodes.
            place = nodes[:, 0].searchsorted(0)
            nodes = np.insert(nodes, place, 0, axis=0)
            coefficients = np.insert(coefficients, place, 0, axis=0)
        return base.program, base.values() - base.shifts(), nodes, coefficients, term.weights

    def shifts(self) -> Floats:
        """What to take off a row of values, since an origin moves with its input."""
        shifts = np.zeros(len(self.entries) + 1)
        n_seen = Counter[int]()  # One origin for several inputs has an entry for each in turn.
        for place, entry in enumerate(self.entries):
            if entry.name == "origin":
                which = n_seen[entry.leaf] if entry.component is None else 0
                shifts[place] = self._shift[entry.dims[which]]
                n_seen[entry.leaf] += 1
        return shifts

    def _add_entries(self, place: int, name: str, columns: tuple[int, ...]) -> None:
        leaf = self.leaves[place]
        value: Value = getattr(leaf, name)
        if leaf._code in _CURVES and value is None:
            value = (None,) * (len(_knots(leaf)) + 1)
        several = isinstance(value, tuple)
        if several and leaf._code not in _CURVES and len(components(value)) != len(columns):
            raise ValueError(
                f"{leaf!r} has {len(components(value))} values of {name}, "
                f"but {len(columns)} input columns"
            )
        for component, number in enumerate(components(value)):
            held = name in leaf.fixed or (name == "variance" and number == 0)
            slot = -1 if held else self.n_slots
            self.n_slots += not held
            if several:
                column = columns[component if name in PER_DIMENSION else 0]
                self.entries.append(Entry(place, name, component, (column,), number, slot))
            else:
                copies = len(columns) if name in PER_DIMENSION else 1
                self.entries += [Entry(place, name, None, columns, number, slot)] * copies

    def _add_node(self, kernel: Kernel, place: int, warped: dict[int, int]) -> int:
        """Add an expression whose first leaf has this place, and return its root's. `warped` maps
        an input column to the curve's column that stands for it."""
        if kernel._parts:
            left, right = kernel._parts[0], kernel._parts[-1]
            right_place = place + len(left.leaves())
            if kernel._code == Code.WARPED:
                warped = {columns_of(right, self.n_dims)[0]: self._add_curve(right_place)}
            root = self._add_node(left, place, warped)
            if kernel._code not in (Code.SUM, Code.PRODUCT):
                return root
            self._nodes.append(
                (kernel._code, root, self._add_node(right, right_place, warped), 0, 0, 0, 0, -1)
            )
            return len(self._nodes) - 1
        first, count = self._firsts[place], self._firsts[place + 1] - self._firsts[place]
        dims = [warped.get(column, column) for column in columns_of(kernel, self.n_dims)]
        if kernel._code == Code.LEARNED:
            dims = []
        if kernel._code in _CURVES:
            dims, count = [self._add_curve(place)], 0
        if kernel._code == Code.NOISE_CURVE:
            if self.noise_curve >= 0:
                raise ValueError("a kernel can have only one NoiseCurve")
            self.noise_curve, dims = len(self._curves) - 1, []
        curved = [
            d for d, dim in enumerate(dims) if dim >= self.n_dims and kernel._code != Code.CONSTANT
        ]
        node = (kernel._code or 0, 0, 0, first, count, len(self._dims), len(dims), *curved, -1)
        self._nodes.append(node[:8])
        self._dims += dims
        return len(self._nodes) - 1

    def _add_curve(self, place: int) -> int:
        """Returns the column that it appears as."""
        leaf = self.leaves[place]
        (column,), knots, is_warp = (
            columns_of(leaf, self.n_dims),
            _knots(leaf),
            leaf._code == Code.WARP,
        )
        first = self._firsts[place]
        self._curves.append(
            (column, not is_warp, first, len(knots) + 1, len(knots) - 1, len(self._table))
        )
        self._table += [knot - self._shift.item(column) for knot in knots]
        self._table += spline_table(knots, is_warp).ravel().tolist()
        return self.n_dims + len(self._curves) - 1

    def values(self, noise: float = 0.0) -> Floats:
        """The kernel's own row of values. None counts as 1, or as 0 for an origin."""
        row = [float(e.name != "origin") if e.value is None else e.value for e in self.entries]
        return np.array([*row, noise])

    def with_values(self, values: Floats) -> Kernel:
        return self.kernel._with_leaves(iter(self._leaves_with(values)))

    def _leaves_with(self, values: Floats) -> list[Kernel]:
        changes: list[dict[str, Value]] = [{} for _ in self.leaves]
        for entry, value in zip(self.entries, values.tolist(), strict=False):
            before = components(changes[entry.leaf].get(entry.name, ()))
            several = entry.component is not None
            changes[entry.leaf][entry.name] = (*before, value) if several else value
        for leaf, new in zip(self.leaves, changes, strict=True):
            if leaf._code in _CURVES and leaf.knots is None:
                new["knots"] = _knots(leaf)
        return [leaf.replace(**new) for leaf, new in zip(self.leaves, changes, strict=True)]

    def labels(self) -> list[str]:
        """A name for each entry, such as "lengthscale[1]" or "periodic.variance"."""
        kinds = [type(leaf).__name__.lower() for leaf in self.leaves]
        repeats, prefixes = Counter(kinds), []
        for place, kind in enumerate(kinds):
            number = f"_{kinds[: place + 1].count(kind)}" if repeats[kind] > 1 else ""
            prefixes.append(f"{kind}{number}." if len(kinds) > 1 else "")
        return [
            prefixes[e.leaf] + e.name + ("" if e.component is None else f"[{e.component}]")
            for e in self.entries
        ]

    def _in_numpy(self, values: Floats, a: Floats, b: Floats, what: str) -> Floats:
        if what == "full":
            return self._matrix(values, a, b)
        if what == "diagonal":
            blocks = np.split(a, range(_DIAGONAL_BLOCK, len(a), _DIAGONAL_BLOCK))
            return np.concatenate([self._matrix(values, x, x).diagonal() for x in blocks])
        linear = np.array([entry.name == "origin" for entry in self.entries] + [False])
        reach = float(np.abs(a).max()) or 1.0  # quadratic in an origin, so any step is exact
        derivatives = np.empty((self.slots[:-1].max(initial=-1) + 1, len(a), len(a)))
        for slot in range(len(derivatives)):
            chosen = self.slots == slot
            step = reach if linear[chosen].any() else _DIFFERENCE_STEP
            change = chosen * np.where(linear, step, step * values)
            rise = self._matrix(values + change, a, a) - self._matrix(values - change, a, a)
            derivatives[slot] = rise / (2 * step)
        return derivatives

    def _matrix(self, values: Floats, a: Floats, b: Floats) -> Floats:
        """Such kernels' inputs are never shifted."""
        return _in_numpy(self.with_values(values), a, b, (a, b))


def _in_numpy(kernel: Kernel, a: Floats, b: Floats, unwarped: tuple[Floats, Floats]) -> Floats:
    if kernel._code == Code.WARPED:
        (column,), compiled = (
            columns_of(kernel._warp, a.shape[1]),
            CompiledKernel(kernel, a.shape[1]),
        )
        a, b = a.copy(), b.copy()
        for x in (a, b):
            x[:, column] = compiled.program.curve(compiled.values(), 0, x)
        return _in_numpy(kernel.kernel, a, b, unwarped)
    if kernel._code == Code.INTERPOLATED:
        (left, to_a), (right, to_b) = _supports(kernel, a), _supports(kernel, b)
        return to_a @ evaluate(kernel.kernel, left, right) @ to_b.T
    if kernel._parts:
        left, right = (_in_numpy(part, a, b, unwarped) for part in kernel._parts)
        return left + right if kernel._code == Code.SUM else left * right
    if kernel._code == Code.LEARNED:
        left, right = (kernel.base(x, kernel.nodes) @ kernel.coefficients for x in unwarped)
        return kernel.variance * (left * kernel.weights) @ right.T
    if kernel._is_custom:
        return _custom_matrix(kernel, a, b)
    return evaluate(kernel, *(unwarped if kernel._code in _CURVES else (a, b)))


def _supports(kernel: Kernel, x: Floats) -> tuple[Floats, Floats]:
    """The points that an `Interpolated` process at x depends on, and the matrix from them to x."""
    if x.shape[1] > 1 or kernel.knots is None:
        raise ValueError("Interpolated needs one input column, and its knots")
    knots = np.array(kernel.knots)
    piece, fraction = locate(knots, x[:, 0])
    beyond = (fraction < 0) | (fraction > 1)
    matrix, inside = np.zeros((len(x), len(knots) + beyond.sum())), np.flatnonzero(~beyond)
    matrix[inside, piece[inside]], matrix[inside, piece[inside] + 1] = (
        1 - fraction[inside],
        fraction[inside],
    )
    matrix[beyond, len(knots) :] = np.eye(beyond.sum())
    return np.concatenate([knots[:, None], x[beyond]]), matrix


def _knots(curve: Kernel) -> tuple[float, ...]:
    """A curve without knots has no values either, and so is 1 wherever they are."""
    return curve.knots or (0.0, 1.0)


def columns_of(leaf: Kernel, n_dims: int) -> tuple[int, ...]:
    if leaf.dims is not None and max(leaf.dims) >= n_dims:
        raise ValueError(f"{leaf!r} needs input column {max(leaf.dims)}, but there are {n_dims}")
    columns = leaf.dims or tuple(range(1 if leaf._code in _CURVES else n_dims))
    if leaf._code in _ALONG_ONE_INPUT and len(columns) > 1:
        raise ValueError(f"{leaf!r} follows one input column: choose it with dims")
    return columns


def evaluate(kernel: Kernel, a: Floats, b: Floats) -> Floats:
    compiled = CompiledKernel(kernel, a.shape[1])
    return compiled.program.matrix(compiled.values(), a, b)


def _custom_matrix(leaf: Kernel, a: Floats, b: Floats) -> Floats:
    columns = list(columns_of(leaf, a.shape[1]))
    matrix = np.asarray(leaf.matrix(a[:, columns], b[:, columns]), dtype=np.float64)
    if matrix.shape != (len(a), len(b)):
        raise ValueError(f"{leaf!r} returned the shape {matrix.shape}, not {(len(a), len(b))}")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{leaf!r} returned a value that is not finite")
    return matrix
