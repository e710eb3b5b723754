"""The EM loop for common parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._data.ragged import Floats
from .ascent import Ascent
from .problem import Point, Problem, State

_ALL = slice(None)
_MOST_REJECTIONS = 12
_ROUNDING = 1e-8


@dataclass(frozen=True)
class Run:
    problem: Problem
    state: State
    history: list[float]  # the objective after each E step
    converged: bool

    @property
    def objective(self) -> float:
        return self.history[-1]

    def then(self, later: Run) -> Run:
        """This run, continued by one that began no lower on the same sample."""
        history = self.history + [value for value in later.history if value > self.objective]
        return replace(later, history=history[-self.problem.setting.max_iter :])


def climb(
    problem: Problem,
    state: State,
    *,
    mean_only: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    hopeless: Callable[[State, float], bool] | None = None,
) -> Run:
    """Maximise the objective in θ and θ0 together, or in θ0 alone, with the memberships held.

    At the E step's own parameters the M step's objective has the gradient of log p(y). So each M
    step is one Newton step, secants correct its curvature for what μ0 absorbs, and a step that
    does not raise log p(y) is shortened. `hopeless`, given the next step's promise, ends a run.
    """
    setting = problem.setting
    tol = setting.tol if tol is None else tol
    max_iter = setting.max_iter if max_iter is None else min(max_iter, setting.max_iter)
    space = JointSpace(problem, state.point, mean_only)
    ascent = space.ascent(state, space.own_derivatives(state))
    history, rejections = [state.objective], 0
    while True:
        proposal, (promise,) = ascent.propose()
        rise = history[-1] - history[-2] if len(history) > 1 else np.inf
        # Saddles and ridges promise little at first, hence the margin.
        # A full run takes at least one step, so that it has seen a rise to judge by.
        enough = tol / 10 if mean_only or len(history) > 1 else min(tol / 10, _ROUNDING)
        if promise < enough or max(promise, rise) < tol / 2 or rejections == _MOST_REJECTIONS:
            return Run(problem, state, history, True)
        if len(history) >= max_iter or (hopeless is not None and hopeless(state, promise)):
            return Run(problem, state, history, False)
        trial = problem.attempt(space.point(proposal[0], state.point), state.pooled)
        if trial is None or trial.objective <= state.objective:
            ascent.reject(_ALL, proposal)
            rejections += 1
            continue
        state, rejections = trial, 0
        history.append(state.objective)
        setting.report(state.objective)
        derivatives = space.derivatives(state, space.own_derivatives(state))
        ascent.accept(_ALL, proposal, state.objective, *derivatives)


class JointSpace:
    """θ, unless it is held, and the rows of θ0, as one vector. Where nothing is to be optimised,
    the bounds pin it."""

    def __init__(self, problem: Problem, point: Point, mean_only: bool) -> None:
        self._problem = problem
        self._n_own = 0 if mean_only else problem.family.size
        own, mean, rows = problem.family, problem.mean_family, len(point.mean_theta)
        self.bounds = (
            np.concatenate([own.lower[: self._n_own], *[mean.lower] * rows]),
            np.concatenate([own.upper[: self._n_own], *[mean.upper] * rows]),
        )
        if not problem.setting.optimize:
            self.bounds = (self.vector(point), self.vector(point))

    def vector(self, point: Point) -> Floats:
        return np.concatenate([point.theta if self._n_own else [], *point.mean_theta])

    def point(self, x: Floats, like: Point) -> Point:
        theta = x[: self._n_own] if self._n_own else like.theta
        return replace(
            like, theta=theta, mean_theta=x[self._n_own :].reshape(like.mean_theta.shape)
        )

    def own_derivatives(self, state: State) -> tuple[Floats, Floats]:
        if not self._n_own:
            return np.zeros(0), np.zeros((0, 0))
        return self._problem.score(state, summed=True)[2:]

    def derivatives(self, state: State, own: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        """The gradient (1, S) and a block-diagonal curvature (1, S, S)."""
        gradients, curvatures = self._problem.mean_derivatives(state)
        gradient = np.concatenate([own[0], *gradients])
        curvature, first = np.zeros((len(gradient), len(gradient))), 0
        for block in (own[1], *curvatures):
            curvature[first : first + len(block), first : first + len(block)] = block
            first += len(block)
        return gradient[None], curvature[None]

    def ascent(self, state: State, own: tuple[Floats, Floats]) -> Ascent:
        x, value = self.vector(state.point)[None], np.array([state.objective])
        return Ascent(x, value, *self.derivatives(state, own), self.bounds)
