"""Policies that no method made: a user's rule, and any policy whose value is borrowed from another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..errors import RunError
from ..model.at_risk import plain_problem
from ..model.noise import Stream
from ..model.rollout import Rule
from .agents import admitted, rule_decision
from .policy import Decide, Point, Policy, follow

VALUE, PRINT = "value.", "rule"  # in the names of stored tensors
_PRINTED = 64  # points, by which a stored rule is known again


@dataclass(frozen=True)
class Followed(Policy):
    """A user's rule(t, x, s), made admissible. It knows nothing of its value."""

    function: Callable[..., Any]
    control: Tensor  # (l,): any, for its dtype and device
    factor_count: int

    @property
    def like(self) -> Tensor:
        return self.control

    @property
    def factors(self) -> int:
        return self.factor_count

    @property
    def needs_torch(self) -> str | None:
        return "the policy is the rule that was given as the start"

    def decide(self, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        model = self.model
        decision = rule_decision(self.function, model)
        k = round(float(t[0, 0]) / model.dt)
        rule = admitted(model, lambda _, *point: decision(k, *point), [], plain_problem(model.problem).state_dim)
        return rule.decide(t, x, s)

    def rule(self, context: Tensor, k: slice) -> Rule:
        return Rule(self.decide, is_pure=False)

    def at(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Point:
        unknown, a = t * torch.nan, self.decide(t, x, s)[:, : len(self.control)]
        return Point(unknown[:, 0], unknown.expand_as(x), unknown.expand(-1, self.model.common_dim), a)

    def graph(self) -> Decide:
        raise RunError("cannot export this policy: it is your own rule, which no method beat.")

    def tensors(self) -> dict[str, Tensor]:
        """Some of its decisions, each beside its (t, x, s). The function itself is not stored."""
        own = replace(self, model=self.model.short)
        t, x, _, s = follow(own, own.model.draw(2, Stream(self.like, "rule"), "test"))[0].points
        points = [torch.cat(v, -1) for v in zip(t, x, s)][:: max(1, len(t) // _PRINTED)]
        return {PRINT: torch.stack([torch.cat([v, self._at_row(v)], -1) for v in points])}

    def _at_row(self, row: Tensor) -> Tensor:
        d = self.model.state_dim
        return self.decide(*row.tensor_split([1, 1 + d, 1 + d + self.factors], -1)[:3])

    def matches(self, stored: Tensor) -> bool:
        """Whether it takes the decisions of `tensors`."""
        stored, first = stored.to(self.like), 1 + self.model.state_dim + self.factors
        found, expected = torch.stack([*map(self._at_row, stored)]), stored[..., first:]
        return bool(((found - expected).abs() <= 1e-4 * expected.abs().amax((0, 1))).all())


@dataclass(frozen=True)
class Valued(Policy):
    """It decides as `plain` does, which reads only (t, x, s). `described` has the v, ∇v and ψ of those decisions."""

    plain: Policy
    described: Policy

    @property
    def like(self) -> Tensor:
        return self.plain.like

    @property
    def factors(self) -> int:
        return self.plain.factors

    @property
    def is_constant(self) -> bool:
        return self.plain.is_constant

    @property
    def needs_torch(self) -> str | None:
        return self.plain.needs_torch

    def rule(self, context: Tensor, k: slice) -> Rule:
        return replace(self.plain, model=self.model).rule(context, k)

    def rules(self, context: Tensor) -> Iterator[Rule]:
        return replace(self.plain, model=self.model).rules(context)

    def at(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Point:
        own = self.described.context(s.new_zeros(1, len(s), self.model.common_dim), s[None], s[None][:0])[0]
        return self.described.at(k, t, x, own, s)._replace(control=self.plain.at(k, t, x, context, s).control)

    def graph(self) -> Decide:
        return self.plain.graph()

    def tensors(self) -> dict[str, Tensor]:
        return self.plain.tensors() | {VALUE + name: v for name, v in self.described.tensors().items()}
