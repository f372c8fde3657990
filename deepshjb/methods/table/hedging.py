"""The sweep for a quadratic hedge (Föllmer and Sondermann), by regression as in Potters, Bouchaud and Sestovic.

With a step x' = r·x + gains·a + carry, and G quadratic, v = top(h) − c·(x − H(h))² needs no nodes in x. If the gains
have no drift, one regression of the next H on φ and φ·gains gives both H and the best control.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...clock import keep_time
from ...engine import gradients
from ...memory.recall import Recall
from ...model import Model, News
from ...model.noise import Noise, Stream
from ...model.rollout import Paths, Rule
from ...numerics.ridge import ridge
from ...simulation.policy import Decide, Point, Policy
from .expectation import Regression
from .grid import Grid
from .hinges import aimed, trained
from .stage import Stage
from .stored import Stack, pack

_RATE, _RIDGE = 0.04, 1e-5
_VALUE_PATHS = 2048  # for top and ψ, which the policy never reads
_EXACT = 1e-3  # of a quantity's spread: what counts as rounding


class Step(NamedTuple):
    growth: Tensor  # (): r
    gains: Tensor  # (B, l)
    carry: Tensor  # (B,)


def step_of(model: Model, paths: Paths, k: int) -> Step:
    t, x, a, s = (v[k] for v in paths.points)
    news = News(*(v[k] for v in paths.news))
    carry = model.step(t, 0 * x, 0 * a, s, news)
    gains = [model.step(t, 0 * x, unit.expand_as(a), s, news) - carry for unit in torch.eye(a.shape[1]).to(a)]
    far = 1 + carry.abs().max()  # so that the difference keeps its digits
    return Step((model.step(t, far + 0 * x, 0 * a, s, news) - carry).median() / far, torch.cat(gains, 1), carry[:, 0])


@torch.enable_grad()
def _slope(model: Model, x: Tensor, s: Tensor) -> Tensor:
    return gradients(model.terminal_reward(x := x.clone().requires_grad_(), s).sum(), [x])[0][:, 0]


def curvature_of(model: Model, paths: Paths) -> Tensor | None:
    """c of G, if paths under varied controls show the form above."""
    x, s = paths.x[-1], paths.s[-1]
    slope, width = _slope(model, x, s), x.std() + 1e-3 * x.abs().mean()
    bends = torch.cat([(slope - _slope(model, x + n * width, s)) / (2 * n * width) for n in (-8, 1, 8)])
    c = bends.median()
    if not (c > 0 and ((bends - c).abs() <= _EXACT * c).all()) or model.running_reward(*paths.points).any():
        return None
    for k in range(model.steps):
        growth, gains, carry = step_of(model, paths, k)
        error = growth * paths.x[k, :, 0] + (gains * paths.a[k]).sum(1) + carry - paths.x[k + 1, :, 0]
        if not (growth > 0 and (gains.std(0) > 0).all() and error.abs().max() <= _EXACT * width / model.steps):
            return None
    return c


def squared_sharpe_ratio(model: Model, paths: Paths, regression: Regression) -> float:
    """Of the best use of the gains over the horizon. A control that reads x could lower the error by this share."""
    ratios = []
    for k in torch.linspace(0, model.steps - 1, min(model.steps, 8)).round().long().tolist():
        gains = _whitened(step_of(model, paths, k).gains)[0]
        features, weights, _ = regression.fit(k, gains)
        ratios.append((features(regression.context[k]) @ weights.to(gains)).square().sum(1).mean())
    return model.steps * float(torch.stack(ratios).mean())


def _whitened(gains: Tensor) -> tuple[Tensor, Tensor]:
    """gains·M with unit second moments, and M (l, l). A mix of gains that is always 0 gets no weight."""
    size = gains.double().square().mean(0).sqrt().clamp(min=1e-300)
    values, vectors = torch.linalg.eigh((gains / size).T @ (gains / size) / len(gains))
    turn = (vectors * torch.where(values > 1e-6, values.rsqrt(), 0) / size[:, None]).to(gains)
    return gains @ turn, turn


@dataclass(frozen=True)
class HedgingPolicy(Policy):
    """A stage's columns are H, top and the control. Its `level` is c."""

    stages: list[Stage]
    recall: Recall

    @property
    def like(self) -> Tensor:
        return self.recall.mean

    @property
    def factors(self) -> int:
        return len(self.like)

    @property
    def may_jump(self) -> bool:
        return False

    def context(self, dw: Tensor, s: Tensor, past: Tensor, k: Tensor | None = None) -> Tensor:
        return self.recall.context(dw, s, past, k)

    @cached_property
    def _stack(self) -> Stack:
        return Stack(self.stages)

    def rule(self, context: Tensor, k: slice) -> Rule:
        return Rule(
            lambda t, x, s, context, *rows: self._decide(self._stack.stage(*rows), context),
            [context, *self._stack.inputs(k)],
            ("hedging", self._stack.nested),
        )

    def wanted(self, stage: Stage, context: Tensor) -> Tensor:
        """The control (B, l) before its projection."""
        return stage.features(context) @ stage.weights[:, 2:]

    def _decide(self, stage: Stage, context: Tensor) -> Tensor:
        return self.model.controls.project(self.wanted(stage, context))

    def at(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Point:
        model, stage = self.model, self.stages[k]
        phi = stage.features(context)
        (fair, top), control = (phi @ stage.weights[:, :2]).split(1, 1), self._decide(stage, context)
        p = -2 * stage.level * (x - fair)
        of_fair, of_top = (phi[:, : stage.loadings.shape[1]] @ stage.loadings[: model.common_dim]).permute(2, 1, 0)
        value = top + p * (x - fair) / 2
        return Point(value[:, 0], p, (of_top - p * of_fair) / model.dt**0.5, control)

    def graph(self) -> Decide:
        stack = self._stack
        return lambda k, t, x, context, s: self._decide(stack.at(k), context)

    def tensors(self) -> dict[str, Tensor]:
        return pack(self.stages, None, self.recall)


def hedging_sweep(
    model: Model, recall: Recall, noise: Noise, paths: Paths, c: Tensor, hinges: int, steps: int, stream: Stream
) -> HedgingPolicy:
    """`paths` may follow any control, and c is the curvature of G."""
    context, few, s = recall.context(noise.dw, paths.s[:-1], noise.past), slice(_VALUE_PATHS), paths.s[-1]
    regression = Regression(model, noise.select(few), paths.s[:, few], context[:, few], hinges, stream)
    fair = paths.x[-1, :, 0] + _slope(model, paths.x[-1], s) / (2 * c)
    top, stages, later = model.terminal_reward(fair[few, None], s[few]), list[Stage](), None
    for k in reversed(range(model.steps)):
        keep_time()
        growth, gains, carry = step_of(model, paths, k)
        owed, gains, c = (fair - carry) / growth, gains / growth, c * growth**2
        white, turn = _whitened(gains)
        terms, mean = torch.nn.functional.pad(white, (1, 0), value=1.0), owed.mean()
        later = trained(regression.features(k), later, context[k], terms, owed, steps, _RATE, stream)
        features = aimed(later, context[k], owed, 12 + hinges // 4)
        design = (terms[:, :, None] * (phi := features(context[k]))[:, None]).flatten(1)
        solved = ridge(design, (owed - mean)[:, None], _RIDGE).view(-1, phi.shape[1]).T
        solved[0, 0] += mean
        fair, holding = phi @ solved[:, 0], solved[:, 1:] @ turn.T
        missed = (owed - fair)[few] - (model.controls.project(phi[few] @ holding) * gains[few]).sum(1)
        _, weights, loadings = regression.fit_on(k, features, torch.stack([owed[few] - mean, top - c * missed**2], 1))
        weights, none = torch.cat([solved[:, :1], weights[:, 1:].to(phi), holding], 1), phi.new_zeros(0, 1)
        top = phi[few] @ weights[:, 1]
        stages.append(Stage(Grid.of([]), none[:, 0], features, weights, c, loadings.to(phi), none))
    return HedgingPolicy(model, stages[::-1], recall)
