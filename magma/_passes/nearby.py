"""A fitted model after each short step in θ, for Satterthwaite's degrees of freedom."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._model.fitted import FittedModel
from .._model.spreads import of_groups
from .._model.statistics import Statistics
from .exchange import basis_for, pool_for
from .prepare import prepare_for
from .workers import Workers


def nearby_models(model: FittedModel) -> list[FittedModel]:
    """One for each of the uncertainty's steps, or none. Only their covariances have a meaning.
    They cost a pass each, so they are found when first needed, and then kept."""
    if model.uncertainty is None or not model.uncertainty.in_curves:
        return []
    if not model.nearby:
        statistics = model.uncertainty.statistics or _pooled_after_each_step(model)
        model.nearby[:] = map(model.with_statistics, statistics)
    return model.nearby


def independent_of_rows(model: FittedModel) -> FittedModel:
    """The model, with all that its intervals need once its rows are gone."""
    statistics = tuple(each.statistics for each in nearby_models(model))
    if model.uncertainty is None or not statistics:
        return model
    return replace(model, uncertainty=replace(model.uncertainty, statistics=statistics))


def _pooled_after_each_step(model: FittedModel) -> tuple[tuple[Statistics, ...], ...]:
    everyone = model.training_set.everyone
    assert everyone is not None
    assert model.uncertainty is not None
    panel = prepare_for(model, everyone).in_pass_order()
    # A covariance does not depend on the outputs, and so a saved file need not reveal more of them.
    panel = panel.changed(residuals=np.zeros_like(panel.residuals))
    basis = basis_for(model, panel)
    theta = model.theta_of(panel)
    if theta is None:
        theta = np.zeros(model.space.size)
    groups = 0 if panel.groups is None else panel.groups
    with Workers(1) as workers:
        return tuple(
            tuple(pool_for(model, panel, theta + of_groups(step, groups), basis, workers))
            for step in model.uncertainty.steps
        )
