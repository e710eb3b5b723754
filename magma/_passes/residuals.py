"""What the individuals' α = Ψ⁻¹ (y − m̂) say: of detail in the mean, of each one's own curve, and
of how m̂ depends on their parameters."""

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
_FIRST_BINS = 2 ** np.arange(2, FINEST_OCTAVE + 1)  # of each octave that is tested
_MOST_ROWS_TESTED = 40_000
# In standard deviations. A false alarm in fine bins, or on many rows, would cost minutes.
_SIGNIFICANT, _SURE, _FINE_OCTAVE = 3.0, 5.0, 7
_REFERENCE_INPUTS = 12


def unexplained_detail(passes: Passes, parameters: Parameters, mean: MeanOnRows) -> Floats:
    """For each octave o, roughly the log-likelihood to be gained from a mean that is free in each
    of 2^o bins of an input; 0 where that could be chance. For common parameters.

    It is a score test. The sum of α over a bin is the slope of the log-likelihood in that bin's
    mean, and the squares of the individuals' shares estimate the slope's variance.
    """
    panel, scales = passes.panel, passes.scales
    step = -(-int(panel.counts.sum()) // _MOST_ROWS_TESTED)
    members = np.arange(0, len(panel), step)
    alpha = np.empty(len(panel.residuals))  # only these individuals' rows are written, and read
    passes.score(parameters, mean.alone(), members if step > 1 else None, order=0, alpha=alpha)
    rows, counts = panel.select(members).rows(), panel.counts[members]
    alpha = alpha[rows] * parameters.space.variance**0.5  # so that its fourth power is in range
    roots = np.sqrt(passes.multiplicity[members])

    gains = np.zeros(FINEST_OCTAVE + 1)
    for column in ((panel.x[rows] + scales.shift - scales.start) / scales.span).T:
        # Off the round numbers, where rounding would choose a grid point's bin.
        bins = (np.clip(column, 0, 1) * (2**FINEST_OCTAVE - 0.0137) + 0.0071).astype(np.int64)
        slopes, squares = _core.sums_in_bins(bins, alpha, counts, roots, FINEST_OCTAVE)
        totals = np.add.reduceat([slopes * slopes, squares, squares * squares], _FIRST_BINS, axis=1)
        for octave, sums in enumerate(totals.T.tolist(), 2):
            level = _SURE if step > 1 or octave >= _FINE_OCTAVE else _SIGNIFICANT
            gains[octave] = max(gains[octave], step * _gain(*sums, level=level))
    return gains


def _gain(seen: float, expected: float, squares: float, *, level: float) -> float:
    """From sums over bins: of the slopes' squares, of their variances, and of those squared. The
    first is about χ² with Satterthwaite's degrees of freedom, and its cube root is normal."""
    if not 0 < squares < math.inf:
        return 0.0
    freedom, ratio = expected / squares * expected, seen / expected
    spread = (2 / (9 * freedom)) ** 0.5
    significant = ratio ** (1 / 3) > 1 - spread**2 + level * spread
    return 0.5 * freedom * (ratio - 1) if significant else 0.0


def own_curves(passes: Passes, parameters: Parameters, mean: MeanOnRows) -> Floats:
    """Each individual's posterior departure from the one mean process, k(t, t_i) α_i, at some
    reference inputs t: comparable vectors without units, whatever the individuals' own inputs."""
    panel, space = passes.panel, parameters.space
    alpha, rows = np.zeros(len(panel.residuals)), panel.rows()
    passes.score(parameters, mean.alone(), order=0, alpha=alpha)
    ordered = panel.x[rows][np.lexsort(panel.x[rows].T[::-1])]
    places = (np.arange(_REFERENCE_INPUTS) + 0.5) * len(ordered) / _REFERENCE_INPUTS
    values = space.values(parameters.theta)
    pulls = space.program.matrix(values, panel.x[rows], ordered[places.astype(int)])
    # A little of the noise's share, for a kernel that has shrunk to nothing.
    pulls = (pulls + 1e-3 * values[-1]) * alpha[rows, None]
    return np.add.reduceat(pulls, starts_of(panel.counts)) / space.variance**0.5


def mean_correction(
    passes: Passes, parameters: Parameters, mean: MeanOnRows, prior_precision: Floats
) -> MeanCorrection:
    """Δα comes from steps in θ_i of one posterior standard deviation, each way along each axis."""
    panel, basis = parameters.on(passes.panel), mean.basis
    assert panel.theta is not None
    weights = passes.weights(panel)
    precisions = passes.score(parameters, mean).curvature + prior_precision
    spreads = np.linalg.inv(precisions)
    axes = np.linalg.cholesky((spreads + spreads.transpose(0, 2, 1)) / 2)
    totals = np.zeros((weights.shape[1], len(basis.nodes), len(basis.nodes)))
    chunks = split(panel.counts.astype(np.float64) * (10 * len(basis.nodes)))
    for axis in np.moveaxis(axes, 2, 0):
        up, down = np.zeros((2, len(panel.residuals)))
        for step, alpha in ((axis, up), (-axis, down)):
            theta = parameters.space.clip(panel.theta + step)
            passes.score(parameters, mean.alone(), theta=theta, order=0, alpha=alpha)

        def work(chunk: slice, change: Floats = (up - down) / 2) -> Floats:
            rows = panel.select(chunk).rows()
            pulls = basis.interpolant(panel.x[rows]) * change[rows, None]
            pulls = np.add.reduceat(pulls, starts_of(panel.counts[chunk]))
            return np.array([(pulls.T * share**2) @ pulls for share in weights[chunk].T])

        for total in passes.workers.map(work, chunks):
            totals += total
    return MeanCorrection(
        basis.nodes, [_core.pivoted_cholesky(2 * total, 1e-10)[0] for total in totals]
    )
