"""Refreshing the sites, which stand in for rows whose likelihood is not Gaussian.

At settled sites, the gradient of the likelihood in θ and θ0 is that of their Gaussian model.
"""

from .e_step import State, try_e_step

# Sites that move by more than this for each row, in nats, are no guide to θ yet.
_FAR, _MOST_SWEEPS = 1e-3, 10


def with_new_sites(state: State) -> tuple[State, float]:
    """An E step after one sweep or more, and how much was still moving in the last."""
    for _ in range(_MOST_SWEEPS):
        passes, drift = state.passes.with_new_sites(state.parameters, state.mean)
        state = try_e_step(passes, state.parameters) or state
        if drift < _FAR * passes.n_rows:
            break
    return state, drift
