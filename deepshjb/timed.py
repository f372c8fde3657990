"""A problem with a discount or without an end, as an ordinary one with a horizon."""

import math
from typing import Any

import torch
from torch import Tensor

from .exporting import is_exporting
from .problem import (
    Description,
    Problem,
    can_stop,
    discount_of,
    is_forever,
    outcome,
    risk_of,
    scenarios_of,
    stated,
    step_size,
)

_STEPS, _CYCLES, _STEPS_A_STATE = 96, 4, 8  # the least that the first paths of a problem without an end have
_CUT_OFF, LONG = 1e-3, 1500  # where it can stop, they go on to this discount factor; in any case to at most so many
_TINY = 1e-30  # no weight is less, since a stopping reward may be −inf


class Timed(Problem):
    """Its rewards are in the money of time 0. Without an end it has whole cycles, and coefficients get the time in one.

    Given `weights` (cycles,), they take the place of the discount from cycle to cycle.
    """

    weights: Tensor | None

    def __init__(self, plain: Problem, steps: int, weights: Tensor | None = None) -> None:
        sizes = plain.state_dim, plain.common_dim, plain.private_dim
        super().__init__(plain.horizon, plain.steps, *sizes, plain.controls, stopping=can_stop(plain))
        self.period, self.dt, self.concave = plain.steps, step_size(plain), plain.concave
        self.horizon, self.steps = plain.horizon * (steps / plain.steps), steps
        self.plain = plain
        self.rate = -math.log(discount_of(plain))
        data = scenarios_of(plain)
        self._description = Description(data and data._lasting(steps), can_stop(plain), risk_of(plain))
        self.register_buffer("weights", weights)

    def _as_stated(self) -> Problem:
        return self.plain

    def within_cycle(self, t: Tensor) -> Tensor:
        """(..., 1)"""
        if self.steps <= self.period:
            return t
        return ((_distinct(t) / self.dt).round() % self.period * self.dt).expand_as(t)

    def weight(self, t: Tensor) -> Tensor:
        """Of a reward at the times t (..., 1), which it broadcasts to."""
        t = _distinct(t)
        if self.weights is None:
            return (-self.rate * t).exp().clamp(min=_TINY)
        cycle = ((t / self.dt).round().long() // self.period).clamp(max=len(self.weights) - 1)
        return self.weights[cycle] * (-self.rate * self.within_cycle(t)).exp()

    def _weighted(self, t: Tensor, reward: Any) -> Tensor:
        """A result of the wrong kind is left for the problem check to name."""
        unit = self.weights is None and (not self.rate or self.steps == 1)
        if unit or not isinstance(reward, Tensor) or reward.shape != t.shape[:-1]:
            return reward
        return reward * self.weight(t)[..., 0]

    def initial_state(self, z: Tensor) -> Tensor:
        return stated(self).initial_state(z)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return stated(self).factors(t, w)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return stated(self).drift(self.within_cycle(t), x, a, s)

    def diffusion(self, t: Tensor, x: Tensor, s: Tensor, dw: Tensor, dw_private: Tensor) -> Tensor:
        return stated(self).diffusion(self.within_cycle(t), x, s, dw, dw_private)

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: Any) -> Any:
        after, reward = outcome(stated(self).transition(self.within_cycle(t), x, a, s, news))  # type: ignore[operator]
        return after if reward is None else (after, self._weighted(t, reward))

    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return stated(self).constraints(self.within_cycle(t), x, a, s)  # type: ignore[operator]

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return self._weighted(t, stated(self).running_reward(self.within_cycle(t), x, a, s))

    def stopping_reward(self, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        return self._weighted(t, stated(self).stopping_reward(self.within_cycle(t), x, s))  # type: ignore[operator]

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        reward = stated(self).terminal_reward(x, s)
        return reward * math.exp(-self.rate * self.horizon) if isinstance(reward, Tensor) else reward

    def best_control(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        return stated(self).best_control(self.within_cycle(t), x, p / self.weight(t).clamp(min=_TINY), s)


def _distinct(t: Tensor) -> Tensor:
    """Without the axes that it was only expanded along."""
    if is_exporting():
        return t
    return t[tuple(slice(None if stride else 1) for stride in t.stride())]


def timed(problem: Problem) -> Problem:
    """The problem itself, unless it has a discount or no end."""
    if isinstance(problem, Timed) or not (is_forever(problem) or discount_of(problem) < 1):
        return problem
    return Timed(problem, first_steps(problem) if is_forever(problem) else problem.steps)


def first_steps(problem: Problem) -> int:
    """Of the shortest paths of a problem without an end."""
    steps = max(_STEPS, _CYCLES * problem.steps, min(_STEPS_A_STATE * problem.state_dim, LONG))
    if can_stop(problem) and scenarios_of(problem) is None:
        steps = max(steps, min(math.ceil(math.log(_CUT_OFF, discount_of(problem)) / step_size(problem)), LONG))
    return math.ceil(steps / problem.steps) * problem.steps


def window(cycles: int, start: float, end: float) -> Tensor:
    """Weights (cycles,) that sum to one, between two shares of the way. Soft edges average out an oscillation."""
    first, last = round(start * cycles), round(end * cycles)
    bump = ((torch.arange(last - first, dtype=torch.float64) + 0.5) * (math.pi / (last - first))).sin()
    return torch.nn.functional.pad(bump / bump.sum(), (first, cycles - last))


def tail_weight(problem: Problem, cycles: int) -> float:
    """What a steady reward of 1 a cycle adds to the objective, after so many."""
    factor = discount_of(problem) ** stated(problem).horizon
    return 1 / stated(problem).horizon if factor == 1 else factor**cycles / (1 - factor)


def cycle_weights(problem: Problem, cycles: int) -> Tensor:
    """With these (cycles,), a path's reward estimates the objective. Its later half stands for all that follows.

    For the long-run average, that half is all that counts, and the first is a warm-up.
    """
    factor = discount_of(problem) ** stated(problem).horizon
    own = (factor ** torch.arange(cycles, dtype=torch.float64)).clamp(min=_TINY) * (factor < 1)
    return own if can_stop(problem) else own + tail_weight(problem, cycles) * window(cycles, 0.5, 1)
