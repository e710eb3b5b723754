"""The observation model: how an output arises from its individual's curve.

The passes know only Gaussian rows. So each kind of output gives them a Gaussian stand-in for every
row, and refreshes those until they settle. The kinds are in `magma._observations`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .scales import Moments
from .transforms import Transform


def _all_at_once(work: Callable[[slice], Floats], n_rows: int) -> Floats:
    return work(slice(None))


class RowScores(NamedTuple):
    """What the other rows say of each row of a prepared panel, in the terms of `leave_one_out`."""

    alpha: Floats  # (N)
    precision: Floats  # (N): the diagonal of H
    noise: Floats  # (N): σ² e(t)²
    #: Applies a function to so many rows, perhaps in parts on threads, and joins its columns.
    in_parts: Callable[[Callable[[slice], Floats], int], Floats] = _all_at_once

    def cavities(self, residuals: Floats, own_noise: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of what each row observes through its own noise."""
        floor = 1e-12 / np.where(own_noise > 0, own_noise, 1e100)
        total = 1 / np.maximum(self.precision, floor)
        return residuals - self.alpha * total, np.maximum(total - own_noise, 1e-12 * total)


class Sweep(NamedTuple):
    """The result of refreshing every stand-in once."""

    panel: Panel
    log_ratio: float  # It turns the stand-ins' log-likelihood into that of the outputs.
    drift: Floats  # (N): how far each row's posterior has moved, in nats


@dataclass(frozen=True)
class Tuning:
    """How the loop and the search should treat a kind of output."""

    #: The most sweeps after a step in θ. Exact stand-ins need none.
    most_sweeps: int = 0
    #: A Newton step that promises less than this multiple of the tolerance is not taken.
    least_promise: float = 0.0
    #: How many of the smallest subsamples say too little to search on.
    skipped_subsamples: int = 0
    #: The most starts in θ that are followed.
    most_starts: int = 3
    #: The forms that kernel="auto" chooses among, by their names in `_search.forms`.
    forms: tuple[str, ...] = ("smooth", "stationary sum", "adaptive")
    #: The shortest length-scale to search, in the usual gaps between an individual's inputs.
    shortest_lengthscale: float = 0.0
    #: The prior variance of the level and the effects, over the outputs' variance. It says nothing
    #: where there are data, yet is finite, so that log p(y) exists.
    breadth: float = 100.0


@dataclass(frozen=True)
class Observation(ABC):
    name: ClassVar[str]
    #: What the outputs are read as: "real", "binary" or "count".
    outcome: ClassVar[str] = "real"
    #: Whether σ² is a variance of the outputs. Otherwise the model ignores it.
    has_noise: ClassVar[bool] = True
    has_heavy_tails: ClassVar[bool] = False
    #: Whether the objective is a lower bound on log p(y), and not an estimate of it.
    is_bound: ClassVar[bool] = False

    #: A parameter of the likelihood itself, if it has one.
    shape: float | None = None

    @property
    def tuning(self) -> Tuning:
        return _FOR_EXACT_ROWS

    @property
    def attenuation(self) -> float:
        """c, where the rows cannot tell an effect β from β √(1 + c v) under random effects of the
        variance v. It is 0 where they can."""
        return 0.0

    @property
    def log_prior(self) -> float:
        """Of the shape, up to a constant."""
        return 0.0

    def suited_to(self, panel: Panel) -> Self:
        """With whatever it takes from the training rows."""
        return self

    def restored(self, shape: float, has_few_trials: bool) -> Self:
        """With what a saved model holds, of which each kind takes its own part."""
        return self

    def transform(self, requested: Transform) -> Transform:
        """From an output, or from its expectation, to the curve."""
        return requested

    def scale_name(self, transform: Transform) -> str:
        """What the curve is, and so on what scale effects add."""
        return transform.scale_name

    def description(self) -> str:
        """For a summary. It is empty for the Gaussian, which goes without saying."""
        return self.name

    @abstractmethod
    def moments(self, panel: Panel, transform: Transform, m0: Floats | float) -> Moments:
        """Check the outputs, and give their rough moments about m0 on the curve's scale."""

    def moments_with(
        self, moments: Moments, panel: Panel, transform: Transform, m0: Floats | float
    ) -> Moments:
        """After an update. Stand-ins are stored about the centre that they were fitted with, so
        by default it stays."""
        n_rows = int(panel.counts.sum())
        return moments + Moments(n_rows, moments.mean, n_rows * moments.variance)

    def offsets(self, panel: Panel) -> Floats | float:
        """What is known to be added to each row's curve, besides m0."""
        return 0.0

    @abstractmethod
    def log_jacobian(self, panel: Panel, transform: Transform) -> float:
        """What turns a density on the curve's scale into one of the outputs."""

    @abstractmethod
    def stand_ins(
        self, panel: Panel, transform: Transform, m0: Floats | float, variance: float
    ) -> Panel:
        """Check the outputs, and give the rows their residuals and noises: those of any `sites`
        that were fitted to them, or else a first guess. `variance` is the outputs', about m0."""

    @abstractmethod
    def sites(self, prepared: Panel) -> Floats | None:
        """The stand-ins as a training panel keeps them, unless its outputs give them."""

    @abstractmethod
    def swept(self, prepared: Panel, scores: RowScores, damping: float) -> Sweep:
        """Move every stand-in that fraction of the way to its best value. With 0, only measure."""

    def reshaped(self, prepared: Panel, scores: RowScores) -> tuple[Self, float]:
        """With a better shape, and the gain that it promises."""
        return self, 0.0

    @abstractmethod
    def left_out(
        self, prepared: Panel, scores: RowScores, transform: Transform
    ) -> tuple[Floats, Floats, Floats]:
        """Each row's forecast from all the others: its mean less the known part and its variance,
        on the curve's scale, and the row's z-score."""

    def output_moments(
        self, mean: Floats, variance: Floats, trials: Floats | None
    ) -> tuple[Floats, Floats]:
        """Of the outputs, from those of a forecast that has been taken back through the
        transform."""
        return mean, variance


_FOR_EXACT_ROWS = Tuning()
