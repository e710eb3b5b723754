"""Choosing, fitting and weighing the members of an `AutoMagma`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._data.schema import Schema
from .._fit.e_step import State
from .._fit.result import fitted_model
from .._model.fitted import FittedModel
from .._model.settings import Settings
from .._passes.screening import gross_outliers, suits_counts, suits_powers
from .._passes.workers import Workers
from .._search.blend import (
    are_spoilt,
    best_for_effects,
    blend_weights,
    counts_are_better,
    last_rows_errors,
)
from .._search.covariance import Learning, learn_covariance, with_kernel_alone
from .._search.season import seasonal_mean_kernel
from .._search.train import converged, with_learned
from .._search.transforms import Searches
from ..kernels import Kernel
from .diagnostics import warn_of_outliers, without_copies
from .magma import Magma
from .progress import Progress

T = TypeVar("T")
Recipe = dict[str, Any]  # some of Magma's arguments

# A blend cannot tell its members' last hundredths of a nat apart.
_SHARED: Recipe = {"tol": 0.5, "max_iter": 100}
_ALONE: Recipe = {"tol": 0.01}
_COUNTS: Recipe = {"likelihood": "negative_binomial", **_ALONE}
_ROBUST: Recipe = {"likelihood": "student"}
_LEARNED: Recipe = {"covariance": "learned"}


class _Fitted(NamedTuple):
    """A member with its kernel's covariance."""

    member: Magma
    model: FittedModel
    settings: Settings
    state: State  # its last E step


class MemberSearch:
    """The fits of one `AutoMagma` to one table. `arguments` are passed to every member."""

    def __init__(
        self, schema: Schema, panel: Panel, arguments: Recipe, workers: Workers, progress: Progress
    ) -> None:
        self._schema = schema
        self._arguments = arguments | _SHARED
        self._workers = workers
        self._progress = progress
        self._searches = Searches()
        self._fits: dict[tuple[Any, ...], _Fitted] = {}
        self._plain = _plain_recipe(schema)
        # Only exact measurements may be outliers, or turn out to be counts.
        self._are_measurements = not self._plain and schema.design.censored_col is None
        self._all_rows = panel
        plain = self._member(self._plain, None)
        # Only the outputs have shown whether they are binary, so the options are checked again.
        plain._design(**schema.design.roles)
        self._panel = without_copies(schema, panel, plain._settings(schema, panel, progress))

    def blend(self) -> tuple[list[Magma], Floats, int]:
        """Find the seasons, list the members that suit the outputs, fit them, and weigh them. Also
        returns the place of the member whose effects are to be reported."""
        has_outliers = self._has_outliers()
        mean_kernel = self._mean_kernel(_ROBUST if has_outliers else self._plain)

        is_robust = has_outliers and self._are_spoilt(mean_kernel)
        recipes = [_ROBUST] if is_robust else self._recipes()
        learned = self._for_each(recipes, mean_kernel, self._learned)
        with_kernels = [self._fitted(recipe, mean_kernel) for recipe in recipes]
        weights = blend_weights([errors for _, errors in learned])

        # Likelihoods and in-sample forecasts would flatter a learned covariance, so the choices
        # that rest on them are made without it.
        if not is_robust and self._counts_are_better(with_kernels, weights, mean_kernel):
            return [self._fitted(_COUNTS, mean_kernel).member], np.ones(1), 0
        if has_outliers:
            warn_of_outliers(self._fitted({}, None).model, self._workers, resisted=is_robust)
        described = best_for_effects([each.model for each in with_kernels])
        return [member for member, _ in learned], weights, described

    def gaussian_blend(self) -> tuple[list[Magma], Floats, int]:
        """The same for one of several outputs: with no other likelihood, and with the kernels'
        covariances."""
        mean_kernel = self._mean_kernel({})
        recipes = self._recipes()
        weights = blend_weights(self._for_each(recipes, mean_kernel, self._kernels_errors))
        fits = [self._fitted(recipe, mean_kernel) for recipe in recipes]
        warn_of_outliers(self._fitted({}, None).model, self._workers)
        described = best_for_effects([each.model for each in fits])
        return [each.member for each in fits], weights, described

    def _for_each(
        self,
        recipes: list[Recipe],
        mean_kernel: Kernel | None,
        work: Callable[[Recipe, _Fitted], T],
    ) -> list[T]:
        """Fit the members side by side, and do some work on each. The first one's search guides the
        others', and they see nothing of each other's, so the threads' timing changes nothing."""
        first = self._fitted(recipes[0], mean_kernel).state

        def job(recipe: Recipe, searches: Searches) -> T:
            return work(recipe, self._fitted(recipe, mean_kernel, searches))

        jobs = [partial(job, recipe, self._searches.copy()) for recipe in recipes]
        return self._workers.side_by_side(jobs, first.passes.n_rows, len(first.pooled.basis.nodes))

    def _mean_kernel(self, recipe: Recipe) -> Kernel | None:
        """With any seasons that a pilot fit by this recipe shows."""
        pilot = self._fitted(recipe, None)
        return seasonal_mean_kernel(pilot.model, pilot.settings, self._workers)

    def _recipes(self) -> list[Recipe]:
        """The plain member first. Scales cannot go with censoring or with known errors."""
        design = self._schema.design
        if self._plain:
            return [self._plain]
        may_scale = design.censored_col is None and design.error_col is None
        scaled: Recipe = {"hyperparameters": "scale"} if may_scale else {}
        recipes = [{}, scaled] if may_scale else [{}]
        if self._arguments["bounds"] is not None:
            recipes += [{"transform": "none"} | recipe for recipe in recipes]
        elif suits_powers(self._panel):
            recipes += [{"transform": 0.5}, {"transform": 0.0} | scaled]
        return recipes

    def _has_outliers(self) -> bool:
        if not self._are_measurements:
            return False
        rows, _ = gross_outliers(self._fitted({}, None).model, self._workers)
        return len(rows) > 0

    def _are_spoilt(self, mean_kernel: Kernel | None) -> bool:
        plain = self._fitted({}, mean_kernel).model
        return are_spoilt(plain, self._fitted(_ROBUST, mean_kernel).model, self._workers)

    def _counts_are_better(
        self, members: list[_Fitted], weights: Floats, mean_kernel: Kernel | None
    ) -> bool:
        is_plain = self._arguments["bounds"] is None and self._schema.design.error_col is None
        if not (self._are_measurements and is_plain and suits_counts(self._all_rows)):
            return False
        counts = self._fitted(_COUNTS, mean_kernel).model
        return counts_are_better(counts, [each.model for each in members], weights, self._workers)

    def _fitted(
        self, recipe: Recipe, mean_kernel: Kernel | None, searches: Searches | None = None
    ) -> _Fitted:
        """Each is fitted once, however often it is asked for."""
        key = (mean_kernel, *recipe.items())
        if key not in self._fits:
            member = self._member(recipe, mean_kernel)
            design = replace(self._schema.design, outcome=member._outcome(self._schema.design))
            schema = replace(self._schema, design=design)
            # Equal counts are no copies.
            panel = self._all_rows if recipe is _COUNTS else self._panel
            settings = member._settings(schema, panel, self._progress)
            state, report = converged(panel, settings, self._workers, searches or self._searches)
            model = fitted_model(schema, panel, state, report)
            member._hold(model)
            self._fits[key] = _Fitted(member, model, settings, state)
        return self._fits[key]

    def _learned(self, recipe: Recipe, fitted: _Fitted) -> tuple[Magma, Floats]:
        """The member with a learned covariance, if its rows are Gaussian, and its errors."""
        member, model, _, state = fitted
        if "likelihood" in recipe:  # Such a member is alone.
            return member, np.ones((1, 1))
        if not self._are_measurements:
            return member, last_rows_errors(model, self._workers)
        learning = learn_covariance(state, with_errors=True)
        if learning.squared_errors is None:
            return member, self._errors(fitted, learning)
        learned_state, report = with_learned(state, model.report, learning)
        if learned_state is state:
            model = model.with_report(report)
        else:
            model = fitted_model(model.schema, self._panel, learned_state, report)
        member = self._member(recipe | _LEARNED, fitted.settings.mean_kernel)
        member._hold(model)
        return member, learning.squared_errors

    def _kernels_errors(self, recipe: Recipe, fitted: _Fitted) -> Floats:
        return self._errors(fitted, with_kernel_alone(fitted.state))

    def _errors(self, fitted: _Fitted, learning: Learning) -> Floats:
        if learning.squared_errors is None:
            return last_rows_errors(fitted.model, self._workers)
        return learning.squared_errors

    def _member(self, recipe: Recipe, mean_kernel: Kernel | None) -> Magma:
        return Magma(**self._arguments | recipe, mean_kernel=mean_kernel)


def _plain_recipe(schema: Schema) -> Recipe:
    """The one member for outputs that the table shows to be discrete; for others, Magma()."""
    design = schema.design
    if design.trials_col is not None:
        return {"likelihood": "binomial", **_ALONE}
    if design.is_binary:
        return {"likelihood": "bernoulli", **_ALONE}
    return _COUNTS if design.outcome == "count" else {}
