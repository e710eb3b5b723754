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
        extreme_members = np.unique(owners(both.counts)[_extremes(both)])
        scatter = None
        if self.scatter is not None and other.scatter is not None:
            scatter = self.scatter + other.scatter
        return Census(
            self.spread + other.spread,
            both.take(extreme_members),
            inputs[_evenly(len(inputs), 16 * most)],
            self.n_individuals + other.n_individuals,
            self.group_sizes + other.group_sizes,
            scatter,
            self.copies or other.copies,
            self.n_copies + other.n_copies,
        )

    def sample(self) -> Panel:
        parts = [self.extreme]
        for panel in self.spread:
            is_other = self.extreme.ids.find(panel.ids.values) < 0
            if is_other.any():
                parts.append(panel.take(np.flatnonzero(is_other)))
        return Panel.join(parts)[0]


def checked(piece: Any, schema: Schema, settings: Settings) -> Checked | None:
    """From a frame that has all its individuals' rows. Warnings are dropped here, because `survey`
    has already issued them."""
    try:
        with collecting(), read_apart():
            if len(piece) == 0:
                return None
            panel = schema.observations(piece)[0]
    except NoRowsError:
        return None
    check_lengths(panel, settings.kernel)
    if not settings.optimize:
        return Checked(panel, None, 0)
    copies = copied_rows(panel)
    if len(copies) == 0:
        return Checked(panel, None, 0)
    return Checked(without_rows(panel, copies), panel.only(int(copies[0])), len(copies))


def census(part: Checked, fraction: float, settings: Settings) -> Census:
    """Its `spread` has about that `fraction` of the rows."""
    panel = part.panel
    longest = _LONGEST_SAMPLED if fraction < 1 else len(panel.y)
    rows_each = np.minimum(panel.counts, longest).mean()
    wanted = fraction * len(panel.y) / rows_each
    # This is rounded at random, since most of many partitions may be due less than one individual.
    random = np.random.default_rng(zlib.crc32(panel.y[:8].tobytes()))
    count = int(wanted + random.random())
    spread = []
    if count:
        no_rows = np.zeros(0, dtype=np.int64)
        spread.append(_thinned(panel, _evenly(len(panel), count), longest, no_rows))

    extreme_rows = _extremes(panel)
    extreme_members = np.unique(owners(panel.counts)[extreme_rows])
    extreme = _thinned(panel, extreme_members, longest, extreme_rows)

    inputs = _distinct(panel.x, settings.max_nodes)
    kernel = settings.mean_kernel
    if isinstance(kernel, Interpolated) and kernel.knots:
        # Each input beyond the knots is a node.
        is_beyond = (panel.x[:, 0] < kernel.knots[0]) | (panel.x[:, 0] > kernel.knots[-1])
        inputs = np.concatenate([inputs, _distinct(panel.x[is_beyond], settings.max_nodes)])

    scatter = None if panel.covariates is None else Scatter.of(panel, panel.covariates)
    sizes: Counter[int] = Counter()
    if panel.groups is not None:
        sizes.update(panel.groups.tolist())
    return Census(spread, extreme, inputs, len(panel), sizes, scatter, part.copies, part.n_copies)


def _extremes(panel: Panel) -> Ints:
    """The rows with the least and the greatest value of each column."""
    columns = [*panel.x.T, panel.y]
    if panel.covariates is not None:
        columns.extend(panel.covariates.T)
    return np.array([pick(column) for column in columns for pick in (np.argmin, np.argmax)])


def _evenly(total: int, most: int) -> Ints:
    return np.linspace(0, total - 1, min(total, most)).round().astype(np.int64)


def _thinned(panel: Panel, members: Ints, longest: int, also: Ints) -> Panel:
    """A copy of some individuals, with at most so many rows each, and `also` these of theirs."""
    chosen = panel.select(members)
    rows = chosen.rows()
    strides = ((chosen.counts + longest - 1) // longest).repeat(chosen.counts)
    rows = np.union1d(rows[rows % strides == 0], also)
    counts = np.diff(rows.searchsorted(np.append(chosen.starts, len(panel.y))))
    return chosen.with_rows(rows, counts).changed(ids=panel.ids.take(members), places=None)


def _distinct(x: Floats, most: int) -> Floats:
    """All of them, or else more than `most`."""
    found = _core.label_equal(x, most)
    if found is not None:
        _, first_rows = found
        return x[first_rows]
    stride = max(len(x) // (4 * most), 1)
    some = np.unique(x[::stride], axis=0)
    while len(some) <= most and stride > 1:
        stride = max(stride // 8, 1)
        some = np.unique(x[::stride], axis=0)
    return some


def moments(part: Checked, outputs: Outputs) -> list[Any]:
    """The logarithm of the transform's Jacobian, and the outputs' moments on the modelled scale."""
    panel = part.panel.changed(covariates=None)
    own = learn_outputs(panel, outputs.transform, outputs.prior_mean, outputs.observation)
    return [log_jacobian(part.panel, outputs), own.moments]


def prepared(part: Checked, scales: InputScales, outputs: Outputs, settings: Settings) -> Passes:
    passes = passes_over(part.panel, scales, outputs, settings, Workers(1))
    if part.panel.groups is None:
        return passes
    return passes.in_groups(part.panel.groups)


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
