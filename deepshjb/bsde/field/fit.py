"""Move a field's heads towards a target, a few at a time."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...team import Team
from .field import Field
from .heads import Head
from .least_squares import Features, held_out, least_squares, remembered


def by_output(field: Field, terms: Tensor) -> Tensor:
    """The means over (K, B) of terms (K, B, d+m+1+e), summed within each of the `Outputs`: (4,)."""
    return torch.stack([part.sum() for part in terms.mean((0, 1)).split(list(field.sizes))])


@dataclass
class Fit:
    field: Field
    x: Tensor  # (N, B, d)
    context: Tensor  # (N, B, C)
    weight: Tensor  # (N, B): 0 where a point does not count
    target: Tensor  # (N, B, d+m+1+e), in the field's standard units
    now: Tensor  # the same shape: follows the field as it moves
    team: Team
    emphasis: Tensor | None = None  # (N, B): takes the place of `weight` for the outputs `choice`
    trends: bool = True  # see `updates.Prior`

    @cached_property
    def weights(self) -> Tensor:
        """For each output; it broadcasts against `now`."""
        weight, sizes = self.weight[..., None], self.field.sizes
        if self.emphasis is None:
            return weight
        return torch.cat(
            [weight.expand(-1, -1, sum(sizes[:3])), self.emphasis[..., None].expand(-1, -1, sizes.choice)], -1
        )

    def errors(self) -> Tensor:
        """The mean squared error of each of the `Outputs` on the held-out paths: (4,)."""
        held = held_out(self.now.shape[1])
        squares = (self.target[:, held] - self.now[:, held]).square() * self.weights[:, held]
        return self.team.mean(by_output(self.field, squares))

    def refresh(self) -> None:
        field = self.field
        self.now = torch.cat([field.scaled(self.x[k], self.context[k], k) for k in field.blocks(self.context)])

    def hidden_part(self) -> Tensor:
        """What the hidden layers add to `now`."""
        (hidden,), x = self.field.using("hidden"), self.field.units.state(self.x)
        blocks = self.field.blocks(self.context)
        return torch.cat([hidden.finish(x[k], *hidden.prepare(self.context[k], k, hidden.span)) for k in blocks])

    def recentre(self) -> None:
        """Give v the right mean at each time, which a spline in time could only approximate."""
        units, column = self.field.units, self.field.sizes.columns("value").start
        error = self.team.sum(((self.target[..., column] - self.now[..., column]) * self.weight).sum(1, keepdim=True))
        shift = error / self.team.sum(self.weight.sum(1, keepdim=True)).clamp(min=1)
        units.v_mean = units.v_mean + shift * units.of("value")
        self.target = self.target.clone()
        self.target[..., column] -= shift

    def solve(self, *names: str, only: str | None = None, quick: bool = False) -> None:
        """Least squares for those of the named heads that are in use, jointly. They must give the same outputs."""
        if heads := self.field.using(*names):
            span, choice = heads[0].span, self.field.sizes.columns("choice")
            x = self.field.units.state(self.x)

            def compute(k: slice) -> Tensor:
                parts = [head.features(x[k], self.context[k], k, self.now[k]) for head in heads]
                return torch.cat(parts, -1) if parts[1:] else parts[0]

            features = remembered(compute, self.weight.numel())
            if only:
                self._solve(heads, features, self.field.sizes.columns(only), self.weight, quick)
            elif self.emphasis is None or span.stop <= choice.start:
                self._solve(heads, features, span, self.weight, quick)
            else:
                self._solve(heads, features, slice(span.start, choice.start), self.weight, quick)
                self._solve(heads, features, choice, self.emphasis, quick)

    def _solve(self, heads: list[Head], features: Features, span: slice, weight: Tensor, quick: bool) -> None:
        first = heads[0]
        groups, offset = first.weight.shape[1], first.span.start
        residual = (self.target[..., span] - self.now[..., span]).unflatten(-1, (-1, groups)).permute(0, 3, 1, 2)
        columns = (self.field.sizes.columns(name) for name in self.field.sizes._fields)
        parts = [n // groups for c in columns if (n := min(c.stop, span.stop) - max(c.start, span.start)) > 0]
        problem = first.basis, features, residual.contiguous(), weight, parts, self.team
        tiers = [tier for head in heads for tier in head.tiers()]
        update, change = least_squares(*problem, tiers=tiers, smooth=first.smooth, quick=quick, trends=self.trends)
        for head, own in zip(heads, update.split([head.weight.shape[2] for head in heads], 2)):
            head.weight[..., (span.start - offset) // groups : (span.stop - offset) // groups] += own
        self.now[..., span] += change.permute(0, 2, 3, 1).flatten(2)
