"""The work on one partition of a table that is too large for one process.

Each function depends on its arguments alone, so that any worker can do it, or do it again. A
partition without rows is None.
"""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._data.design import Scatter
from .._data.gaps import NoRowsError
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, owners
from .._data.schema import Schema
from .._data.survey import read_apart
from .._errors import collecting
from .._model.individual_effect import IndividualEffect
from .._model.limits import check_lengths
from .._model.outputs import Outputs
from .._model.parameter_space import ParameterSpace
from .._model.parameters import Parameters
from .._model.scales import InputScales
from .._model.scores import Misfits, MisfitsAnywhere
from .._model.settings import Settings
from .._model.statistics import Statistics
from ..kernels import Interpolated
from .bases import Basis
from .passes import Passes
from .prepare import learn_outputs, log_jacobian, passes_over
from .screening import copied_rows, without_rows
from .workers import Workers

_LONGEST_SAMPLED = 4096


class Checked(NamedTuple):
    panel: Panel
    copies: Panel | None  # one of the rows that were entered twice
    n_copies: int


class Census(NamedTuple):
    """What the client must know of some partitions."""

    spread: list[Panel]  # individuals from all over them
    extreme: Panel  # those with the least and the greatest values
    inputs: Floats  # the distinct ones, or more of them than there can be nodes
    n_individuals: int
    group_sizes: Counter[int]
    scatter: Scatter | None
    copies: Panel | None
    n_copies: int

    def joined(self, other: Census, most: int) -> Census:
        inputs = np.unique(np.concatenate([self.inputs, other.inputs]), axis=0)
        both = Panel.join([self.extreme, other.extreme])[0]
        return Census(
            self.spread + other.spread,
            both.take(np.unique(owners(both.counts)[_extremes(both)])),
            inputs[_evenly(len(inputs), 16 * most)],
            self.n_individuals + other.n_individuals,
            self.group_sizes + other.group_sizes,
            self.scatter and other.scatter and self.scatter + other.scatter,
            self.copies or other.copies,
            self.n_copies + other.n_copies,
        )

    def sample(self) -> Panel:
        others = [
            each.take(np.flatnonzero(self.extreme.ids.find(each.ids.values) < 0))
            for each in self.spread
        ]
        return Panel.join([self.extreme, *filter(len, others)])[0]


def checked(piece: Any, schema: Schema, settings: Settings) -> Checked | None:
    """From a frame that has all its individuals' rows. Their doubts have been voiced before."""
    try:
        with collecting(), read_apart():
            panel = schema.observations(piece)[0] if len(piece) else None
    except NoRowsError:
        return None
    if panel is None:
        return None
    check_lengths(panel, settings.kernel)
    copies = copied_rows(panel) if settings.optimize else np.zeros(0, dtype=np.int64)
    if len(copies) == 0:
        return Checked(panel, None, 0)
    return Checked(without_rows(panel, copies), panel.only(int(copies[0])), len(copies))


def census(part: Checked, share: float, settings: Settings) -> Census:
    """Its `spread` has about that `share` of the rows."""
    panel, extremes = part.panel, _extremes(part.panel)
    longest = _LONGEST_SAMPLED if share < 1 else len(panel.y)
    wanted = share * len(panel.y) / np.minimum(panel.counts, longest).mean()
    # Rounded at random, since most of many partitions may be due less than one individual.
    count = int(wanted + np.random.default_rng(zlib.crc32(panel.y[:8].tobytes())).random())
    spread = [_thinned(panel, _evenly(len(panel), count), longest, extremes[:0])] if count else []
    extreme = _thinned(panel, np.unique(owners(panel.counts)[extremes]), longest, extremes)

    inputs, kernel = [_distinct(panel.x, settings.max_nodes)], settings.mean_kernel
    if isinstance(kernel, Interpolated) and kernel.knots:  # each input beyond them is a node
        is_beyond = (panel.x[:, 0] < kernel.knots[0]) | (panel.x[:, 0] > kernel.knots[-1])
        inputs.append(_distinct(panel.x[is_beyond], settings.max_nodes))
    scatter = None if panel.covariates is None else Scatter.of(panel, panel.covariates)
    sizes = Counter([] if panel.groups is None else panel.groups.tolist())
    return Census(spread, extreme, np.concatenate(inputs), len(panel), sizes, scatter, *part[1:])


def _extremes(panel: Panel) -> Ints:
    columns = [*panel.x.T, panel.y, *(() if panel.covariates is None else panel.covariates.T)]
    return np.array([pick(column) for column in columns for pick in (np.argmin, np.argmax)])


def _evenly(total: int, most: int) -> Ints:
    return np.linspace(0, total - 1, min(total, most)).round().astype(np.int64)


def _thinned(panel: Panel, members: Ints, longest: int, also: Ints) -> Panel:
    """A copy of some individuals, with at most so many rows each, and `also` these of theirs."""
    chosen = panel.select(members)
    rows, strides = chosen.rows(), (-(-chosen.counts // longest)).repeat(chosen.counts)
    rows = np.union1d(rows[rows % strides == 0], also)
    counts = np.diff(rows.searchsorted(np.append(chosen.starts, len(panel.y))))
    return chosen.with_rows(rows, counts).changed(ids=panel.ids.take(members), places=None)


def _distinct(x: Floats, most: int) -> Floats:
    """All of them, or else more than `most`."""
    if (found := _core.label_equal(x, most)) is not None:
        return x[found[1]]
    step = max(len(x) // (4 * most), 1)
    while len(some := np.unique(x[::step], axis=0)) <= most and step > 1:
        step = max(step // 8, 1)
    return some


def moments(part: Checked, outputs: Outputs) -> list[Any]:
    """The logarithm of the transform's Jacobian, and the outputs' moments on the modelled scale."""
    panel, settings = part.panel, (outputs.transform, outputs.prior_mean, outputs.observation)
    own = learn_outputs(panel.changed(covariates=None), *settings).moments
    return [log_jacobian(panel, outputs), own]


def prepared(part: Checked, scales: InputScales, outputs: Outputs, settings: Settings) -> Passes:
    passes = passes_over(part.panel, scales, outputs, settings, Workers(1))
    return passes if part.panel.groups is None else passes.in_groups(part.panel.groups)


class Shared(NamedTuple):
    """All that a pass sends out."""

    space: ParameterSpace
    theta: Floats
    basis: Basis
    moments: list[Floats]  # each mean curve's [m̂, S], for scoring
    #: Gives the effects, from the misfits that a partition has kept of an earlier pass.
    effects: Callable[[MisfitsAnywhere | None], tuple[IndividualEffect, ...]]

    def parameters(self, kept: Scored | None) -> Parameters:
        effects = self.effects(None if kept is None else kept.misfits)
        return Parameters(self.space, self.space, self.theta, np.zeros((1, 0)), effects)


class Scored(NamedTuple):
    derivatives: list[Floats]  # the gradient and the curvature
    misfits: MisfitsAnywhere


def pool(passes: Passes, kept: Scored | None, shared: Shared) -> list[Statistics]:
    with Workers(1) as workers:
        own = replace(passes, workers=workers)
        return own.pool(shared.parameters(kept), shared.basis.on(passes.panel.x))


def score(passes: Passes, kept: Scored | None, shared: Shared, order: int) -> Scored:
    with Workers(1) as workers:
        own = replace(passes, workers=workers)
        mean = own.mean_on_rows(shared.basis.on(passes.panel.x), shared.moments)
        scores = own.totals(shared.parameters(kept), mean, order)
    return Scored([scores.gradient, scores.curvature], scores.misfits())


def derivatives(scored: Scored) -> list[Floats]:
    return scored.derivatives


def misfit_total(scored: Scored, function: Callable[[Misfits], Floats]) -> Floats:
    return scored.misfits.total(function)


def for_nodes(sample: Panel, inputs: Floats, scales: InputScales) -> Panel:
    """The sample, with the other inputs after its own rows, for the nodes to be chosen on."""
    return sample.changed(x=scales.shifted(np.concatenate([sample.x, inputs])))
