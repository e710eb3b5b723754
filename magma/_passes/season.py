"""Looking for a season that the individuals share."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._data.panel import Panel
from .._data.ragged import owners
from .._model.scales import InputScales

_MOST_BINS = 4096
_OVERSAMPLING = 8
_FEWEST_CYCLES = 1.9
_BACKGROUND = 15  # independent frequencies around a peak
# A peak must have this many times their median power. Noise has 12 at one frequency in 4,000.
_PROMINENT = 12.0
_NOTICEABLE = 0.1


def likely_period(panel: Panel, scales: InputScales, noise_variance: float) -> float | None:
    """The strongest prominent peak in the periodogram of the outputs, less each individual's level
    and a cubic trend. It is only a candidate, for a fit to judge. For one input."""
    start, span = scales.start[0], scales.span[0]
    n_bins = round(min(span / scales.finest[0], _MOST_BINS)) + 1
    if n_bins < 8:
        return None
    y = panel.y - (np.add.reduceat(panel.y, panel.starts) / panel.counts)[owners(panel.counts)]
    bins = np.clip((panel.x[:, 0] - start) / span, 0, 1) * (n_bins - 1)
    bins = (bins + 0.4863).astype(np.int64)  # off the round numbers, where rounding would choose
    counts, sums = np.bincount(bins, minlength=n_bins), np.bincount(bins, y, minlength=n_bins)
    trend, roots = (
        np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, n_bins), 3),
        np.sqrt(counts),
    )
    coefficients = np.linalg.lstsq(trend * roots[:, None], sums / np.maximum(roots, 1))[0]
    power = np.abs(np.fft.rfft(sums - counts * (trend @ coefficients), _OVERSAMPLING * n_bins)) ** 2
    independent = np.pad(power[::_OVERSAMPLING], _BACKGROUND // 2, mode="reflect")
    background = np.median(sliding_window_view(independent, _BACKGROUND), axis=1)
    cycles = np.arange(len(power)) / _OVERSAMPLING
    is_peak = (power >= np.append(power[1:], 0)) & (power > np.append(np.inf, power[:-1]))
    is_peak &= power > _PROMINENT * background[cycles.astype(np.int64)]
    is_peak &= 2 * power / len(y) ** 2 > _NOTICEABLE * noise_variance  # the wave's own variance
    is_peak &= cycles >= _FEWEST_CYCLES
    if not is_peak.any():
        return None
    return float(span * n_bins / (n_bins - 1) / cycles[np.where(is_peak, power, 0).argmax()])
