"""Smaller panels that stand for a large one: a summary that is exact, and subsamples."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, equal_runs, rows_of, stable_order
from .._numerics.linalg import eigh
from .costs import pass_costs
from .passes import Passes

# Ranking more individuals than this costs more than a better spread of them saves.
_MOST_RANKED = 4000
_THINNED_RUN = 4
_FEWEST_WORTH_SUMMARISING = 64


def label_inputs(panel: Panel) -> Ints:
    """A number for each individual, and the same only for those with the same inputs. If no two of
    a large sample even start alike, too few are equal to be worth finding."""
    if len(panel) >= _MOST_RANKED:
        stride = 1 + len(panel) // _MOST_RANKED
        first_inputs = panel.x[panel.starts[::stride], 0]
        if len(np.unique(first_inputs)) == len(first_inputs):
            return np.arange(len(panel))
    found = _core.label_equal(panel.x, len(panel), panel.starts, panel.counts)
    assert found is not None
    labels, _ = found
    return labels.astype(np.int64)


def summary(passes: Passes) -> Passes:
    """Fewer individuals, with multiplicities, that have the same likelihood under common
    parameters and one mean process.

    The likelihood sees m curves with the same Ψ and the same mean only through their average and
    their covariance. For n inputs, the n + 1 corners of a simplex reproduce both.
    """
    panel = passes.panel
    for own_to_a_row in (panel.noise_factors, panel.noise_offsets, panel.covariates):
        if own_to_a_row is not None:
            return passes
    if len(panel) <= _FEWEST_WORTH_SUMMARISING:
        return passes

    # Individuals with equal inputs are neighbours, so a large set of them holds two consecutive
    # members of this sample. Those two have the same sum of their first and last inputs.
    sample = panel.select(slice(None, None, _FEWEST_WORTH_SUMMARISING // 2))
    ends = panel.x[sample.starts, 0] + panel.x[sample.starts + sample.counts - 1, 0]
    if not (ends[1:] == ends[:-1]).any():
        return passes

    labels = label_inputs(panel)
    n_alike = np.bincount(labels)[labels]
    is_summarised = n_alike > np.maximum(2 * panel.counts + 2, _FEWEST_WORTH_SUMMARISING)
    if 2 * is_summarised.sum() < len(panel):
        return passes

    others = np.flatnonzero(~is_summarised)
    kept = [others]
    residuals = [panel.select(others).compact().residuals]
    multiplicities = [np.ones(len(others))]
    members = np.flatnonzero(is_summarised)
    for run in equal_runs(labels[members]):
        alike = members[run]
        n = int(panel.counts[alike[0]])
        kept.append(alike[: n + 1])
        residuals.append(_simplex(_runs(panel.residuals, panel.starts[alike], n)).ravel())
        multiplicities.append(np.full(n + 1, len(alike) / (n + 1)))

    smaller = panel.select(np.concatenate(kept)).compact()
    smaller = smaller.changed(
        residuals=np.concatenate(residuals), multiplicity=np.concatenate(multiplicities)
    )
    smaller = smaller.select(stable_order(smaller.counts))
    return replace(passes.over(smaller, passes.log_jacobian), summarised=passes)


def _runs(values: Floats, starts: Ints, n: int) -> Floats:
    """A copy of the n values from each start, as the rows of a matrix."""
    windows = np.ndarray((len(values) - n + 1, n), values.dtype, values, strides=values.strides * 2)
    return windows[starts]


def _simplex(outputs: Floats) -> Floats:
    """n + 1 curves with the mean and the covariance of outputs (m, n), which is overwritten."""
    m, n = outputs.shape
    mean = outputs.mean(axis=0)
    outputs -= mean
    variances, directions = eigh(outputs.T @ outputs / m)
    # The cosine basis, less its constant, has orthogonal columns that each sum to zero.
    angles = np.outer(np.arange(n + 1) + 0.5, np.arange(1, n + 1)) * np.pi / (n + 1)
    corners = np.cos(angles) * np.sqrt(2 * np.maximum(variances, 0))
    return mean + corners @ directions.T


def cost(passes: Passes) -> float:
    """Estimated nanoseconds for one pass."""
    how_many = np.bincount(passes.panel.counts)
    (lengths,) = how_many.nonzero()
    return float(pass_costs(lengths, longest=passes.longest_dense) @ how_many[lengths])


def subsample(passes: Passes, n_rows: int, longest: int, n_individuals: int = 1) -> Passes:
    """About n_rows rows, from at least so many individuals spread evenly over the outputs' range,
    each thinned to `longest` rows. Units do not affect the choice."""
    panel = passes.panel
    rows_each = np.minimum(panel.counts, longest).mean()
    wanted = max(math.ceil(n_rows / rows_each), n_individuals)
    stride = max(len(panel) // max(_MOST_RANKED, wanted), 1)
    candidates = np.arange(0, len(panel), stride)
    if wanted < _MOST_RANKED:
        # Rank them by their last output, then by their first, and then by their first input.
        first = panel.starts[candidates]
        last = first + panel.counts[candidates] - 1
        order = np.lexsort((panel.x[first, 0], panel.residuals[first], panel.residuals[last]))
        candidates = candidates[order]
    wanted = min(wanted, len(candidates))
    ranks = ((np.arange(wanted) + 0.5) * len(candidates) / wanted).astype(np.int64)
    members = np.sort(candidates[ranks])

    chosen = panel.select(members)
    if passes.longest <= longest:
        return passes.over(chosen.compact())
    counts = np.minimum(chosen.counts, longest)
    place = rows_of(np.zeros_like(counts), counts)
    # Short runs of neighbours, evenly spaced, show both the fine and the broad structure.
    n_skipped = np.repeat(chosen.counts - counts, counts)
    n_gaps = (longest - 1) // _THINNED_RUN
    skipped_so_far = n_skipped * (place // _THINNED_RUN) // n_gaps
    rows = np.repeat(chosen.starts, counts) + place + skipped_so_far
    return passes.over(chosen.with_rows(rows, counts))
