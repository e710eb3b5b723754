"""One individual's observations, which need no ID column."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np

from .._errors import DataError, collecting, warn
from .frames import Frame
from .ids import Ids, objects
from .levels import folded

# It stands for the ID in messages, and never reaches a result.
_NAMELESS = "(the one in `given`)"


def supply_ids(
    frame: Frame,
    id_cols: Sequence[Hashable],
    input_cols: Sequence[Hashable],
    used: Sequence[Hashable],
    wanted: Ids | None,
) -> None:
    """Give every row the one ID that is `wanted`, or if none is, an ID of its own."""
    unused = [name for name in frame.names if name not in used]
    if not set(map(folded, id_cols)).isdisjoint(map(folded, unused)):
        frame.require(id_cols)  # This names the column that was meant.
    start = f"`given` has no column {id_cols[0]!r}"
    if wanted is not None and len(wanted) > 1:
        raise DataError(f"{start}, so it is one individual's, but `at` has {len(wanted):,} IDs")
    _doubt_one_individual(frame, input_cols, unused, start)
    parts = [_NAMELESS] * len(id_cols)
    if wanted is not None:
        (only,) = objects(wanted.values)
        parts = list(only) if len(id_cols) > 1 else [only]
    for name, part in zip(id_cols, parts, strict=True):
        frame.replace(name, objects([part]).repeat(frame.length(input_cols[0])))


def is_nameless(ids: Ids) -> bool:
    """Whether these are the IDs of rows that came without any."""
    first = ids.values[0]
    if isinstance(first, tuple):
        first = first[0]
    return isinstance(first, str) and first == _NAMELESS


def _doubt_one_individual(
    frame: Frame, input_cols: Sequence[Hashable], unused: list[Hashable], start: str
) -> None:
    """The IDs may be there under another name, and then many individuals would be pooled."""
    with collecting():
        varying = [name for name in unused if _varies(frame, name)]
        has_repeats = _has_repeats(frame, input_cols)
    if varying and has_repeats:
        raise DataError(
            f"{start}, and is not one individual's: its inputs repeat, and {varying[0]!r} changes. "
            f"The columns are {', '.join(map(repr, frame.names))}"
        )
    if varying:
        warn(f"{start}, so its rows are taken as one individual's, though {varying[0]!r} changes")
    elif has_repeats:
        warn(f"{start}, so its rows are taken as one individual's, though their inputs repeat")


def _varies(frame: Frame, name: Hashable) -> bool:
    """Whether an unused column could tell individuals apart. Measurements could not."""
    with suppress(DataError, TypeError):
        values = frame.ids(name)[0].values
        is_measured = values.dtype.kind in "mM" or (values.dtype.kind == "f" and (values % 1).any())
        return 1 < len(values) < frame.length(name) and not is_measured
    return False


def _has_repeats(frame: Frame, input_cols: Sequence[Hashable]) -> bool:
    codes = frame.ids(list(input_cols))[1]
    return bool(np.bincount(codes[codes >= 0]).max(initial=0) > 1)
