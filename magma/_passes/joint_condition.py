"""Conditioning individuals on their rows of all the outputs."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.ragged import Floats, Ints
from .._model.hyperposterior import MeanAtInputs
from .._model.joint import JointModel
from .._model.observation import RowScores
from .._numerics.linalg import back_substitute, cholesky, whiten
from .condition import Conditioning
from .joint_rows import JointPanel, JointRows
from .prepare import known_part


class GroupMean:
    """The joint posterior of one group's mean curves: z ~ N(weights, covariance)."""

    def __init__(self, model: JointModel, group: int) -> None:
        self.group = group
        self.weights, root = model.mean.of_group(group)
        self.covariance = root @ root.T
        self.blocks = model.mean.blocks


class _Rows(JointRows):
    """Rows of individuals in one group, with the joint posterior of the mean on them."""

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
        self._here: dict[int, MeanAtInputs] = {}
        self._features: dict[int, Floats] = {}
        self.mean = np.empty(len(self.x))
        self.mean_variance = np.empty(len(self.x))
        for output, panel in enumerate(self.prepared):
            if len(panel.x) == 0:
                continue
            here = model.own_posterior(output, mean.group).at(panel.x, panel.covariates)
            _, g = here.features()
            block, rows = mean.blocks[output], self.blocks[output]
            change = mean.covariance[block, block] - np.eye(g.shape[1])
            self.mean[rows] = here.mean + g @ mean.weights[block]
            self.mean_variance[rows] = here.variance() + np.einsum("ij,ij->i", g @ change, g)
            self._here[output] = here
            self._features[output] = g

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

    def _parts(self, member: int) -> list[tuple[int, slice, slice]]:
        """Each output that an individual has, its rows among that output's, and among its own."""
        parts = []
        top = 0
        pairs = zip(self.starts[member].tolist(), self.counts[member].tolist(), strict=True)
        for output, (start, count) in enumerate(pairs):
            if count:
                first = start - self.blocks[output].start
                parts.append((output, slice(first, first + count), slice(top, top + count)))
                top += count
        return parts

    def mean_covariances(self, member: int, others: list[_Rows]) -> list[Floats]:
        """K̂ between an individual's rows in each of the others, and its rows here."""
        own = {output: (rows, places) for output, rows, places in self._parts(member)}
        pulled = np.empty((self.counts[member].sum(), len(self._mean.weights)))
        for output, (rows, places) in own.items():
            covariance = self._mean.covariance[self._mean.blocks[output]]
            pulled[places] = self._features[output][rows] @ covariance
        matrices = []
        for other in others:
            matrix = np.empty((other.counts[member].sum(), len(pulled)))
            for output, rows, places in other._parts(member):
                block = self._mean.blocks[output]
                matrix[places] = other._features[output][rows] @ pulled[:, block].T
                if output in own:
                    own_rows, columns = own[output]
                    here = self._here[output].part(own_rows)
                    matrix[places, columns] += other._here[output].part(rows).unexplained(here)
            matrices.append(matrix)
        return matrices

    def covariances(self, other: _Rows) -> _core.JointCovariance:
        """Of the individuals' curves, between these rows and others."""
        correlations = self.model.correlations
        own = self.for_core()
        theirs = own if other is self else other.for_core()
        return _core.JointCovariance(
            self.kernels, correlations.terms, correlations.noise, own, theirs
        )

    def shared_noise(self, rows: Ints, other: _Rows, other_rows: Ints) -> Floats:
        """The covariances of the noises of rows with the same inputs but different outputs."""
        outputs, other_outputs = self.outputs[rows, None], other.outputs[other_rows]
        together = (self.x[rows, None] == other.x[other_rows]).all(axis=2)
        correlations = self.model.correlations.noise[outputs, other_outputs]
        loadings = self.loadings[rows, None] * other.loadings[other_rows]
        return np.where(together & (outputs != other_outputs), correlations * loadings, 0)

    def own_noise(self, rows: Ints) -> Floats:
        return self.shared_noise(rows, self, rows) + np.diag(self.noise[rows])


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
        self._among_observed = self._observed.covariances(self._observed)
        self._with_observed = self.targets.covariances(self._observed)
        self._replaced = None
        if replaced is not None:
            self._replaced = _Rows(model, replaced, mean, observed=True, scaled=True)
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
        together = (targets.x[rows, None] == observed.x[seen]).all(axis=2)
        is_repeat = (together & (targets.outputs[rows, None] == observed.outputs[seen])).any(axis=1)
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
        among = targets.mean_variance[rows]
        if full:
            (among,) = targets.mean_covariances(member, [targets])
        on_observed, between = observed.mean_covariances(member, [observed, targets])
        blocks = _Blocks(on_observed, between, among)
        means, errors = targets.mean[rows], observed.errors[seen]
        if replaced is None:
            return blocks, means, errors

        # Dividing by the likelihood of some rows is conditioning on them with the covariance −Ψ.
        gone = replaced.of(member)
        own, *others = replaced.mean_covariances(member, [replaced, observed, targets])
        covariance = self._among_replaced.matrix(member) + replaced.own_noise(gone)
        factor = cholesky(covariance - own)
        for_observed, for_targets = (whiten(matrix, factor) for matrix in others)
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
    covariances = rows.covariances(rows)
    alpha, precision = np.empty((2, len(rows.x)))
    for member in range(len(trained)):
        own = rows.of(member)
        factor = cholesky(covariances.matrix(member) + rows.own_noise(own))
        inverse = back_substitute(whiten(np.eye(len(own)), factor), factor)
        (mean_covariance,) = rows.mean_covariances(member, [rows])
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
