"""How well the individuals' hyper-parameters are known, and what that does to an interval.

An estimate's variance v depends on θ, which is itself estimated, with a covariance A. Following
Satterthwaite (1946), the interval is Student's, with 2 v² / (∇vᵀ A ∇v) degrees of freedom. The
gradient comes from computing v again after a short step along each of A's axes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.ragged import Floats
from .spreads import of_groups
from .statistics import Statistics

#: The length of those steps, in standard deviations.
STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Uncertainty:
    #: (R, groups, S): what one standard deviation along each of A's R axes adds to each group's θ.
    axes: Floats
    #: Whether the intervals of effects and of mean curves are Student's.
    in_curves: bool
    #: Whether those of forecasts are. A named kernel's are the paper's, and so are not.
    in_forecasts: bool
    #: For a model without its rows: the statistics that they gave after each of the `steps`.
    statistics: tuple[tuple[Statistics, ...], ...] | None = None

    @property
    def steps(self) -> Floats:
        """(1 + R, groups, S): no step, and then one along each axis."""
        return np.concatenate([np.zeros_like(self.axes[:1]), STEP * self.axes])

    def steps_of(self, group: int) -> Floats:
        """(1 + R, S): those of one group."""
        return of_groups(self.steps.swapaxes(0, 1), group)


def satterthwaite(variances: Floats) -> Floats:
    """The degrees of freedom (T), from T variances after each of the steps (1 + R, T)."""
    at_estimate = variances[0]
    slopes = np.zeros_like(variances[1:])
    np.divide(variances[1:] - at_estimate, STEP * at_estimate, out=slopes, where=at_estimate > 0)
    with np.errstate(divide="ignore"):
        return np.maximum(2 / np.sum(slopes**2, axis=0), 1.0)
