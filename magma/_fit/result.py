"""The last E step, as a fitted model."""

import numpy as np

from .._data.panel import Panel
from .._data.schema import Schema
from .._model.correction import MeanCorrection
from .._model.fitted import FittedModel, without_group_kernel
from .._model.limits import check_precision
from .._model.report import Report
from .._model.spreads import SpreadSpace
from .._model.training_set import TrainingSet
from .._passes.bases import Grid
from .._passes.nodes import compress
from .._passes.residuals import mean_correction
from .._passes.sites import sites_of
from .e_step import State
from .uncertainty import uncertainty_of

#: A cluster with less than this many individuals' worth of membership is empty.
_EMPTY = 1e-3


def fitted_model(schema: Schema, panel: Panel, state: State, report: Report) -> FittedModel:
    """Individuals go back to the order of their IDs, and clusters into that of their sizes."""
    passes, parameters, population = state.passes, state.parameters, state.parameters.population
    space, mean_space, settings = parameters.space, parameters.mean_space, passes.settings
    centre, theta, memberships = parameters.theta, None, np.ones((len(panel), 1))
    if population is not None:
        centre = space.clip(population.centre)
        theta = passes.by_id(parameters.theta - centre)
    if parameters.memberships is not None:
        memberships = passes.by_id(parameters.memberships)
    scale = None if parameters.scale is None else passes.by_id(parameters.scale)
    sizes = memberships.sum(axis=0)
    order = np.argsort(-sizes.round(6), kind="stable")
    sizes = np.where(sizes < _EMPTY, 0.0, sizes)[order]
    mean_theta = parameters.mean_theta[order if len(parameters.mean_theta) > 1 else [0]]

    statistics, basis = state.pooled.statistics, state.pooled.basis
    mean_kernels, group_kernel = list(map(mean_space.kernel, mean_theta)), None
    if mean_space.group_prior is None:
        statistics = [statistics[k] for k in order]
    else:
        mean_kernels[0], group_kernel = without_group_kernel(mean_kernels[0])
    if passes.outputs.likelihood.has_sites:
        panel = panel.changed(sites=sites_of(passes.panel))
    if isinstance(basis, Grid):  # fewer nodes make every forecast quicker
        statistics, _ = compress(statistics, mean_space, mean_theta, settings.max_nodes)
    correction = None
    if population is not None and population.covariance is not None:
        nodes, roots = mean_correction(passes, parameters, state.mean)
        correction = MeanCorrection(nodes, [roots[k] for k in order])
    for prior in (posterior.prior for posterior in state.posteriors[: len(mean_theta)]):
        check_precision(
            prior.program.diagonal(prior.values, prior.nodes).max(), space.noise(centre)
        )
    model = FittedModel(
        schema=schema,
        scales=passes.scales,
        outputs=passes.outputs,
        output_variance=space.variance,
        kernel=space.kernel(centre),
        noise_variance=space.noise(centre),
        mean_kernels=tuple(mean_kernels),
        proportions=sizes / sizes.sum(),
        hyperparameters="individual" if population else "common" if scale is None else "scale",
        population_covariance=None if population is None else population.covariance,
        mean_correction=correction,
        statistics=tuple(statistics),
        max_nodes=settings.max_nodes,
        approximation_error=(passes.missed_variance(basis) / space.variance) ** 0.5,
        log_likelihood=state.log_likelihood,
        n_individuals=len(panel),
        training_set=TrainingSet(
            (panel.changed(theta=theta, scale=scale, memberships=memberships[:, order]),)
        ),
        report=report,
        scale_prior=parameters.scale_prior,
        group_kernel=group_kernel,
        group_spreads=space.spreads(centre) if isinstance(space, SpreadSpace) else None,
        uncertainty=uncertainty_of(state),
    )
    if len(state.posteriors) == 1 and statistics[0] is state.pooled.statistics[0]:
        vars(model)["posteriors"] = state.posteriors  # the same bits, for G³ less work
    return model
