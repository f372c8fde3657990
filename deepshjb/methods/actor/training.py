"""Gradient steps on the reward itself. The gradient is Σ ∂H/∂a·∂a/∂θ, with the adjoint of the linear BSDE as p."""

import copy
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from ...bsde.field.field import Field
from ...clock import is_late
from ...model import Model
from ...model.at_risk import AtRisk
from ...model.layer import Layer
from ...model.noise import Noise, Stream, mirrored
from ...model.rollout import Paths, Tape, rollout
from ...numerics.own import trainable
from ...numerics.replay import Replay
from ...numerics.soap import Soap
from ...team import Team
from .network import Network, Prepared

_WARM_UP = 10  # steps
_COOLING = 60  # steps, over which the schedule's first changes take place
_NOISE, _PULL, _NEAR = 0.4, 0.05, 0.3  # at the start, and see `Trainer.loss`
_AVERAGED = 0.08  # of all steps so far: those whose weights make the policy
_JITTER, _MOST_PATHS = 0.4, 2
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

    @staticmethod
    def draw(model: Model, paths: int, stream: Stream) -> Noise:
        """Each path comes with its mirror image, which takes out the gradient's noise of first order."""
        if model.source.finite:
            return model.draw(4 * paths // 3 + 2, stream, "fit").select(slice(paths // 2 * 2))
        return mirrored(model.draw(paths // 2, stream))

    def batch(self, paths: int, stream: Stream) -> Batch:
        s = self.model.factors(noise := self.draw(self.model, paths, stream))
        return Batch(noise, s, self.field.context(noise.dw, s[:-1], noise.past))

    def by_step(self, prepared: Prepared) -> Iterator[Prepared]:
        return prepared.by_step()

    def went_through(self, paths: Paths) -> None:
        """Each batch starts afresh."""

    @torch.enable_grad()
    def loss(
        self, network: Network, batch: Batch, jitter: Tensor, penalty: Tensor, adjoint: Tensor
    ) -> Callable[[], Gradient]:
        """Simulate one batch, and return what takes its gradient.

        A control on a limit gets no gradient, and would stay there. So the anchors get noise, the `jitter` (N, B/2, l),
        and those beyond a limit pay a `penalty`, a share of the usual force on a control. Both fade with time.
        """
        model, anchors, tape, (noise, s, context, start) = self.model, list[Tensor](), Tape([], []), batch
        prepared = network.prepare(context, slice(None))
        steps = self.by_step(prepared._replace(direct=prepared.direct + torch.cat([jitter, -jitter], 1)))

        def act(k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
            anchors.append(next(steps)(x))
            return self.layer(k, t, x, anchors[-1], s)

        self.went_through(paths := rollout(model, noise, s, act, tape=tape, start=start))
        if isinstance(problem := model.problem, AtRisk):
            rewards = problem.at_best_shift(problem.parts(model, paths, paths.x.dtype), noise.weight(), rounds=3)[0]
        else:
            rewards = paths.rewards(model).sum(0)
        beyond = (torch.stack(anchors) - paths.a.detach()) / network.scale
        pull = huber_loss(beyond, torch.zeros_like(beyond), "sum", _NEAR) * (penalty / _NEAR)
        earned, weights = rewards @ noise.weight(), trainable(network)
        total, states = pull - earned, tape.x[1:] * self.takes_risks
        if self.takes_risks:  # the BSDE's p·shock has mean zero, and carries most of the gradient's noise
            total = total + (paths.shocks(model) @ adjoint[..., None]).sum((0, 2)) @ noise.weight()

        def gradient() -> Gradient:
            found = torch.autograd.grad(total, [*weights, *tape.a, *states], materialize_grads=True)
            slopes, along = [v / len(rewards) for v in found[: len(weights)]], found[len(weights) :]
            pressure = (torch.stack(along[: model.steps]) * network.scale).abs().nanmean()
            mean = -torch.stack(along[model.steps :]).nanmean(1) if states else adjoint
            return Gradient(slopes, pressure, mean, earned.detach() / len(rewards))

        return gradient

    def jitter(self, kept: dict[str, Tensor], step: int) -> float:
        """The reward that the last weights lose by the gradient's noise, as in Polyak's step size."""
        size = sum(value.sqrt().sum() for name, value in kept.items() if name.endswith("power"))
        return float(size * kept["usual"]) * self.rate * Pace.at(step, self.caution).rate / 4

    def train(
        self,
        network: Network,
        average: Network,
        kept: dict[str, Tensor],
        steps: range,
        stream: Stream,
        after_step: Callable[[int, Tensor], None],
    ) -> tuple[dict[str, Tensor], int]:
        """Move the `network` and the `average` of its weights. Returns what to keep, and the steps taken in all.

        On a CPU with several threads, one takes a batch's gradient while another simulates the next. On a GPU both are
        one graph, for which all batches have one size.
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
            pace, batch = Pace.at(step, self.caution), self.batch(self.paths(steps.start if replay else step), stream)
            jitter = stream.normal(len(batch.context), len(batch.noise.z) // 2, len(unit)) * (pace.noise * unit)
            return batch, jitter, pace.pull * state["force"], state["adjoint"].clone()

        unit, copies = network.scale, [copy.deepcopy(network).requires_grad_() for _ in range(2)]
        replay = Replay(lambda *given: self.loss(copies[0], *given)(), unit.device) if unit.is_cuda else None
        with _second_thread(unit) as helper:
            waiting = list[Future[Gradient]]()
            for step in steps:
                torch._foreach_copy_(trainable(own := copies[step % 2 if helper else 0]), optimiser.parameters)
                gradient = partial(replay, *drawn(step)) if replay else self.loss(own, *drawn(step))
                earlier = [future.result() for future in waiting]
                waiting = [helper.submit(gradient)] if helper else []
                for found in earlier if helper else [gradient()]:
                    descend(found)
                if is_late():
                    break
            for future in waiting:
                descend(future.result())
        return state, taken


@contextmanager
def _second_thread(like: Tensor) -> Iterator[ThreadPoolExecutor | None]:
    """The arrays are too small for torch to share one between threads with much gain, so each gets half of them."""
    threads = torch.get_num_threads()
    if threads < 2 or not like.is_cpu:
        yield None
        return
    torch.set_num_threads(threads // 2)
    try:
        with ThreadPoolExecutor(1, initializer=torch.set_num_threads, initargs=(threads // 2,)) as helper:
            yield helper
    finally:
        torch.set_num_threads(threads)
