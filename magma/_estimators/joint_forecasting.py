"""From a user's tables to joint requests for several outputs, and from those to `Forecasts`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.ids import Ids
from .._data.output_columns import OutputColumns, about
from .._data.panel import NO_OUTPUTS, Panel, aligned
from .._data.ragged import Floats, Ints
from .._data.schema import Rows, Schema
from .._errors import warn
from .._model.joint import JointModel
from .._passes.histories import joint_histories
from .._passes.joint_rows import JointPanel, in_terms_of
from .._passes.workers import Workers
from .._predict.distribution import Blend, Distribution
from .._predict.joint import JointRequest, OneOutput
from .._predict.joint_draws import sample_jointly
from .._predict.request import Request
from .diagnostics import warn_of_later_outliers
from .forecasting import Models, as_forecast, wanted_by, with_design
from .forecasts import Forecasts
from .new_rows import z_scores


def predict_jointly(
    columns: OutputColumns,
    members: Sequence[Any],
    joints: dict[int, JointModel],
    at: Any,
    given: Any,
    include_noise: bool,
    workers: Workers,
) -> Forecasts:
    """`members` has each output's own estimator, whose fit in each place is in that joint model."""
    schemas = [member._schema for member in members]
    model = next(iter(joints.values()))
    rows = schemas[0].targets(at)
    panels, given_rows = _read_given(columns, schemas, given, rows.ids)
    wanted = wanted_by(model.fits, rows, given_rows)
    observed = [_of(panel, given_rows, wanted.places, len(rows.x.T)) for panel in panels]

    targets = [wanted.targets] * len(members)
    if schemas[0].design.names:
        sources = [observed]
        if wanted.individuals is not None and rows.ids is not None:
            sources.append(list(JointPanel.trained(model, wanted.individuals).panels))
        for output, name in enumerate(columns.names):
            with about(name):
                known = in_terms_of(model, output, sources)
                targets[output] = with_design(
                    schemas[output], rows, wanted, known, given_rows, include_noise
                )

    requests = {}
    for place in set().union(*map(places_in_use, members)):
        own = zip(joints[place].fits, targets, observed, strict=True)
        apart = (
            Request(fit, wanted.individuals, to, known, include_noise) for fit, to, known in own
        )
        requests[place] = JointRequest(joints[place], tuple(apart))
    mixtures = {place: request.mixtures(workers) for place, request in requests.items()}

    forecasts = {}
    for output, (name, member) in enumerate(zip(columns.names, members, strict=True)):
        places = places_in_use(member)
        with about(name):
            _warn_of_outliers(member, panels[output], observed[output])
            forecast = as_forecast(
                member._in_use(),
                [mixtures[place][output] for place in places],
                [OneOutput(requests[place], output) for place in places],
                wanted._replace(targets=targets[output]),
                rows,
                given_rows,
                include_noise,
            )
            forecasts[name] = member._checked(forecast)
    return Forecasts(forecasts, columns, sample_jointly)


def places_in_use(member: Any) -> list[int]:
    """Those of one output's fits that have weight in its forecasts."""
    return [place for place, (weight, _) in enumerate(member._models) if weight]


def score_jointly(
    models: Models, joints: list[JointModel], output: int, new: list[Panel | None], workers: Workers
) -> tuple[Floats, Floats, Floats]:
    """As `score_new_rows`, for one output's rows, each given the earlier rows of all the outputs.
    Each of its `models` is in one of the `joints`."""
    parts = []
    for some in joint_histories(joints[0], output, new):
        distributions = []
        for (_, fit), joint in zip(models, joints, strict=True):
            own = zip(joint.fits, some.targets, some.earlier, strict=True)
            requests = (
                Request(each, some.ids, to, known, is_all_given=True) for each, to, known in own
            )
            request = JointRequest(joint, tuple(requests))
            mixture, source = request.mixtures(workers)[output], OneOutput(request, output)
            rows = np.arange(len(some.ids))
            distributions.append(Distribution(mixture, rows, fit.outputs.transform, source))
        blend = Blend(tuple(distributions), tuple(weight for weight, _ in models))
        mean, variance = blend.moments
        parts.append((mean, np.sqrt(variance), z_scores(blend, some.outputs)))
    mean, std, z = np.hstack(parts)
    return mean, std, z


def _read_given(
    columns: OutputColumns, schemas: list[Schema], given: Any, wanted: Ids | None
) -> tuple[list[Panel | None], Rows | None]:
    """Each output's panel, if it has rows, and the IDs of the rows that have any output."""
    panels: list[Panel | None] = [None] * len(schemas)
    if given is None or (type(given) in (list, tuple) and not given):
        return panels, None
    frame = columns.opened(given, schemas)
    if frame.is_empty():
        return panels, None
    parts = columns.parts(frame, schemas, wanted, is_given=True)
    if parts.measured.is_empty():
        warn("`given` is unused, for it has no value of any output")
    for output, (name, part) in enumerate(zip(columns.names, parts.outputs, strict=True)):
        if part.is_empty():
            continue
        with about(name):
            panels[output], _ = schemas[output].given(part) or (None, None)
    if not any(panels):
        return panels, None
    ids, codes = parts.measured.ids(schemas[0].id_col)
    # Some individuals may have lost all their rows, for a missing input.
    has_rows = np.zeros(len(ids) + 1, dtype=bool)
    for panel in filter(None, panels):
        has_rows[:-1] |= panel.ids.find(ids.values) >= 0
    codes = (has_rows.cumsum() - 1)[codes[has_rows[codes]]]
    return panels, Rows(ids.take(np.flatnonzero(has_rows)), codes, NO_OUTPUTS, frame)


def _of(panel: Panel | None, everyone: Rows | None, places: Ints, n_dims: int) -> Panel:
    """One output's rows of those at these places among everyone who was given, or −1."""
    if panel is not None and everyone is not None and everyone.ids is not None:
        places = np.append(panel.ids.find(everyone.ids.values), -1)[places]
    return aligned(panel, places, n_dims)


def _warn_of_outliers(member: Any, given: Panel | None, used: Panel) -> None:
    if given is None or not used.counts.any():
        return
    if used.places is not None:
        given = given.take(np.unique(used.places[used.counts > 0]))
    consequence = "its individual's forecasts, and `given` has"
    warn_of_later_outliers(member._judge_of_outliers(), member._schema, given, consequence)
