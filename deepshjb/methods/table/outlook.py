"""The regression on an `Outlook`, whose forecasts are inputs as they come, and on the plan for those forecasts."""

from typing import Any

import torch
from torch import Tensor

from ...memory.plan import Plan
from ...numerics.ridge import standardisation
from .expectation import Fitted, Regression
from .features import Features
from .grid import Grid

_HEAVY_RIDGES = 0.3, 3.0, 100.0  # to try too, where they leave the plan as it is


class OnOutlook(Regression):
    """Each step keeps its features, since a cycle may be swept many times."""

    def __init__(self, *arguments: Any, plan: Plan | None) -> None:
        super().__init__(*arguments)
        self.plan, self.chosen = plan, dict[int, Features]()
        self.ridges = self.ridges + _HEAVY_RIDGES * bool(plan)

    def inputs(self, k: int, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of a plan's values, the first and the marginal ones."""
        if context.shape[1] == self.s.shape[-1]:
            return super().inputs(k, context)
        turn = torch.eye(context.shape[1]).to(context)
        if self.plan:
            turn[-len(self.plan.nodes) : -1, 1 - len(self.plan.nodes) :] -= torch.eye(len(self.plan.nodes) - 1).to(turn)
        return turn * standardisation(context @ turn)[1], context.mean(0), context.new_zeros(1 + len(turn), 0)

    def fit(self, k: int, values: Tensor) -> Fitted:
        if k not in self.chosen:
            self.chosen[k] = self.features(k)
        return self.fit_on(k, self.chosen[k], values, self._planned(k, self.chosen[k]))

    def _planned(self, k: int, features: Features) -> Tensor | None:
        """The weights (1 + inputs, nodes) that give the plan's values, but for a constant."""
        if not self.plan or not features.project.numel() or len(self.grids[k].axes) > 1:
            return None
        count, z = len(self.plan.nodes), self.grids[k].axes[0][None]
        between = Grid.of([self.plan.nodes]).read(torch.eye(count).to(z), [z], cautious=False).double()
        scale = features.project.diagonal()[-count:, None].double()
        marginal = between.flip(0).cumsum(0).flip(0) * torch.where(scale > 0, 1 / scale, 0)
        return torch.nn.functional.pad(marginal, (0, 0, 1 + len(features.centre) - count, 0))
