"""What a table may hold beside IDs, inputs and outputs: covariates, a group, and how the outputs
were observed."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError, warn
from .covariates import Covariate, first_of, refuse_collinear, refuse_missing
from .frames import Frame
from .ids import Ids, objects, show
from .levels import MISSING, UNKNOWN, Levels, folded, levels_of, places_among, read_levels
from .outcomes import read_exposures, read_sides
from .panel import Panel
from .ragged import Floats, Ints

Kept = NDArray[np.bool_] | slice
#: The code of a group that the model has not seen.
UNSEEN = -1
#: The arguments of `fit` that name these columns.
ROLES = ("covariate_cols", "group_col", "exposure_col", "censored_col")


@dataclass(frozen=True)
class Scatter:
    """Of the covariates' P columns, over some individuals' rows."""

    count: int
    means: Floats  # (P)
    products: Floats  # (P, P): of the deviations from those, summed
    is_constant: NDArray[np.bool_]  # (P): within each individual

    @classmethod
    def of(cls, panel: Panel, columns: Floats) -> Scatter:
        centred = columns - (means := columns.mean(axis=0))
        return cls(len(columns), means, centred.T @ centred, is_constant_within(panel, columns))

    def __add__(self, other: Scatter) -> Scatter:
        count, step = self.count + other.count, other.means - self.means
        between = np.outer(step, step) * (self.count * other.count / count)
        return Scatter(
            count,
            self.means + step * (other.count / count),
            self.products + other.products + between,
            self.is_constant & other.is_constant,
        )


@dataclass(frozen=True)
class Design:
    covariates: tuple[Covariate, ...] = ()
    group_col: Hashable | None = None
    exposure_col: Hashable | None = None
    censored_col: Hashable | None = None
    outcome: str = "real"  # or "binary" or "count"; before a table is seen, also "any"
    groups: Levels = ()
    labels: Levels = ()  # the texts that stand for the outputs 0 and 1
    constant_exposure: bool = False  # within each training individual

    @classmethod
    def named(cls, covariate_cols: Any, *others: Any, outcome: str) -> Design:
        """`others` are the columns of the group, the exposure and the censoring, or None."""
        names = [] if covariate_cols is None else covariate_cols
        names = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
        for name in (*names, *others):
            if not isinstance(name, Hashable):
                raise DataError(f"{name!r} is no column's name")
        for name in (name for name in names if names.count(name) > 1):
            raise DataError(f"covariate_cols names {name!r} twice")
        group_col, exposure_col, censored_col = others
        return cls(tuple(map(Covariate, names)), group_col, exposure_col, censored_col, outcome)

    @cached_property
    def names(self) -> tuple[Hashable, ...]:
        others = (self.group_col, self.exposure_col, self.censored_col)
        return *(each.name for each in self.covariates), *(n for n in others if n is not None)

    @property
    def roles(self) -> dict[str, Any]:
        """As `fit` takes them, without those that are unused."""
        covariates = [each.name for each in self.covariates] or None
        columns = (covariates, self.group_col, self.exposure_col, self.censored_col)
        return {role: name for role, name in zip(ROLES, columns, strict=True) if name is not None}

    @property
    def terms(self) -> list[str]:
        return [term for covariate in self.covariates for term in covariate.terms]

    def blocks(self) -> Iterator[tuple[Covariate, slice]]:
        """Each covariate, with its columns among them all."""
        end = 0
        for covariate in self.covariates:
            first, end = end, end + len(covariate.terms)
            yield covariate, slice(first, end)

    def with_levels(self, frame: Frame, rows: Kept) -> Design:
        covariates = tuple(Covariate.of(frame, each.name, rows) for each in self.covariates)
        design = replace(self.with_new_groups(frame, rows), covariates=covariates)
        design.doubt_levels()
        return design

    def doubt_levels(self) -> None:
        named = [(self.group_col, self.groups), *((c.name, c.levels) for c in self.covariates)]
        for name, levels in named:
            seen: dict[str, Any] = {}
            for level in levels or ():
                if (like := seen.setdefault(folded(level), level)) is not level:
                    warn(f"{name!r} holds both {show(like)} and {show(level)}, which count as two")

    def with_new_groups(self, frame: Frame, rows: Kept) -> Design:
        if self.group_col is None:
            return self
        found = levels_of(frame, self.group_col, rows)
        places = (
            places_among(self.groups, objects(found)) if self.groups else [UNKNOWN] * len(found)
        )
        new = tuple(level for level, place in zip(found, places, strict=True) if place == UNKNOWN)
        self._doubt_groups(new)
        return replace(self, groups=self.groups + new)

    def with_habits(self, panel: Panel) -> Design:
        """Check the training rows, and note the averages and what individuals never change."""
        design = self
        if panel.covariates is not None:
            design = self.with_scatter(Scatter.of(panel, panel.covariates))
        if panel.qualifiers is not None and self.exposure_col is not None:
            design = replace(
                design, constant_exposure=bool(is_constant_within(panel, panel.qualifiers))
            )
        if panel.qualifiers is not None and self.censored_col is not None:
            _doubt_sides(self.censored_col, panel.y, panel.qualifiers)
        return design

    def with_scatter(self, scatter: Scatter) -> Design:
        refuse_collinear(self.terms, scatter.means, scatter.products / scatter.count)
        covariates = (
            replace(
                each,
                means=tuple(scatter.means[block].tolist()),
                is_constant=bool(scatter.is_constant[block].all()),
            )
            for each, block in self.blocks()
        )
        return replace(self, covariates=tuple(covariates))

    def by_row(self, frame: Frame, rows: Kept, n_rows: int) -> dict[str, Floats]:
        """A panel's further columns, for the n_rows that are kept."""
        columns = {}
        if self.covariates:
            columns["covariates"] = np.empty((n_rows, len(self.terms)))
            for covariate, block in self.blocks():
                columns["covariates"][:, block] = covariate.read(frame, rows)
        if self.exposure_col is not None:
            columns["qualifiers"] = read_exposures(frame, self.exposure_col, rows)
        if self.censored_col is not None:
            columns["qualifiers"] = read_sides(frame, self.censored_col, rows)
        return columns

    def read_groups(self, frame: Frame, rows: Kept, ids: Ids | None, owners: Ints) -> Ints:
        """Each individual's, given the owners of the rows that are kept."""
        name = self.group_col
        codes = read_levels(frame, name, self.groups)
        refuse_missing(frame, name, "group", codes == MISSING, rows)
        known, own = frame.ids(name)
        self._doubt_groups(tuple(known.values[np.unique(own[codes == UNKNOWN])].tolist()))
        own, firsts = own[rows], np.zeros(owners.max() + 1, dtype=np.int64)
        firsts[owners] = np.arange(len(owners))
        if (row := first_of(own != own[firsts][owners], slice(None))) is not None:
            both = " and ".join(show(known.values[own[k]]) for k in (row, firsts[owners[row]]))
            who = (
                "`at`, which has no IDs,"
                if ids is None
                else f"individual {show(ids.values[owners[row]])}"
            )
            raise DataError(f"{who} has both {both} in {name!r}, but an individual has one group")
        return np.maximum(codes[rows][firsts], UNSEEN)

    def group_code(self, group: Any) -> int:
        if self.group_col is None:
            raise ValueError("this model has no groups: fit it with group_col")
        if not isinstance(group, Hashable):
            raise ValueError(f"a group is one value of {self.group_col!r}, not {group!r}")
        return max(int(places_among(self.groups, objects([group]))[0]), UNSEEN)

    def decode(self, panel: Panel) -> dict[Hashable, Any]:
        """The columns that a panel was read from."""
        columns: dict[Hashable, Any] = {}
        for covariate, block in self.blocks():
            assert panel.covariates is not None
            values, levels = panel.covariates[:, block], covariate.levels
            places = (values @ np.arange(1, values.shape[1] + 1)).astype(np.int64) if levels else 0
            columns[covariate.name] = objects(levels)[places].tolist() if levels else values[:, 0]
        if panel.groups is not None:
            columns[self.group_col] = objects(self.groups)[
                panel.groups.repeat(panel.counts)
            ].tolist()
        if panel.qualifiers is not None:
            columns[self.censored_col if self.exposure_col is None else self.exposure_col] = (
                panel.qualifiers
            )
        return columns

    def _doubt_groups(self, unseen: Levels) -> None:
        known = {folded(level): level for level in self.groups} if unseen else {}
        for level in unseen:
            if (like := known.get(folded(level))) is not None:
                warn(f"the group {show(level)} is taken as new, though there is {show(like)}")


PLAIN = Design()


def design_of(source: Any) -> Design:
    """That of a model, or of the model of a forecast. Other people's models have none."""
    return getattr(getattr(source, "_schema", None), "design", PLAIN)


def is_constant_within(panel: Panel, columns: Floats) -> Any:
    changes = columns[1:] != columns[:-1]
    changes[panel.starts[1:] - 1] = False
    return ~changes.any(axis=0)


def _doubt_sides(name: Hashable, y: Floats, sides: Floats) -> None:
    """A flag of 1 often means "below the limit", where here it is "above"."""
    exact = y[sides == 0]
    if len(exact) == 0 and np.ptp(sides) == 0:
        warn(f"{name!r} says that every row lies on one side of its output, so little is known")
    for side, word, other in ((1, "above", "lowest"), (-1, "below", "highest")):
        bounds = y[sides == side]
        if len(bounds) > 2 and len(exact) > 2 and (side * bounds).max() <= (side * exact).min():
            warn(
                f"{name!r} says that {len(bounds):,} rows lie {word} their outputs, yet those are "
                f"the {other} of all. Check the sides: -1 is below, and 1 is above"
            )
