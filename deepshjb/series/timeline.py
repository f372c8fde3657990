"""From rows with times to one value for each step: order, daylight saving, repeats, gaps and missing values."""

import warnings
from typing import NamedTuple

import numpy as np

from ..errors import DataError
from .cells import MOST_ROWS
from .dates import DAY, HOUR
from .options import Options
from .zones import changes_of, guess_changes, lead_of

_LONGEST_CLOSURE = 5  # days from one trading day to the next: a weekend with two holidays
_MANY = 0.34  # of the rows
_EXTRA_SESSIONS = 0.08  # of the rows: trading days may have so many on a weekend, where a calendar has two in seven


class Rows(NamedTuple):
    numbers: np.ndarray  # (n,): in the file
    times: np.ndarray  # (n,): on a clock that never changes
    lead: np.ndarray  # (n,): of the time as written over that
    values: np.ndarray  # (n, k), nan where missing

    @classmethod
    def untimed(cls, numbers: np.ndarray, values: np.ndarray) -> "Rows":
        return cls(numbers, np.arange(len(numbers)), 0 * numbers, values)

    def select(self, index: np.ndarray | slice) -> "Rows":
        return Rows(*(v[index] for v in self))


def regular(rows: Rows, names: list[str], options: Options, *, dated: bool, local: bool, dotted: bool = False) -> Rows:
    """`dated` says that the times are dates, and `local` that they may be on a clock with daylight saving."""
    steps = np.diff(rows.times)
    if (steps < 0).sum() > (steps > 0).sum():
        rows = rows.select(slice(None, None, -1))
    turns = np.flatnonzero(np.diff(rows.times) < -HOUR * (dated and local))
    early, rows = rows.numbers[turns + 1], rows.select(rows.times.argsort(kind="stable"))
    if local and 0 < _pace(rows.times) <= HOUR:
        rows = _on_one_clock(rows, options, dotted)
    rows = _without_repeats(rows, options)
    if options.duplicates == "error" and len(early := early[np.isin(early, rows.numbers)]):
        warnings.warn(
            f"deepshjb: the rows were out of order, as at row {early.min()}, and are sorted by time", stacklevel=5
        )
    return complete(_with_gaps_settled(rows, options, dated), names, options)


def _on_one_clock(rows: Rows, options: Options, dotted: bool) -> Rows:
    """Undo daylight saving: close the hour that a clock skips, and spread the one that it repeats."""
    filled = ~np.isnan(rows.values).all(1)
    if options.timezone:
        changes = changes_of(options.timezone, int(rows.times[0]), int(rows.times[-1]))
    else:
        changes = guess_changes(rows.times, filled, _pace(rows.times), dotted=dotted)
    skipped = np.zeros_like(filled)
    for change in changes:  # some exports list the skipped hour, and leave it empty
        skipped |= (rows.times >= change.start) & (rows.times < change.end) & (change.jump > 0)
    if (wrong := skipped & filled).any():
        raise DataError(
            f"row {rows.numbers[wrong][0]}: its time does not exist in {options.timezone}. Correct timezone=."
        )
    rows = rows.select(~skipped)
    lead = lead_of(rows.times, rows.values, changes)
    return rows._replace(times=rows.times - lead, lead=lead).select((rows.times - lead).argsort(kind="stable"))


def _pace(times: np.ndarray) -> int:
    steps, counts = np.unique(np.diff(np.unique(times)), return_counts=True)
    return int(steps[counts.argmax()]) if len(steps) else 0


def _without_repeats(rows: Rows, options: Options) -> Rows:
    again = np.diff(rows.times) == 0
    if not again.any():
        return rows
    if options.duplicates == "error":
        if (clash := again & ~np.isclose(rows.values[1:], rows.values[:-1], 0, 0, True).all(1)).any():
            first, second = sorted(rows.numbers[clash.argmax() :][:2])
            advice = "Say duplicates='first' or 'last', or if"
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


def _with_gaps_settled(rows: Rows, options: Options, dated: bool) -> Rows:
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
            f"join the rows as they are{fill}." + " If a clock changes there, say timezone=." * (dated and pace <= HOUR)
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
    return Rows(
        rows.numbers[before], np.interp(every, position, rows.times).round().astype(np.int64), rows.lead[before], values
    )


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
        ways = ["'previous'", "'interpolate'"] * (options.missing == "error") + ["'drop'"] * int(
            missing.any(1).mean() <= 0.5
        )
        advice = (
            f"Say missing={' or '.join(filter(None, [', '.join(ways[:-1]), *ways[-1:]]))}, or choose"
            if ways
            else "Choose"
        )
        raise DataError(
            f"row {rows.numbers[i]}: the column {names[j]!r} has no value there, one of {missing[:, j].sum()} that are "
            f"missing. {advice} another column."
        )
    values, index = rows.values.copy(), np.arange(len(missing))
    for column, gone in zip(values.T, missing.T):
        last = np.maximum.accumulate(np.where(gone, 0, index))
        column[:] = column[last] if options.missing == "previous" else np.interp(index, index[~gone], column[~gone])
    return rows._replace(values=values)
