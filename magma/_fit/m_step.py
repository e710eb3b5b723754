"""The M step: Propositions 2 and 3 of Leroy et al. (2022).

At the E step's own parameters, the M step's objective has the gradient of log p(y). So the common
θ and θ0 take one Newton step together, and secants correct its curvature for what μ0 absorbs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core import TrustRegion, distance
from .._data.ragged import Floats
from .._model.hyperposterior import HyperPosterior
from .._model.parameters import Parameters
from .._passes.bases import Grid
from .._passes.mean_on_rows import MeanOnRows
from .._passes.passes import Passes
from .e_step import State, end_to_end, try_e_step
from .mean_parameters import with_best_mean
from .scoring import PassScoring
from .stand_ins import settled

_MOST_REJECTIONS = 12
_MANY_ROWS = 1000
# A curvature is used again within this distance in θ. That costs 2% more iterations, where a
# distance of 1 would cost 20%.
_NEAR = 0.3
_HARDLY_MOVED = 0.01
# Under a weak prior, the joint steps do well in θ0. Steps in θ0 alone then save 4% of the passes,
# which repays them only on so many rows.
_WORTH_MEAN_STEPS = 8000
# K̂ is left out of the gradient where that moves the maximum by less than this fraction of `tol`.
_NEGLIGIBLE = 0.25
# So is its tail, up to this many degrees of freedom. That is about half a smooth mean's rank.
_NEGLIGIBLE_FREEDOM = 0.1


class Curvature(NamedTuple):
    """The likelihood's curvature in θ, and where it was measured."""

    theta: Floats
    matrix: Floats


def m_step(state: State, previous: Step | None, secants: Floats | None = None) -> Step:
    """Score the individuals, let their effects and their rows' stand-ins refresh themselves, and
    prepare a Newton step in what they share. A first step may be given `secants` in θ."""
    if previous is not None and previous.state is state:
        return previous
    if state.passes.sweeps.drift == math.inf:
        state = settled(state)
    passes, theta = state.passes, state.parameters.theta

    curvature = _reusable_curvature(state, previous)
    order = 0 if len(theta) == 0 else 1 if curvature else 2
    scoring = PassScoring(passes, state.parameters, _mean_to_score(state), order, reweigh=True)
    sure_gain = scoring.refresh_effects()

    in_theta = np.zeros(0), np.zeros((0, 0))
    if len(theta):
        scores = scoring.everyone()
        passes = passes.swept(scores, is_first=False)
        sure_gain += max(passes.sweeps.drift, state.passes.sweeps.drift)
        curvature = curvature or Curvature(theta, scores.curvature)
        in_theta = scoring.space.for_newton_step(theta, scores.gradient, curvature.matrix)

    region = _region(state, *end_to_end([in_theta, state.mean_derivatives]), previous)
    if previous is None and secants is not None:
        region.take_secants(secants)
    step = Step(state, passes, scoring.parameters, sure_gain, region, curvature)
    if previous is not None and _creeps(state.parameters):
        step.earlier = previous.plain
        step.streak = previous.streak + 1
    return step


@dataclass(eq=False)
class Step:
    """One M step's result."""

    state: State  # that it starts from
    passes: Passes  # with the refreshed stand-ins
    refreshed: Parameters  # with the refreshed effects
    sure_gain: float  # the least that those two raise the objective by
    region: TrustRegion  # around the vector of θ and θ0
    curvature: Curvature | None
    earlier: Parameters | None = None  # the previous step's `plain`, if there is momentum
    streak: int = 0  # the steps since the momentum last failed
    plain: Parameters | None = None  # the latest proposal, without momentum
    promise: float = 0.0  # the gain that its Newton step predicted

    @property
    def is_quadratic(self) -> bool:
        """Whether the objective is near enough to one: on many rows, with only θ and θ0 to move."""
        return not self.sure_gain and self.passes.n_rows >= _MANY_ROWS

    def proposals(self, tol: float) -> Iterator[tuple[Parameters, float]]:
        """Ever more cautious parameters, each with the gain that it promises."""
        least_promise = self.passes.outputs.observation.tuning.least_promise * tol
        for attempt in range(_MOST_REJECTIONS):
            vector, self.promise = self.region.propose()
            if least_promise and self.promise < least_promise:  # Only the stand-ins go on.
                vector = self.region.x[0]
                self.promise = 0.0
            self.plain = self.refreshed.with_vector(vector)
            if attempt == 0 and self.earlier is not None and self.streak > 0:
                yield self._with_momentum(self.plain, self.earlier), self.sure_gain + self.promise
                self.streak = -1
            yield self._with_effects_following(self.plain), self.sure_gain + self.promise
            self.region.reject(vector)

    def attempt(self, parameters: Parameters, tol: float) -> State | None:
        """The E step at a proposal, once θ0 or any stand-ins have followed it."""
        pooled = self.state.pooled if self.passes is self.state.passes else None
        trial = try_e_step(self.passes, parameters, pooled)
        if trial is None:
            return None
        trial = settled(trial)
        if parameters.mean_space.weak_prior and trial.passes.n_stored_rows < _WORTH_MEAN_STEPS:
            return trial
        return with_best_mean(trial, tol)

    def is_raised_by(self, trial: State) -> bool:
        """The objective is only known as well as the stand-ins have settled."""
        if self.passes is self.state.passes:
            return trial.objective > self.state.objective
        moved = distance(trial.parameters.vector, self.state.parameters.vector)
        uncertainty = self.passes.sweeps.drift + trial.passes.sweeps.drift
        return bool(trial.objective > self.state.objective - uncertainty or moved < _HARDLY_MOVED)

    def _with_effects_following(self, parameters: Parameters) -> Parameters:
        for effect in parameters.effects:
            scoring = PassScoring(self.state.passes, parameters, self.state.mean)
            parameters = parameters.with_effect(effect.following(scoring))
        return parameters

    def _with_momentum(self, plain: Parameters, earlier: Parameters) -> Parameters:
        """Nesterov's push, for the effects and for θ. It halves the iterations: 17 against 38 for
        three clusters of the women swimmers."""
        momentum = self.streak / (self.streak + 2)
        pairs = zip(plain.effects, earlier.effects, strict=True)
        effects = tuple(effect.pushed(before, momentum) for effect, before in pairs)
        vector = plain.vector + momentum * (plain.vector - earlier.vector)
        return replace(plain, effects=effects).with_vector(self.region.clip(vector))


def _region(
    state: State, gradient: Floats, curvature: Floats, previous: Step | None
) -> TrustRegion:
    """The trust region for the Newton step, carried on from any previous one."""
    vector = state.parameters.vector
    if previous is None:
        # Where nothing is to be optimised, the bounds pin the vector.
        bounds = state.parameters.bounds() if state.passes.settings.optimize else (vector, vector)
        return TrustRegion([vector], [state.objective], [gradient], [curvature], bounds)
    # A secant says nothing of the curvature if the effects made much of the last rise. Stand-ins
    # follow θ, though, and so belong to its curvature.
    rise = state.objective - previous.state.objective
    use_secant = previous.sure_gain < rise / 2 and not _creeps(state.parameters)
    use_secant |= previous.passes is not previous.state.passes
    previous.region.accept(vector, state.objective, gradient, curvature, use_secant)
    return previous.region


def _reusable_curvature(state: State, previous: Step | None) -> Curvature | None:
    """Near where it was found it still serves, and a pass without it is up to a third quicker."""
    if previous is None or previous.curvature is None or previous.sure_gain > 1:
        return None
    is_near = distance(state.parameters.theta, previous.curvature.theta) < _NEAR
    return previous.curvature if is_near else None


def _mean_to_score(state: State) -> MeanOnRows:
    """With as much of K̂ as moves the maximum, since K̂ is most of the work in a scoring pass."""
    passes = state.passes
    posterior, *others = state.posteriors
    if others or state.parameters.effects or not passes.is_settled or passes.n_rows < _MANY_ROWS:
        return state.mean
    assert isinstance(posterior, HyperPosterior)
    allowed_loss = _NEGLIGIBLE * passes.settings.tol
    leverages = posterior.leverages()
    if _loss_without(leverages.sum(), passes) < allowed_loss:
        return state.mean_alone
    basis = state.pooled.basis
    if isinstance(basis, Grid) or _loss_without(_NEGLIGIBLE_FREEDOM, passes) > allowed_loss:
        return state.mean
    order = leverages.argsort()
    n_negligible = leverages[order].cumsum().searchsorted(_NEGLIGIBLE_FREEDOM)
    columns = np.append(0, 1 + order[n_negligible:])  # The first is m̂.
    return passes.mean_on_rows(basis, [posterior.moments().take(columns, axis=1)])


def _loss_without(freedom: float, passes: Passes) -> float:
    """As REML does, K̂ allows for the mean's degrees of freedom. If r of them are left out, the
    maximum is missed by about r² / 4 over the rows for the noise, and over the individuals for the
    kernel by r / 4 at most."""
    of_kernel = min(freedom**2, freedom, passes.longest) / passes.n_individuals
    return (freedom**2 / passes.n_rows + of_kernel) / 4


def _creeps(parameters: Parameters) -> bool:
    return any(effect.creeps for effect in parameters.effects)
