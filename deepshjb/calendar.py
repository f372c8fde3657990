"""What a solution knows of its data: the columns' names, the time step, and when the cycle starts.

Data that come later are matched to these, or refused. An array has no labels, so it is taken as it is.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandas import DatetimeIndex

from .errors import DataError
from .scenarios import Scenarios
from .series.time_columns import plain

_DAY = 86_400.0
_WEEK, _MONTH = 7 * _DAY, 30.44 * _DAY
_SAME_STEP = 1.15  # two steps are the same up to this ratio, as two months are
_REGULAR = 0.99  # of the steps must be the usual one; a clock changes twice a year


def seconds_of(times: Any) -> np.ndarray:
    """Since 1970 (rows,). With a time zone they follow UTC, and without one the clock as it is written."""
    return DatetimeIndex(times).as_unit("us").asi8 / 1e6


def _span(seconds: float) -> str:
    size, name = next(v for v in ((_DAY, "day"), (3600, "hour"), (60, "minute"), (0, "second")) if seconds >= v[0])
    return f"{seconds / (size or 1):g} {name}" + "s" * (seconds != (size or 1))


@dataclass(frozen=True)
class Calendar:
    names: list[str] | None = None  # of the factors, in the training data
    columns: list[str] | None = None  # of the file, which differ if the problem derives its factors from them
    step: float | None = None  # seconds from row to row
    origin: str | None = None  # the local time at which a cycle starts, if the rows are evenly spaced
    zone: str | None = None
    cycle: int = 1  # rows from one time at which the policy may start to the next

    @classmethod
    def of(cls, scenarios: Scenarios | None, cycle: int | None) -> "Calendar":
        """`cycle` is the number of steps in one, if the problem has no end."""
        if scenarios is None or scenarios.times is None:
            return cls(scenarios.names, scenarios.columns) if scenarios else cls()
        times = DatetimeIndex(scenarios.times)
        steps = np.diff(seconds_of(times))
        step, rows = float(np.median(steps)), cycle or scenarios.stride
        if not step > 0:
            return cls(scenarios.names, scenarios.columns)
        if (np.abs(steps / step - 1) < _SAME_STEP - 1).mean() < _REGULAR:  # as trading days are
            return cls(scenarios.names, scenarios.columns, step)
        # A short cycle follows the clock and the weekday only, so one of two days may start on any day.
        rows = rows if rows * step > _WEEK else math.gcd(rows, round(_WEEK / step))
        origin = times[scenarios.past].tz_localize(None).isoformat(" ")
        zone = times.tz and str(times.tz)
        return cls(scenarios.names, scenarios.columns, step, origin, zone, rows)

    @property
    def is_exact(self) -> bool:
        """Whether each row comes just one `step` after the last."""
        return self.origin is not None and self.step is not None and self.step < _DAY

    def require_step(self, times: Any) -> None:
        if self.step is None or times is None or len(times) < 2:
            return
        steps = np.diff(seconds_of(times))
        found = float(np.median(steps) if self.origin else steps.min() if len(steps) > 4 else min(*steps, self.step))
        if not 1 / _SAME_STEP < found / self.step < _SAME_STEP:
            raise DataError(
                f"these rows are {_span(found)} apart, but the policy was trained on rows that are "
                f"{_span(self.step)} apart. Resample them, as with frame.resample(...).mean(), or train on such rows."
            )

    def position(self, times: Any, row: int) -> int | None:
        """The step within the cycle at which a row stands, by the local clock. None if that is unknown or no matter."""
        if times is None or self.origin is None or self.step is None or self.cycle == 1:
            return None
        time, origin = DatetimeIndex(times)[row], DatetimeIndex([self.origin])[0]
        time = (time.tz_convert(self.zone) if time.tz and self.zone else time).tz_localize(None)
        if self.step > _MONTH / _SAME_STEP:
            rows = (12 * (time.year - origin.year) + time.month - origin.month) / round(self.step / _MONTH)
        else:
            rows = (time - origin).total_seconds() / self.step
        if abs(rows - round(rows)) > 1 / 20:  # a daily time may move by an hour
            raise DataError(f"the row for {time} lies between the policy's steps, of which one began at {origin}")
        return round(rows) % self.cycle

    def require_position(self, times: Any, row: int, k: int, dt: float) -> None:
        if (found := self.position(times, row)) not in (None, k % self.cycle):
            assert found is not None
            raise DataError(
                f"the row for {DatetimeIndex(times)[row]} would be taken for t = {k * dt:g}, but it belongs to "
                f"t = {found * dt:g}, since the policy's cycle began at {self.origin}. Check t, and the number of rows."
            )


def columns_by_name(found: list[str] | None, *known: list[str] | None, strict: bool) -> list[int] | slice:
    """Where one of the `known` lists of names stands among those `found`, in any case.

    If none does, the columns are taken as they come, unless `strict` or a name shows that they are in another order.
    """
    lists = [names for names in known if names]
    if not found or not lists:
        return slice(None)
    for same in (str, plain):
        keys = [*map(same, found)]
        for names in lists:
            if all(keys.count(same(name)) == 1 for name in names):
                return [keys.index(same(name)) for name in names]
    misplaced = any(plain(name) in keys and keys.index(plain(name)) != i for v in lists for i, name in enumerate(v))
    if strict or misplaced:
        raise DataError(
            f"expected the columns {' or '.join(dict.fromkeys(map(str, lists))):.300}, found {found!s:.300}. "
            "Rename them, or choose them by their names."
        )
    return slice(None)
