"""The search for the best of one kernel's maxima on one sample, with common parameters."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._data.ragged import Floats, Ints
from .ascent import Ascent, even_points, maximise
from .detail import few_rows, unexplained_detail
from .em import Run, climb
from .family import Family
from .mean_scan import scan_mean
from .problem import Point, Problem, State

#: A maximum in θ or in θ0, with the other held, may yet gain this much once both move.
MARGIN = 3.0
MOST_RIVALS = 3

_SCREENED_FOR_A_PERIOD = 256
_SAME_PLACE = 0.3
_SHORT_RUN = 5
_QUICK_STARTS = 2


def first_runs(problem: Problem, tol: float) -> list[Run]:
    """Runs from each maximum in θ, best first."""
    own, mean = problem.family, problem.mean_family
    state = problem.attempt(Point(np.zeros(own.size), np.zeros((1, mean.size))))
    state = state or problem.expect(Point(own.default, mean.default[None]))
    state = best_of([state, *scan_mean(problem, state, 0, rough=True)])
    return climb_from(problem, own_maxima(problem, state), [], tol)


def quick_run(problem: Problem, other: State, tol: float) -> Run:
    """A first look at a kernel: a few starts, under the mean process that another kernel found."""
    borrowed = replace(other, point=replace(other.point, theta=problem.family.default))
    found = own_maxima(problem, borrowed, _QUICK_STARTS)[0]
    return climb(problem, problem.expect(found.point) if found is borrowed else found, tol=tol)


def deepen(runs: list[Run], tol: float) -> list[Run]:
    """The full search in θ, after a quick run."""
    problem = runs[0].problem
    return climb_from(problem, own_maxima(problem, runs[0].state), runs, tol)


def widen(runs: list[Run], tol: float) -> list[Run]:
    """Alternate global searches in θ0 and in θ for as long as they find better maxima."""
    problem = runs[0].problem
    for turn in range(3):
        best = runs[0]
        runs = climb_from(problem, scan_mean(problem, best.state, MARGIN), runs, tol)
        if turn == 0:
            runs = climb_from(problem, _detail_in_the_mean(problem, runs[0].state), runs, tol)
        if runs[0].objective < best.objective + 0.3:
            break
        runs = deepen(runs, tol)
        if np.abs(runs[0].state.point.theta - best.state.point.theta).max() < _SAME_PLACE:
            break
    return runs


def _detail_in_the_mean(problem: Problem, state: State) -> list[State]:
    """Where individuals seldom overlap, their own kernel can take up detail that they share, and
    hide it from the scan. So look again, with their kernel made smooth."""
    theta = problem.family.clip(_smooth_start(problem.family) + _residual_scale(problem, state))
    point = replace(state.point, theta=theta)
    if not few_rows(problem) and not unexplained_detail(problem, replace(state, point=point)).any():
        return []
    smooth = problem.attempt(point)
    return [] if smooth is None else scan_mean(problem, smooth, 3 * MARGIN)


def _smooth_start(family: Family) -> Floats:
    """Long length-scales, and the rest as noise."""
    return family.draw(np.where(np.isin(family.roles, ("lengthscale", "noise")), 0.9, 0.5))


def restart(runs: list[Run], count: int, random: np.random.Generator, tol: float) -> list[Run]:
    """The paper's strategy: continue the best of some short runs from random starts."""
    problem, ends = runs[0].problem, []
    own, mean = problem.family, problem.mean_family
    for _ in range(count):
        start = Point(own.draw(random.random(own.size)), mean.draw(random.random((1, mean.size))))
        state = problem.attempt(start)
        if state is not None:
            ends.append(climb(problem, state, max_iter=_SHORT_RUN).state)
    return climb_from(problem, [best_of(ends)] if ends else [], runs, tol)


def own_maxima(problem: Problem, state: State, most_starts: int = 99) -> list[State]:
    """The distinct maxima of the M step's objective in θ, from starts that climb side by side."""
    family, sample = problem.family, problem.sample
    everyone = np.arange(sample.curves.size)

    def objective(
        rows: Ints, theta: Floats, differentiate: bool = True
    ) -> tuple[Floats, Floats, Floats]:
        members, shape = np.repeat(everyone, len(theta)), (len(everyone), len(theta))
        repeated = np.tile(theta, (len(everyone), 1))
        scores = problem.score(state, members, repeated, differentiate=differentiate)
        value, gradient, curvature = (
            part.reshape(*shape, *part.shape[1:]).sum(axis=0)
            for part in (scores.expected(), scores.gradient, scores.curvature)
        )
        return value, gradient, curvature

    def worthwhile(ascent: Ascent, proposals: Floats) -> NDArray[np.bool_]:
        """Not where a better start is heading for the same place."""
        close = np.abs(proposals[:, None] - proposals).max(axis=2) < 3 * _SAME_PLACE
        return ~(close & (ascent.value > ascent.value[:, None])).any(axis=1)

    count, screened = min(max(2 * family.size - 2, 2), most_starts), "period" in family.roles
    starts = family.draw(even_points(_SCREENED_FOR_A_PERIOD if screened else count, family.size))
    starts[-1] = _smooth_start(family)
    starts = family.clip(starts + _residual_scale(problem, state))
    if screened:
        starts = starts[np.argsort(-objective(everyone, starts, False)[0])[:count]]
    starts = np.vstack([state.point.theta, starts])
    found = maximise(objective, starts, (family.lower, family.upper), 0.2, 20, worthwhile)

    margin = MARGIN + 0.5 * math.sqrt(len(sample.curves.y))
    kept: list[int] = []
    for place in np.argsort(-found.value, kind="stable").tolist():
        close = np.abs(found.x[kept] - found.x[place]).max(axis=1) < 2 * _SAME_PLACE
        on_one_ridge = np.abs(found.value[kept] - found.value[place]) < 0.3
        if found.value[place] >= found.value.max() - margin and not (close | on_one_ridge).any():
            kept.append(place)
    states = (problem.attempt(replace(state.point, theta=found.x[i])) for i in kept[:MOST_RIVALS])
    return [each for each in states if each is not None] or [state]


def _residual_scale(problem: Problem, state: State) -> Floats:
    """The move in θ from the outputs' variance to their variance about the mean process."""
    family, sample = problem.family, problem.sample
    direction = (family.roles == "noise") + (0 if family.amplitude is None else family.amplitude)
    # With next to no kernel and a noise σ², the objective is −½ Σ (log 2πσ² + r² / σ²).
    theta = np.where(family.roles == "variance", family.lower, family.default)
    scores = problem.score(state, theta=theta, differentiate=False)
    noise, rows = family.noise(theta), float(sample.weights[:, 0] @ sample.curves.counts)
    mean = -2 * float(scores.expected().sum()) / rows
    ratio = (mean - math.log(2 * math.pi * noise)) * noise / family.variance
    return direction * math.log(min(ratio, 2.0) if ratio > 1e-6 else 1e-6)


def climb_from(problem: Problem, states: list[State], runs: list[Run], tol: float) -> list[Run]:
    """Add runs from new states, best first. A run ends early if it nears a known maximum, or has
    no hope of the lead."""

    def known(state: State) -> bool:
        return any(_same_place(state, run.state) for run in runs)

    def hopeless(state: State, promise: float) -> bool:
        behind = bool(runs) and state.objective + 5 * promise + 4 * MARGIN < runs[0].objective
        return behind or known(state)

    for state in states[:MOST_RIVALS]:
        if not known(state):
            run = climb(problem, state, tol=tol, hopeless=hopeless)
            if not known(run.state):
                # Slack, so that rounding does not choose between equal maxima.
                place = sum(other.objective > run.objective - 1e-3 for other in runs)
                runs = [*runs[:place], run, *runs[place:]]
    return runs


def _same_place(state: State, summit: State) -> bool:
    a, b = state.point, summit.point
    return bool(
        state.objective <= summit.objective + 0.1
        and np.abs(a.theta - b.theta).max(initial=0) < _SAME_PLACE
        and np.abs(a.mean_theta - b.mean_theta).max(initial=0) < 2 * _SAME_PLACE
    )


def best_of(states: list[State]) -> State:
    return max(states, key=lambda state: round(state.objective, 3))
