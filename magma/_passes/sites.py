"""Gaussian sites, which stand in for rows whose likelihood is not Gaussian.

A site is a pseudo-output z, in the panel's y, with a noise d of its own. With H and α as in
`leave_one_out`, the other rows say that z_j has the mean z_j − α_j / H_jj and the variance 1 /
H_jj. Expectation propagation (Minka, 2001) matches each site to that cavity times the true
likelihood. Student's t is not log-concave, so its rows get variational scales on σ² instead.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.likelihoods import Likelihood, truncated
from .._model.outputs import Outputs
from .._model.scale_prior import ScalePrior
from .workers import Workers, split

#: All the sites move at once, so neighbours would overshoot.
DAMPING = 0.75
_WEAKEST = 1e-5  # a site's precision, over its cavity's: the cavity is found by a difference
_LOCAL_STEPS, _SLOWEST = 3, 0.1
_SHAPE_STEP = 0.05


class Sweep(NamedTuple):
    panel: Panel  # with the new sites
    log_ratio: float  # turns the sites' likelihood into that of the outputs
    drift: Floats  # (N): how far each row's posterior has moved, in nats


def working_outputs(panel: Panel, likelihood: Likelihood) -> Floats:
    """Discrete outputs, roughly on the link's scale."""
    if likelihood.name == "bernoulli":
        share = (panel.y.sum() + 0.5) / (len(panel.y) + 1)
        return math.log(share / (1 - share)) + 3 * (panel.y - share)
    return np.log(panel.y + 0.5) - _log_exposures(panel)


def known_part(panel: Panel, outputs: Outputs) -> Floats | float:
    """What is known of each row's curve beforehand: m0, and the logarithm of any exposure."""
    m0 = outputs.m0(panel.x)
    return m0 + _log_exposures(panel) if outputs.likelihood.is_discrete else m0


def with_sites(panel: Panel, outputs: Outputs) -> Panel:
    """A user's rows as sites: those that were fitted to them, or else a first guess."""
    likelihood, n, known = outputs.likelihood, len(panel.y), known_part(panel, outputs)
    if likelihood.is_discrete:
        z = working_outputs(panel, likelihood) - outputs.m0(panel.x)
        noise = np.full(n, 6.0) if likelihood.name == "bernoulli" else 1 / (panel.y + 0.5) + 0.1
        outcomes = np.column_stack([panel.y, np.broadcast_to(known, n)])
    elif likelihood.is_censored:
        z = outputs.transform.forward(panel.y) - known
        sides = np.zeros(n) if panel.qualifiers is None else panel.qualifiers
        noise, outcomes = outputs.moments.variance * np.abs(sides), np.column_stack([z, sides])
    else:
        z, outcomes = panel.y - known, None
        noise = 1 + (z / 2) ** 4 / outputs.mean_square**2
    if panel.sites is not None:
        z, noise = panel.sites.T.copy()
    panel = panel.changed(y=z, outcomes=outcomes, qualifiers=None, sites=None)
    if outcomes is None:
        return panel.changed(noise_factors=noise)
    return panel.changed(
        noise_offsets=noise, noise_factors=np.zeros(n) if likelihood.is_discrete else None
    )


def sites_of(prepared: Panel) -> Floats:
    """As a training panel keeps them."""
    noise = prepared.noise_factors if prepared.outcomes is None else prepared.noise_offsets
    assert noise is not None
    return np.column_stack([prepared.y, noise])


def sweep(
    panel: Panel,
    likelihood: Likelihood,
    alpha: Floats,
    precision: Floats,
    noise: Floats,
    workers: Workers | None = None,
    share: float = DAMPING,
) -> Sweep:
    """Refresh every site of a panel, from α, the diagonal of H, and each row's σ² e(t)². Sites go a
    `share` of the way, so with 0 it only measures."""
    if panel.outcomes is None:
        return _rescaled(panel, likelihood, alpha, precision, noise, _LOCAL_STEPS if share else 0)
    assert panel.noise_offsets is not None
    z, d, (observed, other) = panel.y.copy(), panel.noise_offsets.copy(), panel.outcomes.T
    rows = slice(None) if likelihood.is_discrete else np.flatnonzero(other)
    mean, variance = (each[rows] for each in cavities(z, d, alpha, precision))
    if likelihood.is_discrete:
        log_mass, tilted_mean, tilted_variance = _tilted(
            likelihood, observed, mean + other, variance, workers
        )
        tilted_mean -= other
    else:
        log_mass, tilted_mean, tilted_variance = truncated(
            observed[rows], other[rows], mean, variance
        )

    # In natural parameters, about the cavity's mean.
    old, old_pull = 1 / d[rows], (z[rows] - mean) / d[rows]
    new = np.maximum(1 / tilted_variance - 1 / variance, _WEAKEST / variance)
    pull = (tilted_mean - mean) * (new + 1 / variance)
    before, after = old + 1 / variance, new + 1 / variance
    drift = np.zeros(len(z))
    drift[rows] = (
        0.5 * after * (pull / after - old_pull / before) ** 2 + np.log(after / before) ** 2 / 4
    )
    new, pull = old + share * (new - old), old_pull + share * (pull - old_pull)
    z[rows], d[rows] = mean + pull / new, 1 / new
    total = variance + 1 / new
    log_ratio = log_mass + 0.5 * (np.log(2 * np.pi * total) + (pull / new) ** 2 / total)
    return Sweep(panel.changed(y=z, noise_offsets=d), float(log_ratio.sum()), drift)


def slowed(pace: float, before: float, now: float) -> float:
    """Where all the sites push one way, as when every output is 0, they swing ever further."""
    return max(pace / 2, _SLOWEST) if now > 2 * before else pace


def cavities(z: Floats, d: Floats, alpha: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of what each site observes with the noise d, given the others."""
    total = 1 / np.maximum(precision, 1e-12 / np.where(d > 0, d, 1e100))
    return z - alpha * total, np.maximum(total - d, 1e-12 * total)


def reshaped(
    panel: Panel,
    likelihood: Likelihood,
    alpha: Floats,
    precision: Floats,
    noise: Floats,
    workers: Workers,
) -> tuple[Likelihood, float]:
    """One Newton step in the logarithm of the likelihood's shape, and the gain that it promises."""
    if likelihood.shape is None:
        return likelihood, 0.0
    if panel.outcomes is None:
        squares, ones = (
            _expected_squares(panel, alpha, precision, noise, None),
            np.ones(len(alpha), dtype=np.int64),
        )

        def value(each: Likelihood) -> float:
            prior = ScalePrior(each.shape or 0)
            return prior.expected(ones, squares, prior.posterior_scale(ones, squares))
    else:
        assert panel.noise_offsets is not None
        (mean, variance), (observed, known) = (
            cavities(panel.y, panel.noise_offsets, alpha, precision),
            panel.outcomes.T,
        )

        def value(each: Likelihood) -> float:
            return float(_tilted(each, observed, mean + known, variance, workers)[0].sum())

    shapes = likelihood.shape * np.exp([-_SHAPE_STEP, 0, _SHAPE_STEP])
    nearby = (Likelihood(likelihood.name, shape) for shape in shapes.tolist())
    below, here, above = (value(each) + each.log_prior for each in nearby)
    slope, curvature = (
        (above - below) / (2 * _SHAPE_STEP),
        (2 * here - above - below) / _SHAPE_STEP**2,
    )
    moved = likelihood.with_shape(
        likelihood.shape * math.exp(slope / max(curvature, abs(slope), 1e-9))
    )
    return moved, 0.5 * slope * math.log((moved.shape or 0) / likelihood.shape)


def _tilted(
    likelihood: Likelihood, y: Floats, mean: Floats, variance: Floats, workers: Workers | None
) -> Floats:
    def work(rows: slice) -> Floats:
        return likelihood.tilted(y[rows], mean[rows], variance[rows])

    return (
        work(slice(None))
        if workers is None
        else np.hstack(list(workers.map(work, split(np.full(len(y), 200.0)))))
    )


def _rescaled(
    panel: Panel,
    likelihood: Likelihood,
    alpha: Floats,
    precision: Floats,
    noise: Floats,
    steps: int,
) -> Sweep:
    assert panel.noise_factors is not None
    prior, ones = ScalePrior(likelihood.shape or 0), np.ones(len(alpha), dtype=np.int64)
    scale = panel.noise_factors
    for _ in range(steps):
        scale = prior.posterior_scale(
            ones, _expected_squares(panel, alpha, precision, noise, scale)
        )
    drift = (prior.degrees_of_freedom + 1) / 4 * np.log(scale / panel.noise_factors) ** 2
    return Sweep(panel.changed(noise_factors=scale), prior.bound(ones, scale), drift)


def _expected_squares(
    panel: Panel, alpha: Floats, precision: Floats, noise: Floats, scale: Floats | None
) -> Floats:
    """E (y − f)² / σ² for each row, if it had another scale while the other rows kept theirs."""
    assert panel.noise_factors is not None
    mean, variance = cavities(panel.y, noise * panel.noise_factors, alpha, precision)
    d = noise * (panel.noise_factors if scale is None else scale)
    kept = d / (variance + d)
    return kept * (kept * (panel.y - mean) ** 2 + variance) / noise


def _log_exposures(panel: Panel) -> Floats | float:
    return 0.0 if panel.qualifiers is None else np.log(panel.qualifiers)
