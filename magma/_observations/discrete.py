"""What all the kinds share whose outputs are whole numbers. The curve f is their link."""

from __future__ import annotations

import functools
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.observation import Observation, RowScores, Sweep, Tuning
from .._model.scales import Moments
from .._model.transforms import Transform
from .._numerics.points import gauss_hermite
from .propagation import APPROXIMATE, cavities_of, propagated, sites_of, with_sites

_QUADRATURE_POINTS = 20

#: For outputs that may vary more than their likelihood allows: a rough term takes up the excess.
#: Such rows say too little to choose a form by. The approximate likelihood has long flat ridges,
#: and following them to the tolerance would double the time for no gain in any real panel's score.
#: On the scale of a link, the usual breadth would allow absurd odds.
WITH_A_ROUGH_TERM = replace(
    APPROXIMATE, least_promise=5.0, skipped_subsamples=1, forms=("rough",), breadth=10.0
)
#: For outputs whose own noise cannot be told from a term with a short length-scale.
WITHOUT_A_ROUGH_TERM = replace(WITH_A_ROUGH_TERM, forms=("latent",), shortest_lengthscale=3.0)


@dataclass(frozen=True)
class Discrete(Observation):
    """Its methods take each row's number of `trials`, which only the binomial has."""

    outcome: ClassVar[str] = "count"
    has_noise: ClassVar[bool] = False
    #: A link has no units, so this floor on its variance sets the starts and the weak priors.
    least_variance: ClassVar[float]

    @property
    @abstractmethod
    def tuning(self) -> Tuning: ...

    @abstractmethod
    def first_guess(self, panel: Panel) -> tuple[Floats, Floats]:
        """The outputs, roughly on the link's scale and without their offsets, and their noises."""

    @abstractmethod
    def tilted(self, y: Floats, trials: Floats | None, mean: Floats, variance: Floats) -> Floats:
        """(3, N): log p(y), and the mean and variance of f given y, if f ~ N(mean, variance)."""

    @abstractmethod
    def threshold_variance(self, k: Floats, trials: Floats | None) -> Floats:
        """An output is at most k if f lies below a random threshold. This is its rough variance."""

    @abstractmethod
    def thresholds(self, k: Floats, trials: Floats | None, levels: Floats) -> Floats:
        """(N, levels): that threshold's quantiles, for levels that lie evenly about ½."""

    @abstractmethod
    def cdf_given(self, k: Floats, trials: Floats | None, f: Floats) -> Floats:
        """(N, points): the chance that an output is at most k, at values of f (N, points)."""

    @abstractmethod
    def draw(self, expected: Floats, trials: Floats | None, random: np.random.Generator) -> Floats:
        """Outputs (N, draws), given their rates or probabilities, which are overwritten."""

    def largest(self, trials: Floats | None) -> Floats | float:
        """The largest possible output."""
        return np.inf

    def cdf(self, k: Floats, trials: Floats | None, mean: Floats, variance: Floats) -> Floats:
        """The chance that an output is at most k, if f ~ N(mean, variance). The quadrature is over
        the narrower of f and the threshold, where the other's distribution function is smooth."""
        from scipy.special import ndtr

        points, weights = gauss_hermite(_QUADRATURE_POINTS)
        result, spread = np.ones(len(k)), np.sqrt(variance)
        is_open = k < self.largest(trials)
        is_narrow = variance < self.threshold_variance(k, trials)

        rows = np.flatnonzero(is_open & is_narrow)
        f = mean[rows, None] + spread[rows, None] * points
        result[rows] = self.cdf_given(k[rows], take(trials, rows), f) @ weights

        rows = np.flatnonzero(is_open & ~is_narrow)
        thresholds = self.thresholds(k[rows], take(trials, rows), ndtr(points))
        result[rows] = ndtr((thresholds - mean[rows, None]) / spread[rows, None]) @ weights
        return result

    def moments(self, panel: Panel, transform: Transform, m0: Floats | float) -> Moments:
        moments = Moments.of(self.first_guess(panel)[0] - m0)
        return replace(moments, squares=max(moments.squares, self.least_variance * moments.count))

    def log_jacobian(self, panel: Panel, transform: Transform) -> float:
        return 0.0

    def stand_ins(
        self, panel: Panel, transform: Transform, m0: Floats | float, variance: float
    ) -> Panel:
        guess, noise = self.first_guess(panel)
        zeros = np.zeros(len(guess))
        prepared = with_sites(panel, guess - m0, noise)
        return prepared.changed(known=zeros + m0 + self.offsets(panel), noise_factors=zeros)

    def sites(self, prepared: Panel) -> Floats:
        return sites_of(prepared)

    def swept(self, prepared: Panel, scores: RowScores, damping: float) -> Sweep:
        tilted = functools.partial(self._tilted_rows, prepared, scores)
        return propagated(prepared, scores, slice(None), tilted, damping)

    def left_out(
        self, prepared: Panel, scores: RowScores, transform: Transform
    ) -> tuple[Floats, Floats, Floats]:
        """The moments are the curve's, and the z-score is Pearson's."""
        mean, variance = cavities_of(prepared, scores)
        curve = transform.moments(mean + _known(prepared), variance)
        expected, spread = self.output_moments(*curve, prepared.trials)
        return mean, variance, (prepared.y - expected) / np.sqrt(np.maximum(spread, 1e-300))

    def _tilted_rows(
        self, prepared: Panel, scores: RowScores, mean: Floats, variance: Floats
    ) -> Floats:
        """As `tilted`, with the means less each row's known part."""
        f = mean + _known(prepared)

        def work(rows: slice) -> Floats:
            trials = take(prepared.trials, rows)
            return self.tilted(prepared.y[rows], trials, f[rows], variance[rows])

        moments = scores.in_parts(work, len(f))
        moments[1] -= _known(prepared)
        return moments


def _known(prepared: Panel) -> Floats:
    assert prepared.known is not None
    return prepared.known


def take(trials: Floats | None, rows: np.ndarray | slice) -> Floats | None:
    return None if trials is None else trials[rows]
