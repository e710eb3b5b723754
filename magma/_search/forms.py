"""The forms of model that "auto" chooses among: smooth, a stationary sum, and adaptive."""

from __future__ import annotations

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
_MEAN_PRIOR = {"variance": (1.0, 2.0), "lengthscale": (1.5, 1.5)}
# On longer individuals the smooth form is a state-space model too, as the others are.
_LONGEST_FOR_EQ = 128


def forms(passes: Passes) -> dict[str, Parameters]:
    """Each form's start, by name, from the simplest. A kernel that was given is in them all."""
    settings, scales, outputs = passes.settings, passes.scales, passes.outputs
    placer, n_dims = KnotPlacer(passes), len(scales.span)

    def space(kernel: Kernel, is_ours: bool) -> ParameterSpace:
        variance, noise = outputs.moments.variance, settings.noise_variance
        return ParameterSpace(
            placer.placed(kernel), scales, variance, noise, True, _PRIOR if is_ours else None
        )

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
    for name, (kernel, mean_kernel) in _rough_kernels(
        n_dims, outputs.likelihood.is_discrete
    ).items():
        if not settings.kernel:
            own = space(kernel, True)
        # A rough mean needs a node for each distinct input, or else knots.
        if not settings.mean_kernel and (few_inputs or n_dims == 1):
            mean = mean_space(mean_kernel if few_inputs else Interpolated(mean_kernel), True)
        found[name] = Parameters.given(own, mean)
    return found


def _rough_kernels(n_dims: int, is_discrete: bool) -> dict[str, tuple[Kernel, Kernel]]:
    """Each is a rough curve on a smooth one. An amplitude on the constant does a slope's work, and
    with both the fit has several maxima."""
    stationary, mean = Matern12() + Matern52() + Constant(), Matern52() + Matern12()
    if is_discrete:
        return {"rough": (Matern12() + Constant(), mean)}
    for dim in range(n_dims):  # each input has its own unit
        stationary += Linear(origin=None, dims=dim if n_dims > 1 else None)
    scaled = Amplitude() * Matern12() + Amplitude() * (Matern52() + Constant())
    adaptive = {"adaptive": (Warped(scaled) + NoiseCurve(), Warped(mean))} if n_dims == 1 else {}
    return {"stationary sum": (stationary, mean), **adaptive}
