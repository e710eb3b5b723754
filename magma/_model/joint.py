"""A fitted model of several outputs: a fit to each, and what joins them."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .._data import ids
from .._data.levels import UNKNOWN, Levels, places_among
from .._data.ragged import Floats, Ints
from .correlations import Correlations, SquareRoots
from .fitted import FittedModel
from .hyperposterior import Posterior
from .joint_mean import JointMean, MarginalPosterior
from .spreads import of_groups

_LEAST_OVERLAP = 1e-6


@dataclass(frozen=True, eq=False)
class JointModel:
    fits: tuple[FittedModel, ...]  # (P): each to one output alone
    correlations: Correlations
    grams: tuple[Floats, ...] = ()  # as `JointMean` takes them, once the rows have been pooled

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def with_correlations(self, correlations: Correlations) -> JointModel:
        """Others on the same knots, so that the square roots of the kernels can be kept."""
        model = JointModel(self.fits, correlations)
        model._square_roots.update(self._square_roots)
        return model

    @cached_property
    def groups(self) -> Levels:
        """Those of any output."""
        groups: Levels = ()
        for fit in self.fits:
            own = fit.schema.design.groups
            places = places_among(groups, ids.objects(own)) if groups else [UNKNOWN] * len(own)
            groups += tuple(g for g, place in zip(own, places, strict=True) if place == UNKNOWN)
        return groups

    @cached_property
    def own_groups(self) -> Ints:
        """(groups + 1, P): each group's place among each output's, or −1. The last row is for the
        group −1, which no output has."""
        places = np.full((len(self.groups) + 1, len(self.fits)), -1)
        if self.groups:
            for output, fit in enumerate(self.fits):
                found = places_among(fit.schema.design.groups, ids.objects(self.groups))
                places[:-1, output] = np.maximum(found, -1)
        return places

    def joint_groups(self, output: int) -> Ints:
        """The place in `groups` of each of one output's, and then −1 for its group −1."""
        own = self.own_groups[:, output]
        places = np.full(own.max() + 2, -1)
        places[own[own >= 0]] = np.flatnonzero(own >= 0)
        return places

    def own_posterior(self, output: int, group: int) -> Posterior:
        """Of a mean curve in the fit to one output alone."""
        return self.fits[output].posteriors[self.own_groups[group, output]]

    @cached_property
    def widths(self) -> Ints:
        """(P): the number of weights z of each output's mean curve."""
        return np.array([fit.posteriors[-1].moments().shape[1] - 1 for fit in self.fits])

    @cached_property
    def shared_widths(self) -> Ints:
        """(P): how many of those the groups share."""
        if not self.groups:
            return self.widths
        return np.array([fit.posteriors[-1].common.moments().shape[1] - 1 for fit in self.fits])

    @cached_property
    def mean(self) -> JointMean:
        return JointMean(self.grams, self.widths, self.shared_widths)

    @cached_property
    def marginals(self) -> list[FittedModel]:
        """For reports: a view of each fit, whose mean curves and effects are the joint model's."""
        views = []
        for output, fit in enumerate(self.fits):
            groups = self.joint_groups(output).tolist() if self.groups else [None]
            posteriors = [
                MarginalPosterior(own, self.mean, output, group)
                for own, group in zip(fit.posteriors, groups, strict=True)
            ]
            views.append(fit._view(posteriors=posteriors, nearby=fit.nearby))
        return views

    @property
    def log_likelihood(self) -> float:
        return sum(fit.log_likelihood for fit in self.fits) + self.mean.gain

    def square_roots(self, output: int, own_group: int = -1) -> SquareRoots:
        """Of an output's kernel in one of its groups, which may have a spread of its own."""
        fit = self.fits[output]
        theta = fit.theta if fit.group_thetas is None else of_groups(fit.group_thetas, own_group)
        key = (output, theta.tobytes())
        if key not in self._square_roots:
            kernel = fit.kernel
            if theta.any():
                kernel = fit.space.compiled.with_values(fit.space.natural(theta))
            knots, n_terms = self.correlations.knots, self.correlations.n_terms
            self._square_roots[key] = SquareRoots(kernel, knots, n_terms)
        return self._square_roots[key]

    @cached_property
    def _square_roots(self) -> dict[tuple[int, bytes], SquareRoots]:
        return {}

    def alignments(self) -> Floats:
        """(P, Q, P, Q): for each pair of outputs, the correlations of their terms under which their
        curves go together most closely. For equal kernels, that is the identity.

        It is the orthogonal Procrustes problem, on the terms' overlaps at the knots.
        """
        roots = np.array(
            [self.square_roots(p).at(self.correlations.knots) for p in range(len(self.fits))]
        )
        variances = np.sum(roots**2, axis=(2, 3), keepdims=True)
        roots /= np.sqrt(np.maximum(variances, 1e-300))
        overlaps = np.tensordot(roots, roots, axes=([1, 2], [1, 2]))
        left, values, right = np.linalg.svd(overlaps.swapaxes(1, 2))
        # A term that a kernel lacks has no overlap, and is aligned with nothing.
        weights = values / (values + _LEAST_OVERLAP)
        return (left * weights[..., None, :] @ right).swapaxes(1, 2)

    def curve_correlations(self, x: Floats) -> Floats:
        """(n, P, P): of the individuals' departures from the means at the same inputs x (n, d)."""
        features = []
        for output, fit in enumerate(self.fits):
            program, values = fit.for_core(None, None)
            variance = program.diagonal(values[0], fit.scales.shifted(x))
            spread = np.sqrt(np.maximum(variance, 1e-300))
            features.append(self.square_roots(output).at(x) / spread[:, None, None])
        found = np.empty((len(x), len(features), len(features)))
        for row, at_input in enumerate(np.stack(features, axis=1)):
            overlaps = np.tensordot(at_input, at_input, axes=(1, 1))
            found[row] = np.sum(overlaps * self.correlations.terms, axis=(1, 3))
            np.fill_diagonal(found[row], 1)
        return found
