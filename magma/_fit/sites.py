"""Refreshing the sites, which stand in for rows whose likelihood is not Gaussian.

At settled sites, the gradient of the likelihood in θ and θ0 is that of their Gaussian model.
"""

import numpy as np

from .e_step import State, try_e_step

# Sites that move by more than this for each row, in nats, are no guide to θ yet.
_FAR, _MOST_SWEEPS = 1e-3, 10


def settled(state: State) -> State:
    """With sites, an E step after one sweep or more."""
    for sweep in range(_MOST_SWEEPS if state.passes.outputs.likelihood.has_sites else 0):
        passes, parameters = state.passes, state.parameters
        alpha, precision = cavities = np.zeros((2, round(passes.n_rows)))
        passes.score(parameters, state.mean, summed=True, order=1, alpha=alpha, precision=precision)
        state = (
            try_e_step(passes.with_new_sites(parameters, cavities, is_first=sweep == 0), parameters)
            or state
        )
        if state.passes.drift < _FAR * passes.n_rows:
            break
    return state
