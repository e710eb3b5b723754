"""Settling the Gaussian stand-ins of the rows, after θ has moved.

At settled stand-ins, the gradient of the likelihood in θ and θ0 is that of their Gaussian model.
"""

from .e_step import State, try_e_step

# Stand-ins that move by more than this for each row, in nats, are no guide to θ yet.
_UNSETTLED = 1e-3


def settled(state: State) -> State:
    """The E step after one sweep or more, if the rows need any."""
    for sweep in range(state.passes.outputs.observation.tuning.most_sweeps):
        scores = state.passes.totals(state.parameters, state.mean, order=1)
        passes = state.passes.swept(scores, is_first=sweep == 0)
        state = try_e_step(passes, state.parameters) or state
        if passes.sweeps.drift < _UNSETTLED * passes.n_rows:
            break
    return state
