"""The forms of model that "auto" chooses among: smooth, a stationary sum, and adaptive."""

from __future__ import annotations

import math
from dataclasses import replace

from .._model.latent_space import LatentSpace
from .._model.outputs import Outputs
from .._model.parameter_space import ParameterSpace
from .._model.parameters import Parameters
from .._passes.knots import KnotPlacer, has_few_inputs
from .._passes.passes import Passes
from ..kernels import (
    EQ,
    Amplitude,
    Constant,
    Interpolated,
    Kernel,
    Linear,
    Matern12,
    Matern32,
    Matern52,
    NoiseCurve,
    Warped,
)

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
_FEW_PRIOR = {"variance": (0.5, 2.0), "level": (2.0, 2.5), "noise": (0.5, 3.0)}
# Discrete rows say little of a curve's shape, so its level is expected to vary the most.
_LATENT_PRIOR = _PRIOR | {"variance": (-3.5, 2.0), "level": (0.0, 3.0)}
_WITH_THEIR_OWN_NOISE = ("bernoulli", "negative_binomial")
_MEAN_PRIOR = {"variance": (1.0, 2.0), "lengthscale": (1.5, 1.5)}
# On longer individuals the smooth form is a state-space model too, as the others are.
_LONGEST_FOR_EQ = 128


def forms(passes: Passes) -> dict[str, Parameters]:
    """Each form's start, by name, from the simplest. A kernel that was given is in them all."""
    settings, scales, outputs = passes.settings, passes.scales, passes.outputs
    placer, n_dims = KnotPlacer(passes), len(scales.span)
    likelihood = outputs.likelihood.name

    def space(kernel: Kernel, is_ours: bool) -> ParameterSpace:
        variance, noise = outputs.moments.variance, settings.noise_variance
        kernel = placer.placed(kernel)
        if likelihood in _WITH_THEIR_OWN_NOISE:
            prior = _LATENT_PRIOR if is_ours else None
            return LatentSpace(kernel, scales, variance, prior, _n_log_odds(outputs))
        return ParameterSpace(kernel, scales, variance, noise, True, _PRIOR if is_ours else None)

    def mean_space(kernel: Kernel, is_ours: bool) -> ParameterSpace:
        prior = _MEAN_PRIOR if is_ours else None
        return ParameterSpace(placer.placed(kernel), scales, outputs.mean_square, weak_prior=prior)

    is_long = n_dims == 1 and passes.longest > _LONGEST_FOR_EQ
    own, mean = (
        space(settings.kernel or (Matern52() if is_long else EQ()), False),
        mean_space(settings.mean_kernel or EQ(), False),
    )
    found = {"smooth": Parameters.given(own, mean)}
    if settings.kernel and settings.mean_kernel:
        return found
    if outputs.likelihood.is_discrete:  # such rows say too little to choose a form by
        found = {}
    few_inputs = has_few_inputs(passes.panel, placer.most)
    for name, (kernel, mean_kernel) in _rough_kernels(n_dims, likelihood).items():
        if not settings.kernel:
            own = space(kernel, True)
        # A rough mean needs a node for each distinct input, or else knots.
        if not settings.mean_kernel and (few_inputs or n_dims == 1):
            mean = mean_space(mean_kernel if few_inputs else Interpolated(mean_kernel), True)
        found[name] = Parameters.given(own, mean)
    return found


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


def _n_log_odds(outputs: Outputs) -> int:
    """The coefficients with broad priors. A level alone stretches the log odds too little to
    matter, so a model without effects stays at the likelihood's maximum."""
    n_coefficients = len(outputs.effect_variances(1))
    return n_coefficients if outputs.likelihood.name == "bernoulli" and n_coefficients > 1 else 0


def _rough_kernels(n_dims: int, likelihood: str) -> dict[str, tuple[Kernel, Kernel]]:
    """Each is a rough curve on a smooth one. An amplitude on the constant does a slope's work, and
    with both the fit has several maxima."""
    stationary, mean = Matern12() + Matern52() + Constant(), Matern52() + Matern12()
    if likelihood in _WITH_THEIR_OWN_NOISE:
        return {"latent": (Matern32() + Constant(), mean)}
    if likelihood == "poisson":  # The rough term is what lets the counts vary more than it allows.
        return {"rough": (Matern12() + Constant(), mean)}
    for dim in range(n_dims):  # each input has its own unit
        stationary += Linear(origin=None, dims=dim if n_dims > 1 else None)
    scaled = Amplitude() * Matern12() + Amplitude() * (Matern52() + Constant())
    adaptive = {"adaptive": (Warped(scaled) + NoiseCurve(), Warped(mean))} if n_dims == 1 else {}
    return {"stationary sum": (stationary, mean), **adaptive}
