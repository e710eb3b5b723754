"""The covariates, row columns and groups of the rows to forecast: from `at`, or else from the
individuals' own rows."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._errors import DataError
from .design import UNSEEN
from .ids import Values, show
from .panel import Panel
from .ragged import Floats, Ints, owners
from .row_columns import ROW_COLUMNS
from .schema import Rows, Schema


def described(
    schema: Schema,
    at: Rows,
    targets: Panel,
    rows: Ints,
    ids: Values | None,
    known: list[Panel],
    of_outputs: bool,
) -> Panel:
    """`targets` is compact, and has these `rows` of `at`. The `known` panels have the same
    individuals' observations, if any, and the first that has some is believed. Without IDs, the
    individual is an average one."""
    design, frame, owner = schema.design, at.frame, owners(targets.counts)
    source = np.full(len(targets), -1)
    for place, panel in reversed(list(enumerate(known))):
        source[panel.counts > 0] = place

    def own(
        field: str, name: Hashable, is_constant: bool, block: Any, shape: tuple[int, ...]
    ) -> Floats:
        assert ids is not None
        if not is_constant:
            raise DataError(f"`at` needs the column {name!r}, which changes within individuals")
        if source.min() < 0:
            raise DataError(
                f"`at` needs the column {name!r}, since individual {show(ids[source.argmin()])} "
                "has no rows to take it from"
            )
        values = np.empty((len(targets), *shape))
        for place in np.unique(source).tolist():
            panel = known[place].select(np.flatnonzero(source == place))
            column = getattr(panel, field)[..., block]
            values[source == place] = first = column[panel.starts]
            changes = (
                (column[panel.rows()] != first.repeat(panel.counts, axis=0))
                .reshape(panel.counts.sum(), -1)
                .any(axis=1)
            )
            if changes.any():
                who = ids[source == place][owners(panel.counts)[changes.argmax()]]
                raise DataError(
                    f"`at` needs the column {name!r}, which changes within individual {show(who)}"
                )
        return values[owner]

    columns: dict[str, Any] = {}
    if design.covariates:
        columns["covariates"] = values = np.empty((len(rows), len(design.terms)))
        for covariate, block in design.blocks():
            if frame is not None and covariate.name in frame:
                values[:, block] = covariate.read(frame, slice(None))[rows]
            elif covariate.name in schema.input_cols and covariate.levels is None:
                values[:, block] = targets.x[:, [schema.input_cols.index(covariate.name)]]
            elif ids is None:
                values[:, block] = covariate.means
            else:
                shape = (len(covariate.means),)
                values[:, block] = own(
                    "covariates", covariate.name, covariate.is_constant, block, shape
                )
    for role, name in design.row_columns.items():
        column = ROW_COLUMNS[role]
        if role == "censored_col":  # Forecasts are of the true values.
            continue
        if frame is not None and name in frame:
            columns[column.field] = column.read(frame, name, slice(None))[rows]
        elif column.is_needed and of_outputs and ids is not None:
            is_constant = role in design.constant_roles
            columns[column.field] = own(column.field, name, is_constant, slice(None), ())
    if design.group_col is not None:
        columns["groups"] = _groups(schema, at, ids, known, source)
    return targets.changed(**columns)


def _groups(schema: Schema, at: Rows, ids: Values | None, known: list[Panel], source: Ints) -> Ints:
    design, groups = schema.design, np.full(len(source), UNSEEN)
    for place, panel in enumerate(known):
        if panel.groups is not None:
            groups[source == place] = panel.groups[source == place]
    if at.frame is None or design.group_col not in at.frame:
        return groups
    codes = np.zeros(len(at.x), dtype=np.int64) if at.codes is None else at.codes
    stated = np.resize(design.read_groups(at.frame, slice(None), at.ids, codes), len(groups))
    if ids is not None and (conflicts := (stated != groups) & (source >= 0)).any():
        raise DataError(
            f"individual {show(ids[conflicts.argmax()])} has another {design.group_col!r} in `at` "
            "than in its own rows. For a group's curve, use mean_process(inputs, group=...)"
        )
    return stated
