"""A group's curve in the outputs' units: for a typical individual, or averaged over them all."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._data.ragged import Floats
from .._model.fitted import FittedModel
from .._model.individual_effect import Draw
from .._model.uncertainty import STEP
from .._numerics.linalg import softmax

_SHIFT = 1e-3  # of the curve, in its standard deviations, for a central difference


class Linearised(NamedTuple):
    """The curve, taken as linear in the Gaussian one that lies beneath it."""

    mean: Floats  # (T)
    slope: Floats  # (T)
    #: (R, T): how far the mean moves along each axis of the uncertainty in θ.
    moves: Floats


def typical(model: FittedModel, mean: Floats, variance: Floats, move: Floats) -> Linearised:
    """From the Gaussian curve's moments, and its `move` with θ. The slope is that which gives the
    right variance in the outputs' units."""
    variance = np.maximum(variance + move**2, 1e-300)
    expected, spread = model.outputs.transform.moments(mean, variance)
    slope = np.sqrt(spread / variance)
    return Linearised(expected, slope, (slope * move)[None])


def average(
    model: FittedModel, x: Floats, mean: Floats, variance: Floats, offsets: Floats
) -> Linearised:
    """The expected output of a new individual of the view's group, at the shifted inputs x. The
    `offsets` are equally likely amounts that its covariates add to its curve."""
    if model.outputs.transform.is_identity:
        return typical(model, mean, variance, np.zeros_like(mean))
    draws = model.effect.draws_from_prior(model.space)
    probabilities = softmax(np.ravel([draw.log_factor for draw in draws]), axis=0)

    def expected(shift: Floats | float, theta: Floats) -> Floats:
        own = np.array([_individual_variance(model, x, theta, draw) for draw in draws])
        means, variances = np.broadcast_arrays(
            mean + shift + offsets[:, None, None], variance + own
        )
        outputs, _ = model.outputs.transform.moments(means.ravel(), variances.ravel())
        return probabilities @ outputs.reshape(means.shape).mean(axis=0)

    here = expected(0.0, model.theta)
    shift = _SHIFT * np.sqrt(np.maximum(variance, 1e-12 * model.output_variance))
    slope = (expected(shift, model.theta) - expected(-shift, model.theta)) / (2 * shift)
    moves = np.zeros((0, len(mean)))
    # Log odds stretch with the individuals' variance, and so leave the average as it was. Other
    # curves stay, so that variance's uncertainty adds to the average's.
    if model.uncertainty is not None and not model.outputs.observation.attenuation:
        steps = model.uncertainty.steps_of(model.group)[1:]
        moves = np.array([expected(0.0, model.theta + step) - here for step in steps]) / STEP
    return Linearised(here, slope, moves)


def _individual_variance(model: FittedModel, x: Floats, theta: Floats, draw: Draw) -> Floats:
    """k_i(t, t), and any noise that lies beneath the transform."""
    if draw.theta is not None:
        theta = theta + draw.theta
    values = model.space.values(theta)
    variance = model.space.program.diagonal(values, x)
    if model.noise is not None:
        variance = variance + values[-1] * model.space.noise_shape(theta, x)
    return variance if draw.scale is None else draw.scale * variance
