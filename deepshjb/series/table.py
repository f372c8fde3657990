"""One file to one array."""

import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timezone
from itertools import chain, islice
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple

import numpy as np

from ..arrays import open_archive, read_array
from ..errors import DataError, suggest
from . import numbers
from .cells import MOST_BYTES, NO_VALUE, Cell, Row, plain_columns, rows_of
from .dates import stamp
from .layout import FileLayout, find, lay_out, series_among
from .options import Options
from .time_values import times_from
from .timeline import TimedRows, complete, regular

_SAMPLE = 240  # rows that decide the layout


class Series(NamedTuple):
    values: np.ndarray  # (rows, k), or an ensemble (n, rows, k)
    names: list[str] | None
    times: np.ndarray | None  # (rows,) datetime64, as the file's clock shows them
    offsets: np.ndarray | None = None  # (rows,) timedelta64: that clock's from UTC, if the file names them

    def from_row(self, first: int) -> "Series":
        times, offsets = (v if v is None else v[first:] for v in (self.times, self.offsets))
        return Series(self.values[first:], self.names, times, offsets)

    def time_text(self, row: int) -> str:
        assert self.times is not None
        zone = None if self.offsets is None else timezone(self.offsets[row].item())
        return self.times[row].item().replace(tzinfo=zone).isoformat(" ")


def read(path: Path, options: Options) -> Series:
    with opened(path):
        return _arrays(path, options) if path.suffix.lower() in (".npy", ".npz") else _table(path, options)


@contextmanager
def opened(path: Path) -> Iterator[None]:
    """Refuse a file that is too large, and put its name before any error."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise DataError(f"it has {path.stat().st_size / 1e6:,.0f} MB, and the limit is {MOST_BYTES / 1e6:.0f} MB")
        yield
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror or error}") from error
    except DataError as error:
        raise DataError(f"{path}{',' if str(error).startswith('row') else ':'} {error}") from error


def _table(path: Path, options: Options) -> Series:
    rows, separator, text = rows_of(path, options)
    sample = list(islice(rows, _SAMPLE))
    layout = lay_out(sample, options)
    first, columns = sample[layout.first][0], None
    if (
        len(sample) == _SAMPLE
        and not options.where
        and options.last_row is None
        and len(layout.header) == len(layout.names)
    ):
        columns = plain_columns(text, separator, first, len(layout.names)) if text else None
    if columns and layout.header[0] not in columns[0]:
        lines: Sequence[int] = range(first, first + len(columns[0]))
    else:
        lines, columns = _columns(chain(sample[layout.first :], rows), layout, separator, options)
    for i in (i for i in (*layout.when.all, *layout.wanted) if not text and NO_VALUE in columns[i]):
        raise DataError(
            f"row {lines[columns[i].index(NO_VALUE)]}: the column {layout.names[i]!r} has formulas without values. "
            "Save the workbook from a spreadsheet program, or choose other columns with columns=."
        )
    layout = layout._replace(wanted=series_among(layout, columns, options))
    seen = [cell for _, cells in sample[layout.first :] for cell in cells]
    mark = numbers.decimal_mark(cell for cell in seen if not stamp(cell)) or ("." if separator == "," else None)

    def parse(i: int) -> np.ndarray:
        own = options.decimal or numbers.decimal_mark(columns[i])
        quoted = (
            separator == "," and not own and not numbers.decimal_mark(seen) and any("," in str(c) for c in columns[i])
        )
        return numbers.parse(columns[i], lines, layout.names[i] or f"column {i}", None if quoted else own or mark)

    names = [layout.names[i] or f"column {i}" for i in layout.wanted]
    found = TimedRows.untimed(np.array(lines), np.stack([parse(i) for i in layout.wanted], 1))
    if layout.when.time is None:
        _warn_if_backwards(found.values, names, options)
        return Series(complete(found, names, options).values, names, None)
    times, dated = times_from(layout, columns, lines, parse, options)
    lead = found.lead if times.offsets is None else times.offsets
    local = dated and times.offsets is None and "utc" not in layout.names[layout.when.time].casefold()
    found = found._replace(times=times.wall - lead, lead=lead)
    found = regular(found, names, options, dated=dated, local=local, dotted=times.dotted)
    wall = (found.times + found.lead).astype("datetime64[us]") if dated else None
    offsets = None if times.offsets is None else found.lead.astype("timedelta64[us]")
    return Series(np.ascontiguousarray(found.values), names, wall, offsets)


def _columns(
    rows: Iterator[Row], layout: FileLayout, separator: str, options: Options
) -> tuple[list[int], list[list[Cell]]]:
    """The numbers of the rows with data, and their cells by column. Only notes and repeated headers are left out."""
    filters = {find(layout.names, name, "where"): str(text).casefold() for name, text in (options.where or {}).items()}
    lines, width, note = list[int](), max(len(layout.names), 1), None
    columns: list[list[Cell]] = [[] for _ in range(width)]
    used = [(i, columns[i]) for i in {*layout.when.all, *layout.wanted}]
    for line, cells in rows:
        if cells == layout.header or _is_comment(cells):
            continue
        if _is_note(cells, layout):  # such as a source, under the table
            note = note or line
            continue
        if note:
            raise DataError(
                f"row {note}: a note or another table begins there. If the data end above it, say last_row={note - 1}."
            )
        if any(cell != "" for cell in cells[width:]) or (
            len(cells) > len(layout.header) > 0 and _is_split(cells, layout)
        ):
            raise DataError(
                f"row {line}: it has more cells than the header. Is a value with {separator!r} not in quotes?"
            )
        cells += [""] * (width - len(cells))
        if all(str(cells[i]).casefold() == text for i, text in filters.items()):
            lines.append(line)
            for i, column in used:
                column.append(cells[i])
    if not lines:
        raise DataError(f"no row is left of it with where={dict(options.where or {})}")
    return lines, columns


def _is_comment(cells: list[Cell]) -> bool:
    """A spreadsheet's error, such as #DIV/0!, is none; nor is a row that still has its numbers."""
    first = str(cells[0])
    return first.startswith("#") and not (_is_value(first) or any(map(numbers.is_number, cells[1:])))


def _is_value(text: str) -> bool:
    return numbers.is_missing(text) or bool(re.fullmatch(r"#[/\w]+[!?]|#{3,}", text))


def _is_note(cells: list[Cell], layout: FileLayout) -> bool:
    text = cells[0]
    if not isinstance(text, str) or cells.count("") != len(cells) - 1 or not re.search(r"[^\W\d]{2}", text):
        return False
    return not (stamp(text) or numbers.is_number(text) or _is_value(text)) and (" " in text or len(layout.names) > 1)


def _warn_if_backwards(values: np.ndarray, names: list[str], options: Options) -> None:
    """No column was taken for the time, but one that counts down in even steps may be it."""
    for name, column in zip(names, values.T):
        steps = np.diff(column)
        if (
            options.time is None
            and len(names) > 1
            and len(steps) > 3
            and steps[0] < 0
            and (steps == steps[0]).all()
            and not (column % 1).any()
        ):
            warnings.warn(
                f"deepshjb: the order of the rows is in doubt: the column {name!r} counts down, and no time was found. "
                "Say time= with its name to turn them round, or time=False to take them as they come.",
                stacklevel=5,
            )
            return


def _is_split(cells: list[Cell], layout: FileLayout) -> bool:
    """Whether a row has values beyond the header's last name, as an unquoted decimal comma gives."""
    return any(numbers.is_number(cell) for cell in cells[len(layout.header) :])


def _arrays(path: Path, options: Options) -> Series:
    try:
        if path.suffix.lower() == ".npy":
            with path.open("rb") as file:
                values, columns = read_array(file, path.stat().st_size), options.wanted
        else:
            with open_archive(path, 4 * MOST_BYTES) as arrays:
                texts = [name for name in options.wanted or () if isinstance(name, str)]
                if not texts and len(arrays) != 1:
                    raise DataError(f"it holds the arrays {', '.join(arrays)}. Choose among them with columns=.")
                keys = [list(arrays)[find(list(arrays), name, "columns")] for name in texts] or list(arrays)
                parts = [arrays[key]() for key in keys]
                values = np.stack(parts, -1) if parts[1:] else parts[0]
                columns = None if texts else options.wanted
    except DataError:
        raise
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error, TokenError) as error:
        raise DataError(f"it is damaged, or not an array of numbers ({error})") from error
    if values.dtype.kind not in "fiub" or not 1 <= values.ndim <= 3 or not values.size:
        raise DataError(
            f"expected numbers of shape (rows, k) or (n, rows, k), found {values.dtype} of shape {values.shape}"
        )
    values = values.astype(np.float64)[:, None] if values.ndim == 1 else values.astype(np.float64)
    if columns:
        if not all(isinstance(column, int) for column in columns):
            raise DataError(
                f"columns: an array's have no names. {suggest(columns[0], map(str, range(values.shape[-1])))}"
            )
        values = values[..., [find([""] * values.shape[-1], column, "columns") for column in columns]]
    if values.ndim == 2 and not np.isinf(values).any():
        rows = TimedRows.untimed(np.arange(len(values)), values)
        return Series(complete(rows, [str(i) for i in range(values.shape[1])], options).values, None, None)
    if not np.isfinite(values).all():
        raise DataError(f"the entry {np.argwhere(~np.isfinite(values))[0].tolist()} is not a finite number")
    return Series(values, None, None)
