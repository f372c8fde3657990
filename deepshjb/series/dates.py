"""Dates and times as people write them, as microseconds since 1970. pandas reads a column of one kind."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas

from ..errors import DataError
from .cells import Cell

SECOND = 10**6
HOUR, DAY = 3600 * SECOND, 86_400 * SECOND
_CENTURY = 36_525 * DAY
_START, _TICK = datetime(1970, 1, 1), timedelta(microseconds=1)
_ISO = re.compile(r"\d{4}(-\d\d-\d\d|-?W\d\d|\d{4}T)")  # eight bare digits may as well be a number
_RANGE = re.compile(r"(?<![\d:])(\d?\d:\d\d)-(\d\d:\d\d)$")
_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = [  # how they begin in English, German, French, Spanish, Italian and Dutch
    "jan jän ene gen", "feb fév fev", "mar mär mrz maa mrt", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aoû aou ago", "sep set", "oct okt ott", "nov", "dec dez déc dic",
]  # fmt: skip
_CLOCK = (
    r"(?P<h>\d{1,2})(?::(?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,](?P<part>\d+))?)?|(?=\s*[ap]\.?m))"
    r"\s*(?P<half>[ap](?=\.?m))?(?:\.?m\.?)?"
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
    time: int  # into the day, on its own clock
    offset: int | None  # of that clock from UTC, if it names one


class Times(NamedTuple):
    wall: np.ndarray  # (n,): as written
    offsets: np.ndarray | None  # (n,): from UTC, if the file names them
    dotted: bool = False  # the dates are written as 31.12.2024


def stamp(cell: Cell) -> Stamp | None:
    """A date, with any time. Of a range, its start."""
    if not isinstance(cell, str):
        return None
    if _ISO.match(cell):
        with suppress(ValueError):
            read = datetime.fromisoformat(cell)
            days, time = divmod((read.replace(tzinfo=None) - _START) // _TICK, DAY)
            offset = read.utcoffset()
            return Stamp((days, days), "", time, None if offset is None else offset // _TICK)
    found = _TIME.search(cell)
    day = _day(cell[: found.start()] if found else cell)
    within = _clock(found.group()[:40]) if found else (0, None)
    return None if day is None or within is None else Stamp(*day, *within)


def clock(cell: Cell, *, hours: bool) -> int | None:
    """A time of day on its own; of a range, its start. With `hours`, a bare number counts too."""
    if _TIME.match(text := str(cell)):
        return None if (within := _clock(text)) is None else within[0]
    found = _HOURS.fullmatch(text.replace("\xa0", " "))
    return HOUR * int(found[1]) if found and int(found[1]) <= 25 and (hours or re.search("[-–]", text)) else None


@lru_cache(2**12)
def _clock(text: str) -> tuple[int, int | None] | None:
    found = _TIME.match(text)
    if not found or int(found["h"]) > 24 or int(found["m"] or 0) > 59 or int(found["s"] or 0) > 60:
        return None
    hour = int(found["h"]) % 12 + 12 * (found["half"].lower() == "p") if found["half"] else int(found["h"])
    seconds = 3600 * hour + 60 * int(found["m"] or 0) + int(found["s"] or 0) + float(f"0.{found['part'] or 0}")
    if not found["sign"]:
        return round(seconds * SECOND), 0 if found["zone"] else None
    return round(seconds * SECOND), int(f"{found['sign']}1") * (
        int(found["zh"]) * HOUR + int(found["zm"] or 0) * HOUR // 60
    )


def _without_range_ends(cells: Sequence[Cell]) -> Sequence[Cell]:
    """In "04:00-05:00" the second part is an end if it moves with the first, and an offset if it stays."""
    found = [_RANGE.search(str(cell)) for cell in cells[:50]]
    if not all(found) or len({one[2] for one in found if one}) <= len({one[1] for one in found if one}) // 2:
        return cells
    lengths = {(int(one[2][:2]) - int(one[1][:-3])) * 60 + int(one[2][3:]) - int(one[1][-2:]) for one in found if one}
    is_range = min(length % 1440 for length in lengths) <= 360 and len({length % 1440 for length in lengths}) <= 2
    return [_RANGE.sub(r"\1", str(cell)) for cell in cells] if is_range else cells


def _at_once(cells: Sequence[Cell]) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """As `_one_by_one` for a column of one spelling, without the spellings."""
    if not (first := stamp(cells[0])):
        return None
    with warnings.catch_warnings(action="ignore"):
        pattern = pandas.tseries.api.guess_datetime_format(cells[0], dayfirst=bool(first.spelling)) or ""
    if "%Y" not in pattern or re.search("%[zZ]", pattern):
        return None
    patterns = (
        [pattern] if not first.spelling else [re.sub("%[dm](.)%[dm]", v, pattern) for v in (r"%d\1%m", r"%m\1%d")]
    )
    read = [pandas.to_datetime(cells, format=one, errors="coerce").as_unit("us") for one in patterns]
    times = np.stack([np.where(one.isna(), np.nan, one.asi8) for one in (read[0], read[-1])], 1)
    days, within = times // DAY, np.fmax(*(times % DAY).T)
    agrees = np.array_equal(np.r_[days[0], within[0]], np.array([*first.days, first.time], float), equal_nan=True)
    return (
        (days, within, np.full(len(cells), np.nan))
        if agrees and first.offset is None and not np.isnan(within).any()
        else None
    )


def _one_by_one(cells: Sequence[Cell]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each `Stamp`'s days (n, 2), time (n,), offset (n,) and spelling (n,). A cell that is none has no time."""
    codes, distinct = pandas.factorize(np.array(cells, dtype=object))
    found = [stamp(cell) or (((None, None)), "", None, None) for cell in distinct]
    days, spellings, within, offsets = zip(*found)
    return (
        np.array(days, float)[codes],
        np.array(within, float)[codes],
        np.array(offsets, float)[codes],
        np.array(spellings)[codes],
    )


def times_of(cells: Sequence[Cell], clocks: Sequence[Cell] | None, rows: Sequence[int], dayfirst: bool | None) -> Times:
    """A column of dates, with a column of `clocks` if there is one."""
    cells = _without_range_ends(cells)
    if (found := _at_once(cells)) and (first := stamp(cells[0])):
        days, within, offsets, kinds = *found, np.full(len(cells), first.spelling)
    else:
        days, within, offsets, kinds = _one_by_one(cells)
    if clocks:
        codes, distinct = pandas.factorize(np.array(clocks, dtype=object))
        within = 0 * within + np.array([clock(cell, hours=True) for cell in distinct], float)[codes]
    if np.isnan(within).any():
        i = int(np.isnan(within).argmax())
        text = f"{cells[i]} {clocks[i] if clocks else ''}".strip()[:60]
        raise DataError(
            f"row {rows[i]}: expected a date or time, found {text!r}. If the data end above it, say last_row=; "
            "to take the rows as they come, say time=False."
        )
    spellings = pandas.unique(kinds)
    if (bare := np.isnan(offsets)).any() and offsets[~bare].any():
        raise DataError(f"row {rows[int(bare.argmax())]}: it names no offset from UTC, but other rows do. Correct it.")
    wall = days[:, 0] * DAY + within
    for spelling in spellings:
        if spelling:
            mine = np.flatnonzero(kinds == spelling)
            readings = days[mine] * DAY + within[mine, None]
            examples = [(rows[i], cells[i]) for i in mine[:400]]
            wall[mine] = readings[:, _order(readings, spelling, dayfirst, examples, [rows[i] for i in mine.tolist()])]
    if not re.search(r"\d{4}", str(cells[0])):
        wall = _in_one_century(wall)
    dotted = any(spelling.startswith(".") for spelling in spellings)
    return Times(wall.astype(np.int64), None if bare.all() else np.nan_to_num(offsets).astype(np.int64), dotted)


def _in_one_century(wall: np.ndarray) -> np.ndarray:
    """Years of two digits were read as 1969 to 2068. If the series runs on from 68 to 69, the first part is earlier."""
    times = np.unique(wall)
    if len(times) < 2 or (gap := np.diff(times)).max() <= _CENTURY - (times[-1] - times[0]):
        return wall
    late = wall > times[gap.argmax()]
    stamps = wall[late].astype(np.int64).astype("datetime64[us]")
    months = stamps.astype("datetime64[M]")
    wall[late] = ((months - 1200).astype("datetime64[us]") + (stamps - months)).astype(np.int64)
    return wall


@lru_cache(2**12)
def _day(text: str) -> tuple[tuple[int | None, int | None], str] | None:
    text = _WEEKDAY.sub("", re.split(r"\s[-–]\s", text)[0].strip().lstrip("'").casefold())
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|t$)|\bde\b|\bat$", "", text)
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    words = [p for p in parts if not p.isdigit()]
    numbers = [p for p in parts if p.isdigit()]
    if words:
        months = [i for i, names in enumerate(_MONTHS, 1) if words[0].startswith(tuple(names.split()))]
        if words == ["m"] and len(numbers) == 2 and len(numbers[0]) == 4:  # as statistical offices write months
            return _both(numbers[0], numbers[1], 1)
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
    except (ValueError, OverflowError):
        return None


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
    steps = np.unique(np.diff(readings[:, 0]))
    is_even = len(steps) == 1 or np.abs(steps).min() >= DAY  # or else a change of the clock may depend on the date
    if steady and is_even and (readings[:, 0].argsort(kind="stable") == readings[:, 1].argsort(kind="stable")).all():
        return steady[0]  # they give the same rows in the same order
    row, cell = examples[min(int((readings[:, 0] != readings[:, 1]).argmax()), len(examples) - 1)]
    raise DataError(
        f"row {row}: {cell!r} is ambiguous, since it may have the day or the month first. Say dayfirst=True or False."
    )


def _is_steady(seconds: np.ndarray) -> bool:
    steps = np.diff(np.unique(seconds))
    return not len(steps) or bool(steps.max() <= (5 if steps.min() == DAY else 2.1) * steps.min() + HOUR)
