"""Forecasts for many individuals: who is conditioned on what, in which chunks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.ids import Values
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, owners, rows_of, stable_order, starts_of
from .._model.fitted import FittedModel
from .._model.limits import check_covariance, check_lengths, check_result, unfactorable
from .._passes.condition import removable
from .._passes.exchange import exchange
from .._passes.prepare import prepare_for
from .._passes.workers import Workers, pass_costs, split
from .components import Case, Component, component_clusters, components
from .mixtures import Mixture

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

    def mixture(self, workers: Workers) -> Mixture:
        clusters = component_clusters(self.model)
        shape = (len(clusters), int(self.targets.counts.sum()))
        check_result(*shape)
        means, variances = np.empty(shape), np.empty(shape)
        log_odds = np.full((len(means), len(self.targets)), -np.inf)
        for members, rows, found in self.conditioned(workers):
            # A training individual has one θ, which fills the places of all the draws.
            copies = len(means) // len(found)
            for place, (_, odds, _, gaussian) in enumerate(found):
                block = slice(place * copies, (place + 1) * copies)
                means[block, rows], log_odds[block.start, members] = gaussian.mean, odds
                variances[block, rows] = gaussian.variance + self.include_noise * gaussian.noise
        return Mixture(means, variances, log_odds, clusters)

    def covariances(self, individual: int, wanted: Ints) -> Iterator[Floats]:
        """The covariance matrices of some of an individual's components, in ascending order."""
        check_covariance(int(self.targets.counts[individual]))
        members = np.array([individual])
        with Workers(1) as workers:
            ((model, case, _),) = self._groups(members, workers)
            copies = model.n_draws if model.population and case == "trained" else 1
            found = self._components(model, case, members, self.targets.select(members), full=True)
            for place, component in zip(range(0, wanted[-1] + 1, copies), found, strict=False):
                if place in wanted:
                    *_, noise, matrix = component.gaussian
                    assert matrix is not None
                    matrix = (matrix + matrix.T) / 2
                    matrix.flat[:: len(matrix) + 1] += self.include_noise * noise
                    yield matrix

    def conditioned(self, workers: Workers) -> Iterator[tuple[Ints, Ints | slice, list[Component]]]:
        """For each chunk: its individuals, its rows of the results, and its components."""
        targets = self.targets
        for model, case, members in self._groups(np.arange(len(targets)), workers):
            if len(targets) == 1 and targets.counts[0] + self.given.counts[0] <= _PIECE:
                yield members, slice(None), self._checked(model, case, members, targets)
            else:
                yield from self._in_chunks(model, case, members, workers)

    def _in_chunks(
        self, model: FittedModel, case: Case, members: Ints, workers: Workers
    ) -> Iterator[tuple[Ints, Ints, list[Component]]]:
        n_observed = self._observed(case, members).counts
        order = stable_order(n_observed)
        size = np.maximum(_PIECE, n_observed[order])
        n_pieces = np.maximum(-(-self.targets.counts[members[order]] // size), 1)
        pieces = owners(n_pieces)
        offsets = rows_of(np.zeros_like(n_pieces), n_pieces) * size[pieces]
        members, n_observed = members[order][pieces], n_observed[order][pieces]
        targets = self.targets.select(members)
        counts = np.minimum(targets.counts - offsets, size[pieces])
        targets = targets.changed(starts=targets.starts + offsets, counts=counts)
        results = starts_of(self.targets.counts)[members] + offsets

        def work(part: slice) -> tuple[Ints, Ints, list[Component]]:
            found = self._checked(model, case, members[part], targets.select(part))
            return members[part], rows_of(results[part], counts[part]), found

        return workers.map(work, split(self._costs(n_observed, counts), _CHUNK_OVERHEAD))

    def _checked(
        self, model: FittedModel, case: Case, members: Ints, targets: Panel
    ) -> list[Component]:
        """The components, of which each individual must have one that could be computed."""
        found, failures = list(self._components(model, case, members, targets)), []
        for _, log_odds, _, gaussian in found:
            failed = log_odds == -np.inf
            if np.count_nonzero(failed):  # its probability is zero, but NaN times zero is NaN
                rows = failed.repeat(targets.counts)
                gaussian.mean[rows] = gaussian.variance[rows] = 0
                failures.append(failed)
        if len(failures) == len(found) and (hopeless := np.all(failures, axis=0)).any():
            raise unfactorable(None if self.ids is None else self.ids[members[hopeless.argmax()]])
        return found

    def _components(
        self, model: FittedModel, case: Case, members: Ints, targets: Panel, full: bool = False
    ) -> Iterator[Component]:
        trained = self._observed("trained", members) if case == "replaced" else None
        observed = self._observed(case, members).compact()
        return components(model, case, observed, targets.compact(), trained, full)

    def _costs(self, n_observed: Ints, n_targets: Ints) -> Floats:
        model, n = self.model, n_observed
        size, rank = model.posteriors[0].prior.factor.shape
        evaluation = (n + n_targets) * (size * (20 + 0.4 * rank))
        passes = model.n_draws + (model.n_draws > 1)
        conditioning = pass_costs(n, 0) + n_targets * (30 + n * (5 + 0.1 * rank + 0.04 * n))
        return len(model.proportions) * (evaluation + passes * conditioning)

    @cached_property
    def _given(self) -> Panel:
        check_lengths(self.given)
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
        return self._given.select(members)

    def _groups(self, members: Ints, workers: Workers) -> Iterator[tuple[FittedModel, Case, Ints]]:
        trained, places = self._trained
        if trained is None:
            yield self.model, "new", members
            return
        is_trained, is_given = places[members] >= 0, self.given.counts[members] > 0
        replaced = members[is_trained & is_given]
        safe = np.zeros(0, dtype=bool)
        if len(replaced):
            own = trained.select(places[replaced])
            chunks = split(self._costs(own.counts, own.counts), _CHUNK_OVERHEAD)
            checks = workers.map(lambda part: removable(self.model, own.select(part)), chunks)
            safe = np.concatenate(list(checks))
        groups: list[tuple[Case, Ints]] = [
            ("new", members[~is_trained]),
            ("trained", members[is_trained & ~is_given]),
            ("replaced", replaced[safe]),
        ]
        yield from ((self.model, case, group) for case, group in groups if len(group))
        for member in replaced[~safe, None]:  # the few that need an E step without them
            assert self.ids is not None
            removed, _ = self.model.training_set.find(self.ids[member])
            yield exchange(self.model, None, removed, workers), "new", member
