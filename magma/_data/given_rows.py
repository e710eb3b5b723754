"""Observations that come after a fit, both as the model reads them and as a table to show."""

from __future__ import annotations

from typing import Any

from .._errors import collecting
from .design import UNSEEN
from .panel import Panel
from .schema import Schema


def read_given(schema: Schema, data: Any) -> tuple[Panel, Any]:
    """The panel, and a pandas frame of its rows in the same order."""
    panel, rows = schema.observations(data)
    if panel.groups is None or UNSEEN not in panel.groups:
        return panel, schema.to_frame(panel)
    # The panel has one code for all the groups that the model has not seen, and so not their names.
    with collecting():  # The first reading has given any warnings.
        with_new_groups, named = schema.extend(rows.frame)
    return panel, with_new_groups.to_frame(named)
