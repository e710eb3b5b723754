"""The result of a forecast."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._data import ids as id_arrays
from .._data.axes import as_outputs
from .._data.frames import Frame
from .._data.keys import Keys
from .._data.outcomes import read_labelled
from .._data.ragged import Floats, Ints
from .._data.schema import Schema
from .._errors import DataError, warn
from .._model.transforms import Transform
from .._passes.workers import Workers
from .._predict.distribution import Blend, Distribution
from .._predict.mixtures import Mixture
from .arguments import as_generator


class Layout(NamedTuple):
    """What each of a forecast's T rows stands for."""

    schema: Schema
    individuals: id_arrays.Values | None  # (M)
    owners: Ints  # (T): each row's individual
    x: Floats  # (T, d)
    keys: Keys  # of `at`
    copies: int = 1  # how often the rows of `at` are repeated: once for each given individual
    dtypes: dict[Hashable, Any] | None = None  # of the IDs, where they came from `given`
    groups: Ints | None = None  # (M): each individual's place among the model's groups, or −1


class Forecast:
    """Predictive distributions, one for each row, in the user's units.

    They are Gaussian for the plain model, skewed under a transform, and mixtures with clusters,
    individual parameters or scales, and `AutoMagma`. Under another likelihood they are those of
    the real outcome, such as a count, whose `log_density` is a log probability. Every method gives
    the exact quantity of that distribution. A model's `predict` and `mean_process` make them.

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

    def __init__(self, layout: Layout, blend: Blend, n_clusters: int = 1) -> None:
        self._layout, self._blend, self._n_clusters = layout, blend, n_clusters

    def __len__(self) -> int:
        return len(self._layout.owners)

    def __repr__(self) -> str:
        count = self._n_individuals
        return f"<Forecast of {len(self):,} points for {count:,} individual{'s' * (count != 1)}>"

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
            Counted from 0.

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
        member, *others = self._blend.members
        chosen = member.mixture.clusters == cluster
        if not chosen.any():
            known = np.unique(member.mixture.clusters).tolist()
            why = ", which ended up empty" if cluster in range(self._n_clusters) else ""
            raise ValueError(f"cluster must be one of {known}, not {cluster!r}{why}")
        log_odds = np.where(chosen[:, None], member.mixture.log_odds, -np.inf)
        member = replace(member, mixture=member.mixture._replace(log_odds=log_odds))
        return Forecast(
            self._layout, Blend((member, *others), self._blend.weights), self._n_clusters
        )

    def select(self, id: Hashable | None = None) -> Forecast:
        """One individual's rows.

        Parameters
        ----------
        id : optional
            Whose. It is needed if there are several individuals.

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
        individual, layout = self._find(id), self._layout
        rows, one = np.flatnonzero(layout.owners == individual), slice(individual, individual + 1)
        narrowed = layout._replace(
            individuals=None if layout.individuals is None else layout.individuals[one],
            owners=np.zeros(len(rows), dtype=np.int64),
            x=layout.x[rows],
            keys=layout.keys.take(rows % (len(self) // layout.copies)),
            copies=1,
            groups=None if layout.groups is None else layout.groups[one],
        )
        return Forecast(narrowed, self._blend.select(individual, rows), self._n_clusters)

    def quantile(self, q: ArrayLike) -> Floats:
        """Each row's quantiles.

        Parameters
        ----------
        q : float or array
            Probabilities in (0, 1).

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
            found = [self._blend.quantile(level) for level in levels.ravel().tolist()]
        return self._finite(np.reshape(found, (*levels.shape, -1)))

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Each row's central credible interval.

        Parameters
        ----------
        level : float, default 0.95
            The probability within each interval.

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
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, not {level!r}")
        lower, upper = self.quantile([(1 - level) / 2, (1 + level) / 2])
        return lower, upper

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
        finite = np.isfinite(values)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(
                finite, self._finite(self._blend.crps(np.where(finite, values, 0))), np.inf
            )

    def cov(self, id: Hashable | None = None) -> Floats:
        """The covariance among one individual's rows, of which there may be 10,000.

        Parameters
        ----------
        id : optional
            Whose. It is needed if there are several individuals.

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
        means, variances = (
            np.broadcast_to(np.array(a, float), (1, len(self))) for a in (mean, var)
        )
        if not (np.isfinite(means).all() and np.isfinite(variances).all() and variances.min() >= 0):
            raise ValueError("mean and var must be finite, and var must not be negative")
        log_odds = np.zeros((1, self._n_individuals))
        mixture = Mixture(means, variances, log_odds, np.zeros(1, dtype=np.int64))
        return Forecast(
            self._layout, Blend((Distribution(mixture, self._layout.owners, Transform(), None),))
        )

    @property
    def _schema(self) -> Schema:
        return self._layout.schema

    def _curves(self) -> Forecast:
        """For a likelihood that is not Gaussian: the probabilities, rates or curves beneath."""
        members = tuple(member.curve for member in self._blend.members)
        return Forecast(self._layout, Blend(members, self._blend.weights), self._n_clusters)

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

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        member, *others = self._blend.members
        if not others and member.is_gaussian:
            return member.mixture.means[0], member.mixture.variances[0]
        with np.errstate(over="ignore", invalid="ignore"):
            mean, variance = self._blend.moments
        return self._finite(mean), self._finite(variance)

    def _outputs(self, y: ArrayLike) -> Floats:
        frame, labels = Frame({"y": y if np.ndim(y) else [y]}), self._schema.design.labels
        column = read_labelled(frame, "y", labels) if labels else frame.column("y", is_output=True)
        values = as_outputs(column, "y")
        if values.shape not in ((1,), (len(self),)):
            raise DataError(f"y must hold one number or {len(self)}, not the shape {values.shape}")
        values = np.broadcast_to(values, len(self))
        if np.isnan(values).any():
            raise DataError(f"y is missing in row {np.isnan(values).argmax()}")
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
        individuals, count = self._layout.individuals, self._n_individuals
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
