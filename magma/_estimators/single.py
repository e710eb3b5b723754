"""What `Magma` and `MagmaClust` share: one fit, and its attributes."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data.frames import make_frame
from .._data.panel import Panel
from .._data.schema import Schema
from .._model.fitted import FittedModel
from .._model.report import Stop
from .._model.settings import Settings
from .._passes.workers import Workers
from .._search.train import train
from .._storage.saved import SavedModel
from ..kernels import EQ, Kernel
from .arguments import as_settings
from .by_output import for_each_output, jointly
from .diagnostics import (
    warn_of_approximation,
    warn_of_convergence,
    warn_of_fallback,
    warn_of_long_individuals,
    warn_of_outliers,
    without_copies,
)
from .estimator import Estimator
from .forecast import Forecast
from .progress import Progress
from .summary import summarise


class SingleFit(Estimator):
    mean_kernel: Kernel | str | None
    _may_fall_back = False  # with the paper's mean kernel unasked, until that has been said

    def _learn(self, schema: Schema, panel: Panel, workers: Workers, progress: Progress) -> None:
        settings = self._settings(schema, panel, progress)
        panel = without_copies(schema, panel, settings)
        warn_of_long_individuals(panel, settings)
        model = train(schema, panel, settings, workers)
        self._hold(model)
        if settings.optimize:
            warn_of_outliers(model, workers)
        warn_of_convergence(model)
        warn_of_approximation(model)

    def _hold(self, model: FittedModel) -> None:
        self._weights_and_fits = [(1.0, model)]
        is_papers = self.mean_kernel is None and not model.report.kernels
        is_papers &= isinstance(model.mean_kernels[0], EQ)
        self._may_fall_back = is_papers and len(model.scales.span) == 1

    def _settings(self, schema: Schema, panel: Any, progress: Progress) -> Settings:
        return as_settings(self._arguments(), schema, progress)

    def _checked(self, forecast: Forecast) -> Forecast:
        if self._may_fall_back:
            self._may_fall_back = not warn_of_fallback(self._fitted, forecast._layout.x)
        return super()._checked(forecast)

    @jointly
    def _saved(self) -> SavedModel:
        return SavedModel(self._kind.__name__, self._arguments(), self._fitted)

    @jointly
    def _summary(self) -> str:
        return summarise(self._kind.__name__, self._fitted)

    @property
    @for_each_output
    def kernel_(self) -> Kernel:
        """The individuals' kernel; with individual parameters, at the population's centre."""
        return self._fitted.kernel

    @property
    @for_each_output
    def mean_kernel_(self) -> Kernel:
        """The kernel of the mean process; with clusters, of the first one's."""
        return self._fitted.mean_kernels[0]

    @property
    @for_each_output
    def noise_variance_(self) -> float:
        """The noise's variance on the modelled scale; with individual parameters, their centre."""
        return self._fitted.noise or 0.0

    @property
    @for_each_output
    def transform_(self) -> str | None:
        """None, "log" or "boxcox"; or with bounds, "logit" or "log distance"."""
        name = self._fitted.outputs.transform.name
        # Outputs without a noise have a link, which is no transform of theirs.
        return None if name == "none" or self._fitted.noise is None else name

    @property
    @for_each_output
    def power_(self) -> float:
        """The transform's Box-Cox power: 0 for the logarithm, and 1 for none."""
        return self._fitted.outputs.transform.power if self.transform_ else 1.0

    @property
    @jointly
    def log_likelihood_(self) -> float:
        """log p(y) of the training outputs, in the user's units."""
        return self._fitted.log_likelihood

    @property
    @for_each_output
    def history_(self) -> list[float]:
        """The objective after each iteration on all the data, shifted to end at the likelihood."""
        return list(self._fitted.report.history)

    @property
    @for_each_output
    def n_iter_(self) -> int:
        """The number of iterations on all the data."""
        return len(self._fitted.report.history)

    @property
    @jointly
    def converged_(self) -> bool:
        """Whether EM stopped because the objective had settled."""
        return self._fitted.report.stop is Stop.CONVERGED

    @property
    @for_each_output
    def n_nodes_(self) -> int:
        """The number of nodes that represent a mean process."""
        return len(self._fitted.statistics[0].nodes)

    @property
    @for_each_output
    def approximation_error_(self) -> float:
        """0 unless `max_nodes` binds. Then the standard deviation of the part of the mean process
        that the nodes miss, as a share of the outputs'."""
        return self._fitted.approximation_error

    @property
    @for_each_output
    def individual_parameters_(self) -> Any:
        """A table of each training individual's free parameters, and any scale."""
        panel, fitted = self._everyone(), self._fitted
        theta = fitted.theta_of(panel)
        if theta is None:
            theta = np.zeros((len(panel), fitted.space.size))
        columns: dict[Any, Any] = fitted.schema.id_columns(self.ids_)
        columns |= fitted.space.table(theta)
        if fitted.noise is None:
            del columns["noise_variance"]
        columns |= {} if panel.scale is None else {"scale": panel.scale.copy()}
        return make_frame(columns, fitted.schema.backend)
