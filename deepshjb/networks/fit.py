"""Move a field's heads towards a target, one head at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..team import Team
from .field import Field
from .head import Head, time_blocks
from .least_squares import fit_head


def by_part(field: Field, terms: Tensor) -> Tensor:
    """The means over (K, B) of terms (K, B, d+m+1), summed within p, ψ and v: (3,)."""
    return torch.stack([part.sum() for part in terms.mean((0, 1)).split([field.d, field.m, 1])])


@dataclass
class Fit:
    field: Field
    x: Tensor  # (N+1, B, d)
    context: Tensor  # (N, B, C)
    weight: Tensor  # (N, B): 1 where a point counts
    target: Tensor  # (N, B, d+m+1), in the field's standard units
    now: Tensor  # the same shape: follows the field as it moves
    team: Team

    def errors(self) -> Tensor:
        """The mean squared errors of p, ψ and v on the held-out paths: (3,)."""
        held = slice(3 * self.now.shape[1] // 4, None)
        squares = (self.target[:, held] - self.now[:, held]).square() * self.weight[:, held, None]
        return self.team.mean(by_part(self.field, squares))

    def refresh(self) -> None:
        field = self.field
        blocks = time_blocks(
            len(self.weight), self.x.shape[1], field.context_dim + field.d + len(field.readout), self.x
        )
        self.now = torch.cat([field.scaled(self.x[k], self.context[k], k) for k in blocks])

    def recentre(self) -> None:
        """Give v the right mean at each time, which a spline in time could only approximate."""
        error = self.team.sum(((self.target[..., -1] - self.now[..., -1]) * self.weight).sum(1, keepdim=True))
        shift = error / self.team.sum(self.weight.sum(1, keepdim=True)).clamp(min=1)
        self.field.v_mean = self.field.v_mean + shift * self.field.out_scale[-1]
        self.target = self.target - torch.nn.functional.pad(shift[..., None], (self.target.shape[-1] - 1, 0))

    def linear(self) -> None:
        self._local(self.field.linear, lambda k: self.field.linear_features(self.x[k], self.context[k]))

    def spline(self) -> None:
        self._local(self.field.spline, lambda k: self.field.spline_features(self.x[k]), smooth=True)

    def dense(self) -> None:
        field = self.field
        self.now += fit_head(
            field.dense,
            lambda k: field.dense_features(self.x[k], self.context[k], k),
            (self.target - self.now)[:, None],
            self.weight,
            [n for n in (field.d, field.m, 1) if n],
            self.team,
        )[:, 0]

    def quadratic(self) -> None:
        """Fit v's own head. Its features read p and ψ, so it goes last."""
        self.now[..., -1:] += fit_head(
            self.field.quadratic,
            lambda k: self.field.quadratic_features(self.x[k], self.context[k], self.now[k]),
            (self.target[..., -1:] - self.now[..., -1:])[:, None],
            self.weight,
            [1],
            self.team,
            quick=not self.field.deep,
        )[:, 0]

    def _local(self, head: Head, features: Callable[[slice], Tensor], *, smooth: bool = False) -> None:
        outputs = head.weight.shape[-1]
        span = outputs * self.field.d
        residual = (self.target - self.now)[..., :span].unflatten(-1, (outputs, -1)).permute(0, 3, 1, 2)
        parts = [1, outputs - 1] if outputs > 1 else [1]
        change = fit_head(
            head,
            features,
            residual.contiguous(),
            self.weight,
            parts,
            self.team,
            smooth=smooth,
            quick=not self.field.deep,
        )
        self.now[..., :span] += change.permute(0, 2, 3, 1).flatten(2)
