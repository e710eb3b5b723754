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

    def mixture(self, workers: Workers) -> Mixture:
        clusters = component_clusters(self.model)
        shape = (len(clusters), int(self.targets.counts.sum()))
        check_result(*shape)
        means, variances = np.empty(shape), np.empty(shape)
        log_odds = np.full((len(means), len(self.targets)), -np.inf)
        for members, rows, found in self.conditioned(workers):
            # A training individual has one θ, which fills the places of all the draws.
            copies = len(means) // len(found)
            for place, (_, odds, _, gaussian, _) in enumerate(found):
                block = slice(place * copies, (place + 1) * copies)
                means[block, rows], log_odds[block.start, members] = gaussian.mean, odds
                variances[block, rows] = gaussian.variance + self._gaussian_noise(gaussian)
        return Mixture(means, variances, log_odds, clusters)

    def joint(self, members: Ints, workers: Workers) -> Iterator[Joint]:
        """The covariances of some individuals' components."""
        check_covariance(int(self.targets.counts[members].max()))
        for chunk, _, found in self.conditioned(workers, members, full=True):
            copies = len(component_clusters(self.model)) // len(found)
            for place, (_, _, _, gaussian, _) in enumerate(found):
                noise = np.broadcast_to(self._gaussian_noise(gaussian), len(gaussian.mean))
                yield Joint(chunk, place * copies, gaussian.covariances, noise.copy())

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
                for place, (_, _, _, gaussian, _) in enumerate(found):
                    noise = has_noise * (gaussian.noise + gaussian.errors)
                    variances[place % n_steps, rows] += gaussian.variance + noise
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
        members = np.arange(len(targets)) if members is None else members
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
        members, n_observed = members[order], observed.counts[order]
        targets, offsets = self.targets.select(members), np.zeros_like(members)
        if not full and targets.counts.max() > _PIECE:
            size = np.maximum(_PIECE, n_observed)
            n_pieces = np.maximum(-(-targets.counts // size), 1)
            pieces = owners(n_pieces)
            offsets = rows_of(np.zeros_like(n_pieces), n_pieces) * size[pieces]
            members, n_observed, targets = (
                members[pieces],
                n_observed[pieces],
                targets.select(pieces),
            )
            counts = np.minimum(targets.counts - offsets, size[pieces])
            targets = targets.changed(starts=targets.starts + offsets, counts=counts)
        results = starts_of(self.targets.counts)[members] + offsets
        n_short = int((~self._is_long(n_observed)).sum())
        means = on_nodes(model, observed, targets) if n_short and case != "replaced" else {}

        def work(part: slice) -> tuple[Ints, Ints, list[Component]]:
            found = self._checked(model, case, members[part], targets.select(part), means, full)
            return members[part], rows_of(results[part], targets.counts[part]), found

        costs = self._costs(n_observed, targets.counts, bool(means), full)
        slices, heaviest = split(costs[:n_short], _CHUNK_OVERHEAD) if n_short else ([], 0.0)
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
        for _, log_odds, _, gaussian, _ in found:
            failed = log_odds == -np.inf
            if np.count_nonzero(failed):  # its probability is zero, but NaN times zero is NaN
                rows = failed.repeat(targets.counts)
                gaussian.mean[rows] = gaussian.variance[rows] = 0
                failures.append(failed)
        if len(failures) == len(found) and (hopeless := np.all(failures, axis=0)).any():
            raise unfactorable(None if self.ids is None else self.ids[members[hopeless.argmax()]])
        return found

    def _is_long(self, counts: Ints) -> NDArray[np.bool_]:
        return (counts > LONG_FORECAST) & (self.model.space.program.n_states > 0)

    def _costs(
        self, n_observed: Ints, n_targets: Ints, on_nodes: bool = False, full: bool = False
    ) -> Floats:
        model, n = self.model, n_observed
        size, rank = model.posteriors[0].prior.factor.shape
        evaluation = 0 if on_nodes else (n + n_targets) * (size * (20 + 0.4 * rank))
        passes, m = model.effect.n_draws + (model.effect.n_draws > 1), np.minimum(n, LONG_FORECAST)
        for_each_target = 30 + m * (5 + 0.1 * rank + 0.04 * m) + (20 * n_targets if full else 0)
        longest = LONG_FORECAST if model.space.program.n_states else np.inf
        conditioning = pass_costs(n, 0, longest) + n_targets * for_each_target
        return len(model.proportions) * (evaluation + passes * conditioning)

    @cached_property
    def _given(self) -> Panel:
        check_lengths(self.given, self.model.kernel)
        is_whole = self.given.places is None  # else some of its rows are nobody's
        return prepare_for(self.model, self.given if is_whole else self.given.compact())

    @cached_property
    def _trained(self) -> tuple[Panel | None, Ints]:
        """The training individuals among the IDs, and each ID's place among them, or -1."""
        if self.ids is None:
            return None, np.full(len(self.targets), -1)
        panel, places = self.model.training_set.find(self.ids)
        return None if panel is None else prepare_for(self.model, panel), places

    def _observed(self, case: Case, members: Ints) -> Panel:
        trained, places = self._trained
        if case == "trained" and trained is not None:
            return trained.select(places[members])
        return self._given if len(self.given) == 1 == len(members) else self._given.select(members)

    def _alike(self, members: Ints, workers: Workers) -> Iterator[tuple[FittedModel, Case, Ints]]:
        """Those who are forecast in the same way, each with the model that forecasts them."""
        if self.targets.groups is None:
            yield from self._cases(members, None, workers)
            return
        members = members[np.argsort(self.targets.groups[members], kind="stable")]
        groups = np.where(
            self.targets.groups < len(self.model.statistics), self.targets.groups, -1
        )[members]
        for run in equal_runs(groups):
            yield from self._cases(members[run], int(groups[run.start]), workers)

    def _cases(
        self, members: Ints, group: int | None, workers: Workers
    ) -> Iterator[tuple[FittedModel, Case, Ints]]:
        (trained, places), model = self._trained, self.model.in_group(group)
        if trained is None:
            yield model, "new", members
            return
        is_trained, is_given = places[members] >= 0, self.given.counts[members] > 0
        both = np.flatnonzero(is_trained & is_given)
        if model.effect.name == COMMON.name and len(model.proportions) == 1:
            # Taking rows out and putting them back changes nothing, if they teach nothing else.
            own = trained.select(places[members[both]])
            is_given[both] = ~own.equals(self._given.select(members[both])) | (own.groups != group)
        replaced = members[is_trained & is_given]
        own = trained.select(places[replaced])
        safe = ~self._is_long(np.maximum(own.counts, self.given.counts[replaced]))
        if own.groups is not None:  # rows that move to another group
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
        yield from ((model, case, some) for case, some in cases if len(some))
        for member in replaced[~safe, None]:  # the few that need an E step without them
            assert self.ids is not None
            removed, _ = self.model.training_set.find(self.ids[member])
            yield exchange(self.model, None, removed, workers).in_group(group), "new", member
