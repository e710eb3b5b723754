"""Evidence that the mean process has finer structure than it has been given."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data.ragged import Floats, owners
from .problem import Problem, State

FINEST_OCTAVE = 10
_MOST_ROWS = 40_000
_SIGNIFICANT = 3.0
_FEW_ROWS = 400


def few_rows(problem: Problem) -> bool:
    """Whether the test below has too little power to rule anything out. Looking is then cheap."""
    sample = problem.sample
    return bool(sample.weights[:, 0] @ sample.curves.counts <= _FEW_ROWS)


def unexplained_detail(problem: Problem, state: State) -> Floats:
    """For each octave o, roughly the log-likelihood to be gained from a mean that is free in each
    of 2^o bins of an input; 0 where that could be chance.

    It is a score test. The sum of α = Ψ⁻¹ (y − m̂) over a bin is the slope of the log-likelihood
    in that bin's mean, and the squares of the individuals' shares estimate the slope's variance.
    """
    sample, scales = problem.sample, problem.family.scales
    curves, theta = sample.curves, state.point.theta
    step = -(-int(curves.counts.sum()) // _MOST_ROWS)
    members = np.arange(0, curves.size, step)
    alpha = np.empty(len(curves.y))  # only these individuals' rows are written, and read
    problem.score(state, members, theta if theta.ndim == 1 else theta[members], alpha=alpha)
    rows = curves.select(members).rows()
    owner = owners(curves.counts[members])
    alpha, roots = alpha[rows], np.sqrt(sample.weights[members, 0])

    gains = np.zeros(FINEST_OCTAVE + 1)
    for column in ((curves.x[rows] + scales.shift - scales.low) / scales.span).T:
        # Off the round numbers, where rounding would choose a grid point's bin.
        bins = (np.clip(column, 0, 1) * (2**FINEST_OCTAVE - 0.0137) + 0.0071).astype(np.int64)
        keys, sums = (owner << FINEST_OCTAVE) + bins, alpha
        for octave in range(FINEST_OCTAVE, 1, -1):
            firsts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
            keys, sums = keys[firsts], np.add.reduceat(sums, firsts)  # by individual and bin
            bins = keys & (2**octave - 1)
            slopes = np.bincount(bins, sums * roots[keys >> octave])
            gains[octave] = max(gains[octave], step * _gain(slopes, np.bincount(bins, sums**2)))
            keys >>= 1
    return gains


def _gain(sums: NDArray[Any], squares: NDArray[Any]) -> float:
    """Σ sums² is about χ² with Satterthwaite's degrees of freedom, and its cube root is normal."""
    expected = float(squares.sum())
    if not expected > 0:
        return 0.0
    shares = squares / expected
    freedom, ratio = 1 / float(shares @ shares), float(sums @ sums) / expected
    spread = (2 / (9 * freedom)) ** 0.5
    significant = ratio ** (1 / 3) > 1 - spread**2 + _SIGNIFICANT * spread
    return 0.5 * freedom * (ratio - 1) if significant else 0.0
