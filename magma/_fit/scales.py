"""Refreshing the individuals' scales, and their prior's degrees of freedom."""

from dataclasses import replace

import numpy as np

from .._data.ragged import Floats
from .._model.parameters import Parameters
from .._model.scale_prior import ScalePrior
from .._passes.passes import Scores

# Below 3, individuals whose outputs never move drive ν to 0. At 200 the tails are Gaussian.
DEGREES_OF_FREEDOM = (3.0, 200.0)
_TRIALS = np.exp([0.0, -0.05, 0.05, -0.2, 0.2, -0.7, 0.7])  # multiples of the present ν
_NORMALISING_STEPS, _NORMALISED = 8, 1e-8


def rescale(parameters: Parameters, scores: Scores) -> tuple[Parameters, float]:
    """The best scales and ν under the E step's mean, and what they raise the bound by."""
    assert parameters.scale_prior is not None
    assert parameters.scale is not None
    squares = (scores.squares * scores.weights).sum(axis=1) * parameters.scale  # at a scale of 1
    counts, is_redundant = scores.counts, parameters.space.overall_direction is not None

    def best_scale(prior: ScalePrior) -> Floats:
        """Where θ can scale all the Ψ_i, the w_i keep a mean of 1, as they have at the maximum.
        Otherwise they and θ would creep towards it together (Kent, Tyler and Vardi, 1994)."""
        nu, lift = prior.degrees_of_freedom, prior.degrees_of_freedom
        for _ in range(_NORMALISING_STEPS if is_redundant else 0):
            w = (nu + counts) / (lift + squares)
            if abs((mean := w.sum() / len(w)) - 1) < _NORMALISED:
                break
            step = (mean - 1) * w.sum() / (w / (lift + squares)).sum()
            lift = max(lift + step, (lift - squares.min()) / 2)
        return (lift + squares) / (nu + counts)

    trials = np.clip(parameters.scale_prior.degrees_of_freedom * _TRIALS, *DEGREES_OF_FREEDOM)
    options = [
        (prior, best_scale(prior)) for prior in map(ScalePrior, dict.fromkeys(trials.tolist()))
    ]
    options.append((parameters.scale_prior, parameters.scale))
    bounds = [prior.expected(counts, squares, scale) for prior, scale in options]
    prior, scale = options[int(np.argmax(bounds))]
    return replace(parameters, scale=scale, scale_prior=prior), max(bounds) - bounds[-1]
