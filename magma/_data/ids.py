"""IDs of any hashable kind, as a sorted array and integer codes into it."""

from __future__ import annotations

import datetime
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError
from .._io.text import are_clean_ids, clean_id, spelling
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

    @property
    def is_text(self) -> bool:
        return self._kind is str

    @property
    def are_numbered(self) -> bool:
        """Whether they are numbers, or digits. Letters sort after those, so the last one tells."""
        last = self.values[-1]
        parts = last if isinstance(last, tuple) else (last,)
        return not any(isinstance(part, str) and not part.isdecimal() for part in parts)

    def take(self, ascending: Ints) -> Ids:
        return Ids(self.values[ascending], self.comparable)

    def find(self, wanted: Values) -> Ints:
        """Each wanted ID's place, or -1. Files give IDs as text, so where there is no exact
        match, one with the same `spelling` will do: "7.0" finds 7, and "2020-01-31" a date."""
        places = self._find_exactly(wanted)
        if (self._kind is float and _kind_of(wanted) is float) or not len(self):
            return places
        missed = np.flatnonzero(places < 0)
        if len(missed):
            items = objects(wanted[missed])
            places[missed] = [self._spellings.get(spelling(item), -1) for item in items]
            if not (self._kind is str and _kind_of(wanted) is str):
                self._find_loosely(wanted, places)
        return places

    def _find_loosely(self, wanted: Values, places: Ints) -> None:
        """Text such as "007" finds the number that pandas makes of it, unless "7" could too."""
        missed = np.flatnonzero(places < 0)
        claims: dict[int, dict[Any, list[int]]] = {}
        for row, item in zip(missed.tolist(), objects(wanted[missed]), strict=True):
            place = self._loose_spellings.get(spelling(item, loose=True), -1)
            if place >= 0 and _texts_in(item) != _texts_in(self.values[place]):
                claims.setdefault(place, {}).setdefault(item, []).append(row)
        taken = set(places.tolist()) if claims else ()
        for place, claimants in claims.items():
            if len(claimants) == 1 and place not in taken:
                places[next(iter(claimants.values()))] = place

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
                places = self.values.searchsorted(wanted)
                places[self.values.take(places, mode="clip") != wanted] = -1
                return places
            except (TypeError, ValueError):
                pass
        return np.array([self._places.get(item, -1) for item in objects(wanted)], dtype=np.int64)

    @cached_property
    def _kind(self) -> type | None:
        return _kind_of(self.values[:1]) if self.comparable else None

    @cached_property
    def _places(self) -> dict[Any, int]:
        return {item: place for place, item in enumerate(objects(self.values))}

    @cached_property
    def _spellings(self) -> dict[str, int]:
        return _unique_places(map(spelling, objects(self.values)))

    @cached_property
    def _loose_spellings(self) -> dict[str, int]:
        return _unique_places(spelling(item, loose=True) for item in objects(self.values))


def _unique_places(keys: Iterable[str]) -> dict[str, int]:
    """A key that two IDs share finds neither."""
    places: dict[str, int] = {}
    for place, key in enumerate(keys):
        places[key] = -1 if key in places else place
    return places


def _texts_in(item: Any) -> list[bool]:
    return [isinstance(part, str) for part in (item if isinstance(item, tuple) else [item])]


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
    edges = np.ones(len(values) + 1, dtype=bool)
    edges[1:-1] = values[1:] != values[:-1]
    bounds = edges.nonzero()[0]
    heads = values[bounds[:-1]]
    if values.dtype.kind in "iu" and not np.count_nonzero(heads[1:] <= heads[:-1]):
        ids, codes = Ids(heads), np.arange(len(heads))
    else:
        ids, codes = order(*_factorize(heads))
    return ids, codes.repeat(bounds[1:] - bounds[:-1])


def cleaned(known: Ids, codes: Ints) -> tuple[Ids, Ints]:
    """Text as a file's IDs are read: those that look alike merge, and an empty one is missing."""
    if known.values.dtype.kind not in "OUT":
        return known, codes
    items = known.values.tolist()
    try:
        if are_clean_ids(items):
            return known, codes
    except TypeError:  # They are not all text.
        pass
    tidy = list(map(_cleaned, items))
    if tidy == items:
        return known, codes
    merged, places = encode(objects(tidy))
    return merged, np.append(places, -1)[codes]


def _cleaned(item: Any) -> Any:
    if isinstance(item, str):
        return clean_id(item) or None
    if type(item) is tuple:
        parts = tuple(map(_cleaned, item))
        return None if any(part is None for part in parts) else parts
    return item


def combine(columns: list[tuple[Ids, Ints]]) -> tuple[Ids, Ints]:
    """Several columns' IDs as tuples. One is missing if any of its parts is."""
    present = np.logical_and.reduce([codes >= 0 for _, codes in columns])
    joint = np.zeros(np.count_nonzero(present), dtype=np.int64)
    for known, codes in columns:
        joint = encode(joint * len(known) + codes[present])[1]
    rows = np.zeros(joint.max(initial=-1) + 1, dtype=np.int64)
    rows[joint] = np.flatnonzero(present)
    parts = [objects(known.values[codes[rows]]) for known, codes in columns]
    codes = np.full(len(present), -1)
    codes[present] = joint
    return order(objects(list(zip(*parts, strict=True))), codes)


def split(values: Values, n_parts: int) -> list[Values]:
    """The columns that `combine` made these of."""
    parts = [_narrowed(objects([item[part] for item in values])) for part in range(n_parts)]
    dated = (len(part) and isinstance(part[0], np.datetime64 | np.timedelta64) for part in parts)
    return [np.array(list(p)) if is_dated else p for p, is_dated in zip(parts, dated, strict=True)]


def _all_alike(values: Values) -> bool:
    if values.dtype.kind in "iuU":
        return not np.count_nonzero(values != values[0])
    items = values.tolist() if values.dtype.kind == "O" else []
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
    if values.dtype.kind != "O":
        return values
    kinds = set(map(type, values))
    are_integers = all(issubclass(kind, int | np.integer) for kind in kinds)
    # To Python and to NumPy, truths and durations are integers too.
    if kinds and are_integers and kinds.isdisjoint((bool, np.timedelta64)):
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
    if isinstance(item, np.datetime64 | datetime.date):
        return repr(str(item))
    return repr(item.item() if plain else item)
