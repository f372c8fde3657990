"""From rows with times to one value for each step: order, daylight saving, repeats, gaps and missing values."""

import warnings
from typing import NamedTuple

import numpy as np

from ..errors import DataError
from .cells import MOST_ROWS
from .dates import DAY
from .options import Options

_HOUR = 3600
_LONGEST_CLOSURE = 5  # days from one trading day to the next: a weekend with two holidays
# Clocks change early on these Sundays, as (month, first possible day): Europe, North America, Australia, New Zealand.
_FORWARD = (3, 25), (3, 8), (4, 1), (10, 1), (9, 24)
_BACK = (10, 25), (11, 1), (4, 1)


class Rows(NamedTuple):
    numbers: np.ndarray  # (n,): in the file
    seconds: np.ndarray  # (n,)
    values: np.ndarray  # (n, k), nan where missing

    def select(self, index: np.ndarray | slice) -> "Rows":
        return Rows(*(v[index] for v in self))


def regular(rows: Rows, names: list[str], options: Options, *, dated: bool, local: bool) -> Rows:
    """`dated` says that the times are dates, and `local` that they may be on a clock with daylight saving."""
    steps = np.diff(rows.seconds)
    if (steps < 0).sum() > (steps > 0).sum():
        rows = rows.select(slice(None, None, -1))
    rows = rows.select(rows.seconds.argsort(kind="stable"))
    if local and 0 < _pace(rows.seconds) <= _HOUR:
        rows = _on_one_clock(rows)
    rows = _without_repeats(rows, options)
    rows = _with_gaps_settled(rows, options, dated)
    return complete(rows, names, options)


def _pace(seconds: np.ndarray) -> int:
    steps, counts = np.unique(np.diff(np.unique(seconds)), return_counts=True)
    return int(steps[counts.argmax()]) if len(steps) else 0


def _is_change(seconds: np.ndarray, sundays: tuple[tuple[int, int], ...]) -> np.ndarray:
    """Whether each time lies in the small hours of one of those Sundays."""
    days = (seconds // DAY).astype("datetime64[D]")
    month, day = (
        days.astype("datetime64[M]").astype(int) % 12 + 1,
        (days - days.astype("datetime64[M]")).astype(int) + 1,
    )
    listed = np.any([(month == m) & (day >= first) & (day < first + 7) for m, first in sundays], 0)
    return listed & (seconds // DAY % 7 == 3) & (seconds % DAY >= _HOUR) & (seconds % DAY <= 4 * _HOUR)


def _on_one_clock(rows: Rows) -> Rows:
    """Undo daylight saving: close the hour that a clock skips, and spread the one that it repeats."""
    pace, spring = _pace(rows.seconds), _is_change(rows.seconds, _FORWARD)
    keep = np.ones(len(spring), dtype=bool)
    for day in np.unique(rows.seconds[spring] // DAY):  # some exports list the skipped hour, and leave it empty
        empty = spring & (rows.seconds // DAY == day) & np.isnan(rows.values).all(1)
        keep &= ~(empty & (len(np.unique(rows.seconds[empty])) * pace == _HOUR))
    rows = rows.select(keep)
    seconds, shift = rows.seconds, np.zeros(len(rows.seconds), dtype=np.int64)
    for i in np.flatnonzero((np.diff(seconds) == pace + _HOUR) & _is_change(seconds[1:], _FORWARD)):
        shift[i + 1 :] -= _HOUR
    for day in np.unique(seconds[_is_change(seconds, _BACK)] // DAY):
        first, last = np.searchsorted(seconds, [day * DAY, (day + 1) * DAY])
        index = np.arange(first, last)
        if len(np.unique(seconds[index])) * pace + _HOUR != len(index) * pace:  # rows are repeated as well
            index = np.sort(
                index[np.unique(np.c_[seconds[index], np.nan_to_num(rows.values[index])], axis=0, return_index=True)[1]]
            )
        again = index[1:][np.diff(seconds[index]) == 0]
        if len(again) * pace == _HOUR and np.ptp(seconds[again]) < _HOUR and _is_change(seconds[again], _BACK).all():
            second = np.zeros(len(seconds), dtype=bool)
            for i in again:  # with any copies of it
                second[i:last] |= (seconds[i:last] == seconds[i]) & np.isclose(
                    rows.values[i:last], rows.values[i], 0, 0, True
                ).all(1)
            shift += _HOUR * (second | (seconds > seconds[again[-1]]))
    return rows._replace(seconds=seconds + shift).select((seconds + shift).argsort(kind="stable"))


def _without_repeats(rows: Rows, options: Options) -> Rows:
    again = np.diff(rows.seconds) == 0
    if not again.any():
        return rows
    if options.duplicates == "error":
        if (clash := again & ~np.isclose(rows.values[1:], rows.values[:-1], 0, 0, True).all(1)).any():
            first, second = sorted(rows.numbers[clash.argmax() :][:2])
            raise DataError(
                f"row {second} has the time of row {first}, but other values. Say duplicates='first' or 'last', or if "
                "the file holds several series, choose one with where={'column': 'text'}."
            )
        first = rows.numbers[1:][again].min()
        warnings.warn(
            f"deepshjb: {again.sum()} rows, from row {first}, only repeat others and are read once", stacklevel=5
        )
    rows = rows.select(np.lexsort((rows.numbers * (-1 if options.duplicates == "last" else 1), rows.seconds)))
    return rows.select(np.r_[True, ~again])


def _with_gaps_settled(rows: Rows, options: Options, dated: bool) -> Rows:
    pace, place = _pace(rows.seconds), rows.seconds
    if options.gaps == "ignore" or not pace:
        return rows
    longest = 1
    if dated and pace >= 28 * DAY:  # months differ in length
        place = rows.seconds.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
    elif dated and pace >= DAY - _HOUR:  # and so do days, on a clock with daylight saving
        place = np.round((rows.seconds - rows.seconds[0]) / DAY).astype(np.int64)
        if pace <= DAY + _HOUR and not np.isin(rows.seconds // DAY % 7, (2, 3)).any():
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
        )
    position = np.r_[0, np.where(odd, steps, 1).cumsum()].astype(np.int64)
    every = np.arange(position[-1] + 1)
    before = np.searchsorted(position, every, side="right") - 1
    values = rows.values[before]
    if options.gaps == "interpolate":
        share, after = (
            np.interp(every, position, np.arange(len(position))) - before,
            np.minimum(before + 1, len(position) - 1),
        )
        values = np.where(share[:, None] > 0, values + share[:, None] * (rows.values[after] - values), values)
    return Rows(rows.numbers[before], np.interp(every, position, rows.seconds).astype(np.int64), values)


def complete(rows: Rows, names: list[str], options: Options) -> Rows:
    """With no value missing."""
    missing = np.isnan(rows.values)
    if not missing.any():
        return rows
    if options.missing == "drop" and not missing.any(1).all():
        return rows.select(~missing.any(1))
    ends = missing[0] | (missing[-1] & (options.missing == "interpolate"))
    if options.missing in ("error", "drop") or ends.any():
        i, j = (
            np.argwhere(missing)[0]
            if options.missing in ("error", "drop")
            else (0 if missing[0].any() else -1, ends.argmax())
        )
        fill = "'previous', 'interpolate' or " * (options.missing == "error")
        raise DataError(
            f"row {rows.numbers[i]}: the column {names[j]!r} has no value there, one of {missing[:, j].sum()} that are "
            f"missing. Say missing={fill}'drop', or choose another column."
        )
    values, index = rows.values.copy(), np.arange(len(missing))
    for column, gone in zip(values.T, missing.T):
        last = np.maximum.accumulate(np.where(gone, 0, index))
        column[:] = column[last] if options.missing == "previous" else np.interp(index, index[~gone], column[~gone])
    return rows._replace(values=values)
