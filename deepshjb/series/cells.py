"""A file as numbered rows of cells, whatever its encoding and separator."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from ..errors import DataError, suggest
from ..text import decode
from .options import Options

Cell = str | float  # a spreadsheet's numbers need no parsing
Row = tuple[int, list[Cell]]

MOST_BYTES, MOST_ROWS = 500 * 10**6, 4 * 10**6  # ten years of five-minute rows are a quarter of that
_UNPACKED = 4  # times `MOST_BYTES`, for a spreadsheet's XML
_SAMPLE = 2**16  # characters that decide the separator
_SEPARATORS = "\t;|, "


def rows_of(path: Path, options: Options) -> tuple[Iterator[Row], str]:
    """The rows that are not empty, and the separator: "" for a spreadsheet."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("this is an old .xls workbook, or an encrypted one. Save it as .xlsx or CSV.")
    if start.startswith((b"\x1f\x8b", b"%PDF", b"PAR1")):
        raise DataError("expected CSV, TSV, xlsx, .npy or .npz, found a packed or binary file")
    if start.startswith(b"PK\x03\x04"):
        return _filled(_sheet(path, options), options), ""
    try:
        text = decode(path.read_bytes(), options.encoding).rstrip("\x1a").lstrip(codecs.BOM_UTF8.decode())
    except (UnicodeError, LookupError) as error:
        raise DataError(f"cannot decode it ({error}). Name its encoding, such as encoding='cp1250'.") from error
    if max(text.count("\n"), text.count("\r")) > MOST_ROWS:
        raise DataError(f"it has over {MOST_ROWS:,} rows, which is the limit")
    hint = re.match(r'"?sep=(.)"?[\r\n]', text)
    separator = options.separator or (hint[1] if hint else _separator(text[:_SAMPLE]))
    return _filled(_split(text, separator), options), separator


def _split(text: str, separator: str) -> Iterator[Row]:
    lines = (line.group() for line in re.finditer(r"[^\r\n]*(?:\r*\n|\r|$)", text))
    reader = csv.reader((line.rstrip("\r\n") + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise DataError(f"row {reader.line_num}: {error}. Is a quote left open?") from error


def _filled(rows: Iterator[Row], options: Options) -> Iterator[Row]:
    for number, cells in rows:
        if options.last_row is not None and number > options.last_row:
            return
        if number > MOST_ROWS + 1:
            raise DataError(f"it has over {MOST_ROWS:,} rows, which is the limit")
        if any(cell != "" for cell in cells):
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
        (width, count), words = Counter(map(len, data)).most_common(1)[0], [r for r in rows[:50] if r not in data]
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


def _sheet(path: Path, options: Options) -> Iterator[Row]:
    import openpyxl  # slow to import

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _UNPACKED * MOST_BYTES:
                raise DataError(f"it unpacks to over {_UNPACKED * MOST_BYTES / 1e6:.0f} MB, which is the limit")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet = _choose(book.worksheets, options.sheet)
            sheet.reset_dimensions()  # some programs state them wrongly
            for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                yield number, [_cell(value) for value in values]
    except DataError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError, EOFError) as error:
        raise DataError(f"it is not an xlsx workbook, or it is damaged ({error})") from error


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
    if isinstance(value, datetime):  # a spreadsheet's times are fractions of a day, and a hair off
        return (value + timedelta(microseconds=500_000)).isoformat(" ", "seconds")
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()
