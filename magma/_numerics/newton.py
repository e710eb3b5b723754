"""Many small bounded maximisations at once, by Newton steps within a trust radius."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .. import _core
from .._data.ragged import Floats, Ints

#: (which problems, their x) -> their values, gradients and curvatures.
Objective = Callable[[Ints, Floats], tuple[Floats, Floats, Floats]]

_FIRST_RADIUS = 2.0
_LARGEST_RADIUS = 4.0
_SECANTS = 3  # without them fits take a fifth longer
# Over a longer step the curvature changes too much for the secant to say anything of it.
LONGEST_SECANT = 0.7


class TrustRegion:
    """The best point so far of each of B problems, with x (B, S), and what is known around it."""

    def __init__(
        self,
        x: Floats,
        value: Floats,
        gradient: Floats,
        curvature: Floats,
        bounds: tuple[Floats, Floats],
    ) -> None:
        self.x, self.value, self.gradient, self.curvature = x.copy(), value, gradient, curvature
        self.first_value, self._bounds = value.copy(), bounds
        self._radius = np.full(len(x), _FIRST_RADIUS)
        self._secants = np.zeros((len(x), _SECANTS, 2, x.shape[1]))

    def propose(self) -> tuple[Floats, Floats]:
        """The next point to try in each problem, and the gain that it promises."""
        steps, gains = _core.newton_steps(
            self.x, self.gradient, self.curvature, self._secants, self._radius, *self._bounds
        )
        return self.x + steps, gains

    def clip(self, x: Floats) -> Floats:
        return np.clip(x, *self._bounds)

    def accept(
        self,
        rows: Ints | slice,
        x: Floats,
        value: Floats | float,
        gradient: Floats,
        curvature: Floats,
        secant: bool = True,
    ) -> None:
        """Move to better points. `secant` is False where the objective itself has changed."""
        step = x - self.x[rows]
        length = np.abs(step).max(axis=1, initial=0)
        if secant:
            secants = self._secants[rows]
            secants[:, :-1] = secants[:, 1:]
            secants[:, -1, 0], secants[:, -1, 1] = step, self.gradient[rows] - gradient
            secants[length > LONGEST_SECANT] = 0
            self._secants[rows] = secants
        self._radius[rows] = np.minimum(np.maximum(self._radius[rows], 3 * length), _LARGEST_RADIUS)
        self.x[rows], self.value[rows] = x, value
        self.gradient[rows], self.curvature[rows] = gradient, curvature

    def reject(self, rows: Ints | slice, x: Floats) -> None:
        """Go at most half as far as x is from here."""
        self._radius[rows] = np.abs(x - self.x[rows]).max(axis=1, initial=0) / 2 + 1e-12


def maximise(
    objective: Objective,
    start: Floats,
    bounds: tuple[Floats, Floats],
    tol: float,
    max_steps: int,
    apart: float = 0.0,
) -> TrustRegion:
    """Improve each problem until its next step promises less than `tol`. No value ever falls.

    If they are starts for one problem, those that head within `apart` of a better one are dropped.
    """
    region = TrustRegion(start, *objective(np.arange(len(start)), start), bounds)
    active = np.isfinite(region.value)
    for _ in range(max_steps):
        proposal, gains = region.propose()
        active &= gains >= tol
        if apart:
            is_near = np.abs(proposal[:, None] - proposal).max(axis=2) < apart
            active &= ~(is_near & (region.value[:, None] < region.value)).any(axis=1)
        rows = np.flatnonzero(active)
        if len(rows) == 0:
            break
        x = proposal[rows]
        value, gradient, curvature = objective(rows, x)
        better = value > region.value[rows]
        if not better.all():
            region.reject(rows[~better], x[~better])
        region.accept(rows[better], x[better], value[better], gradient[better], curvature[better])
    return region


def even_points(count: int, n_dims: int) -> Floats:
    """Points spread evenly over the unit cube, the same on every machine: the additive
    recurrence on the generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (n_dims + 1))
    steps = np.array([ratio**-power for power in range(1, n_dims + 1)])
    return (0.5 + np.arange(1, count + 1)[:, None] * steps) % 1
