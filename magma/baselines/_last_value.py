"""The last value seen, with a random walk's intervals."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from .. import DataWarning, Forecast, Magma
from .._data.lone import is_nameless
from .._data.ragged import Floats
from ._base import NO_MEAN_PROCESS, Baseline, Rows, Ruler, output_moments

_PAIRS_FOR_EACH_LAG = 100_000


class LastValue(Baseline):
    """Repeats the last value observed at or before each input; before the first, the first.

    The variance is that of a random walk seen with noise: 2 · noise_variance_, plus
    step_variance_ times the distance from that observation along the first input column. An
    individual without observations gets the mean and variance of all the training outputs.

    Attributes
    ----------
    noise_variance_ : float
        The variance of the noise on each observation.
    step_variance_ : float
        The walk's, for each unit of input; for each day, with dates or durations.
    id_col_, input_col_, output_col_ : column names
        As given to `fit`.

    Examples
    --------
    >>> import magma
    >>> table = {"ID": [1, 1], "Input": [0, 1], "Output": [5, 7]}
    >>> model = magma.baselines.LastValue().fit(table)
    >>> model.predict({"ID": [1], "Input": [3]}).mean.tolist()
    [7.0]
    """

    def predict(self, at: Any, given: Any = None, *, include_noise: bool = True) -> Forecast:
        layout = self._model.predict(at, given)
        ids, x = layout.ids, self._ruler.measure(layout.inputs)[:, 0]
        mean, variance = np.full(len(x), self._mean), np.full(len(x), self._variance)
        tables = [self._rows]
        schema = self._schema
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            if observed := schema.given(given, schema.targets(at).ids):
                tables.append(Rows.decoded(schema, observed[0]))
                if is_nameless(observed[0].ids):
                    ids = observed[0].ids.values.repeat(len(x))
        for rows in tables:
            places = rows.ids.find(ids)
            known, seen = places >= 0, self._ruler.measure(rows.inputs)[:, 0]
            last = _last_rows(rows.owners, seen, places[known], x[known])
            mean[known] = rows.outputs[last]
            drift = self.step_variance_ * np.abs(x[known] - seen[last])
            variance[known] = 2 * self.noise_variance_ + drift
        if not include_noise:
            variance = np.maximum(variance - self.noise_variance_, 0)
        return layout.with_moments(mean, variance)

    def _prepare(self, rows: Rows) -> Magma:
        self._rows, self._ruler = rows, Ruler.of(rows)
        self._mean, self._variance = output_moments(rows)
        x, y = self._ruler.measure(rows.inputs)[:, 0], rows.outputs
        first, second = _pairs(rows.owners)
        squares = (y[second] - y[first]) ** 2 if len(first) else np.array([2 * self._variance])
        gaps = x[second] - x[first] if len(first) else np.zeros(1)
        self.noise_variance_, self.step_variance_ = _fit_random_walk(
            gaps, np.maximum(squares, 1e-12 * self._variance)
        )
        return Magma(NO_MEAN_PROCESS, NO_MEAN_PROCESS, optimize=False, n_threads=1)


def _last_rows(owners: Any, inputs: Floats, wanted_owners: Any, wanted_inputs: Floats) -> Any:
    """Among sorted rows, each wanted owner's last at or before its input, or else its first."""
    # Complex numbers sort by their real part, and then by their imaginary part.
    after = np.searchsorted(owners + 1j * inputs, wanted_owners + 1j * wanted_inputs, side="right")
    return np.maximum(after - 1, np.searchsorted(owners, wanted_owners))


def _pairs(owners: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Rows of one individual that are 1, 2, 4, … apart, since forecasts look near and far."""
    firsts, seconds = [], []
    for power in range(int(np.bincount(owners).max()).bit_length()):
        lag = 1 << power
        rows = np.flatnonzero(owners[lag:] == owners[:-lag])
        rows = rows[:: 1 + len(rows) // _PAIRS_FOR_EACH_LAG]
        firsts.append(rows)
        seconds.append(rows + lag)
    return np.concatenate(firsts), np.concatenate(seconds)


def _fit_random_walk(gaps: Floats, squares: Floats) -> tuple[float, float]:
    """The noise and step variances under which differences with these squares are likeliest."""
    if not gaps.any():
        return float(squares.mean()) / 2, 0.0
    unit = float(gaps.mean())

    def deviance(log_ratio: float) -> float:
        shape = np.exp(log_ratio) + gaps / unit
        return float(np.log(shape).mean() + np.log((squares / shape).mean()))

    ratio = float(np.exp(minimize_scalar(deviance, bounds=(-12, 12), method="bounded").x))
    scale = float((squares / (ratio + gaps / unit)).mean())
    return scale * ratio / 2, scale / unit
