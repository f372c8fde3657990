"""Where a table's header, data, times and wanted columns are, judged from its first rows."""

import re
import warnings
from collections import Counter
from itertools import islice
from typing import NamedTuple

from ..errors import DataError, suggest
from .cells import NO_VALUE, Cell, Row
from .dates import clock, stamp
from .numbers import is_missing, is_number
from .options import Options
from .time_columns import TimeColumns, plain, time_columns

_LABEL_NAMES = re.compile(r"(.*[ _])?(no|nr|id|code|number|station|site)")


class FileLayout(NamedTuple):
    first: int  # of the given rows, the first with data
    header: list[Cell]
    names: list[str]  # for each column
    wanted: list[int]
    when: TimeColumns
    dated: bool  # the time column has dates, not numbers


def _kind(cell: Cell) -> str:
    if is_missing(cell):
        return ""
    if stamp(cell):
        return "date"
    if is_number(cell):
        return "number"
    return "text" if clock(cell, hours=False) is None else "clock"


def find(names: list[str], wanted: str | int, option: str) -> int:
    """A column by its number from 0, by its name, or by a start of it that only one name has."""
    if isinstance(wanted, int):
        if not 0 <= wanted < len(names):
            raise DataError(f"{option}: expected a column number from 0 to {len(names) - 1}, found {wanted}")
        return wanted
    key, known = plain(wanted), [plain(name) for name in names]
    found = [i for i, name in enumerate(known) if name == key] or [
        i for i, name in enumerate(known) if name.startswith(key)
    ]
    if len(found) > 1:
        listed = ", ".join(f"{names[i]!r} (number {i})" for i in found[:8])
        raise DataError(f"{option}: {wanted!r} fits several columns: {listed}. Give more of the name, or the number.")
    if not found:
        raise DataError(f"{option}: there is no column {wanted!r}. {suggest(wanted, filter(None, names[:60]))}")
    return found[0]


def lay_out(rows: list[Row], options: Options) -> FileLayout:
    kinds = [[_kind(cell) for cell in cells] for _, cells in rows]
    with_data = [row for row in kinds if {"date", "number"} & set(row)]
    if not with_data:
        raise DataError("it has no rows with numbers. If its cells are not parted by , ; | or a tab, say separator=.")
    bulk = with_data[len(with_data) // 2 :]
    counts = [Counter(row[i] for row in bulk if row[i:] and row[i]) for i in range(max(map(len, bulk)))]
    # A damaged cell must not turn a short column of numbers into text, which is left out.
    usual = [max(count, key=lambda kind: (count[kind], kind != "text"), default="") for count in counts]
    dates, numbers = ([i for i, kind in enumerate(usual) if kind == name] for name in ("date", "number"))

    def is_data(row: list[str]) -> bool:
        """A date where the data have theirs, or without dates, more numbers than words where they have numbers."""
        found = [row[i] if row[i:] else "" for i in numbers]
        if dates:
            return bool(row[dates[0] :]) and row[dates[0]] == "date"
        return found.count("number") > found.count("text") and len(row) > numbers[-1]

    first = next(i for i, row in enumerate(kinds) if is_data(row))
    # A title may hold a date or a number too, but then the header still lies below it.
    words = [i for i, row in enumerate(kinds[: min(first + 20, len(kinds) // 2 + 1)]) if _is_header(row, usual)]
    first = next((i for i, row in enumerate(kinds) if is_data(row) and i > min(words, default=-1)), first)
    header = _header(rows[:first], options)
    names = [f"{cell:g}" if isinstance(cell, float) else cell for cell in header]
    names += [""] * (len(usual) - len(names))
    usual += [""] * (len(names) - len(usual))

    examples = [[str(cells[i]) for _, cells in rows[first:] if cells[i:]] for i in range(len(names))]
    chosen = None if options.time is None or isinstance(options.time, bool) else find(names, options.time, "time")
    when = TimeColumns() if options.time is False else time_columns(names, usual, examples, chosen)
    if options.time is None and not set(numbers) - when.all and when.time in numbers:  # it is all that the file has
        when = TimeColumns()
    if options.wanted is not None:
        wanted = [find(names, column, "columns") for column in options.wanted]
    else:  # a column without a name, beside named ones, is an index. One that is empty so far may begin later
        filters = {find(names, name, "where") for name in options.where or {}}
        late = [i for i, kind in enumerate(usual) if names[i] and not kind]
        wanted = [
            i for i in sorted(numbers + late) if i not in when.all | filters and (names[i] or i or not any(names))
        ]
        wanted += [i for i, cells in enumerate(examples) if set(cells) == {NO_VALUE}]
    below = next((i + 1 for i, (_, cells) in enumerate(rows[:first]) if cells is header), first)
    for number, cells in rows[below:first]:
        if any(_kind(cells[i]) == "number" for i in wanted if cells[i:]):
            raise DataError(f"row {number}: it has numbers, but is unlike the rows below it. Correct or remove it.")
    if not wanted:
        raise DataError("it has no column of numbers. If its cells are not parted by , ; | or a tab, say separator=.")
    if options.wanted is None:
        _warn_of_columns(names, usual, examples, {*wanted, *when.all})
    return FileLayout(first, header, names, wanted, when, when.time is not None and usual[when.time] != "number")


def _is_header(row: list[str], usual: list[str]) -> bool:
    typed = [row[i] if row[i:] else "" for i, kind in enumerate(usual) if kind in ("date", "number")]
    return (
        "text" in typed
        and typed.count("text") >= len(typed) - 1
        and "number" not in typed
        and "date" not in typed
        and typed[-1] == "text"
    )


def _header(rows: list[Row], options: Options) -> list[Cell]:
    """Of the rows above the data, the one that has the wanted names; else the fullest, and of those the first."""
    wanted = [plain(name) for name in options.wanted or () if isinstance(name, str)]

    def merit(cells: list[Cell]) -> tuple[int, int]:
        return sum(any(plain(cell).startswith(name) for cell in cells) for name in wanted), sum(c != "" for c in cells)

    candidates = [cells for _, cells in rows if not str(cells[0]).startswith("sep=")]
    if candidates and max(merit(cells)[1] for cells in candidates) == 1:
        candidates.reverse()  # one column: its name stands below any title
    return max(candidates, key=merit, default=[])


def series_among(layout: FileLayout, columns: list[list[Cell]], options: Options) -> list[int]:
    """Of the wanted columns, now that all their rows are known: all but the empty ones, notes, and labels."""
    reasons, names = {}, layout.names
    for i in layout.wanted if options.wanted is None else ():
        cells = columns[i]
        if not (first := list(islice((cell for cell in cells if not is_missing(cell)), 9))):
            reasons[i] = "it is empty"
        elif is_missing(cells[0]) and NO_VALUE not in first and not any(map(is_number, first)):
            reasons[i] = f"its cells, such as {str(first[0])[:20]!r}, are not numbers"
        elif len(cells) > 1 and cells.count(cells[0]) == len(cells) and _is_label(names[i], str(cells[0]), options):
            reasons[i] = "it only repeats a label"
    listed = "; ".join(f"{names[i]!r}, since {reason}" for i, reason in list(reasons.items())[:6])
    if len(reasons) == len(layout.wanted):
        raise DataError(f"it has no series of numbers. These columns are left out: {listed}. Say columns= to choose.")
    if reasons:
        warnings.warn(f"deepshjb: columns are left out: {listed}. Say columns= to choose.", stacklevel=5)
    return [i for i in layout.wanted if i not in reasons]


def _is_label(name: str, cell: str, options: Options) -> bool:
    """Whether a column with only this cell is a station's number or the like. `where` often leaves one."""
    is_chosen = options.where and re.fullmatch(r"\d+(\.0)?", cell)
    return bool(is_chosen or re.match(r"0\d+$", cell) or _LABEL_NAMES.fullmatch(plain(name)))


def _warn_of_columns(names: list[str], usual: list[str], examples: list[list[str]], used: set[int]) -> None:
    """Name those that are left out although they may be series. Text, an index and a second date are plainly none."""
    reasons = {}
    for i, (name, kind, cells) in enumerate(zip(names, usual, examples)):
        if i in used or not (name or i):
            continue
        if (
            kind == "text"
            and 2 * sum(bool(re.match(r"\W?\d", cell)) for cell in cells) > len(cells)
            and len(set(cells)) > 1
        ):
            reasons[name] = f"its cells, such as {cells[0][:20]!r}, are not numbers"
    if reasons:
        listed = "; ".join(f"{name!r}, since {reason}" for name, reason in list(reasons.items())[:6])
        warnings.warn(f"deepshjb: columns are left out: {listed}. Say columns= to choose.", stacklevel=6)
