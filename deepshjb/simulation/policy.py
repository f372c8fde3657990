"""What every method's policy offers. The rest of the package knows no more of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..memory.outlook import lags_of
from ..model import Model
from ..model.noise import Noise, Stream
from ..model.observed import Inverse
from ..model.rollout import Act, Paths, rollout

Decide = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]  # (k (1,), t, x, context (B, C), s) -> a
# Where the problem can stop, a has one more column, which is 1 to stop.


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

    @property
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
    def actor(self, context: Tensor) -> Act:
        """The policy on a context (N, B, C), to be called for k = 0, 1, ... in turn."""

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
        return torch.zeros_like(t[:, 0], dtype=torch.bool)

    def martingale(self, paths: Paths, context: Tensor) -> Tensor:
        """Σ ΔM: (B,), float64."""
        return paths.x.new_zeros(paths.x.shape[1], dtype=torch.float64)

    @abstractmethod
    def graph(self) -> Decide:
        """The control, in operations that can be exported. Raises `RunError` if there is no such form."""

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

    def _act(self, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        return self.model.admit(t, x, self.control.expand(x.shape[0], -1), s)

    def actor(self, context: Tensor) -> Act:
        return lambda k, t, x, s: self._act(t, x, s)

    def at(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Point:
        unknown = t * torch.nan
        return Point(unknown[:, 0], unknown.expand_as(x), unknown.expand(-1, self.model.common_dim), self._act(t, x, s))

    def graph(self) -> Decide:
        return lambda k, t, x, context, s: torch.nn.functional.pad(self._act(t, x, s), (0, int(self.model.can_stop)))

    def tensors(self) -> dict[str, Tensor]:
        return {"control": self.control}


def follow(policy: Policy, noise: Noise) -> tuple[Paths, Tensor]:
    """The paths from the problem's own start, and their context (N, B, C)."""
    s = policy.model.factors(noise)
    context = policy.context(noise.dw, s[:-1], noise.past)
    return with_stops(policy, rollout(policy.model, noise, s, policy.actor(context)), context), context


def with_stops(policy: Policy, paths: Paths, context: Tensor) -> Paths:
    if not policy.model.can_stop:
        return paths
    stops = torch.stack([policy.stops(k, t, x, context[k], s) for k, (t, x, _, s) in enumerate(zip(*paths.points))])
    return paths._replace(stopped=stops.cummax(0).values[..., None].to(paths.x.dtype))


@torch.no_grad()
def play(policy: Policy, noise: Noise) -> Episode:
    paths, context = follow(policy, noise)
    return Episode(paths, context, paths.total(policy.model), policy.martingale(paths, context))
