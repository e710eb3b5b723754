"""The result of a forecast."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._data import ids as id_arrays
from .._data.axes import as_outputs
from .._data.frames import read_values
from .._data.keys import Keys
from .._data.ragged import Floats, Ints
from .._data.schema import Schema
from .._errors import DataError, warn
from .._model.limits import check_covariance
from .._model.transforms import Transform
from .._numerics.linalg import pivoted_cholesky, softmax
from .._predict.mixtures import Mixture, mixture_log_density, mixture_quantile
from .arguments import as_generator


class Source(Protocol):
    def covariances(self, individual: int, wanted: Ints) -> Iterator[Floats]: ...


class Layout(NamedTuple):
    """What each of a forecast's T rows stands for."""

    schema: Schema
    individuals: id_arrays.Values | None  # (M)
    owners: Ints  # (T): each row's individual
    x: Floats  # (T, d)
    keys: Keys  # of `at`
    copies: int = 1  # how often the rows of `at` are repeated: once for each given individual
    dtypes: dict[Hashable, Any] | None = None  # of the IDs, where they came from `given`
    first: int = 0  # the first individual's place in the request that was forecast


class Forecast:
    """Predictive distributions, one for each row, in the user's units.

    They are Gaussian for the plain model, skewed under a transform, and mixtures with clusters or
    individual parameters. Every method gives the exact quantity of that distribution. A model's
    `predict` and `mean_process` make them.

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

    def __init__(
        self,
        layout: Layout,
        mixture: Mixture,
        source: Source | None,
        transform: Transform,
        n_clusters: int = 1,
    ) -> None:
        self._layout, self._mixture, self._source = layout, mixture, source
        self._transform, self._n_clusters = transform, n_clusters

    def __len__(self) -> int:
        return len(self._layout.owners)

    def __repr__(self) -> str:
        count = self._mixture.log_odds.shape[1]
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
        belongs = self._mixture.clusters[:, None] == np.arange(self._n_clusters)
        return (self._probabilities.T @ belongs)[self._layout.owners]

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
        chosen = self._mixture.clusters == cluster
        if not chosen.any():
            known = np.unique(self._mixture.clusters).tolist()
            why = ", which ended up empty" if cluster in range(self._n_clusters) else ""
            raise ValueError(f"cluster must be one of {known}, not {cluster!r}{why}")
        log_odds = np.where(chosen[:, None], self._mixture.log_odds, -np.inf)
        mixture = self._mixture._replace(log_odds=log_odds)
        return Forecast(self._layout, mixture, self._source, self._transform, self._n_clusters)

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
        individual, layout, mixture = self._find(id), self._layout, self._mixture
        rows, one = np.flatnonzero(layout.owners == individual), slice(individual, individual + 1)
        narrowed = layout._replace(
            individuals=None if layout.individuals is None else layout.individuals[one],
            owners=np.zeros(len(rows), dtype=np.int64),
            x=layout.x[rows],
            keys=layout.keys.take(rows % (len(self) // layout.copies)),
            copies=1,
            first=layout.first + individual,
        )
        mixture = Mixture(
            mixture.means[:, rows],
            mixture.variances[:, rows],
            mixture.log_odds[:, one],
            mixture.clusters,
        )
        return Forecast(narrowed, mixture, self._source, self._transform, self._n_clusters)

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
        found = [mixture_quantile(*self._components(), level) for level in levels.ravel().tolist()]
        with np.errstate(over="ignore"):
            return self._finite(self._transform.inverse(np.reshape(found, (*levels.shape, -1))))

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
        values = as_outputs(read_values(y if np.ndim(y) else [y], "y", is_output=True), "y")
        if values.shape not in ((1,), (len(self),)):
            raise DataError(f"y must hold one number or {len(self)}, not the shape {values.shape}")
        values = np.broadcast_to(values, len(self))
        if np.isnan(values).any():
            raise DataError(f"y is missing in row {np.isnan(values).argmax()}")
        possible = np.isfinite(values) & (values > self._transform.lowest)
        values = np.where(possible, values, 1.0)
        density = mixture_log_density(*self._components(), self._transform.forward(values))
        return np.where(possible, density + self._transform.log_slope(values), -np.inf)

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
        probabilities = self._probabilities[:, individual]
        wanted = np.flatnonzero(probabilities)
        total = np.zeros(())
        for place, covariance in zip(
            wanted, self._covariances(individual, rows, wanted), strict=True
        ):
            centre = self._mixture.means[place, rows]
            offset = self._transform.moments(centre, covariance.diagonal())[0] - self.mean[rows]
            matrix = self._transform.covariance(centre, covariance)
            total = total + probabilities[place] * (matrix + np.outer(offset, offset))
        return self._finite(total)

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
        random = as_generator(random_state)
        draws = np.empty((n, len(self)))
        owners = self._layout.owners
        groups = np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])
        for individual, rows in enumerate(groups):
            chosen = random.choice(
                len(self._probabilities), size=n, p=self._probabilities[:, individual]
            )
            wanted = np.unique(chosen)
            for place, matrix in zip(
                wanted, self._covariances(individual, rows, wanted), strict=True
            ):
                factor, which = pivoted_cholesky(matrix, 1e-13)[0], np.flatnonzero(chosen == place)
                noise = random.standard_normal((len(which), factor.shape[1])) @ factor.T
                draws[np.ix_(which, rows)] = self._mixture.means[place, rows] + noise
        with np.errstate(over="ignore"):
            return self._finite(self._transform.inverse(draws))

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
        log_odds = np.zeros((1, self._mixture.log_odds.shape[1]))
        mixture = Mixture(means, variances, log_odds, np.zeros(1, dtype=np.int64))
        return Forecast(self._layout, mixture, None, Transform())

    @property
    def _schema(self) -> Schema:
        return self._layout.schema

    @cached_property
    def _probabilities(self) -> Floats:
        return softmax(self._mixture.log_odds, axis=0)

    def _components(self) -> tuple[Floats, Floats, Floats, Ints]:
        return (
            self._mixture.means,
            self._mixture.variances,
            self._probabilities,
            self._layout.owners,
        )

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        means, variances, owners = *self._mixture[:2], self._layout.owners
        if len(means) == 1 and not self._transform.needs_positive:
            return means[0], variances[0]
        probabilities = self._probabilities
        with np.errstate(over="ignore", invalid="ignore"):
            if len(means) == 1:
                mean, variance = self._transform.moments(means[0], variances[0])
                return self._finite(mean), self._finite(variance)
            # West's update, which takes one component at a time and loses no digits.
            mean, squares, mass = np.zeros((3, len(self)))
            for place in np.flatnonzero(probabilities.any(axis=1)):
                probability = probabilities[place, owners]
                first, second = self._transform.moments(means[place], variances[place])
                step = np.where(probability > 0, first - mean, 0)
                share = probability / np.maximum(mass + probability, 1e-300)
                squares += (
                    np.where(probability > 0, probability * second, 0) + mass * share * step**2
                )
                mean += share * step
                mass += probability
        return self._finite(mean), self._finite(squares)

    def _finite(self, values: Floats) -> Floats:
        if math.isfinite(values.sum()) or np.isfinite(values).all():
            return values
        warn(
            f"some forecasts overflow when the {self._transform.name} transform is undone, and are "
            "infinite: they lie too far from the data to say anything",
            RuntimeWarning,
        )
        return np.where(np.isnan(values), np.inf, values)

    def _covariances(self, individual: int, rows: Ints, wanted: Ints) -> Iterator[Floats]:
        if self._source is None:
            check_covariance(len(rows))
            return iter([np.diag(self._mixture.variances[0, rows])])
        return self._source.covariances(self._layout.first + individual, wanted)

    def _find(self, id: Hashable | None) -> int:
        individuals, count = self._layout.individuals, self._probabilities.shape[1]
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
