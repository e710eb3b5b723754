"""The core's passes over the data, in chunks across threads."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.ragged import Floats
from .bases import Basis, FeatureSource
from .curves import Curves
from .family import Family
from .statistics import Statistics
from .workers import Chunks, Workers


class Scores(NamedTuple):
    """What `_core.score` returns, with derivatives in θ."""

    objective: Floats  # (M, K)
    weights: Floats  # (M, K)
    gradient: Floats  # (M, S), or (S) if summed
    curvature: Floats  # (M, S, S), or (S, S) if summed

    def expected(self) -> Floats:
        """Σ_k w_ik objective_ik (M)"""
        if self.weights.shape[1] == 1:
            return self.objective[:, 0] * self.weights[:, 0]
        return (np.where(self.weights > 0, self.objective, 0) * self.weights).sum(axis=1)


def pool(
    curves: Curves,
    family: Family,
    theta: Floats,
    weights: Floats,
    basis: Basis,
    chunks: Chunks,
    workers: Workers,
) -> list[Statistics]:
    """The statistics for each column of weights (M, K), at θ (S) or (M, S). Raises FactorError
    with the individual's place among the curves."""

    def work(chunk: slice) -> tuple[Floats, Floats, Floats]:
        part = curves.select(chunk)
        values, features = _values(family, theta, chunk), basis.features(part)
        try:
            return _core.pool(
                part, family.program, values, weights[chunk], features, basis.residual(part)
            )
        except _core.FactorError as error:
            raise _core.FactorError(chunk.start + error.args[0]) from None

    results = workers.map(work, chunks)
    totals = next(results)
    for result in results:
        for total, term in zip(totals, result, strict=True):
            total += term
    return [
        Statistics(basis.nodes, basis.gram(half + half.T), float(normaliser), float(missed))
        for half, normaliser, missed in zip(*totals, strict=True)
    ]


def score(
    curves: Curves,
    family: Family,
    theta: Floats,
    weights: Floats,
    basis: Basis,
    series: FeatureSource,
    chunks: Chunks,
    workers: Workers,
    *,
    summed: bool = False,
    log_prior: Floats | None = None,
    differentiate: bool = True,
    alpha: Floats | None = None,
) -> Scores:
    def work(chunk: slice) -> tuple[Floats, ...]:
        part = curves.select(chunk)
        objective, shared, gradient, curvature = _core.score(
            part,
            family.program,
            _values(family, theta, chunk),
            series(part),
            weights[chunk],
            log_prior,
            basis.residual(part),
            differentiate=differentiate,
            alpha=alpha,
        )
        if summed:
            gradient, curvature = gradient.sum(0)[None], curvature.sum(0)[None]
        return objective, shared, gradient, curvature

    parts = list(workers.map(work, chunks))
    joined = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    objective, shared, gradient, curvature = joined
    if summed:
        gradient, curvature = gradient.sum(0), curvature.sum(0)
    if differentiate:
        gradient, curvature = family.in_theta(gradient, curvature)
    return Scores(objective, shared, gradient, curvature)


def _values(family: Family, theta: Floats, chunk: slice) -> Floats:
    return family.values(theta[None] if theta.ndim == 1 else theta[chunk])
