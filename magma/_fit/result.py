"""The last E step, as a fitted model."""

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._data.schema import Schema
from .._model.correction import MeanCorrection
from .._model.fitted import FittedModel, without_group_kernel
from .._model.individual_effect import COMMON, IndividualEffect
from .._model.limits import check_precision
from .._model.report import Report
from .._model.spreads import SpreadSpace
from .._model.training_set import TrainingSet
from .._passes.bases import Grid
from .._passes.nodes import compress
from .e_step import State
from .scoring import PassScoring
from .uncertainty import uncertainty_of

#: A cluster with less than this many individuals' worth of membership is empty.
_EMPTY = 1e-3


def fitted_model(schema: Schema, panel: Panel, state: State, report: Report) -> FittedModel:
    """Individuals go back to the order of their IDs, and clusters into that of their sizes."""
    passes, parameters = state.passes, state.parameters
    space, mean_space = parameters.space, parameters.mean_space
    # Clusters become the model's proportions, so they are not its effect.
    effects = [each for each in parameters.effects if each.log_proportions is None]
    effect = effects[0] if effects else COMMON
    centre = effect.centre(space, parameters.theta)

    panel = _with_fitted_values(panel, state, centre)
    assert panel.memberships is not None
    sizes = panel.memberships.sum(axis=0)
    order = np.argsort(-sizes.round(6), kind="stable")
    sizes = np.where(sizes < _EMPTY, 0.0, sizes)[order]
    panel = panel.changed(memberships=panel.memberships[:, order])
    mean_theta = parameters.mean_theta
    if len(mean_theta) > 1:
        mean_theta = mean_theta[order]

    statistics, basis = state.pooled.statistics, state.pooled.basis
    mean_kernels = [mean_space.kernel(row) for row in mean_theta]
    group_kernel = None
    if mean_space.group_prior is None:
        statistics = [statistics[cluster] for cluster in order]
    else:
        mean_kernels[0], group_kernel = without_group_kernel(mean_kernels[0])
    if isinstance(basis, Grid):  # Fewer nodes make every forecast quicker.
        statistics, _ = compress(statistics, mean_space, mean_theta, passes.settings.max_nodes)
    for posterior in state.posteriors[: len(mean_theta)]:
        prior = posterior.prior
        largest = prior.program.diagonal(prior.values, prior.nodes).max()
        check_precision(largest, space.noise(centre))

    model = FittedModel(
        schema=schema,
        scales=passes.scales,
        outputs=passes.outputs,
        output_variance=space.variance,
        kernel=space.kernel(centre),
        noise_variance=space.noise(centre),
        mean_kernels=tuple(mean_kernels),
        proportions=sizes / sizes.sum(),
        effect=effect.prior_alone(),
        mean_correction=None if group_kernel else _mean_correction(state, effect, order),
        statistics=tuple(statistics),
        max_nodes=passes.settings.max_nodes,
        approximation_error=(passes.missed_variance(basis) / space.variance) ** 0.5,
        log_likelihood=state.log_likelihood,
        n_individuals=len(panel),
        training_set=TrainingSet((panel,)),
        report=report,
        group_kernel=group_kernel,
        group_spreads=space.spreads(centre) if isinstance(space, SpreadSpace) else None,
        uncertainty=uncertainty_of(state, effect),
    )
    if len(state.posteriors) == 1 and statistics[0] is state.pooled.statistics[0]:
        vars(model)["posteriors"] = state.posteriors  # They have the same bits, and cost G³.
    return model


def _with_fitted_values(panel: Panel, state: State, centre: Floats) -> Panel:
    """The user's panel, with each individual's memberships and effect, and each row's site."""
    passes = state.passes
    fitted = state.parameters.on(passes.panel)
    columns = {"memberships": np.ones((len(panel), 1))}
    if fitted.memberships is not None:
        columns["memberships"] = passes.by_id(fitted.memberships)
    if fitted.theta is not None:
        columns["theta"] = passes.by_id(fitted.theta - centre)
    if fitted.scale is not None:
        columns["scale"] = passes.by_id(fitted.scale)
    return panel.changed(sites=passes.outputs.observation.sites(passes.panel), **columns)


def _mean_correction(state: State, effect: IndividualEffect, order: Ints) -> MeanCorrection | None:
    """With its clusters in that order."""
    scoring = PassScoring(state.passes, state.parameters, state.mean_alone)
    correction = effect.mean_correction(scoring)
    return correction and correction._replace(roots=[correction.roots[k] for k in order])
