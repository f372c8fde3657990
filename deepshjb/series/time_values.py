"""The times of a table's rows, from whatever columns hold them."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import DataError
from .cells import Cell
from .dates import DAY, HOUR, SECOND, Times, stamp, times_of
from .layout import FileLayout
from .options import Options
from .time_columns import EPOCHS, day_text, period_length


def times_from(
    layout: FileLayout,
    columns: list[list[Cell]],
    lines: Sequence[int],
    parse: Callable[[int], np.ndarray],
    options: Options,
) -> tuple[Times, bool]:
    """Also whether they are dates. `parse` gives a column's numbers."""
    when = layout.when
    assert when.time is not None

    def numbers(i: int) -> np.ndarray:
        if np.isnan(found := parse(i)).any():
            raise DataError(
                f"row {lines[int(np.isnan(found).argmax())]}: it has no time. Correct it, or say time=False."
            )
        return found

    if when.parts:
        return _from_parts(dict(when.parts), columns, lines, numbers), True
    cells, clocks = columns[when.time], None if when.clock is None else columns[when.clock]
    if not layout.dated and when.clock is None and when.period is None:
        return _from_numbers(numbers(when.time), lines, layout.names[when.time])
    times = times_of(cells if layout.dated else [*map(day_text, numbers(when.time))], clocks, lines, options.dayfirst)
    return (times if when.period is None else _with_periods(times, numbers(when.period))), True


def _from_parts(
    parts: dict[str, int], columns: list[list[Cell]], lines: Sequence[int], numbers: Callable[[int], np.ndarray]
) -> Times:
    def part(name: str, default: int) -> np.ndarray:
        return numbers(parts[name]).astype(np.int64) if name in parts else np.full(len(lines), default)

    if "month" in parts and str(columns[parts["month"]][0])[:1].isalpha():
        texts = [f"{d} {m} {y}" for y, m, d in zip(part("year", 0), columns[parts["month"]], part("day", 1))]
    else:
        months = 3 * part("quarter", 1) - 2 if "quarter" in parts else part("month", 1)
        texts = [f"{y}-{m:02}-{d:02}" for y, m, d in zip(part("year", 0), months, part("day", 1))]
    return Times(
        times_of(texts, None, lines, None).wall + part("hour", 0) * HOUR + part("minute", 0) * 60 * SECOND, None
    )


def _with_periods(days: Times, numbers: np.ndarray) -> Times:
    """Periods count the time since the day began. So after a day with an hour more or less, the clock has changed."""
    length, first = period_length(numbers), min(numbers.min(), 1)
    (_, day), usual = np.unique(days.wall, return_inverse=True), DAY // length
    counts, rows = np.zeros(day.max() + 1), np.bincount(day)
    np.maximum.at(counts, day, numbers - first + 1)
    changes = np.where((abs(counts - usual) == usual // 24) & (rows >= counts), usual - counts, 0)[:-1]
    offsets = (np.r_[0, changes.cumsum()][day] * length).astype(np.int64)
    wall = days.wall + ((numbers - first) * length).astype(np.int64)
    return Times(wall, offsets - offsets.min() if offsets.any() else days.offsets, days.dotted)


def _from_numbers(times: np.ndarray, lines: Sequence[int], name: str) -> tuple[Times, bool]:
    """Times that are written as numbers, in whole units; and whether they are dates."""
    digits = times * 100 + 1 if 180_000 < times.min() <= times.max() < 220_000 else times  # months, as in 202401
    for places in range(4):  # of the clock, as in 2024013115 or 202401311530
        days, clock = divmod(digits, 100**places)
        hours, minutes, seconds = (clock * 100 ** (3 - places) // 100**i % 100 for i in (2, 1, 0))
        valid = 1.8e7 < days.min() <= days.max() < 2.2e7 and hours.max() <= 24 and max(*minutes, *seconds) < 60
        if valid and all(stamp(day_text(day)) for day in np.unique(days)):
            within = ((hours * 3600 + minutes * 60 + seconds) * SECOND).astype(np.int64)
            return Times(times_of([*map(day_text, days)], None, lines, None).wall + within, None), True
    if "dat" in name.casefold() and times.min() > 10_000 and times.max() < 80_000:  # a spreadsheet's count of days
        return Times(np.round((times - 25_569) * DAY / SECOND / 10).astype(np.int64) * 10 * SECOND, None), True
    for unit in (1, 1e3, 1e6, 1e9):
        if EPOCHS[0] < times.min() / unit <= times.max() / unit < EPOCHS[1] and not (times % unit).any():
            return Times((times / unit).astype(np.int64) * SECOND, np.zeros(len(times), dtype=np.int64)), True
    steps = np.diff(np.unique(times))
    unit = np.median(steps) if len(steps) else 1.0
    halves = np.round(np.diff(times) / unit * 2)  # rounded times are no gap
    return Times(np.r_[0, halves.cumsum()].astype(np.int64), None), False
