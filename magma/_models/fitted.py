"""What a fitted estimator holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.frames import Frame
from .._data.ids import show
from .._data.ragged import owners, stable_order, starts_of
from .._data.schema import Schema
from .._errors import warn
from .._inference.forecasting import MeanRequest, Request
from .._inference.trained import Trained
from .._inference.training import Report
from .._inference.workers import Workers
from .forecast import Forecast, Layout


@dataclass(frozen=True)
class Fitted:
    schema: Schema
    trained: Trained
    report: Report
    log_likelihood: float
    n_individuals: int

    def predict(self, at: Any, given: Any, include_noise: bool, workers: Workers) -> Forecast:
        targets, source = self.schema.targets(at), None
        panel, individuals, places, order = None, None, np.array([-1]), None
        if given is not None:
            panel, rows = self.schema.observations(given)
            source = rows.frame
        x = targets.x
        if targets.ids is not None and targets.codes is not None:
            individuals, order = targets.ids.values, stable_order(targets.codes)
            places = np.full(len(individuals), -1) if panel is None else panel.ids.find(individuals)
            if panel is not None and places.max() < 0:
                example = show(panel.ids.values[0])
                warn(f"`given` is unused: none of its IDs, such as {example}, is in `at`")
            x, counts = x[order], np.bincount(targets.codes)
            starts = starts_of(counts)
        else:
            self._warn_if_ids_were_meant(targets.frame)
            if panel is not None:
                places = rows.by_first_appearance()
                individuals = panel.ids.values[places]
            starts, counts = np.zeros(len(places), np.int64), np.array([len(x)]).repeat(len(places))

        trained = self.trained
        request = Request(trained, individuals, panel, places, x, starts, counts, include_noise)
        mixture = request.mixture(workers)
        if order is None or targets.codes is None:
            row_owners, x = owners(counts), np.concatenate([x] * len(counts))
        else:
            row_owners, x = targets.codes, targets.x
            for values in (*mixture.means, *mixture.variances):
                values[order] = values.copy()
        kind = self._frame_kind(targets.frame, source)
        layout = Layout(self.schema, individuals, row_owners, x, *kind)
        return Forecast(layout, mixture, request, trained.outputs.transform, len(trained.weights))

    def mean_process(self, inputs: Any, cluster: int, workers: Workers) -> Forecast:
        targets, trained = self.schema.targets(inputs), self.trained
        request = MeanRequest(trained, cluster, targets.x)
        kind = self._frame_kind(targets.frame, None)
        layout = Layout(self.schema, None, np.zeros(len(targets.x), np.int64), targets.x, *kind)
        mixture = request.mixture(workers)
        return Forecast(layout, mixture, request, trained.outputs.transform, len(trained.weights))

    def _frame_kind(self, at: Frame | None, given: Frame | None) -> tuple[str, dict[Any, Any]]:
        """The library and the column types of a forecast's frame."""
        schema = self.schema
        if at is not None:
            return at.backend, at.dtypes([schema.id_col, *schema.input_cols])
        return (
            (schema.backend, {})
            if given is None
            else (given.backend, given.dtypes([schema.id_col]))
        )

    def _warn_if_ids_were_meant(self, at: Frame | None) -> None:
        schema = self.schema
        others = [] if at is None else [name for name in at.names if name not in schema.input_cols]
        if others:
            warn(
                f"`at` has no column {schema.id_col!r}, so its rows are taken as inputs for every "
                f"individual, and these columns are ignored: {', '.join(map(repr, others))}"
            )
