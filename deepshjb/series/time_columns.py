"""Which columns of a table hold its time, judged by their values as well as their names."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .cells import Cell
from .dates import HOUR, clock, stamp

# A first word such as "Day" makes a time only alone, or before another such word: "Day ahead" is a price.
_TIME_NAMES = re.compile(
    r"(date|datum|time|zeit|timestamp|datetime|epoch|unix)(\b|_).*|(day|tag|period)([ _]*(no|nr|number|index)\.?)?"
    r"|.*[ _](date|time|dt)|ts|dt"
)
_LIKE_A_DATE = re.compile(r"\d{4}[-/.]?[a-z]?\d{1,3}([-/.t ].*)?|\d\d?([-/.])\w+\2\d{2,4}\b.*", re.IGNORECASE)
_HOUR_NAMES = re.compile(r".*(hour|stunde|heure|hora|\bora\b|\buur\b|^he$).*")
_PERIOD_NAMES = re.compile(r"(.*[ _]|settlement|trading)?(period[eo]?|interval|slot|sp|ptu|isp|mtu)([ _]?(id|no|nr))?")
_PARTS = {  # of a time that is split over columns: their names, and their least and greatest values
    "year": ("year|yr|yyyy|jahr|année|annee|año|anno|jaar", 1000, 2999),
    "quarter": ("quarter|qtr|quartal", 1, 4),
    "month": ("month|mon|mo|mm|monat|mois|mes|mese|maand", 1, 12),
    "day": ("day|dy|dd|tag|jour|día|dia|giorno|dag", 1, 31),
    "hour": ("hour|hr|hh|stunde|heure|hora|ora|uur", 0, 25),
    "minute": ("minute|min|mi|minuto", 0, 59),
}
EPOCHS = 3e8, 4.2e9  # seconds since 1970 that are taken for a time: from 1979 to 2103
_PERIODS = 24, 48, 96, 144, 288  # in a day
_FEWEST = 4  # rows, for their values alone to show a time


class TimeColumns(NamedTuple):
    time: int | None = None
    clock: int | None = None  # a column with the time of day
    period: int | None = None  # or with the number of a period of the day
    parts: tuple[tuple[str, int], ...] = ()  # if the time is split over columns: each part's, from the year on

    @property
    def all(self) -> set[int]:
        return {i for i in (self.time, self.clock, self.period, *dict(self.parts).values()) if i is not None}


def plain(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def whole_numbers(cells: Sequence[Cell]) -> np.ndarray | None:
    """If all the cells are such."""
    if not cells or not all(re.fullmatch(r"\d{1,19}(\.0*)?", str(cell)) for cell in cells):
        return None
    return np.array([float(cell) for cell in cells])


def time_columns(names: list[str], usual: list[str], examples: list[list[str]], chosen: int | None) -> TimeColumns:
    """`usual` is each column's kind of cell, and `chosen` the column that the user named as the time."""
    dates = [i for i, kind in enumerate(usual) if kind == "date"]
    parts = _parts(names, examples)
    if parts and (chosen == parts[0][1] or (chosen is None and not dates)):
        return TimeColumns(parts[0][1], parts=parts)
    guesses = [i for i in range(len(names)) if _counts_time(i, plain(names[i]), usual[i], examples[i])]
    time = (
        next(iter([i for i in dates if "utc" in plain(names[i])] or dates or guesses), None)
        if chosen is None
        else chosen
    )
    if time is None or not (usual[time] == "date" or _are_days(whole_numbers(examples[time]))):
        return TimeColumns(time)
    if any(found and found.time for found in map(stamp, examples[time])):
        return TimeColumns(time)
    near = [i for i in (time + 1, time - 1, time + 2) if 0 <= i < len(usual)]
    for i in near:
        hours = usual[i] == "number" and _HOUR_NAMES.fullmatch(plain(names[i])) and len(names[i]) < 16
        if usual[i] == "clock" or (
            hours and "/" not in names[i] and all(clock(v, hours=True) is not None for v in examples[i][:60])
        ):
            return TimeColumns(time, clock=i)
    return TimeColumns(
        time, period=next((i for i in near if _counts_periods(names[i], examples[i], examples[time])), None)
    )


def _parts(names: list[str], examples: list[list[str]]) -> tuple[tuple[str, int], ...]:
    found = dict[str, int]()
    for part, (pattern, least, most) in _PARTS.items():
        for i, name in enumerate(names):
            values = whole_numbers(examples[i]) if re.fullmatch(rf"#?({pattern})", plain(name)) else None
            named = (
                part == "month"
                and re.fullmatch(pattern, plain(name))
                and stamp(f"1 {next(iter(examples[i]), '')} 2000")
            )
            if i not in found.values() and (
                named or (values is not None and least <= values.min() <= values.max() <= most)
            ):
                found.setdefault(part, i)
    order = ["year", "month", "day", "hour", "minute"] if "month" in found else ["year", "quarter"]
    count = next((n for n, part in enumerate(order) if part not in found), len(order))
    parts = tuple((part, found[part]) for part in order[:count])
    # One year's column beside no other part is a time only if it differs from row to row.
    return parts if count > 1 or (count and len(set(examples[found["year"]])) > 1) else ()


def _are_days(values: np.ndarray | None) -> bool:
    """As in 20240131."""
    return (
        values is not None
        and 1.8e7 < values.min() <= values.max() < 2.2e7
        and all(stamp(day_text(day)) for day in np.unique(values))
    )


def day_text(day: float) -> str:
    return f"{day // 10000:.0f}-{day // 100 % 100:02.0f}-{day % 100:02.0f}"


def is_like_a_time(values: np.ndarray | None) -> bool:
    """Whether whole numbers go one way, and are days, months, or seconds or less since 1970 at a steady pace."""
    if values is None or len(values) < _FEWEST or (np.diff(values) > 0).any() == (np.diff(values) < 0).any():
        return False
    if _are_days(values) or _are_days(values * 100 + 1) or any(_are_days(values // 100**n) for n in (1, 2, 3)):
        return True
    steps = np.abs(np.diff(np.unique(values)))
    since_1970 = any(EPOCHS[0] < values.min() / 1000**n <= values.max() / 1000**n < EPOCHS[1] for n in range(4))
    return since_1970 and bool((steps == np.median(steps)).mean() > 0.5)


def _counts_time(i: int, name: str, kind: str, cells: list[str]) -> bool:
    """Times that cannot be read must not pass for text, or rows in the wrong order would go unseen."""
    named = i < 2 and bool(_TIME_NAMES.fullmatch(name))
    varies = len(set(cells)) > 1
    if kind == "number":
        unnamed = not i and not name and all(re.fullmatch(r"(19|20)\d\d[01]\d([0-3]\d)?", c) for c in cells[:12])
        return named or unnamed or (i < 3 and is_like_a_time(whole_numbers(cells)))
    numbered = varies and all(re.search(r"\d", cell) for cell in cells[:5])
    dated = varies and all(map(_LIKE_A_DATE.fullmatch, cells[:5]))
    return kind == "text" and (dated or (named and ("dat" in name or numbered)))


def _counts_periods(name: str, cells: list[str], dates: list[str]) -> bool:
    """Whether a column counts up or down within each date, and begins again with the next."""
    values = whole_numbers(cells)
    if values is None or len(cells) != len(dates) or values.max() > _PERIODS[-1] + 12:
        return False
    same = np.array([u == v for u, v in pairwise(dates)], dtype=bool)
    steps = np.abs(np.diff(values))
    if _PERIOD_NAMES.fullmatch(plain(name)) and values.max() > 1:
        return bool(same.any())
    return bool(
        same.sum() >= _PERIODS[0] - 2 and (steps[same] == 1).all() and values.min() <= 1 and (steps[~same] > 1).all()
    )


def period_length(numbers: np.ndarray) -> int:
    """In microseconds, from the numbers of a day's periods. A day on which the clock goes back has an hour more."""
    count = numbers.max() - min(numbers.min(), 1) + 1
    return 24 * HOUR // next((n for n in _PERIODS if count <= n + n // 24), _PERIODS[-1])
