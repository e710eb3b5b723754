"""From the user's outputs to the residuals r = transform(y) − m0 that the passes see."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._data.ids import show
from .._data.panel import Panel
from .._data.ragged import Floats
from .._errors import DataError
from .scales import Moments
from .transforms import Transform

PriorMean = float | Callable[[Floats], Floats] | None

# An unknown level has this many times the outputs' variance: broad enough to say nothing where
# there are data, yet finite, so that log p(y) exists.
_LEVEL_BREADTH = 100.0
_SMALLEST_VARIANCE = 1e-100


@dataclass(frozen=True)
class Outputs:
    transform: Transform
    prior_mean: PriorMean  # in the user's units
    moments: Moments  # of transform(y), less the prior mean if one is given

    @classmethod
    def learn(
        cls, panel: Panel, transform: Transform, prior_mean: PriorMean
    ) -> tuple[Outputs, Floats]:
        """Also returns the panel's residuals."""
        outputs = cls(transform, prior_mean, Moments(0, 0.0, 0.0))
        outputs.check(panel)
        z = transform.forward(panel.y)
        z = z if prior_mean is None else z - outputs.baseline(panel.x)
        outputs = replace(outputs, moments=Moments.of(z))
        if outputs.moments.variance < _SMALLEST_VARIANCE:
            raise DataError("the outputs vary by less than 1e-50: give them in a smaller unit")
        return outputs, z - outputs.moments.mean if prior_mean is None else z

    def including(self, panel: Panel) -> Outputs:
        more, _ = Outputs.learn(panel, self.transform, self.prior_mean)
        return replace(self, moments=self.moments + more.moments)

    @property
    def centre(self) -> float:
        return self.moments.mean if self.prior_mean is None else 0.0

    def level_variance(self, n_clusters: int) -> float:
        """The prior variance of each mean process's level; 0 where the prior mean is given.
        The levels of several clusters can vary no more than the outputs do."""
        breadth = _LEVEL_BREADTH if n_clusters == 1 else 1.0
        return breadth * self.moments.variance if self.prior_mean is None else 0.0

    @property
    def mean_square(self) -> float:
        """Of the residuals: what the mean process may have to explain."""
        return self.moments.variance + (self.moments.mean - self.centre) ** 2

    def baseline(self, x: Floats) -> Floats | float:
        """m0 at the inputs x (n, d), on the transformed scale."""
        if self.prior_mean is None:
            return self.centre
        if len(x) == 0:
            return 0.0
        mean = self.prior_mean(x) if callable(self.prior_mean) else np.array(self.prior_mean)
        if self.transform.needs_positive and not (mean > 0).all():
            raise DataError(
                f"transform={self.transform.name!r} needs a positive prior mean, in the outputs' "
                f"own units, but it reaches {mean.min()}"
            )
        return self.transform.forward(mean)

    def residuals(self, x: Floats, y: Floats) -> Floats:
        return self.transform.forward(y) - self.baseline(x)

    def check(self, panel: Panel) -> None:
        if self.transform.needs_positive and panel.y.min() <= 0:
            row = int((panel.y <= 0).argmax())
            owner = panel.ids.values[np.searchsorted(panel.starts, row, side="right") - 1]
            raise DataError(
                f"transform={self.transform.name!r} needs positive outputs, but "
                f"{(panel.y <= 0).sum()} are not: individual {show(owner)} has {panel.y[row]}"
            )
