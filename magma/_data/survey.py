"""Reading a table that lies in pieces: what each piece shows, and what they all say together."""

from __future__ import annotations

import re
import zlib
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError, collecting, warn
from .._io.cells import AmbiguityError
from .._io.coding import Coding
from .._io.text import spelling
from .covariates import MOST_TERMS, refuse_missing
from .frames import Frame
from .gaps import Gaps
from .ids import objects
from .levels import UNKNOWN, Levels, as_categorical, read_levels
from .ragged import Ints
from .schema import Schema

ROW = re.compile(r"(?<!['\w])row ([0-9]+)\b")  # in a message
_INTEGER = re.compile(r"-?[0-9]{1,18}")


class Survey(NamedTuple):
    """Of one piece, whose rows count from 0."""

    n_rows: int
    error: str | None = None
    gaps: Gaps | None = None
    notes: Sequence[tuple[str, type[Warning]]] = ()
    examples: Any = None  # a few rows with its earliest inputs, and every level and group
    places: Any = None  # of those rows
    categories: Mapping[Hashable, Levels] = {}  # of the categorical covariates and group


def text_columns(empty: Any, schema: Schema) -> list[Hashable]:
    """Those that may be written in ways that only other rows explain, by a frame's types."""
    frame = Frame(empty)
    names = [*schema.input_cols, schema.output_col]
    names += [each.name for each in schema.design.covariates if each.levels is None]
    return [name for name in dict.fromkeys(names) if name in frame and frame.may_hold_text(name)]


def notations(piece: Any, names: Sequence[Hashable]) -> list[Coding]:
    """What one piece shows of how these columns are written."""
    from .._io.columns import notation_of

    return [notation_of(Frame(piece).series(name)) for name in names]


def joint_notations(names: Sequence[Hashable], found: list[list[Coding]]) -> dict[Hashable, Coding]:
    """What all the pieces show, by which each is read as it would be in the whole table."""
    codings = {}
    for name, shown in zip(names, zip(*found, strict=True), strict=True):
        if len({each.date_order for each in shown} - {None}) > 1:
            raise DataError(f"{name!r} has the day first in some dates, and the month in others")
        if len({each.decimal for each in shown} - {None}) > 1:
            raise DataError(f"{name!r} mixes decimal points and commas")
        if coding := reduce(or_, shown):
            codings[name] = coding
    return codings


@contextmanager
def read_apart() -> Iterator[None]:
    """A Dask frame takes none of the options that settle how a file is read."""
    try:
        yield
    except AmbiguityError as error:
        raise DataError(
            f"{str(error).partition('; pass')[0]}. Convert the column first, with to_datetime or "
            "to_numeric"
        ) from None


def survey(piece: Any, schema: Schema) -> Survey:
    if len(piece) == 0:
        return Survey(0)
    try:
        with collecting() as notes, read_apart():
            frame = schema.open(piece)
            rows, _, gaps = schema.with_axes(frame).screen(frame)
            kept = np.ones(len(piece), dtype=bool) if gaps is None else gaps.kept
            chosen = [_least(np.where(np.isnan(t), np.inf, t)) for t in rows.x.T]
            if kept.any():
                chosen += _each_level(frame, schema, kept)
    except DataError as error:
        return Survey(len(piece), str(error))
    gaps = gaps and gaps._replace(kept=kept[:0])
    places = np.unique(np.concatenate(chosen))
    categories = {name: frame.categories(name) for name in schema.design.names}
    categorical = {name: order for name, order in categories.items() if order is not None}
    return Survey(len(piece), None, gaps, notes, piece.iloc[places], places, categorical)


def _least(values: Any) -> Ints:
    return np.array([values.argmin()])


def _each_level(frame: Frame, schema: Schema, kept: Any) -> list[Ints]:
    """A complete row for each level and group. It checks that such rows have every covariate."""
    design = schema.design
    rows = np.flatnonzero(kept)
    found = [rows[:1]]
    for covariate in design.covariates:
        name = covariate.name
        is_plain = covariate.levels is None and frame.categories(name) is None
        if is_plain and not frame.may_hold_text(name):
            covariate.read(frame, kept)
            continue
        firsts = _first_rows(frame, name, "covariate", kept)
        if len(firsts) > MOST_TERMS:  # So many values are numbers, or else an error.
            with collecting():
                covariate.decided(frame, kept).read(frame, kept)
        found.append(firsts[: MOST_TERMS + 1])
    if design.group_col is not None:
        found.append(_first_rows(frame, design.group_col, "group", kept))
    return found


def _first_rows(frame: Frame, name: Hashable, role: str, kept: Any) -> Ints:
    """One for each of a column's values."""
    codes = frame.ids(name)[1]
    refuse_missing(frame, name, role, codes < 0, kept)
    rows = np.flatnonzero(kept)
    return rows[np.unique(codes[rows], return_index=True)[1]]


def combined(surveys: list[Survey], schema: Schema) -> tuple[Schema, int]:
    """The whole table's schema and its complete rows' number, with its errors and its warnings."""
    starts = []
    n_rows, all_gaps, notes = 0, list[Gaps](), dict[str, tuple[str, type[Warning]]]()
    for each in surveys:
        if each.error is not None:
            raise DataError(_renumbered(each.error, n_rows))
        if each.gaps is not None:
            all_gaps.append(each.gaps._replace(first=_renumbered(each.gaps.first, n_rows)))
        for message, category in each.notes:  # one of each kind
            notes.setdefault(
                re.sub(r"[0-9][0-9,.]*", "", message), (_renumbered(message, n_rows), category)
            )
        if each.n_rows:
            starts.append(n_rows)
        n_rows += each.n_rows
    if n_rows == 0:
        raise DataError("the table is empty: it has no rows")
    for note in notes.values():
        warn(*note)
    n_dropped = sum(each.n_dropped for each in all_gaps)
    if all_gaps:
        counts = sum((each.causes for each in all_gaps), Counter[Any]())
        causes = Counter(
            {name: counts[name] for name in [*schema.names, *counts] if name in counts}
        )
        all_gaps[0]._replace(n_dropped=n_dropped, causes=causes).report(n_rows)
    return _decided(schema, [each for each in surveys if each.n_rows], starts), n_rows - n_dropped


def _decided(schema: Schema, surveys: list[Survey], starts: list[int]) -> Schema:
    """From the examples, which have every value that a decision could turn on."""
    import pandas as pd

    pairs = list(zip(surveys, starts, strict=True))
    places = np.concatenate([start + each.places for each, start in pairs])
    try:
        with collecting():  # Each piece has given these warnings.
            frame = schema.open(pd.concat([each.examples for each in surveys]))
            _restore_categories(frame, surveys)
            schema = schema.with_axes(frame)
            rows, _, gaps = schema.screen(frame)
        design = schema.design.with_levels(frame, slice(None) if gaps is None else gaps.kept)
    except DataError as error:
        raise DataError(ROW.sub(lambda row: f"row {places[int(row[1])]}", str(error))) from None
    assert rows.ids is not None
    return replace(schema, design=design, has_numbered_ids=rows.ids.are_numbered)


def _restore_categories(frame: Frame, surveys: list[Survey]) -> None:
    """pandas makes a plain column of pieces whose categories differ."""
    for name in {name for each in surveys for name in each.categories}:
        orders = [each.categories.get(name, ()) for each in surveys]
        frame.replace(name, np.asarray(frame.series(name), dtype=object))
        present = tuple(objects(frame.ids(name)[0].values).tolist())
        # One piece's order serves if it has every level, and no other piece contradicts it.
        longest = max(orders, key=len)
        levels = longest if all(_follows(order, longest) for order in orders) else present
        if (read_levels(frame, name, levels) == UNKNOWN).any():
            levels = present
        frame.replace(name, as_categorical(levels, read_levels(frame, name, levels)))


def _follows(some: Levels, every: Levels) -> bool:
    remaining = iter(every)
    return all(level in remaining for level in some)


def _renumbered(message: str, first_row: int) -> str:
    return ROW.sub(lambda found: f"row {first_row + int(found[1])}", message)


def id_keys(piece: Any, id_col: Any) -> Ints:
    """A number for each row, the same for any IDs that could match, in any process."""
    with collecting():
        known, codes = Frame(piece).ids(id_col)
    if known.values.dtype.kind == "i" and np.abs(known.values).max(initial=0) < 10**18:
        keys = known.values.astype(np.int64)
    else:
        texts = [spelling(item, loose=True) for item in objects(known.values)]
        keys = np.array(
            [
                int(t) if _INTEGER.fullmatch(t) else zlib.crc32(t.encode(errors="replace"))
                for t in texts
            ],
            dtype=np.int64,
        )
    return np.append(keys, 0)[codes]
