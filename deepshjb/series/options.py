"""How to read a file. `None` leaves a choice to the file's own evidence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from zoneinfo import available_timezones

from ..errors import DataError, suggest

_CHOICES = {
    "decimal": (None, ".", ","),
    "dayfirst": (None, True, False),
    "missing": ("error", "drop", "previous", "interpolate"),
    "gaps": ("error", "ignore", "previous", "interpolate"),
    "duplicates": ("error", "first", "last"),
}


@dataclass(frozen=True)
class Options:
    columns: str | int | Sequence[str | int] | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    time: str | int | bool | None = None
    where: Mapping[str, str] | None = None
    last_row: int | None = None
    missing: str = "error"
    gaps: str = "error"
    duplicates: str = "error"
    timezone: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise DataError(
                    f"{name} cannot be {value!r}. {suggest(value, (str(c) for c in choices if c is not None))}"
                )
        if self.separator is not None and (not isinstance(self.separator, str) or len(self.separator) != 1):
            raise DataError(f"separator must be one character, found {self.separator!r}")
        if not isinstance(self.timezone, str | None):
            raise DataError(f"timezone must be a name such as 'Europe/Berlin', found {self.timezone!r}")
        if self.timezone is not None and self.timezone not in (zones := available_timezones()):
            raise DataError(
                f"timezone cannot be {self.timezone!r}. {suggest(self.timezone, zones).partition(' Choices')[0]}"
            )
        if not isinstance(self.where, Mapping | None):
            raise DataError(f"where must map a column's name to a text, found {self.where!r}")
        if not isinstance(self.last_row, int | None):
            raise DataError(f"last_row must be a row number, found {self.last_row!r}")
        if not isinstance(self.columns, str | int | Sequence | None) or self.wanted == []:
            raise DataError(f"columns must be a name, a number or a list of them, found {self.columns!r}")

    @property
    def wanted(self) -> list[str | int] | None:
        if isinstance(self.columns, str | int):
            return [self.columns]
        return None if self.columns is None else list(self.columns)
