"""The blend that leaves no choices to make."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.design import Design
from .._data.panel import Panel
from .._data.ragged import Floats
from .._data.schema import Schema
from .._passes.workers import Workers
from .._storage.saved import SavedModel
from .by_output import for_each_output, jointly
from .curves import MeanCurves
from .diagnostics import warn_of_approximation
from .magma import Magma
from .members import MemberSearch
from .progress import Progress
from .summary import summarise_blend


class AutoMagma(MeanCurves):
    """The most accurate forecasts, with no choices to make: a blend of a few `Magma` fits.

    The members model the outputs, their square roots and their logarithms, some with a scale for
    each individual. If the individuals share a season or two, the members' mean processes have
    them. Each member learns the individuals' covariance, where that helps. Its weight falls with
    its squared error on held-out individuals.

    Binary outputs, successes out of some trials, and counts with an exposure each get one member
    with their own likelihood. Other small counts get one negative binomial member if that
    forecasts better than the blend, and outputs with gross outliers likewise one with Student's t.

    Parameters
    ----------
    bounds : (low, high), optional
        The least and the greatest possible outputs, of which either may be None. Forecasts stay
        within them. The members then model the log odds between them, and the outputs themselves.
    n_threads : int, optional
        The number of threads; by default, all that the process may use. It changes no result.
    random_state : int, generator or None, default 0
        The seed of the members' random starts.
    progress : "auto" or bool, default "auto"
        "auto" shows a bar on long fits, on a terminal or in a notebook.

    Attributes
    ----------
    members_ : list of Magma
        The fitted members. The first has no transform and common parameters.
    weights_ : ndarray
        Their weights, which add up to 1.
    effects_ : table
        As `Magma`'s. They are those of the member on the outputs' own scale, or of that on their
        logarithms if it is clearly likelier. The column `scale` says which.
    groups_ : list
        The values of `group_col`.
    likelihood_ : str
        The likelihood in use.
    ids_ : ndarray (M,)
        The training IDs, sorted; tuples, with several ID columns.
    id_col_, input_col_, output_col_, output_id_col_ : column names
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

    bounds: tuple[float | None, float | None] | None

    def __init__(
        self,
        *,
        bounds: tuple[float | None, float | None] | None = None,
        n_threads: int | None = None,
        random_state: Any = 0,
        progress: bool | str = "auto",
    ) -> None:
        self._keep(locals())

    @property
    @for_each_output
    def members_(self) -> list[Magma]:
        """The fitted members. They are copies, so changing one leaves the blend as it is."""
        members = []
        for (_, model), arguments in zip(self._models, self._recipes, strict=True):
            members.append(Magma(**arguments))
            members[-1]._hold(model)
        return members

    @property
    @for_each_output
    def weights_(self) -> Floats:
        """The members' weights, which add up to 1."""
        return np.array([weight for weight, _ in self._models])

    def _outcome(self, design: Design) -> str:
        """Unless its columns say so, the outputs themselves show whether they are binary."""
        if design.size_col is not None:
            return "count"
        is_measured = self.bounds is not None or design.error_col is not None
        return "real" if is_measured else "any"

    def _learn(self, schema: Schema, panel: Panel, workers: Workers, progress: Progress) -> None:
        search = MemberSearch(schema, panel, self._arguments(), workers, progress)
        blend = search.gaussian_blend if self._must_be_gaussian else search.blend
        members, weights, described = blend()
        self._hold(members, weights.tolist(), described)
        warn_of_approximation(self._fitted)

    def _hold(self, members: list[Magma], weights: Sequence[float], described: int) -> None:
        self._described_place = described
        self._recipes = [member.get_params() for member in members]
        fits = [member._fitted for member in members]
        self._weights_and_fits = list(zip(weights, fits, strict=True))

    @jointly
    def _saved(self) -> SavedModel:
        members = tuple(member._saved() for member in self.members_)
        weights, described = tuple(self.weights_.tolist()), self._described_place
        return SavedModel("AutoMagma", self._arguments(), None, members, weights, described)

    @jointly
    def _summary(self) -> str:
        return summarise_blend(self._models, self._described)
