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
from .._io.doubts import Doubt, doubt_covariate
from .._io.request import Content
from .covariates import (
    MOST_TERMS,
    Covariate,
    could_pass_for_numbers,
    first_of,
    refuse_collinear,
    refuse_missing,
)
from .frames import Frame
from .ids import Ids, objects, show
from .levels import (
    MISSING,
    UNKNOWN,
    Levels,
    are_sorted,
    as_categorical,
    doubt_levels,
    levels_of,
    places_among,
    read_levels,
    resemblance,
)
from .outcomes import alphabetical, doubt_sides
from .panel import Panel
from .ragged import Floats, Ints
from .row_columns import ROW_COLUMNS, Kept

#: The code of a group that the model has not seen.
UNSEEN = -1
#: The arguments of `fit` that name these columns.
ROLES = ("covariate_cols", "group_col", "categorical_cols", *ROW_COLUMNS)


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
    trials_col: Hashable | None = None
    error_col: Hashable | None = None
    outcome: str = "real"  # or "binary" or "count"; before a table is seen, also "any"
    groups: Levels = ()
    labels: Levels = ()  # the texts that stand for the outputs 0 and 1
    constant_roles: tuple[str, ...] = ()  # the `row_columns` that no training individual changed

    @classmethod
    def named(
        cls,
        covariate_cols: Any = None,
        group_col: Any = None,
        categorical_cols: Any = None,
        *,
        outcome: str,
        **row_columns: Any,
    ) -> Design:
        """From the arguments of `fit`."""
        names = _listed(covariate_cols)
        categorical = _listed(categorical_cols)
        for name in (*names, *categorical, group_col, *row_columns.values()):
            if not isinstance(name, Hashable):
                raise DataError(f"{name!r} is no column's name")
        for name in (name for name in names if names.count(name) > 1):
            raise DataError(f"covariate_cols names {name!r} twice")
        for name in categorical:
            if name not in (*names, group_col):
                names.append(name)
        covariates = tuple(Covariate(name, () if name in categorical else None) for name in names)
        return cls(covariates, group_col, outcome=outcome, **row_columns)

    @cached_property
    def row_columns(self) -> dict[str, Hashable]:
        """The name of each of the `ROW_COLUMNS` that is in use, by its role."""
        names = {role: getattr(self, role) for role in ROW_COLUMNS}
        return {role: name for role, name in names.items() if name is not None}

    @cached_property
    def names(self) -> tuple[Hashable, ...]:
        group = () if self.group_col is None else (self.group_col,)
        return *self.covariate_names, *group, *self.row_columns.values()

    @property
    def is_binary(self) -> bool:
        return self.outcome == "binary"

    @property
    def size_col(self) -> Hashable | None:
        """The exposure or the trials, by which a count becomes a rate or a proportion."""
        return self.trials_col if self.exposure_col is None else self.exposure_col

    @property
    def roles(self) -> dict[str, Any]:
        """As `fit` takes them, without those that are unused."""
        covariates = self.covariate_names or None
        categorical = [each.name for each in self.covariates if each.levels is not None] or None
        roles = dict(zip(ROLES, (covariates, self.group_col, categorical), strict=False))
        return {role: name for role, name in roles.items() if name is not None} | self.row_columns

    @property
    def contents(self) -> dict[Hashable, Content]:
        """What each column holds, as far as is known."""
        roles: dict[Hashable, Content] = {
            name: ROW_COLUMNS[role].content for role, name in self.row_columns.items()
        }
        roles |= {each.name: each.content for each in self.covariates}
        roles[self.group_col] = "levels"
        return {name: roles[name] for name in self.names}

    @property
    def covariate_names(self) -> list[Hashable]:
        return [each.name for each in self.covariates]

    @property
    def covariate_levels(self) -> dict[Hashable, Levels]:
        """Those of the categorical covariates, once a table has shown them."""
        return {each.name: each.levels for each in self.covariates if each.levels}

    @property
    def levels(self) -> dict[Hashable, Levels]:
        """Those, and the groups."""
        if not self.groups:
            return self.covariate_levels
        return self.covariate_levels | {self.group_col: self.groups}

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
        """Decide from a whole training table which covariates are categories, and their levels."""
        if not self.names:
            return self
        covariates = tuple(each.decided(frame, rows) for each in self.covariates)
        design = replace(self.with_new_groups(frame, rows), covariates=covariates)
        if (count := len(design.terms)) > MOST_TERMS:
            raise DataError(f"the covariates have {count:,} terms, and the limit is {MOST_TERMS}")
        return design

    def warn_of_doubts(self, panel: Panel) -> None:
        """Of likely codes for a missing value, and of levels that nearly match."""
        for name, levels in self.levels.items():
            doubt_levels(name, levels, is_covariate=name != self.group_col)
        for name, values in self._numbers(panel).items():
            if doubt := doubt_covariate(np.ascontiguousarray(values)):
                warn(doubt_in_panel(name, values, doubt, panel))
        if self.censored_col is not None:
            doubt_sides(self.censored_col, panel)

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

    def with_covariate_summaries(self, panel: Panel) -> Design:
        """Check the training rows, and note the averages and what individuals never change."""
        design = self
        if panel.covariates is not None:
            design = self.with_scatter(Scatter.of(panel, panel.covariates))
        constant_roles = tuple(
            role
            for role in self.row_columns
            if ROW_COLUMNS[role].is_needed
            and is_constant_within(panel, getattr(panel, ROW_COLUMNS[role].field))
        )
        return replace(design, constant_roles=constant_roles) if constant_roles else design

    def with_scatter(self, scatter: Scatter) -> Design:
        refuse_collinear(self.covariates, scatter.means, scatter.products / scatter.count)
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
        for role, name in self.row_columns.items():
            columns[ROW_COLUMNS[role].field] = ROW_COLUMNS[role].read(frame, name, rows)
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
        """The columns that a panel was read from. Each would be read as the same column again,
        for which some have to be categorical."""
        columns = self._numbers(panel)
        for covariate, block in self.blocks():
            if levels := covariate.levels:
                assert panel.covariates is not None
                codes = (panel.covariates[:, block] @ np.arange(1, len(levels))).astype(np.int64)
                is_plain = are_sorted(levels) and not could_pass_for_numbers(levels)
                columns[covariate.name] = _column_of(levels, codes, is_plain)
        if panel.groups is not None and self.group_col not in columns:
            codes = panel.groups.repeat(panel.counts)
            columns[self.group_col] = _column_of(self.groups, codes, are_sorted(self.groups))
        if self.censored_col is not None:
            columns[self.censored_col] = panel.sides
        return {name: columns[name] for name in self.names if name in columns}

    def decode_outputs(self, y: Floats) -> Any:
        if not self.labels:
            return y
        return _column_of(self.labels, y.astype(np.int64), self.labels == alphabetical(self.labels))

    def _numbers(self, panel: Panel) -> dict[Hashable, Any]:
        """The covariates that are numbers, and the row columns that are."""
        columns = {}
        for covariate, block in self.blocks():
            if covariate.levels is None and panel.covariates is not None:
                columns[covariate.name] = panel.covariates[:, block.start]
        for role, name in self.row_columns.items():
            values = getattr(panel, ROW_COLUMNS[role].field)
            if ROW_COLUMNS[role].content == "numbers" and values is not None:
                columns[name] = values
        return columns

    def _doubt_groups(self, unseen: Levels) -> None:
        known = {resemblance(level): level for level in self.groups} if unseen else {}
        for level in unseen:
            if (like := known.get(resemblance(level))) is not None:
                warn(f"the group {show(level)} is taken as new, though there is {show(like)}")


PLAIN = Design()


def design_of(source: Any) -> Design:
    """That of a model, or of the model of a forecast. Other people's models have none."""
    return getattr(getattr(source, "_schema", None), "design", PLAIN)


def is_constant_within(panel: Panel, columns: Floats) -> Any:
    changes = columns[1:] != columns[:-1]
    changes[panel.starts[1:] - 1] = False
    return ~changes.any(axis=0)


def doubt_in_panel(name: Hashable, values: Floats, doubt: Doubt, panel: Panel) -> str:
    """The warning for one of the values, which has a row of the panel for each."""
    owner = show(panel.ids.values[panel.starts.searchsorted(doubt.place, "right") - 1])
    return f"{name!r} holds {values[doubt.place]:.15g} for individual {owner}, which {doubt.remark}"


def _listed(names: Any) -> list[Any]:
    if names is None:
        return []
    return [names] if isinstance(names, str) or not np.iterable(names) else list(names)


def _column_of(levels: Levels, codes: Ints, is_plain: bool) -> Any:
    return objects(levels)[codes].tolist() if is_plain else as_categorical(levels, codes)
