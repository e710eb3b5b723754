"""Conditioning individuals on their rows of all the outputs."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.ragged import Floats, Ints, equal_runs
from .._model.hyperposterior import MeanAtInputs
from .._model.joint import JointModel
from .._model.observation import RowScores
from .._numerics.linalg import back_substitute, cholesky, whiten
from .condition import Conditioning
from .joint import LARGEST_TABLE
from .joint_rows import JointPanel, JointRows
from .prepare import known_part

# K̂ is computed for several individuals at once, since Python's overhead exceeds the work for one.
_ROWS_AT_ONCE = 128


class GroupMean:
    """The joint posterior of one group's mean curves: z ~ N(weights, covariance)."""

    def __init__(self, model: JointModel, group: int) -> None:
        self.group = group
        self.weights, root = model.mean.of_group(group)
        self.covariance = root @ root.T
        self.blocks = model.mean.blocks


class _Points(NamedTuple):
    """One output's, with its own fit's mean there."""

    places: slice  # among those of all the outputs
    here: MeanAtInputs
    g: Floats


class _Rows(JointRows):
    """Rows of individuals in one group, with the joint posterior of the mean on them.

    The mean is evaluated at some `points`, which come output by output. They are the rows
    themselves, or those of their `table` once `share_points` has been called.
    """

    def __init__(
        self,
        model: JointModel,
        individuals: JointPanel,
        mean: GroupMean,
        observed: bool,
        scaled: bool = False,
    ) -> None:
        super().__init__(model, individuals, observed, scaled)
        self._mean = mean
        self.are_shared = False
        self._examples = np.arange(len(self.x))  # a row for each point
        self.points = np.arange(len(self.x))  # (N): each row's

    def share_points(self) -> None:
        self.are_shared = True
        self._examples = self.table.examples
        self.points = self.table.places

    @cached_property
    def _by_output(self) -> dict[int, _Points]:
        found = {}
        for run in equal_runs(self.outputs[self._examples]):
            output = int(self.outputs[self._examples[run.start]])
            panel = self.prepared[output]
            rows = self._examples[run] - self.blocks[output].start
            covariates = None if panel.covariates is None else panel.covariates[rows]
            here = self.model.own_posterior(output, self._mean.group).at(panel.x[rows], covariates)
            found[output] = _Points(run, here, here.features()[1])
        return found

    @cached_property
    def mean(self) -> Floats:
        """(N): m̂"""
        means = np.empty(len(self._examples))
        for output, (places, here, g) in self._by_output.items():
            means[places] = here.mean + g @ self._mean.weights[self._mean.blocks[output]]
        return means[self.points]

    @cached_property
    def mean_variance(self) -> Floats:
        """(N): the diagonal of K̂"""
        variances = np.empty(len(self._examples))
        for output, (places, here, g) in self._by_output.items():
            block = self._mean.blocks[output]
            change = self._mean.covariance[block, block] - np.eye(g.shape[1])
            variances[places] = here.variance() + np.einsum("ij,ij->i", g @ change, g)
        return variances[self.points]

    @cached_property
    def errors(self) -> Floats:
        """(N): y − m̂"""
        return np.concatenate([panel.residuals for panel in self.prepared]) - self.mean

    @cached_property
    def curve_variance(self) -> Floats:
        """(N): k(t, t), for individuals in one group and without scales."""
        parts = zip(self.kernels, self.prepared, strict=True)
        return np.concatenate(
            [program.diagonal(values[0], each.x) for (program, values), each in parts]
        )

    def points_of(self, members: slice) -> tuple[dict[int, _Points], Ints]:
        """For each output, the points that lie among those of some individuals' rows, with places
        that are counted afresh. The array gives those places to all the points."""
        parts = {}
        places = np.empty(len(self._examples), dtype=np.int64)
        size = 0
        for output, (own, here, g) in self._by_output.items():
            first = self.starts[members.start, output]
            points = self.points[first : first + self.counts[members, output].sum()]
            if len(points) == 0:
                continue
            span = slice(points.min(), points.max() + 1)
            within = slice(span.start - own.start, span.stop - own.start)
            count = span.stop - span.start
            places[span] = np.arange(size, size + count)
            parts[output] = _Points(slice(size, size + count), here.part(within), g[within])
            size += count
        return parts, places

    def covariances(self, other: _Rows) -> _core.JointCovariance:
        """Of the individuals' curves, between these rows and others."""
        correlations = self.model.correlations
        own = self.for_core()
        theirs = own if other is self else other.for_core()
        covariances = _core.JointCovariance(
            self.kernels, correlations.terms, correlations.noise, own, theirs
        )
        if self.are_shared and other.are_shared:
            covariances.tabulate(self.table.counts, other.table.counts)
        return covariances

    def shared_noise(self, rows: Ints, other: _Rows, other_rows: Ints) -> Floats:
        """The covariances of the noises of rows with the same inputs but different outputs."""
        left, right = self.same_inputs(rows, other, other_rows)
        outputs = self.outputs[rows[left]]
        other_outputs = other.outputs[other_rows[right]]
        correlations = self.model.correlations.noise[outputs, other_outputs]
        loadings = self.loadings[rows[left]] * other.loadings[other_rows[right]]
        matrix = np.zeros((len(rows), len(other_rows)))
        matrix[left, right] = correlations * loadings * (outputs != other_outputs)
        return matrix

    def same_inputs(self, rows: Ints, other: _Rows, other_rows: Ints) -> tuple[Ints, ...]:
        """The pairs of places, among some of these rows and some others, that have equal inputs."""
        are_equal = (self.x[rows, None] == other.x[other_rows]).all(axis=2)
        return np.divmod(np.flatnonzero(are_equal), len(other_rows))

    def own_noise(self, rows: Ints) -> Floats:
        matrix = self.shared_noise(rows, self, rows)
        matrix.flat[:: len(rows) + 1] = self.noise[rows]
        return matrix


def _is_worth_sharing(sets: list[_Rows]) -> bool:
    """Whether one matrix over all their distinct rows is less work than one for each individual."""
    # With covariates, rows at the same inputs differ in the features of their means.
    if any(fit.schema.design.covariates for fit in sets[0].model.fits):
        return False
    lengths = sum(rows.counts.sum(axis=1) for rows in sets)
    table_size = sum(len(rows.table.examples) for rows in sets)
    return table_size <= LARGEST_TABLE and table_size**2 <= np.sum(np.square(lengths))


class _MeanCovariances:
    """K̂ between an individual's rows in any two of some sets, which have the same individuals.

    It is computed for a batch of individuals at a time, so ask for them in order. Where that saves
    work, the sets are made to share their points, and everyone is in one batch.
    """

    def __init__(self, mean: GroupMean, sets: list[_Rows]) -> None:
        self._mean = mean
        lengths = sum(rows.counts.sum(axis=1) for rows in sets)
        self._batches = np.cumsum(lengths) // _ROWS_AT_ONCE
        if _is_worth_sharing(sets):
            self._batches[:] = 0
            for rows in sets:
                rows.share_points()
        self._sets = sets

        # These are of the batch in hand.
        self._members = slice(0, 0)
        self._points: dict[_Rows, tuple[dict[int, _Points], Ints]] = {}
        self._pulled: dict[_Rows, Floats] = {}
        self._matrices: dict[tuple[_Rows, _Rows], Floats] = {}

    def between(self, left: _Rows, right: _Rows, member: int) -> Floats:
        if not self._members.start <= member < self._members.stop:
            self._take_batch(self._batches[member])
        if (left, right) not in self._matrices:
            self._matrices[left, right] = self._at_points(left, right)
        matrix = self._matrices[left, right]
        rows = self._places(left, member)
        columns = self._places(right, member)
        return matrix.take(rows[:, None] * matrix.shape[1] + columns)

    def _take_batch(self, batch: int) -> None:
        self._members = slice(*self._batches.searchsorted([batch, batch + 1]).tolist())
        self._points = {rows: rows.points_of(self._members) for rows in self._sets}
        self._pulled.clear()
        self._matrices.clear()

    def _places(self, rows: _Rows, member: int) -> Ints:
        _, places = self._points[rows]
        return places[rows.points[rows.of(member)]]

    def _at_points(self, left: _Rows, right: _Rows) -> Floats:
        left_parts, _ = self._points[left]
        right_parts, _ = self._points[right]
        if right not in self._pulled:
            self._pulled[right] = self._times_covariance(right_parts)
        pulled = self._pulled[right]
        matrix = np.empty((sum(len(part.g) for part in left_parts.values()), len(pulled)))
        for output, part in left_parts.items():
            matrix[part.places] = part.g @ pulled[:, self._mean.blocks[output]].T
            if output in right_parts:
                other = right_parts[output]
                matrix[part.places, other.places] += part.here.unexplained(other.here)
        return matrix

    def _times_covariance(self, parts: dict[int, _Points]) -> Floats:
        """(points, K): their features g, times the covariance of z."""
        pulled = np.empty((sum(len(part.g) for part in parts.values()), len(self._mean.weights)))
        for output, part in parts.items():
            pulled[part.places] = part.g @ self._mean.covariance[self._mean.blocks[output]]
        return pulled


class Moments(NamedTuple):
    """One individual's forecasts of its m targets, output by output, on the modelled scales."""

    mean: Floats  # (m)
    variance: Floats  # (m)
    covariance: Floats | None  # (m, m), if asked for


class JointConditioning:
    """Individuals of one group. With `pooled`, the mean's posterior holds the observed rows
    already. Any `replaced` rows are training rows, which are first taken out of it."""

    def __init__(
        self,
        model: JointModel,
        mean: GroupMean,
        observed: JointPanel,
        targets: JointPanel,
        pooled: bool,
        replaced: JointPanel | None,
        include_noise: bool,
    ) -> None:
        self._pooled = pooled
        self._include_noise = include_noise
        self._observed = _Rows(model, observed, mean, observed=True)
        self.targets = _Rows(model, targets, mean, observed=False)
        sets = [self._observed, self.targets]
        self._replaced = None
        if replaced is not None:
            self._replaced = _Rows(model, replaced, mean, observed=True, scaled=True)
            sets.append(self._replaced)
        self._mean_covariances = _MeanCovariances(mean, sets)
        self._among_observed = self._observed.covariances(self._observed)
        self._with_observed = self.targets.covariances(self._observed)
        self._known = np.empty(len(self.targets.x))
        self._limits = np.full(len(self.targets.x), np.inf)
        for output, panel in enumerate(self.targets.panels):
            fit = model.fits[output].in_group(int(model.own_groups[mean.group, output]))
            rows = self.targets.blocks[output]
            self._known[rows] = known_part(panel, fit.outputs)
            if len(panel.x) and fit.least_variance_limit < np.inf:
                alone = Conditioning(fit, 0, panel, pooled)
                self._limits[rows] = alone.variance_limits(has_scale=fit.effect.n_draws > 1)

    @cached_property
    def _among_targets(self) -> _core.JointCovariance:
        return self.targets.covariances(self.targets)

    @cached_property
    def _among_replaced(self) -> _core.JointCovariance:
        assert self._replaced is not None
        return self._replaced.covariances(self._replaced)

    def forecasts(self, member: int, scales: Floats, full: bool) -> list[Moments]:
        """One individual's, under each of some scales (C, P) of its outputs' covariances. Raises
        `LinAlgError` if a covariance has no factor."""
        rows, seen = self.targets.of(member), self._observed.of(member)
        own = self._own_blocks(member, rows, seen, full)
        mean, means, errors = self._mean_blocks(member, rows, seen, full)
        found = []
        for amplitudes in np.sqrt(scales):
            at_targets = amplitudes[self.targets.outputs[rows]]
            scaled = own
            if (amplitudes != 1).any():
                scaled = own.scaled(at_targets, amplitudes[self._observed.outputs[seen]])
            condition = _given_pooled_rows if self._pooled else _given_new_rows
            shift, covariance = condition(scaled, mean, errors)
            variance = np.maximum(covariance.diagonal() if full else covariance, 0)

            # Each output keeps the limit of `variance_limit`, which counts the noise in any case.
            noise = 0 if self._include_noise else self.targets.noise[rows] * at_targets**2
            factors = 1 / np.maximum((variance + noise) / self._limits[rows], 1)
            matrix = covariance * np.sqrt(np.outer(factors, factors)) if full else None
            found.append(Moments(self._known[rows] + means + shift, variance * factors, matrix))
        return found

    def _own_blocks(self, member: int, rows: Ints, seen: Ints, full: bool) -> _Blocks:
        """Ψ. A target's noise goes with that of the other outputs' rows at its inputs, unless its
        own output was measured there too: it then belongs to another occasion."""
        observed, targets = self._observed, self.targets
        noise = observed.own_noise(seen)
        blocks = _Blocks(
            self._among_observed.matrix(member) + noise,
            self._with_observed.matrix(member),
            self._among_targets.matrix(member) if full else targets.curve_variance[rows],
        )
        if not self._include_noise:
            return blocks
        left, right = targets.same_inputs(rows, observed, seen)
        is_repeat = np.zeros(len(rows), dtype=bool)
        is_repeat[left[targets.outputs[rows[left]] == observed.outputs[seen[right]]]] = True
        between = targets.shared_noise(rows, observed, seen) * ~is_repeat[:, None]
        among = targets.noise[rows]
        if full:
            # Given the observed rows' noise, each row of `at` is an occasion of its own.
            counts = targets.counts[member]
            places = np.concatenate([np.arange(count) for count in counts])
            is_own = (places[:, None] == places) & (is_repeat[:, None] == is_repeat)
            explained = whiten(between, cholesky(noise))
            among = np.where(is_own, targets.own_noise(rows), explained @ explained.T)
        return _Blocks(blocks.observed, blocks.between + between, blocks.targets + among)

    def _mean_blocks(
        self, member: int, rows: Ints, seen: Ints, full: bool
    ) -> tuple[_Blocks, Floats, Floats]:
        """K̂, m̂ at the targets, and y − m̂ on the observed rows."""
        observed, targets, replaced = self._observed, self.targets, self._replaced
        between = self._mean_covariances.between
        among = between(targets, targets, member) if full else targets.mean_variance[rows]
        blocks = _Blocks(
            between(observed, observed, member), between(targets, observed, member), among
        )
        means, errors = targets.mean[rows], observed.errors[seen]
        if replaced is None:
            return blocks, means, errors

        # Dividing by the likelihood of some rows is conditioning on them with the covariance −Ψ.
        gone = replaced.of(member)
        covariance = self._among_replaced.matrix(member) + replaced.own_noise(gone)
        factor = cholesky(covariance - between(replaced, replaced, member))
        for_observed = whiten(between(observed, replaced, member), factor)
        for_targets = whiten(between(targets, replaced, member), factor)
        white = whiten(replaced.errors[None, gone], factor)[0]
        blocks = _Blocks(
            blocks.observed + for_observed @ for_observed.T,
            blocks.between + for_targets @ for_observed.T,
            among + _products(for_targets, for_targets, full),
        )
        return blocks, means - for_targets @ white, errors + for_observed @ white


class _Blocks(NamedTuple):
    """A covariance of one individual's n observed rows and m targets."""

    observed: Floats  # (n, n)
    between: Floats  # (m, n)
    targets: Floats  # (m, m), or only its diagonal

    @property
    def is_full(self) -> bool:
        return self.targets.ndim == 2

    def scaled(self, targets: Floats, observed: Floats) -> _Blocks:
        """With each row's standard deviation multiplied by one of these."""
        return _Blocks(
            self.observed * np.outer(observed, observed),
            self.between * np.outer(targets, observed),
            self.targets * (np.outer(targets, targets) if self.is_full else targets**2),
        )


def _products(a: Floats, b: Floats, full: bool) -> Floats:
    """a bᵀ, or only its diagonal."""
    return a @ b.T if full else np.einsum("ij,ij->i", a, b)


def _given_new_rows(own: _Blocks, mean: _Blocks, errors: Floats) -> tuple[Floats, Floats]:
    """The shift of the targets' mean, and their covariance, under Γ = Ψ + K̂."""
    factor = cholesky(own.observed + mean.observed)
    white = whiten(own.between + mean.between, factor)
    shift = white @ whiten(errors[None], factor)[0]
    return shift, own.targets + mean.targets - _products(white, white, own.is_full)


def _given_pooled_rows(own: _Blocks, mean: _Blocks, errors: Floats) -> tuple[Floats, Floats]:
    """The same for rows that K̂ holds already. With B = C Ψ⁻¹, the mean enters through [I, −B]."""
    factor = cholesky(own.observed)
    white = whiten(own.between, factor)
    weights = back_substitute(white, factor)
    crossed = _products(weights, mean.between - weights @ mean.observed / 2, own.is_full)
    covariance = own.targets - _products(white, white, own.is_full) + mean.targets
    return weights @ errors, covariance - crossed - crossed.T


def leave_one_out_jointly(
    model: JointModel, mean: GroupMean, trained: JointPanel
) -> list[tuple[Floats, Floats, Floats]]:
    """For each output, as `leave_one_out`: each row's forecast from all the other rows."""
    rows = _Rows(model, trained, mean, observed=True, scaled=True)
    mean_covariances = _MeanCovariances(mean, [rows])
    covariances = rows.covariances(rows)
    alpha, precision = np.empty((2, len(rows.x)))
    for member in range(len(trained)):
        own = rows.of(member)
        factor = cholesky(covariances.matrix(member) + rows.own_noise(own))
        inverse = back_substitute(whiten(np.eye(len(own)), factor), factor)
        mean_covariance = mean_covariances.between(rows, rows, member)
        alpha[own] = inverse @ rows.errors[own]
        precision[own] = inverse.diagonal() - _products(inverse @ mean_covariance, inverse, False)
    found = []
    for fit, panel, prepared, block in zip(
        model.fits, rows.panels, rows.prepared, rows.blocks, strict=True
    ):
        if len(panel.x) == 0:
            found.append((np.zeros(0), np.zeros(0), np.zeros(0)))
            continue
        scores = RowScores(alpha[block], precision[block], rows.noise[block])
        centre, variance, z = fit.outputs.observation.left_out(
            prepared, scores, fit.outputs.transform
        )
        found.append((centre + known_part(panel, fit.outputs), variance, z))
    return found
