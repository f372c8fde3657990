"""Daylight saving. pandas knows the zones' rules."""

import warnings
from zoneinfo import available_timezones

import numpy as np
import pandas

_DOTTED = ("Europe/", "Asia/", "Africa/", "Atlantic/")  # where dates are written as 31.12.2024
_FAMILIAR = ("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney")  # tried first
_ODDITIES = 200  # at which each zone is tried, before it is tried on all rows
NO_TIME = np.iinfo(np.int64).min  # as pandas writes it


def is_first(wall: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of sorted times (n,): whether a row comes before the clock goes back, if that is why its time is repeated."""
    _, first, group, count = np.unique(wall, return_index=True, return_inverse=True, return_counts=True)
    same = np.isclose(values, values[first[group]], 0, 0, True).all(1)  # these may be copies of the first
    all_same = (np.bincount(group, same) == count)[group]
    return np.where(all_same, (np.arange(len(wall)) - first[group]) % 2 == 0, same)


def in_utc(wall: np.ndarray, first: np.ndarray, zone: str) -> np.ndarray:
    """Microseconds (n,), and `NO_TIME` where the clock skips the time."""
    return pandas.DatetimeIndex(wall.astype("datetime64[us]")).tz_localize(zone, first, "NaT").as_unit("us").asi8


def guess_zone(wall: np.ndarray, first: np.ndarray, pace: int, *, dotted: bool) -> str | None:
    """The one that explains most of the odd steps between the sorted times, and makes none of the others odd."""
    is_odd = np.diff(wall) != pace
    odd, best, most = np.flatnonzero(is_odd)[:_ODDITIES], None, 0
    near = np.unique(np.r_[odd, odd + 1])
    for zone in (*_FAMILIAR, *sorted(available_timezones())) if len(odd) else ():
        if "/" not in zone or (dotted and not zone.startswith(_DOTTED)):
            continue
        if not np.diff(wall[near] - in_utc(wall[near], first[near], zone)).any():
            continue
        utc = in_utc(wall, first, zone)
        steps = np.diff(np.sort(utc))
        if (utc != NO_TIME).all() and (mended := is_odd.sum() - (steps != pace).sum()) > most:
            best, most, leads = zone, mended, wall - utc
            if most == is_odd.sum():
                break
    if best and np.count_nonzero(np.diff(leads[np.argsort(wall - leads)])) == 1:  # a lost hour looks the same
        warnings.warn(
            f"deepshjb: one odd hour is read as a clock change, as in {best}. Say timezone= to be sure.", stacklevel=6
        )
    return best
