"""Policy evaluation: fit the field to one pool, by least squares for the heads and descent for the rest."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..networks.field import Field
from ..simulation.rollout import time_blocks
from .least_squares import fit_head
from .pool import Pool
from .team import Team


def outputs_on(field: Field, pool: Pool) -> Tensor:
    """The field along the pool, in standard units: (N, B, d+m+1)."""
    x, context = pool.paths.x, pool.context
    width = field.context_dim + field.d + field.from_state.out_features
    return torch.cat([field.scaled(x[k], context[k], k) for k in time_blocks(*pool.weight.shape, width, x)])


@dataclass
class Fit:
    """`now` follows the field as its heads move towards `target`; both are (N, B, d+m+1)."""

    field: Field
    pool: Pool
    target: Tensor
    now: Tensor
    team: Team

    def errors(self) -> Tensor:
        """Mean squared errors of p, ψ and v on the held-out paths: (3,)."""
        held = slice(3 * self.now.shape[1] // 4, None)
        squares = ((self.target - self.now)[:, held].square() * self.pool.weight[:, held, None]).mean((0, 1))
        return self.team.mean(torch.stack([part.sum() for part in squares.split([self.field.d, self.field.m, 1])]))

    def refresh(self) -> None:
        self.now = outputs_on(self.field, self.pool)

    def linear(self) -> None:
        x, context = self.pool.paths.x, self.pool.context
        self._local("linear", self.field.local_outputs, lambda k: self.field.linear_features(x[k], context[k]))

    def spline(self) -> None:
        self._local("spline", 1, lambda k: self.field.spline_features(self.pool.paths.x[k]))

    def dense(self) -> None:
        field, pool = self.field, self.pool
        self.now += fit_head(
            field.dense,
            lambda k: field.dense_features(pool.paths.x[k], pool.context[k], k),
            (self.target - self.now)[:, None],
            pool.weight,
            [n for n in (field.d, field.m, 1) if n],
            self.team,
        )[:, 0]

    def quadratic(self, before: Tensor) -> None:
        """Fit v's own head. Its features read p and ψ, which were `before` when v was last brought up to date."""
        field, x, context = self.field, self.pool.paths.x, self.pool.context

        def features(k: slice) -> Tensor:
            return field.quadratic_features(x[k], context[k], self.now[k])

        for k in time_blocks(*self.pool.weight.shape, 10 * field.d + 50, x):
            change = features(k) - field.quadratic_features(x[k], context[k], before[k])
            self.now[k, :, -1:] += change[:, 0] @ field.quadratic(k)[:, 0]
        residual = (self.target - self.now)[:, None, :, -1:]
        self.now[..., -1:] += fit_head(field.quadratic, features, residual, self.pool.weight, [1], self.team)[:, 0]

    def _local(self, name: str, outputs: int, features: Callable[[slice], Tensor]) -> None:
        span = outputs * self.field.d
        residual = (self.target - self.now)[..., :span].unflatten(-1, (outputs, -1)).permute(0, 3, 1, 2)
        parts = [1, outputs - 1] if outputs > 1 else [1]
        head = getattr(self.field, name)
        change = fit_head(head, features, residual, self.pool.weight, parts, self.team, smooth=name == "spline")
        self.now[..., :span] += change.permute(0, 2, 3, 1).flatten(2)
