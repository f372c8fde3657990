"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from ..errors import DataError
from .cells import Cell

_MISSING = {
    "",
    "-",
    "--",
    "–",
    "—",
    ".",
    "..",
    "...",
    "?",
    "na",
    "n/a",
    "n.a.",
    "n/e",
    "nan",
    "null",
    "none",
    "#n/a",
    "#nv",
}
_CURRENCY = re.compile(r"[$€£¥₹]|\b(?:EUR|USD|GBP|CHF|AUD)\b")
_SIGNS = {"€": "EUR", "£": "GBP", "$": "USD"}
_DECORATION = re.compile(rf"^'|{_CURRENCY.pattern}|^=\"|\"$")
_UNIT = re.compile(  # after a number. It is left off, and scales nothing
    r"(?<=\d)\s?(?:%|‰|°\s?[CF]?|(?:[kKMGT]?(?:Wh?|VAr?|var)|[kM]?V|k?Hz|[mck]?m[²³23]?|k?g|t|h?Pa|m?bar|ct|bps?|bbl|pcs)"
    r"(?:/\w+)?|/[kMG]Wh?)$"
)
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][-+]?\d+)?")
_SPELLINGS = {
    point: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})(?:[{point}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}
_PLAIN = str.maketrans({"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def bare(cell: str) -> str:
    """Without a currency or a unit, and with its sign in front."""
    text = _UNIT.sub("", _DECORATION.sub("", cell.translate(_PLAIN)).strip())
    if text[:1] == "(" and text[-1:] == ")":
        return "-" + text[1:-1].strip()
    return "-" + text[:-1] if text[-1:] == "-" else text.replace("- ", "-")


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_points(bare(cell)))


def _points(text: str) -> str:
    """The decimal marks with which the text is a number."""
    return (
        "".join(point for point, spelling in _SPELLINGS.items() if spelling.fullmatch(text))
        if _NUMBER.fullmatch(text)
        else ""
    )


def decimal_mark(cells: Iterable[Cell]) -> str | None:
    """The mark of the first number that can be read in only one way."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell) and len(points := _points(bare(cell))) == 1:
            return points
    return None


def parse(cells: Sequence[Cell], rows: Sequence[int], name: str, mark: str | None) -> np.ndarray:
    """One column, with nan for a missing value. With no `mark`, a number must read the same under both."""
    values, spelling = np.empty(len(cells)), _SPELLINGS[mark or "."]
    plain = str.maketrans(
        {",": None, "'": None, " ": None} if mark != "," else {".": None, "'": None, " ": None, ",": "."}
    )
    simple = re.compile(rf"-?\d+(?:[{mark}]\d+)?" if mark else r"-?\d+")
    with suppress(TypeError, ValueError):  # all at once, if all are plain
        if mark and not (text := "\n".join(cells)).strip(f"0123456789{mark}-\n") and max(map(len, cells)) < 300:  # type: ignore[arg-type]
            return np.array(text.replace(",", ".").split("\n"), dtype=float).reshape(len(cells))
    for i, cell in enumerate(cells):
        if not isinstance(cell, str):
            values[i] = cell
        elif simple.fullmatch(cell):
            values[i] = float(cell.replace(",", "."))
        elif is_missing(cell):
            values[i] = math.nan
        elif not (points := _points(text := bare(cell))):
            raise DataError(
                f"row {rows[i]}: {cell[:40]!r} in the column {name!r} is not a number. Correct it or leave the cell "
                "empty; if the data end above it, say last_row=."
            )
        elif mark is None and ("." in text or "," in text):
            raise DataError(
                f"row {rows[i]}: {cell!r} in the column {name!r} is ambiguous, since its mark may part decimals or "
                "thousands. Say decimal='.' or decimal=','."
            )
        elif not spelling.fullmatch(text):
            raise DataError(
                f"row {rows[i]}: {cell!r} in the column {name!r} has the decimal mark {points!r}, but the others "
                f"have {mark!r}. Correct it, or say decimal={points!r}."
            )
        else:
            values[i] = float(text.translate(plain))
    _require_one_unit(cells, rows, name, values)
    if (huge := np.isinf(values)).any():
        raise DataError(f"row {rows[int(huge.argmax())]}: the number in the column {name!r} is too large")
    return values


def _require_one_unit(cells: Sequence[Cell], rows: Sequence[int], name: str, values: np.ndarray) -> None:
    """A bare number may have the others' unit. But beside 5%, 0.05 may be a share or a percentage."""
    units, currencies = dict[str, int](), dict[str, int]()
    for cell, row, value in zip(cells, rows, values):
        text = str(cell).translate(_PLAIN)
        if found := _CURRENCY.search(text):
            currencies.setdefault(_SIGNS.get(found[0], found[0]), row)
        if (found := _UNIT.search(_DECORATION.sub("", text).strip())) or abs(value) > 0:
            units.setdefault(found[0].strip() if found else "none", row)
    if not units.keys() & {"%", "‰"}:
        units.pop("none", None)
    for mixed in (v for v in (units, currencies) if len(v) > 1):
        row = sorted(mixed.values())[1]
        raise DataError(f"row {row}: the column {name!r} mixes the units {' and '.join(mixed)}. Convert them.")
