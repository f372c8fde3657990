"""A file as numbered rows of cells, whatever its encoding and separator."""

import csv
import io
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import pandas

from ..errors import DataError, suggest
from ..text import decode
from .options import Options

Cell = str | float  # a spreadsheet's numbers need no parsing
Row = tuple[int, list[Cell]]

MOST_BYTES, MOST_ROWS = 500 * 10**6, 4 * 10**6  # ten years of five-minute rows are a quarter of that
NO_VALUE = "#NO_VALUE!"  # stands for a formula that no spreadsheet program has worked out
MOST_COLUMNS, _MOST_CELLS = 10_000, 10**7  # and of a workbook, which takes a minute to read
_UNPACKED = 4  # times `MOST_BYTES`, for a spreadsheet's XML
_SAMPLE = 2**16  # characters that decide the separator
_SEPARATORS = "\t;|, "


def rows_of(path: Path, options: Options) -> tuple[Iterator[Row], str, str]:
    """The rows that are not empty, the separator and the whole text. A spreadsheet has neither."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("this is an old .xls workbook, or an encrypted one. Save it as .xlsx or CSV.")
    if start.startswith((b"\x1f\x8b", b"%PDF", b"PAR1")):
        raise DataError("expected CSV, TSV, xlsx, .npy or .npz, found a packed or binary file")
    if start.startswith(b"PK\x03\x04"):
        return _filled(enumerate(_sheet(path, options), 1), options), "", ""
    try:
        content = path.read_bytes()
        text = (content.decode(options.encoding) if options.encoding else decode(content)).strip("\x1a\ufeff")
    except (UnicodeError, LookupError) as error:
        raise DataError(f"cannot decode it ({error}). Name its encoding, such as encoding='cp1250'.") from error
    if "\0" in text[:9]:
        raise DataError("it is binary, or UTF-16 without a byte-order mark. For that, say encoding='utf-16-le'.")
    if max(text.count("\n"), text.count("\r")) > MOST_ROWS:
        raise DataError(f"it has over {MOST_ROWS:,} rows, which is the limit")
    for row, line in enumerate(text[: 2**22].splitlines()[:100], 1):
        if max(map(line.count, _SEPARATORS[:-1])) > 2 * MOST_COLUMNS:
            raise DataError(f"row {row}: it has over {MOST_COLUMNS:,} columns, which is the limit")
    hint = re.match(r'"?sep=(.)"?[\r\n]', text)
    separator = options.separator or (hint[1] if hint else _separator(text[:_SAMPLE]))
    return _filled(_split(text, separator), options), separator, text


def _split(text: str, separator: str) -> Iterator[Row]:
    lines = (line.group() for line in re.finditer(r"[^\r\n]*(?:\r*\n|\r|$)", text))
    reader = csv.reader((line.rstrip("\r\n") + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        last = 0
        for cells in reader:
            first, last = last + 1, reader.line_num
            inner = (line for cell in cells for line in cell.split("\n")[1:]) if last > first else ()
            if any(re.search(r"\d", line) and line.count(separator) >= len(cells) - 1 for line in inner):
                raise DataError(
                    f"row {first}: a quote opens there, and takes in the rows below it. Close or remove it."
                )
            yield last, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise DataError(f"row {reader.line_num}: {error}. Is a quote left open?") from error


def _filled(rows: Iterator[Row], options: Options) -> Iterator[Row]:
    for number, cells in rows:
        if options.last_row is not None and number > options.last_row:
            return
        if number > MOST_ROWS + 1:
            raise DataError(f"it has over {MOST_ROWS:,} rows, which is the limit")
        if any(cell != "" for cell in cells[MOST_COLUMNS:]):
            raise DataError(f"row {number}: it has {len(cells):,} columns, and the limit is {MOST_COLUMNS:,}")
        if any(cell != "" for cell in cells):
            del cells[MOST_COLUMNS:]
            yield number, cells


def _separator(sample: str) -> str:
    """The first candidate that splits most rows with digits into the same number of cells, as it does a header."""
    for separator in _SEPARATORS:
        try:
            rows = [
                cells
                for cells in csv.reader(io.StringIO(sample, newline=None), delimiter=separator, skipinitialspace=True)
                if any(cells)
            ]
        except csv.Error:
            continue
        data = [cells for cells in rows if any(re.match(r"\W*\d", cell) for cell in cells)]
        if not data:
            continue
        width, count = Counter(map(len, data)).most_common(1)[0]
        words = [r for r in rows[:50] if r not in data]
        # Under a header of one cell, "12,5" is a number and "2024-01-01 12:00" a time.
        lone = bool(words) and max(map(len, words)) == 1 and separator in ", "
        if width > 1 and 2 * count >= len(data) and not lone and (separator != " " or width in map(len, words)):
            if (
                separator == ","
                and width == 2
                and not words
                and all(re.fullmatch(r"-?\d+,\d+", ",".join(r)) for r in data)
            ):
                raise DataError(
                    f"row 1: {','.join(data[0])!r} may be one number or two. Say separator=',' for two, or "
                    "separator=';' for one."
                )
            return separator
    return "\0" if re.search(r"\d,\d", sample) else ","


def plain_columns(text: str, separator: str, first_row: int, width: int) -> list[list[Cell]] | None:
    """The columns from a row on, at once, if no row there needs a look: each is one line, and none is a note."""
    body = text.replace("\r\n", "\n").split("\n", first_row - 1)[-1].rstrip("\n")
    if width < 2 or separator == " " or "#" in body or "\r" in text.replace("\r\n", "")[:-1]:
        return None
    try:
        layout: dict[str, Any] = {"header": None, "skip_blank_lines": False, "skipinitialspace": True}
        table = pandas.read_csv(io.StringIO(body), sep=separator, dtype=object, na_filter=False, **layout)
    except ValueError:
        return None
    if (
        table.shape != (body.count("\n") + 1, width)
        or (table[0] == "").any()
        or (table.iloc[:, 1:] == "").all(axis=1).any()
    ):
        return None
    return [[*map(str.strip, column)] for _, column in table.items()]


def _sheet(path: Path, options: Options) -> list[list[Cell]]:
    import openpyxl  # slow to import

    def values(*, cached: bool) -> Iterator[tuple]:
        with path.open("rb") as file:
            sheet = _choose(openpyxl.load_workbook(file, read_only=True, data_only=cached).worksheets, options.sheet)
            sheet.reset_dimensions()  # some programs state them wrongly
            count = 0
            for row in islice(sheet.iter_rows(values_only=True), options.last_row or MOST_ROWS + 2):
                _require_few_cells(count := count + len(row))  # a far cell makes a long row of empty ones
                yield row

    try:
        has_formulas = _look_into(path)
        with warnings.catch_warnings(action="ignore"):
            rows = list(values(cached=True))
            for i, written in enumerate(values(cached=False) if has_formulas else ()):
                pairs = zip_longest(rows[i], written)
                rows[i] = tuple(NO_VALUE if v is None and str(f).startswith("=") else v for v, f in pairs)
    except DataError:
        raise
    except (zipfile.BadZipFile, zlib.error, LookupError, ValueError, OSError, SyntaxError, EOFError) as error:
        raise DataError(f"it is not an xlsx workbook, or it is damaged ({error})") from error
    return [[_cell(value) for value in row] for row in rows]


def _look_into(path: Path) -> bool:
    """Refuse a workbook that is too large, before it is parsed. Returns whether it may have formulas."""
    cells, has_formulas = 0, False
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _UNPACKED * MOST_BYTES:
            raise DataError(f"it unpacks to over {_UNPACKED * MOST_BYTES / 1e6:.0f} MB, which is the limit")
        if "xl/workbook.xml" in archive.namelist() and b"purl.oclc.org/ooxml" in archive.read("xl/workbook.xml"):
            raise DataError("this is a Strict Open XML workbook. Save it as an ordinary .xlsx or as CSV.")
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            with archive.open(name) as sheet:
                while xml := sheet.read(2**24):
                    _require_few_cells(cells := cells + xml.count(b"</c>") + xml.count(b":c>") // 2)
                    has_formulas |= b"f>" in xml
    return has_formulas


def _require_few_cells(count: int) -> None:
    if count > _MOST_CELLS:
        raise DataError(f"it has over {_MOST_CELLS:,} cells, which is the limit for a workbook. Save the sheet as CSV.")


def _choose(sheets: list[Any], wanted: str | int | None) -> Any:
    names = [sheet.title for sheet in sheets]
    if wanted is not None:
        for i, sheet in enumerate(sheets):
            if wanted == i or str(wanted).casefold() == sheet.title.casefold():
                return sheet
        raise DataError(f"there is no sheet {wanted!r}. {suggest(wanted, names)}")

    def has_series(sheet: Any) -> bool:
        rows = sheet.iter_rows(max_row=100, values_only=True)
        return (
            sum(any(isinstance(v, float | int | date) or re.match(r"\W?\d", str(v)) for v in row) for row in rows) > 2
        )

    filled = (
        [sheet for sheet in sheets if sheet.sheet_state == "visible" and has_series(sheet)] if sheets[1:] else sheets
    )
    if len(filled) > 1:
        raise DataError(f"several sheets hold numbers: {', '.join(s.title for s in filled)}. Choose one with sheet=.")
    return (filled or sheets)[0]


def _cell(value: Any) -> Cell:
    if isinstance(value, datetime) and value.date() == date(1900, 1, 1):  # a time of 24:00 or later
        value = value - datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):  # a spreadsheet's times are fractions of a day, and a hair off
        return (value + timedelta(milliseconds=5)).isoformat(" ", "milliseconds")[:-1]
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()
