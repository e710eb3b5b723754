"""A hyper-posterior on the inputs of a forecast, as the core's passes take it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.fitted import FittedModel
from .._model.hyperposterior import MeanAtInputs, Posterior
from .bases import Basis, Grid
from .nodes import NodeChooser

# Nodes must save evaluating the hyper-posterior at so many rows, and at so many for each node.
_FEWEST_ROWS = 2000
_ROWS_EACH = 4


class ForecastMean(NamedTuple):
    """m̂ and K̂ on the rows of x: the shifted inputs of some panels, end to end."""

    x: Floats
    mean: _core.Features
    covariance: _core.MeanCovariance

    @classmethod
    def pointwise(cls, here: MeanAtInputs) -> ForecastMean:
        prior = here.prior
        features = _core.Features.table(here.table, here.rows, here.fraction)
        mean = _core.Features.table(here.mean[:, None], np.arange(len(here.x), dtype=np.int32))
        if prior is None:
            return cls(here.x, mean, _core.MeanCovariance(features))
        has_knots = prior.knots is not None
        covariance = _core.MeanCovariance(
            features, prior.program, prior.values, here.n_negative, has_knots
        )
        return cls(here.x, mean, covariance)

    def placed(self, panel: Panel, first: int = 0) -> Panel:
        """One of those panels, whose inputs begin at the row `first`."""
        starts = panel.starts + first if first else panel.starts
        return panel.changed(x=self.x, starts=starts)


def mean_at(posterior: Posterior, panels: list[Panel]) -> MeanAtInputs:
    """At the rows of some panels, end to end."""
    covariates = [each.covariates for each in panels if each.covariates is not None and len(each.x)]
    x = np.concatenate([panel.x for panel in panels])
    if not covariates:
        return posterior.at(x)
    return posterior.at(x, np.concatenate(covariates))


def on_nodes(model: FittedModel, observed: Panel, targets: Panel) -> dict[int, ForecastMean]:
    """Each cluster's, if a few nodes give it exactly on all these rows; else none. The core then
    interpolates it in the lanes. `observed` is prepared and `targets` is not."""
    n_rows = len(observed.x) + len(targets.x)
    n_wanted = observed.counts.sum() + targets.counts.sum()
    if n_wanted < max(_FEWEST_ROWS, n_rows / _ROWS_EACH):
        return {}
    has_columns = targets.covariates is not None or model.outputs.contrasts is not None
    has_own_noise = observed.noise_factors is not None or observed.noise_offsets is not None
    if has_columns or has_own_noise:
        return {}
    x = np.concatenate([observed.x, model.scales.shifted(targets.x)])
    space, theta = model.mean_parameters
    most = min(max(n_rows // _ROWS_EACH, 64), model.max_nodes)
    basis = NodeChooser(x, space, most).reusable(theta, solves=1)
    if basis is None or basis.thinned:
        return {}
    panel = observed.changed(x=x)
    return {k: _on_basis(model.posteriors[k], basis, panel) for k in model.live_clusters}


def _on_basis(posterior: Posterior, basis: Basis, panel: Panel) -> ForecastMean:
    def series(at_nodes: Floats) -> _core.Features:
        with_zero_level = np.pad(at_nodes, ((0, 1), (0, 0)))
        return basis.series(with_zero_level, panel.x)(panel)

    here = posterior.at(basis.nodes)
    mean = series(here.mean[:, None])
    matrix = here.matrix()
    if isinstance(basis, Grid):
        covariance = _core.MeanCovariance.on_nodes(matrix, basis.features(panel))
        return ForecastMean(panel.x, mean, covariance)
    # K̂ is a difference, with the rounding error of k0. Pivots below that would only multiply it.
    prior = posterior.prior
    largest = max(matrix.diagonal().max(), 1e-300)
    largest_in_prior = prior.program.diagonal(prior.values, basis.nodes).max()
    rounding = 1e-15 * max(largest_in_prior, largest)
    root, _ = _core.pivoted_cholesky(matrix, rounding / largest)
    return ForecastMean(panel.x, mean, _core.MeanCovariance(series(root)))
