"""Refreshing the sites, which stand in for rows whose likelihood is not Gaussian.

At settled sites, the gradient of the likelihood in θ and θ0 is that of their Gaussian model.
"""

from .e_step import State, try_e_step

# Sites that move by more than this for each row, in nats, are no guide to θ yet.
_FAR, _MOST_SWEEPS = 1e-3, 10


def settled(state: State) -> State:
    """With sites, an E step after one sweep or more."""
    for sweep in range(_MOST_SWEEPS if state.passes.has_sites else 0):
        passes = state.passes.swept(state.parameters, state.mean, is_first=sweep == 0)
        state = try_e_step(passes, state.parameters) or state
        if passes.drift < _FAR * passes.n_rows:
            break
    return state
