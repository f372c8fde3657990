"""The errors that a user can mend. The command prints them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class ProblemError(ValueError):
    """A mistake in a problem. The message names the method or argument."""


class SettingsError(ValueError):
    """A bad setting or config. The message names the key."""


class DataError(ValueError):
    """A data file that cannot be read without guessing. The message names the row, and the option that settles it."""


class RunError(RuntimeError):
    """A run folder that cannot be read or written."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that names the nearest valid choice, then all of them."""
    choices = sorted(choices)
    nearest = get_close_matches(str(word), choices, n=1, cutoff=0.0)
    return f"Did you mean '{nearest[0]}'? Choices: {', '.join(choices)}." if nearest else ""


def show(row: Any) -> str:
    """The first numbers of an array, for a message."""
    numbers = row.flatten()[:7].tolist()
    return "[" + ", ".join(f"{v:.6g}" for v in numbers[:6]) + (", ...]" if numbers[6:] else "]")
