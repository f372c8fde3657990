"""The sweep where the only choice is when to stop: Longstaff and Schwartz's regression, on learned features."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ....clock import keep_time
from ....engine import Loop, gradients
from ....memory.recall import Recall
from ....model import Model
from ....model.noise import Noise, Stream
from ....model.rollout import Paths, Rule, hold
from ....numerics.ridge import ridge, standardisation
from ....simulation.policy import Decide, Point
from ..expectation import Regression
from ..features import Features, surprises
from ..grid import Grid
from ..policy import or_stopping
from ..stage import Stage
from ..stored import NodelessPolicy, pack

_RATE = 0.01  # of Adam, on the hinges
_BATCH, _SAMPLE = 1024, 8192  # paths for a gradient step, and for the weights that it starts from
_FIRST = 4  # times the usual gradient steps, where no later time has hinges to start from


def seen_by(model: Model, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Tensor:
    """The regression's context: the policy's own, the state, and what stopping pays."""
    return torch.cat([context, x, model.stopping_reward(t, x, s).nan_to_num(0.0, 0.0, 0.0)[..., None]], -1)


@dataclass(frozen=True)
class StoppingPolicy(NodelessPolicy):
    """A stage has one node. Its `level` is the least that going on has ever earned, below which no fit is believed."""

    def rule(self, context: Tensor, k: slice) -> Rule:
        return Rule(
            lambda t, x, s, context, *rows: self._decide(self._stack.stage(*rows), t, x, context, s),
            [context, *self._stack.inputs(k)],
            ("stopping", self._stack.nested),
        )

    def _decide(self, stage: Stage, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Tensor:
        return (self.model.stopping_reward(t, x, s) > self.going_on(stage, t, x, context, s))[:, None].to(t)

    def going_on(self, stage: Stage, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Tensor:
        """What it is worth not to stop now: (B,)."""
        later = stage.table(seen_by(self.model, t, x, context, s))[:, 0].maximum(stage.level)
        return self.model.running_reward(t, x, t[:, :0], s) + later

    def value(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Tensor:
        if k == self.model.steps:
            return self.model.terminal_reward(x, s)

        def best(t: Tensor, x: Tensor, context: Tensor, s: Tensor, *rows: Tensor) -> list[Tensor]:
            return [
                self.model.stopping_reward(t, x, s).maximum(self.going_on(self._stack.stage(*rows), t, x, context, s))
            ]

        loop = Loop(best, [t[None], x[None], context[None], s[None], *self._stack.inputs(slice(k, k + 1))], 1)
        return self.model.engine.scan(loop, ("stopping value", self._stack.nested, *self.model.key))[0][0]

    def at(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Point:
        model, stage = self.model, self.stages[k]
        with torch.enable_grad():
            value = self.going_on(stage, t, moving := x.clone().requires_grad_(), context, s)
            (p,) = gradients(value.sum(), [moving])
        seen, psi = seen_by(model, t, x, context, s), [t[:, :0]]
        for unit in torch.eye(model.common_dim, len(stage.loadings)).to(x):  # the loading on ΔW is p·σ + ψ
            moved = model.shock_of(t, x, t[:, :0], s, unit[: model.common_dim] * model.dt**0.5)
            psi.append((stage.surprise(seen, unit.expand(len(x), -1)) - (p * moved).sum(-1, True)) / model.dt**0.5)
        return or_stopping(model, Point(value.detach(), p, torch.cat(psi, -1), t[:, :0]), t, x, s)

    def increments(self, paths: Paths, context: Tensor) -> Tensor:
        """The fitted martingale's: (N, B)."""
        seen = seen_by(self.model, paths.t, paths.x[:-1], context, paths.s[:-1])
        news, engine = surprises(paths.dw, paths.dw_private, self.model.dt), self.model.engine
        return torch.stack([_surprise(v, v.features.on(engine, now), z) for v, now, z in zip(self.stages, seen, news)])

    def martingale(self, paths: Paths, context: Tensor) -> Tensor:
        return (self.increments(paths, context) * paths.running).sum(0, dtype=torch.float64)

    def graph(self) -> Decide:
        stack = self._stack
        return lambda k, t, x, context, s: self._decide(stack.at(k), t, x, context, s)

    def tensors(self) -> dict[str, Tensor]:
        return pack(self.stages, None, self.recall)


def _surprise(stage: Stage, phi: Tensor, news: Tensor) -> Tensor:
    """`Stage.surprise` on its one node (B,), from the features (B, F)."""
    count, width, _ = stage.loadings.shape
    return (phi[:, :width] @ stage.loadings[..., 0].T * news[:, :count]).sum(1)


class _WithState(Regression):
    """The last columns of its context are inputs as they are."""

    def inputs(self, k: int, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        own, rest = context.tensor_split([-self.model.state_dim - 1], 1)
        project, centre, ranked = super().inputs(k, own) if own.shape[1] else (own[:0], own[0], own[:1])
        mean, scale = standardisation(rest)
        ranked = torch.nn.functional.pad(ranked[:, : ranked.shape[1] * (ranked.shape[1] > 1)], (0, 0, 0, len(scale)))
        return torch.block_diag(project, scale.diag()), torch.cat([centre, mean]), ranked


def stopping_sweep(
    model: Model, recall: Recall, noise: Noise, hinges: int, steps: int, stream: Stream
) -> StoppingPolicy:
    """Regress what each path goes on to earn, less the martingale so far, which takes out most of its noise."""
    paths = hold(model, noise.z.new_zeros(0), noise)
    t, x, _, s = paths.points
    running = model.running_reward(*paths.points)
    drawn = model.drawn_reward(*paths.points, paths.news)
    seen = seen_by(model, t, x, recall.context(noise.dw, s, noise.past), s)
    paid = model.stopping_reward(t, x, s)
    regression = _WithState(model, noise, paths.s, seen, hinges, stream)
    news = surprises(*noise[1:3], model.dt)
    earned = steady = model.terminal_reward(paths.x[-1], paths.s[-1])
    stages = list[Stage]()
    for k in reversed(range(model.steps)):
        keep_time()
        later = stages[-1].features if stages else None
        some = slice(regression.trained)
        earned, steady = earned + drawn[k], steady + drawn[k]
        features = trained(regression.features(k), later, seen[k, some], steady[some], steps, stream)
        _, weights, loadings = regression.fit_on(k, features, steady[:, None] - steady.mean())
        weights, none = weights.to(x), x.new_zeros(0, 1)
        weights[0] += steady.mean()
        stages.append(stage := Stage(Grid.of([]), none[:, 0], features, weights, earned.min(), loadings.to(x), none))
        phi = features.on(model.engine, seen[k])
        stops = paid[k] > running[k] + (phi @ weights)[:, 0].maximum(stage.level)
        steady = torch.where(stops, paid[k], running[k] + steady - _surprise(stage, phi, news[k]))
        earned = torch.where(stops, paid[k], running[k] + earned)
    return StoppingPolicy(model, stages[::-1], recall)


def trained(
    features: Features,
    later: Features | None,
    context: Tensor,
    target: Tensor,
    steps: int,
    stream: Stream,
) -> Features:
    """Fit φ·out to a target (B,) on a context (B, C). It starts from the `later` step's hinges."""
    is_new = later is None or later.weight.shape != features.weight.shape
    if later is not None and not is_new:
        features = features._replace(weight=later.weight, bias=later.bias)
    if not (steps and features.bias.numel() and target.std() > 0):
        return features
    v, target = features.inputs(context), (target - target.mean()) / target.std()
    out = ridge(features(context[:_SAMPLE]), target[:_SAMPLE, None], 1e-3)
    weights = [one.clone().requires_grad_() for one in (features.weight, features.bias, out)]
    steps = steps * _FIRST**is_new
    mean, square = ([torch.zeros_like(one) for one in weights] for _ in range(2))
    for step in range(steps):
        rows, (weight, bias, out) = stream.integers(len(v), _BATCH), weights
        with torch.enable_grad():
            phi = torch.cat([v.new_ones(_BATCH, 1), v[rows], torch.addmm(bias, v[rows], weight).relu()], 1)
            slopes = torch.autograd.grad(((phi @ out)[:, 0] - target[rows]).square().mean(), weights)
        now = _RATE * (1 if is_new else 0.5) * min(1 - step / steps, 0.1 + step / 10)
        for one, slope, first, second in zip(weights, slopes, mean, square):  # Adam; torch's takes seconds to import
            first.lerp_(slope, max(0.1, 1 / (1 + step)))
            second.lerp_(slope.square(), max(0.01, 1 / (1 + step)))
            one -= now * first / (second.sqrt() + 1e-9) / (len(one) ** 0.5 / 3 if one is not bias else 1)
    return features._replace(weight=weights[0].detach(), bias=weights[1].detach())
