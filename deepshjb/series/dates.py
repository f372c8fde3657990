"""Dates and times as people write them, as seconds since 1970."""

import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..errors import DataError
from .cells import Cell

DAY = 86_400
_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = [  # how they begin in English, German, French, Spanish, Italian and Dutch
    "jan jän ene gen", "feb fév fev", "mar mär mrz maa mrt", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aoû aou ago", "sep set", "oct okt ott", "nov", "dec dez déc dic",
]  # fmt: skip
_CLOCK = (
    r"(?P<h>\d{1,2})(?::(?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,]\d+)?)?|(?=\s*[ap]\.?m))\s*(?P<half>[ap](?=\.?m))?(?:\.?m\.?)?"
)
_ZONE = r"\s*(?P<zone>z\b|utc|gmt)?(?:(?P<sign>[-+])(?P<zh>\d\d)(?::?(?P<zm>\d\d))?(?![\d:./]))?"
_TIME = re.compile(rf"(?:^|(?<=[\s_,])|(?<=\dt)){_CLOCK}{_ZONE}(?P<rest>.*)", re.IGNORECASE)
_HOURS = re.compile(r"h?(\d{1,2})(?:\.0)?(?:\s*[-–]\s*\d{1,2})?[hab]?", re.IGNORECASE)
_WEEKDAY = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+|^(?:mo|di|mi|do|fr|sa|so)(?:[a-z]*(?:tag|woch))?\.?,?\s+"
)


class Stamp(NamedTuple):
    days: tuple[int | None, int | None]  # since 1970, with the day first and with the month first
    spelling: str  # dates of one spelling share their order
    seconds: int | None  # into the day, less any offset from UTC; None without a time
    absolute: bool  # it names its offset from UTC


def stamp(cell: Cell) -> Stamp | None:
    """A date, with any time. Of a range, its start."""
    if not isinstance(cell, str):
        return None
    found = _TIME.search(cell)
    day = _day(cell[: found.start()] if found else cell)
    if day is None:
        return None
    seconds, absolute = _clock(found.group()[:40]) if found else (None, False)
    return None if found and seconds is None else Stamp(*day, seconds, absolute)


def clock(cell: Cell, *, hours: bool) -> int | None:
    """A time of day on its own, in seconds. With `hours`, a bare number counts too."""
    if _TIME.match(text := str(cell)):
        return _clock(text)[0]
    found = _HOURS.fullmatch(text.replace("\xa0", " "))
    return 3600 * int(found[1]) if found and int(found[1]) <= 25 and (hours or re.search("[-–]", text)) else None


@lru_cache(2**12)
def _clock(text: str) -> tuple[int | None, bool]:
    found = _TIME.match(text)
    if not found or int(found["h"]) > 24 or int(found["m"] or 0) > 59:
        return None, False
    hour = int(found["h"]) % 12 + 12 * (found["half"].lower() == "p") if found["half"] else int(found["h"])
    offset = (3600 * int(found["zh"]) + 60 * int(found["zm"] or 0)) * int(f"{found['sign']}1") if found["sign"] else 0
    # "00:00-01:00" is a range, where "00:00:00-01:00" has an offset.
    if found["sign"] == "-" and not found["s"] and 0 < -offset - 3600 * hour - 60 * int(found["m"] or 0) <= 3600:
        offset = 0
    return 3600 * hour + 60 * int(found["m"] or 0) + int(found["s"] or 0) - offset, bool(
        offset or found["zone"] or found["sign"] == "+"
    )


@lru_cache(2**12)
def _day(text: str) -> tuple[tuple[int | None, int | None], str] | None:
    text = _WEEKDAY.sub("", re.split(r"\s[-–]\s", text)[0].strip().lstrip("'").casefold())
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|t$)|\bde\b|\bat$", "", text)
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    words, numbers = [p for p in parts if not p.isdigit()], [p for p in parts if p.isdigit()]
    if words:
        months = [i for i, names in enumerate(_MONTHS, 1) if words[0].startswith(tuple(names.split()))]
        if words == ["q"] and len(numbers) == 2:
            quarter, year = sorted(numbers, key=len)
            return _both(year, 3 * int(quarter) - 2, 1)
        if len(words) > 1 or not months or len(numbers) not in (1, 2):
            return None
        day, year = ("1", *numbers)[-2:] if len(numbers[0]) < 4 or not numbers[1:] else numbers[::-1]
        return _both(year, months[0], day)
    if len(numbers) == 2 and (month := re.fullmatch(r"(\d{4})[-/](\d\d?)|(\d\d?)[-/](\d{4})", text)):
        return _both(month[1] or month[4], month[2] or month[3], 1)
    marks = re.fullmatch(r"\d+([-/.]) ?\d+\1 ?\d+\.?,?", text)
    if not marks:
        return None
    if len(numbers[0]) == 4:
        return _both(*numbers)
    first, second, year = numbers
    days = _count(year, second, first), _count(year, first, second)
    return None if days == (None, None) else (days, marks[1] + str(len(year)))


def _both(year: str, month: str | int, day: str | int) -> tuple[tuple[int, int], str] | None:
    count = _count(year, month, day)
    return None if count is None else ((count, count), "")


def _count(year: str, month: str | int, day: str | int) -> int | None:
    if len(year) not in (2, 4):
        return None
    try:
        return (
            date(int(year) + (len(year) == 2) * (2000 if int(year) < 69 else 1900), int(month), int(day)).toordinal()
            - _EPOCH
        )
    except ValueError:
        return None


def seconds_of(
    cells: Sequence[Cell], clocks: Sequence[Cell] | None, rows: Sequence[int], dayfirst: bool | None
) -> tuple[np.ndarray, bool]:
    """A column of dates, with a column of `clocks` if there is one; and whether they are free of daylight saving."""
    days, offsets = np.empty((len(cells), 2)), np.empty(len(cells))
    spellings, kinds, absolute = dict[str, int](), np.empty(len(cells), dtype=int), False
    for i, cell in enumerate(cells):
        found = stamp(cell)
        within = clock(clocks[i], hours=True) if clocks else found and (found.seconds or 0)
        if found is None or within is None:
            text = f"{cell} {clocks[i] if clocks else ''}".strip()[:60]
            raise DataError(
                f"row {rows[i]}: expected a date or time, found {text!r}. If the data end above it, say last_row=; "
                "to take the rows as they come, say time=False."
            )
        days[i], offsets[i], absolute = found.days, within, absolute or found.absolute
        kinds[i] = spellings.setdefault(found.spelling, len(spellings))
    seconds = days[:, 0] * DAY + offsets
    for spelling, kind in spellings.items():
        if spelling:
            mine = np.flatnonzero(kinds == kind)
            readings = days[mine] * DAY + offsets[mine, None]
            order = _order(
                readings,
                spelling,
                dayfirst,
                [(rows[i], cells[i]) for i in mine[:400].tolist()],
                [rows[i] for i in mine.tolist()],
            )
            seconds[mine] = readings[:, order]
    return seconds.astype(np.int64), absolute


def _order(
    readings: np.ndarray, spelling: str, dayfirst: bool | None, examples: list[tuple[int, Cell]], rows: list[int]
) -> int:
    """Which of the two `readings` (n, 2) of some dates holds: 0 for the day first."""
    possible = [i for i in (0, 1) if dayfirst in (None, i == 0) and not np.isnan(readings[:, i]).any()]
    if not possible:
        bad = max(int(np.isnan(readings[:, i]).argmax()) for i in (0, 1) if dayfirst in (None, i == 0))
        raise DataError(
            f"row {rows[bad]}: this date has its day and month the other way round. Correct it, or dayfirst=."
        )
    if len(possible) == 1 or spelling[0] == ".":
        return possible[0]
    # Both can be read. A series runs at one pace, so a reading that does not is out.
    steady = [i for i in possible if _is_steady(readings[:, i])]
    if len(steady) == 1 or (readings[:, 0] == readings[:, 1]).all():
        return (steady or possible)[0]
    if steady and (readings[:, 0].argsort(kind="stable") == readings[:, 1].argsort(kind="stable")).all():
        return steady[0]  # they give the same rows in the same order
    row, cell = examples[min(int((readings[:, 0] != readings[:, 1]).argmax()), len(examples) - 1)]
    raise DataError(
        f"row {row}: {cell!r} is ambiguous, since it may have the day or the month first. Say dayfirst=True or False."
    )


def _is_steady(seconds: np.ndarray) -> bool:
    steps = np.diff(np.unique(seconds))
    return not len(steps) or bool(steps.max() <= (5 if steps.min() == DAY else 2.1) * steps.min() + 3600)
