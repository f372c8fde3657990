"""Paths from data, in place of a model in terms of W."""

import copy
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import ProblemError, suggest
from .frames import is_frame, read_frame, warn_if_irregular

_MOST_ROWS = 100_000  # in one scenario, as `steps`


def _array(values: Any, name: str, axes: int, layout: str) -> Tensor:
    """`values` in float64, with a last axis added for a single series."""
    try:
        array = torch.as_tensor(values if isinstance(values, Tensor) else np.array(values, dtype=float)).detach()
    except (TypeError, ValueError, RuntimeError):
        raise ProblemError(f"scenarios: {name} must be an array of numbers, of shape {layout}") from None
    array = array.to("cpu", torch.float64, copy=True)
    array = array[..., None] if array.ndim == axes - 1 else array
    if array.ndim != axes or not array.numel():
        raise ProblemError(f"scenarios: expected {name} of shape {layout}, found {tuple(array.shape)}")
    if not array.isfinite().all():
        where = (~array.isfinite()).nonzero()[0].tolist()
        raise ProblemError(f"scenarios: expected finite values, found {array[tuple(where)]} in {name}{where}")
    return array


def _count(name: str, value: Any, low: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not low <= value <= _MOST_ROWS:
        raise ProblemError(f"scenarios: {name} must be an integer from {low} to {_MOST_ROWS}, found {value!r}")
    return int(value)


def _known(known: Any, names: list[str] | None, columns: int, steps: int) -> list[list[int]] | None:
    """For each step, how many rows ahead each column is seen; None if none is."""
    if not isinstance(known, Mapping):
        raise ProblemError(f'scenarios: known must be a dict such as {{"price": 24}}, found {known!r:.60}')
    table = np.zeros((steps, columns), dtype=int)
    for key, ahead in known.items():
        column = names.index(key) if names and key in names else key
        if isinstance(column, bool) or not isinstance(column, int | np.integer) or not -columns <= column < columns:
            hint = suggest(key, names) if names else "These data have no names."
            raise ProblemError(
                f"scenarios: known: expected a column's name, or its number from 0, found {key!r}. {hint}"
            )
        counts = [_count(f"known[{key!r}]", v, 0) for v in np.atleast_1d(np.array(ahead, dtype=object))]
        if np.ndim(ahead) and len(counts) != steps:
            raise ProblemError(f"scenarios: known[{key!r}]: expected one number, or {steps}, found {len(counts)}")
        table[:, column] = counts
    return table.tolist() if table.any() else None


class Scenarios:
    """An ensemble of independent paths of the factors, of shape (n, past + N + 1, k).

    The first `past` rows of each come before t = 0, and the policy may read them.
    """

    names: list[str] | None = None  # of a history's columns
    columns: list[str] | None = None  # of the file that the command read, from which a problem may derive others
    times: Any = None  # of its rows: a DatetimeIndex, or an array of datetime64
    known: list[list[int]] | None = None  # for each step and column: the rows after the present that are seen

    def __init__(self, array: Any, past: int = 0) -> None:
        ensemble = _array(array, "array", 3, "(n, past + steps + 1, k)")
        self.past, self.length = _count("past", past, 0), ensemble.shape[1]
        if self.length < self.past + 2:
            raise ProblemError(f"scenarios: expected at least past + 2 = {past + 2} rows in each, found {self.length}")
        # Every scenario is a window of these rows; an ensemble's do not overlap.
        self.rows, self.stride, self.is_history = ensemble.flatten(0, 1), self.length, False

    @classmethod
    def from_history(cls, series: Any, steps: int, past: int = 0, stride: int = 1, *, known: Any = None) -> "Scenarios":
        """Windows of one long series (rows, k), which start `stride` rows apart. A DataFrame brings its labels.

        `known` maps a column's name or number to how many rows ahead it is seen: an int, or one for each step.
        """
        series, names, times = read_frame(series) if is_frame(series) else (series, None, None)
        rows = _array(series, "series", 2, "(rows, k)")
        length = _count("past", past, 0) + _count("steps", steps, 1) + 1
        if len(rows) < length:
            raise ProblemError(f"scenarios: one window needs past + steps + 1 = {length} rows, found {len(rows)}")
        made = cls(rows[None, :length], past)
        made.rows, made.stride, made.is_history = rows, _count("stride", stride, 1), True
        made.names, made.times = names, times
        made.known = None if known is None else _known(known, names, rows.shape[1], steps)
        if times is not None:
            warn_if_irregular(times)
        return made

    @property
    def steps(self) -> int:
        return self.length - self.past - 1

    @property
    def factors(self) -> int:
        return self.rows.shape[1]

    @property
    def ahead(self) -> int:
        """The most rows after the present that are ever seen."""
        return max(map(max, self.known)) if self.known else 0

    def __len__(self) -> int:
        return max(0, (len(self.rows) - self.length) // self.stride + 1)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        kind = "windows of a history" if self.is_history else "paths"
        return f"Scenarios({len(self)} {kind}, steps={self.steps}, past={self.past}, factors={self.factors})"

    def __deepcopy__(self, memo: dict) -> "Scenarios":
        return self  # nothing changes it

    def _lasting(self, steps: int) -> "Scenarios":
        """The windows of the same history with so many steps."""
        made = copy.copy(self)
        made.length = self.past + steps + 1
        return made

    def _from_row(self, first: int) -> "Scenarios":
        made = copy.copy(self)
        made.rows, made.times = self.rows[first:], None if self.times is None else self.times[first:]
        return made

    def _with_columns(self, index: list[int] | slice) -> "Scenarios":
        made = copy.copy(self)
        made.rows = self.rows[:, index]
        made.names = self.names and np.array(self.names)[index].tolist()
        return made

    def _label(self, names: list[str] | None, times: Any) -> "Scenarios":
        """Take on those that fit. A problem may have added columns, or cut rows."""
        if self.is_history:
            self.columns = self.columns or names
            self.names = self.names or (names if names and len(names) == self.factors else None)
            self.times = (
                times if self.times is None and times is not None and len(times) == len(self.rows) else self.times
            )
        return self

    def _layout(self) -> dict[str, Any]:
        names = "past", "length", "stride", "is_history", *["known"] * bool(self.known)
        return {name: getattr(self, name) for name in names}

    def _digest(self) -> str:
        return hashlib.sha256(repr(self._layout()).encode() + self.rows.numpy().tobytes()).hexdigest()

    @classmethod
    def _rebuilt(cls, rows: Tensor, layout: dict[str, Any]) -> "Scenarios":
        made = cls.from_history(rows, layout["length"] - layout["past"] - 1, layout["past"])
        made.stride = int(layout["stride"])
        made.is_history = bool(layout["is_history"])
        made.known = layout.get("known")
        return made
