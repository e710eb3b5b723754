"""What the caller asked of a file."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

from .._errors import DataError, warn


@dataclass(frozen=True)
class Request:
    """The columns wanted and the options given. `notes` collects the warnings for the caller."""

    id_cols: Sequence[str] = ()
    input_cols: Sequence[str] = ()
    output_col: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | int | None = None
    wide: str | None = None
    other_cols: Sequence[Hashable] = ()  # that a model will read, such as its covariates
    may_be_binary: bool = False  # so that the outputs may be two texts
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
    def required(self) -> list[str]:
        """A file of inputs to forecast at needs no ID column."""
        return self.value_cols if self.output_col is None and not self.wide else self.names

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

    def issue_notes(self, prefix: str = "") -> None:
        for note in self.notes:
            warn(prefix + note)
