"""A policy for one cycle, repeated for ever; and long paths cut into their cycles."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..model import Model
from ..model.noise import Noise, Stream
from ..model.rollout import Paths, Rule
from .policy import Decide, Point, Policy

_POINTS = 2**15  # whose martingale is worked out at once, so that they stay in the cache
_AVERAGED = 2**16  # steps, over which the noise averages out at less cost than the martingale has
_FEW_CYCLES = 8  # of a path with more, a quarter are taken, since neighbours are alike


class Folding:
    """Some cycles of long paths, each as a path of its own. They keep the order of the long ones."""

    def __init__(self, period: int, path: Tensor, cycle: Tensor) -> None:
        """Both are (n,)."""
        self.path = path
        self.steps = cycle * period + torch.arange(period + 1, device=path.device)[:, None]

    @classmethod
    def sampled(cls, model: Model, paths: int, count: int, stream: Stream, *, early: bool = False) -> "Folding":
        """`count` of them, and never a path's last. If `early`, the first cycles get more than their share."""
        if not model.forever:
            return _Whole()
        shares = torch.special.ndtr(stream.normal(count)) ** (1 + early)
        cycle = (shares * (last := model.steps // model.period - 1)).long().clamp(max=last - 1)
        return cls(model.period, torch.arange(count, device=cycle.device) * paths // count, cycle)

    @staticmethod
    def paths_for(model: Model, count: int) -> int:
        """How many long paths to take `count` cycles from."""
        if not model.forever:
            return count
        cycles = model.steps // model.period - 1
        return max(8, math.ceil(count / (cycles if cycles <= _FEW_CYCLES else cycles // 4)))

    def of(self, values: Tensor, *, ends: bool = False) -> Tensor:
        """From (steps, B, ...) to (period, n, ...), with one more row for the cycles' `ends`."""
        return values[self.steps[: None if ends else -1], self.path]

    def paths(self, long: Paths) -> Paths:
        t = long.t[: len(self.steps) - 1, :1].expand(-1, len(self.path), -1)
        s, x = (self.of(v, ends=True) for v in (long.s, long.x))
        return Paths(t, s, x, self.of(long.a), self.of(long.dw), self.of(long.dw_private), s[:0], self.of(long.stopped))

    def noise(self, long: Noise) -> Noise:
        """Its weights must be those of single steps."""
        found = Noise.of(long.z[self.path], self.of(long.dw), self.of(long.dw_private))
        if len(long.weights) > 1:
            return found._replace(weights=self.of(long.weights))
        return found._replace(weights=long.weights[:, self.path]) if long.weights.numel() else found


class _Whole(Folding):
    """The paths of a problem that ends are one cycle each, so they stay as they are."""

    def __init__(self) -> None:
        pass

    def of(self, values: Tensor, *, ends: bool = False) -> Tensor:
        return values

    def paths(self, long: Paths) -> Paths:
        return long

    def noise(self, long: Noise) -> Noise:
        return long


@dataclass(frozen=True)
class Repeated(Policy):
    """Its values are in the money of their own time. For the long-run average, only their differences mean anything."""

    cycle: Any  # the policy on `Model.cycle`, whose context takes paths of any length

    @property
    def like(self) -> Tensor:
        return self.cycle.like

    @property
    def factors(self) -> int:
        return self.cycle.factors

    @property
    def may_jump(self) -> bool:
        return self.cycle.may_jump

    @property
    def needs_torch(self) -> str | None:
        return self.cycle.needs_torch

    def context(self, dw: Tensor, s: Tensor, past: Tensor, k: Tensor | None = None) -> Tensor:
        return self.cycle.context(dw, s, past, k)

    def _within(self, k: int, t: Tensor) -> tuple[int, Tensor]:
        k %= self.model.period
        return k, torch.full_like(t, k * self.model.dt)

    def rule(self, context: Tensor, k: slice) -> Rule:
        """For steps and times within a cycle."""
        return self.cycle.rule(context, k)

    @property
    def at_once(self) -> int:
        return self.cycle.at_once

    def rules(self, context: Tensor) -> Iterator[Rule]:
        return self.cycle.rules(context)

    def at(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Point:
        k, t = self._within(k, t)
        return self.cycle.at(k, t, x, context, s).times(self.model.discount ** (-k * self.model.dt))

    def stops(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Tensor:
        return self.cycle.stops(*self._within(k, t), x, context, s)

    def _increments(self, paths: Paths, context: Tensor) -> Tensor:
        """The martingale's (B, cycles), each in the money of its cycle's start."""
        count, cycles = paths.x.shape[1], len(paths.t) // self.model.period
        blocks = torch.arange(count * cycles, device=context.device).split(max(_POINTS // self.model.period, 2048))
        foldings = (Folding(self.model.period, index // cycles, index % cycles) for index in blocks)
        return torch.cat([self.cycle.martingale(v.paths(paths), v.of(context)) for v in foldings]).view(count, cycles)

    def martingale(self, paths: Paths, context: Tensor) -> Tensor:
        if len(paths.t) % self.model.period or len(paths.t) > _AVERAGED:
            return super().martingale(paths, context)
        weights = self.model.weight(paths.t[:: self.model.period, 0]).double()
        return (self._increments(paths, context) * weights.T).sum(1)

    def graph(self) -> Decide:
        """For the step and the time within a cycle."""
        return self.cycle.graph()

    def tensors(self) -> dict[str, Tensor]:
        return self.cycle.tensors()


def repeated(model: Model, policy: Policy) -> Policy:
    """A policy for `model.cycle`, as one for the whole model."""
    return Repeated(model, policy) if model.forever else policy


def one_cycle(policy: Policy) -> Any:
    """The inverse of `repeated`."""
    return policy.cycle if isinstance(policy, Repeated) else policy


def latest_context(policy: Policy, k: Tensor, rows: Tensor) -> Tensor:
    """The context (B, C) at the step k (1,) of a problem without an end.

    The rows (B, j + ahead, k) are the latest j up to that step, then those that are known ahead.
    """
    model, source = policy.model, policy.model.source
    given = rows.shape[1] - source.ahead
    steps = (math.ceil((given - 1) / model.period) + 1) * model.period
    k = k % model.period + (steps - model.period)
    index = torch.arange(-source.past, steps + source.ahead, device=k.device) - k + (given - 1)
    series = rows[:, index.clamp(0, rows.shape[1] - 1)].transpose(0, 1)
    s, end = series[source.past : source.past + steps], source.past + steps
    dw = s.new_zeros(steps, rows.shape[0], model.common_dim)
    return policy.context(dw, s, torch.cat([series[: source.past], series[end:]]), k)[0]
