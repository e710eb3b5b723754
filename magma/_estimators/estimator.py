"""What every estimator can do: fit, forecast, score, update and save."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Self

from .._data.design import Design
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
from .._predict.residuals import residuals
from .._storage.saved import SavedModel
from .arguments import as_thread_count
from .by_output import jointly
from .configurable import Configurable
from .diagnostics import warn_of_approximation, warn_of_confounding, warn_of_later_outliers
from .evaluation import evaluate
from .fitted_state import FittedState
from .forecast import Forecast
from .forecasting import predict
from .new_rows import score_new_rows
from .notebook import model_html, unfitted_html
from .progress import Progress
from .refusals import options_in, refuse_combinations
from .several import fit_several


class Estimator(Configurable, FittedState):
    n_threads: int | None
    random_state: Any
    progress: bool | str
    _must_be_gaussian = False  # as one of several outputs

    @jointly
    def _repr_html_(self) -> str:
        if not self._weights_and_fits:
            return unfitted_html(repr(self))
        return model_html(repr(self), self._models, self._described, self.summary())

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

    def _workers(self) -> Workers:
        return Workers(as_thread_count(self.n_threads))


def _independent_of_rows(saved: SavedModel) -> SavedModel:
    members = tuple(map(_independent_of_rows, saved.members))
    return saved._replace(
        fitted=saved.fitted and independent_of_rows(saved.fitted), members=members
    )


def _refuse_outputs_apart(y: Any) -> None:
    if y is not None:
        raise DataError(
            "y must be None: the outputs are the column of the table that output_col names"
        )
