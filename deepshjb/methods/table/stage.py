"""One step of the table: the continuation value C(z, h) = E[v one step later], at the post-decision state z."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...model import Model
from ...simulation.structure import post_decision
from .features import Features
from .grid import Grid, rows_of


class Stage(NamedTuple):
    """Where the noise is additive, z is the next state after a step without news. Otherwise it is (x, a)."""

    grid: Grid
    usual_factors: Tensor  # (k,): the next factors in such a step
    features: Features
    weights: Tensor  # (F, nodes): C − level
    level: Tensor  # (): kept apart, so that the table keeps the digits of small differences
    loadings: Tensor  # (J, at most F, nodes): of the next value on each of the `surprises`
    bends: Tensor  # (D or 0, nodes): see `Grid.bends`

    def table(self, context: Tensor) -> Tensor:
        """C − level on the nodes: (B, nodes), or (1, nodes) if the context (B, C) tells nothing."""
        return self.features(context) @ self.weights if self.weights.shape[0] > 1 else self.weights

    def surprise(self, context: Tensor, surprises: Tensor) -> Tensor:
        """The next value less C on the nodes (B, nodes), as far as the `surprises` (B, J or more) explain it."""
        return self.terms(context, surprises) @ self.loadings.flatten(0, 1)

    def terms(self, context: Tensor, surprises: Tensor) -> Tensor:
        """What the loadings multiply: (B, J·width)."""
        count, width = self.loadings.shape[:2]
        return (surprises[:, :count, None] * self.features(context)[:, None, :width]).flatten(1)


class Choice(NamedTuple):
    """The choice of a control at R contexts and n states each. An axis of length 1 is shared.

    Controls have the shape (R or 1, n, c, l), for c candidates.
    """

    model: Model
    stage: Stage
    t: Tensor  # (1,)
    x: Tensor  # (R or 1, n, d)
    s: Tensor  # (R, k)
    table: Tensor  # (R or 1, nodes)
    step_reads_s: bool = True
    limits_read_s: bool = True

    def arguments(self, a: Tensor, *, reads_s: bool = True) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """(t, x, a, s) with the same leading axes, which have all R rows only where they must."""
        s = self.s if reads_s else self.s[:1]
        rows = rows_of(s, a, self.x)
        lead = rows, self.x.shape[1], a.shape[2], -1
        return self.t.expand(lead), self.x[:, :, None].expand(lead), a.expand(lead), s[:, None, None].expand(lead)

    def admit(self, a: Tensor) -> Tensor:
        return self.model.admit(*self.arguments(a, reads_s=self.limits_read_s))

    def after(self, a: Tensor, points: tuple[Tensor, ...] | None = None) -> Sequence[Tensor]:
        """The coordinates of z, each (R or 1, n, c or 1). `points` are a's `arguments`, if they are at hand."""
        if len(self.stage.grid.axes) > self.model.state_dim:
            return [*self.x[:, :, None].unbind(-1), *a.unbind(-1)]
        if points is None or (not self.step_reads_s and a.shape[0] == 1):
            points = self.arguments(a, reads_s=self.step_reads_s)
        t, x, a, s = points
        return post_decision(self.model, t, x, a, s, self.stage.usual_factors).unbind(-1)

    def worth(self, a: Tensor) -> Tensor:
        """f dt + C − level: (R, n, c), and −inf where that is not a number."""
        points = self.arguments(a)
        total = self.model.running_reward(*points) + self.stage.grid.read(
            self.table, self.after(a, points), self.stage.bends
        )
        return total.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
