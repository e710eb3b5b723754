"""Smaller panels that stand for a large one: a summary that is exact, and subsamples."""

from __future__ import annotations

import math

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, equal_runs, rows_of, stable_order
from .costs import pass_costs
from .passes import Passes

# Ranking more individuals than this costs more than a better spread of them saves.
_MOST_RANKED = 4000
_THINNED_RUN = 4
_FEWEST_WORTH_SUMMARISING = 64


def label_inputs(panel: Panel) -> Ints:
    """A number for each individual, and the same only for those with the same inputs. If no two of
    a large sample even start alike, too few are equal to be worth finding."""
    some = panel.x[panel.starts[:: 1 + len(panel) // _MOST_RANKED], 0]
    if len(np.unique(some)) == len(some):
        return np.arange(len(panel))
    found = _core.label_equal(panel.x, len(panel), panel.starts, panel.counts)
    assert found is not None
    return found[0].astype(np.int64)


def summary(passes: Passes) -> Passes:
    """Fewer individuals, with multiplicities, that have the same likelihood under common
    parameters and one mean process.

    The likelihood sees m curves with the same Ψ and the same mean only through their average and
    their covariance. For n inputs, the n + 1 corners of a simplex reproduce both.
    """
    panel = passes.panel
    if any(
        each is not None for each in (panel.noise_factors, panel.noise_offsets, panel.covariates)
    ):
        return passes
    # Equal inputs are neighbours, so a large group holds two of these in a row.
    far = _FEWEST_WORTH_SUMMARISING
    some = panel.select(slice(None, None, far // 2))
    ends = panel.x[some.starts, 0] + panel.x[some.starts + some.counts - 1, 0]
    if len(panel) <= far or not (ends[1:] == ends[:-1]).any():
        return passes
    labels = label_inputs(panel)
    crowded = np.bincount(labels)[labels] > np.maximum(2 * panel.counts + 2, far)
    if 2 * crowded.sum() < len(panel):
        return passes
    others, members = np.flatnonzero(~crowded), np.flatnonzero(crowded)
    rest = panel.select(others).compact()
    parts = [(others, rest.residuals, np.ones(len(rest)))]
    for run in equal_runs(labels[members]):
        group, n = members[run], int(panel.counts[members[run.start]])
        outputs = np.lib.stride_tricks.sliding_window_view(panel.residuals, n)[panel.starts[group]]
        multiplicity = np.full(n + 1, len(group) / (n + 1))
        parts.append((group[: n + 1], _simplex(outputs).ravel(), multiplicity))
    kept, y, multiplicity = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    smaller = panel.select(kept).compact().changed(residuals=y, multiplicity=multiplicity)
    return passes.over(smaller.select(stable_order(smaller.counts)), passes.log_jacobian)


def _simplex(outputs: Floats) -> Floats:
    """n + 1 curves with the mean and the covariance of outputs (m, n), which is overwritten."""
    m, n = outputs.shape
    mean = outputs.mean(axis=0)
    outputs -= mean
    variances, directions = np.linalg.eigh(outputs.T @ outputs / m)
    # The cosine basis less its constant: orthonormal columns that each sum to zero.
    corners = np.cos(np.outer(np.arange(n + 1) + 0.5, np.arange(1, n + 1)) * np.pi / (n + 1))
    return mean + corners * np.sqrt(2 * np.maximum(variances, 0)) @ directions.T


def cost(passes: Passes) -> float:
    """Rough nanoseconds for one pass."""
    how_many = np.bincount(passes.panel.counts)
    (lengths,) = how_many.nonzero()
    return float(pass_costs(lengths, longest=passes.longest_dense) @ how_many[lengths])


def subsample(passes: Passes, n_rows: int, longest: int, n_individuals: int = 1) -> Passes:
    """About n_rows rows, from at least so many individuals spread evenly over the outputs' range,
    each thinned to `longest` rows. Units do not affect the choice."""
    panel = passes.panel
    wanted = max(math.ceil(n_rows / np.minimum(panel.counts, longest).mean()), n_individuals)
    pool = np.arange(0, len(panel), max(len(panel) // max(_MOST_RANKED, wanted), 1))
    if wanted < _MOST_RANKED:
        first = panel.starts[pool]
        last = first + panel.counts[pool] - 1
        pool = pool[np.lexsort((panel.x[first, 0], panel.residuals[first], panel.residuals[last]))]
    wanted = min(wanted, len(pool))
    members = np.sort(pool[((np.arange(wanted) + 0.5) * len(pool) / wanted).astype(np.int64)])

    chosen = panel.select(members)
    if passes.longest <= longest:
        return passes.over(chosen.compact())
    counts = np.minimum(chosen.counts, longest)
    place = rows_of(np.zeros_like(counts), counts)
    # Short runs of neighbours, evenly spaced, show both the fine and the broad structure.
    skipped = np.repeat(chosen.counts - counts, counts)
    gaps = (longest - 1) // _THINNED_RUN
    rows = np.repeat(chosen.starts, counts) + place + skipped * (place // _THINNED_RUN) // gaps
    return passes.over(chosen.with_rows(rows, counts))
