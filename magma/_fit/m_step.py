"""The M step: Propositions 2 and 3 of Leroy et al. (2022).

At the E step's own parameters, the M step's objective has the gradient of log p(y). So the common
θ and θ0 take one Newton step together, and secants correct its curvature for what μ0 absorbs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._core import TrustRegion
from .._data.ragged import Floats
from .._model.parameters import Parameters
from .._passes.passes import Passes
from .e_step import State, end_to_end, try_e_step
from .individual_parameters import individual_modes
from .mean_parameters import with_best_mean
from .memberships import reassign
from .scales import rescale
from .sites import settled

_MOST_REJECTIONS = 12
_MANY_ROWS = 1000
_NEAR = 0.3  # in θ. It costs 2% more iterations, and 1 costs 20%
_SURE = 1e-13  # a membership below this no longer matters
_HARDLY_MOVED = 0.01
# The likelihood of discrete rows is only approximate, and has long flat ridges. Following them to
# the tolerance doubles the time, and changes no real panel's NLPD by 0.001.
_LENIENCE = 10


@dataclass(eq=False)
class Step:
    """One M step's result."""

    state: State  # that it starts from
    passes: Passes  # with any new sites
    refreshed: Parameters  # with each individual's new memberships, scale or θ_i
    sure_gain: float  # the least that those raise the objective by
    region: TrustRegion  # around the common θ and θ0
    modes: TrustRegion | None  # around the θ_i
    measured: tuple[Floats, Floats] | None  # the θ at which its curvature was last found, and that
    earlier: Parameters | None  # the previous step's plain proposal, if there is momentum
    streak: int  # steps since the momentum last failed
    plain: Parameters | None = None  # the latest proposal, without momentum
    promise: float = 0.0  # that its Newton step made

    @property
    def is_quadratic(self) -> bool:
        """Whether the objective is near enough to one: on many rows, with only θ and θ0 to move."""
        return not self.sure_gain and self.passes.n_rows >= _MANY_ROWS

    def attempt(self, parameters: Parameters, tol: float) -> State | None:
        """The E step at a proposal, once θ0 or any sites have followed it."""
        pooled = self.state.pooled if self.passes is self.state.passes else None
        trial = try_e_step(self.passes, parameters, pooled)
        return trial and with_best_mean(settled(trial), tol)

    def is_raised_by(self, trial: State) -> bool:
        """With sites, the objective is only known as well as they have settled."""
        if self.passes is self.state.passes:
            return trial.objective > self.state.objective
        moved = np.abs(as_vector(trial.parameters) - as_vector(self.state.parameters)).max(
            initial=0
        )
        doubt = self.passes.drift + trial.passes.drift
        return bool(trial.objective > self.state.objective - doubt or moved < _HARDLY_MOVED)

    def proposals(self, tol: float) -> Iterator[tuple[Parameters, float]]:
        """Ever more cautious parameters, each with the gain that it promises."""
        for attempt in range(_MOST_REJECTIONS):
            x, gain = self.region.propose()
            if self.passes.outputs.likelihood.is_discrete and gain < _LENIENCE * tol / 2:
                x, gain = self.region.x[0], 0.0  # only the sites go on
            self.plain, self.promise = with_vector(self.refreshed, x), gain
            if attempt == 0 and self.earlier is not None and self.streak > 0:
                yield self._with_momentum(self.plain, self.earlier), self.sure_gain + gain
                self.streak = -1
            yield self._with_best_scales(self.plain), self.sure_gain + gain
            self.region.reject(x)

    def _with_best_scales(self, parameters: Parameters) -> Parameters:
        """Scales trade off against θ, so a step in θ alone would be short. This costs a pass,
        and halves the iterations."""
        if parameters.scale is None:
            return parameters
        scores = self.state.passes.score(parameters, self.state.mean, order=0)
        return rescale(parameters, scores)[0] if np.isfinite(scores.squares).all() else parameters

    def _with_momentum(self, plain: Parameters, earlier: Parameters) -> Parameters:
        """Where clusters overlap, the memberships and θ creep along a ridge, so both get Nesterov's
        push. It halves the iterations: 17 against 38 for three clusters of the women swimmers."""
        assert plain.memberships is not None
        assert earlier.memberships is not None
        push, x = self.streak / (self.streak + 2), as_vector(plain)
        now, before = np.maximum(plain.memberships, _SURE), np.maximum(earlier.memberships, _SURE)
        odds = now * (now / before) ** push
        bolder = replace(plain, memberships=odds / odds.sum(axis=1, keepdims=True))
        return with_vector(bolder, self.region.clip(x + push * (x - as_vector(earlier))))


def m_step(state: State, previous: Step | None) -> Step:
    """Refresh what each individual has, and find the derivatives in what they share."""
    if previous is not None and previous.state is state:
        return previous
    state = settled(state) if state.passes.drift == math.inf else state
    passes, parameters, gains, modes = state.passes, state.parameters, [0.0], None
    measured: tuple[Floats, Floats] | None = None
    clustered, scaled = parameters.memberships is not None, parameters.scale is not None
    own: tuple[Floats, Floats] = np.zeros(0), np.zeros((0, 0))
    if parameters.population is None:
        known = _known_curvature(state, previous)
        scores, passes = passes.score_and_sweep(
            parameters, state.mean, 1 if known else 2, clustered
        )
        if passes.has_sites:
            gains.append(max(passes.drift, state.passes.drift))
        measured = known or (parameters.theta, scores.curvature)
        own = parameters.space.with_prior(parameters.theta, scores.gradient, measured[1])
    else:
        modes, gain = individual_modes(state)
        parameters, gains = replace(parameters, theta=modes.x), [gain]
        if clustered:
            scores = passes.score(parameters, state.mean, order=0, reassign=True)
    for is_due, refresh in ((clustered, reassign), (scaled, rescale)):
        if is_due:
            parameters, gain = refresh(parameters, scores)
            gains.append(gain)

    x, (gradient, curvature) = as_vector(parameters), end_to_end([own, state.mean_derivatives])
    if previous is None:
        region = TrustRegion([x], [state.objective], [gradient], [curvature], _bounds(state))
        return Step(state, passes, parameters, sum(gains), region, modes, measured, None, 0)
    # A secant says nothing of the curvature if the refreshed parts made much of the last rise.
    secant = not clustered and previous.sure_gain < (state.objective - previous.state.objective) / 2
    secant |= passes is not state.passes  # but sites follow θ, and so belong to its curvature
    previous.region.accept(x, state.objective, gradient, curvature, secant)
    earlier = previous.plain if clustered else None
    return Step(
        state,
        passes,
        parameters,
        sum(gains),
        previous.region,
        modes,
        measured,
        earlier,
        previous.streak + 1,
    )


def _known_curvature(state: State, previous: Step | None) -> tuple[Floats, Floats] | None:
    """Near where it was found it still serves, and a pass without it is up to a third quicker."""
    if previous is None or previous.measured is None or previous.sure_gain > 1:
        return None
    is_near = np.abs(state.parameters.theta - previous.measured[0]).max(initial=0) < _NEAR
    return previous.measured if is_near else None


def as_vector(parameters: Parameters) -> Floats:
    """What all the individuals share: θ, unless each has its own, and the rows of θ0."""
    return np.concatenate(
        [[] if parameters.population else parameters.theta, *parameters.mean_theta]
    )


def with_vector(parameters: Parameters, x: Floats) -> Parameters:
    n_own = len(x) - parameters.mean_theta.size
    theta = parameters.theta if parameters.population else x[:n_own]
    return replace(
        parameters, theta=theta, mean_theta=x[n_own:].reshape(parameters.mean_theta.shape)
    )


def _bounds(state: State) -> tuple[Floats, Floats]:
    """Of the vector. Where nothing is to be optimised, they pin it."""
    parameters = state.parameters
    if not state.passes.settings.optimize:
        return as_vector(parameters), as_vector(parameters)
    spaces = [] if parameters.population else [parameters.space]
    spaces += [parameters.mean_space] * len(parameters.mean_theta)
    return np.concatenate([s.lower for s in spaces]), np.concatenate([s.upper for s in spaces])
