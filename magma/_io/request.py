"""What the caller asked of a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from .._errors import DataError, warn
from .coding import NO_CODING, Coding

#: What a model's further column holds. A covariate holds "either" until its values have decided.
Content = Literal["numbers", "levels", "either"]


@dataclass(frozen=True)
class Request:
    """The columns wanted and the options given. `notes` collects the warnings for the caller.

    A model also says what it knows of its columns, so that every file is read as its first was.
    """

    id_cols: Sequence[str] = ()
    input_cols: Sequence[str] = ()
    output_col: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | int | None = None
    wide: str | None = None
    is_for_model: bool = False
    needs_ids: bool = True  # beside outputs; one individual's rows need none
    usual_input: str = "Input"  # the inputs of wide="columns", if none are named and it is there
    other_cols: Mapping[str, Content] = field(default_factory=dict)  # such as covariates
    several_outputs: Sequence[str] = ()  # those of `other_cols` that are read as outputs are
    outcome: str = "real"  # with "binary" or "any", the outputs may be two texts
    codings: Mapping[str, Coding] = field(default_factory=dict)
    # Each column's levels, by their spelling. There are none if it is known to hold numbers.
    known_levels: Mapping[str, frozenset[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f'decimal (--decimal) must be "." or ",", not {self.decimal!r}')
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise DataError(
                f'date_order (--date-order) must be "dmy", "mdy" or "ymd", not {self.date_order!r}'
            )
        if self.wide not in (None, "rows", "columns"):
            raise DataError(f'wide (--wide) must be "rows" or "columns", not {self.wide!r}')
        sep = "\t" if self.sep in ("\\t", "tab") else self.sep
        object.__setattr__(self, "sep", sep)
        if sep is not None and (len(sep) != 1 or not sep.isascii() or sep in '"\r\n\0'):
            raise DataError(f'sep (--sep) must be one character, such as ";" or "\\t", not {sep!r}')
        for name in self.names:
            if not isinstance(name, str):
                raise DataError(f"the columns of a file are named by text, not by {name!r}")
            if self.names.count(name) > 1:
                raise DataError(f"column {name!r} is named for more than one role")

    @property
    def id_col(self) -> str | None:
        """The first column of IDs, where a label such as Total would stand."""
        return self.id_cols[0] if self.id_cols else None

    @property
    def value_cols(self) -> list[str]:
        return [*self.input_cols, *([] if self.output_col is None else [self.output_col])]

    @property
    def names(self) -> list[str]:
        return [*self.id_cols, *self.value_cols]

    @property
    def every_name(self) -> list[str]:
        return list(dict.fromkeys([*self.names, *self.other_cols]))

    @property
    def required(self) -> list[str]:
        """A file of inputs to forecast at needs no ID column."""
        if self.wide or (self.output_col is not None and self.needs_ids):
            return self.names
        return self.value_cols

    def as_written(self) -> "Request":
        """Only the columns that the file itself has: in a wide one, those down its side."""
        if self.wide == "rows":
            return replace(self, input_cols=self.input_cols[1:], output_col=None)
        return replace(self, id_cols=self.id_cols[:-1], output_col=None) if self.wide else self

    def uses(self, name: str) -> bool:
        """With no input or output named, any column may be the one the caller wants."""
        return bool(self.wide) or not self.value_cols or self.has_role(name)

    def has_role(self, name: str) -> bool:
        return name in self.names or name in self.other_cols

    def takes_labels(self, name: str) -> bool:
        """Whether value labels replace the codes of a column of which nothing is known yet."""
        if name == self.output_col:
            return self.outcome == "binary"
        return self.output_col is not None or (self.is_for_model and self.has_role(name))

    def coding(self, name: str) -> Coding:
        return self.codings.get(name, NO_CODING)

    def issue_notes(self, prefix: str = "") -> None:
        for note in self.notes:
            warn(prefix + note)
