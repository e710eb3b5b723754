"""The one EM loop, for every kind of model."""

from __future__ import annotations

from dataclasses import dataclass

from .._data.ragged import Floats
from .._model.report import Stop
from .._passes.passes import Passes
from .e_step import State
from .m_step import Step, m_step

# A sample whose individuals are shorter by this factor has a curvature of another shape.
_THINNED = 1.25


@dataclass(frozen=True, eq=False)
class Fit:
    """Where the loop has got to. `em` can continue from it."""

    state: State
    history: tuple[float, ...]  # the objective after each E step
    stop: Stop = Stop.CONVERGED
    step: Step | None = None  # the latest M step
    secants: Floats | None = None  # in θ, from an earlier search, for the first M step

    @classmethod
    def at(cls, state: State, secants: Floats | None = None) -> Fit:
        return cls(state, (state.objective,), secants=secants)

    @property
    def objective(self) -> float:
        return self.state.objective

    def secants_for(self, passes: Passes) -> Floats | None:
        """Where the kernel does not suit the data, the average information is far from the
        curvature. A fit to a sample has found by how much, and that grows with the rows."""
        sample = self.state.passes
        multiple = passes.n_rows / sample.n_rows
        secants = self.secants
        if self.step is not None:
            secants = self.step.region.telling_secants(0, len(self.state.parameters.theta))
        if secants is None or multiple > _THINNED * passes.n_individuals / sample.n_individuals:
            return None
        return secants * [[1.0], [multiple]]  # Each is a step, and the gradient's fall over it.


def em(start: Fit, tol: float = 0.0, more: int | None = None) -> Fit:
    """Algorithm 1 of Leroy et al. (2022): alternate M and E steps until the objective settles.

    An M step proposes parameters, boldest first, and the first that raises the objective is taken.
    The search may loosen the settings' `tol`, or allow only so many `more` iterations.
    """
    state = start.state
    history = start.history
    step = start.step
    settings = state.passes.settings
    tol = max(tol, settings.tol)
    most_steps = settings.max_iter
    if more:
        most_steps = min(most_steps, len(history) + more)

    while len(history) < most_steps:
        if step is not None and _is_dying_away(step, history, tol):
            return Fit(state, history, Stop.CONVERGED, step)
        step = m_step(state, step, start.secants)
        state = step.state
        unfactorable = False  # whether the latest proposal's covariance could not be factored
        for parameters, promise in step.proposals(tol):
            if _has_settled(step, history, promise, tol):
                stop = Stop.UNFACTORABLE if unfactorable else Stop.CONVERGED
                return Fit(state, history, stop, step)
            trial = step.attempt(parameters, tol)
            if trial is not None and step.is_raised_by(trial):
                break
            unfactorable = trial is None
        else:  # No proposal raised the objective.
            stop = Stop.UNFACTORABLE if unfactorable else Stop.NO_ASCENT
            return Fit(state, history, stop, step)
        state = trial
        history = (*history, state.objective)
        settings.on_iteration(state.objective)
    return Fit(state, history, Stop.MAX_ITER, step)


def _has_settled(step: Step, history: tuple[float, ...], promise: float, tol: float) -> bool:
    """Saddles and ridges promise little at first, so the last rise must be small too, unless the
    promise is very small. Near a quadratic's top, it is enough that the promises fall quickly."""
    if promise <= tol / 4:
        return True
    if len(history) < 2:
        return False
    rise = abs(history[-1] - history[-2])
    is_falling_quickly = step.is_quadratic and promise < min(tol, rise / 5)
    return is_falling_quickly or max(promise, rise) < tol / 2


def _is_dying_away(step: Step, history: tuple[float, ...], tol: float) -> bool:
    """Near a quadratic's top, rises that fall fivefold leave under a quarter of the last to come.
    That spares the pass which would only confirm it, unless the last step promised more."""
    if not step.is_quadratic or len(history) < 3:
        return False
    enough = max(tol, 4 * step.passes.settings.tol)
    last_rise = history[-1] - history[-2]
    rise_before = history[-2] - history[-3]
    return max(last_rise, step.promise) < min(enough, rise_before / 5)
