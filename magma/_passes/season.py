"""Looking for a season that the individuals share."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .._data.panel import Panel
from .._data.ragged import Floats, owners
from .._model.scales import InputScales

_MOST_BINS = 4096
_OFF_CENTRE = 0.4863  # off the round numbers, where rounding would choose the bin
_OVERSAMPLING, _FINER = 8, 8
_FEWEST_CYCLES = 1.9
_BACKGROUND = 15  # independent frequencies around a peak
# A peak must have this many times their median power. Noise has 12 at one frequency in 4,000.
_PROMINENT = 12.0
_NOTICEABLE = 0.1
# A spectral window of 1 says that all the inputs fall at one phase. Aliases begin at half of such a
# frequency; a little room is left for a season of just two visits.
_IN_PHASE, _ALIASED_WITHIN = 0.5, 1.8


def likely_period(panel: Panel, scales: InputScales, noise_variance: float) -> float | None:
    """The strongest prominent peak in the periodogram of the outputs, less each individual's level
    and a cubic trend. It is only a candidate, for a fit to judge. For one input."""
    start, span = scales.start[0], scales.span[0]
    n_bins = round(min(span / scales.finest[0], _MOST_BINS)) + 1
    if n_bins < 8:
        return None
    y = panel.y - (np.add.reduceat(panel.y, panel.starts) / panel.counts)[owners(panel.counts)]
    places = np.clip((panel.x[:, 0] - start) / span, 0, 1) * (n_bins - 1)
    bins = (places + _OFF_CENTRE).astype(np.int64)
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
    is_peak &= (cycles >= _FEWEST_CYCLES) & ~_are_aliased(places / n_bins, cycles)
    if not is_peak.any():
        return None
    return float(span * n_bins / (n_bins - 1) / cycles[np.where(is_peak, power, 0).argmax()])


def _are_aliased(places: Floats, cycles: Floats) -> NDArray[np.bool_]:
    """For each number of cycles: whether visits at these places in [0, 1) have a rhythm at which a
    slower wave looks the same. Bins as coarse as the periodogram's would blur that rhythm."""
    n_bins = _FINER * round(2 * cycles[-1])
    counts = np.bincount((places * n_bins + _OFF_CENTRE).astype(np.int64))
    window = np.abs(np.fft.rfft(counts, _OVERSAMPLING * n_bins)) / len(places)
    rhythms = np.flatnonzero(window > _IN_PHASE) / _OVERSAMPLING
    return rhythms.searchsorted(cycles) < rhythms.searchsorted(_ALIASED_WITHIN * cycles)
