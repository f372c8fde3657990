"""A policy for online use."""

from typing import Any

import torch
from torch import Tensor

from ..model.at_risk import AtRisk
from ..model.noise import path_of
from ..simulation.policy import Policy
from .query import as_series, as_tensor, query


class Controller:
    """It keeps the path of W, or the series, so each call needs only what is new."""

    def __init__(self, policy: Policy, past: Any = None) -> None:
        self._policy = policy
        self.reset(past)

    def reset(self, past: Any = None) -> None:
        """Go back to t = 0. With scenarios, the rows before it (B, past, k) may be given here."""
        if past is not None and not self._policy.model.source.finite:
            raise ValueError("past: only a problem with scenarios has one")
        self._calls, self._path = 0, None if past is None else self._rows(past)
        self._earned: Tensor | None = None
        self._observes = self._policy.model.source.finite  # so `_path` holds factors, and not W
        self._dw: Tensor | None = None  # (steps so far, B, m), as a model's factors have shown them
        self.stopped = torch.zeros(0, dtype=torch.bool)  # (B,) after each step: which paths have stopped

    @property
    def time(self) -> float:
        """The time that the next call of `step` is for."""
        return self._calls * self._policy.model.dt

    def step(self, x: Any, dw: Any = None, *, s: Any = None) -> Tensor:
        """The control (B, l) for the state x (B, d), given the increment dw (B, m) since the last call.

        The first call is at t = 0 and has no increment. Or give the observed factors s (B, k) in every call. With
        scenarios, the first call has the past too, as (B, past + 1, k).
        A call that raises leaves the controller as it was.
        """
        model = self._policy.model
        if self._calls == model.steps:
            raise ValueError(f"all {model.steps} steps have been taken; call reset() to start again")
        observes, known = self._observes or (s is not None and not self._calls), self._dw
        if not model.source.finite and (dw if observes else s) is not None:
            raise ValueError("expected either increments dw or factors s, the same in every call")
        path = self._longer_series(dw if s is None else s) if observes else self._longer_path(len(x), dw)
        w, rows = (None, path) if observes else (path, None)
        if observes and not model.source.finite and self._policy.reads_w:
            known = self._policy.inverse(path.to(self._policy.like).transpose(0, 1), known)
            w, rows = path_of(known), None
        answer = query(self._policy, self.time, x, w, rows, self._earned)
        self._path, self._calls, self._observes, self._dw = path, self._calls + 1, observes, known
        self.stopped = answer.stops | self.stopped.to(answer.stops.device) if self._calls > 1 else answer.stops
        if isinstance(model.problem, AtRisk):
            self._earned = answer.reward + (0 if self._earned is None else self._earned)
        return answer.point.control

    def _longer_path(self, batch: int, dw: Any) -> Tensor:
        w, noises = self._path, self._policy.model.common_dim
        if w is None:
            if dw is not None and as_tensor(dw).any():
                raise ValueError("dw: the first call is at t = 0, so expected no increment, found one")
            return torch.zeros(batch, 1, noises, dtype=torch.float64)
        if not noises:
            return w
        found = None if dw is None else tuple(as_tensor(dw).shape)
        if found != w[:, 0].shape:
            raise ValueError(f"dw: expected shape {tuple(w[:, 0].shape)}, found {found}")
        return torch.cat([w, (w[:, -1] + as_tensor(dw).to(w))[:, None]], 1)

    def _longer_series(self, s: Any) -> Tensor:
        parts = [v for v in (self._path, None if s is None else self._rows(s)) if v is not None]
        wanted, found = self._policy.model.source.past + self._calls + 1, sum(v.shape[1] for v in parts)
        if found != wanted or len({len(v) for v in parts}) > 1:
            raise ValueError(
                f"s: expected {wanted} rows so far (the past, then one for each call) for one batch of paths, "
                f"found the shapes {[tuple(v.shape) for v in parts]}"
            )
        return torch.cat(parts, 1)

    def _rows(self, s: Any) -> Tensor:
        rows, factors = as_series(self._policy, s).to("cpu", torch.float64, copy=True), self._policy.factors
        if rows.ndim not in (2, 3) or rows.shape[-1] != factors:
            raise ValueError(f"s: expected shape (B, {factors}) or (B, rows, {factors}), found {tuple(rows.shape)}")
        return rows if rows.ndim == 3 else rows[:, None]
