"""A kernel as the core takes it: a program, and a flat row of values."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from ._values import PER_DIMENSION, Floats, Value, components

#: A `Kernel`. That class evaluates itself through this module, so it cannot be imported here.
Kernel = Any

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
    """`kernel` on `n_dims` inputs. A row of values ends with a noise variance, which takes the
    last slot if `free_noise`. One length-scale for several inputs is repeated, in one slot."""

    def __init__(self, kernel: Kernel, n_dims: int, free_noise: bool = False) -> None:
        self.kernel, self.leaves, self.n_dims = kernel, kernel.leaves(), n_dims
        self.entries: list[Entry] = []
        self.n_slots = 0
        factors, dims = [], list[int]()
        for place, leaf in enumerate(self.leaves):
            columns = columns_of(leaf, n_dims)
            factors.append((leaf._code or 0, len(self.entries), len(dims), len(columns)))
            dims.extend(columns)
            for name in leaf.parameters:
                self._add_entries(place, name, columns)
        self.slots = np.array([*(e.slot for e in self.entries), self.n_slots if free_noise else -1])
        self.n_slots += free_noise
        self.terms = kernel._terms()
        self.in_python = any(leaf._is_custom for leaf in self.leaves)
        membership = [[place in term for place in range(len(factors))] for term in self.terms]
        callback = self._in_numpy if self.in_python else None
        self.program = _core.Program(factors, dims, membership, self.slots, n_dims, callback)

    def _add_entries(self, place: int, name: str, columns: tuple[int, ...]) -> None:
        leaf = self.leaves[place]
        value: Value = getattr(leaf, name)
        several = isinstance(value, tuple)
        if several and len(components(value)) != len(columns):
            raise ValueError(
                f"{leaf!r} has {len(components(value))} values of {name}, "
                f"but {len(columns)} input columns"
            )
        for component, number in enumerate(components(value)):
            held = name in leaf.fixed or (name == "variance" and number == 0)
            slot = -1 if held else self.n_slots
            self.n_slots += not held
            if several:
                self.entries.append(
                    Entry(place, name, component, (columns[component],), number, slot)
                )
            else:
                copies = len(columns) if name in PER_DIMENSION else 1
                self.entries += [Entry(place, name, None, columns, number, slot)] * copies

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
        factors = [
            _custom_matrix(leaf, a, b) if leaf._is_custom else evaluate(leaf, a, b)
            for leaf in self._leaves_with(values)
        ]
        products = [np.prod([factors[place] for place in term], axis=0) for term in self.terms]
        return np.sum(products, axis=0)


def columns_of(leaf: Kernel, n_dims: int) -> tuple[int, ...]:
    if leaf.dims is not None and max(leaf.dims) >= n_dims:
        raise ValueError(f"{leaf!r} needs input column {max(leaf.dims)}, but there are {n_dims}")
    return leaf.dims or tuple(range(n_dims))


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
