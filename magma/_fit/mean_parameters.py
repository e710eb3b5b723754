"""Refreshing θ0. With the pooled statistics held, log p(y) is known at any θ0 without a pass, so
where the nodes are few it is maximised after each E step, as the paper's M step does."""

from .._core import TrustRegion
from .e_step import State, try_e_step

_MOST_STEPS = 8
# The steps stop once they promise less than this fraction of the tolerance.
_FRACTION_OF_TOLERANCE = 0.1
# A step costs the cube of the nodes. Beyond this much for each row, it costs more than the passes
# that it saves.
_MOST_COST_PER_ROW = 300
_FEWEST_ROWS = 1000  # Smaller data count as this many rows.


def with_best_mean(state: State, tol: float = 0.0) -> State:
    """The E step at the best θ0 for which its nodes still hold, to within a fraction of `tol`."""
    passes = state.passes
    parameters = state.parameters
    basis = state.pooled.basis
    nodes = passes.nodes(parameters.mean_space)
    cost = len(state.posteriors) * len(basis.nodes) ** 3
    if (
        parameters.mean_theta.size == 0
        or not passes.settings.optimize
        or not passes.is_settled  # The stand-ins would have to follow each step.
        or cost > _MOST_COST_PER_ROW * max(passes.n_rows, _FEWEST_ROWS)
        or not nodes.covers(basis, parameters.mean_theta)
    ):
        return state

    gradient, curvature = state.mean_derivatives
    start = parameters.mean_theta.ravel()
    bounds = parameters.mean_bounds()
    region = TrustRegion(start[None], [state.objective], gradient[None], curvature[None], bounds)
    least_promise = _FRACTION_OF_TOLERANCE * max(tol, passes.settings.tol)
    for _ in range(_MOST_STEPS):
        x, promise = region.propose()
        mean_theta = x.reshape(parameters.mean_theta.shape)
        if promise <= least_promise or not nodes.covers(basis, mean_theta):
            break
        trial = try_e_step(passes, parameters.with_mean_theta(mean_theta), state.pooled)
        if trial is not None and trial.objective > state.objective:
            state = trial
            region.accept(x, state.objective, *state.mean_derivatives)
        else:
            region.reject(x)
    return state
