"""One file to one array."""

import zipfile
from array import array
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import open_archive, read_array
from ..errors import DataError, suggest
from . import numbers
from .cells import MOST_BYTES, Cell, rows_of
from .dates import DAY, seconds_of, stamp
from .layout import Layout, find, lay_out
from .options import Options
from .timeline import Rows, complete, regular

_SAMPLE = 240  # rows that decide the layout


class Series(NamedTuple):
    values: np.ndarray  # (rows, k), or an ensemble (n, rows, k)
    names: list[str] | None
    times: np.ndarray | None  # (rows,) datetime64, on a clock without daylight saving


def read(path: Path, options: Options) -> Series:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise DataError(f"it has {path.stat().st_size / 1e6:,.0f} MB, and the limit is {MOST_BYTES / 1e6:.0f} MB")
        return _arrays(path, options) if path.suffix.lower() in (".npy", ".npz") else _table(path, options)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror or error}") from error
    except DataError as error:
        raise DataError(f"{path}{',' if str(error).startswith('row') else ':'} {error}") from error


def _table(path: Path, options: Options) -> Series:
    rows, separator = rows_of(path, options)
    sample = list(islice(rows, _SAMPLE))
    layout = lay_out(sample, options)
    filters = {find(layout.names, name, "where"): str(text).casefold() for name, text in (options.where or {}).items()}
    used = [i for i in (layout.time, layout.clock, *layout.wanted) if i is not None]
    columns: dict[int, list[Cell]] = {i: [] for i in used}
    lines, width, ends = array("q"), max(len(layout.names), 1), []
    for line, cells in chain(sample[layout.first :], rows):
        if cells == layout.header or (str(cells[0]).startswith("#") and not numbers.is_missing(cells[0])):
            continue
        if any(cell != "" for cell in cells[width:]) or (
            layout.header and len(cells) > len(layout.header) and _is_split(cells, layout)
        ):
            raise DataError(
                f"row {line}: it has more cells than the header. Is a value with {separator!r} not in quotes?"
            )
        cells += [""] * (width - len(cells))
        if all(str(cells[i]).casefold() == text for i, text in filters.items()):
            lines.append(line)
            for i, column in columns.items():
                column.append(cells[i])
            ends.append(sum(cell != "" for cell in cells) == 1 and isinstance(cells[0], str) and cells[0])
    while ends and ends[-1] and _is_note(str(ends.pop()), layout):  # such as a source, under the table
        lines.pop()
        for column in columns.values():
            column.pop()
    if not lines:
        raise DataError(f"no row is left of it with where={dict(options.where or {})}")

    names = [layout.names[i] or f"column {i}" for i in layout.wanted]
    others = (cell for _, cells in sample[layout.first :] for cell in cells if not stamp(cell))
    mark = numbers.decimal_mark(others) or ("." if separator == "," else None)

    def parse(i: int, name: str) -> np.ndarray:
        own = options.decimal or numbers.decimal_mark(columns[i]) or mark
        quoted = (
            separator == ","
            and not options.decimal
            and not numbers.decimal_mark(chain(columns[i], *(c for _, c in sample[layout.first :])))
        )
        return numbers.parse(
            columns[i], lines, name, None if quoted and any("," in str(c) for c in columns[i]) else own
        )

    values = np.stack([parse(i, name) for i, name in zip(layout.wanted, names)], 1)
    found = Rows(np.array(lines), np.arange(len(lines)), values)
    if layout.time is None:
        return Series(complete(found, names, options).values, names, None)
    if layout.dated:
        clocks = None if layout.clock is None else columns[layout.clock]
        seconds, absolute = seconds_of(columns[layout.time], clocks, lines, options.dayfirst)
        dated, local = True, not absolute and "utc" not in layout.names[layout.time].casefold()
    else:
        seconds, dated = _from_numbers(
            parse(layout.time, layout.names[layout.time]), found.numbers, layout.names[layout.time]
        )
        local = dated
    found = regular(found._replace(seconds=seconds), names, options, dated=dated, local=local)
    return Series(np.ascontiguousarray(found.values), names, found.seconds.astype("datetime64[s]") if dated else None)


def _is_split(cells: list[Cell], layout: Layout) -> bool:
    """Whether a row has values beyond the header's last name, as an unquoted decimal comma gives."""
    return any(numbers.is_number(cell) for cell in cells[len(layout.header) :])


def _is_note(text: str, layout: Layout) -> bool:
    return not (stamp(text) or numbers.is_number(text) or numbers.is_missing(text)) and (
        " " in text or len(layout.names) > 1
    )


def _from_numbers(times: np.ndarray, lines: np.ndarray, name: str) -> tuple[np.ndarray, bool]:
    """Times that are written as numbers, in whole units; and whether those are seconds since 1970."""
    if np.isnan(times).any():
        raise DataError(f"row {lines[np.isnan(times).argmax()]}: it has no time. Correct it, or say time=False.")
    if (
        all(stamp(f"{t // 10000:.0f}-{t // 100 % 100:.0f}-{t % 100:.0f}") for t in np.unique(times))
        and times.min() > 1e7
    ):
        days = [f"{t // 10000:.0f}-{t // 100 % 100:.0f}-{t % 100:.0f}" for t in times]
        return seconds_of(days, None, lines.tolist(), None)[0], True
    if "dat" in name.casefold() and times.min() > 10_000 and times.max() < 80_000:  # a spreadsheet's count of days
        return np.round((times - 25_569) * DAY / 10).astype(np.int64) * 10, True
    steps = np.diff(np.unique(times))
    unit = np.median(steps) if len(steps) else 1.0
    return np.r_[0, np.round(np.diff(times) / unit * 2).cumsum()].astype(np.int64), False  # rounded times are no gap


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
                values, columns = np.stack(parts, -1) if parts[1:] else parts[0], None if texts else options.wanted
    except DataError:
        raise
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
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
        rows = Rows(np.arange(len(values)), np.arange(len(values)), values)
        return Series(complete(rows, [str(i) for i in range(values.shape[1])], options).values, None, None)
    if not np.isfinite(values).all():
        raise DataError(f"the entry {np.argwhere(~np.isfinite(values))[0].tolist()} is not a finite number")
    return Series(values, None, None)
