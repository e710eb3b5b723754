"""The training individuals under an E step's mean process, as an individual effect sees them."""

from __future__ import annotations

from .._data.ragged import Floats, Ints
from .._model.correction import MeanCorrection
from .._model.parameters import Parameters
from .._model.scores import Scores
from .._passes.mean_on_rows import MeanOnRows
from .._passes.passes import Passes
from .._passes.residuals import mean_correction


class PassScoring:
    """The `Scoring` of `individual_effect`. Its one pass over everyone finds derivatives up to the
    `order` given, and with `reweigh` shares the individuals out among any clusters afresh."""

    def __init__(
        self,
        passes: Passes,
        parameters: Parameters,
        mean: MeanOnRows,
        order: int = 0,
        reweigh: bool = False,
    ) -> None:
        self.parameters = parameters
        self.space = parameters.space
        self.counts = passes.panel.counts
        self.tol = passes.settings.tol
        self._passes = passes
        self._mean = mean
        self._order = order
        self._reweigh = reweigh
        self._scores: Scores | None = None

    def everyone(self) -> Scores:
        if self._scores is None:
            passes, parameters = self._passes, self.parameters
            self._scores = passes.totals(parameters, self._mean, self._order, self._reweigh)
        return self._scores

    def at(self, members: Ints, theta: Floats) -> Scores:
        return self._passes.score(self.parameters, self._mean, members, theta)

    def mean_correction(self, prior_precision: Floats) -> MeanCorrection:
        return mean_correction(self._passes, self.parameters, self._mean, prior_precision)

    def refresh_effects(self) -> float:
        """Let each effect refresh itself, after those before it. Returns the least that they gain,
        and leaves them in `parameters`."""
        total = 0.0
        for effect in self.parameters.effects:
            refreshed, gain = effect.refreshed(self)
            self.parameters = self.parameters.with_effect(refreshed)
            total += gain
        return total
