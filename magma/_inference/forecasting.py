"""Forecasts for many individuals: who is conditioned on what, in which chunks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.ids import Values
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, owners, rows_of, stable_order, starts_of
from .conditioning import (
    Chunk,
    Component,
    Enrolled,
    Mode,
    components,
    mean_covariance_matrix,
    removable,
)
from .curves import Curves
from .hyperposterior import Evaluation
from .limits import check_covariance, check_lengths, check_result
from .trained import Trained, unfactorable
from .workers import Workers, split

# An individual with more targets is forecast in pieces, which bounds memory and fills the lanes.
_PIECE = 512
_NONE = np.zeros(1, dtype=np.int64)
_CHUNK_OVERHEAD = 1e6
_EVALUATED_AT_ONCE = 1 << 20


class Mixture(NamedTuple):
    """C Gaussians for each of T targets of M individuals, on the transformed scale."""

    means: Floats  # (C, T)
    variances: Floats  # (C, T)
    log_weights: Floats  # (C, M), not normalised
    clusters: Ints  # (C): each component's cluster


@dataclass(frozen=True)
class Request:
    """Forecasts of M individuals. Individual i has the targets starts[i] .. starts[i] + counts[i]
    of x, and the results of all lie end to end."""

    trained: Trained
    ids: Values | None  # None for one individual of whom nothing is known
    given: Panel | None
    given_places: Ints  # each individual's place in `given`, or -1
    x: Floats
    starts: Ints
    counts: Ints
    include_noise: bool = True

    def mixture(self, workers: Workers) -> Mixture:
        clusters = self.trained.component_clusters
        shape = (len(clusters), int(self.counts.sum()))
        check_result(*shape)
        means, variances = np.empty(shape), np.empty(shape)
        log_weights = np.full((len(means), len(self.counts)), -np.inf)
        for members, rows, found in self.conditioned(workers):
            # A training individual has one draw, which fills all its places, with weight in one.
            copies = len(means) // len(found)
            for place, component in enumerate(found):
                block = slice(place * copies, (place + 1) * copies)
                means[block, rows], variances[block, rows] = component.mean, component.variance
                log_weights[block.start, members] = component.log_weight
        return Mixture(means, variances, log_weights, clusters)

    def covariances(self, individual: int, wanted: Ints) -> Iterator[Floats]:
        """The covariance matrices of some of an individual's components, in ascending order."""
        check_covariance(int(self.counts[individual]))
        members = np.array([individual])
        with Workers(1) as workers:
            ((trained, mode, _),) = self._groups(members, workers)
            chunk, _ = self._chunk(mode, members, self.starts[members], self.counts[members])
            copies = trained.population.n_draws if trained.individual and mode == "trained" else 1
            found = components(trained, chunk, full=True)
            for place, component in zip(range(0, wanted[-1] + 1, copies), found, strict=False):
                if place in wanted:
                    matrix = _symmetric(component.covariance)
                    matrix.flat[:: len(matrix) + 1] += self.include_noise * component.noise[0]
                    yield matrix

    def conditioned(self, workers: Workers) -> Iterator[tuple[Ints, Ints | slice, list[Component]]]:
        """For each chunk: its individuals, its rows of the results, and its components."""
        for trained, mode, members in self._groups(np.arange(len(self.counts)), workers):
            if len(self.counts) == 1 and self.counts[0] + len(self._given.y) <= _PIECE:
                found = self._condition(trained, mode, members, self.starts, self.counts)
                yield members, slice(None), found
            else:
                yield from self._in_chunks(trained, mode, members, workers)

    def _in_chunks(
        self, trained: Trained, mode: Mode, members: Ints, workers: Workers
    ) -> Iterator[tuple[Ints, Ints, list[Component]]]:
        observed = self._observed(mode, members)
        order = stable_order(observed.counts)
        members, observed = members[order], observed.select(order)
        size = np.maximum(_PIECE, observed.counts)
        n_pieces = np.maximum(-(-self.counts[members] // size), 1)
        pieces = owners(n_pieces)
        offsets = rows_of(np.zeros_like(n_pieces), n_pieces) * size[pieces]
        members, observed = members[pieces], observed.select(pieces)
        counts = np.minimum(self.counts[members] - offsets, size[pieces])
        starts, results = self.starts[members] + offsets, starts_of(self.counts)[members] + offsets

        def work(part: slice) -> tuple[Ints, Ints, list[Component]]:
            found = self._condition(trained, mode, members[part], starts[part], counts[part])
            return members[part], rows_of(results[part], counts[part]), found

        return workers.map(work, split(self._costs(observed, counts), _CHUNK_OVERHEAD))

    def _condition(
        self, trained: Trained, mode: Mode, members: Ints, starts: Ints, counts: Ints
    ) -> list[Component]:
        """The components, with the prior mean and the noise, for some runs of targets."""
        chunk, x = self._chunk(mode, members, starts, counts)
        baseline, found = trained.outputs.baseline(x), list(components(trained, chunk))
        failures = []
        for _, log_weight, _, noise, mean, variance, _ in found:
            mean += baseline
            np.maximum(variance, 0, out=variance)
            if self.include_noise:
                variance += noise if len(noise) == 1 else noise.repeat(counts)
            failed = log_weight == -np.inf
            if np.count_nonzero(failed):  # it has no weight, but NaN times zero is still NaN
                mean[failed.repeat(counts)] = variance[failed.repeat(counts)] = 0
                failures.append(failed)
        if len(failures) == len(found) and (hopeless := np.all(failures, axis=0)).any():
            raise unfactorable(None if self.ids is None else self.ids[members[hopeless.argmax()]])
        return found

    def _costs(self, observed: Curves, n_targets: Ints) -> Floats:
        trained = self.trained
        size, rank = trained.posteriors[0].prior.factor.shape
        n = observed.counts
        evaluation = (n + n_targets) * (size * (20 + 0.4 * rank))
        passes = 1 + trained.population.n_draws if trained.individual else 1
        conditioning = observed.costs(0) + n_targets * (30 + n * (5 + 0.1 * rank + 0.04 * n))
        return len(trained.weights) * (evaluation + passes * conditioning)

    @cached_property
    def _given(self) -> Curves:
        """With one more individual, who has no rows, for the place -1."""
        if self.given is None:
            return Curves(self.x[:0], np.zeros(0), _NONE, _NONE)
        check_lengths(self.given)
        x, y, starts, counts = self.trained.curves(self.given)
        return Curves(x, y, np.concatenate([starts, _NONE]), np.concatenate([counts, _NONE]))

    @cached_property
    def _enrolled(self) -> tuple[Enrolled | None, Ints]:
        if self.ids is None:
            return None, np.full(len(self.counts), -1)
        members, places = self.trained.roster.find(self.ids)
        if members is None:
            return None, places
        return Enrolled(
            self.trained.curves(members.panel), members.theta, members.memberships
        ), places

    def _groups(self, members: Ints, workers: Workers) -> Iterator[tuple[Trained, Mode, Ints]]:
        enrolled, places = self._enrolled
        if enrolled is None:
            yield self.trained, "new", members
            return
        is_enrolled, is_given = places[members] >= 0, self.given_places[members] >= 0
        replaced = members[is_enrolled & is_given]
        safe = np.zeros(0, dtype=bool)
        if len(replaced):
            own = enrolled.select(places[replaced])
            chunks = split(self._costs(own.curves, own.curves.counts), _CHUNK_OVERHEAD)
            everyone = np.arange(len(replaced))
            checks = workers.map(lambda c: removable(self.trained, own.select(everyone[c])), chunks)
            safe = np.concatenate(list(checks))
        groups: list[tuple[Mode, Ints]] = [
            ("new", members[~is_enrolled]),
            ("trained", members[is_enrolled & ~is_given]),
            ("replaced", replaced[safe]),
        ]
        yield from ((self.trained, mode, group) for mode, group in groups if len(group))
        for member in replaced[~safe, None]:  # the few that need an E step without them
            assert self.ids is not None
            removed, _ = self.trained.roster.find(self.ids[member])
            yield self.trained.exchanged(None, removed, workers), "new", member

    def _observed(self, mode: Mode, members: Ints) -> Curves:
        enrolled, places = self._enrolled
        if mode == "trained" and enrolled is not None:
            return enrolled.curves.select(places[members])
        return self._given.select(self.given_places[members])

    def _chunk(self, mode: Mode, members: Ints, starts: Ints, counts: Ints) -> tuple[Chunk, Floats]:
        """Also returns its targets in the user's coordinates."""
        enrolled, places = self._enrolled
        own = None if mode == "new" or enrolled is None else enrolled.select(places[members])
        x = self.x.take(rows_of(starts, counts), axis=0)
        observed = self._observed(mode, members).compact()
        return Chunk(mode, observed, self.trained.scales.shifted(x), counts, own), x


@dataclass(frozen=True)
class MeanRequest:
    """The hyper-posterior of one cluster's mean process at x, in the terms of a `Request`."""

    trained: Trained
    cluster: int
    x: Floats

    def mixture(self, workers: Workers) -> Mixture:
        x = self.trained.scales.shifted(self.x)
        step = max(_EVALUATED_AT_ONCE // len(self.trained.statistics[0].nodes), 1)
        parts = [self._evaluate(x[first : first + step])[:2] for first in range(0, len(x), step)]
        mean, variance = np.concatenate(parts, axis=1)
        mean += self.trained.outputs.baseline(self.x)
        variance = np.maximum(variance, 0)
        return Mixture(mean[None], variance[None], np.zeros((1, 1)), np.array([self.cluster]))

    def covariances(self, individual: int, wanted: Ints) -> Iterator[Floats]:
        check_covariance(len(self.x))
        posterior, x = self.trained.posteriors[self.cluster], self.trained.scales.shifted(self.x)
        yield _symmetric(mean_covariance_matrix(posterior, self._evaluate(x), x))

    def _evaluate(self, x: Floats) -> Evaluation:
        posterior, sensitivity = self.trained.posteriors[self.cluster], self.trained.sensitivity
        here = posterior.evaluate(x)
        return here if sensitivity is None else sensitivity.widened(here, posterior, self.cluster)


def _symmetric(matrix: Floats | None) -> Floats:
    assert matrix is not None
    return (matrix + matrix.T) / 2
