"""A table whose rows are things, such as products, and not times."""

import math
import re
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

from ..errors import DataError
from . import numbers
from .cells import Cell, rows_of
from .options import Options
from .table import opened

_TITLE_ROWS = 20  # that may stand above the header
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt):?", re.IGNORECASE)
_TRUTHS = {"true": True, "yes": True, "wahr": True, "1": True, "false": False, "no": False, "falsch": False, "0": False}


def read_records(path: Path, options: Options, kind_of: Callable[[str], Any], most: int) -> list[dict[str, Any]]:
    """A dict for each row, with nan for a missing value.

    `kind_of(name)` is a column's type, or `object` if its cells decide, or None for a label, which stays text.
    """
    with opened(path):
        rows, separator, _ = rows_of(path, options)
        found = list(islice(rows, most + _TITLE_ROWS + 1))
        if not found:
            raise DataError("it is empty")
        heads = (i for i, (_, cells) in enumerate(found[:_TITLE_ROWS]) if any(kind_of(_text(c)) for c in cells))
        if (first := next(heads, None)) is None:
            raise DataError(
                f"no column is named after an argument. The first row is {found[0][1]!r:.200}. If that is split "
                "wrongly, say separator=."
            )
        names = [_text(cell) for cell in found[first][1]]
        body = [row for row in found[first + 1 :] if row[1] != found[first][1]]  # an export may repeat its header
        for name in (name for name in names if name and names.count(name) > 1):
            raise DataError(f"row {found[first][0]}: two columns are named {name!r}")
        for line, cells in body:
            if any(cell != "" for cell in cells[len(names) :]):
                raise DataError(f"row {line}: it has more cells than the header. Is a {separator!r} not in quotes?")
            if any(_TOTAL.fullmatch(_text(cell)) for cell in cells[:2]):
                raise DataError(f"row {line}: it looks like a total. Remove it, or rename it if it is a member.")
        lines = [line for line, _ in body]
        columns = {
            name or f"column {i}": [cells[i] if i < len(cells) else "" for _, cells in body]
            for i, name in enumerate(names)
            if name or (i and any(cell != "" for _, cells in body for cell in cells[i : i + 1]))
        }
        numeric = [cell for name, cells in columns.items() if kind_of(name) for cell in cells]
        mark = options.decimal or numbers.decimal_mark(numeric)
        mark = mark or ("." if separator == "," and not any("," in str(cell) for cell in numeric) else None)
        values = [_column(name, cells, lines, kind_of(name), mark) for name, cells in columns.items()]
        return [dict(zip(columns, row)) for row in zip(*values)]


def _text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def _column(name: str, cells: list[Cell], lines: list[int], kind: Any, mark: str | None) -> list[Any]:
    texts = [_text(cell) for cell in cells]
    given = [(line, text) for line, text in zip(lines, texts) if not numbers.is_missing(text)]
    if kind is object:
        words = all(text.casefold() in _TRUTHS and not text.isdigit() for _, text in given)
        kind = bool if words else float if any(numbers.is_number(text) for _, text in given) else str
    if kind is None:
        return texts
    if kind is str:
        return [text or math.nan for text in texts]
    if kind is bool:
        for line, text in (pair for pair in given if pair[1].casefold() not in _TRUTHS):
            raise DataError(f"row {line}: {text[:40]!r} in the column {name!r} is neither true nor false")
        return [_TRUTHS.get(text.casefold(), math.nan) for text in texts]
    for line, text in (pair for pair in given if "%" in pair[1]):
        raise DataError(f"row {line}: {text[:40]!r} in the column {name!r} may be a share or not. Write it without %.")
    return numbers.parse(cells, lines, name, mark).tolist()
