"""Warnings of what looks wrong in a training table, as a file's reader gives them."""

from __future__ import annotations

import numpy as np

from .._errors import warn
from .._io.doubts import doubt_ids, doubt_inputs, doubt_outputs, is_flag
from .._io.request import Request
from .axes import Column
from .design import doubt_in_panel
from .frames import Frame, make_frame
from .ids import show
from .model_columns import ModelColumns
from .panel import Panel
from .repeats import repeated_inputs

_FILTER = "take only the rows with {}"


def warn_of_doubts(schema: ModelColumns, panel: Panel) -> None:
    """Those of a file's doubts that need only the values."""
    is_plain = schema.design.outcome in ("real", "any") and schema.design.censored_col is None
    found = (
        [(schema.output_col, panel.y, doubt_outputs(panel.y, panel.x[:, 0]))] if is_plain else []
    )
    for name, axis, x in zip(schema.input_cols, schema.axes, panel.x.T, strict=True):
        found.append((name, x, doubt_inputs(x) if axis.kind == "numbers" else None))
    for name, values, doubt in found:
        if doubt:
            warn(doubt_in_panel(name, values, doubt, panel))
    if panel.ids.is_text and (doubt := doubt_ids(panel.ids.values.tolist())):
        warn(f"the ID {show(panel.ids.values[doubt.place])} {doubt.remark}")


def warned_of_kinds(
    schema: ModelColumns, frame: Frame, columns: list[Column], panel: Panel
) -> bool:
    """A file's doubts about rows that other columns flag, or tell apart."""
    used = list(map(str, schema.names))
    taken = {*used, *schema.design.names}
    others = [name for name in frame.names if isinstance(name, str) and name not in taken]
    if others and (
        schema.design.names or 20 * np.count_nonzero(repeated_inputs(panel)) < len(panel.y)
    ):
        others = list(filter(is_flag, others))
    if not others or len(set(used)) < len(used):
        return False
    from .._io.review import doubt_rows

    ids, values = used[: -len(columns)], used[-len(columns) :]
    table = {name: column.values for name, column in zip(values, columns, strict=True)}
    table |= frame.readable(others, len(columns[0].values))
    owners, request = frame.ids(schema.id_col)[1], Request(ids, values[:-1], values[-1])
    if remark := doubt_rows(make_frame(table, "pandas"), owners, request, _FILTER):
        warn(remark)
    return bool(remark)
