"""The search for the best kernel and the best of its maxima, with common parameters.

It starts on a subsample, where passes are cheap and many starts are affordable. The runs that may
still win move on to samples sixteen times as large, and last to all the data.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from .._data.ragged import Floats, Ints
from .ascent import Ascent, even_points, maximise
from .curves import Curves, subsample, summarise
from .em import Run, climb
from .family import Family
from .mean_scan import scan_mean
from .problem import Point, Problem, Sample, Setting, State

# The rows of each subsample, and the most that one individual keeps in it.
_SUBSAMPLES = ((1_200, 64), (20_000, 256), (300_000, 1024))
_STARTS_EACH_PARAMETER = 2
_SCREENED_FOR_A_PERIOD = 256
# A maximum of one step, with the other's parameters held, may yet win by this much once they move.
_MARGIN = 3.0
_MOST_RIVALS = 3
_STANDARD_ERRORS = 2.0
_SAME_PLACE = 0.3
_SHORT_RUN = 5


@dataclass
class Contender:
    """A kernel in the race, with its runs on the latest sample that it reached, best first."""

    family: Family
    runs: list[Run] = field(default_factory=list)
    #: How far its penalised objective lay below the best one's, on that sample.
    deficit: float = 0.0

    @property
    def best(self) -> Run:
        return self.runs[0]


def samples(curves: Curves, labels: Ints, setting: Setting) -> list[Sample]:
    """Ever larger samples; the last is all the data."""
    summary, weights = summarise(curves, labels)
    cost, found = summary.costs().sum(), []
    for n_rows, longest in _SUBSAMPLES:
        if len(curves.y) > 2 * n_rows or curves.counts[-1] > 2 * longest:
            part, _ = subsample(curves, n_rows, longest)
            if part.costs().sum() < cost / (4 if found else 2):
                found.append(Sample(part, setting))
    return [*found, Sample(summary, setting, weights)]


def race(
    stages: list[Sample], families: list[Family], n_restarts: int, random: np.random.Generator
) -> list[Contender]:
    """Fit each family, dropping those that fall behind. Returns them ranked; the first has been
    fitted to the last stage."""
    contenders = alive = [Contender(family) for family in families]
    mean_theta = None
    for contender in contenders:
        problem = Problem(stages[0], contender.family)
        contender.runs = _explore(problem, mean_theta, n_restarts, random)
        mean_theta = contender.best.state.point.mean_theta if mean_theta is None else mean_theta
    for stage in stages[1:]:
        alive = _survivors(alive, stages[-1])
        _advance(alive, stage, stages[-1])
    alive = ranked(alive, stages[-1])
    rest = [contender for contender in contenders if not any(contender is c for c in alive)]
    return alive + sorted(rest, key=lambda c: (-c.best.problem.sample.count, c.deficit))


def _explore(
    problem: Problem, mean_theta: Floats | None, n_restarts: int, random: np.random.Generator
) -> list[Run]:
    """Alternate global searches in θ and in θ0, climbing from each maximum that they find."""
    own, mean = problem.family, problem.mean_family
    first = mean_theta is None
    start = Point(np.zeros(own.size), np.zeros((1, mean.size)) if first else mean_theta)
    state = problem.attempt(start) or problem.expect(replace(start, theta=own.default))
    if first:
        state = _best([state, *scan_mean(problem, state, 0, look_closely=False)])
    runs = _climb_from(problem, own_maxima(problem, state), [])
    if n_restarts:
        runs = _climb_from(problem, _restarts(problem, n_restarts, random), runs)
    for _ in range(3):
        best = runs[0]
        runs = _climb_from(problem, scan_mean(problem, best.state, _MARGIN), runs)
        if runs[0].objective < best.objective + 1:
            break
        runs = _climb_from(problem, own_maxima(problem, runs[0].state), runs)
    return runs


def own_maxima(problem: Problem, state: State) -> list[State]:
    """The distinct maxima of the M step's objective in θ, from starts that climb side by side."""
    family, sample = problem.family, problem.sample
    everyone = np.arange(sample.curves.size)

    def objective(rows: Ints, theta: Floats, differentiate: bool = True) -> tuple[Floats, ...]:
        members, count = np.repeat(everyone, len(theta)), len(theta)
        scores = problem.score(
            state, members, np.tile(theta, (len(everyone), 1)), differentiate=differentiate
        )
        parts = (scores.expected(), scores.gradient, scores.curvature)
        return tuple(p.reshape(len(everyone), count, *p.shape[1:]).sum(axis=0) for p in parts)

    def worthwhile(ascent: Ascent, promises: Floats) -> np.typing.NDArray[np.bool_]:
        return ~_shadowed(ascent.x, ascent.value)

    count = _STARTS_EACH_PARAMETER * family.size
    unknown_period = "period" in family.roles
    starts = family.draw(
        even_points(_SCREENED_FOR_A_PERIOD if unknown_period else count, family.size)
    )
    starts = family.clip(starts + _residual_scale(problem, state))
    if unknown_period:
        starts = starts[np.argsort(-objective(everyone, starts, False)[0])[:count]]
    starts = np.vstack([state.point.theta, starts])
    found = maximise(objective, starts, (family.lower, family.upper), 0.05, 20, worthwhile)  # type: ignore[arg-type]
    order = np.argsort(-found.value, kind="stable")
    margin = _MARGIN + 0.5 * math.sqrt(len(sample.curves.y))
    order = order[_distinct(found.value[order], found.x[order], margin)]
    states = (problem.attempt(replace(state.point, theta=found.x[i])) for i in order[:_MOST_RIVALS])
    return [each for each in states if each is not None] or [state]


def _residual_scale(problem: Problem, state: State) -> Floats:
    """The move in θ from the outputs' variance to their variance about the mean process."""
    family, sample = problem.family, problem.sample
    direction = (family.roles == "noise") + (0 if family.amplitude is None else family.amplitude)
    # At θ with next to no kernel and noise σ², the objective is −½ Σ (log 2πσ² + r² / σ²).
    theta = np.where(family.roles == "variance", family.lower, family.default)
    scores = problem.score(state, theta=theta, differentiate=False)
    noise, rows = family.noise(theta), float(sample.weights[:, 0] @ sample.curves.counts)
    mean = -2 * float(scores.expected().sum()) / rows
    ratio = (mean - math.log(2 * math.pi * noise)) * noise / family.variance
    return direction * math.log(min(ratio, 2.0) if ratio > 1e-6 else 1e-6)


def _shadowed(x: Floats, values: Floats) -> np.typing.NDArray[np.bool_]:
    """Which points have a better one close by."""
    close = np.abs(x[:, None] - x).max(axis=2) < _SAME_PLACE
    return (close & (values > values[:, None])).any(axis=1)


def _distinct(values: Floats, x: Floats, margin: float) -> list[int]:
    """Of maxima in falling order, those that are near the best in value and not the same as a
    better one: neither close to it, nor level with it along a ridge."""
    kept: list[int] = []
    for i in np.flatnonzero(values >= values[0] - margin):
        steps = x[kept] - x[i]
        close = np.abs(steps).max(axis=1) < _SAME_PLACE
        level = np.abs(values[kept] - values[i]) < 0.1
        if not (close | level).any():
            kept.append(int(i))
    return kept


def _restarts(problem: Problem, count: int, random: np.random.Generator) -> list[State]:
    """The best of some short runs from random starts."""
    own, mean = problem.family, problem.mean_family
    ends = []
    for _ in range(count):
        start = Point(own.draw(random.random(own.size)), mean.draw(random.random((1, mean.size))))
        state = problem.attempt(start)
        if state is not None:
            ends.append(climb(problem, state, max_iter=_SHORT_RUN).state)
    return [_best(ends)] if ends else []


def _climb_from(problem: Problem, states: list[State], runs: list[Run]) -> list[Run]:
    """Add runs from new states, best first. A run that nears a known maximum stops."""

    def known(state: State, promise: float) -> bool:
        return any(_same_place(state, run.state) for run in runs)

    for state in states[:_MOST_RIVALS]:
        if not known(state, 0):
            run = climb(problem, state, hopeless=known)
            if not known(run.state, 0):
                # Slack, so that rounding does not choose between equal maxima.
                place = sum(other.objective > run.objective - 1e-3 for other in runs)
                runs = [*runs[:place], run, *runs[place:]]
    return runs


def _same_place(state: State, summit: State) -> bool:
    a, b = state.point, summit.point
    if state.objective > summit.objective + 1e-2:
        return False
    return bool(
        np.abs(a.theta - b.theta).max(initial=0) < _SAME_PLACE
        and np.abs(a.mean_theta - b.mean_theta).max(initial=0) < 2 * _SAME_PLACE
    )


def _best(states: list[State]) -> State:
    return max(states, key=lambda state: state.objective)


def _penalised(run: Run, whole: Sample) -> float:
    """The objective less the run's share of the Bayesian information criterion's penalty."""
    share = run.problem.sample.count / whole.count
    return run.objective - share * run.problem.family.size * math.log(max(whole.count, 8)) / 2


def ranked(contenders: list[Contender], whole: Sample) -> list[Contender]:
    """Contenders on one sample, best first, with their deficits set."""
    contenders = sorted(contenders, key=lambda each: -round(_penalised(each.best, whole), 3))
    for contender in contenders:
        contender.deficit = _penalised(contenders[0].best, whole) - _penalised(
            contender.best, whole
        )
    return contenders


def _survivors(contenders: list[Contender], whole: Sample) -> list[Contender]:
    """Keep the runs that a subsample cannot tell from the best, by their individuals' scores."""
    contenders = ranked(contenders, whole)
    leader = contenders[0].best
    if len(contenders) == 1 and len(contenders[0].runs) == 1:
        return contenders

    def by_individual(run: Run) -> Floats:
        return run.problem.score(run.state, differentiate=False).objective[:, 0]

    reference = by_individual(leader)

    def may_win(run: Run) -> bool:
        error = np.std(by_individual(run) - reference) * math.sqrt(len(reference))
        lag = _penalised(leader, whole) - _penalised(run, whole)
        return bool(lag <= _STANDARD_ERRORS * error + _MARGIN)

    kept = []
    for contender in contenders:
        if len(kept) <= _MOST_RIVALS and may_win(contender.best):
            # θ0 is scanned afresh on the next sample, so only another θ is another run.
            others = [
                run
                for run in contender.runs[1:_MOST_RIVALS]
                if np.abs(run.state.point.theta - contender.best.state.point.theta).max() > 0.5
            ]
            contender.runs = [contender.best, *filter(may_win, others)]
            kept.append(contender)
    return kept


def _advance(contenders: list[Contender], stage: Sample, whole: Sample) -> None:
    """Continue each contender's runs on a larger sample. The leader finds θ0 for the others."""
    best, mean_theta = -np.inf, None
    for contender in contenders:
        problem = Problem(stage, contender.family)

        def hopeless(state: State, promise: float, problem: Problem = problem) -> bool:
            score = _penalised(Run(problem, state, [state.objective], False), whole)
            return score + 3 * promise + _MARGIN < best  # noqa: B023

        runs = []
        for earlier in contender.runs:
            point = earlier.state.point
            state = problem.expect(
                point if mean_theta is None else replace(point, mean_theta=mean_theta)
            )
            rivals = []
            if mean_theta is None:
                peaks = scan_mean(problem, state, _MARGIN)[:_MOST_RIVALS] or [state]
                if not state.pooled.basis.approximate:
                    peaks = [climb(problem, peak, mean_only=True).state for peak in peaks]
                state, *rivals = sorted(peaks, key=lambda peak: -peak.objective)
                rivals = [r for r in rivals if r.objective > state.objective - 1]
            runs.append(climb(problem, state, hopeless=hopeless))
            runs = _climb_from(problem, rivals, sorted(runs, key=lambda run: -run.objective))
            mean_theta = runs[0].state.point.mean_theta
            best = max(best, _penalised(runs[0], whole))
        contender.runs = runs
