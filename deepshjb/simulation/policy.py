"""What every method's policy offers. The rest of the package knows no more of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine import Loop, Shared, fixed
from ..memory.rolling import lags_of
from ..model import Model
from ..model.noise import Noise, Stream
from ..model.observed import Inverse
from ..model.rollout import Act, Paths, Rule, rollout

Decide = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]  # (k (1,), t, x, context (B, C), s) -> a
# Where the problem can stop, a has one more column, which is 1 to stop.

_POINTS = 2**18  # steps times paths in one rule, which caps the memory of its inputs


class Point(NamedTuple):
    value: Tensor  # (B,)
    gradient: Tensor  # (B, d)
    psi: Tensor  # (B, m)
    control: Tensor  # (B, l)

    def times(self, factor: float) -> "Point":
        """In other money."""
        return Point(self.value * factor, self.gradient * factor, self.psi * factor, self.control)


class Episode(NamedTuple):
    paths: Paths
    context: Tensor  # (N, B, C)
    reward: Tensor  # (B,), float64
    martingale: Tensor  # (B,), float64: Σ ΔM, which has mean zero however poor the policy


@dataclass(frozen=True)
class Policy(ABC):
    model: Model

    @property
    @abstractmethod
    def like(self) -> Tensor:
        """A tensor with the policy's dtype and device."""

    @property
    @abstractmethod
    def factors(self) -> int:
        """k"""

    @property
    def is_constant(self) -> bool:
        return False

    @property
    def may_jump(self) -> bool:
        """Whether rounding can send the control to another side."""
        return True

    @property
    def needs_torch(self) -> str | None:
        """In words, why the engine cannot play it."""
        return None

    @cached_property
    def reads_w(self) -> bool:
        """Whether it knows more of the past than the factors tell."""
        noise = self.model.draw(4, Stream(self.like, "reads"))
        s = self.model.factors(noise)[:-1]
        return not torch.equal(self.context(noise.dw, s, noise.past), self.context(0 * noise.dw, s, noise.past))

    @cached_property
    def remembers(self) -> bool:
        """Whether it reads more than the present factors."""
        noise = self.model.draw(2, Stream(self.like, "reads"), "test")
        context = self.context(noise.dw, self.model.factors(noise)[:-1], noise.past, noise.z.new_zeros(1).long())
        return context.shape[-1] > self.factors

    @cached_property
    def lags(self) -> int:
        """How many of the latest rows of the factors it reads, if the problem has no end."""
        return lags_of(self.model, self.factors) if self.remembers else 1

    @cached_property
    def inverse(self) -> Inverse:
        return Inverse(self.model.problem, self.like)

    def context(self, dw: Tensor, s: Tensor, past: Tensor, k: Tensor | None = None) -> Tensor:
        """What it knows of the past (K, B, C), from dw (K, B, m), s (K, B, k) and a scenario's past.

        Row k reads dw before k and s up to k. Given k (1,), only that row is made.
        """
        return s if k is None else s[k]

    @abstractmethod
    def rule(self, context: Tensor, k: slice) -> Rule:
        """Its one decision, for a context (K, B, C) at the steps k. If K is larger, those steps repeat."""

    @property
    def at_once(self) -> int:
        """How many points, which are steps times paths, one rule may serve."""
        return _POINTS

    def rules(self, context: Tensor) -> Iterator[Rule]:
        """For all steps of a context (K, B, C). If that is longer than the model, its steps and times repeat."""
        period, most, done = self.model.steps, max(1, self.at_once // context.shape[1]), 0
        times = self.model.times(context)
        while left := len(context) - done:
            first = done % period
            count = min(left, most // period * period if most >= period else min(most, period - first))
            rule = self.rule(context[done : (done := done + count)], k := slice(first, min(first + count, period)))
            yield rule._replace(
                decide=lambda t, x, s, own, *rows, decide=rule.decide: decide(own.expand_as(t), x, s, *rows),
                inputs=[Shared(times[k]), *rule.inputs],
                key=rule.key and (*self.model.key, *rule.key),
                steps=count,
            )

    def actor(self, context: Tensor) -> Act:
        """The same, to be called for k = 0, 1, ... in turn, by a loop that runs in torch."""
        steps = ((rule, j) for rule in self.rules(context) for j in range(rule.steps))

        def act(k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
            rule, j = next(steps)
            if not rule.key or not rule.is_pure:
                return rule(t, x, s, j)
            rows = [
                Shared(v.rows[j % len(v.rows), None]) if isinstance(v, Shared) else v[j % len(v), None]
                for v in rule.inputs
            ]
            loop = Loop(lambda *given: [rule.decide(*given)], [t[None], x[None], s[None], *rows], 1)
            return self.model.engine.scan(loop, ("decision", *rule.key))[0][0]

        return act

    @abstractmethod
    def at(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Point:
        """At one step before T, for t (B, 1), x (B, d), a context (B, C) and s (B, k)."""

    def values(self, paths: Paths, context: Tensor, steps: list[int]) -> Tensor:
        """v (len(steps), B) along some paths, with their context (N, B, C)."""
        return torch.stack([self.at(k, paths.t[k], paths.x[k], context[k], paths.s[k]).value for k in steps])

    def at_the_end(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        """A control (B, l) for T, where none is taken; p (B, d) is the slope of G."""
        return self.model.admit(t, x, x.new_zeros(len(x), self.model.controls.dim), s)

    def stops(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Tensor:
        """Whether to stop now (B,), for what `at` takes."""
        if not self.model.can_stop:
            return torch.zeros_like(t[:, 0], dtype=torch.bool)
        return self.rule(context[None], slice(k, k + 1))(t, x, s)[:, -1] > 0

    def martingale(self, paths: Paths, context: Tensor) -> Tensor:
        """Σ ΔM: (B,), float64."""
        return paths.x.new_zeros(paths.x.shape[1], dtype=torch.float64)

    def graph(self) -> Decide:
        """The decision at a step that is not known in advance. Raises `RunError` if that cannot be exported."""
        return lambda k, t, x, context, s: self.rule(context[None], k)(t, x, s)  # type: ignore[arg-type]

    @abstractmethod
    def tensors(self) -> dict[str, Tensor]:
        """All that is stored of it, apart from `is_constant`."""


@dataclass(frozen=True)
class Constant(Policy):
    """As near to one control as the limits allow. It knows nothing of its value."""

    control: Tensor  # (l,)
    factor_count: int

    @property
    def like(self) -> Tensor:
        return self.control

    @property
    def factors(self) -> int:
        return self.factor_count

    @property
    def is_constant(self) -> bool:
        return True

    def equals(self, other: Policy) -> bool:
        """Then one play serves both. Under many limits, even a constant is slow to play."""
        return isinstance(other, Constant) and other.model is self.model and torch.equal(other.control, self.control)

    def rule(self, context: Tensor, k: slice) -> Rule:
        def decide(t: Tensor, x: Tensor, s: Tensor, a: Tensor) -> Tensor:
            return pad(self.model.admit(t, x, a.expand(x.shape[0], -1), s), (0, int(self.model.can_stop)))

        return Rule(decide, fixed(self.control), ("constant",))

    def at(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Point:
        unknown = t * torch.nan
        a = self.rule(context[None], slice(k, k + 1))(t, x, s)[:, : len(self.control)]
        return Point(unknown[:, 0], unknown.expand_as(x), unknown.expand(-1, self.model.common_dim), a)

    def tensors(self) -> dict[str, Tensor]:
        return {"control": self.control}


def follow(policy: Policy, noise: Noise) -> tuple[Paths, Tensor]:
    """The paths from the problem's own start, and their context (N, B, C)."""
    s = policy.model.factors(noise)
    context = policy.context(noise.dw, s[:-1], noise.past)
    parts = [
        rollout(policy.model, noise.select(some), s[:, some], policy.rules(context[:, some]))
        for some in (slice(i, i + policy.at_once) for i in range(0, len(noise.z), policy.at_once))
    ]
    return parts[0] if len(parts) == 1 else Paths(*(torch.cat(column, 1) for column in zip(*parts))), context


@torch.no_grad()
def play(policy: Policy, noise: Noise) -> Episode:
    paths, context = follow(policy, noise)
    return Episode(paths, context, paths.total(policy.model), policy.martingale(paths, context))
