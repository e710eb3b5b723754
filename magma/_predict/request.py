"""Forecasts for many individuals: who is conditioned on what, in which chunks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._data.ids import Values
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, equal_runs, owners, rows_of, stable_order, starts_of
from .._model.fitted import FittedModel
from .._model.individual_effect import COMMON
from .._model.limits import check_covariance, check_lengths, check_result, unfactorable
from .._model.uncertainty import STEP, satterthwaite
from .._passes.condition import Gaussian, removable
from .._passes.costs import LONG_FORECAST, pass_costs
from .._passes.exchange import exchange
from .._passes.forecast_mean import ForecastMean, on_nodes
from .._passes.prepare import prepare_for
from .._passes.workers import Chunks, Workers, split
from .components import Case, Component, component_clusters, components
from .mixtures import Joint, Mixture
from .outcomes import adds_gaussian_noise

# An individual with more targets is forecast in pieces, which bounds memory and fills the lanes.
_PIECE = 512
_CHUNK_OVERHEAD = 1e6


@dataclass(frozen=True)
class Request:
    """Forecasts of M individuals at their targets. The results of all lie end to end."""

    model: FittedModel
    ids: Values | None  # None if all are to be taken as new
    targets: Panel
    given: Panel  # perhaps with no rows for an individual
    include_noise: bool = True
    nearby: bool = False  # whether the components are those of `components(nearby=True)`
    is_all_given: bool = False  # whether even no given rows replace an individual's training rows

    def mixture(self, workers: Workers) -> Mixture:
        clusters = component_clusters(self.model)
        shape = (len(clusters), int(self.targets.counts.sum()))
        check_result(*shape)
        means = np.empty(shape)
        variances = np.empty(shape)
        log_odds = np.full((len(means), len(self.targets)), -np.inf)
        for members, rows, found in self.conditioned(workers):
            # A training individual has one θ, which fills the places of all the draws.
            copies = len(means) // len(found)
            for place, component in enumerate(found):
                gaussian = component.gaussian
                block = slice(place * copies, (place + 1) * copies)
                log_odds[block.start, members] = component.log_odds
                means[block, rows] = gaussian.mean
                variances[block, rows] = gaussian.variance + self._gaussian_noise(gaussian)
        return Mixture(means, variances, log_odds, clusters)

    def joint(self, members: Ints, workers: Workers) -> Iterator[Joint]:
        """The covariances of some individuals' components."""
        check_covariance(int(self.targets.counts[members].max()))
        for chunk, _, found in self._of(members).conditioned(workers, full=True):
            copies = len(component_clusters(self.model)) // len(found)
            for place, component in enumerate(found):
                gaussian = component.gaussian
                noise = np.broadcast_to(self._gaussian_noise(gaussian), len(gaussian.mean))
                yield Joint(members[chunk], place * copies, gaussian.covariances, noise.copy())

    def _of(self, members: Ints) -> Request:
        """For some individuals, in rising order. It holds only their rows, so that the mean process
        is evaluated on no others."""
        if len(members) == len(self.targets):
            return self
        ids = None if self.ids is None else self.ids[members]
        given = self.given.select(members).compact()
        return replace(self, ids=ids, targets=self.targets.select(members), given=given)

    def degrees_of_freedom(self, members: Ints) -> Floats | None:
        uncertainty = self.model.uncertainty
        if uncertainty is None or not uncertainty.in_forecasts:
            return None
        counts = self.targets.counts
        rows = rows_of(starts_of(counts)[members], counts[members])
        variances = self._variances_after_each_step[:, rows]
        # The steps hold the hyper-posterior, and so move only the part of a variance that is due
        # to Ψ. The rest is taken to be as uncertain as that part is.
        part = (variances[-1] - variances[0]) / STEP
        return satterthwaite(variances[:-1] - variances[0] + part)

    @cached_property
    def _variances_after_each_step(self) -> Floats:
        """(R + 2, T), summed over any clusters."""
        assert self.model.uncertainty is not None
        n_steps = len(self.model.uncertainty.steps) + 1
        has_noise = self.include_noise and self.model.noise is not None
        variances = np.zeros((n_steps, int(self.targets.counts.sum())))
        with Workers(1) as workers:
            for _, rows, found in replace(self, nearby=True).conditioned(workers):
                for place, component in enumerate(found):
                    gaussian = component.gaussian
                    variance = gaussian.variance
                    if has_noise:
                        variance = variance + (gaussian.noise + gaussian.errors)
                    variances[place % n_steps, rows] += variance
        return variances

    def _gaussian_noise(self, gaussian: Gaussian) -> Floats | float:
        """The variance that is added to the curve's, for a forecast of the outputs."""
        if not self.include_noise:
            return 0.0
        if adds_gaussian_noise(self.model):
            return gaussian.noise + gaussian.errors
        return gaussian.errors

    def conditioned(
        self, workers: Workers, members: Ints | None = None, full: bool = False
    ) -> Iterator[tuple[Ints, Ints | slice, list[Component]]]:
        """For each chunk: its individuals, its rows of the results, and its components."""
        targets = self.targets
        if members is None:
            members = np.arange(len(targets))
        for model, case, group in self._alike(members, workers):
            if len(targets) == 1 and targets.counts[0] + self.given.counts[0] <= _PIECE:
                yield group, slice(None), self._checked(model, case, group, targets, {}, full)
            else:
                yield from self._in_chunks(model, case, group, workers, full)

    def _in_chunks(
        self, model: FittedModel, case: Case, members: Ints, workers: Workers, full: bool
    ) -> Iterator[tuple[Ints, Ints, list[Component]]]:
        observed = self._observed(case, members)
        order = stable_order(observed.counts)
        members = members[order]
        n_observed = observed.counts[order]
        targets = self.targets.select(members)
        offsets = np.zeros_like(members)
        if not full and targets.counts.max() > _PIECE:
            # From here on, each piece of an individual's targets counts as an individual.
            size = np.maximum(_PIECE, n_observed)
            n_pieces = np.maximum((targets.counts + size - 1) // size, 1)
            pieces = owners(n_pieces)
            offsets = rows_of(np.zeros_like(n_pieces), n_pieces) * size[pieces]
            members = members[pieces]
            n_observed = n_observed[pieces]
            targets = targets.select(pieces)
            counts = np.minimum(targets.counts - offsets, size[pieces])
            targets = targets.changed(starts=targets.starts + offsets, counts=counts)
        results = starts_of(self.targets.counts)[members] + offsets
        n_short = int((~self._is_long(n_observed)).sum())
        means: dict[int, ForecastMean] = {}
        if n_short and case != "replaced":
            means = on_nodes(model, observed, targets)

        def work(part: slice) -> tuple[Ints, Ints, list[Component]]:
            found = self._checked(model, case, members[part], targets.select(part), means, full)
            return members[part], rows_of(results[part], targets.counts[part]), found

        costs = self._costs(n_observed, targets.counts, bool(means), full)
        slices: list[slice] = []
        heaviest = 0.0
        if n_short:
            slices, heaviest = split(costs[:n_short], _CHUNK_OVERHEAD)
        # Each long individual is a chunk of its own.
        slices += [slice(place, place + 1) for place in range(n_short, len(members))]
        return workers.map(work, Chunks(slices, max(heaviest, costs.max())))

    def _checked(
        self,
        model: FittedModel,
        case: Case,
        members: Ints,
        targets: Panel,
        means: dict[int, ForecastMean],
        full: bool,
    ) -> list[Component]:
        """The components, of which each individual must have one that could be computed."""
        observed = self._observed(case, members)
        trained = self._observed("trained", members) if case == "replaced" else None
        found = list(components(model, case, observed, targets, trained, means, full, self.nearby))
        failures = []
        for component in found:
            failed = component.log_odds == -np.inf
            if np.count_nonzero(failed):
                # Its probability is zero, but NaN times zero is NaN, so clear its moments.
                rows = failed.repeat(targets.counts)
                component.gaussian.mean[rows] = 0
                component.gaussian.variance[rows] = 0
                failures.append(failed)
        if len(failures) == len(found):
            always_failed = np.all(failures, axis=0)
            if always_failed.any():
                member = members[always_failed.argmax()]
                raise unfactorable(None if self.ids is None else self.ids[member])
        return found

    def _is_long(self, counts: Ints) -> NDArray[np.bool_]:
        return (counts > LONG_FORECAST) & (self.model.space.program.n_states > 0)

    def _costs(
        self, n_observed: Ints, n_targets: Ints, on_nodes: bool = False, full: bool = False
    ) -> Floats:
        """Estimated nanoseconds for each individual."""
        model = self.model
        size, rank = model.posteriors[0].prior.factor.shape
        evaluation: Floats | float = 0.0  # of the hyper-posterior at its rows
        if not on_nodes:
            evaluation = (n_observed + n_targets) * (size * (20 + 0.4 * rank))
        n_passes = model.effect.n_draws
        if n_passes > 1:
            n_passes += 1
        capped = np.minimum(n_observed, LONG_FORECAST)
        for_each_target = 30 + capped * (5 + 0.1 * rank + 0.04 * capped)
        if full:
            for_each_target = for_each_target + 20 * n_targets
        longest = LONG_FORECAST if model.space.program.n_states else np.inf
        conditioning = pass_costs(n_observed, 0, longest) + n_targets * for_each_target
        return len(model.proportions) * (evaluation + n_passes * conditioning)

    @cached_property
    def _given(self) -> Panel:
        check_lengths(self.given, self.model.kernel)
        given = self.given
        if given.places is not None:  # Some of its rows then belong to nobody.
            given = given.compact()
        return prepare_for(self.model, given)

    @cached_property
    def _trained(self) -> tuple[Panel | None, Ints]:
        """The training individuals among the IDs, and each ID's place among them, or -1."""
        if self.ids is None:
            return None, np.full(len(self.targets), -1)
        panel, places = self.model.training_set.find(self.ids)
        if panel is None:
            return None, places
        return prepare_for(self.model, panel), places

    def _observed(self, case: Case, members: Ints) -> Panel:
        trained, places = self._trained
        if case == "trained" and trained is not None:
            return trained.select(places[members])
        if len(self.given) == 1 and len(members) == 1:
            return self._given
        return self._given.select(members)

    def _alike(self, members: Ints, workers: Workers) -> Iterator[tuple[FittedModel, Case, Ints]]:
        """Those who are forecast in the same way, each with the model that forecasts them."""
        if self.targets.groups is None:
            yield from self._cases(members, None, workers)
            return
        members = members[np.argsort(self.targets.groups[members], kind="stable")]
        groups = self.targets.groups[members]
        groups = np.where(groups < len(self.model.statistics), groups, -1)  # -1 is a new group.
        for run in equal_runs(groups):
            yield from self._cases(members[run], int(groups[run.start]), workers)

    def _cases(
        self, members: Ints, group: int | None, workers: Workers
    ) -> Iterator[tuple[FittedModel, Case, Ints]]:
        model = self.model.in_group(group)
        trained, places = self._trained
        if trained is None:
            yield model, "new", members
            return
        is_trained = places[members] >= 0
        is_given = (self.given.counts[members] > 0) | self.is_all_given
        both = np.flatnonzero(is_trained & is_given)
        if model.effect.name == COMMON.name and len(model.proportions) == 1:
            # Taking rows out and putting them back changes nothing, if they teach nothing else.
            own = trained.select(places[members[both]])
            has_other_rows = ~own.equals(self._given.select(members[both]))
            is_given[both] = has_other_rows | (own.groups != group)
        replaced = members[is_trained & is_given]
        own = trained.select(places[replaced])
        safe = ~self._is_long(np.maximum(own.counts, self.given.counts[replaced]))
        if own.groups is not None:  # Rows that move to another group need a new E step.
            safe &= own.groups == group
        if safe.any():
            own = own.select(np.flatnonzero(safe))
            chunks = split(self._costs(own.counts, own.counts), _CHUNK_OVERHEAD)
            checks = workers.map(lambda part: removable(model, own.select(part)), chunks)
            safe[safe.copy()] = np.concatenate(list(checks))
        cases: list[tuple[Case, Ints]] = [
            ("new", members[~is_trained]),
            ("trained", members[is_trained & ~is_given]),
            ("replaced", replaced[safe]),
        ]
        for case, some in cases:
            if len(some):
                yield model, case, some
        # The few that remain each need an E step without their own rows.
        for member in replaced[~safe, None]:
            assert self.ids is not None
            removed, _ = self.model.training_set.find(self.ids[member])
            yield exchange(self.model, None, removed, workers).in_group(group), "new", member
