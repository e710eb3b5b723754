"""Looking for a season that the individuals share."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .._data.ragged import Floats, owners
from .._model.fitted import FittedModel
from .contrasts import groups_of_rows
from .prepare import prepare_for

_MOST_BINS = 4096
_FEWEST_BINS = 8
_OFF_CENTRE = 0.4863  # It is off the round numbers, where rounding would choose the bin.
_OVERSAMPLING = 8
_FINER = 8
_FEWEST_CYCLES = 1.9
_BACKGROUND = 15  # independent frequencies around a peak
# A peak must have this many times their median power. Noise has 12 at one frequency in 4,000.
_PROMINENT = 12.0
_NOTICEABLE = 0.1  # A wave must have this fraction of the noise's variance.
# The strongest peak is a harmonic of a slower one, if that has this fraction of its power.
_FUNDAMENTAL = 0.25
_MOST_HARMONICS = 12
# A spectral window of 1 says that all the inputs fall at one phase. Aliases begin at half of such a
# frequency. A little room is left for a season of just two visits.
_IN_PHASE = 0.5
_ALIASED_WITHIN = 1.8


class Periodogram:
    """Of a fit's rows on the scale of their curves, so that it serves any kind of output. For one
    input. Its periods are only candidates, for a fit to judge."""

    def __init__(self, model: FittedModel) -> None:
        assert model.training_set.everyone is not None
        panel, scales = prepare_for(model, model.training_set.everyone), model.scales
        self._span, self._noise = scales.span[0], model.noise or 0.0
        self._n_bins = round(min(self._span / scales.finest[0], _MOST_BINS)) + 1
        inputs = panel.x[:, 0] + scales.shift[0]
        self._places = np.clip((inputs - scales.start[0]) / self._span, 0, 1) * (self._n_bins - 1)

        # A row counts for less, the noisier its stand-in. So an outlier hardly counts.
        noise = model.noise_at(panel.x, groups_of_rows(panel))
        usual = model.typical_error**2
        extra = 0.0 if panel.noise_factors is None else noise * (panel.noise_factors - 1)
        extra += 0.0 if panel.noise_offsets is None else panel.noise_offsets
        weights = usual / (usual + np.maximum(extra, 0)) * np.ones(len(inputs))

        y = panel.residuals
        if panel.covariates is not None:
            y = y - panel.covariates @ model.posteriors[0].effects[1:, 0]
        levels = np.add.reduceat(weights * y, panel.starts) / np.add.reduceat(weights, panel.starts)
        y = y - levels[owners(panel.counts)]
        bins = (self._places + _OFF_CENTRE).astype(np.int64)
        self._weights = np.bincount(bins, weights, minlength=self._n_bins).astype(np.float64)
        self._sums: Floats = np.bincount(bins, weights * y, minlength=self._n_bins).astype(
            np.float64
        )

    def likely_period(self, known: list[float]) -> float | None:
        """That of the strongest prominent peak, or of its fundamental, once a cubic trend and the
        seasons of the `known` periods have been taken out."""
        if self._n_bins < _FEWEST_BINS:
            return None
        power = np.abs(np.fft.rfft(self._unexplained(known), _OVERSAMPLING * self._n_bins)) ** 2
        cycles = np.arange(len(power)) / _OVERSAMPLING
        independent = np.pad(power[::_OVERSAMPLING], _BACKGROUND // 2, mode="reflect")
        background = np.median(sliding_window_view(independent, _BACKGROUND), axis=1)

        is_peak = (power >= np.append(power[1:], 0)) & (power > np.append(np.inf, power[:-1]))
        is_peak &= power > _PROMINENT * background[cycles.astype(np.int64)]
        wave_variance = 2 * power / self._weights.sum() ** 2
        is_peak &= wave_variance > _NOTICEABLE * self._noise
        is_peak &= cycles >= _FEWEST_CYCLES
        is_peak &= ~_are_aliased(self._places / self._n_bins, cycles)
        if not is_peak.any():
            return None
        strongest = np.where(is_peak, power, 0).argmax()
        rivals = cycles[is_peak & (power > _FUNDAMENTAL * power[strongest])]
        fundamental = _fundamental(cycles[strongest], rivals)
        return float(self._span * self._n_bins / (self._n_bins - 1) / fundamental)

    def _unexplained(self, periods: list[float]) -> Floats:
        """Each bin's sum, less a cubic trend and the harmonics of these periods."""
        columns = [np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, self._n_bins), 3)]
        inputs = np.linspace(0, self._span, self._n_bins)
        for period in periods:
            n_harmonics = min(max(int(period / inputs[1] / 2 + 0.01), 1), _MOST_HARMONICS)
            phases = 2 * np.pi / period * np.outer(inputs, np.arange(1, n_harmonics + 1))
            columns += [np.sin(phases), np.cos(phases)]
        design, roots = np.hstack(columns), np.sqrt(self._weights)
        means = self._sums / np.maximum(self._weights, 1e-300)
        coefficients = np.linalg.lstsq(design * roots[:, None], means * roots)[0]
        return self._sums - self._weights * (design @ coefficients)


def _fundamental(strongest: float, rivals: Floats) -> float:
    """In cycles: the slowest of the rivals that goes into the strongest a whole number of times.
    It is measured by the strongest, whose relative error is the least."""
    for rival in np.sort(rivals):
        harmonic = round(strongest / rival)
        if 1 <= harmonic <= _MOST_HARMONICS and abs(strongest / harmonic - rival) < 0.15:
            return strongest / harmonic
    return strongest


def _are_aliased(places: Floats, cycles: Floats) -> NDArray[np.bool_]:
    """For each number of cycles: whether visits at these places in [0, 1) have a rhythm at which a
    slower wave looks the same. Bins as coarse as the periodogram's would blur that rhythm."""
    n_bins = _FINER * round(2 * cycles[-1])
    counts = np.bincount((places * n_bins + _OFF_CENTRE).astype(np.int64))
    window = np.abs(np.fft.rfft(counts, _OVERSAMPLING * n_bins)) / len(places)
    rhythms = np.flatnonzero(window > _IN_PHASE) / _OVERSAMPLING
    return rhythms.searchsorted(cycles) < rhythms.searchsorted(_ALIASED_WITHIN * cycles)
