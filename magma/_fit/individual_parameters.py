"""Refreshing each individual's own θ_i: Proposition 2 of Leroy et al. (2022), with a prior."""

from dataclasses import replace

from .._core import TrustRegion
from .._data.ragged import Floats, Ints
from .e_step import State

_MOST_STEPS = 20


def individual_modes(state: State) -> tuple[TrustRegion, float]:
    """All the individuals' maximisations, side by side in the core's lanes, and their gain."""
    passes, parameters = state.passes, state.parameters
    assert parameters.population is not None

    def likelihood(members: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
        scores = passes.score(replace(parameters, theta=theta), state.mean, members)
        return scores.objective, scores.gradient, scores.curvature

    tol = passes.settings.tol / (2 * len(passes))
    modes = parameters.population.modes(
        likelihood, parameters.space, parameters.theta, passes.panel.counts, tol, _MOST_STEPS
    )
    return modes, float((modes.value - modes.first_value).sum())
