"""The forms of model that "auto" chooses among: smooth, a stationary sum, and adaptive."""

from __future__ import annotations

import math
from dataclasses import replace

from .._model.latent_space import LatentSpace
from .._model.parameter_space import ParameterSpace
from .._model.parameters import Parameters
from .._passes.knots import KnotPlacer
from .._passes.passes import Passes
from ..kernels import (
    EQ,
    Amplitude,
    Constant,
    DampedTrend,
    Interpolated,
    Kernel,
    Linear,
    Matern12,
    Matern32,
    Matern52,
    NoiseCurve,
    RandomWalk,
    Warped,
)

Prior = dict[str, tuple[float, float]]

# Weak priors keep the sums, whose terms can stand in for each other, to one maximum. Each has a
# mean, as a logarithm relative to the default start, and a standard deviation. The mean process
# is expected to be large and slow, so that it carries a trend on beyond the data.
_PRIOR = {
    "variance": (0.0, 2.0),
    "lengthscale": (0.0, 1.5),
    "origin": (0.0, 1.0),
    "noise": (0.0, 3.0),
}
# With few individuals, the means are relative to the individuals' variance, and not the outputs'.
_FEW_PRIOR = {"variance": (0.75, 2.0), "Constant.variance": (2.25, 2.25), "noise": (0.5, 3.0)}
# Discrete rows say little of a curve's shape, so its level is expected to vary the most.
_LATENT_PRIOR = _PRIOR | {"variance": (-3.5, 2.0), "Constant.variance": (0.0, 3.0)}
_MEAN_PRIOR = {"variance": (1.0, 2.0), "lengthscale": (1.5, 1.5)}
# Beside a trend and a random walk, changes that pass are expected to be small and brief.
_TREND_PRIOR = _MEAN_PRIOR | {
    "DampedTrend.variance": (0.25, 2.0),
    "DampedTrend.lengthscale": (1.0, 1.5),
    "Matern12.variance": (-1.5, 2.0),
    "Matern12.lengthscale": (-1.5, 1.5),
}
# On longer individuals the smooth form is a state-space model too, as the others are.
_LONGEST_FOR_EQ = 128
_STOPPED = 1e-6  # A speed must be positive.


def forms(passes: Passes, only: tuple[str, ...] | None = None) -> dict[str, Parameters]:
    """Each form's start, by name, from the simplest. A kernel that was given is in them all."""
    settings, n_dims = passes.settings, len(passes.scales.span)
    placer = KnotPlacer(passes)
    is_long = n_dims == 1 and passes.longest > _LONGEST_FOR_EQ
    smooth_kernel = settings.kernel or (Matern52() if is_long else EQ())
    space = _space(passes, placer.placed(smooth_kernel), None)
    mean_space = _mean_space(passes, placer.placed(settings.mean_kernel or EQ()), None)
    smooth = Parameters.given(space, mean_space)
    if settings.kernel and settings.mean_kernel:
        return {"smooth": smooth}

    wanted = only or passes.outputs.observation.tuning.forms
    found = {"smooth": smooth} if "smooth" in wanted else {}
    for name, (kernel, prior, is_warped) in _other_forms(passes).items():
        if name not in wanted:
            continue
        if not settings.kernel:
            space = _space(passes, placer.placed(kernel), prior)
        if not settings.mean_kernel and (placer.has_few_inputs or n_dims == 1):
            mean_space = _rough_mean_space(passes, placer, is_warped)
        found[name] = Parameters.given(space, mean_space)
    return found


def wants_trend(passes: Passes) -> bool:
    """Whether the mean is to go on or level off beyond the data. That takes one input, and no given
    prior mean to return to."""
    return len(passes.scales.span) == 1 and passes.settings.prior_mean is None


def rough_mean(passes: Passes) -> Kernel:
    """A damped trend, with lasting changes and passing ones; or else a mean that returns."""
    if not wants_trend(passes):
        return Matern52() + Matern12()
    start = passes.scales.start.item()
    trend = DampedTrend(origin=start, fixed="origin")
    return trend + RandomWalk(origin=start, fixed="origin") + Matern12()


def with_rough_mean(passes: Passes, start: Parameters) -> Parameters:
    return Parameters.given(start.space, _rough_mean_space(passes, KnotPlacer(passes), False))


def _rough_mean_space(passes: Passes, placer: KnotPlacer, is_warped: bool) -> ParameterSpace:
    kernel = rough_mean(passes)
    if is_warped:
        kernel = Warped(kernel)
    # A rough mean needs a node for each distinct input, or else knots.
    if not placer.has_few_inputs:
        kernel = Interpolated(kernel)
    prior = _TREND_PRIOR if wants_trend(passes) else _MEAN_PRIOR
    return _mean_space(passes, placer.placed(kernel), prior)


def _space(passes: Passes, kernel: Kernel, prior: Prior | None) -> ParameterSpace:
    outputs, variance = passes.outputs, passes.outputs.moments.variance
    if outputs.observation.tuning.shortest_lengthscale:
        n_coefficients = len(outputs.effect_variances(1))
        return LatentSpace(
            kernel, passes.scales, variance, prior, outputs.observation, n_coefficients
        )
    noise = passes.settings.noise_variance
    return ParameterSpace(kernel, passes.scales, variance, noise, with_noise=True, weak_prior=prior)


def _mean_space(passes: Passes, kernel: Kernel, prior: Prior | None) -> ParameterSpace:
    return ParameterSpace(kernel, passes.scales, passes.outputs.mean_square, weak_prior=prior)


def for_few_individuals(start: Parameters, smooth: Parameters) -> Parameters:
    """A form's start, with its prior centred on the variance that the smooth form has found.

    With few individuals the prior sways every interval. Centred on the outputs' own variance, it
    would make them too wide under a strong trend, and too narrow without one.
    """
    if not start.space.weak_prior:
        return start
    values = smooth.space.natural(smooth.theta)
    variance, noise = values[0], values[-1]
    offset = math.log((variance + noise) / start.space.variance)
    prior = _PRIOR | {
        role: (offset + centre, deviation) for role, (centre, deviation) in _FEW_PRIOR.items()
    }
    return replace(start, space=start.space.with_weak_prior(prior))


def _slopes(passes: Passes) -> list[Kernel]:
    """An individual's own: one for each input, since each has its own unit."""
    scales = passes.scales
    if len(scales.span) > 1:
        return [Linear(origin=None, dims=dim) for dim in range(len(scales.span))]
    low, high, span = scales.low.item(), scales.high.item(), scales.span.item()
    if passes.outputs.transform.power >= 1 or not low < high < high + span:
        return [Linear(origin=None)]
    # On logs, a slope that outlasted the mean's trend would turn a decay into endless growth. So
    # its time comes to a stop, within one span after the data.
    speeds = [1, 1, 1, _STOPPED]
    return [Warped(Linear(origin=None), speeds, [low, high, high + span], fixed="values")]


def _other_forms(passes: Passes) -> dict[str, tuple[Kernel, Prior, bool]]:
    """Each one's kernel, the prior on that, and whether its mean is warped."""
    n_dims = len(passes.scales.span)
    stationary = sum(_slopes(passes), Matern12() + Matern52() + Constant())
    found: dict[str, tuple[Kernel, Prior, bool]] = {
        "latent": (Matern32() + Constant(), _LATENT_PRIOR, False),
        "rough": (Matern12() + Constant(), _PRIOR, False),
        "stationary sum": (stationary, _PRIOR, False),
    }
    if n_dims == 1:
        # An amplitude on the constant does a slope's work. With both, there are several maxima.
        scaled = Amplitude() * Matern12() + Amplitude() * (Matern52() + Constant())
        # Without a plain level too, the rough term would stand in for one, and could not vanish.
        found["adaptive"] = (Warped(scaled) + Constant() + NoiseCurve(), _PRIOR, True)
    return found
