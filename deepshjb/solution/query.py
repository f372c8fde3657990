"""The solution at one time: for a path given whole, or one increment at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..model import Model
from ..model.noise import Noise
from ..networks.units import Outputs
from ..simulation.adjoint import gradients
from ..simulation.policy import Policy
from .evaluation import warn_of

_POINTS = 2**24  # numbers in one padded block of paths


class Point(NamedTuple):
    value: Tensor  # (B,)
    gradient: Tensor  # (B, d)
    psi: Tensor  # (B, m)
    control: Tensor  # (B, l)


def _as_tensor(values: Any) -> Tensor:
    tensor = torch.as_tensor(values).detach()
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def _step_of(model: Model, t: float) -> int:
    position = float(t) / model.dt
    if not -0.5 < position < model.steps + 0.5 or abs(position - round(position)) > 1e-3 + 2e-7 * position:
        raise ValueError(
            f"t must lie on the grid: expected a multiple of {model.dt:g} "
            f"from 0 to {model.steps * model.dt:g}, found {t}"
        )
    return round(position)


@torch.no_grad()
def query(policy: Policy, t: float, x: Any, w: Any) -> Point:
    model, like = policy.model, policy.like
    k, x, m = _step_of(model, t), _as_tensor(x), model.common_dim
    if x.ndim != 2 or x.shape[1] != model.state_dim or not len(x):
        raise ValueError(f"x: expected shape (B, {model.state_dim}) with B >= 1, found {tuple(x.shape)}")
    if m == 0 or (w is None and k == 0):
        w = like.new_zeros(len(x), k + 1, m)
    w = None if w is None else _as_tensor(w)
    if w is None or w.ndim != 3 or len(w) != len(x) or w.shape[1] <= k or w.shape[2] != m:
        raise ValueError(
            f"w: expected the path up to t = {t}, of shape ({len(x)}, at least {k + 1}, {m}), "
            f"found {None if w is None else tuple(w.shape)}"
        )
    w = w[:, : k + 1]
    if not (x.isfinite().all() and w.isfinite().all()):
        raise ValueError("x and w: expected finite values, found nan or inf")
    if w[:, 0].any():
        raise ValueError("w: expected a path that starts at w[:, 0] = 0, found another start")
    rows = max(1, _POINTS // (model.steps * (m + policy.field.factors + 1)))
    parts = [_at_step(policy, k, u.to(like), v.to(like)) for u, v in zip(x.split(rows), w.split(rows))]
    value, gradient, psi, control = (torch.cat(column) for column in zip(*parts))
    return Point(*(v.to(x) for v in (value, gradient, psi, model.controls.project(control))))


def _at_step(policy: Policy, k: int, x: Tensor, w: Tensor) -> Point:
    model, field = policy.model, policy.field
    # The future is never read: the path is held at its last point.
    dw = torch.nn.functional.pad(w.diff(dim=1), (0, 0, 0, model.steps - k)).transpose(0, 1)
    s = model.factors(Noise(x, dw, dw))[: k + 1]
    if k == model.steps:
        with torch.enable_grad():
            y = x.clone().requires_grad_()
            try:
                value = model.terminal_reward(y, s[k])
            except RuntimeError:  # a reward that autograd cannot follow
                value = model.smoothed(["terminal_reward"], field.units.x_unit).terminal_reward(y, s[k])
            (p,) = gradients(value.sum(), [y])
        said = Outputs(p, torch.zeros_like(w[:, 0]), value.detach(), x.new_zeros(len(x), field.sizes.choice))
    else:
        context = field.context(dw[: k + 1], s, latest=True)
        said = Outputs(*(v[0] for v in field(x[None], context, slice(k, k + 1))))
    t = model.times(x)[k].expand(len(x), 1)
    control = policy.control(t, x, getattr(said, policy.layer.acts_on), s[k])
    warn_of(model.complaint(t, x, control, s[k]) if k < model.steps else None)
    return Point(said.value, said.gradient, said.psi, control)


class Controller:
    """A policy for online use. It keeps the path of W, so each call needs only the newest increment."""

    def __init__(self, model: Model, at: Callable[[float, Any, Any], Point]) -> None:
        self._model, self._at = model, at
        self.reset()

    def reset(self) -> None:
        """Go back to t = 0."""
        self._calls = 0
        self._w: Tensor | None = None

    @property
    def time(self) -> float:
        """The time that the next call of `step` is for."""
        return self._calls * self._model.dt

    def step(self, x: Any, dw: Any = None) -> Tensor:
        """The control (B, l) for the state x (B, d), given the increment dw (B, m) since the last call.

        The first call is at t = 0 and has no increment. A call that raises leaves the controller as it was.
        """
        model, w = self._model, self._w
        if self._calls == model.steps:
            raise ValueError(f"all {model.steps} steps have been taken; call reset() to start again")
        if w is None:
            if dw is not None and _as_tensor(dw).any():
                raise ValueError("dw: the first call is at t = 0, so expected no increment, found one")
            w = torch.zeros(len(x), 1, model.common_dim, dtype=torch.float64)
        elif model.common_dim:
            found = None if dw is None else tuple(_as_tensor(dw).shape)
            if found != w[:, 0].shape:
                raise ValueError(f"dw: expected shape {tuple(w[:, 0].shape)}, found {found}")
            w = torch.cat([w, (w[:, -1] + _as_tensor(dw).to(w))[:, None]], 1)
        control = self._at(self.time, x, w).control
        self._w, self._calls = w, self._calls + 1
        return control
