"""What our pandas frames remember in their `attrs`, which slicing and copying keep.

A "clock" is a column of seconds that was written as a clock shows them, such as 1:02.35.
"""

import json
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from .coding import Coding

_CLOCKS = "magma_clocks"
_KEYS = "magma_index_keys"
_CODINGS = "magma_codings"
_OUTCOME = "magma_outcome"
_TEXTS = "magma_texts"


def mark_clocks(frame: Any, names: Iterable[Hashable]) -> None:
    timed = (name for name in names if frame[name].dtype.kind in "fm")
    frame.attrs[_CLOCKS] = [[name, *_range(frame[name])] for name in timed]


def is_marked(frame: Any) -> bool:
    """Whether this frame is one of ours, and so has had its warnings."""
    return _CLOCKS in getattr(frame, "attrs", ())


def is_clock(frame: Any, name: Hashable) -> bool:
    """Values beyond the range that was marked have been changed since, and may not be seconds."""
    for marked, low, high in frame.attrs[_CLOCKS] if is_marked(frame) else ():
        if marked == name and name in frame and frame[name].dtype.kind in "fm":
            least, greatest = _range(frame[name])
            return low <= least and greatest <= high
    return False


def rename(frame: Any, names: Mapping[Any, Any]) -> Any:
    """Rename columns, and their marks."""
    renamed = frame.rename(columns=names)
    if is_marked(frame):
        marks = frame.attrs[_CLOCKS]
        renamed.attrs[_CLOCKS] = [[names.get(name, name), *ends] for name, *ends in marks]
    if _CODINGS in frame.attrs:
        marks = json.loads(frame.attrs[_CODINGS])
        renamed.attrs[_CODINGS] = json.dumps({str(names.get(k, k)): v for k, v in marks.items()})
    return renamed


def mark_codings(frame: Any, codings: Mapping[Any, Coding]) -> None:
    """As one text, since pandas copies the attrs deeply at every step, and writes them as JSON."""
    marks = {
        name: [coding.to_json(), _numeric_range(frame[name])]
        for name, coding in codings.items()
        if coding and isinstance(name, str) and name in frame
    }
    if marks:
        frame.attrs[_CODINGS] = json.dumps(marks)


def marked_codings(frame: Any, names: Iterable[Hashable]) -> dict[Hashable, Coding]:
    """Numbers beyond the range that was marked have been changed since, so their codes are void."""
    if _CODINGS not in frame.attrs:
        return {}
    marks = json.loads(frame.attrs[_CODINGS])
    codings = {}
    for name in names:
        if name in marks and name in frame:
            saved, marked = marks[name]
            now = _numeric_range(frame[name])
            if now is None or marked is None or marked[0] <= now[0] <= now[1] <= marked[1]:
                codings[name] = Coding.from_json(saved)
    return codings


def mark_texts(frame: Any, texts: Mapping[str, list[str]]) -> None:
    """Note the distinct texts of columns that were converted, but that may be labels."""
    if texts:
        frame.attrs[_TEXTS] = json.dumps(texts)


def marked_texts(frame: Any) -> dict[Hashable, list[str]]:
    return json.loads(frame.attrs[_TEXTS]) if _TEXTS in frame.attrs else {}


def mark_split(frame: Any, outcome: str) -> None:
    """Note that this is a part of a table that has been checked, and what kind its outputs are."""
    frame.attrs[_OUTCOME] = outcome


def outcome_of_whole(frame: Any) -> str | None:
    """None, unless the frame is marked as a part of a table."""
    return frame.attrs.get(_OUTCOME)


def _numeric_range(column: Any) -> tuple[float, float] | None:
    return _range(column) if column.dtype.kind in "iuf" else None


def _range(column: Any) -> tuple[float, float]:
    seconds = (column.dt.total_seconds() if column.dtype.kind == "m" else column).dropna()
    return (float(seconds.min()), float(seconds.max())) if len(seconds) else (0.0, 0.0)


def mark_index_keys(frame: Any, names: Iterable[Hashable]) -> None:
    """Note which levels of the index are IDs or inputs, without which a file would be useless."""
    if keys := [name for name in names if name in frame.index.names]:
        frame.attrs[_KEYS] = keys


def index_keys(frame: Any) -> list[Hashable]:
    return [name for name in frame.attrs.get(_KEYS, ()) if name in frame.index.names]
