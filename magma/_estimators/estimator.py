"""What `Magma` and `MagmaClust` share."""

from __future__ import annotations

import copy
import inspect
import os
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._data.frames import make_frame
from .._data.panel import Panel
from .._data.schema import Schema
from .._errors import DataError, printable, warn
from .._fit.update import update
from .._model.fitted import FittedModel
from .._model.limits import check_input_columns
from .._model.report import Stop
from .._model.settings import Settings
from .._model.transforms import BoxCox
from .._passes.workers import Workers
from .._search.train import train
from ..kernels import Kernel
from .arguments import as_settings, as_thread_count
from .evaluation import evaluate
from .forecast import Forecast
from .forecasting import predict
from .progress import Progress
from .summary import summarise


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged, or lost a cluster. It is a `UserWarning`.

    Examples
    --------
    >>> import magma
    >>> import warnings
    >>> table = magma.simulate(10, 8).data
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = magma.Magma("eq", max_iter=1, tol=0).fit(table)
    >>> magma.ConvergenceWarning in [warning.category for warning in caught]
    True
    """


class ApproximationWarning(UserWarning):
    """`max_nodes` binds, so the mean process is approximate. It is a `UserWarning`.

    Examples
    --------
    >>> import magma
    >>> import warnings
    >>> table = magma.simulate(10, 8).data
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = magma.Magma("eq", "matern12", max_nodes=5).fit(table)
    >>> magma.ApproximationWarning in [warning.category for warning in caught]
    True
    """


class NotFittedError(ValueError, AttributeError):
    """The model has not been fitted. It is both a `ValueError` and an `AttributeError`.

    Examples
    --------
    >>> import magma
    >>> try:
    ...     magma.Magma().predict([1, 2])
    ... except magma.NotFittedError as error:
    ...     print(error)
    this Magma has not been fitted: call fit first
    """


class Estimator:
    """The constructor's arguments stay as given, and are checked by `fit`."""

    n_threads: int | None
    random_state: Any
    progress: bool | str
    _state: FittedModel | None = None

    def _keep(self, arguments: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in arguments.items() if name != "self"})

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments.

        Parameters
        ----------
        deep : bool, default True
            For scikit-learn. It changes nothing, since no argument is an estimator.

        Returns
        -------
        dict

        Examples
        --------
        >>> import magma
        >>> magma.Magma("eq").get_params()["kernel"]
        'eq'
        """
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments, for the next `fit`.

        Parameters
        ----------
        **params
            The new values, by name.

        Returns
        -------
        self

        Examples
        --------
        >>> import magma
        >>> magma.Magma().set_params(max_iter=100)
        Magma(max_iter=100)
        """
        known = self.get_params()
        for name in params.keys() - known.keys():
            raise ValueError(f"{type(self).__name__} takes {', '.join(known)}, but not {name!r}")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        shown = [
            f"{name}={value!r}"
            for name, value in self.get_params().items()
            if repr(value) != repr(defaults[name].default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags  # only scikit-learn calls this

        # No regressor, since the outputs are in the table and `predict` gives distributions.
        inputs = InputTags(allow_nan=True, string=True)
        return Tags(None, TargetTags(required=False), input_tags=inputs)

    def fit(
        self,
        data: Any,
        y: None = None,
        *,
        id_col: Hashable | Sequence[Hashable] = "ID",
        input_col: Hashable | Sequence[Hashable] = "Input",
        output_col: Hashable = "Output",
    ) -> Self:
        """Learn from many individuals.

        Parameters
        ----------
        data : table
            One row for each observation, in any order: a pandas, polars or pyarrow frame, a mapping
            of column names to arrays, or a file's path.
        y : None
            For scikit-learn, which passes it. The outputs are a column of `data`.
        id_col, input_col, output_col : column names
            `id_col` and `input_col` may be lists. Later calls use the same names.

        Returns
        -------
        self

        Raises
        ------
        DataError
            If the table cannot be used, or the job is beyond a limit.

        References
        ----------
        Leroy, Latouche, Guedj and Gey, Machine Learning 111 (2022): Algorithm 1.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data.rename(columns={"Input": "Age"})
        >>> magma.Magma("eq").fit(table, input_col="Age").converged_
        True
        """
        _refuse_outputs_apart(y)
        schema = Schema.named(id_col, input_col, output_col)
        check_input_columns(len(schema.input_cols))
        schema, panel = schema.learn(data)
        with self._workers() as workers, Progress(self.progress) as progress:
            self._state = train(schema, panel, self._settings(schema, panel, progress), workers)
        self._warn_of_convergence()
        self._warn_of_approximation(0.0)
        return self

    def predict(self, at: Any, given: Any = None, *, include_noise: bool = True) -> Forecast:
        """Forecast individuals.

        An ID is conditioned on its rows in `given`; failing that, on its training rows; failing
        that, on nothing. Rows in `given` replace that ID's training rows, for its own forecast.

        Parameters
        ----------
        at : table or array
            A table of IDs and inputs gives one result for each row, in its order. An array of
            inputs gives those inputs for each individual in `given`, in order of first
            appearance; with no `given`, for an individual of whom nothing is known.
        given : table, optional
            Observations, with the columns of the training table. An empty one is as none.
        include_noise : bool
            Whether to forecast new observations, or the curve beneath them.

        Returns
        -------
        Forecast

        Warns
        -----
        DataWarning
            If an ID in `at` has rows neither in `given` nor in the model.

        References
        ----------
        Leroy, Latouche, Guedj and Gey, Machine Learning 111 (2022): Propositions 4 and 5.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> model = magma.Magma("eq").fit(table)
        >>> model.predict({"ID": [1, 2], "Input": [9.5, 9.5]})
        <Forecast of 2 points for 2 individuals>
        """
        with self._workers() as workers:
            return predict(self._fitted, at, given, bool(include_noise), workers)

    def score(self, data: Any, y: None = None) -> float:
        """How well the model forecasts, for scikit-learn's searches: higher is better.

        Parameters
        ----------
        data : table
            Individuals to forecast from their first 80% of points, with the training columns.
        y : None
            For scikit-learn, which passes it. The outputs are a column of `data`.

        Returns
        -------
        float
            The mean log predictive density, ``-magma.evaluate(model, data).nlpd``.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> model, test = magma.Magma("eq").fit(table[:56]), table[56:]
        >>> model.score(test) == -magma.evaluate(model, test).nlpd
        True
        """
        _refuse_outputs_apart(y)
        return -evaluate(self, data, id_col=self.id_col_).nlpd

    def update(self, data: Any) -> Self:
        """Add individuals, or observations of known ones, with the hyper-parameters held.

        The result is that of a full E step, at a cost that does not depend on the earlier data.
        Only the memberships and the individual parameters of those in `data` are learned afresh.

        Parameters
        ----------
        data : table
            The new observations, with the columns of the training table.

        Returns
        -------
        self

        Warns
        -----
        DataWarning
            If the model already has some of the rows, which then count twice.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> len(magma.Magma("eq").fit(table[:56]).update(table[56:]).ids_)
        10
        """
        before = self._fitted
        panel, _ = before.schema.observations(data)
        with self._workers() as workers:
            self._state = update(before, panel, workers)
        self._warn_of_approximation(before.approximation_error)
        return self

    def save(self, path: str | os.PathLike[str], *, include_data: bool = True) -> None:
        """Write the model to one file, atomically, for `magma.load`.

        A subclass is saved, and so loaded, as the class of magma's that it derives from.

        Parameters
        ----------
        path : str or path-like
        include_data : bool, default True
            False leaves out the training rows and IDs. It does not make the file anonymous.

        Warns
        -----
        DataWarning
            If, without the data, outputs could still be worked out from the file's pooled sums.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> model = magma.Magma("eq").fit(table)
        >>> model.save("model.magma")
        >>> magma.load("model.magma").kernel_ == model.kernel_
        True
        """
        from .._storage.writing import write_model

        write_model(path, self._kind.__name__, self._arguments(), self._fitted, include_data)

    def summary(self) -> str:
        """A readable report of the fit.

        Returns
        -------
        str

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> model = magma.Magma("eq").fit(table)
        >>> "10 individuals, 80 observations" in model.summary()
        True
        """
        return printable(summarise(self._kind.__name__, self._fitted))

    def training_data(self) -> Any:
        """The rows that the model has learned from.

        Returns
        -------
        pandas.DataFrame or None
            Sorted by ID and then by input; None if they were not saved.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> model = magma.Magma("eq").fit(table)
        >>> model.training_data().shape
        (80, 3)
        """
        panel = self._fitted.training_set.everyone
        return None if panel is None else self._fitted.schema.to_frame(panel)

    @property
    def id_col_(self) -> Any:
        """The name of the ID column, or a list of several."""
        return copy.copy(self._schema.id_col)

    @property
    def input_col_(self) -> Any:
        """The name of the input column, or a list of several."""
        return self._fitted.schema.input_col

    @property
    def output_col_(self) -> Hashable:
        """The name of the output column."""
        return self._fitted.schema.output_col

    @property
    def input_range_(self) -> NDArray[Any]:
        """The least and the greatest inputs at the fit: (2,), or (2, d) for several columns."""
        scales = self._fitted.scales
        return self._fitted.schema.decode_array(np.stack([scales.low, scales.high]))

    @property
    def kernel_(self) -> Kernel:
        """The individuals' kernel; with individual parameters, at the population's centre."""
        return self._fitted.kernel

    @property
    def mean_kernel_(self) -> Kernel:
        """The kernel of the mean process; with clusters, of the first one's."""
        return self._fitted.mean_kernels[0]

    @property
    def noise_variance_(self) -> float:
        """σ², on the modelled scale; with individual parameters, at the population's centre."""
        return self._fitted.noise_variance

    @property
    def transform_(self) -> str | None:
        """None, "log" or "boxcox"."""
        transform = self._fitted.outputs.transform
        return transform.name if transform.needs_positive else None

    @property
    def power_(self) -> float:
        """The transform's Box-Cox power: 0 for the logarithm, and 1 for none."""
        transform = self._fitted.outputs.transform
        return transform.power if isinstance(transform, BoxCox) else float(self.transform_ is None)

    @property
    def log_likelihood_(self) -> float:
        """log p(y) of the training outputs, in the user's units."""
        return self._fitted.log_likelihood

    @property
    def history_(self) -> list[float]:
        """The log-likelihood at each iteration on all the data."""
        return list(self._fitted.report.history)

    @property
    def n_iter_(self) -> int:
        """The number of iterations on all the data."""
        return len(self._fitted.report.history)

    @property
    def converged_(self) -> bool:
        """Whether EM stopped because the objective had settled."""
        return self._fitted.report.stop is Stop.CONVERGED

    @property
    def n_nodes_(self) -> int:
        """The number of nodes that represent a mean process."""
        return len(self._fitted.statistics[0].nodes)

    @property
    def approximation_error_(self) -> float:
        """0 unless `max_nodes` binds. Then the standard deviation of the part of the mean process
        that the nodes miss, as a share of the outputs'."""
        return self._fitted.approximation_error

    @property
    def ids_(self) -> NDArray[Any]:
        """The training IDs, sorted."""
        return self._everyone().ids.values.copy()

    @property
    def individual_parameters_(self) -> Any:
        """A table of each training individual's free parameters."""
        panel, fitted = self._everyone(), self._fitted
        theta = np.zeros((len(panel), fitted.space.size)) if panel.theta is None else panel.theta
        columns: dict[Any, Any] = fitted.schema.id_columns(self.ids_)
        columns |= fitted.space.table(theta)
        return make_frame(columns, fitted.schema.backend)

    @property
    def _fitted(self) -> FittedModel:
        if self._state is None:
            raise NotFittedError(f"this {type(self).__name__} has not been fitted: call fit first")
        return self._state

    @property
    def _schema(self) -> Schema:
        return self._fitted.schema

    @property
    def _kind(self) -> type:
        """Our own class, of which a user's may be a subclass with other arguments."""
        return next(k for k in type(self).__mro__ if k.__module__.startswith(f"{__package__}."))

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(self._kind).parameters}

    def _everyone(self) -> Panel:
        panel = self._fitted.training_set.everyone
        if panel is None:
            raise MissingDataError("this model was saved with include_data=False: it knows no IDs")
        return panel

    def _settings(self, schema: Schema, panel: Panel, progress: Progress) -> Settings:
        return as_settings(self._arguments(), schema, progress)

    def _workers(self) -> Workers:
        return Workers(as_thread_count(self.n_threads))

    def _warn_of_convergence(self) -> None:
        stop, proportions = self._fitted.report.stop, self._fitted.proportions
        if stop is Stop.MAX_ITER:
            warn(
                f"the fit had not converged after max_iter={self.n_iter_} iterations: "
                "raise max_iter, or tol",
                ConvergenceWarning,
            )
        elif stop is not Stop.CONVERGED:
            warn(
                f"the fit had not converged, but stopped after {self.n_iter_} iterations because "
                f"{stop.value}: rounding error has taken over, as it does with next to no noise",
                ConvergenceWarning,
            )
        if not proportions.all():
            warn(
                f"{np.sum(proportions == 0)} of the {len(proportions)} clusters ended up "
                "empty, and have no weight: the data support fewer",
                ConvergenceWarning,
            )

    def _warn_of_approximation(self, known: float) -> None:
        if self.approximation_error_ > 1.1 * known:
            warn(
                f"max_nodes={self._fitted.max_nodes} binds, so the mean is a sparse "
                f"approximation: the nodes miss {self.approximation_error_:.2g} of the outputs' "
                "standard deviation (approximation_error_). Raise max_nodes, or choose a smoother "
                "mean_kernel",
                ApproximationWarning,
            )


def _refuse_outputs_apart(y: Any) -> None:
    if y is not None:
        raise DataError(
            "y must be None: the outputs are the column of the table that output_col names"
        )


class MissingDataError(DataError, AttributeError):
    """An attribute that a model saved without its data does not have."""
