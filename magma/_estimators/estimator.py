"""What all the estimators share."""

from __future__ import annotations

import copy
import functools
import inspect
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._data.design import Design
from .._data.frames import make_frame
from .._data.given_rows import read_given
from .._data.output_columns import output_columns
from .._data.panel import Panel
from .._data.ragged import Floats
from .._data.schema import Schema
from .._errors import DataError, printable
from .._fit.update import update
from .._model.fitted import FittedModel
from .._model.limits import check_design, check_input_columns
from .._passes.nearby import independent_of_rows
from .._passes.workers import Workers
from .._predict.effects import effects
from .._predict.residuals import residuals
from .._storage.saved import SavedModel
from .arguments import as_thread_count
from .by_output import SeveralOutputsError, jointly
from .diagnostics import warn_of_approximation, warn_of_confounding, warn_of_later_outliers
from .evaluation import evaluate
from .forecast import Forecast
from .forecasting import Models, predict
from .new_rows import score_new_rows
from .notebook import model_html, unfitted_html
from .progress import Progress
from .refusals import options_in, refuse_combinations
from .several import SeveralOutputs, fit_several

_signature = functools.lru_cache(maxsize=16)(inspect.signature)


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
    _weights_and_fits: Models | None = None
    _described_place = 0
    _several: SeveralOutputs | None = None  # in place of the fits
    _must_be_gaussian = False  # as one of several outputs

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
        return {name: getattr(self, name) for name in _parameters(type(self))}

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
        defaults = _parameters(type(self))
        shown = [
            f"{name}={value!r}"
            for name, value in self.get_params().items()
            if repr(value) != repr(defaults[name].default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    @jointly
    def _repr_html_(self) -> str:
        if not self._weights_and_fits:
            return unfitted_html(repr(self))
        return model_html(repr(self), self._models, self._described, self.summary())

    def __sklearn_is_fitted__(self) -> bool:
        return self._weights_and_fits is not None or self._several is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags  # only scikit-learn calls this

        # No regressor, since the outputs are in the table and `predict` gives distributions.
        inputs = InputTags(allow_nan=True, string=True)
        return Tags(None, TargetTags(required=False), input_tags=inputs)

    def get_metadata_routing(self) -> Any:
        """Ask scikit-learn's searches and pipelines to pass the names of columns on to `fit`.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest

        Examples
        --------
        >>> import magma
        >>> magma.Magma().get_metadata_routing().consumes("fit", ["input_col", "groups"])
        {'input_col'}
        """
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        for method in ("fit", "predict"):
            for name, parameter in inspect.signature(getattr(self, method)).parameters.items():
                if name != "y" and parameter.default is not parameter.empty:
                    getattr(request, method).add_request(param=name, alias=True)
        # A pipeline passes this on even when it is None. None lets it, and refuses real weights.
        request.score.add_request(param="sample_weight", alias=None)
        return request

    def fit(
        self,
        data: Any,
        y: None = None,
        *,
        id_col: Hashable | Sequence[Hashable] = "ID",
        input_col: Hashable | Sequence[Hashable] = "Input",
        output_col: Hashable | Sequence[Hashable] = "Output",
        covariate_cols: Hashable | Sequence[Hashable] | None = None,
        group_col: Hashable | None = None,
        exposure_col: Hashable | None = None,
        censored_col: Hashable | None = None,
        categorical_cols: Hashable | Sequence[Hashable] | None = None,
        trials_col: Hashable | None = None,
        error_col: Hashable | None = None,
        output_id_col: Hashable | None = None,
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
            The columns that say whose each row is, when or where it was measured, and its value.
            `id_col` and `input_col` may be lists. Later calls use the same names. A list as
            `output_col` models several outputs together, and an empty cell was not measured.
        covariate_cols : list of column names, optional
            Numbers or categories with linear effects, constant or changing within an individual.
        group_col : column name, optional
            Each group gets a mean curve of its own. Many groups are drawn towards the common one.
        exposure_col : column name, optional
            For counts: a positive number, such as the time at risk, that the rate is multiplied by.
        censored_col : column name, optional
            -1 or "below" where the truth is only known to lie below the output, 1 or "above" where
            above, and otherwise 0 or nothing.
        categorical_cols : list of column names, optional
            Covariates whose numbers stand for categories, such as the sites 1, 2 and 3.
        trials_col : column name, optional
            For successes out of some trials: the number of trials in each row.
        error_col : column name, optional
            Each output's known standard error, whose square is added to the fitted noise variance.
        output_id_col : column name, optional
            For several outputs in a long table: the column that names each row's output.

        Returns
        -------
        self

        Raises
        ------
        DataError
            If the table cannot be used, or the job is beyond a limit.

        Warns
        -----
        DataWarning
            Of rows that look entered twice, which count once, and of gross outliers, which stay.
            Of a covariate that the groups determine.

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
        roles = {
            "covariate_cols": covariate_cols,
            "group_col": group_col,
            "categorical_cols": categorical_cols,
            "exposure_col": exposure_col,
            "censored_col": censored_col,
            "trials_col": trials_col,
            "error_col": error_col,
        }
        if (columns := output_columns(output_col, output_id_col)) is not None:
            self._several = fit_several(self, data, columns, id_col, input_col, roles)
            self._weights_and_fits = None
            return self
        schema = Schema.named(id_col, input_col, output_col, self._design(**roles))
        check_input_columns(len(schema.input_cols))
        schema, panel = schema.learn(data, check=check_design)
        warn_of_confounding(schema, panel)
        self._several = None
        with self._workers() as workers, Progress(self.progress) as progress:
            self._learn(schema, panel, workers, progress)
        return self

    @jointly
    def predict(self, at: Any, given: Any = None, *, include_noise: bool = True) -> Forecast:
        """Forecast individuals.

        An ID is conditioned on its rows in `given`; failing that, on its training rows; failing
        that, on nothing. Rows in `given` replace that ID's training rows, for its own forecast.

        Parameters
        ----------
        at : table or array
            A table of IDs and inputs gives one result for each row, in its order. An array of
            inputs gives those inputs for each individual in `given`, in order of first
            appearance; with no `given`, for an individual of whom nothing is known. A group, or a
            covariate that individuals never change, may be left to each one's own rows.
        given : table, optional
            Observations, with the columns of the training table. An empty one is as none. One
            individual's need no ID column.
        include_noise : bool
            Whether to forecast new observations, or the curve beneath them: for binary outputs and
            counts, the probability or the rate.

        Returns
        -------
        Forecast
            With several outputs, `Forecasts`: one for each, from the rows of them all.

        Warns
        -----
        DataWarning
            If an ID in `at` has rows neither in `given` nor in the model, and of a gross outlier in
            `given`.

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
            models, noisy = self._in_use(), bool(include_noise)
            return self._checked(
                predict(models, self._judge_of_outliers(), at, given, noisy, workers)
            )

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
            The mean log predictive density, ``-magma.evaluate(model, data).nlpd``. With several
            outputs, the mean of theirs.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> model, test = magma.Magma("eq").fit(table[:56]), table[56:]
        >>> model.score(test) == -magma.evaluate(model, test).nlpd
        True
        """
        _refuse_outputs_apart(y)
        result = evaluate(self, data, id_col=self.id_col_)
        results = [result] if self._several is None else list(result.values())
        return -sum(each.nlpd for each in results) / len(results)

    @jointly
    def update(self, data: Any) -> Self:
        """Add individuals, or observations of known ones, with the hyper-parameters held.

        The result is that of a full E step, at a cost that does not depend on the earlier data.
        Only the memberships and the individual parameters of those in `data` are learned afresh.
        With several outputs, the cost is that of one pass over all the rows.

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
            If the model already has some of the rows, which then count twice, and of a gross
            outlier, which stays.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> len(magma.Magma("eq").fit(table[:56]).update(table[56:]).ids_)
        10
        """
        before, judge = self._models, self._judge_of_outliers()
        schema, panel = self._schema.extend(data, check_design)
        with self._workers() as workers:
            self._weights_and_fits = [
                (weight, replace(update(model, panel, workers, warns=place == 0), schema=schema))
                for place, (weight, model) in enumerate(before)
            ]
        warn_of_later_outliers(judge, schema, panel, "every forecast, and the update has kept")
        warn_of_approximation(self._fitted, before[0][1].approximation_error)
        return self

    def save(self, path: str | os.PathLike[str], *, include_data: bool = True) -> None:
        """Write the model to one file, atomically, for `magma.load`.

        A subclass is saved, and so loaded, as the class of magma's that it derives from.

        Parameters
        ----------
        path : str or path-like
            The file to write, or to replace.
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

        saved = self._saved()
        write_model(path, saved if include_data else _independent_of_rows(saved), include_data)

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
        return printable(self._summary())

    @jointly
    def residuals(self, data: Any = None) -> Any:
        """How unusual each row is: its forecast, and its z-score.

        With `data`, each of its rows is forecast from that individual's earlier rows: those at a
        smaller first input, in `data` or in the training table. z is the Gaussian deviate at the
        output's centile, so 1.96 is the 97.5th for every model. For a censored row it is the
        limit's. The model stays as it is, and each row costs one forecast.

        Without `data`, each training row is forecast from all the other rows, with the parameters
        held, and with each individual in its likeliest cluster. Under a transform, z is then on the
        modelled scale. For a blend it is (output − mean) / std, or with censored rows the members'
        weighted mean.

        Parameters
        ----------
        data : table, optional
            New observations, with the columns of the training table. One at the very inputs of its
            individual's training row takes that row's place.

        Returns
        -------
        pandas.DataFrame
            The rows, sorted by ID and then by input, with the forecast's mean and std, and z.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> residuals = magma.Magma("eq").fit(table).residuals()
        >>> list(residuals)
        ['ID', 'Input', 'Output', 'mean', 'std', 'z']
        """
        with self._workers() as workers:
            if data is None:
                panel = self._everyone()
                frame = self._schema.to_frame(panel)
                results = residuals(self._in_use(), workers)
            else:
                panel, frame = read_given(self._schema, data)
                results = score_new_rows(self._in_use(), panel, workers)
        return self._with_scores(frame, results)

    @staticmethod
    def _with_scores(frame: Any, results: Sequence[Floats]) -> Any:
        for name, values in zip(("mean", "std", "z"), results, strict=True):
            frame[f"residual_{name}" if name in frame else name] = values
        return frame

    @jointly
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
        return self._schema.input_col

    @property
    @jointly
    def output_col_(self) -> Hashable:
        """The name of the output column, or a list of several."""
        return self._fitted.schema.output_col

    @property
    def output_id_col_(self) -> Hashable | None:
        """The name of the column that names each row's output, if there is one."""
        if self._several is None:
            self._models  # noqa: B018 (This says so if the model has not been fitted.)
            return None
        return self._several.columns.arguments["output_id_col"]

    @property
    @jointly
    def input_range_(self) -> NDArray[Any]:
        """The least and the greatest inputs at the fit: (2,), or (2, d) for several columns."""
        scales = self._fitted.scales
        return self._fitted.schema.decode_array(np.stack([scales.low, scales.high]))

    @property
    @jointly
    def effects_(self) -> Any:
        """The covariates' effects on the modelled scale, with their 95% intervals, as a table."""
        return make_frame(effects(self._described), self._schema.backend)

    @property
    @jointly
    def groups_(self) -> list[Any]:
        """The groups, in order; empty without `group_col`."""
        return list(self._schema.design.groups)

    @property
    @jointly
    def likelihood_(self) -> str:
        """The name of the likelihood."""
        return self._fitted.outputs.observation.name

    @property
    @jointly
    def ids_(self) -> NDArray[Any]:
        """The training IDs, sorted."""
        return self._everyone().ids.values.copy()

    @property
    def _models(self) -> Models:
        if self._several is not None:
            raise SeveralOutputsError("this is for a model of one output, and this one has several")
        if not self._weights_and_fits:
            raise NotFittedError(f"this {type(self).__name__} has not been fitted: call fit first")
        return self._weights_and_fits

    @property
    def _fitted(self) -> FittedModel:
        """The first fit. Any others have the same columns and rows."""
        return self._models[0][1]

    @property
    def _described(self) -> FittedModel:
        """The fit whose scale suits the outputs best, and whose effects are reported."""
        return self._models[self._described_place][1]

    @property
    def _schema(self) -> Schema:
        """With several outputs, that of the first."""
        return self._schemas[0]

    @property
    def _schemas(self) -> list[Schema]:
        return [self._fitted.schema] if self._several is None else self._several.schemas

    @property
    def _kind(self) -> type:
        """Our own class, of which a user's may be a subclass with other arguments."""
        return next(k for k in type(self).__mro__ if k.__module__.startswith(f"{__package__}."))

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _parameters(self._kind)}

    def _everyone(self) -> Panel:
        panel = self._fitted.training_set.everyone
        if panel is None:
            raise MissingDataError(
                "this model knows no IDs or rows: it was saved with include_data=False, or fitted "
                "by magma.distributed"
            )
        return panel

    def _learn(self, schema: Schema, panel: Panel, workers: Workers, progress: Progress) -> None:
        raise NotImplementedError

    def _design(self, **roles: Any) -> Design:
        """For a fit to columns with these roles, unless it must be refused."""
        design = Design.named(**roles, outcome="real")
        design = replace(design, outcome=self._outcome(design))
        refuse_combinations(options_in(self._kind.__name__, self._arguments(), design.roles))
        return design

    def _outcome(self, design: Design) -> str:
        """The kind of output to read."""
        return design.outcome

    def _saved(self) -> SavedModel:
        raise NotImplementedError

    def _summary(self) -> str:
        raise NotImplementedError

    def _judge_of_outliers(self) -> FittedModel | None:
        """As in `fit`, parameters that were given say nothing of what is usual in the data."""
        return self._described if getattr(self, "optimize", True) else None

    def _checked(self, forecast: Forecast) -> Forecast:
        return forecast

    def _in_use(self) -> Models:
        return [pair for pair in self._models if pair[0] > 0]

    def _workers(self) -> Workers:
        return Workers(as_thread_count(self.n_threads))


def _independent_of_rows(saved: SavedModel) -> SavedModel:
    members = tuple(map(_independent_of_rows, saved.members))
    return saved._replace(
        fitted=saved.fitted and independent_of_rows(saved.fitted), members=members
    )


def _parameters(kind: type) -> Mapping[str, inspect.Parameter]:
    return _signature(kind).parameters


def _refuse_outputs_apart(y: Any) -> None:
    if y is not None:
        raise DataError(
            "y must be None: the outputs are the column of the table that output_col names"
        )


class MissingDataError(DataError, AttributeError):
    """An attribute that a model saved without its data does not have."""
