"""The blend that leaves no choices to make."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._data.schema import Schema
from .._passes.screening import suits_powers
from .._passes.workers import Workers
from .._search.blend import blend_shares
from .._search.season import seasonal_mean_kernel
from .._search.train import train
from .._storage.saved import SavedModel
from .diagnostics import warn_of_approximation, warn_of_outliers, without_copies
from .estimator import Estimator
from .forecast import Forecast
from .forecasting import mean_process
from .magma import Magma
from .progress import Progress
from .summary import summarise_blend

# Each member's transform and hyperparameters. The first is the plain model.
_MEMBERS = ((None, "common"), (None, "scale"), (0.5, "common"), (0.0, "scale"))
# A blend cannot tell its members' last hundredths of a nat apart.
_TOL, _MAX_ITER = 0.5, 100


class AutoMagma(Estimator):
    """The most accurate forecasts, with no choices to make: a blend of a few `Magma` fits.

    The members model the outputs, their square roots and their logarithms, some with a scale for
    each individual. If the individuals share a season, the members' mean processes have it. Each
    member's weight falls with its squared error on the training individuals' last points.

    Parameters
    ----------
    n_threads : int, optional
        By default, all that the process may use. The result does not depend on it.
    random_state : int, generator or None, default 0
        Passed to the members.
    progress : "auto" or bool, default "auto"
        "auto" shows a bar on long fits, on a terminal or in a notebook.

    Attributes
    ----------
    members_ : list of Magma
        The fitted members. The first has no transform and common parameters.
    weights_ : ndarray
        Their weights, which add up to 1.
    ids_ : ndarray (M,)
        The training IDs, sorted; tuples, with several ID columns.
    id_col_, input_col_, output_col_ : column names
        As given to `fit`.
    input_range_ : ndarray (2,) or (2, d)
        The least and the greatest inputs at the fit.

    References
    ----------
    Leroy, Latouche, Guedj and Gey, Machine Learning 111 (2022), for each member.

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> model = magma.AutoMagma().fit(table[table["ID"] > 1])
    >>> model.predict([8, 9, 10], given=table[:5])
    <Forecast of 3 points for 1 individual>
    """

    def __init__(
        self, *, n_threads: int | None = None, random_state: Any = 0, progress: bool | str = "auto"
    ) -> None:
        self._keep(locals())

    def mean_process(self, inputs: Any) -> Forecast:
        """The blend of the members' mean processes.

        Under a transform, a member's is the typical curve, which lies below the average one.

        Parameters
        ----------
        inputs : array or table

        Returns
        -------
        Forecast

        Examples
        --------
        >>> import magma
        >>> magma.AutoMagma().fit(magma.simulate(10, 8).data).mean_process([2, 5]).mean.shape
        (2,)
        """
        with self._workers():
            return mean_process(self._in_use(), inputs, 0)

    @property
    def members_(self) -> list[Magma]:
        """The fitted members. They are copies, so changing one leaves the blend as it is."""
        members = []
        for (_, model), arguments in zip(self._models, self._recipes, strict=True):
            members.append(Magma(**arguments))
            members[-1]._hold(model)
        return members

    @property
    def weights_(self) -> Floats:
        """The members' weights, which add up to 1."""
        return np.array([share for share, _ in self._models])

    def _learn(self, schema: Schema, panel: Panel, workers: Workers, progress: Progress) -> None:
        panel = without_copies(schema, panel)
        shared: dict[str, Any] = self._arguments() | {"tol": _TOL, "max_iter": _MAX_ITER}

        def fitted(**arguments: Any) -> Magma:
            member = Magma(**arguments, **shared)
            member._hold(train(schema, panel, member._settings(schema, panel, progress), workers))
            return member

        plain = fitted()
        mean_kernel = seasonal_mean_kernel(
            plain._fitted, plain._settings(schema, panel, progress), workers
        )
        members = [plain if mean_kernel is None else fitted(mean_kernel=mean_kernel)]
        for transform, hyperparameters in _MEMBERS[1:]:
            if transform is None or suits_powers(panel):
                members.append(
                    fitted(
                        mean_kernel=mean_kernel,
                        transform=transform,
                        hyperparameters=hyperparameters,
                    )
                )
        self._hold(members, blend_shares([member._fitted for member in members], workers).tolist())
        warn_of_outliers(self._fitted, workers)
        warn_of_approximation(self._fitted)

    def _hold(self, members: list[Magma], shares: Sequence[float]) -> None:
        self._recipes = [member.get_params() for member in members]
        self._shares_and_fits = [
            (s, member._fitted) for s, member in zip(shares, members, strict=True)
        ]

    def _saved(self) -> SavedModel:
        members = tuple(member._saved() for member in self.members_)
        return SavedModel(
            "AutoMagma", self._arguments(), None, members, tuple(self.weights_.tolist())
        )

    def _summary(self) -> str:
        return summarise_blend(self._models)
