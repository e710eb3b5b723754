"""Forecasts of several outputs, each from the rows of them all."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from .._data.ids import Values, show
from .._data.ragged import Floats, Ints, equal_runs, rows_of, stable_order, starts_of
from .._errors import DataError
from .._model.joint import JointModel
from .._model.limits import check_covariance, check_joint_lengths, check_result, unfactorable
from .._numerics.linalg import softmax
from .._passes.joint import joint_costs, training_individuals
from .._passes.joint_condition import GroupMean, JointConditioning, Moments, leave_one_out_jointly
from .._passes.joint_rows import JointPanel
from .._passes.workers import Workers, split
from .components import Case
from .mixtures import Joint, Mixture
from .request import Request

T = TypeVar("T")

# An individual with more targets is forecast in pieces, which bounds the memory.
_PIECE = 512
# Estimated nanoseconds that Python spends on each output of an individual, and of a chunk.
_FOR_AN_INDIVIDUAL = 1e5
_FOR_A_CHUNK = 2e6


class _Scales(NamedTuple):
    """Each output keeps the draws of an individual's scale that its own rows suggest.

    In the joint component c, each output with scales takes its c-th draw. In the last, each takes
    its typical scale, and that one serves the outputs that have no scales.
    """

    values: Floats  # (C, M, P)
    components: list[slice]  # for each output, the joint components that are its own
    log_odds: list[Floats]  # for each output: (its components, M)


@dataclass(frozen=True)
class JointRequest:
    """Each output's own request has the same individuals, and the same inputs for their targets."""

    model: JointModel
    requests: tuple[Request, ...]

    def mixtures(self, workers: Workers) -> list[Mixture]:
        n_components, _, n_outputs = self._scales.values.shape
        counts = self.requests[0].targets.counts
        check_result(n_components * n_outputs, int(counts.sum()))
        means, variances = np.empty((2, n_components, n_outputs, counts.sum()))
        starts = starts_of(counts)
        for first in range(0, counts.max(), _PIECE):
            members = np.flatnonzero(counts > first)
            targets = self._targets.rows_between(first, first + _PIECE)
            for member, found in self._conditioned(members, targets, False, workers):
                start = starts[member] + first
                rows = slice(start, start + targets.counts[member, 0])
                for component, moments in enumerate(found):
                    means[component, :, rows] = moments.mean.reshape(n_outputs, -1)
                    variances[component, :, rows] = moments.variance.reshape(n_outputs, -1)

        mixtures = []
        for output, components in enumerate(self._scales.components):
            mean = means[components, output].copy()
            variance = variances[components, output] + self._known_errors(output, mean)
            clusters = np.zeros(len(mean), dtype=np.int64)
            mixtures.append(Mixture(mean, variance, self._scales.log_odds[output], clusters))
        return mixtures

    def covariances(
        self, members: Ints, outputs: list[int], workers: Workers
    ) -> Iterator[tuple[int, list[Moments]]]:
        """For each of some individuals, and each joint component: those outputs' targets, output by
        output, with their full covariance."""
        counts = self.requests[0].targets.counts
        check_covariance(len(outputs) * int(counts[members].max()))
        is_wanted = np.isin(np.arange(len(self.requests)), outputs)
        targets = self._targets.rows_between(0, is_wanted * counts.max())
        for member, found in self._conditioned(members, targets, True, workers):
            rows = rows_of(starts_of(counts)[[member]], counts[[member]])
            for mean, _, covariance in found:
                assert covariance is not None
                pairs = zip(outputs, mean.reshape(len(outputs), -1), strict=True)
                errors = [self._known_errors(output, own, rows) for output, own in pairs]
                covariance.flat[:: len(mean) + 1] += np.concatenate(errors)
            yield member, found

    def components_of(self, output: int) -> range:
        """The joint components that make up one output's mixture."""
        return range(len(self._scales.values))[self._scales.components[output]]

    def _known_errors(self, output: int, mean: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """The variances that some targets' known standard errors add to their forecasts."""
        request = self.requests[output]
        if request.targets.errors is None or not request.include_noise:
            return np.zeros_like(mean)
        transform = request.model.outputs.transform
        return transform.error_variance(transform.inverse(mean), request.targets.errors[rows])

    def _conditioned(
        self, members: Ints, targets: JointPanel, full: bool, workers: Workers
    ) -> Iterator[tuple[int, list[Moments]]]:
        for mean, in_group in _by_group(self.model, members, targets.groups):
            is_trained = self._trained.counts[in_group].any(axis=1)
            is_given = self._given.counts[in_group].any(axis=1) | self.requests[0].is_all_given
            cases: dict[Case, Ints] = {
                "new": in_group[~is_trained],
                "trained": in_group[is_trained & ~is_given],
                "replaced": in_group[is_trained & is_given],
            }
            for case, some in cases.items():
                if len(some):
                    yield from self._in_chunks(mean, case, some, targets, full, workers)

    def _in_chunks(
        self,
        mean: GroupMean,
        case: Case,
        members: Ints,
        targets: JointPanel,
        full: bool,
        workers: Workers,
    ) -> Iterator[tuple[int, list[Moments]]]:
        observed = self._trained if case == "trained" else self._given
        ids = self.requests[0].ids
        check_joint_lengths(observed.counts[members], None if ids is None else ids[members])

        def work(chunk: Ints) -> list[tuple[int, list[Moments]]]:
            conditioning = JointConditioning(
                self.model,
                mean,
                observed.select(chunk),
                targets.select(chunk),
                pooled=case == "trained",
                replaced=self._trained.select(chunk) if case == "replaced" else None,
                include_noise=self.requests[0].include_noise,
            )
            found = []
            for place, member in enumerate(chunk.tolist()):
                try:
                    moments = conditioning.forecasts(place, self._scales.values[:, member], full)
                except np.linalg.LinAlgError:
                    raise unfactorable(None if ids is None else ids[member]) from None
                found.append((member, moments))
            return found

        counts = observed.counts[members] + targets.counts[members]
        for found in _map_chunks(work, self.model, members, counts, workers):
            yield from found

    @cached_property
    def _targets(self) -> JointPanel:
        panels = [request.targets for request in self.requests]
        return JointPanel.of(self.model, panels, self.requests[0].ids)

    @cached_property
    def _given(self) -> JointPanel:
        return JointPanel(tuple(request.given for request in self.requests), self._targets.groups)

    @cached_property
    def _trained(self) -> JointPanel:
        ids = self.requests[0].ids
        if ids is None:
            return self._given.rows_between(0, 0)
        trained = JointPanel.trained(self.model, ids)
        _refuse_moves(trained, self._targets.groups, ids)
        return trained

    @cached_property
    def _scales(self) -> _Scales:
        n_members = len(self.requests[0].targets)
        n_draws = max(request.model.effect.n_draws for request in self.requests)
        n_components = 1 if n_draws == 1 else n_draws + 1
        scales = _Scales(np.ones((n_components, n_members, len(self.requests))), [], [])
        for output, request in enumerate(self.requests):
            if request.model.effect.n_draws == 1:
                scales.components.append(slice(n_components - 1, None))
                scales.log_odds.append(np.zeros((1, n_members)))
                continue
            draws, log_odds = _draws_of_scales(request)
            scales.values[:-1, :, output] = draws
            scales.values[-1, :, output] = 1 / np.sum(softmax(log_odds, axis=0) / draws, axis=0)
            scales.components.append(slice(0, n_draws))
            scales.log_odds.append(log_odds)
        return scales


def _refuse_moves(trained: JointPanel, groups: Ints, ids: Values) -> None:
    has_moved = trained.counts.any(axis=1) & (trained.groups != groups)
    if has_moved.any():
        raise DataError(
            f"individual {show(ids[has_moved.argmax()])} is in another group than in the training "
            "rows. With several outputs, forecast it under a new ID"
        )


def _draws_of_scales(request: Request) -> tuple[Floats, Floats]:
    """The scales (C, M) of one output's own forecast, and their log odds."""
    scales, log_odds = np.empty((2, request.model.effect.n_draws, len(request.targets)))
    # The draws do not depend on the targets, so one for each individual will do.
    first_targets = request.targets.changed(counts=np.minimum(request.targets.counts, 1)).compact()
    with Workers(1) as workers:
        for members, _, found in replace(request, targets=first_targets).conditioned(workers):
            for place, component in enumerate(found):
                scales[place, members] = component.draw.scale
                log_odds[place, members] = component.log_odds
    return scales, log_odds


@dataclass(frozen=True)
class OneOutput:
    """The `Source` of one output's covariances in a joint forecast."""

    request: JointRequest
    output: int

    def joint(self, members: Ints, workers: Workers) -> Iterator[Joint]:
        for member, found in self.request.covariances(members, [self.output], workers):
            for place, component in enumerate(self.request.components_of(self.output)):
                mean, _, covariance = found[component]
                assert covariance is not None
                yield Joint(np.array([member]), place, covariance.ravel(), np.zeros(len(mean)))

    def degrees_of_freedom(self, members: Ints) -> Floats | None:
        """Those of the output's own forecast: they speak for its kernel and its noise."""
        return self.request.requests[self.output].degrees_of_freedom(members)


def left_out(model: JointModel, workers: Workers) -> list[Floats]:
    """For each output (3, its training rows), as `leave_one_out` gives them."""
    ids, individuals = training_individuals(model)
    found = [np.empty((3, panel.counts.sum())) for panel in individuals.panels]
    for mean, members in _by_group(model, np.arange(len(ids)), individuals.groups):

        def work(chunk: Ints, mean: GroupMean = mean) -> None:
            part = individuals.select(chunk)
            results = leave_one_out_jointly(model, mean, part)
            for own, panel, values in zip(found, part.panels, results, strict=True):
                own[:, panel.rows()] = values

        list(_map_chunks(work, model, members, individuals.counts[members], workers))
    return found


def _by_group(model: JointModel, members: Ints, groups: Ints) -> Iterator[tuple[GroupMean, Ints]]:
    members = members[stable_order(groups[members] + 1)]
    for run in equal_runs(groups[members]):
        yield GroupMean(model, int(groups[members[run.start]])), members[run]


def _map_chunks(
    work: Callable[[Ints], T], model: JointModel, members: Ints, counts: Ints, workers: Workers
) -> Iterator[T]:
    costs = joint_costs(counts, model.correlations) + _FOR_AN_INDIVIDUAL * len(model.fits)
    chunks = split(costs, _FOR_A_CHUNK * len(model.fits))
    return workers.map(lambda chunk: work(members[chunk]), chunks)
