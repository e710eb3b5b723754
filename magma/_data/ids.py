"""IDs of any hashable kind, as a sorted array and integer codes into it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError
from .ragged import Ints

Values = NDArray[Any]

# Below this many runs a dictionary is quicker than pandas, and spares its import.
_FEW = 2000


@dataclass(frozen=True)
class Ids:
    """Distinct IDs in a fixed order: ascending if they are `comparable`, else by type and text."""

    values: Values
    comparable: bool = True

    def __len__(self) -> int:
        return len(self.values)

    def take(self, ascending: Ints) -> Ids:
        return Ids(self.values[ascending], self.comparable)

    def find(self, wanted: Values) -> Ints:
        """Each wanted ID's place, or -1. Files give IDs as text, so where there is no exact
        match, "7" finds the number 7, and 7 finds "7" or "7.0"."""
        places = self._find_exactly(wanted)
        if self._kind is None or self._kind != _kind_of(wanted):
            for respell in (_as_number, _as_text, _as_float_text):
                missed = np.flatnonzero(places < 0)
                others = objects([respell(item) for item in objects(wanted[missed])])
                places[missed] = self._find_exactly(others)
        return places

    def adopt(self, newcomers: Values) -> Values:
        """IDs that are to join these, as numbers or as text if these all are."""
        if self._kind in (None, _kind_of(newcomers)):
            return newcomers
        respell = _as_text if self._kind is str else _as_number
        adopted = _narrowed(objects([respell(item) for item in objects(newcomers)]))
        return adopted if len(set(adopted.tolist())) == len(adopted) else newcomers

    def _find_exactly(self, wanted: Values) -> Ints:
        if len(self) == 0 or len(wanted) == 0:
            return np.full(len(wanted), -1)
        mine = self.values.dtype.kind
        wanted = objects(wanted) if mine == "O" else _narrowed(wanted)
        if self.comparable and wanted.dtype.kind == mine:
            try:
                places = np.minimum(self.values.searchsorted(wanted), len(self) - 1)
                return np.where(self.values[places] == wanted, places, -1)
            except TypeError:
                pass
        return np.array([self._places.get(item, -1) for item in objects(wanted)], dtype=np.int64)

    @cached_property
    def _kind(self) -> type | None:
        return _kind_of(self.values[:1]) if self.comparable else None

    @cached_property
    def _places(self) -> dict[Any, int]:
        return {item: place for place, item in enumerate(objects(self.values))}


def objects(items: Any) -> Values:
    """An array of Python objects. Unlike np.asarray, it leaves tuples and mixed types alone."""
    if isinstance(items, np.ndarray) and items.dtype.kind not in "mM":
        return items.astype(object, copy=False)
    return np.fromiter(items, dtype=object, count=len(items))


def join(parts: list[Values]) -> Values:
    """Concatenate IDs without turning one kind into another."""
    if len({part.dtype.kind for part in parts}) > 1:
        parts = [objects(part) for part in parts]
    return np.concatenate(parts)


def encode(values: Values, column: Any = "ID") -> tuple[Ids, Ints]:
    """The distinct IDs, and each row's place among them; -1 where the ID is missing."""
    if 0 < len(values) < _FEW and _all_alike(values):
        return Ids(_narrowed(values[:1].copy())), np.zeros(len(values), dtype=np.int64)
    if values.dtype.kind == "O":
        try:
            distinct, codes = _factorize(values)
        except TypeError as error:
            raise DataError(f"column {column!r} holds an ID that cannot be used: {error}") from None
        return order(_narrowed(distinct), codes)
    # Tables mostly come grouped, so only the first row of each run needs looking up.
    heads = np.ones(len(values), dtype=bool)
    heads[1:] = values[1:] != values[:-1]
    firsts = np.flatnonzero(heads)
    distinct, codes = _factorize(values[firsts])
    ids, codes = order(distinct, codes)
    return ids, codes.repeat(np.diff(firsts, append=len(values)))


def _all_alike(values: Values) -> bool:
    if values.dtype.kind not in "iuUO":
        return False
    items = values.tolist()
    return set(map(type, items)) in ({int}, {str}) and items.count(items[0]) == len(items)


def order(distinct: Values, codes: Ints) -> tuple[Ids, Ints]:
    """Put distinct IDs in their fixed order, and renumber the codes to match."""
    comparable = True
    if distinct.dtype.kind != "O":
        ascending: Any = np.argsort(distinct, kind="stable")
    else:
        items = distinct.tolist()
        try:
            ascending = np.array(sorted(range(len(items)), key=items.__getitem__), dtype=np.int64)
        except TypeError:
            keys = [(type(item).__name__, repr(item)) for item in items]
            ascending, comparable = sorted(range(len(items)), key=keys.__getitem__), False
    ranks = np.full(len(distinct) + 1, -1)  # the last one serves code -1
    ranks[ascending] = np.arange(len(distinct))
    return Ids(distinct[ascending], comparable), ranks[codes]


def _factorize(values: Values) -> tuple[Values, Ints]:
    kind = values.dtype.kind
    if kind in "iu" and (values[1:] > values[:-1]).all():
        return values, np.arange(len(values))
    if kind in "USiub" and len(values) < _FEW:
        return np.unique(values, return_inverse=True)
    if kind == "O" and len(values) < _FEW and set(map(type, values)) <= {str, int}:
        places: dict[Any, int] = {}
        codes = [places.setdefault(item, len(places)) for item in values.tolist()]
        return objects(list(places)), np.array(codes, dtype=np.int64)
    import pandas as pd

    found, distinct = pd.factorize(objects(values) if kind in "UST" else values)
    return distinct.astype(values.dtype) if kind in "US" else distinct, found


def _narrowed(values: Values) -> Values:
    """Python integers, or floats, as a plain array."""
    kinds = set(map(type, values)) if values.dtype.kind == "O" else set()
    if kinds and all(issubclass(kind, int | np.integer) and kind is not bool for kind in kinds):
        try:
            return values.astype(np.int64)
        except OverflowError:
            return values
    return values.astype(np.float64) if kinds and kinds <= {float, np.float64} else values


def _kind_of(values: Values) -> type | None:
    """str for text, float for numbers, and None for anything else or a mixture."""
    kind = values.dtype.kind
    if kind == "O":
        return str if set(map(type, values)) == {str} else None
    return float if kind in "iuf" else str if kind == "U" else None


def _as_text(item: Any) -> Any:
    if type(item) not in (int, float):
        return item
    return str(int(item) if item % 1 == 0 else item)


def _as_float_text(item: Any) -> Any:
    return str(float(item)) if type(item) in (int, float) and abs(item) < 2**53 else item


def _as_number(item: Any) -> Any:
    if isinstance(item, str):
        for kind in (int, float):
            try:
                if str(kind(item)) == item:
                    return kind(item)
            except ValueError:
                continue
    return item


def show(item: Any) -> str:
    """An ID as messages write it."""
    plain = isinstance(item, np.generic) and item.dtype.kind not in "mM"
    return repr(item.item() if plain else item)
