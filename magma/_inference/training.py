"""A whole fit, from a panel to a trained model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._errors import DataError
from ..kernels._compiled import is_custom
from .clusters import finish_clusters, fit_clusters, penalised_bound, refit_kernel
from .curves import subsample
from .em import Run
from .individual import fit_individuals
from .limits import check_lengths, check_precision
from .nodes import compress
from .population import Population
from .problem import Problem, Sample
from .ranking import Contender, ranked
from .roster import Members, Roster
from .scales import InputScales
from .selection import Choice, Options, Task, choose, first_transform
from .sensitivity import Sensitivity, measure_sensitivity
from .trained import Trained, approximation_error, unfactorable
from .workers import Workers

_ROWS_FOR_CLUSTER_STARTS = 4000
_INDIVIDUALS_EACH_CLUSTER = 40
_LONGEST_FOR_CLUSTER_STARTS = 128
_WORSE_IN_A_ROW = 2
#: A cluster with less than this many individuals' worth of membership is empty.
_EMPTY = 1e-3


@dataclass(frozen=True)
class Report:
    """How a fit went. The tables are lists of rows, as plain values."""

    history: list[float]
    converged: bool
    # The name, the individuals scored, and how far behind the best on them it was in penalised
    # log-likelihood and in forecast score.
    kernels: list[tuple[str, int, float, float]]
    transforms: list[tuple[str, float]]  # name, penalised log-likelihood
    clusters: list[tuple[int, float, float]]  # number, bound, penalised bound


def train(
    panel: Panel,
    options: Options,
    workers: Workers,
    random: np.random.Generator,
    report: Callable[[float], None],
) -> tuple[Trained, Report]:
    check_lengths(panel)
    kernels = [options.mean_kernel, *([options.kernel] if options.kernel else [])]
    # A user's own kernel may depend on where the inputs' zero lies.
    scales = InputScales.of(panel, not any(is_custom(k) for each in kernels for k in each.leaves()))
    task = Task(panel, scales, first_transform(options), options, workers, report)
    try:
        choice, transforms = choose(task, random)
        task, run, contenders = choice.task, choice.run, choice.contenders
        scores: list[tuple[int, float, float]] = []
        if options.n_clusters != (1,):
            run, contenders, scores = _choose_clusters(choice, random)
        population = None
        if options.individual and options.optimize:
            run, population = fit_individuals(_on_everyone(task, run), options.shrinkage)
    except (_core.FactorError, np.linalg.LinAlgError) as error:
        raise _explained(task, error) from None
    return _assemble(task, run, population), Report(
        [value + task.jacobian for value in run.history],
        run.converged,
        _kernel_table(contenders) if options.kernel is None else [],
        [(str(each.task.outputs.transform), each.score) for each in transforms],
        [(count, bound + task.jacobian, score + task.jacobian) for count, bound, score in scores],
    )


def _kernel_table(contenders: list[Contender]) -> list[tuple[str, int, float, float]]:
    return [
        (repr(each.family.given), round(each.best.problem.sample.count), *each.lags)
        for each in contenders
    ]


def _explained(task: Task, error: Exception) -> DataError:
    """The failure may have come from a subsample or a summary, so look for it in the panel."""
    if isinstance(error, _core.FactorError) and task.options.kernel is not None:
        family = task.family(task.options.kernel)
        try:
            _core.inverse_traces(
                task.curves, family.program, family.values(np.zeros((1, family.size)))
            )
        except _core.FactorError as located:
            return unfactorable(task.panel.ids.values[task.order[located.args[0]]])
    return DataError(
        "the model's covariance cannot be factored: the noise variance is too small beside the "
        "kernels' variances, or a kernel is not a valid covariance function"
    )


def _everyone(task: Task) -> Sample:
    """All the individuals, none of them summarised."""
    last = task.stages[-1]
    return last if last.curves is task.curves else Sample(task.curves, task.setting)


def _on_everyone(task: Task, run: Run) -> Run:
    if run.problem.sample.curves is task.curves:
        return run
    problem = Problem(_everyone(task), run.problem.family)
    return Run(problem, problem.expect(run.state.point), run.history, run.converged)


def _choose_clusters(
    choice: Choice, random: np.random.Generator
) -> tuple[Run, list[Contender], list[tuple[int, float, float]]]:
    """Try the numbers of clusters in turn, until the penalised bound has stopped rising."""
    task, options = choice.task, choice.task.options
    whole, fits = _everyone(task), []
    for count in options.n_clusters:
        run, contenders = choice.run, choice.contenders
        if count > 1:
            run = fit_clusters(
                run, _cluster_sample(whole, count), count, options.n_restarts, random
            )
            if len(contenders) > 1 and options.optimize:
                # With one mean process, the kernel had to explain the clusters too.
                contenders = [Contender([refit_kernel(run, c.family)], whole) for c in contenders]
                contenders = ranked(contenders)
                run = contenders[0].best
            run = finish_clusters(run, whole, options.separate_mean_kernels)
        fits.append((count, run, contenders))
        best = int(np.argmax([penalised_bound(fit[1]) for fit in fits]))
        if len(fits) - best > _WORSE_IN_A_ROW:
            break
    scores = [(count, run.objective, penalised_bound(run)) for count, run, _ in fits]
    return *fits[best][1:], scores if len(options.n_clusters) > 1 else []


def _cluster_sample(whole: Sample, count: int) -> Sample:
    lengths = np.minimum(whole.curves.counts, _LONGEST_FOR_CLUSTER_STARTS)
    n_rows = max(_ROWS_FOR_CLUSTER_STARTS, int(_INDIVIDUALS_EACH_CLUSTER * count * lengths.mean()))
    part, _ = subsample(whole.curves, n_rows, _LONGEST_FOR_CLUSTER_STARTS)
    return (
        whole
        if part.costs().sum() > whole.curves.costs().sum() / 2
        else Sample(part, whole.setting)
    )


def _assemble(task: Task, run: Run, population: Population | None) -> Trained:
    options, problem, state = task.options, run.problem, run.state
    point, family, count = state.point, problem.family, len(task.panel)
    centre = point.theta if population is None else family.clip(population.centre)
    theta, memberships = np.zeros((count, 0)), np.ones((count, 1))
    if population is not None:
        theta = np.empty((count, family.size))
        theta[task.order] = point.theta - centre
    if point.memberships is not None:
        memberships = np.empty_like(point.memberships)
        memberships[task.order] = point.memberships
    sizes = memberships.sum(axis=0)
    by_weight = np.argsort(-sizes.round(6), kind="stable")
    weights = np.where(sizes < _EMPTY, 0.0, sizes)[by_weight]
    mean_theta = point.mean_theta if len(point.mean_theta) == 1 else point.mean_theta[by_weight]

    statistics = [state.pooled.statistics[cluster] for cluster in by_weight]
    basis, variance = state.pooled.basis, task.outputs.moments.variance
    if basis is problem.sample.nodes.grid:  # fewer nodes make every forecast quicker
        statistics, _ = compress(statistics, problem.mean_family, mean_theta, options.max_nodes)
    sensitivity = None
    if population is not None and population.covariance is not None:
        nodes, roots = measure_sensitivity(problem, state, population)
        sensitivity = Sensitivity(nodes, [roots[cluster] for cluster in by_weight])
    for prior in (posterior.prior for posterior in state.posteriors):
        check_precision(
            prior.program.diagonal(prior.values, prior.nodes).max(), family.noise(centre)
        )
    held = sum(posterior.log_likelihood for posterior in state.posteriors)
    return Trained(
        kernel=family.kernel(centre),
        noise=family.noise(centre),
        mean_kernels=tuple(problem.mean_family.kernel(row) for row in mean_theta),
        individual=population is not None,
        spread=None if population is None else population.covariance,
        sensitivity=sensitivity,
        weights=weights / weights.sum(),
        statistics=tuple(statistics),
        scales=task.scales,
        variance=variance,
        outputs=task.outputs,
        max_nodes=options.max_nodes,
        approximation_error=approximation_error(basis, task.curves.x, variance),
        objective_offset=run.objective - held + task.jacobian,
        roster=Roster((Members(task.panel, theta, memberships[:, by_weight]),)),
    )
