"""Daylight saving, by the rules of `zoneinfo`."""

import warnings
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from ..errors import DataError, suggest
from .dates import DAY, SECOND

_DOTTED = ("Europe/", "Asia/", "Africa/", "Atlantic/")  # where dates are written as 31.12.2024
_FAMILIAR = ("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney")  # named first


class Change(NamedTuple):
    """The clock skips or repeats the times from `start` to `end`, and is then `jump` further ahead."""

    start: int
    end: int
    jump: int


def changes_of(name: str, first: int, last: int) -> list[Change]:
    """Those that touch the clock's times from `first` to `last`."""
    try:
        zone = ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        nearest = suggest(name, available_timezones()).partition(" Choices")[0]
        raise DataError(f"timezone cannot be {name!r}. {nearest}") from error

    def offset(second: int) -> int:
        found = datetime.fromtimestamp(second, zone).utcoffset()
        return 0 if found is None else int(found.total_seconds())

    found, week = [], 7 * DAY // SECOND
    for low in range(first // SECOND - week, last // SECOND + week, week):
        high, before = low + week, offset(low)
        if (after := offset(high)) != before:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset(middle) == before else (low, middle)
            found.append(
                Change(*(SECOND * v for v in (high + min(before, after), high + max(before, after), after - before)))
            )
    return [change for change in found if change.end > first and change.start <= last]


def guess_changes(wall: np.ndarray, filled: np.ndarray, pace: int, *, dotted: bool) -> list[Change]:
    """Those of the zone that explains most of the sorted times' oddities, and that none of them contradicts."""
    steps, present = np.diff(wall), wall[filled]
    if (steps == pace).all() and filled.all():
        return []

    def shows(change: Change) -> int | None:
        """1 if the file has this change, 0 if it cannot tell, None if it has not."""
        low, high = np.searchsorted(present, change[:2])
        if change.jump < 0:
            return int(high - low > len(np.unique(present[low:high])))
        return (
            None
            if high > low
            else int(0 < low < len(present) and present[low] - present[low - 1] == pace + change.jump)
        )

    best, most, named = list[Change](), 0, ""
    for name in (*_FAMILIAR, *sorted(available_timezones())):
        if "/" in name and (not dotted or name.startswith(_DOTTED)):
            changes = changes_of(name, int(wall[0]), int(wall[-1]))
            shown = [shows(change) for change in changes]
            if None not in shown and shown.count(1) > most:
                best, most, named = changes, shown.count(1), name
            if most == len(changes) > 1:
                break
    if most == 1:  # a lost or doubled hour looks the same
        warnings.warn(
            f"deepshjb: one odd hour is read as a clock change, as in {named}. Say timezone= to be sure.", stacklevel=6
        )
    return best


def lead_of(wall: np.ndarray, values: np.ndarray, changes: list[Change]) -> np.ndarray:
    """How far the clock has gone ahead at each of the sorted times (n,). Rows of one time are in the file's order."""
    lead = np.zeros_like(wall)
    for change in changes:
        low, high = np.searchsorted(wall, change[:2])
        lead[high:] += change.jump
        for time in np.unique(wall[low:high]) if change.jump < 0 else ():
            rows = np.arange(*np.searchsorted(wall, [time, time + 1]))
            other = ~np.isclose(values[rows], values[rows[0]], 0, 0, True).all(1)  # the rest may be copies of the first
            lead[rows[other] if other.any() else rows[1::2]] += change.jump
    return lead
