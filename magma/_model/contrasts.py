"""The differences among a few groups, as fixed effects.

A few groups cannot show how much groups vary, and a variance fitted to them shrinks the very
differences that are asked for. So each group also gets a broken stick: a line that is free at each
knot, and level beyond the outermost ones. The sticks enter the mean as further covariates. Their
weighted average is zero, so the mean process still describes what the groups share.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.ragged import Floats, Ints

# The prior variance of a stick's step is at least 40 times the sampling variance of a group's mean,
# so it shrinks a step by 5% at most.
_STEP_BREADTH = 40.0
_LEAST_STEP_VARIANCE = 0.5


@dataclass(frozen=True, eq=False)
class Sticks:
    knots: tuple[Floats, ...]  # for each input column, in the user's terms
    step_variance: float  # of the prior on a step between knots, over the outputs' variance

    @classmethod
    def for_groups(cls, sizes: Ints, knots: tuple[Floats, ...]) -> Sticks:
        """For groups of so many individuals."""
        return cls(knots, max(_STEP_BREADTH / max(int(sizes.min()), 1), _LEAST_STEP_VARIANCE))


@dataclass(frozen=True, eq=False)
class GroupContrasts:
    sticks: Sticks
    coding: Floats  # (G, G − 1): each group's weight in each contrast
    precisions: Floats | None = None  # (G): of each group's rows, roughly, during a fit

    @classmethod
    def among(cls, sizes: Ints, precisions: Floats, sticks: Sticks) -> GroupContrasts:
        """The coding is a root of the covariance of independent values of variance 1, one for each
        group, once their weighted average has been taken off.

        Each group weighs as much as it says of the common curve. Otherwise, whatever the mean
        process smooths away would be put down to the group that is known least well.
        """
        weights = sizes * precisions
        centring = np.eye(len(sizes)) - weights / weights.sum()
        root = np.linalg.cholesky((centring @ centring.T)[:-1, :-1])
        # The last group's row follows from the others', since the average is zero.
        last_row = -weights[:-1] @ root / weights[-1]
        return cls(sticks, np.vstack([root, last_row]), precisions)

    def resized(self, sizes: Ints) -> GroupContrasts:
        """For all the individuals, from the contrasts for a sample that may lack some groups."""
        assert self.precisions is not None
        precisions = np.pad(self.precisions, (0, len(sizes) - len(self.precisions)), "median")
        return self.among(sizes, precisions, self.sticks)

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.coding.shape[1] * (1 + sum(len(knots) - 1 for knots in self.sticks.knots))

    def variances(self, output_variance: float, level_variance: float) -> Floats:
        """The prior variance of each column's coefficient."""
        variances = np.full(self.size, self.sticks.step_variance * output_variance)
        variances[: self.coding.shape[1]] = level_variance
        return variances

    def columns(self, x: Floats, groups: Ints) -> Floats:
        """(N, size), for rows with the inputs x (N, d). A group that came after the fit, or one
        that was never seen, has zeros."""
        shapes = [np.ones((len(x), 1))]
        for inputs, knots in zip(x.T, self.sticks.knots, strict=True):
            # Each ramp rises from 0 at one knot to 1 at the next.
            shapes.append(np.clip((inputs[:, None] - knots[:-1]) / np.diff(knots), 0, 1))
        is_known = (groups >= 0) & (groups < len(self.coding))
        weights = self.coding[np.where(is_known, groups, 0)] * is_known[:, None]
        products = np.hstack(shapes)[:, :, None] * weights[:, None, :]
        return products.reshape(len(x), self.size)
