"""Refreshing the rows' Gaussian stand-ins, and keeping track of how far they have settled."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.observation import Observation, RowScores
from .workers import Workers, split

# All the stand-ins move at once, so at a full step neighbours would overshoot.
_DAMPING = 0.75
_LEAST_DAMPING = 0.1
# The worst row counts this many times over, so that at the usual tolerance each forecast has
# settled to a hundredth of its standard deviation.
_WORST_ROW = 50
# For new individuals: the most sweeps, and the drift of the worst row at which they stop.
_MOST_SWEEPS = 200
_SETTLED = 1e-9
_NANOSECONDS_FOR_A_ROW = 200.0


class Sweeps(NamedTuple):
    """How the stand-ins of a fit stand."""

    drift: float = math.inf  # how much they moved in their last sweep, in nats
    log_ratio: float = 0.0  # It turns their log-likelihood into that of the outputs.
    damping: float = 1.0  # It falls below 1 once they have begun to swing.

    @classmethod
    def before_any(cls, observation: Observation) -> Sweeps:
        return cls(math.inf if observation.tuning.most_sweeps else 0.0)

    def next(
        self, observation: Observation, panel: Panel, scores: RowScores, is_first: bool
    ) -> tuple[Sweeps, Observation, Panel]:
        """One more sweep. The first since θ moved takes a full step, and refits the shape."""
        gain, damping = 0.0, self.damping * _DAMPING
        if is_first:
            observation, gain = observation.reshaped(panel, scores)
            damping = self.damping
        panel, log_ratio, moved = observation.swept(panel, scores, damping)
        drift = gain + moved.sum() + _WORST_ROW * moved.max()
        damping = self.damping if is_first else _calmed(self.damping, self.drift, drift)
        return Sweeps(drift, log_ratio, damping), observation, panel


def settle(
    observation: Observation, panel: Panel, scores_of: Callable[[Panel], RowScores]
) -> Panel:
    """Sweep some rows until they rest, with all the hyper-parameters held."""
    if observation.tuning.most_sweeps == 0 or len(panel.residuals) == 0:
        return panel
    damping, drift = _DAMPING, math.inf
    for _ in range(_MOST_SWEEPS):
        panel, _, moved = observation.swept(panel, scores_of(panel), damping)
        damping = _calmed(damping, drift, moved.max())
        drift = moved.max()
        if not drift > _SETTLED:
            break
    return panel


def on_threads(workers: Workers, work: Callable[[slice], Floats], n_rows: int) -> Floats:
    """For `RowScores.in_parts`."""
    chunks = split(np.full(n_rows, _NANOSECONDS_FOR_A_ROW))
    return np.hstack(list(workers.map(work, chunks)))


def _calmed(damping: float, earlier_drift: float, drift: float) -> float:
    """Where all the rows push one way, as when every output is 0, they swing ever further."""
    return max(damping / 2, _LEAST_DAMPING) if drift > 2 * earlier_drift else damping
