"""The blend that leaves no choices to make."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._data.schema import Schema
from .._passes.screening import gross_outliers, suits_counts, suits_powers
from .._passes.workers import Workers
from .._search.blend import are_spoilt, best_for_effects, blend_shares, counts_are_better
from .._search.season import seasonal_mean_kernel
from .._search.train import train
from .._search.transforms import Searches
from .._storage.saved import SavedModel
from .curves import MeanCurves
from .diagnostics import warn_of_approximation, warn_of_outliers, without_copies
from .magma import Magma
from .progress import Progress
from .summary import summarise_blend

# Each member's transform and hyperparameters. The first is the plain model.
_MEMBERS = ((None, "common"), (None, "scale"), (0.5, "common"), (0.0, "scale"))
_CENSORED_MEMBERS = ((None, "common"), (0.5, "common"), (0.0, "common"))
# A blend cannot tell its members' last hundredths of a nat apart.
_TOL, _ALONE_TOL, _MAX_ITER = 0.5, 0.01, 100


class AutoMagma(MeanCurves):
    """The most accurate forecasts, with no choices to make: a blend of a few `Magma` fits.

    The members model the outputs, their square roots and their logarithms, some with a scale for
    each individual. If the individuals share a season, the members' mean processes have it. Each
    member's weight falls with its squared error on the training individuals' last points.

    Binary outputs get one Bernoulli member. Small counts get one negative binomial member if that
    forecasts better than the blend, and outputs with gross outliers likewise one with Student's t.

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
    effects_ : table
        As `Magma`'s. They are those of the member on the outputs' own scale, or of that on their
        logarithms if it is clearly likelier. The column `scale` says which.
    groups_ : list
        The values of `group_col`.
    likelihood_ : str
        The likelihood in use.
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

    def _outcome(self, exposure_col: Hashable | None) -> str:
        return "any" if exposure_col is None else "count"

    def _learn(self, schema: Schema, panel: Panel, workers: Workers, progress: Progress) -> None:
        design = schema.design
        shared: dict[str, Any] = self._arguments() | {"tol": _TOL, "max_iter": _MAX_ITER}
        searches = Searches()

        def fitted(rows: Panel = panel, **arguments: Any) -> Magma:
            member = Magma(**shared | arguments)
            own = replace(schema, design=replace(design, outcome=member._outcome(None)))
            member._hold(train(own, rows, member._settings(own, rows, progress), workers, searches))
            return member

        if design.outcome != "real":
            likelihood = "bernoulli" if design.outcome == "binary" else "negative_binomial"
            return self._hold([fitted(likelihood=likelihood, tol=_ALONE_TOL)], [1.0])
        is_exact = design.censored_col is None
        distinct = without_copies(schema, panel) if is_exact else panel
        plain = fitted(distinct)
        has_outliers = is_exact and len(gross_outliers(plain._fitted, workers)[0]) > 0
        if has_outliers and are_spoilt(
            plain._fitted, (robust := fitted(distinct, likelihood="student"))._fitted, workers
        ):
            warn_of_outliers(plain._fitted, workers, resisted=True)
            return self._hold([robust], [1.0])

        settings = plain._settings(schema, distinct, progress)
        mean_kernel = seasonal_mean_kernel(plain._fitted, settings, workers) if is_exact else None
        members = [plain if mean_kernel is None else fitted(distinct, mean_kernel=mean_kernel)]
        for transform, own in _MEMBERS[1:] if is_exact else _CENSORED_MEMBERS[1:]:
            if transform is None or suits_powers(panel):
                members.append(
                    fitted(
                        distinct, mean_kernel=mean_kernel, transform=transform, hyperparameters=own
                    )
                )
        fits = [member._fitted for member in members]
        shares = blend_shares(fits, workers).tolist()
        if is_exact and suits_counts(panel):
            counts = fitted(mean_kernel=mean_kernel, likelihood="negative_binomial", tol=_ALONE_TOL)
            if counts_are_better(counts._fitted, fits, shares, workers):
                members, shares = [counts], [1.0]
        self._hold(members, shares, best_for_effects([member._fitted for member in members]))
        if has_outliers and len(members) > 1:
            warn_of_outliers(self._fitted, workers)
        return warn_of_approximation(self._fitted)

    def _hold(self, members: list[Magma], shares: Sequence[float], described: int = 0) -> None:
        self._described_place = described
        self._recipes = [member.get_params() for member in members]
        self._shares_and_fits = [
            (s, member._fitted) for s, member in zip(shares, members, strict=True)
        ]

    def _saved(self) -> SavedModel:
        members = tuple(member._saved() for member in self.members_)
        shares, described = tuple(self.weights_.tolist()), self._described_place
        return SavedModel("AutoMagma", self._arguments(), None, members, shares, described)

    def _summary(self) -> str:
        return summarise_blend(self._models, self._described)
