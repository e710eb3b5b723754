"""What our pandas frames remember in their `attrs`, which slicing and copying keep.

A "clock" is a column of seconds that was written as a clock shows them, such as 1:02.35.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

_CLOCKS, _KEYS = "magma_clocks", "magma_index_keys"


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
    return renamed


def _range(column: Any) -> tuple[float, float]:
    seconds = (column.dt.total_seconds() if column.dtype.kind == "m" else column).dropna()
    return (float(seconds.min()), float(seconds.max())) if len(seconds) else (0.0, 0.0)


def mark_index_keys(frame: Any, names: Iterable[Hashable]) -> None:
    """Note which levels of the index are IDs or inputs, without which a file would be useless."""
    if keys := [name for name in names if name in frame.index.names]:
        frame.attrs[_KEYS] = keys


def index_keys(frame: Any) -> list[Hashable]:
    return [name for name in frame.attrs.get(_KEYS, ()) if name in frame.index.names]
