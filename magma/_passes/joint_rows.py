"""Individuals with several outputs, and their rows as the core's joint passes take them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data import ids
from .._data.frames import Frame
from .._data.panel import Panel, aligned
from .._data.ragged import Floats, Ints, equal_runs, owners, rows_of, starts_of
from .._errors import DataError
from .._model.fitted import FittedModel
from .._model.hyperposterior import MeanAtInputs
from .._model.joint import JointModel
from .contrasts import groups_of_rows
from .prepare import prepare_for, prepare_inputs


@dataclass(frozen=True, eq=False)
class JointPanel:
    """The same M individuals in a panel for each output, in which some may have no rows."""

    panels: tuple[Panel, ...]
    groups: Ints  # (M): each one's place among the joint model's groups, or −1

    @classmethod
    def trained(cls, model: JointModel, wanted: ids.Values) -> JointPanel:
        """These individuals' training rows."""
        panels = [
            aligned(*fit.training_set.find(wanted), len(fit.scales.span)) for fit in model.fits
        ]
        return cls.of(model, panels, wanted)

    @classmethod
    def of(cls, model: JointModel, panels: list[Panel], names: ids.Values | None) -> JointPanel:
        """From panels whose groups are in their own outputs' terms."""
        own_groups = [
            np.where(panel.counts > 0, -1 if panel.groups is None else panel.groups, -1)
            for panel in panels
        ]
        return cls(tuple(panels), _common_groups(model, own_groups, names))

    def __len__(self) -> int:
        return len(self.groups)

    @cached_property
    def counts(self) -> Ints:
        """(M, P)"""
        return np.column_stack([panel.counts for panel in self.panels])

    def n_distinct_rows(self) -> int:
        """The distinct inputs of each output, summed over the outputs."""
        return sum(len(_distinct_rows(panel.x[panel.rows()])[0]) for panel in self.panels)

    def select(self, members: Ints | slice) -> JointPanel:
        return JointPanel(tuple(each.select(members) for each in self.panels), self.groups[members])

    def rows_between(self, first: Ints | int, last: Ints | int) -> JointPanel:
        """With only each individual's rows from `first` to before `last`, which may be (P)."""
        firsts = np.minimum(self.counts, first)
        counts = np.minimum(self.counts, last) - firsts
        panels = (
            panel.changed(starts=panel.starts + firsts[:, output], counts=counts[:, output].copy())
            for output, panel in enumerate(self.panels)
        )
        return JointPanel(tuple(panels), self.groups)


def training_ids(fits: tuple[FittedModel, ...]) -> ids.Ids:
    """Of those who have rows of any output."""
    parts = [panel.ids.values for fit in fits for panel in fit.training_set.panels]
    return ids.encode(ids.join(parts))[0] if parts else ids.Ids(np.zeros(0))


class RowTable(NamedTuple):
    """The T distinct rows among N, output by output. Rows are alike if they share their output,
    their inputs and their group's spread."""

    counts: Ints  # (P)
    features: Floats  # (T, G, Q): the square roots of the terms
    examples: Ints  # (T): a row of each kind
    places: Ints  # (N): each row's kind


class JointRows:
    """The N rows of some individuals, output by output, and within each individual by individual.

    Observed rows have residuals about the means of the outputs' own fits; targets have none. With
    `scaled`, the individuals have the scales that those fits gave them.
    """

    def __init__(
        self, model: JointModel, individuals: JointPanel, observed: bool, scaled: bool = False
    ) -> None:
        self.model = model
        self._groups = individuals.groups
        self.counts = individuals.counts
        sizes = self.counts.sum(axis=0)
        firsts = starts_of(sizes)
        self.starts = firsts + self.counts.cumsum(axis=0) - self.counts
        self.blocks = [slice(first, first + n) for first, n in zip(firsts, sizes, strict=True)]
        self.outputs = owners(sizes)

        self.panels = [
            self._in_own_terms(p, panel, scaled) for p, panel in enumerate(individuals.panels)
        ]
        self.prepared = [
            prepare_for(fit, panel)
            if observed and len(panel.x)
            else prepare_inputs(panel, fit.scales, fit.outputs)
            for fit, panel in zip(model.fits, self.panels, strict=True)
        ]
        self.kernels = [
            fit.for_core(fit.theta_of(panel), panel.scale)
            for fit, panel in zip(model.fits, self.panels, strict=True)
        ]
        self.x = np.concatenate([panel.x for panel in self.panels])
        self._distinct, self._occasions = _distinct_rows(self.x)

        #: (N): the fitted noise, which alone is correlated.
        self.fitted_noise = np.concatenate(list(map(_fitted_noise, model.fits, self.prepared)))
        self.noise = self.fitted_noise.copy()
        for block, panel in zip(self.blocks, self.prepared, strict=True):
            if panel.noise_offsets is not None:
                self.noise[block] += panel.noise_offsets
        # The correlation is that of the averages of any replicates, which keeps it valid.
        self.loadings = np.sqrt(self.fitted_noise / (self._replicates() if observed else 1))

    def _in_own_terms(self, output: int, panel: Panel, scaled: bool) -> Panel:
        groups = self.model.own_groups[self._groups, output] if self.model.groups else None
        panel = panel.with_rows(panel.rows(), panel.counts)
        return panel.changed(groups=groups, scale=panel.scale if scaled else None)

    def _replicates(self) -> Ints:
        """(N): how many rows have each one's individual, output and inputs. They are neighbours."""
        is_first = np.diff(self._occasions, prepend=-1) != 0
        is_first[self.starts[self.counts > 0]] = True
        runs = is_first.cumsum() - 1
        return np.bincount(runs)[runs]

    def of(self, member: int) -> Ints:
        """One individual's rows, output by output."""
        return self._by_individual[self._edges[member] : self._edges[member + 1]]

    @cached_property
    def _by_individual(self) -> Ints:
        return rows_of(self.starts.ravel(), self.counts.ravel())

    @cached_property
    def _edges(self) -> list[int]:
        return [0, *self.counts.sum(axis=1).cumsum().tolist()]

    def for_core(self, members: Ints | slice = slice(None)) -> _core.OutputRows:
        return _core.OutputRows(
            self.starts[members],
            self.counts[members],
            self._shifted,
            self.table.features,
            self.table.places,
            self._amplitudes[members],
            self.noise,
            self.loadings,
            self._occasions,
        )

    @cached_property
    def _shifted(self) -> Floats:
        return np.concatenate([panel.x for panel in self.prepared])

    @cached_property
    def _amplitudes(self) -> Floats:
        amplitudes = np.ones(self.counts.shape)
        for output, panel in enumerate(self.panels):
            if panel.scale is not None:
                amplitudes[:, output] = np.sqrt(panel.scale)
        return amplitudes

    @cached_property
    def table(self) -> RowTable:
        correlations = self.model.correlations
        features = [np.zeros((0, len(correlations.knots), correlations.n_terms))]
        counts = np.zeros(len(self.panels), dtype=np.int64)
        places = np.empty(len(self.x), dtype=np.int64)
        for output, panel in enumerate(self.panels):
            groups = np.full(len(panel.x), -1)
            if (thetas := self.model.fits[output].group_thetas) is not None:
                groups = np.minimum(groups_of_rows(panel), len(thetas) - 1)
            for group in np.unique(groups).tolist():
                rows = self.blocks[output].start + np.flatnonzero(groups == group)
                occasions, codes = np.unique(self._occasions[rows], return_inverse=True)
                roots = self.model.square_roots(output, group)
                features.append(roots.at(self._distinct[occasions]))
                places[rows] = counts.sum() + codes
                counts[output] += len(occasions)
        examples = np.empty(counts.sum(), dtype=np.int64)
        examples[places] = np.arange(len(places))
        return RowTable(counts, np.concatenate(features), examples, places)

    def mean_features(self, rows: Ints) -> Floats:
        """g (these rows, the greatest width) of the outputs' own fits."""
        features = np.zeros((len(rows), self.model.widths.max()))
        for chosen, here in self._own_means(rows):
            _, g = here.features()
            features[chosen, : g.shape[1]] = g
        return features

    @cached_property
    def residuals(self) -> Floats:
        """(N)"""
        residuals = np.concatenate([panel.residuals for panel in self.prepared])
        for chosen, here in self._own_means(np.arange(len(self.x))):
            residuals[chosen] -= here.mean
        return residuals

    def _own_means(self, rows: Ints) -> Iterator[tuple[Ints, MeanAtInputs]]:
        """For rows that come output by output: the places among them of those of each output and
        group, and the mean of that output's own fit there."""
        for run in equal_runs(self.outputs[rows]):
            output = int(self.outputs[rows[run.start]])
            panel = self.prepared[output]
            own_rows = rows[run] - self.blocks[output].start
            groups = self._groups.repeat(panel.counts)[own_rows]
            for group in np.unique(groups).tolist():
                chosen = np.flatnonzero(groups == group)
                own = own_rows[chosen]
                covariates = None if panel.covariates is None else panel.covariates[own]
                posterior = self.model.own_posterior(output, group)
                yield run.start + chosen, posterior.at(panel.x[own], covariates)


def _fitted_noise(fit: FittedModel, prepared: Panel) -> Floats:
    if len(prepared.x) == 0:
        return np.zeros(0)
    noise = fit.noise_at(prepared.x, groups_of_rows(prepared))
    return noise if prepared.scale is None else noise * prepared.scale.repeat(prepared.counts)


def _distinct_rows(x: Floats) -> tuple[Floats, Ints]:
    """The distinct inputs, and each row's place among them."""
    if x.shape[1] == 1:  # This is many times quicker.
        distinct, places = np.unique(x[:, 0], return_inverse=True)
        return distinct[:, None], places
    distinct, places = np.unique(x, axis=0, return_inverse=True)
    return distinct, places.ravel()


def _common_groups(model: JointModel, own_groups: list[Ints], names: ids.Values | None) -> Ints:
    """(M): from each individual's group in each output, which is −1 where that does not know."""
    each = np.array([model.joint_groups(output)[own] for output, own in enumerate(own_groups)])
    groups = each.max(axis=0)
    conflicts = (each >= 0) & (each != groups)
    if conflicts.any():
        output, member = np.argwhere(conflicts)[0]
        who = "an individual" if names is None else f"individual {ids.show(names[member])}"
        both = " and ".join(
            ids.show(model.groups[g]) for g in (each[output, member], groups[member])
        )
        column = model.fits[0].schema.design.group_col
        raise DataError(f"{who} has both {both} in {column!r}, but an individual has one group")
    return groups


def in_terms_of(model: JointModel, output: int, sources: list[list[Panel]]) -> list[Panel]:
    """Panels that tell one output each individual's covariates and group. Each source has a panel
    for each output, and an individual without rows of this one is known by those of another."""
    design = model.fits[output].schema.design
    known = []
    is_unknown = np.ones(len(sources[0][0]), dtype=bool)
    for panels in sources:
        for other in (output, *range(len(panels))):
            panel = panels[other].changed(counts=panels[other].counts * is_unknown)
            if not panel.counts.any():
                continue
            is_unknown &= panel.counts == 0
            panel = panel.with_rows(panel.rows(), panel.counts)
            theirs = model.fits[other].schema.design
            if theirs.covariate_levels != design.covariate_levels:
                frame = Frame(theirs.decode(panel))
                columns = [covariate.read(frame, slice(None)) for covariate in design.covariates]
                panel = panel.changed(covariates=np.hstack(columns))
            if panel.groups is not None:
                groups = model.joint_groups(other)[panel.groups]
                panel = panel.changed(groups=model.own_groups[groups, output])
            known.append(panel)
    return known
