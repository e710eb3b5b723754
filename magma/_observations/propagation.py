"""Expectation propagation (Minka, 2001).

A row's stand-in, or site, is a pseudo-output with a noise of its own. The other rows give a
Gaussian for what it observes: its cavity. The site is then chosen so that the cavity times the site
has the mean and the variance of the cavity times the true likelihood.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.observation import RowScores, Sweep, Tuning

#: For any stand-ins that must settle. The maxima in θ for one set of them all lead to the same end,
#: so one start is enough.
APPROXIMATE = Tuning(most_sweeps=10, most_starts=1)
# A site's precision is at least this fraction of its cavity's, which is found by a difference.
_WEAKEST = 1e-5


def with_sites(panel: Panel, residuals: Floats, noise: Floats) -> Panel:
    """The panel with the sites that were fitted to it, or else with this first guess."""
    if panel.sites is not None:
        residuals, noise = panel.sites.T.copy()
    return panel.changed(residuals=residuals, noise_offsets=noise, sites=None)


def sites_of(prepared: Panel) -> Floats:
    """(N, 2): each row's pseudo-output, and its noise."""
    assert prepared.noise_offsets is not None
    return np.column_stack([prepared.residuals, prepared.noise_offsets])


def cavities_of(prepared: Panel, scores: RowScores) -> tuple[Floats, Floats]:
    assert prepared.noise_offsets is not None
    return scores.cavities(prepared.residuals, prepared.noise_offsets)


def propagated(
    prepared: Panel,
    scores: RowScores,
    rows: Ints | slice,
    tilted: Callable[[Floats, Floats], Floats],
    damping: float,
) -> Sweep:
    """One sweep over some rows. From the means and the variances of their cavities, `tilted` gives
    (3, rows): the log mass, the mean and the variance of each cavity times its likelihood."""
    residuals, noise = sites_of(prepared).T.copy()
    mean, variance = (each[rows] for each in cavities_of(prepared, scores))
    log_mass, tilted_mean, tilted_variance = tilted(mean, variance)

    # A site has a precision, and a pull: its precision times its distance from the cavity's mean.
    old_precision = 1 / noise[rows]
    old_pull = (residuals[rows] - mean) * old_precision
    best_precision = np.maximum(1 / tilted_variance - 1 / variance, _WEAKEST / variance)
    best_pull = (tilted_mean - mean) * (best_precision + 1 / variance)

    # The drift is about the Kullback-Leibler divergence between the row's two posteriors.
    before = old_precision + 1 / variance
    after = best_precision + 1 / variance
    drift = np.zeros(len(residuals))
    shift = best_pull / after - old_pull / before
    drift[rows] = 0.5 * after * shift**2 + np.log(after / before) ** 2 / 4

    precision = old_precision + damping * (best_precision - old_precision)
    distance = (old_pull + damping * (best_pull - old_pull)) / precision
    residuals[rows] = mean + distance
    noise[rows] = 1 / precision
    total = variance + 1 / precision
    log_ratio = log_mass + 0.5 * (np.log(2 * np.pi * total) + distance**2 / total)
    swept = prepared.changed(residuals=residuals, noise_offsets=noise)
    return Sweep(swept, float(log_ratio.sum()), drift)
