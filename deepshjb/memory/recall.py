"""The choice of a memory, and the context that the table and the cuts read."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from ..model import Model
from ..model.noise import Stream
from ..settings import Memory
from .bank import Bank, Recurrent
from .base import Summary, in_order
from .forecasts import Forecasts
from .plan import Plan
from .rolling import RollingForecasts

_PATHS = 256  # that give the factors' units


def build_memory(settings: Memory, model: Model, factors: int) -> Summary:
    steps, noises = model.steps, model.common_dim
    if settings.kind == "none" or not (noises or model.source.is_data):
        return Summary()
    if model.forever or model.source.ahead:
        return RollingForecasts(model, factors, settings.size) if factors else Summary()
    if settings.kind == "gru":
        return Recurrent(steps, model.dt, noises, factors, settings.size)
    if model.source.is_data:
        return Forecasts(steps, model.source.past, factors, settings.size)
    return Bank(steps, model.dt, noises, factors, settings.size)


class Recall(nn.Module):
    """With a `plan`, the context ends with that plan's values."""

    mean: Tensor  # (k,)
    scale: Tensor

    def __init__(self, model: Model, factors: int, settings: Memory | None, plan: Plan | None = None) -> None:
        super().__init__()
        if settings and model.source.is_data and not plan:  # a table chooses between single steps
            settings = replace(settings, size=min(2 * settings.size, 256))
        self.memory = build_memory(settings, model, factors) if settings else Summary()
        self.memory = RollingForecasts(model, factors, settings.size) if settings and plan else self.memory
        self.ahead, self.plan = model.source.ahead, plan
        self.register_buffer("mean", torch.zeros(factors))
        self.register_buffer("scale", torch.ones(factors))

    @classmethod
    def stored(cls, model: Model, settings: Memory, state: dict[str, Tensor], like: Tensor) -> "Recall":
        """From its `state_dict`."""
        parts = {name.removeprefix("plan."): v for name, v in state.items() if name.startswith("plan.")}
        remembers = any(name.startswith("memory.") for name in state)
        recall = cls(
            model, len(state["mean"]), settings if remembers else None, Plan(model, **parts) if parts else None
        )
        recall.to(like).load_state_dict(state)
        return recall

    def fit(self, model: Model, stream: Stream) -> None:
        s = model.factors(model.draw(model.at_most(_PATHS), stream)).flatten(0, 1)
        spread = s.std(0) if s.numel() else self.scale
        self.mean, self.scale = s.mean(0), torch.where(spread > 0, spread, 1)
        self.memory.fit(model, lambda s: (s - self.mean) / self.scale, stream)

    def errors(self, s: Tensor, past: Tensor, steps: int) -> Tensor:
        """Of the rolling forecasts of the next row, at the first so many steps of s (N+1, B, k): (steps, B, k)."""
        assert isinstance(self.memory, RollingForecasts)
        series = (in_order(past, s[:-1], self.ahead) - self.mean) / self.scale
        forecasts = [self.memory.future(k, series)[:, :, 0] for k in torch.arange(steps, device=s.device).split(16)]
        return s[1 : steps + 1] - torch.addcmul(self.mean, torch.cat(forecasts), self.scale)

    def context(self, dw: Tensor, s: Tensor, past: Tensor, k: Tensor | None = None) -> Tensor:
        """As `Policy.context`."""
        if not self.memory.size:
            return s if k is None else s[k]
        series = (in_order(past, s, self.ahead) - self.mean) / self.scale
        outlook = self.memory
        plan = self.plan
        if not (plan and isinstance(outlook, RollingForecasts)):
            return torch.cat([s, outlook(dw, series)] if k is None else [s[k], outlook.at(k, dw, series)], -1)

        def at(k: Tensor) -> Tensor:
            future = outlook.future(k, series)
            values = plan(k, s[k], torch.addcmul(self.mean, future, self.scale))
            return torch.cat([s[k], outlook.summary(future, series[k + outlook.past]), values], -1)

        return outlook.in_blocks(series, at) if k is None else at(k)
