"""Reading a table that lies in pieces: what each piece shows, and what they all say together."""

from __future__ import annotations

import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError, collecting, warn
from .._io.cells import AmbiguityError
from .._io.text import spelling
from .covariates import refuse_missing
from .frames import Frame
from .gaps import Gaps
from .ids import objects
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


@contextmanager
def read_apart() -> Iterator[None]:
    try:
        yield
    except AmbiguityError as error:
        raise DataError(
            f"{str(error).partition('; pass')[0]}. Each partition of a Dask frame is read apart, "
            "so convert the column first, with to_datetime or to_numeric"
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
    return Survey(len(piece), None, gaps, notes, piece.iloc[np.unique(np.concatenate(chosen))])


def _least(values: Any) -> Ints:
    return np.array([values.argmin()])


def _each_level(frame: Frame, schema: Schema, kept: Any) -> list[Ints]:
    """A complete row for each level and group. It checks that such rows have every covariate."""
    design, rows = schema.design, np.flatnonzero(kept)
    names = [] if design.group_col is None else [design.group_col]
    for covariate in design.covariates:
        if covariate.holds_numbers(frame):
            covariate.read(frame, kept)
        else:
            names.append(covariate.name)
    found = [rows[:1]]
    for name in names:
        codes, role = frame.ids(name)[1], "group" if name == design.group_col else "covariate"
        refuse_missing(frame, name, role, codes < 0, kept)
        found.append(rows[np.unique(codes[rows], return_index=True)[1]])
    return found


def combined(surveys: list[Survey], schema: Schema) -> tuple[Schema, int]:
    """The whole table's schema and its complete rows' number, with its errors and its warnings."""
    import pandas as pd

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
    with collecting():
        frame = Frame(pd.concat([each.examples for each in surveys if each.n_rows]))
        schema = schema.with_axes(frame)
        gaps = schema.screen(frame)[2]
        design = schema.design.with_levels(frame, slice(None) if gaps is None else gaps.kept)
    design.doubt_levels()
    return replace(schema, design=design), n_rows - n_dropped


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
