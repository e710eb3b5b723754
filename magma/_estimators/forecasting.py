"""From a user's tables to a request for forecasts, and from its result to a `Forecast`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data.design import PLAIN, UNSEEN
from .._data.frames import Frame
from .._data.ids import Ids, Values, show
from .._data.keys import Keys
from .._data.levels import folded, levels_of, listed
from .._data.lone import is_nameless
from .._data.panel import NO_OUTPUTS, Panel, aligned
from .._data.ragged import Floats, Ints, stable_order, starts_of
from .._data.schema import Rows, Schema
from .._data.targets import described
from .._data.unmatched import warn_of_unmatched
from .._errors import DataError, warn
from .._model.fitted import FittedModel
from .._model.transforms import Transform
from .._passes.offsets import covariate_offsets
from .._passes.workers import Workers
from .._predict.difference import DifferenceRequest
from .._predict.distribution import Blend, Distribution, Source
from .._predict.mean_process import MeanRequest
from .._predict.mixtures import Mixture
from .._predict.outcomes import of_outputs
from .._predict.request import Request
from .diagnostics import warn_of_later_outliers
from .forecast import Forecast
from .layout import Layout

#: Fits to the same table, each with its positive weight in the forecasts.
Models = list[tuple[float, FittedModel]]

_NO_IDS = Ids(np.zeros(0))


class Wanted(NamedTuple):
    """Who is to be forecast, and where."""

    individuals: Values | None  # (M), if they have IDs
    places: Ints  # (M): among the individuals of `given`, or −1
    targets: Panel
    order: Ints | None  # each target's row in `at`, unless they are in the same order


def predict(
    models: Models,
    judge: FittedModel | None,
    at: Any,
    given: Any,
    include_noise: bool,
    workers: Workers,
) -> Forecast:
    """`judge` is the fit that says whether a given row is an outlier."""
    model = models[0][1]
    schema = model.schema
    rows = schema.targets(at)
    panel, given_rows = schema.given(given, rows.ids) or (None, None)
    wanted = wanted_by([model], rows, given_rows)
    individuals, places, targets, _ = wanted
    n_dims = targets.n_dims
    observed = aligned(panel, places, n_dims)
    if schema.design.names:
        known = [observed]
        if individuals is not None and rows.ids is not None:
            known.append(aligned(*model.training_set.find(individuals), n_dims))
        targets = with_design(schema, rows, wanted, known, given_rows, include_noise)
        wanted = wanted._replace(targets=targets)
    requests = [Request(each, individuals, targets, observed, include_noise) for _, each in models]
    mixtures = [request.mixture(workers) for request in requests]
    if panel is not None:
        used = panel if observed is panel else panel.take(np.unique(places[places >= 0]))
        warn_of_later_outliers(judge, schema, used, "its individual's forecast, and `given` has")
    return as_forecast(models, mixtures, requests, wanted, rows, given_rows, include_noise)


def wanted_by(fits: Sequence[FittedModel], at: Rows, given: Rows | None) -> Wanted:
    """For a model whose training individuals are those of any of these fits."""
    given_ids = None if given is None else given.ids
    if at.ids is not None and at.codes is not None:
        places = np.full(len(at.ids), -1) if given_ids is None else given_ids.find(at.ids.values)
        if places.min() < 0:
            _warn_of_ids(fits, at.ids.values, given_ids, places >= 0)
        # Rows mostly come grouped, in the order of their IDs.
        order = stable_order(at.codes) if np.count_nonzero(at.codes[1:] < at.codes[:-1]) else None
        x = at.x if order is None else at.x[order]
        counts = np.bincount(at.codes)
        targets = Panel(at.ids, x, NO_OUTPUTS, starts_of(counts), counts)
        return Wanted(at.ids.values, places, targets, order)
    _warn_if_ids_were_meant(fits[0].schema, at.frame)
    places = np.array([-1]) if given is None else given.by_first_appearance()
    individuals = None if given_ids is None or is_nameless(given_ids) else given_ids.values[places]
    starts = np.zeros(len(places), np.int64)
    targets = Panel(_NO_IDS, at.x, NO_OUTPUTS, starts, starts + len(at.x))
    return Wanted(individuals, places, targets, None)


def with_design(
    schema: Schema,
    at: Rows,
    wanted: Wanted,
    known: list[Panel],
    given: Rows | None,
    include_noise: bool,
) -> Panel:
    """The targets, with their covariates and groups. `known` is as for `described`."""
    names, _, targets, order = wanted
    if names is None and given is not None and given.ids is not None:
        names = given.ids.values
    of_at = targets.rows() if order is None else order
    return described(schema, at, targets.compact(), of_at, names, known, include_noise)


def as_forecast(
    models: Models,
    mixtures: list[Mixture],
    requests: Sequence[Source],
    wanted: Wanted,
    at: Rows,
    given: Rows | None,
    include_noise: bool,
) -> Forecast:
    """From each fit's mixture for the targets. Those are put in the order of `at`, in place."""
    individuals, _, targets, order = wanted
    if order is not None:
        for mixture in mixtures:
            for values in (*mixture.means, *mixture.variances):
                values[order] = values.copy()
    layout = _layout(models[0][1].schema, individuals, at, given and given.frame)
    if targets.groups is not None:
        layout = layout._replace(groups=targets.groups)
    trials = targets.trials if include_noise else None  # The curve is the chance of one success.
    sizes = targets.exposures if trials is None else trials
    if sizes is not None:
        layout = layout._replace(sizes=sizes if order is None else sizes[np.argsort(order)])
    if not include_noise:
        return _of_curves(layout, models, mixtures, requests)
    layout = layout._replace(has_noise=True)
    return _of_outputs(layout, models, mixtures, requests, None if trials is None else layout.sizes)


def mean_process(models: Models, inputs: Any, cluster: int, group: Any = None) -> Forecast:
    layout, targets, frame = _curve_targets(models[0][1].schema, inputs)
    design = layout.schema.design
    if group is None and frame is not None and design.group_col in frame:
        group, *others = levels_of(frame, design.group_col) or [None]
        if others:
            raise DataError(
                f"the inputs hold several values of {design.group_col!r}, but a mean curve is one "
                "group's: pass group=, or leave the column out for the common curve"
            )
    code = None if group is None else design.group_code(group)
    if code == UNSEEN:
        warn(
            f"there is no group {show(group)} among {listed(design.groups)}, so this is the common "
            "curve, with a wider interval"
        )
    requests = [MeanRequest(model, cluster, code, targets) for _, model in models]
    return _of_curves(layout, models, [request.mixture() for request in requests], requests)


def difference(models: Models, inputs: Any, a: Any, b: Any, average: bool) -> Forecast:
    layout, targets, frame = _curve_targets(models[0][1].schema, inputs)
    design, members = layout.schema.design, []
    codes = design.group_code(a), design.group_code(b)
    for name in (name for name, code in zip((a, b), codes, strict=True) if code < 0):
        raise DataError(
            f"there is no group {show(name)}: {design.group_col!r} has {listed(design.groups)}"
        )
    if codes[0] == codes[1]:
        raise ValueError(f"a and b are the same group, {show(a)}")
    for _, model in models:
        offsets = covariate_offsets(model, _averaged_terms(model, frame)) if average else None
        request = DifferenceRequest(model, *codes, targets, offsets)
        members.append(Distribution(request.mixture(), layout.owners, Transform(), request))
    # A difference is any number, and no count or label.
    layout = layout._replace(schema=replace(layout.schema, design=PLAIN), sizes=None)
    return _blended(layout, models, members)


def _averaged_terms(model: FittedModel, inputs: Frame | None) -> list[int]:
    """The places among the terms of the covariates that the inputs leave open."""
    schema, places = model.schema, list[int]()
    for covariate, block in schema.design.blocks():
        if covariate.name in schema.input_cols or (inputs is not None and covariate.name in inputs):
            continue
        if model.training_set.everyone is None and not model.outputs.transform.is_identity:
            raise DataError(
                f"average=True averages over the training rows' {covariate.name!r}, but this model "
                "does not hold its rows: pass the inputs as a table with that column"
            )
        places += range(block.start, block.stop)
    return places


def _curve_targets(schema: Schema, inputs: Any) -> tuple[Layout, Panel, Frame | None]:
    """The inputs of a mean curve, with the covariates that they have or else the average ones."""
    rows = schema.targets(inputs)._replace(ids=None, codes=None)
    targets = Panel(_NO_IDS, rows.x, NO_OUTPUTS, np.zeros(1, np.int64), np.array([len(rows.x)]))
    if schema.design.names:
        ungrouped = replace(schema, design=replace(schema.design, group_col=None))
        targets = described(ungrouped, rows, targets, targets.rows(), None, [], False)
    if rows.frame is not None:  # a misspelt column would silently be taken as absent
        present = set(map(folded, rows.frame.names))
        rows.frame.require([name for name in schema.design.names if folded(name) in present])
    return _layout(schema, None, rows, None)._replace(sizes=targets.exposures), targets, rows.frame


def _of_curves(
    layout: Layout, models: Models, mixtures: list[Mixture], sources: Sequence[Source]
) -> Forecast:
    members = [
        Distribution(mixture, layout.owners, model.outputs.transform, source)
        for (_, model), mixture, source in zip(models, mixtures, sources, strict=True)
    ]
    return _blended(layout, models, members)


def _of_outputs(
    layout: Layout,
    models: Models,
    mixtures: list[Mixture],
    sources: Sequence[Source],
    trials: Floats | None,
) -> Forecast:
    members = [
        of_outputs(model, mixture, layout.owners, source, partial(_noise, model, layout), trials)
        for (_, model), mixture, source in zip(models, mixtures, sources, strict=True)
    ]
    return _blended(layout, models, members)


def _noise(model: FittedModel, layout: Layout) -> Floats:
    groups = np.zeros_like(layout.owners)
    if layout.groups is not None:
        groups = layout.groups[layout.owners]
    return model.noise_at(model.scales.shifted(layout.x), groups)


def _blended(layout: Layout, models: Models, members: list[Distribution]) -> Forecast:
    weights, fits = zip(*models, strict=True)
    layout = layout._replace(n_fitted=fits[0].n_individuals)
    return Forecast(layout, Blend(tuple(members), weights), len(fits[0].proportions))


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
    fits: Sequence[FittedModel], wanted: Values, given: Ids | None, is_given: NDArray[np.bool_]
) -> None:
    """Of those in `at` that match nobody, and of a `given` that serves nobody."""
    known, missed = [panel.ids for fit in fits for panel in fit.training_set.panels], ~is_given
    for ids in known:
        missed &= ids.find(wanted) < 0
    if given is not None and not is_given.any() and not missed.all():
        warn(f"`given` is unused: none of its IDs, such as {show(given.values[0])}, is in `at`")
    forgotten = sum(map(len, known)) < fits[0].n_individuals
    warn_of_unmatched(wanted[missed], known if given is None else [given, *known], forgotten)


def _warn_if_ids_were_meant(schema: Schema, at: Frame | None) -> None:
    others = (
        []
        if at is None
        else [name for name in at.names if name not in (*schema.input_cols, *schema.design.names)]
    )
    if others:
        warn(
            f"`at` has no column {schema.id_col!r}, so its rows are taken as inputs for every "
            f"individual, and these columns are ignored: {', '.join(map(repr, others))}"
        )
