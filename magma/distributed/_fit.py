"""A fit on partitions: check the rows, shuffle them once, search on a sample, and run EM on all."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.frames import Frame
from .._data.output_columns import output_columns
from .._data.panel import Panel
from .._data.schema import Schema
from .._data.survey import combined, joint_notations, notations, survey, text_columns
from .._data.table_doubts import warn_of_doubts
from .._effects.scales import Scales
from .._errors import DataError
from .._estimators.diagnostics import (
    warn_of_approximation,
    warn_of_confounding,
    warn_of_convergence,
    warn_of_copies,
    warn_of_long_individuals,
    warn_of_outliers,
)
from .._estimators.estimator import Estimator
from .._estimators.magma import Magma
from .._estimators.progress import Progress
from .._estimators.refusals import DASK, SEVERAL, options_in, refuse_combinations
from .._fit.e_step import State, e_step
from .._fit.em import Fit, em
from .._fit.mean_parameters import with_best_mean
from .._fit.result import fitted_model
from .._model.fitted import FittedModel
from .._model.limits import check_design, check_input_columns, check_terms
from .._model.parameters import Parameters
from .._model.report import Report
from .._model.settings import Settings
from .._model.training_set import TrainingSet
from .._passes import partition
from .._passes.nearby import independent_of_rows
from .._passes.workers import Workers
from .._search.covariance import Learning, learn_covariance
from .._search.maxima import best_run
from .._search.population import with_scales
from .._search.train import best_start, explained_failures, with_history, with_learned
from ._partitions import Folder, Partitions
from ._passes import PartitionedPasses, add_each

_SAMPLED_ROWS = 100_000
_GROWTH, _FEWEST_SAMPLED = 16, 100  # individuals, so that no sample of partitions is empty
ROWS_IN_A_PARTITION = 1_000_000


def fit(
    model: Magma,
    frame: Any,
    *,
    id_col: Hashable | Sequence[Hashable] = "ID",
    input_col: Hashable | Sequence[Hashable] = "Input",
    output_col: Hashable = "Output",
    covariate_cols: Hashable | Sequence[Hashable] | None = None,
    group_col: Hashable | None = None,
    exposure_col: Hashable | None = None,
    censored_col: Hashable | None = None,
    categorical_cols: Hashable | Sequence[Hashable] | None = None,
    trials_col: Hashable | None = None,
    error_col: Hashable | None = None,
    output_id_col: Hashable | None = None,
) -> Magma:
    """Fit a model to a Dask frame, without collecting it.

    The rows are checked, and shuffled by ID once. The kernels and any transform are chosen on about
    100,000 of them, and any covariance is learned there. Every later pass is exact over all the
    rows, and runs where they are.

    Parameters
    ----------
    model : Magma
        With Gaussian outputs, and common parameters or scales.
    frame : dask.dataframe.DataFrame
        One row for each observation. An individual's rows may lie in any partitions.
    id_col, input_col, output_col, covariate_cols, group_col, categorical_cols, error_col
        As in `Magma.fit`.
    exposure_col, censored_col, trials_col : None
        Refused: they need other likelihoods.
    output_id_col : None
        Refused, as is a list for `output_col`: it fits one output.

    Returns
    -------
    Magma
        The model itself, fitted. Like one saved with ``include_data=False``, it holds no rows.

    Raises
    ------
    DataError
        As `Magma.fit` does. Rows are counted from the start of the first partition.

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> import magma.distributed
    >>> frame = dd.from_pandas(magma.simulate(10, 8).data, npartitions=3)
    >>> magma.distributed.fit(magma.Magma("eq"), frame).converged_
    True
    """
    if not isinstance(model, Estimator):
        raise ValueError(f"{DASK} fits a Magma, and does not take {type(model).__name__}")
    roles = {"covariate_cols": covariate_cols, "group_col": group_col}
    roles |= {"exposure_col": exposure_col, "censored_col": censored_col, "trials_col": trials_col}
    roles |= {"categorical_cols": categorical_cols, "error_col": error_col}
    used = {role: name for role, name in roles.items() if name is not None}
    options = options_in(model._kind.__name__, model._arguments(), used) | {DASK: DASK}
    if output_columns(output_col, output_id_col) is not None:
        options[SEVERAL] = SEVERAL
    refuse_combinations(options)
    model._several = None
    design = model._design(**roles)
    schema = Schema.named(id_col, input_col, output_col, design)
    check_input_columns(len(schema.input_cols))
    frame = with_columns(frame, [*schema.names, *design.names], "frame")
    with Folder() as folder, Progress(model.progress) as progress, explained_failures():
        model._settings(schema, None, progress)  # a bad argument is reported before any work
        progress.step("checking the rows")
        schema, n_rows = _surveyed(frame, schema, folder)
        settings = model._settings(schema, None, progress)
        quiet = replace(settings, on_iteration=Progress(False))  # a bar cannot be sent away
        progress.step("shuffling the rows")
        count = max(frame.npartitions, math.ceil(n_rows / ROWS_IN_A_PARTITION))
        check_terms(len(schema.design.terms), n_rows // count)
        parts = Partitions.by_id(frame, schema.id_col, count, folder)
        parts = parts.map(partition.checked, schema=schema, settings=quiet).kept()
        census = parts.map(
            partition.census, fraction=min(_SAMPLED_ROWS / n_rows, 1), settings=quiet
        ).total(functools.partial(partition.Census.joined, most=settings.max_nodes))
        if census.copies is not None:
            warn_of_copies(schema, census.copies, census.n_copies, n_rows)
        sample = census.sample()
        warn_of_doubts(schema, sample)
        schema.design.warn_of_doubts(sample)
        check_design(schema.design, sample.x)
        warn_of_confounding(schema, sample)
        if census.scatter is not None:
            schema = replace(schema, design=schema.design.with_scatter(census.scatter))

        with model._workers() as workers:
            start, report = _searched(schema, sample, settings, workers)
        passes = _partitioned(parts, start, sample, census, quiet)
        del parts
        end = _run(replace(passes, settings=settings), start.parameters, census.n_individuals)
        state, report = end.state, with_history(report, end)
        if settings.learns_covariance:
            warn_of_long_individuals(sample, settings)
            state, report = with_learned(state, report, _learned_on_sample(start, state))
        fitted = fitted_model(schema, sample, state, report)
    model._hold(fitted := _without_rows(fitted, census.n_individuals))
    warn_of_convergence(fitted)
    warn_of_approximation(fitted)
    return model


def with_columns(frame: Any, names: list[Hashable], role: str) -> Any:
    """Only these, so that no others are read or shuffled. One of them may be the index."""
    if not hasattr(frame, "to_delayed") or not hasattr(frame, "columns"):
        raise DataError(f"`{role}` must be a Dask DataFrame, not {type(frame).__name__}")
    Frame(frame._meta).require(names)
    return frame[[name for name in frame.columns if name in names]]


def _surveyed(frame: Any, schema: Schema, folder: Folder) -> tuple[Schema, int]:
    """With each column decided from the whole table, and the number of its complete rows."""
    pieces = Partitions(frame.to_delayed(), folder)
    if names := text_columns(frame._meta, schema):
        found = pieces.map(notations, names=names).results()
        schema = replace(schema, codings=joint_notations(names, found))
    return combined(pieces.map(survey, schema=schema).results(), schema)


def _searched(
    schema: Schema, sample: Panel, settings: Settings, workers: Workers
) -> tuple[State, Report]:
    start, report = best_start(sample, settings, workers, {})
    if not settings.optimize:
        return start.state, report
    state = em(start).state
    warn_of_outliers(fitted_model(schema, sample, state, report), workers)
    return state, report


def _partitioned(
    parts: Partitions, start: State, sample: Panel, census: partition.Census, settings: Settings
) -> PartitionedPasses:
    """The sample chose the transform. The priors of the level and the effects need all the rows."""
    scales, outputs = start.passes.scales, start.passes.outputs
    log_jacobian, moments = parts.map(partition.moments, outputs=outputs).total(add_each)
    outputs = replace(outputs, moments=moments)
    if (scatter := census.scatter) is not None:
        sizes = tuple(((scatter.products.diagonal() / scatter.count) ** 0.5).tolist())
        centres = tuple(scatter.means.tolist()) if outputs.covariate_centres else ()
        outputs = replace(outputs, covariate_sizes=sizes, covariate_centres=centres)
    if outputs.contrasts is not None:
        counts = np.array([census.group_sizes[k] for k in range(max(census.group_sizes) + 1)])
        outputs = replace(outputs, contrasts=outputs.contrasts.resized(counts))
    prepared = parts.map(partition.prepared, scales=scales, outputs=outputs, settings=settings)
    return PartitionedPasses(
        partition.for_nodes(sample, census.inputs, scales),
        scales,
        outputs,
        settings,
        Workers(1),
        start.passes.sweeps,
        log_jacobian,
        partitions=prepared.kept(),
        total_rows=moments.count,
    )


def _run(passes: PartitionedPasses, parameters: Parameters, n_individuals: int) -> Fit:
    """As on one machine, each sample is about sixteen times the last, so that the iterations on
    all the rows do not grow with their number."""
    if not passes.settings.optimize:
        return Fit.at(e_step(passes, parameters))
    most = min(
        len(passes.partitions.parts),
        passes.total_rows / (4 * _SAMPLED_ROWS),
        n_individuals / _FEWEST_SAMPLED,
    )
    for power in range(int(math.log(max(most, 1), _GROWTH)), 0, -1):
        state = _carried(passes.thinned(_GROWTH**power), parameters)
        parameters = best_run([state]).state.parameters
    return em(Fit.at(with_best_mean(_carried(passes, parameters))))


def _learned_on_sample(sampled: State, end: State) -> Learning:
    """About the kernels that all the rows have given."""
    parameters = replace(end.parameters, effects=sampled.parameters.effects)
    with Workers(1) as workers:
        passes = sampled.passes.summarised or sampled.passes
        return learn_covariance(e_step(replace(passes, workers=workers), parameters))


def _carried(passes: PartitionedPasses, parameters: Parameters) -> State:
    """The E step on other individuals than the parameters' own, who need scales of their own."""
    state = e_step(passes, replace(parameters, effects=()))
    for effect in parameters.effects:
        assert isinstance(effect, Scales)
        state = with_scales(state, effect.prior_alone())
    return state


def _without_rows(fitted: FittedModel, n_individuals: int) -> FittedModel:
    """The sample stands in for everyone in the degrees of freedom, which are ratios."""
    fitted = independent_of_rows(fitted)
    return replace(fitted, training_set=TrainingSet(), n_individuals=n_individuals)
