"""The race among kernels and their maxima, with common parameters.

It starts on a subsample, where passes are cheap and many starts are affordable. The runs that may
still win move on to samples about sixteen times as large, and last to all the data.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._data.ragged import Floats, Ints
from .bases import Pivots
from .curves import Curves, subsample, summarise
from .em import Run, climb
from .family import Family
from .maxima import MARGIN, MOST_RIVALS, climb_from, deepen, first_runs, quick_run, restart, widen
from .mean_scan import scan_mean
from .problem import Problem, Sample, Setting
from .ranking import Contender, by_likelihood, ranked

# The rows of each subsample, and the most that one individual keeps in it.
_SUBSAMPLES = ((1_200, 64), (20_000, 256), (300_000, 1024), (1_500_000, 1024))
# Runs that are only compared, or only a start for the next sample, stop at this tolerance.
_ROUGH = 0.5
_STANDARD_ERRORS = 2.0
_KEPT_FOR_LIKELIHOOD = 2
_KEPT_FOR_FORECASTS = 2


def samples(curves: Curves, labels: Ints, setting: Setting) -> list[Sample]:
    """Ever larger samples; the last is all the data."""
    summary, weights = summarise(curves, labels)
    cost, found = summary.costs().sum(), list[Sample]()
    for n_rows, longest in _SUBSAMPLES:
        if len(curves.y) > (4 if found else 2) * n_rows or curves.counts[-1] > 2 * longest:
            part, _ = subsample(curves, n_rows, longest)
            if part.costs().sum() > cost / (4 if found else 2):
                break
            found.append(Sample(part, setting))
    return [*found, Sample(summary, setting, weights)]


def race(
    stages: list[Sample], families: list[Family], n_restarts: int, random: np.random.Generator
) -> list[Contender]:
    """Fit each family, dropping those that fall behind. Returns them ranked, each as it was on
    the last sample that it reached; the first has converged on all the data."""
    whole, tol = stages[-1], stages[-1].setting.tol
    first_tol = tol if len(stages) == 1 else max(tol, _ROUGH)
    runs = first_runs(Problem(stages[0], families[0]), first_tol)
    first = Contender(restart(widen(runs, first_tol), n_restarts, random, first_tol), whole)
    alive = [first]
    for family in families[1:]:
        run = quick_run(Problem(stages[0], family), first.best.state, max(tol, _ROUGH))
        alive.append(Contender(restart([run], n_restarts, random, first_tol), whole))
    if len(stages) == 1 and len(alive) > 1:
        alive = _search_in_full(alive, tol)

    dropped: list[Contender] = []
    for stage in stages[1:]:
        alive, behind = _survivors(alive)
        dropped = behind + dropped
        alive = _advance(
            alive, stage, tol if len(alive) == 1 and stage is whole else max(tol, _ROUGH)
        )
    winner, *others = ranked(alive)
    if others and len(stages) > 1:
        winner = replace(winner, runs=[_continued(winner.best)])
    return [winner, *others, *dropped]


def _search_in_full(contenders: list[Contender], tol: float) -> list[Contender]:
    """Give the full search, which the first has had, to each kernel that leads or nearly does."""
    searched = contenders[:1]
    while True:
        leader, likeliest = ranked(contenders)[0], by_likelihood(contenders)[0]
        close = [each for each in contenders if each.penalised() > likeliest.penalised() - MARGIN]
        due = [each for each in [leader, *close] if each not in searched]
        if not due:
            return contenders
        runs = [_continued(due[0].best), *due[0].runs[1:]]
        searched.append(Contender(widen(deepen(runs, tol), tol), due[0].whole))
        contenders = [searched[-1] if each is due[0] else each for each in contenders]


def _continued(run: Run) -> Run:
    """A run that stopped at a rough tolerance, taken to convergence."""
    return run.then(climb(run.problem, run.state))


def _survivors(contenders: list[Contender]) -> tuple[list[Contender], list[Contender]]:
    """Keep the likeliest runs that the subsample cannot tell from the best, and the kernels that
    forecast best on it. Also returns the kernels that are dropped."""
    if len(contenders) == 1 and len(contenders[0].runs) == 1:
        return contenders, []
    contenders = by_likelihood(contenders)
    leader = contenders[0]

    def by_individual(run: Run) -> Floats:
        return run.problem.score(run.state, differentiate=False).expected()

    reference = by_individual(leader.best)

    def may_win(contender: Contender, run: Run) -> bool:
        error = float(np.std(by_individual(run) - reference)) * math.sqrt(len(reference))
        return leader.penalised() - contender.penalised(run) <= _STANDARD_ERRORS * error + MARGIN

    kept = [each for each in contenders[:_KEPT_FOR_LIKELIHOOD] if may_win(each, each.best)]
    if len(contenders) > 1:
        forecasters = sorted(contenders, key=lambda each: -round(each.forecast_score, 4))
        kept += forecasters[:_KEPT_FOR_FORECASTS]
    survivors, dropped = [], []
    for contender in contenders:
        if contender not in kept:
            dropped.append(contender)
            continue
        # θ0 is scanned afresh on the next sample, so only another θ is another run.
        runs = [contender.best]
        for run in contender.runs[1:MOST_RIVALS]:
            apart = (np.abs(run.state.point.theta - r.state.point.theta).max() > 1 for r in runs)
            if all(apart) and may_win(contender, run):
                runs.append(run)
        survivors.append(replace(contender, runs=runs))
    return survivors, dropped


def _advance(contenders: list[Contender], stage: Sample, tol: float) -> list[Contender]:
    """Continue each contender's runs on a larger sample. The first run finds θ0 for the others."""
    advanced, mean_theta = [], None
    for contender in contenders:
        problem, runs = Problem(stage, contender.family), list[Run]()
        for earlier in contender.runs:
            point = earlier.state.point
            if mean_theta is not None:
                states = [problem.expect(replace(point, mean_theta=mean_theta))]
            else:
                state = problem.expect(point)
                # Only the first and the last samples need the search for other maxima.
                states = scan_mean(problem, state, MARGIN) if stage is contender.whole else []
                if not states or state.objective > states[0].objective:
                    states = [state, *states[1:]]
                states = states[:MOST_RIVALS]
                if not isinstance(state.pooled.basis, Pivots):  # these steps need no pass
                    states = [climb(problem, each, mean_only=True).state for each in states]
                states.sort(key=lambda each: -round(each.objective, 3))
                # With this many individuals, θ hardly changes which θ0 is the best.
                states = [each for each in states if each.objective > states[0].objective - 0.3]
            runs = climb_from(problem, states, runs, tol)
            mean_theta = runs[0].state.point.mean_theta
        advanced.append(Contender(runs, contender.whole))
    return advanced
