"""From a user's tables to a request for forecasts, and from its result to a `Forecast`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data.frames import Frame
from .._data.ids import Ids, Values, show
from .._data.keys import Keys
from .._data.panel import Panel
from .._data.ragged import Ints, stable_order, starts_of
from .._data.schema import Rows, Schema
from .._data.unmatched import warn_of_unmatched
from .._errors import warn
from .._model.fitted import FittedModel
from .._passes.workers import Workers
from .._predict.distribution import Blend, Distribution, Source
from .._predict.mean_process import MeanRequest
from .._predict.mixtures import Mixture
from .._predict.request import Request
from .forecast import Forecast, Layout

#: Fits to the same table, each with its positive share of the forecasts.
Models = list[tuple[float, FittedModel]]

_NO_IDS, _NO_OUTPUTS = Ids(np.zeros(0)), np.zeros(0)


def predict(models: Models, at: Any, given: Any, include_noise: bool, workers: Workers) -> Forecast:
    model = models[0][1]
    schema = model.schema
    rows, observed = schema.targets(at), schema.given(given)
    panel, given_rows = observed or (None, None)
    if rows.ids is not None and rows.codes is not None:
        individuals: Values | None = rows.ids.values
        places = np.full(len(rows.ids), -1) if panel is None else panel.ids.find(rows.ids.values)
        if places.min() < 0:
            _warn_of_ids(model, rows.ids.values, panel, places >= 0)
        # Rows mostly come grouped, in the order of their IDs.
        order = (
            stable_order(rows.codes) if np.count_nonzero(rows.codes[1:] < rows.codes[:-1]) else None
        )
        x, counts = rows.x if order is None else rows.x[order], np.bincount(rows.codes)
        targets = Panel(rows.ids, x, _NO_OUTPUTS, starts_of(counts), counts)
    else:
        _warn_if_ids_were_meant(schema, rows.frame)
        places = np.array([-1]) if given_rows is None else given_rows.by_first_appearance()
        individuals, order = None if panel is None else panel.ids.values[places], None
        starts = np.zeros(len(places), np.int64)
        targets = Panel(_NO_IDS, rows.x, _NO_OUTPUTS, starts, starts + len(rows.x))

    aligned = _aligned(panel, places, targets)
    requests = [Request(each, individuals, targets, aligned, include_noise) for _, each in models]
    mixtures = [request.mixture(workers) for request in requests]
    for mixture in mixtures if order is not None else ():
        for values in (*mixture.means, *mixture.variances):
            values[order] = values.copy()
    layout = _layout(schema, individuals, rows, given_rows and given_rows.frame)
    return _forecast(layout, models, mixtures, requests)


def mean_process(models: Models, inputs: Any, cluster: int) -> Forecast:
    schema = models[0][1].schema
    rows = schema.targets(inputs)._replace(codes=None)
    layout, requests = (
        _layout(schema, None, rows, None),
        [MeanRequest(m, cluster, rows.x) for _, m in models],
    )
    return _forecast(layout, models, [request.mixture() for request in requests], requests)


def _forecast(
    layout: Layout, models: Models, mixtures: list[Mixture], sources: Sequence[Source]
) -> Forecast:
    shares, fits = zip(*models, strict=True)
    members = [
        Distribution(mixture, layout.owners, model.outputs.transform, source)
        for mixture, model, source in zip(mixtures, fits, sources, strict=True)
    ]
    return Forecast(layout, Blend(tuple(members), shares), len(fits[0].proportions))


def _aligned(given: Panel | None, places: Ints, targets: Panel) -> Panel:
    """The given individuals in the targets' order, with no rows for the place −1."""
    if given is None:
        none = np.zeros(len(places), np.int64)
        return Panel(_NO_IDS, targets.x[:0], _NO_OUTPUTS, none, none)
    if len(places) == len(given) and not np.count_nonzero(places - np.arange(len(places))):
        return given
    chosen = given.select(places)
    return chosen.changed(counts=chosen.counts * (places >= 0))


def _layout(schema: Schema, individuals: Values | None, at: Rows, given: Frame | None) -> Layout:
    keys, dtypes = at.keys, None
    assert keys is not None
    if at.codes is not None:
        return Layout(schema, individuals, at.codes, at.x, keys)
    if given is not None:
        if at.frame is None and keys.backend != given.backend:
            keys = Keys(given.backend)
        dtypes = given.dtypes(schema.id_cols) if keys.backend == given.backend else None
    copies = 1 if individuals is None else len(individuals)
    x = at.x if copies == 1 else np.tile(at.x, (copies, 1))
    return Layout(schema, individuals, np.arange(copies).repeat(len(at.x)), x, keys, copies, dtypes)


def _warn_of_ids(
    model: FittedModel, wanted: Values, given: Panel | None, is_given: NDArray[np.bool_]
) -> None:
    """Of those in `at` that match nobody, and of a `given` that serves nobody."""
    known, missed = [panel.ids for panel in model.training_set.panels], ~is_given
    for ids in known:
        missed &= ids.find(wanted) < 0
    if given is not None and not is_given.any() and not missed.all():
        warn(f"`given` is unused: none of its IDs, such as {show(given.id_of(0))}, is in `at`")
    forgotten = sum(map(len, known)) < model.n_individuals
    warn_of_unmatched(wanted[missed], known if given is None else [given.ids, *known], forgotten)


def _warn_if_ids_were_meant(schema: Schema, at: Frame | None) -> None:
    others = [] if at is None else [name for name in at.names if name not in schema.input_cols]
    if others:
        warn(
            f"`at` has no column {schema.id_col!r}, so its rows are taken as inputs for every "
            f"individual, and these columns are ignored: {', '.join(map(repr, others))}"
        )
