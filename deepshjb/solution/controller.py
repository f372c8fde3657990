"""A policy for online use."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..model import Model
from ..model.at_risk import AtRisk
from ..model.noise import path_of
from ..simulation.policy import Policy
from .decision import Decision
from .query import as_series, as_tensor, factors_along, known_at, query, question

_KEPT = "_calls", "_path", "_earned", "_observes", "_dw", "stopped"


class Controller:
    """It keeps the path of W, or the series, so each call needs only what is new.

    If the problem has no end, it goes on for ever. Of the factors it then keeps only the latest rows. Of W it keeps
    the whole path, since one increment may decide the factors for good.
    """

    def __init__(self, policy: Policy, past: Any = None) -> None:
        self._policy, self._decision = policy, Decision(policy)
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

    def state_dict(self) -> dict[str, Any]:
        """Where it stands, as numbers and tensors that `torch.save` writes."""
        return {name.lstrip("_"): getattr(self, name) for name in _KEPT}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from the `state_dict` of a controller of the same solution."""
        if state.keys() != self.state_dict().keys():
            raise ValueError(f"expected a controller's state_dict, found the keys {sorted(state)}")
        vars(self).update({name: state[name.lstrip("_")] for name in _KEPT})
        if self._path is not None and not self._observes:  # version 0.4.0 kept only the latest part of W
            self._path = torch.nn.functional.pad(self._path, (0, 0, self._calls - self._path.shape[1], 0))

    @property
    def time(self) -> float:
        """The time that the next call of `step` is for."""
        return self._calls * self._policy.model.dt

    def step(self, x: Any, dw: Any = None, *, s: Any = None, earned: Any = None) -> Tensor:
        """The control (B, l) for the state x (B, d), given the increment dw (B, m) since the last call.

        The first call is at t = 0 and has no increment. Or give the observed factors s (B, k) in every call. With
        scenarios, the first call has the past too, as (B, past + 1, k). If columns are known ahead, s (B, rows, k)
        goes from the present to the last row that is known.
        Under a risk measure of the total reward, `earned` (B,) replaces its own count of the rewards so far.
        A call that raises leaves the controller as it was.
        """
        policy, model = self._policy, self._policy.model
        if self._calls == model.steps and not model.forever:
            raise ValueError(f"all {model.steps} steps have been taken; call reset() to start again")
        observes, known = self._observes or (s is not None and not self._calls), self._dw
        if not model.source.finite and (dw if observes else s) is not None:
            raise ValueError("expected either increments dw or factors s, the same in every call")
        if model.forever and not policy.factors:
            path = None
        else:
            path = self._longer_series(dw if s is None else s) if observes else self._longer_path(len(x), dw)
        w, rows = (None, path) if observes else (path, None)
        if model.forever and path is not None and not observes:
            w, rows = None, factors_along(model, path, policy.like)[:, -policy.lags :]
        elif rows is not None and not model.source.finite and not model.forever and policy.reads_w:
            known = policy.inverse(rows.to(policy.like).transpose(0, 1), known)
            w, rows = path_of(known), None
        so_far = self._so_far(earned)
        control, stops, reward = self._decided(x, w, rows, so_far)
        self._path, self._calls, self._observes, self._dw = path, self._calls + 1, observes, known
        self.stopped = stops | self.stopped.to(stops.device) if self._calls > 1 else stops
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
                raise ValueError("dw: the first call is at t = 0, so expected no increment, found one")
            return torch.zeros(batch, 1, noises, dtype=torch.float64)
        if not noises:
            return torch.cat([w, w[:, :1]], 1)
        found = None if dw is None else tuple(as_tensor(dw).shape)
        if found != w[:, 0].shape:
            raise ValueError(f"dw: expected shape {tuple(w[:, 0].shape)}, found {found}")
        return torch.cat([w, (w[:, -1] + as_tensor(dw).to(w))[:, None]], 1)

    def _longer_series(self, s: Any) -> Tensor:
        """The given rows are the last ones. They may repeat those that were known only in part."""
        model, old, new = self._policy.model, self._path, None if s is None else self._rows(s)
        now, before = (known_at(model, k) or [0] for k in (self._calls, self._calls - 1))
        have = 0 if old is None else old.shape[1]
        wanted = have + 1 + max(now) - max(before) if self._calls else model.source.past + 1 + max(now)
        fewest = wanted - have + (max(before) - min(before) if self._calls else 0)
        most = 1 + max(now) if self._calls else wanted if model.source.ahead else fewest
        found = 0 if new is None else new.shape[1]
        if not fewest <= found <= max(most, fewest) or (old is not None and new is not None and len(old) != len(new)):
            total = model.source.past + self._calls + 1 + max(now)
            raise ValueError(
                f"s: expected {total} rows so far (the past, one for each call, and any that are known ahead) for one "
                f"batch of paths, and so {fewest} in this call, found {new if new is None else tuple(new.shape)}"
            )
        return torch.cat([v for v in (old if old is None else old[:, : wanted - found], new) if v is not None], 1)

    def _rows(self, s: Any) -> Tensor:
        rows, factors = as_series(self._policy, s).to("cpu", torch.float64, copy=True), self._policy.factors
        if rows.ndim not in (2, 3) or rows.shape[-1] != factors:
            raise ValueError(f"s: expected shape (B, {factors}) or (B, rows, {factors}), found {tuple(rows.shape)}")
        return rows if rows.ndim == 3 else rows[:, None]
