"""What `Magma` and `MagmaClust` share."""

from __future__ import annotations

import inspect
import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._data.frames import make_frame
from .._data.panel import Panel
from .._data.ragged import Floats
from .._data.schema import Schema
from .._errors import DataError, warn
from .._inference.roster import Members
from .._inference.selection import Options
from .._inference.training import train
from .._inference.transforms import BoxCox
from .._inference.updating import update
from .._inference.workers import Workers
from ..kernels import Kernel
from .arguments import as_options, as_thread_count
from .fitted import Fitted
from .forecast import Forecast, as_generator
from .progress import Progress
from .summary import summarise


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged, or lost a cluster."""


class ApproximationWarning(UserWarning):
    """`max_nodes` binds, so the mean process is approximate."""


class NotFittedError(ValueError, AttributeError):
    """The model has not been fitted."""


class Estimator:
    """The constructor's arguments stay as given, and are checked by `fit`."""

    n_threads: int | None
    random_state: Any
    progress: bool | str
    _state: Fitted | None = None

    def _keep(self, arguments: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in arguments.items() if name != "self"})

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments, for the next `fit`."""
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

    def fit(
        self,
        data: Any,
        *,
        id_col: Hashable = "ID",
        input_col: Hashable | Sequence[Hashable] = "Input",
        output_col: Hashable = "Output",
    ) -> Self:
        """Learn from many individuals.

        Parameters
        ----------
        data : table
            One row for each observation, in any order: a pandas, polars or pyarrow frame, a mapping
            of column names to arrays, or a file's path.
        id_col, input_col, output_col : column names
            `input_col` may be a list. Later calls use the same names.
        """
        schema, panel = Schema.named(id_col, input_col, output_col).learn(data)
        options, random = self._options(schema, panel), as_generator(self.random_state)
        with self._workers() as workers, Progress(self.progress) as progress:
            trained, report = train(panel, options, workers, random, progress)
        self._state = Fitted(schema, trained, report, report.history[-1], len(panel))
        if not report.converged:
            warn(
                f"the fit had not converged after max_iter={options.max_iter} iterations: "
                "raise max_iter, or tol",
                ConvergenceWarning,
            )
        if not trained.weights.all():
            warn(
                f"{np.sum(trained.weights == 0)} of the {len(trained.weights)} clusters ended up "
                "empty, and have no weight: the data support fewer",
                ConvergenceWarning,
            )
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
            Observations, with the columns of the training table.
        include_noise : bool
            Whether to forecast new observations, or the curve beneath them.
        """
        with self._workers() as workers:
            return self._fitted.predict(at, given, bool(include_noise), workers)

    def update(self, data: Any) -> Self:
        """Add individuals, or observations of known ones, with the hyper-parameters held.

        The result is that of a full E step, at a cost that does not depend on the earlier data.
        Only the memberships and the individual parameters of those in `data` are learned afresh.
        """
        fitted = self._fitted
        panel, _ = fitted.schema.observations(data)
        with self._workers() as workers:
            trained, n_new = update(fitted.trained, panel, workers)
            self._state = replace(
                fitted,
                trained=trained,
                log_likelihood=trained.objective,
                n_individuals=fitted.n_individuals + n_new,
            )
        self._warn_of_approximation(fitted.trained.approximation_error)
        return self

    def save(self, path: str | os.PathLike[str], *, include_data: bool = True) -> None:
        """Write the model to one file, atomically, for `magma.load`.

        With ``include_data=False`` the file holds no individual's rows or ID.
        """
        from .._storage.writing import write_model

        write_model(path, type(self).__name__, self.get_params(), self._fitted, include_data)

    def summary(self) -> str:
        """A readable report of the fit."""
        return summarise(type(self).__name__, self._fitted)

    def training_data(self) -> Any:
        """The training rows as a pandas frame, sorted; None if they were not saved."""
        members = self._fitted.trained.roster.everyone
        return None if members is None else self._fitted.schema.to_frame(members.panel)

    @property
    def id_col_(self) -> Hashable:
        return self._fitted.schema.id_col

    @property
    def input_col_(self) -> Any:
        """A name, or a list of several."""
        return self._fitted.schema.input_col

    @property
    def output_col_(self) -> Hashable:
        return self._fitted.schema.output_col

    @property
    def input_range_(self) -> NDArray[Any]:
        """The least and the greatest inputs at the fit: (2,), or (2, d) for several columns."""
        scales = self._fitted.trained.scales
        return self._fitted.schema.decode_array(np.stack([scales.low, scales.high]))

    @property
    def kernel_(self) -> Kernel:
        """The individuals' kernel; with individual parameters, at the population's centre."""
        return self._fitted.trained.kernel

    @property
    def mean_kernel_(self) -> Kernel:
        return self._fitted.trained.mean_kernels[0]

    @property
    def noise_variance_(self) -> float:
        return self._fitted.trained.noise

    @property
    def transform_(self) -> str | None:
        """None, "log" or "boxcox"."""
        transform = self._fitted.trained.outputs.transform
        return transform.name if transform.needs_positive else None

    @property
    def power_(self) -> float:
        """The transform's Box-Cox power: 0 for the logarithm, and 1 for none."""
        transform = self._fitted.trained.outputs.transform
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
        return len(self._fitted.report.history)

    @property
    def converged_(self) -> bool:
        return self._fitted.report.converged

    @property
    def n_nodes_(self) -> int:
        return len(self._fitted.trained.statistics[0].nodes)

    @property
    def approximation_error_(self) -> float:
        """0 unless `max_nodes` binds. Then the standard deviation of the part of the mean process
        that the nodes miss, as a share of the outputs'."""
        return self._fitted.trained.approximation_error

    @property
    def ids_(self) -> NDArray[Any]:
        """The training IDs, sorted."""
        return self._members().panel.ids.values.copy()

    @property
    def individual_parameters_(self) -> Any:
        """A table of each training individual's free parameters."""
        members, fitted = self._members(), self._fitted
        family = fitted.trained.family
        theta: Floats = members.theta
        if not fitted.trained.individual:
            theta = np.zeros((len(members), family.size))
        columns: dict[Any, Any] = {fitted.schema.id_col: self.ids_}
        columns |= family.table(theta)
        return make_frame(columns, fitted.schema.backend)

    @property
    def _fitted(self) -> Fitted:
        if self._state is None:
            raise NotFittedError(f"this {type(self).__name__} has not been fitted: call fit first")
        return self._state

    def _members(self) -> Members:
        members = self._fitted.trained.roster.everyone
        if members is None:
            raise MissingDataError("this model was saved with include_data=False: it knows no IDs")
        return members

    def _options(self, schema: Schema, panel: Panel) -> Options:
        return as_options(self.get_params(), schema)

    def _workers(self) -> Workers:
        return Workers(as_thread_count(self.n_threads))

    def _warn_of_approximation(self, known: float) -> None:
        if self.approximation_error_ > 1.1 * known:
            warn(
                f"max_nodes={self._fitted.trained.max_nodes} binds, so the mean is a sparse "
                f"approximation: the nodes miss {self.approximation_error_:.2g} of the outputs' "
                "standard deviation (approximation_error_). Raise max_nodes, or choose a smoother "
                "mean_kernel",
                ApproximationWarning,
            )


class MissingDataError(DataError, AttributeError):
    """An attribute that a model saved without its data does not have."""
