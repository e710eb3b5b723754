"""Each individual multiplies its covariance by a scale of its own, as in `ScalePrior`.

The scales are fitted through sums over the individuals alone, so the same code serves individuals
in this process and on a cluster.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.individual_effect import Draw, IndividualEffect, Observed, Scoring
from .._model.parameter_space import ParameterSpace
from .._model.scale_prior import ScalePrior, bounds, log_fit
from .._model.scores import Misfits, MisfitsAnywhere
from .._numerics.caching import cached_property

# Below 3, individuals whose outputs never move drive ν to 0. At 200 the tails are Gaussian.
_DEGREES_OF_FREEDOM = (3.0, 200.0)
_FIRST_PRIOR = ScalePrior(6.0)
_TRIALS = np.exp([0.0, -0.05, 0.05, -0.2, 0.2, -0.7, 0.7]).tolist()  # multiples of the present ν
_MOST_NEWTON_STEPS = 8
_NORMALISED = 1e-8
_STEPS_FOR_NEW = 2  # They only centre the draws.


@dataclass(frozen=True, eq=False)
class Scales(IndividualEffect):
    """Individual i has the scale (offset + its squares) / (ν + its rows). Its posterior mean has ν
    for the offset. Before the first refresh there are no misfits, and no scales."""

    name: ClassVar[str] = "scale"
    has_heavy_tails: ClassVar[bool] = True
    is_bound: ClassVar[bool] = True

    prior: ScalePrior = _FIRST_PRIOR
    misfits: MisfitsAnywhere | None = None
    offset: float = 0.0
    bound: float = 0.0  # what `ScalePrior.bound` gives for these scales

    def on(self, panel: Panel) -> Panel:
        return panel.changed(scale=self._scales)

    @cached_property
    def _scales(self) -> Floats | None:
        if self.misfits is None:
            return None
        return self.misfits.each(partial(_scales, self.prior.degrees_of_freedom, self.offset))

    @property
    def log_prior(self) -> float:
        return self.bound

    def refreshed(self, scoring: Scoring) -> tuple[Self, float]:
        """The best of some values of ν, each with its best scales."""
        misfits = scoring.everyone().misfits()
        present = self.prior.degrees_of_freedom
        least, most = _DEGREES_OF_FREEDOM
        trials = np.array(sorted({min(max(present * each, least), most) for each in _TRIALS}))
        offsets = trials
        if scoring.space.overall_direction is not None:
            offsets = _normalising_offsets(misfits, trials)
        terms, fits = misfits.total(partial(_bounds_and_fits, trials, offsets))
        objectives = terms[:-1] + fits[:-1]
        best = int(objectives.argmax())
        gain = float(objectives[best] - (self.bound + fits[-1]))
        # A gain that is not a number comes from a covariance that could not be factored.
        if self.misfits is not None and not gain > 0:
            return self, 0.0
        prior = ScalePrior(float(trials[best]))
        return type(self)(prior, misfits, float(offsets[best]), float(terms[best])), gain

    def following(self, scoring: Scoring) -> Self:
        """Scales trade off against θ, so a step in θ alone would be short. This costs a pass, and
        halves the iterations."""
        return self.refreshed(scoring)[0]

    def prior_alone(self) -> Self:
        return replace(self, misfits=None, offset=0.0, bound=0.0)

    @property
    def n_draws(self) -> int:
        return self.prior.n_draws

    def draws_for_new(self, observed: Observed, counts: Ints, space: ParameterSpace) -> list[Draw]:
        scale = np.ones(len(counts))
        for _ in range(_STEPS_FOR_NEW):
            squares = scale * np.nan_to_num(observed.squares(scale))
            scale = self.prior.posterior_scale(counts, squares)
        return self._draws(counts, scale, posterior=False)

    def draws_for_trained(self, trained: Panel) -> list[Draw]:
        assert trained.scale is not None
        return self._draws(trained.counts, trained.scale, posterior=True)

    def draws_from_prior(self, space: ParameterSpace) -> list[Draw]:
        return self._draws(np.zeros(1, dtype=np.int64), np.ones(1), posterior=False)

    def _draws(self, counts: Ints, around: Floats, posterior: bool) -> list[Draw]:
        draws = self.prior.draws(counts, around, posterior)
        return [Draw(log_factor, scale=scale) for scale, log_factor in draws]

    def learned(self, draws: list[Draw], probabilities: Floats) -> dict[str, Floats]:
        """A scale is the inverse of the precision's posterior mean."""
        precisions = 1 / np.array([draw.scale for draw in draws])
        return {"scale": 1 / np.sum(probabilities * precisions, axis=0)}

    def log_density(self, panel: Panel) -> float:
        assert panel.scale is not None
        return self.prior.bound(panel.counts, panel.scale)

    def description(self) -> str:
        degrees_of_freedom = self.prior.degrees_of_freedom
        return f"a scale for each individual, with {degrees_of_freedom:.3g} degrees of freedom"

    def saved(self) -> tuple[None, float]:
        return None, self.prior.degrees_of_freedom


def _scales(degrees_of_freedom: float | Floats, offset: float | Floats, misfits: Misfits) -> Floats:
    return (offset + misfits.squares) / (degrees_of_freedom + misfits.counts)


def _normalising_offsets(misfits: MisfitsAnywhere, trials: Floats) -> Floats:
    """For each ν, the offset at which the precisions 1 / scale have a mean of 1.

    Where θ can scale all the Ψ_i, that holds at the maximum. Without it, the scales and θ would
    creep there together (Kent, Tyler and Vardi, 1994). The offsets are found by Newton's method.
    """
    offsets = trials
    for _ in range(_MOST_NEWTON_STEPS):
        count, total, slope = misfits.total(partial(_precision_sums, trials, offsets))
        excess = total / count - 1
        if not np.abs(excess).max() > _NORMALISED:
            break
        offsets = np.maximum(offsets + excess * total / slope, offsets / 2)
    return offsets


def _precision_sums(trials: Floats, offsets: Floats, misfits: Misfits) -> Floats:
    """(3, trials): sums of 1, of the precisions, and of minus their slopes in the offset."""
    inverses = 1 / (offsets[:, None] + misfits.squares)
    precisions = (trials[:, None] + misfits.counts) * inverses
    sums = np.empty((3, len(trials)))
    sums[0] = len(misfits.counts)
    sums[1] = np.add.reduce(precisions, axis=1)
    sums[2] = np.vecdot(precisions, inverses)
    return sums


def _bounds_and_fits(trials: Floats, offsets: Floats, misfits: Misfits) -> Floats:
    """(2, trials + 1): the two parts of the M step's objective that depend on the scales. The last
    column has the second part for the scales that the individuals had."""
    scales = _scales(trials[:, None], offsets[:, None], misfits)
    sums = np.zeros((2, len(trials) + 1))
    sums[0, :-1] = bounds(trials, misfits.counts, scales)
    sums[1, :-1] = log_fit(misfits.counts, misfits.squares, scales)
    sums[1, -1] = log_fit(*misfits)
    return sums
