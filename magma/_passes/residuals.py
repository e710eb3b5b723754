"""What the individuals' α = Ψ⁻¹ (y − m̂) say: of detail in the mean, of each one's own curve, and
of how m̂ depends on their parameters. Each takes the `mean` without K̂, which α does not need."""

from __future__ import annotations

import math

import numpy as np

from .. import _core
from .._data.ragged import Floats, starts_of
from .._model.correction import MeanCorrection
from .._model.parameters import Parameters
from .mean_on_rows import MeanOnRows
from .passes import Passes
from .workers import split

FINEST_OCTAVE = 10
_FIRST_OCTAVE = 2
# The bins' edges avoid round numbers, where rounding would choose a grid point's bin. These two are
# fractions of the inputs' span.
_BEFORE_START = 6.9e-6
_STRETCH = 1 + 1.34e-5
_MOST_ROWS_TESTED = 40_000
# The test's critical values, in standard deviations. A false alarm in fine bins, or on many rows,
# would cost minutes, so the stricter one applies there.
_SIGNIFICANT = 3.0
_SURE = 5.0
_FINE_OCTAVE = 7
_REFERENCE_INPUTS = 12


def unexplained_detail(passes: Passes, parameters: Parameters, mean: MeanOnRows) -> Floats:
    """For each octave o, roughly the log-likelihood to be gained from a mean that is free in each
    of 2^o bins of an input; 0 where that could be chance. For common parameters.

    It is a score test. The sum of α over a bin is the slope of the log-likelihood in that bin's
    mean, and the squares of the individuals' contributions estimate the slope's variance.
    """
    panel = passes.panel
    weights = np.sqrt(passes.multiplicity)
    members = None
    stride = math.ceil(int(panel.counts.sum()) / _MOST_ROWS_TESTED)
    if stride > 1:
        members = np.arange(0, len(panel), stride)
        panel = panel.select(members)
        weights = weights[members]
    alpha = np.zeros(len(panel.residuals))
    passes.score(parameters, mean, members, order=0, alpha=alpha)
    # Without its units, the fourth power of α stays within the range of floating point.
    alpha *= parameters.space.variance**0.5

    gains = [0.0] * (FINEST_OCTAVE + 1)
    scales = passes.scales
    for column, span in enumerate(scales.span.tolist()):
        start = scales.start.item(column) - scales.shift.item(column) - _BEFORE_START * span
        sums = _core.sums_over_bins(
            panel, column, start, _STRETCH * span, FINEST_OCTAVE, alpha, weights
        )
        for octave, of_octave in enumerate(sums[_FIRST_OCTAVE:].tolist(), _FIRST_OCTAVE):
            level = _SURE if stride > 1 or octave >= _FINE_OCTAVE else _SIGNIFICANT
            gains[octave] = max(gains[octave], stride * _gain(*of_octave, level=level))
    return np.array(gains)


def _gain(seen: float, expected: float, squares: float, *, level: float) -> float:
    """From sums over bins: of the slopes' squares, of their variances, and of those squared. The
    first is about χ² with Satterthwaite's degrees of freedom, and its cube root is normal."""
    if not 0 < squares < math.inf:
        return 0.0
    degrees_of_freedom = expected / squares * expected
    ratio = seen / expected
    deviation = (2 / (9 * degrees_of_freedom)) ** 0.5
    critical_value = 1 - deviation**2 + level * deviation
    if ratio ** (1 / 3) > critical_value:
        return 0.5 * degrees_of_freedom * (ratio - 1)
    return 0.0


def own_curves(passes: Passes, parameters: Parameters, mean: MeanOnRows) -> Floats:
    """Each individual's posterior departure from the one mean process, k(t, t_i) α_i, at some
    reference inputs t: comparable vectors without units, whatever the individuals' own inputs."""
    panel = passes.panel
    space = parameters.space
    rows = panel.rows()
    alpha = np.zeros(len(panel.residuals))
    passes.score(parameters, mean, order=0, alpha=alpha)
    x = panel.x[rows]
    ordered = x[np.lexsort(x.T[::-1])]
    places = (np.arange(_REFERENCE_INPUTS) + 0.5) * len(ordered) / _REFERENCE_INPUTS
    references = ordered[places.astype(int)]
    values = space.values(parameters.theta)
    covariances = space.program.matrix(values, x, references)
    # A little of the noise variance is added, in case the kernel has shrunk to nothing.
    pulls = (covariances + 1e-3 * values[-1]) * alpha[rows, None]
    return np.add.reduceat(pulls, starts_of(panel.counts)) / space.variance**0.5


def mean_correction(
    passes: Passes, parameters: Parameters, mean: MeanOnRows, prior_precision: Floats
) -> MeanCorrection:
    """Δα comes from steps in θ_i of one posterior standard deviation, each way along each axis."""
    panel = parameters.on(passes.panel)
    basis = mean.basis
    assert panel.theta is not None
    weights = passes.weights(panel)
    precisions = passes.score(parameters, mean).curvature + prior_precision
    covariances = np.linalg.inv(precisions)
    axes = np.linalg.cholesky((covariances + covariances.transpose(0, 2, 1)) / 2)
    totals = np.zeros((weights.shape[1], len(basis.nodes), len(basis.nodes)))
    chunks = split(panel.counts.astype(np.float64) * (10 * len(basis.nodes)))
    for axis in np.moveaxis(axes, 2, 0):
        up, down = np.zeros((2, len(panel.residuals)))
        for step, alpha in ((axis, up), (-axis, down)):
            theta = parameters.space.clip(panel.theta + step)
            passes.score(parameters, mean, theta=theta, order=0, alpha=alpha)

        def work(chunk: slice, change: Floats = (up - down) / 2) -> Floats:
            rows = panel.select(chunk).rows()
            pulls = basis.interpolant(panel.x[rows]) * change[rows, None]
            pulls = np.add.reduceat(pulls, starts_of(panel.counts[chunk]))
            return np.array([(pulls.T * weight**2) @ pulls for weight in weights[chunk].T])

        for total in passes.workers.map(work, chunks):
            totals += total
    factors = [_core.pivoted_cholesky(2 * total, 1e-10)[0] for total in totals]
    return MeanCorrection(basis.nodes, factors)
