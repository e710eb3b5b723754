"""Learning the correlations among several outputs, with each output's own fit held."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.ragged import Floats, Ints
from .._model.correlations import Correlations
from .._model.fitted import FittedModel
from .._model.joint import JointModel
from .._model.limits import check_joint_mean
from .._numerics.correlation import BlockCorrelation
from .._numerics.points import even_points
from .._passes.joint import (
    JointScoring,
    joint_costs,
    place_knots,
    pool_jointly,
    training_individuals,
)
from .._passes.joint_rows import JointPanel
from .._passes.workers import Workers

# Each pair of outputs has Student's prior on its entries of the matrices' logarithms. Its peak
# draws an unrelated pair to zero, and its tails leave a strong one alone.
_PRIOR_SCALES = (0.05, 0.2)  # the least and the greatest
_PRIOR_DEGREES_OF_FREEDOM = 2.0
# The prior counts only those of a pair's entries that the data inform, and at most so many. If it
# counted all ten, its peak would hold a correlation of 0.9 among 12 individuals at 0.07.
_MOST_DIMENSIONS = 6
# With about as many outputs as individuals, the likeliest matrices are singular, and those tails
# would let them be. So each entry also has a Gaussian prior, of precision (P − 2)² / M times this.
_RIDGE = 3.0
# A few individuals can tell how strongly two outputs' curves go together, but not how that differs
# from term to term, and forecasts rest on those differences. So they have a Gaussian prior, whose
# precision is this over M. Without it, forecasts from 12 countries have 11% more squared error.
# The noises are left out, since they are often unrelated where the curves are not.
_LIKENESS_OF_TERMS = 150.0
_BOUND = 4.0  # on those entries: two variables then have a correlation of 0.9993

# The iterations are as many as these estimated nanoseconds allow, within limits.
_SEARCH_BUDGET = 1.2e11
_ITERATIONS = (15, 60)
# The search starts this far along Newton's step, as if the entries were independent.
_FIRST_STEP = 0.25
_LARGEST_START = 0.5
# The search ends once so many iterations have together gained less than the greatest of three
# amounts: so much for each entry, a fraction of the gain so far, and a least one.
_PATIENCE = 3
_GAIN_FOR_AN_ENTRY = 0.006
_FRACTION_OF_GAIN = 0.01
_LEAST_GAIN = 0.3

# The individuals that are scored: as many as these estimated nanoseconds allow, within limits.
_SAMPLE_BUDGET = 4e9
_FEWEST_SAMPLED = 200
_MOST_SAMPLED = 2000

# Many entries need more individuals than L-BFGS can afford, so Adam takes a larger sample in
# batches. On held-out patients with 37 outputs, that adds a fifth to the gain over separate fits.
_BATCHES_BUDGET = 3e10
_SAMPLED_FOR_AN_ENTRY = 2
_FEWEST_FOR_BATCHES = 1000
_MOST_FEATURES = 6e7  # numbers in the square roots at the sample's distinct rows, or 480 MB
_SMALLEST_BATCH = 100
_MOST_BATCHES = 24
_N_STEPS = 72
_STEP = 0.06  # in each entry, roughly
_GRADIENT_MEMORY = 0.8
_SQUARE_MEMORY = 0.95


def fit_jointly(
    fits: tuple[FittedModel, ...],
    optimize: bool,
    workers: Workers,
    progress: Callable[[float], None],
) -> JointModel:
    """From a fit to each output alone. Without `optimize`, the correlations are zero."""
    kernels = [fit.kernel for fit in fits]
    model = JointModel(fits, Correlations.none(place_knots(fits), kernels))
    check_joint_mean(int(model.widths.sum()), len(model.groups))
    ids, individuals = training_individuals(model)
    sample, in_batches = _sample(individuals, model.correlations)
    if optimize and len(sample):
        scoring = JointScoring(model, individuals.select(sample), ids[sample], workers)
        scoring = scoring.evened_out()
        search = _most_probable_by_batches if in_batches else _most_probable
        found = search(CorrelationPosterior(scoring, model), progress)
        model = model.with_correlations(found.times(scoring.likeness_of_scales))
    return replace(model, grams=pool_jointly(model, individuals, ids, workers))


def pooled_again(
    fits: tuple[FittedModel, ...], correlations: Correlations, workers: Workers
) -> JointModel:
    """With the correlations held, for fits that have changed."""
    model = JointModel(fits, correlations)
    check_joint_mean(int(model.widths.sum()), len(model.groups))
    ids, individuals = training_individuals(model)
    return replace(model, grams=pool_jointly(model, individuals, ids, workers))


def _sample(individuals: JointPanel, correlations: Correlations) -> tuple[Ints, bool]:
    """The individuals that the correlations are learned on, and whether to take them in batches.

    They are all those with two outputs or more, or an even spread of them, in which a rare output
    still has its share.
    """
    counts = individuals.counts
    members = np.flatnonzero(np.count_nonzero(counts, axis=1) > 1)
    members = members[np.argsort(even_points(len(members), 1)[:, 0], kind="stable")]
    costs = joint_costs(counts[members], correlations).cumsum()
    size = int(np.clip(costs.searchsorted(_SAMPLE_BUDGET), _FEWEST_SAMPLED, _MOST_SAMPLED))
    larger = _size_for_batches(individuals, members, costs, correlations)
    in_batches = larger > max(size, _FEWEST_FOR_BATCHES)

    is_chosen = np.arange(len(members)) < (larger if in_batches else size)
    is_measured = counts[members] > 0
    is_chosen |= (is_measured & (is_measured.cumsum(axis=0) <= _FEWEST_SAMPLED)).any(axis=1)
    return np.sort(members[is_chosen]), in_batches


def _size_for_batches(
    individuals: JointPanel, members: Ints, costs: Floats, correlations: Correlations
) -> int:
    """How many of these members are of use and affordable, given their cumulative costs."""
    n_pairs = math.comb(len(correlations.noise), 2)
    n_entries = n_pairs * (correlations.n_terms**2 + 1)
    wanted = max(_MOST_SAMPLED, _SAMPLED_FOR_AN_ENTRY * n_entries)
    size = min(int(costs.searchsorted(_BATCHES_BUDGET)), wanted)

    most_rows = _MOST_FEATURES / (len(correlations.knots) * correlations.n_terms)
    n_rows = individuals.counts[members].sum(axis=1).cumsum()
    within_memory = int(n_rows.searchsorted(most_rows))
    if within_memory < size and individuals.n_distinct_rows() > most_rows:
        return within_memory
    return size


def _most_probable(
    posterior: CorrelationPosterior, progress: Callable[[float], None]
) -> Correlations:
    """By L-BFGS, with each entry in units of its standard error at zero. Dozens of outputs
    have thousands of entries, which are too many for Newton's method."""
    from scipy.optimize import minimize

    units = posterior.standard_errors
    least_gain = max(_LEAST_GAIN, _GAIN_FOR_AN_ENTRY * len(units))
    n_iterations = int(np.clip(_SEARCH_BUDGET / posterior.scoring.cost, *_ITERATIONS))
    history: list[float] = []

    def loss(x: Floats) -> tuple[float, Floats]:
        value, gradient = posterior.at(x * units)
        return -value, -gradient * units

    def stop_once_settled(intermediate_result: Any) -> None:  # SciPy goes by this argument's name.
        history.append(-intermediate_result.fun)
        progress(history[-1])
        enough = max(least_gain, _FRACTION_OF_GAIN * (history[-1] - posterior.at_zero))
        if len(history) > _PATIENCE and history[-1] - history[-1 - _PATIENCE] < enough:
            raise StopIteration

    found = minimize(
        loss,
        posterior.start / units,
        method="L-BFGS-B",
        jac=True,
        bounds=np.column_stack([-_BOUND / units, _BOUND / units]),
        callback=stop_once_settled,
        options={"maxiter": n_iterations, "ftol": 0, "maxcor": 20},
    )
    return posterior.correlations(found.x * units)


def _most_probable_by_batches(
    posterior: CorrelationPosterior, progress: Callable[[float], None]
) -> Correlations:
    """By Adam (Kingma and Ba, 2015), with steps that shrink to zero over their second half."""
    size = len(posterior.scoring)
    n_batches = min(size // _SMALLEST_BATCH, _MOST_BATCHES)
    order = np.argsort(even_points(size, 1)[:, 0], kind="stable")
    batches = [posterior.scoring.select(np.sort(part)) for part in np.array_split(order, n_batches)]

    x = posterior.start
    mean = np.zeros(len(x))
    mean_square = np.zeros(len(x))
    for step in range(_N_STEPS):
        value, gradient = posterior.at(x, batches[step % n_batches])
        progress(value)
        mean += (1 - _GRADIENT_MEMORY) * (gradient - mean)
        mean_square += (1 - _SQUARE_MEMORY) * (gradient**2 - mean_square)
        # Both averages start at zero, which these divisors make up for.
        slope = mean / (1 - _GRADIENT_MEMORY ** (step + 1))
        spread = np.sqrt(mean_square / (1 - _SQUARE_MEMORY ** (step + 1)))
        # An entry that the data hardly inform has a gradient near zero, and should hardly move.
        direction = slope / (spread + 1 / posterior.standard_errors)
        length = _STEP * min(1, 2 * (1 - step / _N_STEPS))
        x = np.clip(x + length * direction, -_BOUND, _BOUND)
    return posterior.correlations(x)


def _prior_scale(gradient: Floats, information: Floats) -> float:
    """Twice the entries' typical size, as their score tests at zero suggest. Among many unrelated
    outputs those find nothing beyond chance, and so the chance correlations do not add up."""
    least, greatest = _PRIOR_SCALES
    is_known = information > 0
    if not is_known.any():
        return least
    excess = gradient[is_known] ** 2 / information[is_known] - 1
    variance = float(np.mean(excess / (information[is_known] + greatest**-2)))
    return float(np.clip(2 * np.sqrt(max(variance, 0.0)), least, greatest))


class CorrelationPosterior:
    """The log posterior of the correlations, up to a constant.

    Its argument x has Q² + 1 entries for each pair of outputs: their block of the logarithm of the
    terms' correlation matrix, and their entry in that of the noises'.
    """

    def __init__(self, scoring: JointScoring, model: JointModel) -> None:
        none = model.correlations
        self.scoring = scoring
        self._none = none
        self._later, self._earlier = np.tril_indices(len(none.noise), -1)
        scores, squares = scoring.at_zero()
        # The squares of the individuals' gradients estimate the information. An entry has none if
        # it is for a term that a kernel lacks, or for outputs that are never measured together.
        information = self._by_pair(squares.terms, squares.noise)
        informed = information / (information + _PRIOR_SCALES[1] ** -2)
        dimensions = np.minimum(informed.sum(axis=1, keepdims=True), _MOST_DIMENSIONS)
        self._exponents = _PRIOR_DEGREES_OF_FREEDOM + dimensions
        self._ridge = _RIDGE * (len(none.noise) - 2) ** 2 / len(scoring)
        self._likeness = _LIKENESS_OF_TERMS / len(scoring)
        # Along this direction, a pair's aligned terms are all equally correlated.
        alike = self._by_pair(model.alignments(), np.zeros(none.noise.shape))
        self._alike = alike / np.maximum(np.linalg.norm(alike, axis=1, keepdims=True), 1e-300)
        gradient = self._by_pair(scores.terms, scores.noise)
        scale = _prior_scale(gradient, information)
        self._floor = _PRIOR_DEGREES_OF_FREEDOM * scale**2
        self.standard_errors = (information.ravel() + scale**-2 + self._ridge) ** -0.5
        step = _FIRST_STEP * gradient.ravel() * self.standard_errors**2
        self.start = step.clip(-_LARGEST_START, _LARGEST_START)
        self.at_zero = scores.value

    def correlations(self, x: Floats) -> Correlations:
        return self._as_correlations(*self._matrices(x))

    def _as_correlations(self, terms: BlockCorrelation, noise: BlockCorrelation) -> Correlations:
        return replace(self._none, terms=terms.matrix, noise=noise.matrix[:, 0, :, 0].copy())

    def at(self, x: Floats, batch: JointScoring | None = None) -> tuple[float, Floats]:
        """The value and the gradient, or their estimates from a batch of the individuals."""
        scoring = self.scoring if batch is None else batch
        weight = len(self.scoring) / len(scoring)
        terms, noise = self._matrices(x)
        scores = scoring.at(self._as_correlations(terms, noise))
        by_noise = noise.pull_back(scores.noise[:, None, :, None])[:, 0, :, 0]
        gradient = self._by_pair(terms.pull_back(scores.terms), by_noise)
        log_prior, prior_gradient = self._log_prior(x.reshape(gradient.shape))
        return weight * scores.value + log_prior, (weight * gradient + prior_gradient).ravel()

    def _log_prior(self, entries: Floats) -> tuple[float, Floats]:
        """With its gradient, for entries (pairs, Q² + 1)."""
        squares = self._floor + np.sum(entries**2, axis=1, keepdims=True)
        differences = entries - np.sum(entries * self._alike, axis=1, keepdims=True) * self._alike
        differences[:, -1] = 0  # This is the noises' entry.
        penalty = np.sum(self._exponents * np.log(squares / self._floor))
        penalty += self._ridge * np.sum(entries**2)
        penalty += self._likeness * np.sum(differences**2)
        pull = (self._exponents / squares + self._ridge) * entries + self._likeness * differences
        return -float(penalty) / 2, -pull

    def _by_pair(self, terms: Floats, noise: Floats) -> Floats:
        """(pairs, Q² + 1)"""
        blocks = terms[self._later, :, self._earlier].reshape(len(self._later), -1)
        return np.column_stack([blocks, noise[self._later, self._earlier]])

    def _matrices(self, x: Floats) -> tuple[BlockCorrelation, BlockCorrelation]:
        n_outputs, n_terms = self._none.terms.shape[:2]
        entries = x.reshape(len(self._later), -1)
        terms = np.zeros(self._none.terms.shape)
        terms[self._later, :, self._earlier] = entries[:, :-1].reshape(-1, n_terms, n_terms)
        noise = np.zeros((n_outputs, 1, n_outputs, 1))
        noise[self._later, 0, self._earlier, 0] = entries[:, -1]
        return BlockCorrelation(terms), BlockCorrelation(noise)
