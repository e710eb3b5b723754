"""From a user's tables to a request for forecasts, and from its result to a `Forecast`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data.frames import Frame
from .._data.ids import Ids, show
from .._data.panel import Panel
from .._data.ragged import Ints, owners, stable_order, starts_of
from .._data.schema import Schema
from .._errors import warn
from .._model.fitted import FittedModel
from .._passes.workers import Workers
from .._predict.mean_process import MeanRequest
from .._predict.request import Request
from .forecast import Forecast, Layout

_NO_IDS, _NO_OUTPUTS = Ids(np.zeros(0)), np.zeros(0)


def predict(
    model: FittedModel, at: Any, given: Any, include_noise: bool, workers: Workers
) -> Forecast:
    schema = model.schema
    rows, source = schema.targets(at), None
    panel, individuals, places, order = None, None, np.array([-1]), None
    if given is not None:
        panel, given_rows = schema.observations(given)
        source = given_rows.frame
    if rows.ids is not None and rows.codes is not None:
        individuals, order = rows.ids.values, stable_order(rows.codes)
        places = np.full(len(individuals), -1) if panel is None else panel.ids.find(individuals)
        if panel is not None and places.max() < 0:
            warn(f"`given` is unused: none of its IDs, such as {show(panel.id_of(0))}, is in `at`")
        counts = np.bincount(rows.codes)
        targets = Panel(rows.ids, rows.x[order], _NO_OUTPUTS, starts_of(counts), counts)
    else:
        _warn_if_ids_were_meant(schema, rows.frame)
        if panel is not None:
            places = given_rows.by_first_appearance()
            individuals = panel.ids.values[places]
        counts = np.array([len(rows.x)]).repeat(len(places))
        targets = Panel(_NO_IDS, rows.x, _NO_OUTPUTS, np.zeros(len(places), np.int64), counts)

    request = Request(model, individuals, targets, _aligned(panel, places, targets), include_noise)
    mixture = request.mixture(workers)
    if order is None or rows.codes is None:
        row_owners, x = owners(counts), np.concatenate([rows.x] * len(counts))
    else:
        row_owners, x = rows.codes, rows.x
        for values in (*mixture.means, *mixture.variances):
            values[order] = values.copy()
    layout = Layout(schema, individuals, row_owners, x, *_frame_kind(schema, rows.frame, source))
    return Forecast(layout, mixture, request, model.outputs.transform, len(model.proportions))


def mean_process(model: FittedModel, inputs: Any, cluster: int) -> Forecast:
    schema = model.schema
    rows = schema.targets(inputs)
    request, nobody = MeanRequest(model, cluster, rows.x), np.zeros(len(rows.x), np.int64)
    layout = Layout(schema, None, nobody, rows.x, *_frame_kind(schema, rows.frame, None))
    return Forecast(
        layout, request.mixture(), request, model.outputs.transform, len(model.proportions)
    )


def _aligned(given: Panel | None, places: Ints, targets: Panel) -> Panel:
    """The given individuals in the targets' order, with no rows for the place −1."""
    if given is None:
        none = np.zeros(len(places), np.int64)
        return Panel(_NO_IDS, targets.x[:0], _NO_OUTPUTS, none, none)
    chosen = given.select(places)
    return chosen.changed(counts=chosen.counts * (places >= 0))


def _frame_kind(
    schema: Schema, at: Frame | None, given: Frame | None
) -> tuple[str, dict[Any, Any]]:
    """The library and the column types of a forecast's frame."""
    if at is not None:
        return at.backend, at.dtypes([schema.id_col, *schema.input_cols])
    return (schema.backend, {}) if given is None else (given.backend, given.dtypes([schema.id_col]))


def _warn_if_ids_were_meant(schema: Schema, at: Frame | None) -> None:
    others = [] if at is None else [name for name in at.names if name not in schema.input_cols]
    if others:
        warn(
            f"`at` has no column {schema.id_col!r}, so its rows are taken as inputs for every "
            f"individual, and these columns are ignored: {', '.join(map(repr, others))}"
        )
