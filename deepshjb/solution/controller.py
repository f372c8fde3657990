"""A policy for online use."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..calendar import seconds_of
from ..errors import DataError
from ..model import Model
from ..model.at_risk import AtRisk
from ..model.noise import path_of
from ..simulation.policy import Policy
from .decision import CompiledStep
from .query import as_series, as_tensor, factors_along, known_at, query, question, step_of

_KEPT = "_calls", "_first", "_is_placed", "_next", "_path", "_earned", "_observes", "_dw", "stopped"


class Controller:
    """It keeps the path of W, or the series, so each call needs only what is new.

    If the problem has no end, it goes on for ever. Of the factors it then keeps only the latest rows. Of W it keeps
    the whole path, since one increment may decide the factors for good.
    """

    def __init__(self, policy: Policy, past: Any = None, t: float | None = None) -> None:
        self._policy, self._decision = policy, CompiledStep(policy)
        self.reset(past, t)

    def reset(self, past: Any = None, t: float | None = None) -> None:
        """Start again at the time t. By default a frame's own times say which that is, and otherwise it is 0.

        With scenarios, the rows (B, rows, k) before it may be given here: `past` of them, and with a horizon one more
        for each step before t.
        """
        model = self._policy.model
        if past is not None and not model.source.is_data:
            raise ValueError("past: only a problem with scenarios has one")
        k = None if t is None else step_of(model, t)
        rows, times = (None, None) if past is None else self._rows(past)
        if k and not model.runs_on_rows and self._policy.factors:
            raise ValueError("t: this policy reads the path since t = 0. Feed it from there, or use Solution.at.")
        due = None
        if times is not None and len(times):
            k = self._start(k, times, -1, 1)
            due = self._due(times, -1) if model.calendar.is_exact else None
        self._calls, self._first, self._is_placed, self._path, self._next = k or 0, k or 0, k is not None, rows, due
        self._earned: Tensor | None = None
        self._observes = model.source.is_data  # so `_path` holds factors, and not W
        self._dw: Tensor | None = None  # (steps so far, B, m), as a model's factors have shown them
        self.stopped = torch.zeros(0, dtype=torch.bool)  # (B,) after each step: which paths have stopped

    def _start(self, k: int | None, times: Any, row: int, later: int = 0) -> int | None:
        """The first step, which is so many `later` than a row. If k is given, the row's time must agree with it."""
        model = self._policy.model
        if k is not None:
            model.calendar.require_position(times, row, k - later, model.dt)
            return k
        position = model.calendar.position(times, row)
        return None if position is None else (position + later) % model.calendar.cycle

    def _due(self, times: Any, row: int) -> float:
        """The time of the row after this one, in seconds."""
        return float(seconds_of(times)[row]) + (self._policy.model.calendar.step or 0.0)

    def state_dict(self) -> dict[str, Any]:
        """Where it stands, as numbers and tensors that `torch.save` writes."""
        return {name.lstrip("_"): getattr(self, name) for name in _KEPT}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from the `state_dict` of a controller of the same solution."""
        if (whole := {"first": 0, "is_placed": False, "next": None} | state).keys() != self.state_dict().keys():
            raise ValueError(f"expected a controller's state_dict, found the keys {sorted(state)}")
        vars(self).update({name: whole[name.lstrip("_")] for name in _KEPT})
        if self._path is not None and not self._observes:  # version 0.4.0 kept only the latest part of W
            self._path = pad(self._path, (0, 0, self._calls - self._path.shape[1], 0))

    @property
    def _has_begun(self) -> bool:
        return self._calls > self._first

    @property
    def time(self) -> float:
        """The time that the next call of `step` is for."""
        return self._calls * self._policy.model.dt

    def step(self, x: Any, dw: Any = None, *, s: Any = None, earned: Any = None) -> Tensor:
        """The control (B, l) for the state x (B, d), given the increment dw (B, m) since the last call.

        The first call has no increment. Or give the observed factors s (B, k) in every call. With scenarios, the
        first call has the past too, unless `reset` got it. If columns are known ahead, s (B, rows, k) goes from the
        present to the last row that is known. A DataFrame may have more rows, since its times place them.
        Under a risk measure of the total reward, `earned` (B,) replaces its own count of the rewards so far.
        A call that raises leaves the controller as it was.
        """
        before = dict(vars(self))
        try:
            return self._step(x, dw, s, earned)
        except BaseException:
            vars(self).update(before)
            raise

    def _step(self, x: Any, dw: Any, s: Any, earned: Any) -> Tensor:
        policy, model = self._policy, self._policy.model
        if self._calls >= model.horizon.end:
            raise ValueError(f"all {model.steps} steps have been taken; call reset() to start again")
        observes, known = self._observes or (s is not None and not self._has_begun), self._dw
        if not model.source.is_data and (dw if observes else s) is not None:
            raise ValueError("expected either increments dw or factors s, the same in every call")
        if model.forever and not policy.factors:
            path = None
        else:
            path = self._longer_series(dw if s is None else s) if observes else self._longer_path(len(x), dw)
        w, rows = (None, path) if observes else (path, None)
        if model.forever and path is not None and not observes:
            w, rows = None, factors_along(model, path, policy.like)[:, -policy.lags :]
        elif rows is not None and not model.runs_on_rows and policy.reads_w:
            known = policy.inverse(rows.to(policy.like).transpose(0, 1), known)
            w, rows = path_of(known), None
        so_far = self._so_far(earned)
        control, stops, reward = self._decided(x, w, rows, so_far)
        self.stopped = stops | self.stopped.to(stops.device) if self._has_begun else stops
        self._path, self._calls, self._observes, self._dw = path, self._calls + 1, observes, known
        if reward is not None:
            self._earned = reward + (0 if so_far is None else as_tensor(so_far).to(reward))
        if model.forever and path is not None and observes:
            self._path = path[:, -policy.lags - model.source.ahead :].clone()
        return control

    def _so_far(self, earned: Any) -> Any:
        if earned is None and self._calls and self._misses_rewards:
            raise ValueError("earned: expected the rewards so far, since the controller cannot see those of transition")
        return self._earned if earned is None else earned

    @cached_property
    def _misses_rewards(self) -> bool:
        """Whether a risk measure counts the rewards that `transition` gives."""
        problem = self._policy.model.problem
        return (
            isinstance(problem, AtRisk) and problem.risk.of == "total" and Model(problem.plain, self._policy.like).pays
        )

    def _decided(self, x: Any, w: Any, rows: Any, earned: Any) -> tuple[Tensor, Tensor, Tensor | None]:
        """The control, which paths stop, and under a risk measure the step's reward."""
        policy, at_risk = self._policy, isinstance(self._policy.model.problem, AtRisk)
        if not at_risk and w is None:
            k, given, state, path, _ = question(policy, self.time, as_tensor(x), w, rows, earned)
            if (found := self._decision(k, state, path.to(state))) is not None:
                a, stop = found.to(given).tensor_split([policy.model.controls.dim], 1)
                return a, stop.any(1), None
        answer = query(policy, self.time, x, w, rows, earned)
        return answer.point.control, answer.stops, answer.reward if at_risk else None

    def _longer_path(self, batch: int, dw: Any) -> Tensor:
        w, noises = self._path, self._policy.model.common_dim
        if w is None:
            if dw is not None and as_tensor(dw).any():
                raise ValueError("dw: expected no increment in the first call, found one")
            return torch.zeros(batch, 1 + self._first, noises, dtype=torch.float64)
        if not noises:
            return torch.cat([w, w[:, :1]], 1)
        found = None if dw is None else tuple(as_tensor(dw).shape)
        if found != w[:, 0].shape:
            raise ValueError(f"dw: expected shape {tuple(w[:, 0].shape)}, found {found}")
        return torch.cat([w, (w[:, -1] + as_tensor(dw).to(w))[:, None]], 1)

    def _longer_series(self, s: Any) -> Tensor:
        """All rows so far, up to the last that is known. The given ones replace those that were known only in part."""
        if s is None:
            raise ValueError("s: expected the present row of the factors, found None")
        model, old, (new, times) = self._policy.model, self._path, self._rows(s)
        if old is not None and len(old) != len(new):
            raise ValueError(f"s: expected {len(old)} paths, as before, found the shape {tuple(new.shape)}")
        if self._has_begun:
            assert old is not None
            old = old[:, : old.shape[1] - max(known_at(model, self._calls - 1), default=0)]
        present = self._present(old, new.shape[1], times)
        count = 1 + max(known_at(model, self._calls), default=0)
        before = model.source.past + model.horizon.rows_since_start(self._calls)
        old = new[:, :present] if old is None else old
        is_dated = times is not None and model.calendar.is_exact
        short = not self._has_begun and (old.shape[1] < before if is_dated or model.forever else old.shape[1] != before)
        if short or new.shape[1] < present + count or (new.shape[1] > present + count and not is_dated):
            wanted = f"{count} row{'s' * (count > 1)}, from the present to the last that is known at t = {self.time:g}"
            earlier = "" if self._has_begun else f", after {before} earlier rows here or in past="
            raise ValueError(
                f"s: expected {wanted}{earlier}; found the shape {tuple(new.shape)}"
                + ("" if self._has_begun or self._path is None else f", after {old.shape[1]}")
            )
        if model.forever and not self._has_begun:  # as many rows as if it had run since t = 0
            first = torch.cat([old, new[:, present:]], 1)[:, :1]
            old = torch.cat([first.expand(-1, min(self._first, self._policy.lags), -1), old], 1)
        if is_dated or self._next is not None:
            self._next = self._due(times, present) if is_dated else self._next + model.calendar.step  # type: ignore[operator]
        return torch.cat([old, new[:, present : present + count]], 1)

    def _present(self, old: Tensor | None, rows: int, times: Any) -> int:
        """Which of so many new rows is the present. In the first call, their times may still set the step."""
        model, calendar = self._policy.model, self._policy.model.calendar
        present = 0 if old is not None else model.source.past + model.horizon.rows_since_start(self._calls)
        if times is None or present >= rows:
            return present
        if self._next is not None and calendar.is_exact:
            if not len(found := (abs(seconds_of(times) - self._next) < 1e-3).nonzero()[0]):
                late = (self._next - seconds_of(times)[0]) / (calendar.step or 1)
                hint = "" if times.tz else " If the clock has changed, give times with their zone."
                raise DataError(
                    f"s: the next row is due {late:+g} steps from "
                    f"{times[0]}, and is not among these. To start there, call reset with the rows before it.{hint}"
                )
            present = int(found[0])
        if not self._has_begun:
            self._calls = self._first = self._start(self._calls if self._is_placed else None, times, present) or 0
        return present

    def _rows(self, s: Any) -> tuple[Tensor, Any]:
        """(B, rows, k), and their times if they have any."""
        (rows, times), factors = as_series(self._policy, s), self._policy.factors
        if rows.ndim not in (2, 3) or rows.shape[-1] != factors:
            raise ValueError(f"s: expected shape (B, {factors}) or (B, rows, {factors}), found {tuple(rows.shape)}")
        if times is not None and (calendar := self._policy.model.calendar).is_exact:
            odd = abs(np.diff(seconds_of(times)) - calendar.step) > 1e-3
            if odd.any() and (times.tz or odd.sum() > 1):  # without a zone, one may be a change of the clock
                raise DataError(f"s: a row is missing or repeated after {times[int(odd.argmax())]}")
        return (rows if rows.ndim == 3 else rows[:, None]).to("cpu", torch.float64, copy=True), times
