"""The actor for a problem without an end. It trains on windows of chains that keep running."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...bsde.field.field import Field
from ...bsde.field.stored import field_from, field_tensors
from ...controls import cover
from ...engine import gradients
from ...model import Model
from ...model.layer import Layer
from ...model.noise import Noise, Stream
from ...model.rollout import Paths, hold
from ...simulation.policy import Policy
from ...simulation.validation import Score
from ...timed import LONG
from ..base import Proposal, Turn
from .method import Actor
from .network import PolicyNetwork, PreparedNetwork
from .setup import ActorState
from .training import Batch, Trainer

_WINDOW, _LONGEST = 24, 2048  # steps on which the weights act, at first and at most
_DOUBLINGS = 2  # of the window in one iteration, at most
_AGAIN = 48  # the gradient step that the schedule returns to when the window has grown
_LEARNING = 0.05  # of the rewards' size: while an iteration gains more, neither the window nor the caution grows
_SHORT = 64  # steps: such a window costs little
_LINGERS = 0.15  # of a state's effect on the rewards: if more comes in a window's second half, the window doubles
_EXPLODES = 4.0  # a larger share shows an unstable policy, whose gradient a longer window would only make noisier
_LATER_PATHS = 256  # long ones, which the windows' factors are cut from
_SHAKEN = 512  # points at which it is tried whether the control changes the noise
_FROM_THE_START = 8  # one chain in so many goes back to the problem's own start whenever the noise does
_TIMED = "basis", "clock", "v_mean"  # a field's tensors that have a row for each step


class Later(NamedTuple):
    """A few long paths of the factors, each followed by its mirror image after all of them."""

    model: Model
    dw: Tensor  # (N, B, m)
    s: Tensor  # (N+1, B, k)
    context: Tensor  # (N, B, C)

    def stretches(self, noise: Noise, stream: Stream) -> tuple[Noise, Tensor, Tensor]:
        """As many as the `noise` has paths, and as long, from cycles that are drawn in proportion to their discount."""
        (steps, count, _), period, half = noise.dw.shape, self.model.period, self.dw.shape[1] // 2
        times = torch.arange(0, len(self.dw) - steps + 1, period, device=self.s.device)
        first = times[stream.choices(self.model.discount ** (times.double() * self.model.dt), count // 2)]
        path = stream.integers(half, count // 2)
        k = first.repeat(2) + torch.arange(steps + 1, device=first.device)[:, None]
        path = torch.cat([path, path + half])
        return noise._replace(dw=self.dw[k[:-1], path]), self.s[k, path], self.context[k[:-1], path]


@dataclass(frozen=True)
class Chains(Trainer):
    """The weights act on the first half of a window only, so that each of their controls sees its effects."""

    long: Model  # whose paths the windows are cut from
    visited: Tensor  # (n, d): states at the start of a cycle, for new chains
    later: Later | None  # if the factors take long to show their law
    waiting: list[Batch] = field(default_factory=list)
    states: list[Tensor] = field(default_factory=list)  # where the chains stand

    def batch(self, paths: int, stream: Stream) -> Batch:
        if self.waiting:
            return self.waiting.pop(0)._replace(start=self.states[0])
        noise, steps = self.long.source.draw_pairs(paths, stream), self.model.steps
        if self.later is None:
            context = self.field.context(noise.dw, (s := self.long.factors(noise))[:-1], noise.past)
        else:
            noise, s, context = self.later.stretches(noise, stream)
        for k in range(0, self.long.steps - steps + 1, steps // 2):
            part = Noise.of(noise.z, noise.dw[k : k + steps], noise.dw_private[k : k + steps])
            self.waiting.append(
                Batch(part._replace(weights=noise.weights), s[k : k + steps + 1], context[k : k + steps])
            )
        known = self.states[0] if self.states else self.visited
        half = len(noise.z) // 2
        x = known[stream.integers(len(known), half)].repeat(2, 1)
        fresh = (torch.arange(2 * half, device=x.device) % half % _FROM_THE_START == 0)[:, None] | ~x.isfinite()
        return self.waiting.pop(0)._replace(start=torch.where(fresh, self.long.start(noise), x))

    @property
    def acting(self) -> int:
        return self.model.steps // 2

    def pieces(self, prepared: PreparedNetwork) -> list[tuple[slice, PreparedNetwork]]:
        (context, timing, centre, weights, *_), steps = prepared, self.model.steps
        early, late = slice(0, steps // 2), slice(steps // 2, steps)
        return [
            (early, prepared.at(context[early], timing[early], centre[early], *weights)),
            (late, prepared.at(*(v.detach() for v in (context[late], timing[late], centre[late], *weights)))),
        ]

    def went_through(self, states: Tensor) -> None:
        self.states[:] = [states[-1]]

    @torch.enable_grad()
    def lingering(self, network: PolicyNetwork, stream: Stream) -> float:
        """The effect of a window's first state on the rewards of its second half, as a share of that on the first."""
        batch = self.batch(self.paths(0), stream)
        unit = network.x_scale.nan_to_num(0, 0)
        assert batch.start is not None
        start, zero = batch.start.clone().requires_grad_(), unit.new_zeros(())
        calm = [zero.expand(self.model.steps, len(start), len(network.scale)), zero.expand(self.model.steps, len(unit))]
        still = zero.expand(self.model.steps, len(start), len(network.gain))

        def effect(half: int) -> Tensor:
            rewards = self.simulate(network, batch._replace(start=start), [still, *calm, calm[1]], zero)[half][1]
            return (gradients(rewards.sum(), [start])[0] * unit).nanmean(0).abs().sum()

        return float((effect(1) / effect(0)).nan_to_num(0.0))


class EndlessActor(Actor):
    @cached_property
    def _delay(self) -> int:
        """The steps until a change of the controls has reached every state that it reaches, as through a pipeline."""
        if 2 * (count := self.model.state_dim) <= _SHORT:  # that is the most, and so short a window costs little
            return count
        model = self.model.lasting(math.ceil(count / self.model.period) * self.model.period, tail=False)
        noise = model.draw(8, self.stream("delay"))
        others = cover(model.controls, 8, self.like)
        usual, changed = (hold(model, a, noise).x for a in (self.like, others))
        return self.team.agree(int((usual != changed).any(1).int().argmax(0).max()))

    def _trained_steps(self, state: ActorState | None) -> int:
        model = self.model
        half = max(_WINDOW, 2 * self._delay, state.window if state else 0)
        half = min(half, _LONGEST, model.first_steps // 2 if model.source.is_data else half)
        return 2 * math.ceil(half / model.period) * model.period

    def _few_cycles(self, paths: Paths) -> Paths:
        return self._cycles(paths, 1 + _SHAKEN // self.model.period).paths(paths)

    def _trainer(self, state: ActorState, paths: Paths) -> Chains:
        plain, steps = super()._trainer(state, paths), self._trained_steps(state)
        unit, long, later = plain.layer.unit, self.model.short, None
        long = long if long.source.is_data else long.lasting(4 * steps, tail=False)
        if not long.source.is_data and self.checked.factors and self.model.steps > max(2 * long.steps, LONG):
            plain_paths = self.model.with_tails(False)
            stream = self.stream("later", state.iterations)
            noise = plain_paths.source.draw_pairs(plain_paths.at_most(_LATER_PATHS), stream)
            s = plain_paths.factors(noise)
            later = Later(self.model, noise.dw, s, plain.field.context(noise.dw, s[:-1], noise.past))
            long = long.with_tails(False)
        model = self.model.lasting(steps, tail=False).within(plain.model.controls, self.like)
        model = model.smoothed(self.checked.jumping, plain.field.units.x_unit)
        own: dict[str, Any] = vars(plain) | {"model": model, "layer": Layer(model, unit)}
        return Chains(**own, long=long, visited=paths.x[:: model.period].flatten(0, 1), later=later)

    def propose(self, state: ActorState, turn: Turn) -> Proposal:
        proposal = super().propose(state, turn)
        after = longer = proposal.state
        if not proposal.accepted or not math.isfinite(after.last_gain):  # it was taken back, or has begun again
            return proposal
        score = self.validation.score(after.policy, max(state.judges, self.validation_paths))
        if after.last_gain > _LEARNING * score.size:
            # Under a poor policy every effect lasts, so a large gradient is no sign of noise. A gate's gradient comes
            # from pairs of paths, and is noisy under any policy.
            caution = after.caution if self.checked.fixed_costs else min(after.caution, state.caution)
            return proposal._replace(state=replace(after, caution=caution))
        if after.iterations < 2 + bool(self.validation.neighbour):
            return proposal
        paths = score.episode.paths
        for doubling in range(_DOUBLINGS):
            wanted = replace(longer, window=self._trained_steps(longer))
            if self._trained_steps(wanted) == wanted.window:
                break
            stream = self.stream("window", after.iterations, doubling)
            share = self._trainer(longer, paths).lingering(after.policy.cycle.network, stream)
            if not self.team.agree(_LINGERS < share < _EXPLODES):
                break
            longer = wanted
        if longer is after:
            return proposal
        # The objective is another, so the schedule goes back. The adjoint has a row for each step.
        kept = {name: v for name, v in after.kept.items() if name != "adjoint"}
        longer = replace(
            longer, kept=kept, caution=1.0, steps=min(after.steps, _AGAIN), skipped=min(after.skipped, _AGAIN)
        )
        return proposal._replace(state=longer, left=math.inf, steps_wanted=2 * self._trained_steps(longer))

    def _evaluated(self, policy: Any, visited: Score, paths: int, steps: int, stream: Stream) -> Policy:
        """The field is that of a cycle a quarter of the way along paths that are cut off.

        The rest of the value does not depend on the state, so the policy's reward gives it.
        """
        model, own, period = self.model, policy.cycle, self.model.period
        length = min(model.first_steps if model.source.is_data else model.steps, 2 * self._trained_steps(None))
        cut_off, first = model.lasting(length, tail=False), length // period // 4 * period
        wide = self._field(own.field, cut_off, None)
        checked, states = replace(self.checked, model=cut_off), visited.episode.paths.x[: length + 1]
        fitted = self._fitted(replace(own, model=cut_off, field=wide), checked, states, paths, steps, stream)
        described = self._field(fitted.field, self.cycle, first)
        worth = model.discount ** (-first * model.dt)
        described.units.out_scale, described.units.v_mean = (
            worth * described.units.out_scale,
            worth * described.units.v_mean,
        )
        policy = self._made(described, own.network)
        if model.discount < 1:
            seen = visited.episode
            described.units.v_mean += visited.reward.mean - policy.values(seen.paths, seen.context, [0]).mean()
        return policy

    def _levelled(self, policy: Any, best: Score) -> Policy:
        """`_evaluated` has set the level already."""
        return policy

    def _field(self, other: Field, model: Model, first: int | None) -> Field:
        """For the steps of `model`: those of the `other` field from `first` on, or untrained with the same inputs."""
        if first is None:
            made = self._new_field(model)
            made.memory = other.memory
            made.units.load_state_dict(other.units.state_dict() | {"v_mean": made.units.v_mean}, strict=False)
            made.units.axes = other.units.axes
            made.units.set_elasticity(other.units.elasticity)
            return made
        rows = slice(first, first + model.steps)
        tensors = {key: v[rows] if key.endswith(_TIMED) else v for key, v in field_tensors(other).items()}
        return field_from(tensors, model, self.settings, self.like)
