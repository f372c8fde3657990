"""The regression on rolling forecasts, which are its inputs as they come, and on the plan for those forecasts."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...memory.plan import Plan
from ...numerics.ridge import ridge, standardisation
from .expectation import Fitted, Regression
from .features import Features
from .replanning import weights_of

_RIDGE, _HINGES = 0.3, 24  # of the correction to a plan. One year of prices supports no more
_CLEARLY = 0.5  # a regression that does without the plan must have at most this share of its error


class OnForecasts(Regression):
    """Each step keeps its features, since a cycle may be swept many times."""

    def __init__(self, *arguments: Any, plan: Plan | None) -> None:
        super().__init__(*arguments)
        self.plan = plan
        self.chosen = dict[int, Features]()
        self.correcting = dict[int, Features]()
        self.between: dict[int, Tensor] = {}  # see `weights_of`

    def inputs(self, k: int, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of a plan's values, the first and the marginal ones."""
        if context.shape[1] == self.s.shape[-1]:
            return super().inputs(k, context)
        turn = torch.eye(context.shape[1]).to(context)
        count = len(self.plan.nodes) if self.plan else 1
        turn[:, len(turn) - count + 1 :] = turn[:, -count:].diff(dim=1)
        return turn * standardisation(context @ turn)[1], context.mean(0), context.new_zeros(1 + len(turn), 0)

    def fit(self, k: int, values: Tensor) -> Fitted:
        if k not in self.chosen:
            self.chosen[k] = self.features(k)
        free = self.fit_on(k, self.chosen[k], values)
        if not self.plan or (len(self.grids[k].axes) > 1) == self.plan.is_additive or not free.features.project.numel():
            return free
        context, held = self.context[k], slice(self.trained, None)
        # Calm and wild times count alike, since the best decisions are much the same in both.
        spread = context[:, self.s.shape[-1] : -len(self.plan.nodes)].square().mean(1, keepdim=True).sqrt()
        weight = (1.5 * spread.mean() / (spread + spread.mean() / 2)).nan_to_num(1.0)
        planned = self._corrected(k, self.plan, values, weight)._replace(loadings=0 * free.loadings[:, :1])
        ours, theirs = (
            ((v.features(context[held]) @ v.weights.to(values) - values[held]).diff(dim=1) * weight[held])
            .square()
            .sum()
            for v in (planned, free)
        )
        return free if theirs < _CLEARLY * ours else planned

    def _corrected(self, k: int, plan: Plan, values: Tensor, weight: Tensor) -> Fitted:
        """The plan's values, and a regression of what they miss, with weights (B, 1) for the samples.

        It reads only differences, so that it learns nothing of the level that prices had in the training part.
        """
        context, count, own = self.context[k], len(plan.nodes), slice(self.trained)
        if k not in self.correcting:
            eye = torch.eye(context.shape[1]).to(context)
            turn = torch.cat([eye[:, self.s.shape[-1] : -count], eye[:, -count:].diff(n=2, dim=1)], 1)
            project = turn * standardisation(context[own] @ turn)[1]
            centre = context[own].mean(0)
            u, hinges = (context[own] - centre) @ project, self.stream.normal(turn.shape[1], _HINGES)
            hinges = hinges / (u @ hinges).std(0).clamp(min=1e-30)
            bias = -(u[self.stream.integers(len(u), _HINGES)] * hinges.T).sum(1)
            project = torch.cat([eye[:, -count:], project], 1)
            none = context.new_zeros(1 + count + turn.shape[1], 0)
            self.correcting[k] = Features(project, centre, none, pad(hinges, (0, 0, count, 0)), bias)
            self.between[k] = weights_of(plan, k, self.grids[k], self.usual_factors[k])
        features, between = self.correcting[k], self.between[k]
        one, _, rest = features(context[own]).tensor_split([1, 1 + count], 1)
        missed = values[own] - context[own, -count:] @ between
        level = missed.mean()
        solved = ridge(torch.cat([one, rest], 1) * weight[own], (missed - level) * weight[own], _RIDGE)
        constant = solved[:1] + level + features.centre[-count:] @ between
        return Fitted(features, torch.cat([constant, between, solved[1:]]), values[:0])
