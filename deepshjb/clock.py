"""`max_seconds`, for work deep inside a solve."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINES: ContextVar[tuple[float, float]] = ContextVar("deadlines", default=(math.inf, math.inf))
SHARED: ContextVar[float | None] = ContextVar("shared time", default=None)  # see `Team.on_one_clock`


def _now() -> float:
    return SHARED.get() or time.perf_counter()


class OutOfTime(Exception):
    """Some work was given up, so the last result stands."""


@contextmanager
def within(seconds: float, *, strictly: bool = False, afresh: bool = False) -> Iterator[None]:
    """After so many seconds `is_late` holds, and if `strictly`, `keep_time` raises.

    An outer deadline still holds, unless this one starts `afresh`, as a user's callback must.
    """
    soft, hard = (math.inf, math.inf) if afresh else _DEADLINES.get()
    end = _now() + seconds
    token = _DEADLINES.set((min(soft, end), min(hard, end) if strictly else hard))
    try:
        yield
    finally:
        _DEADLINES.reset(token)


def seconds_left() -> float:
    return _DEADLINES.get()[0] - _now()


def is_late() -> bool:
    """For work that can end early and still be of use."""
    return seconds_left() < 0


def keep_time() -> None:
    """For work that cannot. Every loop that may run long calls it."""
    if _now() > _DEADLINES.get()[1]:
        raise OutOfTime
