"""Gradient steps on the reward itself. The gradient is Σ ∂H/∂a·∂a/∂θ, with the adjoint of the linear BSDE as p."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...bsde.field.field import Field
from ...clock import is_late
from ...engine import Input, Loop, Shared, fixed, gradients
from ...model import Model, News
from ...model.at_risk import AtRisk
from ...model.layer import Layer
from ...model.noise import Noise, Stream
from ...model.rollout import news_of
from ...numerics.own import trainable
from ...numerics.replay import Replay
from ...numerics.soap import Soap
from ...team import Team
from .gates import forced, gate_loss
from .network import PolicyNetwork, PreparedNetwork

_WARM_UP = 10  # steps
_COOLING = 60  # steps, over which the schedule's first changes take place
_NOISE, _PULL, _NEAR = 0.4, 0.05, 0.3  # at the start, and see `Trainer.step`
_AVERAGED = 0.08  # of all steps so far: those whose weights make the policy
_JITTER, _MOST_PATHS = 0.4, 2  # see `Pace`: its `jitter` at the start, and the most that caution enlarges a batch
_CLIPPED = 2  # times the usual size of a gradient


class Pace(NamedTuple):
    """Powers of the step's number, so that a run can end at any time."""

    rate: float
    noise: float
    pull: float
    paths: float  # times the first batch
    jitter: float  # of the gain: what the gradient's noise may cost the last weights

    @classmethod
    def at(cls, step: int, caution: float) -> "Pace":
        """With a `caution` above 1, the steps are smaller and the batches larger."""
        age, warm = 1 + step / _COOLING, min(1, (step + 1) / _WARM_UP)
        rate, noise, paths = warm * age**-0.75 / caution, _NOISE * age**-1.25 / caution, age**0.6
        return cls(rate, noise, _PULL * age**-2, paths * min(caution**0.5, _MOST_PATHS), _JITTER * age**-2)


class Batch(NamedTuple):
    noise: Noise
    s: Tensor  # (N+1, B, k)
    context: Tensor  # (N, B, C)
    start: Tensor | None = None  # (B, d), if not the problem's own

    def twinned(self) -> "Batch":
        """With the first half of the paths in the place of the second, too."""
        index = torch.arange(len(self.noise.z) // 2, device=self.s.device).repeat(2)
        start = None if self.start is None else self.start[index]
        return Batch(self.noise.select(index), self.s[:, index], self.context[:, index], start)


class Gradient(NamedTuple):
    weights: list[Tensor]
    force: Tensor  # the usual size of the gradient in one control
    adjoint: Tensor  # (N, d): the mean of that in the state after each step
    reward: Tensor


@dataclass(frozen=True)
class Trainer:
    model: Model
    layer: Layer
    field: Field  # for its memory
    rate: float
    caution: float
    takes_risks: bool  # the control changes how the noise moves the state
    paths: Callable[[int], int]  # of the batch, at a step
    team: Team
    skipped: int  # steps of the schedule, by a warm start
    key: tuple  # see `Engine`

    def batch(self, paths: int, stream: Stream) -> Batch:
        s = self.model.factors(noise := self.model.source.draw_pairs(paths, stream))
        return Batch(noise, s, self.field.context(noise.dw, s[:-1], noise.past))

    @property
    def acting(self) -> int:
        """The steps on which the weights act."""
        return self.model.steps

    def pieces(self, prepared: PreparedNetwork) -> list[tuple[slice, PreparedNetwork]]:
        """The steps, with the network that acts on them."""
        return [(slice(0, self.model.steps), prepared)]

    def went_through(self, states: Tensor) -> None:
        """Those (n+1, B, d) of the first piece. Each batch starts afresh."""

    def step(self, prepared: PreparedNetwork, x: Tensor, t: Tensor, s: Tensor, *given: Tensor) -> tuple[Tensor, ...]:
        """The next state, the step's reward, and what else the loss counts.

        A control on a limit gets no gradient, and would stay there. So the anchors get noise, the `jitter`, and those
        beyond a limit pay a `penalty`. The derivatives in `push` and `nudge`, which are 0, are those in a and in x.
        """
        model = self.model
        t = t.expand(len(x), 1)
        news = News(*given[:3])
        scale = self.layer.unit
        jitter, push, nudge, adjoint, weight, penalty = given[3:9]
        anchor = (now := prepared.at(*given[9:])).anchor(x, now.outputs(x) + jitter)
        a = self.layer(t, x, anchor, s) + push
        beyond = (anchor - a.detach()) / scale
        # Only its derivative matters, which is that of Huber's loss.
        loss = (beyond * beyond.detach().clamp(-_NEAR, _NEAR)).sum(-1) * (penalty / _NEAR)
        if self.takes_risks:  # the BSDE's p·shock has mean zero, and carries most of the gradient's noise
            shock = model.shock(t[None], x[None], a[None], s[None], News(*(v[None] for v in news)))[0]
            loss = loss + (shock * adjoint).sum(-1) * weight
        return model.step(t, x, a, s, news) + nudge, model.reward(t, x, a, s, news), loss

    def simulate(self, network: PolicyNetwork, batch: Batch, own: list[Tensor], penalty: Tensor) -> list[list[Tensor]]:
        """The results of `step` on each piece. `own` has the jitter, the push, the nudge and the adjoint."""
        (noise, s, context, x), found = batch, []
        x = self.model.start(noise) if x is None else x
        for steps, prepared in self.pieces(network.prepare(context, slice(None))):
            rows: list[Input] = [*(v[steps] for v in own[:2]), *(Shared(v[steps]) for v in own[2:])]
            inputs = [*news_of(self.model, noise, s, steps), *rows, noise.weight()[None], *fixed(penalty)]
            loop = Loop(partial(self.step, prepared), [*inputs, *prepared.inputs], steps.stop - steps.start, x)
            found.append(self.model.engine.scan(loop, (*self.key, self.model.steps)))
            x = found[-1][0][-1]
        return found

    @torch.enable_grad()
    def gradient(
        self, network: PolicyNetwork, batch: Batch, jitter: Tensor, penalty: Tensor, adjoint: Tensor
    ) -> Gradient:
        """On one batch. The `jitter` (N, B, l + G) and the `penalty`, a share of the usual force, fade with time."""
        problem = self.model.problem
        chances = batch.noise.weight()
        controls = len(network.scale)
        push = jitter.new_zeros(()).expand(*jitter.shape[:2], controls).requires_grad_()
        nudge = torch.zeros_like(adjoint)
        found = self.simulate(network, batch, [jitter, push, nudge.requires_grad_(self.takes_risks), adjoint], penalty)
        self.went_through(found[0][0].detach())
        rewards = torch.stack([part[1].sum(0) for part in found]).sum(0)
        end = (found[-1][0][-1], batch.s[-1])
        if isinstance(problem, AtRisk):
            blur = (jitter[..., :controls] / network.scale).std()
            rewards = problem.blurred(rewards, problem.measured(*end), chances, blur)
        else:
            rewards = rewards + self.model.terminal_reward(*end)
        earned, loss = rewards @ chances, sum(part[2].sum() for part in found)
        if network.gates is not None:
            loss = loss + gate_loss(network, found[0][0], batch.context, jitter[..., controls:], rewards * chances)
        *slopes, by_a, by_x = gradients(loss - earned, [*trainable(network), push, nudge])
        adjoint = -by_x / len(rewards) if self.takes_risks else adjoint
        force = (by_a.abs() @ network.scale).nanmean() / len(network.scale)
        return Gradient([v / len(rewards) for v in slopes], force, adjoint, earned.detach() / len(rewards))

    def jitter(self, kept: dict[str, Tensor], step: int) -> float:
        """The reward that the last weights lose by the gradient's noise, as in Polyak's step size."""
        size = sum(value.sqrt().sum() for name, value in kept.items() if name.endswith("power"))
        return float(size * kept["usual"]) * self.rate * Pace.at(step, self.caution).rate / 4

    def train(
        self,
        network: PolicyNetwork,
        average: PolicyNetwork,
        kept: dict[str, Tensor],
        steps: range,
        stream: Stream,
        after_step: Callable[[int, Tensor], None],
    ) -> tuple[dict[str, Tensor], int]:
        """Move the `network` and the `average` of its weights. Returns what to keep, and the steps taken in all.

        On a GPU without the engine, a gradient is one CUDA graph, for which all batches have one size.
        """
        optimiser, taken = Soap(trainable(network)), steps.start
        state = optimiser.state | {name: network.scale.new_zeros(()) for name in ("force", "usual")}
        state["adjoint"] = network.scale.new_zeros(self.model.steps, self.model.state_dim)
        for name, value in kept.items():
            state[name].copy_(value)

        def descend(gradient: Gradient) -> None:
            nonlocal taken
            flat = self.team.mean(torch.cat([*(v.flatten() for v in gradient.weights), gradient.force[None]]))
            size, usual = flat[:-1].double().norm().to(flat).nan_to_num(0.0, 0.0), state["usual"]
            usual.copy_(torch.where(usual > 0, usual.lerp(size.minimum(_CLIPPED * usual), 0.1), size))
            state["force"].lerp_(flat[-1].nan_to_num(0.0, 0.0), max(0.1, 1 / (1 + taken - self.skipped)))
            state["adjoint"].lerp_(gradient.adjoint.nan_to_num(0.0, 0.0, 0.0), max(0.1, 1 / (1 + taken - self.skipped)))
            # In units of their usual size, so that the unit of money does not matter.
            slopes = (flat[:-1] / torch.maximum(usual, size / _CLIPPED)).nan_to_num_(0.0, 0.0, 0.0) * (size > 0)
            parts = slopes.split([weight.numel() for weight in optimiser.parameters])
            since = taken - self.skipped  # an optimiser that is new warms up, wherever the schedule stands
            rate = (
                self.rate * Pace.at(taken, self.caution).rate * (min(1, (since + 1) / _WARM_UP) if self.skipped else 1)
            )
            optimiser.step([*map(Tensor.view_as, parts, gradient.weights)], rate, since)
            torch._foreach_lerp_(trainable(average), optimiser.parameters, 1 / (1 + _AVERAGED * taken))
            after_step(taken := taken + 1, gradient.reward)

        def drawn(step: int) -> tuple[Batch, Tensor, Tensor, Tensor]:
            pace = Pace.at(step, self.caution)
            batch = self.batch(self.paths(steps.start if replay else step), stream)
            jitter = stream.normal(len(batch.context), len(batch.noise.z) // 2, len(unit)) * (pace.noise * unit)
            if network.gates is None:
                jitter = pad(torch.cat([jitter, -jitter], 1), (0, len(network.gain) - len(unit)))
            else:
                batch = batch.twinned()
                jitter = forced(jitter, len(network.gates), self.acting, stream)
            return batch, jitter, pace.pull * state["force"], state["adjoint"].clone()

        unit, own = network.scale, copy.deepcopy(network).requires_grad_()
        gradient: Callable[..., Gradient] = partial(self.gradient, own)
        if replay := unit.is_cuda and not self.model.engine.is_on:
            gradient = Replay(gradient, unit.device)
        for step in steps:
            torch._foreach_copy_(trainable(own), optimiser.parameters)
            descend(gradient(*drawn(step)))
            if is_late():
                break
        return state, taken
