"""Evidence that the mean process has finer structure than it has been given."""

from __future__ import annotations

import numpy as np

from .._data.ragged import Floats
from .problem import Problem, State

FINEST_OCTAVE = 10
_MOST_ROWS = 100_000
_SIGNIFICANT = 3.0


def unexplained_detail(problem: Problem, state: State) -> Floats:
    """For each octave o, roughly the log-likelihood to be gained from a mean that is free in each
    of 2^o bins of an input; 0 where that could be chance.

    It is a score test. The sum of α = Ψ⁻¹ (y − m̂) over a bin is the slope of the log-likelihood
    in that bin's mean, and the sum of α² estimates the slope's variance.
    """
    sample, scales = problem.sample, problem.family.scales
    curves, theta = sample.curves, state.point.theta
    step = -(-int(curves.counts.sum()) // _MOST_ROWS)
    members = np.arange(0, curves.size, step)
    alpha = np.zeros(len(curves.y))
    problem.score(state, members, theta if theta.ndim == 1 else theta[members], alpha=alpha)
    rows = curves.select(members).rows()
    alpha, roots = (
        alpha[rows],
        np.repeat(np.sqrt(sample.weights[members, 0]), curves.counts[members]),
    )

    gains = np.zeros(FINEST_OCTAVE + 1)
    for column in ((curves.x[rows] + scales.shift - scales.low) / scales.span).T:
        # Off the round numbers, where rounding would choose a grid point's bin.
        bins = (np.clip(column, 0, 1) * (2**FINEST_OCTAVE - 0.0137) + 0.0071).astype(np.int64)
        sums = np.bincount(bins, alpha * roots, 2**FINEST_OCTAVE)
        squares = np.bincount(bins, alpha**2, 2**FINEST_OCTAVE)
        for octave in range(FINEST_OCTAVE, 1, -1):
            excess, spread = sums @ sums - squares.sum(), squares @ squares
            if spread > 0 and excess > _SIGNIFICANT * np.sqrt(2 * spread):
                gains[octave] = max(gains[octave], 0.5 * step * excess * squares.sum() / spread)
            sums, squares = sums[::2] + sums[1::2], squares[::2] + squares[1::2]
    return gains
