"""The result of a forecast."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._data import ids as id_arrays
from .._data.axes import as_outputs
from .._data.frames import Frame
from .._data.outcomes import read_labelled
from .._data.ragged import Floats, starts_of
from .._data.schema import Schema
from .._errors import DataError, warn
from .._model.transforms import Transform
from .._passes.workers import Workers
from .._predict import whole_curves
from .._predict.batches import SortedRows
from .._predict.distribution import Blend, Distribution
from .._predict.draws import MOST_SAMPLES, Sampling, default_samples
from .._predict.mixtures import Mixture
from .._predict.slopes import Distributions, Steps, slopes
from .arguments import as_generator, whole_number
from .layout import Layout
from .notebook import MOST_ROWS, forecast_html

# Up to so many individuals, the default kernel's rough term is assumed more than it is estimated.
# With more, a slope's peak needs no allowance for a smoother curve: roughness already widens each
# slope's own interval, and the two together would cover over 99%.
_MOST_FITTED_FOR_SMOOTHER_SLOPES = 30


class Forecast:
    """Predictive distributions, one for each row, in the user's units.

    They are Gaussian for the plain model, skewed under a transform, and mixtures with clusters,
    individual parameters or scales, and `AutoMagma`. Under another likelihood they are those of
    the real outcome, such as a count, whose `log_density` is a log probability. A model's
    `predict`, `mean_process` and `difference` make them.

    What concerns one row at a time is exact. `peak`, `crossing` and a simultaneous `interval`
    concern an individual's whole curve, and come from seeded joint draws.

    In the shapes below, T is the number of rows, and K the number of clusters.

    Where few individuals leave the hyper-parameters uncertain, Student's t takes the Gaussian's
    place. The mean, the variance and the covariance then stay those at the estimated parameters,
    so `std` is a standard error, and an interval is wider than 1.96 of them on each side.

    Attributes
    ----------
    ids : array (T,)
        Each row's individual, as it was given; None where there is none.
    inputs : array (T,), or (T, d) for several input columns
        Each row's inputs.
    mean, var, std : array (T,)
        Each row's mean, variance and standard deviation.
    memberships : array (T, K)
        The probability that each row's individual is in each cluster.
    id_col, input_col, output_col : column names
        Those of the model.

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> forecast = magma.Magma("eq").fit(table).predict([2, 5, 8], given=table[:16])
    >>> forecast
    <Forecast of 6 points for 2 individuals>
    >>> forecast.ids.tolist()
    [1, 1, 1, 2, 2, 2]
    """

    def __init__(self, layout: Layout, blend: Distributions, n_clusters: int = 1) -> None:
        self._layout = layout
        self._blend = blend
        self._n_clusters = n_clusters

    def __len__(self) -> int:
        return len(self._layout.owners)

    def __repr__(self) -> str:
        count = self._n_individuals
        points = f"{len(self):,} point{'s' * (len(self) != 1)}"
        return f"<Forecast of {points} for {count:,} individual{'s' * (count != 1)}>"

    def _repr_html_(self) -> str:
        # Only the individuals in the first rows are worked out, since there may be millions.
        owners = self._layout.owners[:MOST_ROWS]
        results = np.empty((4, len(owners)))
        for individual in np.unique(owners).tolist():
            own = self._of_one(individual)
            is_shown = owners == individual
            columns = np.array([own.mean, own.std, *own.interval()])
            results[:, is_shown] = columns[:, : is_shown.sum()]
        return forecast_html(repr(self).strip("<>"), self._layout, results)

    @property
    def id_col(self) -> Any:
        """The name of the ID column, or a list of several."""
        return copy.copy(self._schema.id_col)

    @property
    def input_col(self) -> Any:
        """The name of the input column, or a list of several."""
        return self._layout.schema.input_col

    @property
    def output_col(self) -> Hashable:
        """The name of the output column."""
        return self._layout.schema.output_col

    @cached_property
    def ids(self) -> NDArray[Any]:
        """(T,): each row's individual; a tuple with several ID columns, and None for nobody."""
        individuals = self._layout.individuals
        return np.full(len(self), None) if individuals is None else individuals[self._layout.owners]

    @cached_property
    def inputs(self) -> NDArray[Any]:
        """(T,), or (T, d) for several columns: each row's inputs."""
        return self._layout.schema.decode_array(self._layout.x.copy())  # `cov` needs its own

    @property
    def mean(self) -> Floats:
        """(T,): each row's mean."""
        return self._moments[0]

    @property
    def var(self) -> Floats:
        """(T,): each row's variance."""
        return self._moments[1]

    @cached_property
    def std(self) -> Floats:
        """(T,): each row's standard deviation."""
        return np.sqrt(self.var)

    @cached_property
    def memberships(self) -> Floats:
        """(T, K): the probability that each row's individual is in each cluster."""
        member = self._blend.members[0]
        belongs = member.mixture.clusters[:, None] == np.arange(self._n_clusters)
        return (member.probabilities.T @ belongs)[self._layout.owners]

    def cluster(self, cluster: int) -> Forecast:
        """The forecast if every individual were known to be in one cluster.

        Parameters
        ----------
        cluster : int
            The cluster's number, counted from 0.

        Returns
        -------
        Forecast

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(20, 8, n_clusters=2, separation=5).data
        >>> model = magma.MagmaClust(2, "eq").fit(table)
        >>> model.predict([5]).cluster(1).memberships.tolist()
        [[0.0, 1.0]]
        """
        clusters = self._blend.members[0].mixture.clusters
        if not (clusters == cluster).any():
            known = np.unique(clusters).tolist()
            why = ", which ended up empty" if cluster in range(self._n_clusters) else ""
            raise ValueError(f"cluster must be one of {known}, not {cluster!r}{why}")
        return Forecast(self._layout, self._blend.in_cluster(cluster), self._n_clusters)

    def select(self, id: Hashable | None = None) -> Forecast:
        """One individual's rows.

        Parameters
        ----------
        id : optional
            The individual's ID. It is needed if there are several individuals.

        Returns
        -------
        Forecast

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> forecast = magma.Magma("eq").fit(table).predict([2, 5, 8], given=table[:16])
        >>> forecast.select(2).ids.tolist()
        [2, 2, 2]
        """
        return self._of_one(self._find(id))

    def quantile(self, q: ArrayLike) -> Floats:
        """Each row's quantiles.

        Parameters
        ----------
        q : float or array
            Probabilities between 0 and 1, such as 0.5 for the median.

        Returns
        -------
        ndarray
            (T,) for one probability, and (len(q), T) for several.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> forecast = magma.Magma("eq").fit(table).predict([2, 5, 8], given=table[:16])
        >>> forecast.quantile([0.1, 0.9]).shape
        (2, 6)
        """
        levels = np.asarray(q, dtype=np.float64)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"q must lie strictly between 0 and 1, not {q!r}")
        with np.errstate(over="ignore"):
            found = self._blend.quantiles(levels.ravel().tolist())
        return self._finite(np.reshape(found, (*levels.shape, -1)))

    def cdf(self, values: ArrayLike) -> Floats:
        """Each row's chance of a value or less. Times 100, that is the value's centile.

        Parameters
        ----------
        values : float or array (T,)
            One value of the output, or one for each row. Times such as ``"1:02.35"`` are seconds.

        Returns
        -------
        ndarray (T,)

        Examples
        --------
        >>> import magma
        >>> forecast = magma.Magma("eq").fit(magma.simulate(10, 8).data).predict([2, 5])
        >>> forecast.cdf(forecast.quantile(0.9)).round(6)
        array([0.9, 0.9])
        """
        with np.errstate(over="ignore"):
            return self._blend.tail(self._outputs(values, "values"), 1)

    def interval(
        self,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        n_samples: int | None = None,
        random_state: Any = 0,
    ) -> tuple[Floats, Floats]:
        """Each row's central credible interval, or a band for each individual's whole curve.

        Parameters
        ----------
        level : float, default 0.95
            The probability within each interval, or within the band.
        simultaneous : bool, default False
            Whether to give a band, which holds all of an individual's rows at once.
        n_samples : int, optional
            The number of joint draws of each individual, up to 65,536. The default is 16,384 for a
            few individuals, and falls to 256 for thousands.
        random_state : int, generator or None, default 0
            The seed of those draws.

        Returns
        -------
        lower, upper : ndarray (T,)

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> forecast = magma.Magma("eq").fit(table).predict([2, 5, 8], given=table[:16])
        >>> lower, upper = forecast.interval(0.8)
        >>> bool((lower < upper).all())
        True
        """
        _check_level(level)
        if not simultaneous:
            lower, upper = self.quantile([(1 - level) / 2, (1 + level) / 2])
            return lower, upper
        rows = self._sorted_rows
        sampling = _sampling(rows, n_samples, random_state, 1 - level)
        with np.errstate(over="ignore", invalid="ignore"), Workers(1):
            lower, upper = whole_curves.band(self._blend, rows, level, sampling)
        return self._finite(lower), self._finite(upper)

    def slope(self, *, n_samples: int | None = None, random_state: Any = 0) -> Forecast:
        """The rate of change between each individual's consecutive inputs, at their midpoints.

        The inputs set the window, so even a rough curve has a slope. With noise, it is the rate
        between two measurements: for that of the curve, forecast with ``include_noise=False``.

        It is exact without a transform. Under a transform or another likelihood its mean is exact,
        and the rest comes from seeded draws. Under a logarithm or a power, most quantiles come
        from an expansion that is more accurate than they are.

        Parameters
        ----------
        n_samples : int, optional
            The number of joint draws of each individual, up to 65,536. The default is 16,384 for a
            few individuals, and falls to 256 for thousands.
        random_state : int, generator or None, default 0
            The seed of those draws.

        Returns
        -------
        Forecast
            One row fewer for each individual, in the order of the inputs. Its unit is the output's
            for each unit of the input, or for each day if the inputs are dates or durations.

        Raises
        ------
        DataError
            If an individual has only one input, or has one twice, or if there are several input
            columns.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> model = magma.Magma("eq").fit(table)
        >>> curves = model.predict([2, 5, 8], given=table[:16], include_noise=False)
        >>> curves.slope().inputs.tolist()
        [3.5, 6.5, 3.5, 6.5]
        """
        self._layout.require_one_input("slope")
        rows = self._sorted_rows
        steps = Steps.of(rows, self._layout.owners)
        layout = self._layout.of_slopes(rows, steps)
        with Workers(1):
            found = slopes(self._blend, rows, steps, _sampling(rows, n_samples, random_state))
        return Forecast(layout, found, self._n_clusters)

    def peak(
        self,
        lowest: bool = False,
        *,
        level: float = 0.95,
        n_samples: int | None = None,
        random_state: Any = 0,
    ) -> Any:
        """Where each individual's curve is highest among the forecast's inputs, and how high.

        With noise, it is the highest measurement: for the peak of the curve, forecast with
        ``include_noise=False``. Of equal values, the first counts. An interval that reaches the
        first or the last input means that the peak may lie beyond it.

        Where few individuals leave the hyper-parameters uncertain, a curve may be smoother than its
        draws are, and so peak lower. The height's interval then allows for any smoothness, by the
        method of Imbens and Manski (2004); a slope's does so with up to 30 individuals. `mean` has
        no such allowance, and may be too extreme.

        Parameters
        ----------
        lowest : bool, default False
            Whether to find the lowest point in place of the highest.
        level : float, default 0.95
            The probability within each interval.
        n_samples : int, optional
            The number of joint draws of each individual, up to 65,536. The default is 16,384 for a
            few individuals, and falls to 256 for thousands.
        random_state : int, generator or None, default 0
            The seed of those draws.

        Returns
        -------
        table
            A row for each individual, with its ID. `at` is the median of the peak's input, between
            `at_lower` and `at_upper`. `mean` is its expected height, between `lower` and `upper`.

        Raises
        ------
        DataError
            If there are several input columns.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> model = magma.Magma("eq").fit(table)
        >>> curves = model.predict([2, 5, 8], given=table[:16], include_noise=False)
        >>> list(curves.peak())
        ['ID', 'at', 'at_lower', 'at_upper', 'mean', 'lower', 'upper']
        """
        _check_level(level)
        self._layout.require_one_input("peak")
        rows = self._sorted_rows
        sampling = _sampling(rows, n_samples, random_state, 1 - level)
        with np.errstate(over="ignore", invalid="ignore"), Workers(1):
            found = whole_curves.peaks(
                self._blend, rows, bool(lowest), level, sampling, self._may_be_smoother
            )
        firsts = rows.order[starts_of(rows.counts)]
        return self._layout.table_of_peaks(firsts, found.rows, self._finite(found.heights))

    def crossing(
        self,
        value: ArrayLike,
        below: bool = False,
        *,
        n_samples: int | None = None,
        random_state: Any = 0,
    ) -> Floats:
        """Each row's chance that its individual has reached a value, there or at an earlier input.

        Only the forecast's own inputs count, and not the rows that it was conditioned on.

        With noise, the inputs count as occasions of measurement. Each is another try, so more of
        them give a greater chance: forecast at the races or visits that will really take place.
        With ``include_noise=False`` it is the chance that the curve beneath them gets there, which
        settles as the inputs get closer, though slowly if the curve is rough.

        Parameters
        ----------
        value : float or array (T,)
            One value of the output, or one for each row. Times such as ``"1:02.35"`` are seconds.
        below : bool, default False
            Whether the output is to be that value or less, in place of that value or more.
        n_samples : int, optional
            The number of joint draws of each individual, up to 65,536. The default is 16,384 for a
            few individuals, and falls to 256 for thousands.
        random_state : int, generator or None, default 0
            The seed of those draws.

        Returns
        -------
        ndarray (T,)

        Raises
        ------
        DataError
            If there are several input columns.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> model = magma.Magma("eq").fit(table)
        >>> curves = model.predict([2, 5, 8], given=table[:16], include_noise=False)
        >>> chances = curves.select(1).crossing(curves.mean[0])
        >>> round(float(chances[0]), 6), bool(chances[0] <= chances[1] <= chances[2])
        (0.5, True)
        """
        self._layout.require_one_input("crossing")
        values = self._outputs(value, "value")
        rows = self._sorted_rows
        sampling = _sampling(rows, n_samples, random_state)
        with np.errstate(over="ignore"), Workers(1):
            return whole_curves.crossings(self._blend, rows, values, bool(below), sampling)

    def log_density(self, y: ArrayLike) -> Floats:
        """Each row's log density at a value of the output.

        Parameters
        ----------
        y : float or array (T,)
            One value, or one for each row. Times such as ``1:02.35`` are seconds, as in a table.

        Returns
        -------
        ndarray (T,)

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> forecast = magma.Magma("eq").fit(table).predict([2, 5, 8], given=table[:16])
        >>> forecast.log_density(forecast.mean).shape
        (6,)
        """
        return self._blend.log_density(self._outputs(y))

    def crps(self, y: ArrayLike) -> Floats:
        """Each row's continuous ranked probability score for a value of the output.

        It is a proper score in the outputs' units, and lower is better. For a forecast with no
        spread it is the absolute error.

        Parameters
        ----------
        y : float or array (T,)
            One value, or one for each row.

        Returns
        -------
        ndarray (T,)

        References
        ----------
        Gneiting and Raftery, Journal of the American Statistical Association 102 (2007).

        Examples
        --------
        >>> import magma
        >>> forecast = magma.Magma("eq").fit(magma.simulate(10, 8).data).predict([5])
        >>> forecast.with_moments(mean=0, var=1).crps(0).round(4)
        array([0.2337])
        """
        values = self._outputs(y)
        is_finite = np.isfinite(values)
        with np.errstate(over="ignore", invalid="ignore"):
            scores = self._finite(self._blend.crps(np.where(is_finite, values, 0)))
        return np.where(is_finite, scores, np.inf)

    def cov(self, id: Hashable | None = None) -> Floats:
        """The covariance among one individual's rows, of which there may be 10,000.

        Parameters
        ----------
        id : optional
            The individual's ID. It is needed if there are several individuals.

        Returns
        -------
        ndarray (n, n)

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> forecast = magma.Magma("eq").fit(table).predict([2, 5, 8], given=table[:16])
        >>> forecast.cov(1).shape
        (3, 3)
        """
        individual = self._find(id)
        rows = np.flatnonzero(self._layout.owners == individual)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._finite(self._blend.covariance(individual, rows))

    def sample(self, n: int = 1, random_state: Any = None) -> Floats:
        """Random draws.

        Each is a whole curve of each individual, from one cluster. Different individuals are drawn
        independently.

        Parameters
        ----------
        n : int, default 1
            The number of draws.
        random_state : int, generator or None
            The seed of the draws. With None, they differ each time.

        Returns
        -------
        ndarray (n, T)

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> forecast = magma.Magma("eq").fit(table).predict([2, 5, 8], given=table[:16])
        >>> forecast.sample(100, random_state=0).shape
        (100, 6)
        """
        if not isinstance(n, int | np.integer) or n < 1:
            raise ValueError(f"n must be a positive integer, not {n!r}")
        with np.errstate(over="ignore"), Workers(1) as workers:
            draws = self._blend.sample(int(n), as_generator(random_state), workers)
        return self._finite(np.ascontiguousarray(draws.T))

    def to_frame(self, level: float = 0.95) -> Any:
        """The forecasts as a table.

        Parameters
        ----------
        level : float, default 0.95
            The probability within each interval.

        Returns
        -------
        table
            IDs, inputs, mean, std, lower and upper, in the kind of frame given as `at`, else as
            `given`, else to `fit`. It keeps the values, types and pandas index of `at`, so it
            assigns and joins back.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> forecast = magma.Magma("eq").fit(table).predict([2, 5, 8], given=table[:16])
        >>> list(forecast.to_frame())
        ['ID', 'Input', 'mean', 'std', 'lower', 'upper']
        """
        layout = self._layout
        lower, upper = self.interval(level)
        results = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        keys = layout.keys.tile(len(self) // layout.copies, layout.copies)
        ids = None if layout.individuals is None else self.ids
        return layout.schema.results(keys, ids, layout.x, results, layout.dtypes)

    def with_moments(self, mean: ArrayLike, var: ArrayLike) -> Forecast:
        """Independent Gaussians for the same rows: how your own model can return a `Forecast`.

        Questions about whole curves, such as `crossing`, take its rows as independent too.

        Parameters
        ----------
        mean, var : float or array (T,)
            Their means and variances.

        Returns
        -------
        Forecast

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> forecast = magma.Magma("eq").fit(table).predict([2, 5, 8], given=table[:16])
        >>> forecast.with_moments(0, 4).std.tolist()
        [2.0, 2.0, 2.0, 2.0, 2.0, 2.0]
        """
        means = np.broadcast_to(np.array(mean, float), (1, len(self)))
        variances = np.broadcast_to(np.array(var, float), (1, len(self)))
        if not (np.isfinite(means).all() and np.isfinite(variances).all() and variances.min() >= 0):
            raise ValueError("mean and var must be finite, and var must not be negative")
        log_odds = np.zeros((1, self._n_individuals))
        mixture = Mixture(means, variances, log_odds, np.zeros(1, dtype=np.int64))
        independent = Distribution(mixture, self._layout.owners, Transform(), source=None)
        return Forecast(self._layout, Blend((independent,)))

    @property
    def _schema(self) -> Schema:
        return self._layout.schema

    def _of_one(self, individual: int) -> Forecast:
        rows = np.flatnonzero(self._layout.owners == individual)
        narrowed = self._layout.of_one(individual, rows)
        return Forecast(narrowed, self._blend.select(individual, rows), self._n_clusters)

    def _curves(self) -> Forecast:
        """For a likelihood that is not Gaussian: the probabilities, rates or curves beneath."""
        if not isinstance(self._blend, Blend):
            return self
        members = tuple(member.curve for member in self._blend.members)
        layout = self._layout._replace(has_noise=False)
        return Forecast(layout, Blend(members, self._blend.weights), self._n_clusters)

    @property
    def _group(self) -> Any:
        """The first individual's group, or None if the model knows none for it."""
        groups = self._layout.groups
        if groups is None or groups[0] < 0:
            return None
        return self._schema.design.groups[groups[0]]

    @property
    def _n_individuals(self) -> int:
        return self._blend.members[0].mixture.log_odds.shape[1]

    @property
    def _may_be_smoother(self) -> bool:
        """Whether the fit may have taken noise for roughness. Measurements are alike either way."""
        if self._layout.has_noise:
            return False
        if self._layout.is_slope and self._layout.n_fitted > _MOST_FITTED_FOR_SMOOTHER_SLOPES:
            return False
        return any(member.marginals.df is not None for member in self._blend.members)

    @cached_property
    def _sorted_rows(self) -> SortedRows:
        return SortedRows.of(self._layout.owners, self._layout.x[:, 0])

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        member, *others = self._blend.members
        if not others and member.is_gaussian:
            return member.mixture.means[0], member.mixture.variances[0]
        with np.errstate(over="ignore", invalid="ignore"):
            mean, variance = self._blend.moments
        return self._finite(mean), self._finite(variance)

    def _outputs(self, y: ArrayLike, name: str = "y") -> Floats:
        """The argument of that name, as one output for each row."""
        frame = Frame({name: y if np.ndim(y) else [y]})
        labels = self._schema.design.labels
        if labels:
            column = read_labelled(frame, name, labels)
        else:
            column = frame.column(name, is_output=True)
        values = as_outputs(column, name)
        if values.shape not in ((1,), (len(self),)):
            raise DataError(
                f"{name} must hold one number or {len(self)}, not the shape {values.shape}"
            )
        values = np.broadcast_to(values, len(self))
        if np.isnan(values).any():
            raise DataError(f"{name} is missing in row {np.isnan(values).argmax()}")
        return values

    def _finite(self, values: Floats) -> Floats:
        if math.isfinite(values.sum()) or np.isfinite(values).all():
            return values
        warn(
            "some forecasts overflow when the transform is undone, and are infinite: they lie too "
            "far from the data to say anything",
            RuntimeWarning,
        )
        return np.where(np.isnan(values), np.inf, values)

    def _find(self, id: Hashable | None) -> int:
        """The place of the individual with that ID."""
        individuals = self._layout.individuals
        count = self._n_individuals
        if id is None:
            if count > 1:
                raise ValueError(f"the forecast holds {count} individuals: say which, by its id")
            return 0
        if individuals is not None:
            known, codes = id_arrays.encode(individuals)
            place = known.find(id_arrays.encode(id_arrays.objects([id]))[0].values)
            if len(place) and place[0] >= 0:
                return int((codes == place[0]).argmax())
        raise DataError(f"the forecast holds no individual {id_arrays.show(id)}")


def _check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, not {level!r}")


def _sampling(
    rows: SortedRows, n_samples: int | None, random_state: Any, tail: float = 1.0
) -> Sampling:
    """`tail` is the probability that an interval leaves out."""
    if n_samples is None:
        n_samples = default_samples(rows.counts, tail)
    n_samples = whole_number("n_samples", n_samples, 2, MOST_SAMPLES)
    if n_samples * tail < 2:
        raise ValueError(
            f"{n_samples:,} draws are too few to find an interval that leaves out only {tail:.2g}: "
            f"lower the level, or raise n_samples, which may be up to {MOST_SAMPLES:,}"
        )
    return Sampling(n_samples, int(as_generator(random_state).integers(2**63)))
