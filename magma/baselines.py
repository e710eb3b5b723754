"""Simpler models with the `fit` and `predict` of `Magma`, to show what it gains on your data.

>>> import magma
>>> table = magma.simulate(10, 8).data
>>> magma.evaluate(magma.baselines.LastValue().fit(table[:56]), table[56:]).mse > 0
True
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from scipy.optimize import minimize_scalar

from . import DataWarning, Forecast, Magma, NotFittedError
from ._data.ids import Ids
from ._data.panel import Panel
from ._data.ragged import owners as owners_of
from ._data.schema import Schema
from .kernels import EQ, Constant, Kernel, parse_kernel

__all__ = ["LastValue", "SingleTaskGP", "SplineMeanGP"]

Floats = NDArray[np.float64]

_NO_MEAN_PROCESS = Constant(0.0, fixed="variance")
# Prior variances, as multiples of the outputs', that leave the matter to the data.
_LEVEL_BREADTH = 100.0
_SPLINE_BREADTH = 1e3
_PAIRS_FOR_EACH_LAG = 100_000


class _Rows(NamedTuple):
    """A table of observations, sorted by ID and then by input."""

    ids: Ids
    owners: NDArray[np.int64]
    inputs: pd.DataFrame
    outputs: Floats

    @classmethod
    def of(cls, data: Any, columns: Schema) -> _Rows:
        # The wrapped model reads the same table, and one warning about its rows is enough.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return cls.decoded(*columns.learn(data))

    @classmethod
    def decoded(cls, schema: Schema, panel: Panel) -> _Rows:
        return cls(
            panel.ids, owners_of(panel.counts), pd.DataFrame(schema.decode(panel.x)), panel.y
        )


class _Baseline:
    """A `Magma` without a mean process reads the tables, and lays out the forecasts."""

    _fitted: Magma | None = None

    def fit(
        self,
        data: Any,
        *,
        id_col: Hashable | Sequence[Hashable] = "ID",
        input_col: Hashable | Sequence[Hashable] = "Input",
        output_col: Hashable = "Output",
    ) -> Self:
        """Learn from a table of observations, as `Magma.fit` does.

        Parameters
        ----------
        data : table
            One row for each observation.
        id_col, input_col, output_col : column names
            `id_col` and `input_col` may be lists. Later calls use the same names.

        Returns
        -------
        self

        Examples
        --------
        >>> import magma
        >>> table = {"ID": [1, 1], "Input": [0, 1], "Output": [5, 7]}
        >>> model = magma.baselines.LastValue().fit(table)
        >>> model.output_col_
        'Output'
        """
        names: dict[str, Any] = {"id_col": id_col, "input_col": input_col, "output_col": output_col}
        self._fitted = self._prepare(_Rows.of(data, Schema.named(**names))).fit(data, **names)
        return self

    def predict(self, at: Any, given: Any = None, *, include_noise: bool = True) -> Forecast:
        """Forecast individuals, by the rules of `Magma.predict`.

        Parameters
        ----------
        at : table or array
            IDs and inputs, or inputs for each individual in `given`.
        given : table, optional
            Observations, with the columns of the training table.
        include_noise : bool, default True
            Whether to forecast new observations, or the curve beneath them.

        Returns
        -------
        Forecast

        Examples
        --------
        >>> import magma
        >>> table = {"ID": [1, 1], "Input": [0, 1], "Output": [5, 7]}
        >>> model = magma.baselines.LastValue().fit(table)
        >>> model.predict({"ID": [1], "Input": [3]}).mean.tolist()
        [7.0]
        """
        return self._model.predict(at, given, include_noise=include_noise)

    @property
    def id_col_(self) -> Any:
        """The name of the ID column, or a list of several."""
        return self._model.id_col_

    @property
    def input_col_(self) -> Any:
        """The name of the input column, or a list of several."""
        return self._model.input_col_

    @property
    def output_col_(self) -> Hashable:
        """The name of the output column."""
        return self._model.output_col_

    @property
    def _model(self) -> Magma:
        if self._fitted is None:
            raise NotFittedError(f"this {type(self).__name__} has not been fitted: call fit first")
        return self._fitted

    def _prepare(self, rows: _Rows) -> Magma:
        """The model to fit, given its training rows."""
        raise NotImplementedError


class SingleTaskGP(_Baseline):
    """An ordinary GP for each individual alone, with its own maximum-likelihood parameters.

    The training data, which may be one individual, only set the scales, the starting values and
    the centre of the broad prior on each individual's level.

    Parameters
    ----------
    kernel : Kernel or str, optional
        By default ``EQ()``.
    prior_mean : float or callable, optional
        A known mean; the paper's single-task GP has 0. By default each individual has its own
        unknown constant level.
    n_threads : int, optional
        By default, all that the process may use.

    Attributes
    ----------
    id_col_, input_col_, output_col_ : column names
        As given to `fit`.

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> magma.baselines.SingleTaskGP().fit(table).predict([9, 10], given=table[:5])
    <Forecast of 2 points for 1 individual>
    """

    def __init__(
        self,
        kernel: Kernel | str | None = None,
        *,
        prior_mean: float | Callable[[Any], Any] | None = None,
        n_threads: int | None = None,
    ) -> None:
        self.kernel, self.prior_mean, self.n_threads = kernel, prior_mean, n_threads

    def _prepare(self, rows: _Rows) -> Magma:
        kernel = parse_kernel(self.kernel) if isinstance(self.kernel, str) else self.kernel or EQ()
        prior_mean = self.prior_mean
        if prior_mean is None:
            prior_mean, variance = _output_moments(rows)
            kernel += Constant(_LEVEL_BREADTH * variance, fixed="variance")
        return Magma(
            kernel,
            _NO_MEAN_PROCESS,
            prior_mean=prior_mean,
            hyperparameters="individual",
            shrinkage=False,
            n_threads=self.n_threads,
        )


class SplineMeanGP(_Baseline):
    """A cubic B-spline mean without uncertainty, plus a GP for each individual.

    This is the GPFDA model (Shi et al., 2007), on any grid. The individuals share their kernel's
    parameters, which maximise the restricted likelihood, and the spline is the generalised
    least-squares fit. Its knots are quantiles of the distinct inputs, and beyond them it is flat.
    With several input columns, the mean is a sum of one spline for each.

    Parameters
    ----------
    kernel : Kernel or str, optional
        By default ``EQ()``. "auto" chooses it from the data.
    n_basis : int
        The number of B-splines. With fewer distinct inputs there is one for each, and below four
        the degree falls too.
    n_threads : int, optional
        By default, all that the process may use.

    Attributes
    ----------
    kernel_ : Kernel
        The individuals' fitted kernel.
    noise_variance_ : float
        The fitted variance of the noise.
    id_col_, input_col_, output_col_ : column names
        As given to `fit`.

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> model = magma.baselines.SplineMeanGP(n_basis=6).fit(table)
    >>> model.predict([9, 10], given=table[:5])
    <Forecast of 2 points for 1 individual>
    """

    def __init__(
        self, kernel: Kernel | str | None = None, *, n_basis: int = 12, n_threads: int | None = None
    ) -> None:
        self.kernel, self.n_basis, self.n_threads = kernel, n_basis, n_threads

    def mean_process(self, inputs: Any) -> Forecast:
        """The spline.

        Parameters
        ----------
        inputs : array or table
            Where to evaluate it.

        Returns
        -------
        Forecast
            Its variance is 0.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> model = magma.baselines.SplineMeanGP(n_basis=6).fit(table)
        >>> model.mean_process([2, 5]).var.tolist()
        [0.0, 0.0]
        """
        return self._model.mean_process(inputs)

    @property
    def kernel_(self) -> Kernel:
        """The individuals' fitted kernel."""
        return self._model.kernel_

    @property
    def noise_variance_(self) -> float:
        """The fitted variance of the noise."""
        return self._model.noise_variance_

    def _prepare(self, rows: _Rows) -> Magma:
        if not isinstance(self.n_basis, Integral) or self.n_basis < 1:
            raise ValueError(f"n_basis must be an integer from 1, not {self.n_basis!r}")
        ruler, (centre, variance) = _Ruler.of(rows), _output_moments(rows)
        x = ruler.measure(rows.inputs)
        basis = _SplineBasis.of(x, self.n_basis)
        # Under a broad prior on the coefficients, the posterior mean is the least-squares fit.
        flexible = Magma(
            self.kernel or EQ(),
            _SplineKernel(basis, _SPLINE_BREADTH * variance),
            prior_mean=centre,
            max_nodes=2 * self.n_basis * x.shape[1],  # the kernel's rank, with room to spare
            n_threads=self.n_threads,
        )
        table = {"ID": rows.owners, **dict(enumerate(x.T)), "Output": rows.outputs}
        flexible.fit(table, input_col=range(x.shape[1]))
        probes = basis.probes()
        coefficients = np.linalg.lstsq(basis(probes), flexible.mean_process(probes).mean)[0]
        return Magma(
            flexible.kernel_,
            _NO_MEAN_PROCESS,
            noise_variance=flexible.noise_variance_,
            prior_mean=_Spline(ruler, basis, coefficients),
            optimize=False,
            n_threads=self.n_threads,
        )


class LastValue(_Baseline):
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
        schema = self._model._schema
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            if observed := schema.given(given):
                tables.append(_Rows.decoded(schema, observed[0]))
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

    def _prepare(self, rows: _Rows) -> Magma:
        self._rows, self._ruler = rows, _Ruler.of(rows)
        self._mean, self._variance = _output_moments(rows)
        x, y = self._ruler.measure(rows.inputs)[:, 0], rows.outputs
        first, second = _pairs(rows.owners)
        squares = (y[second] - y[first]) ** 2 if len(first) else np.array([2 * self._variance])
        gaps = x[second] - x[first] if len(first) else np.zeros(1)
        self.noise_variance_, self.step_variance_ = _fit_random_walk(
            gaps, np.maximum(squares, 1e-12 * self._variance)
        )
        return Magma(_NO_MEAN_PROCESS, _NO_MEAN_PROCESS, optimize=False, n_threads=1)


@dataclass(frozen=True)
class _Ruler:
    """Turns inputs into floats. Time is counted in days, as the kernels count it."""

    origins: tuple[Any, ...]  # for each column: a date, a duration, or None for numbers

    @classmethod
    def of(cls, rows: _Rows) -> _Ruler:
        def origin(column: pd.Series) -> Any:
            if column.dtype.kind == "M":
                return column.min()
            return pd.Timedelta(0) if column.dtype.kind == "m" else None

        return cls(tuple(origin(column) for _, column in rows.inputs.items()))

    def measure(self, inputs: Any) -> Floats:
        """(n, d), from a frame or an array of inputs."""
        columns = pd.DataFrame(inputs).infer_objects().items()
        measured = [
            column if origin is None else (column - origin) / pd.Timedelta(days=1)
            for (_, column), origin in zip(columns, self.origins, strict=True)
        ]
        return np.column_stack(measured).astype(np.float64)


@dataclass(frozen=True, eq=False)
class _SplineBasis:
    """The B-splines of each input column, side by side."""

    splines: tuple[BSpline, ...]
    breaks: tuple[Floats, ...]

    @classmethod
    def of(cls, x: Floats, n_basis: int) -> _SplineBasis:
        splines, breaks = [], []
        for column in x.T:
            distinct = np.unique(column)
            size = min(n_basis, len(distinct))
            degree = min(3, size - 1)
            # These are the knots of an interpolating spline through evenly ranked inputs, so
            # the data determine every coefficient.
            sites = np.quantile(distinct, np.linspace(0, 1, size))
            ends = distinct[[0, -1]] if len(distinct) > 1 else np.array([-1e60, 1e60])
            knots = np.concatenate([ends[:1], sites[2:-2], ends[1:]])
            splines.append(BSpline(np.pad(knots, degree, mode="edge"), np.eye(size), degree))
            breaks.append(sites)
        return cls(tuple(splines), tuple(breaks))

    def __call__(self, x: Floats) -> Floats:
        parts = zip(self.splines, self.breaks, x.T, strict=True)
        return np.hstack([spline(np.clip(t, sites[0], sites[-1])) for spline, sites, t in parts])

    def probes(self) -> Floats:
        """Inputs whose values determine a sum of the splines."""
        corner = np.array([sites[0] for sites in self.breaks])
        axes = np.eye(len(corner), dtype=bool)
        pairs = zip(axes, self.breaks, strict=True)
        return np.vstack([np.where(axis, sites[:, None], corner) for axis, sites in pairs])


class _SplineKernel(Kernel):
    """The covariance of a spline with independent coefficients of a fixed variance."""

    parameters = ("variance",)
    variance: float

    def __init__(self, basis: _SplineBasis, variance: float) -> None:
        super().__init__(variance, fixed="variance")
        self.basis = basis

    def matrix(self, a: Floats, b: Floats) -> Floats:
        return self.variance * self.basis(a) @ self.basis(b).T


@dataclass(frozen=True, eq=False)
class _Spline:
    ruler: _Ruler
    basis: _SplineBasis
    coefficients: Floats

    def __call__(self, inputs: Any) -> Floats:
        x = self.ruler.measure(inputs)
        blocks = np.array_split(x, 1 + len(x) // 100_000)  # the basis is much larger than x
        return np.concatenate([self.basis(block) @ self.coefficients for block in blocks])


def _output_moments(rows: _Rows) -> tuple[float, float]:
    """The mean and the variance. Constant outputs take their size for a spread."""
    mean, variance = float(rows.outputs.mean()), float(rows.outputs.var())
    return mean, variance if variance > (1e-14 * mean) ** 2 else mean**2 or 1.0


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
