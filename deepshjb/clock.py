"""`max_seconds`, for work deep inside a solve."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINES: ContextVar[tuple[float, float]] = ContextVar("deadlines", default=(math.inf, math.inf))


class OutOfTime(Exception):
    """Some work was given up, so the last result stands."""


@contextmanager
def within(seconds: float, *, strictly: bool = False, afresh: bool = False) -> Iterator[None]:
    """After so many seconds `is_late` holds, and if `strictly`, `keep_time` raises.

    An outer deadline still holds, unless this one starts `afresh`, as a user's callback must.
    """
    (soft, hard), end = (math.inf, math.inf) if afresh else _DEADLINES.get(), time.perf_counter() + seconds
    token = _DEADLINES.set((min(soft, end), min(hard, end) if strictly else hard))
    try:
        yield
    finally:
        _DEADLINES.reset(token)


def seconds_left() -> float:
    return _DEADLINES.get()[0] - time.perf_counter()


def is_late() -> bool:
    """For work that can end early and still be of use."""
    return seconds_left() < 0


def keep_time() -> None:
    """For work that cannot. Every loop that may run long calls it."""
    if time.perf_counter() > _DEADLINES.get()[1]:
        raise OutOfTime
