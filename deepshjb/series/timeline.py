"""From rows with times to one value for each step: order, daylight saving, repeats, gaps and missing values."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas

from ..errors import DataError
from .cells import MOST_ROWS
from .dates import DAY, HOUR
from .options import Options
from .zones import NO_TIME, guess_zone, in_utc, is_first

_LONGEST_CLOSURE = 5  # days from one trading day to the next: a weekend with two holidays
_CHANGING_HOURS = 23, 0, 1, 2, 3  # which some zone repeats
_MANY = 0.34  # of the rows
_EXTRA_SESSIONS = 0.08  # of the rows: trading days may have so many on a weekend, where a calendar has two in seven


class TimedRows(NamedTuple):
    numbers: np.ndarray  # (n,): in the file
    times: np.ndarray  # (n,): on a clock that never changes
    lead: np.ndarray  # (n,): of the time as written over that
    values: np.ndarray  # (n, k), nan where missing

    @classmethod
    def untimed(cls, numbers: np.ndarray, values: np.ndarray) -> "TimedRows":
        return cls(numbers, np.arange(len(numbers)), 0 * numbers, values)

    def select(self, index: np.ndarray | slice) -> "TimedRows":
        return TimedRows(*(v[index] for v in self))


def regular(
    rows: TimedRows, names: list[str], options: Options, *, dated: bool, local: bool, dotted: bool = False
) -> TimedRows:
    """`dated` says that the times are dates, and `local` that they may be on a clock with daylight saving."""
    steps = np.diff(rows.times)
    if (steps < 0).sum() > (steps > 0).sum():
        rows = rows.select(slice(None, None, -1))
    turns = np.flatnonzero(np.diff(rows.times) < -HOUR * (dated and local))
    early, rows = rows.numbers[turns + 1], rows.select(rows.times.argsort(kind="stable"))
    if local and 0 < _pace(rows.times) < DAY - HOUR:
        rows = _on_one_clock(rows, options, dotted)
    rows = _without_repeats(rows, options, local)
    if options.duplicates == "error" and len(early := early[np.isin(early, rows.numbers)]):
        warnings.warn(
            f"deepshjb: the rows were out of order, as at row {early.min()}, and are sorted by time", stacklevel=5
        )
    return complete(_with_gaps_settled(rows, options, dated), names, options)


def _on_one_clock(rows: TimedRows, options: Options, dotted: bool) -> TimedRows:
    """Undo daylight saving: close the hour that a clock skips, and spread the one that it repeats."""
    filled = ~np.isnan(rows.values).all(1)
    first = is_first(rows.times, rows.values)
    pace = _pace(rows.times)
    if pace > HOUR and (np.diff(rows.times) == pace).all():  # such rows may follow the clock
        return rows
    if not (zone := options.timezone or guess_zone(rows.times[filled], first[filled], pace, dotted=dotted)):
        return rows
    utc = in_utc(rows.times, first, zone)
    if (wrong := (utc == NO_TIME) & filled).any():
        raise DataError(f"row {rows.numbers[wrong][0]}: its time does not exist in {zone}. Correct timezone=.")
    rows, utc = (
        rows.select(utc != NO_TIME),
        utc[utc != NO_TIME],
    )  # some exports list the skipped hour, and leave it empty
    return rows._replace(times=utc, lead=rows.times - utc).select(utc.argsort(kind="stable"))


def _pace(times: np.ndarray) -> int:
    steps, counts = np.unique(np.diff(np.unique(times)), return_counts=True)
    return int(steps[counts.argmax()]) if len(steps) else 0


def _without_repeats(rows: TimedRows, options: Options, is_local: bool) -> TimedRows:
    again = np.diff(rows.times) == 0
    if not again.any():
        return rows
    if options.duplicates == "error":
        if (clash := again & ~np.isclose(rows.values[1:], rows.values[:-1], 0, 0, True).all(1)).any():
            first, second = sorted(rows.numbers[clash.argmax() :][:2])
            advice = "Say duplicates='first' or 'last', or if"
            if is_local and (rows.times + rows.lead)[clash.argmax()] % DAY // HOUR in _CHANGING_HOURS:
                advice = "If the clock goes back there, say timezone=; if not, duplicates='first' or 'last'. Or if"
            if again.mean() > _MANY:  # that would throw away a large part of the file
                advice = f"So do {again.mean():.0%} of the rows. If they are in order, say time=False; or if"
            raise DataError(
                f"row {second} has the time of row {first}, but other values. {advice} the file holds several series, "
                "choose one with where={'column': 'text'}."
            )
        first = rows.numbers[1:][again].min()
        warnings.warn(
            f"deepshjb: {again.sum()} rows, from row {first}, only repeat others and are read once", stacklevel=5
        )
    rows = rows.select(np.lexsort((rows.numbers * (-1 if options.duplicates == "last" else 1), rows.times)))
    return rows.select(np.r_[True, ~again])


def _with_gaps_settled(rows: TimedRows, options: Options, dated: bool) -> TimedRows:
    pace, place = _pace(rows.times), rows.times
    if options.gaps == "ignore" or not pace:
        return rows
    longest, wall = 1, rows.times + rows.lead
    if dated and pace >= 28 * DAY:  # months differ in length
        place = wall.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
    elif dated and pace >= DAY - HOUR:  # and so do days, on a clock with daylight saving
        place = np.round((rows.times - rows.times[0]) / DAY).astype(np.int64)
        if pace <= DAY + HOUR and np.isin(wall // DAY % 7, (2, 3)).mean() < _EXTRA_SESSIONS:
            longest = _LONGEST_CLOSURE  # trading days
    steps = np.diff(place) / _pace(place)
    odd = (steps > longest) | (steps % 1 != 0)
    if not odd.any():
        return rows
    i = int(odd.argmax())
    if options.gaps == "error" or (steps % 1).any() or steps.sum() > MOST_ROWS:
        what = f"a gap of {steps[i] - 1:g} steps" if steps[i] > 1 else f"only {steps[i]:.3g} of the usual step"
        fill = (
            "" if (steps % 1).any() or steps.sum() > MOST_ROWS else ", or gaps='previous' or 'interpolate' to fill it"
        )
        raise DataError(
            f"row {rows.numbers[i + 1]}: there is {what} between it and row {rows.numbers[i]}. Say gaps='ignore' to "
            f"join the rows as they are{fill}."
            + " If a clock changes there, say timezone=."
            * (dated and pace < DAY - HOUR and not options.timezone)
        )
    position = np.r_[0, np.where(odd, steps, 1).cumsum()].astype(np.int64)
    every = np.arange(position[-1] + 1)
    known = pandas.DataFrame(rows.values, position)
    before = np.searchsorted(position, every, side="right") - 1
    values = known.reindex(every, method="ffill")
    if options.gaps == "interpolate":  # a value that is missing beside a gap stays missing
        between = known.reindex(every).interpolate()
        values = between.where(values.notna() & known.reindex(every, method="bfill").notna())
    times = np.interp(every, position, rows.times).round().astype(np.int64)
    return TimedRows(rows.numbers[before], times, rows.lead[before], values.to_numpy(copy=True))


def _filled(rows: TimedRows, way: str) -> TimedRows:
    """Rows without any value, before the series begins or after it ends, hold nothing to fill them from."""
    table = pandas.DataFrame(rows.values)
    if way == "drop":
        return rows.select(table.notna().all(axis=1).to_numpy())
    table = table.ffill() if way == "previous" else table.interpolate(limit_area="inside")
    return rows._replace(values=table.to_numpy(copy=True)).select(table.notna().any(axis=1).to_numpy())


def complete(rows: TimedRows, names: list[str], options: Options) -> TimedRows:
    """With no value missing. An error advises only what works, and what keeps most of the values."""
    if not (missing := np.isnan(rows.values)).any():
        return rows

    def works(found: TimedRows) -> bool:
        return bool(found.values.size) and not np.isnan(found.values).any()

    if options.missing != "error" and works(found := _filled(rows, options.missing)):
        return found
    ways = [repr(way) for way in ("previous", "interpolate") if works(_filled(rows, way))]
    ways += ["'drop'"] * bool(missing.any(1).mean() <= 0.5)
    i, j = np.argwhere(missing)[0]
    advice = f"Say missing={' or '.join(ways)}, or choose" if ways else "Choose"
    raise DataError(
        f"row {rows.numbers[i]}: the column {names[j]!r} has no value there, one of {missing[:, j].sum()} that are "
        f"missing. {advice} other columns with columns=."
    )
