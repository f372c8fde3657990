"""`environment`. Gymnasium is optional, so it is imported only here and only when asked for."""

from importlib.util import find_spec
from typing import Any

from ..problem import Problem


def environment(problem: Problem, *, steps: int | None = None) -> Any:
    """The problem as a Gymnasium environment. If it has no end, an episode is truncated after so many `steps`."""
    if not find_spec("gymnasium"):
        raise ImportError('environment needs the extra [gymnasium]: pip install ".[gymnasium]"')
    from .gym_environment import Environment

    return Environment(problem, steps)
