"""The objective's gradient, checked against finite differences."""

from dataclasses import replace

import numpy as np

from magma._effects.clusters import Clusters
from magma._effects.own_parameters import OwnParameters
from magma._fit.e_step import e_step
from magma._fit.m_step import m_step
from magma._model.population import Population


def differences(function, x, step=1e-5):
    """Along the last axis of x."""
    slopes = [function(x + step * e) - function(x - step * e) for e in np.eye(x.shape[-1])]
    return np.stack(slopes, axis=-1) / (2 * step)


def with_own(parameters, thetas):
    own = OwnParameters(Population(parameters.theta, None), thetas)
    return replace(parameters, theta=np.zeros(0)).with_effect(own)


def check_joint_gradient(passes, start, rows=1, memberships=None, tolerance=1e-5):
    random = np.random.default_rng(0)
    theta = random.normal(0, 0.1, start.space.size)
    mean_theta = random.normal(0, 0.1, (rows, start.mean_space.size))
    parameters = replace(start, theta=theta, mean_theta=mean_theta)
    if memberships is not None:
        parameters = parameters.with_effect(Clusters(memberships))
    # With a tolerance, the M step leaves out what would not move the maximum by that much.
    passes = replace(passes, settings=replace(passes.settings, tol=0))
    state = e_step(passes, parameters)
    step = m_step(state, None)
    (gradient,), (curvature,) = step.region.gradient, step.region.curvature
    if memberships is not None:  # the M step itself would move them first
        gradient[: len(theta)] = passes.score(parameters, state.mean, summed=True).gradient
    expected = differences(
        lambda x: e_step(passes, parameters.with_vector(x)).objective, parameters.vector
    )
    np.testing.assert_allclose(gradient, expected, tolerance, tolerance * np.abs(expected).max())
    assert np.linalg.eigvalsh(curvature).min() > -1e-9 * np.abs(curvature).max()
