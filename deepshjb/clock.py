"""`max_seconds`, for work deep inside a solve that can end early and still be of use."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """An iteration was given up, so the last state stands."""


@contextmanager
def within(seconds: float | None) -> Iterator[None]:
    """An inner deadline never extends an outer one."""
    token = _DEADLINE.set(min(_DEADLINE.get(), math.inf if seconds is None else time.perf_counter() + seconds))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def is_late() -> bool:
    return time.perf_counter() > _DEADLINE.get()
