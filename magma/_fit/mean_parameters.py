"""Refreshing θ0. With the pooled statistics held, log p(y) is known at any θ0 without a pass, so
where the nodes are few it is maximised after each E step, as the paper's M step does."""

from dataclasses import replace

from .._core import TrustRegion
from .e_step import State, try_e_step

_MOST_STEPS = 8
_SHARE = 0.1  # of the tolerance
# A step costs the cube of the nodes. Beyond this much for each row, it is dearer than the passes
# that it saves.
_CHEAP, _FEWEST_ROWS = 300, 1000


def with_best_mean(state: State, tol: float = 0.0) -> State:
    """The E step at the best θ0 for which its nodes still hold."""
    passes, parameters, basis = state.passes, state.parameters, state.pooled.basis
    nodes, cost = passes.nodes(parameters.mean_space), len(state.posteriors) * len(basis.nodes) ** 3
    if (
        parameters.mean_theta.size == 0
        or not passes.settings.optimize
        or not passes.is_settled  # The stand-ins would have to follow each step.
        or cost > _CHEAP * max(passes.n_rows, _FEWEST_ROWS)
        or not nodes.covers(basis, parameters.mean_theta)
    ):
        return state
    gradient, curvature = state.mean_derivatives
    start, bounds = parameters.mean_theta.ravel(), parameters.mean_bounds()
    region = TrustRegion(start[None], [state.objective], gradient[None], curvature[None], bounds)
    for _ in range(_MOST_STEPS):
        x, promise = region.propose()
        mean_theta = x.reshape(parameters.mean_theta.shape)
        if promise <= _SHARE * max(tol, passes.settings.tol) or not nodes.covers(basis, mean_theta):
            break
        trial = try_e_step(passes, replace(parameters, mean_theta=mean_theta), state.pooled)
        if trial is not None and trial.objective > state.objective:
            state = trial
            region.accept(x, state.objective, *state.mean_derivatives)
        else:
            region.reject(x)
    return state
