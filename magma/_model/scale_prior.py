"""The prior on individuals' scales, which gives them Student-t tails.

Individual i has the covariance Ψ_i / w_i, with w_i ~ Gamma(ν / 2, ν / 2). Its `scale` is 1 / w_i.
Given n rows, the variational posterior of w_i is the Gamma of that mean and shape (ν + n) / 2.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.ragged import Floats, Ints

# Where log w is sampled for a forecast, in posterior standard deviations. Large scales have the
# longer tail. On a smooth density the trapezoidal rule is all but exact at this spacing.
_GRID = np.linspace(-8.0, 4.0, 20)


def log_fit(counts: Ints, squares: Floats, scales: Floats) -> Floats:
    """The terms of the expected log-likelihood that depend on the scales (..., M)."""
    return -0.5 * (counts * np.log(scales) + squares / scales).sum(axis=-1)


def bounds(degrees_of_freedom: Floats, counts: Ints, scales: Floats) -> Floats:
    """`ScalePrior.bound` for each of K values of ν, with its row of the scales (K, M)."""
    from scipy.special import gammaln

    half = degrees_of_freedom / 2
    # Individuals with equally many rows have equal terms, so each is computed once.
    how_many = np.bincount(counts)
    (lengths,) = how_many.nonzero()
    shapes = half[:, None] + lengths / 2
    totals = (gammaln(shapes) - shapes * (np.log(shapes) - 1)) @ how_many[lengths]
    totals += len(counts) * (half * np.log(half) - gammaln(half))
    return totals - half * (np.log(scales) + 1 / scales).sum(axis=1)


@dataclass(frozen=True)
class ScalePrior:
    degrees_of_freedom: float  # ν
    n_draws = len(_GRID)

    def posterior_scale(self, counts: Ints, squares: Floats) -> Floats:
        """1 / E w_i, given tr(Ψ_i⁻¹ R_i) at a scale of 1."""
        return (self.degrees_of_freedom + squares) / (self.degrees_of_freedom + counts)

    def bound(self, counts: Ints, scale: Floats) -> float:
        """What the bound adds to the log-likelihood with the covariances scale_i Ψ_i."""
        return bounds(np.array([self.degrees_of_freedom]), counts, scale[None]).item()

    def expected(self, counts: Ints, squares: Floats, scale: Floats) -> float:
        """The M step's terms in the scales, given tr(Ψ_i⁻¹ R_i) at a scale of 1."""
        return self.bound(counts, scale) + float(log_fit(counts, squares, scale))

    def draws(self, counts: Ints, scale: Floats, posterior: bool) -> list[tuple[Floats, Floats]]:
        """Scales (M) around some likely ones, each with its log probability up to a constant: under
        the prior, or under the variational `posterior` that has those for its means."""
        shape = (self.degrees_of_freedom + counts) / 2
        draws = []
        for point in _GRID:
            w = np.exp(point / np.sqrt(shape)) / scale
            if posterior:
                log_probability = shape * (np.log(w * scale) + 1 - w * scale)
            else:
                log_density = self.degrees_of_freedom / 2 * (np.log(w) - w)
                log_probability = log_density - np.log(shape) / 2
            draws.append((1 / w, log_probability))
        return draws
