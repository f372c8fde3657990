"""Iterations of ever more gradient steps, each followed by the policy's linear BSDE."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...bsde.evaluation import evaluated
from ...bsde.labels.feedback import BrakedFeedback
from ...bsde.penalty import field_bound
from ...certificate.bound import Certificate, bound, no_penalty, rival_gain
from ...checks import Checked
from ...controls import relaxed
from ...model.layer import Layer
from ...model.noise import Stream
from ...model.rollout import Paths
from ...numerics.arrays import tail_sums
from ...risk import spread_of
from ...settings import Settings
from ...simulation.cycles import one_cycle, repeated
from ...simulation.evaluation import fresh_noise
from ...simulation.policy import Constant, Policy
from ...simulation.validation import Score
from ..base import Proposal, Record, Turn
from .policy import ActorPolicy
from .progress import is_setback, next_caution, with_progress
from .setup import CAUTION, FIRST_STEPS, MOST_CAUTION, OVERHEAD, ActorSetup, ActorState
from .training import Trainer

_RATE = 0.05 / Settings.learning_rate  # times `learning_rate`
_FIELD_PATHS, _FINAL_PATHS, _FINAL_STEPS, _FINAL_SHARE = 96, 1024, 96, 0.12  # of the work, for the field at the end
_JUDGED = 4  # paths of training, at least, for each one of validation
_STUCK = 1e-3  # of the jitter: a policy that differs less from the constant has not left it
_REFIT = 4  # v is fitted again each time the steps have grown so many times


class Actor(ActorSetup):
    """For many states with limits, kinks or a risk measure. It climbs the hill that it starts on."""

    name, ends_early = "actor", True

    def obstacle(self) -> str | None:
        if not (self.checked.differentiable or self.checked.fixed_costs):
            return "a convex set of controls or whole numbers, and no jump in a but a fixed cost for leaving 0"
        return self.checked.dead_end and f"limits that can be kept one step at a time, but {self.checked.dead_end}"

    def suits(self) -> bool:
        return True

    def description(self) -> str:
        return "a policy network"

    def _few_cycles(self, paths: Paths) -> Paths:
        return paths.select(slice(8))

    def _trainer(self, state: ActorState, paths: Paths) -> Trainer:
        """It trains on the convex set that whole numbers are rounded from, and on secants where a coefficient jumps."""
        hull = relaxed(self.model.controls, self.like)
        policy = one_cycle(state.policy)
        assert hull is not None
        model = self.model.within(hull, self.like).smoothed(self.checked.jumping, policy.field.units.x_unit)
        layer, few = Layer(model, policy.network.scale), self._few_cycles(paths)
        shocks, others = (
            few._replace(a=hull.project(few.a + side * policy.network.scale)).shocks(model.cycle) for side in (1, -1)
        )
        risks = bool((shocks - others).abs().mean() > 1e-3 * shocks.abs().mean())
        rate = _RATE * self.settings.learning_rate
        batch = partial(self.batch, caution=state.caution, window=state.window)
        risks = self.team.agree(risks)
        secants = policy.field.units.x_unit.tolist() if self.checked.jumping else []
        key = "training", risks, *self.model.key, *policy.network.key, *secants
        return Trainer(model, layer, policy.field, rate, state.caution, risks, batch, self.team, state.skipped, key)

    def _evaluated(self, policy: Any, visited: Score, paths: int, steps: int, stream: Stream) -> Policy:
        """With gradient `steps` it takes two rounds: the first field takes the noise out of the second's labels."""
        return self._fitted(policy, self.checked, visited.episode.paths.x, paths, steps, stream)

    def _fitted(
        self, policy: ActorPolicy, checked: Checked, visited: Tensor, paths: int, steps: int, stream: Stream
    ) -> ActorPolicy:
        make_feedback = partial(BrakedFeedback, probe=policy.network.scale / 4, rate=torch.ones_like)
        for _ in range(2 if steps else 1):
            policy = evaluated(policy, make_feedback, checked, visited, paths, steps, stream)[0]
        return policy

    def reads(self, policy: Policy, history: Sequence[Record]) -> set[str]:
        sizes = {f"network.{name}" for name in vars(self.settings.network)}
        return {"paths", "fit_steps", "learning_rate"} | sizes

    def propose(self, state: ActorState, turn: Turn) -> Proposal:
        judges = max(state.judges, self.validation_paths)
        each = self._step_work(state)
        old = self.validation.score(state.policy, judges)
        trained, count, paths, jitter = self._trained(state, old, turn, turn.allowance / each)
        new = self.validation.score(trained.policy, judges)
        won = new.at_best_threshold().gain_over(self.validation.baseline(judges))
        gain = new.at_best_threshold().gain_over(old.at_best_threshold())
        spread = spread_of(old.episode.reward, old.noise.weight())

        after = replace(state, iterations=state.iterations + 1, total=state.total + count)
        work = (count + OVERHEAD) * each + self.validation_work
        proposal = Proposal(after, trained.policy, work, math.inf, paths, count, 1 / state.caution)
        if is_setback(gain, won, old, spread, turn.scale):  # the steps were too long, so they are taken back
            after = replace(after, network=one_cycle(state.policy).network, kept={}, caution=state.caution * CAUTION)
            hopeless = "Training diverges. Lower learning_rate." if after.caution > MOST_CAUTION else None
            return proposal._replace(state=after, accepted=False, exhausted=hopeless)
        if not state.restarted and abs(won.mean) <= _STUCK * jitter:
            return proposal._replace(state=self._from_inside(after))

        caution = next_caution(trained, jitter, won)
        after = replace(trained, iterations=after.iterations, total=after.total, caution=caution)
        is_noisy = gain.stderr > max(abs(gain.mean) / 3, self.settings.tolerance * abs(won.mean))
        if is_noisy and 4 * judges * _JUDGED <= paths:
            after = replace(after, judges=min(4 * judges, self._most_paths))
        after, left = with_progress(after, count, gain, won, spread)
        if self.validation.neighbour:  # it began near the top, so its last gain shows what is left
            left = 2 * max(gain.mean - gain.stderr, 0.0)
        sharp = left <= self.settings.tolerance * abs(new.reward.mean)  # it goes on for this while that is cheap
        return proposal._replace(state=after, left=left, value_settled=sharp, compared_on=judges)

    def _trained(self, state: ActorState, old: Score, turn: Turn, allowed: float) -> tuple[ActorState, int, int, float]:
        """The state after one iteration's gradient steps; their number, their paths, and their `Trainer.jitter`.

        The whole iteration may cost as much as `allowed` steps.
        """
        last = one_cycle(state.policy)
        network = copy.deepcopy(state.network)
        average = copy.deepcopy(last.network)
        for one in (network, average) if state.steps else ():
            one.standardise(old.episode.paths.x[:-1].flatten(0, 1))
        affordable = max(allowed - OVERHEAD, FIRST_STEPS / 3)
        steps = range(state.steps, state.steps + int(min(self._steps(state.steps - state.skipped), affordable)))
        trainer = self._trainer(state, old.episode.paths)
        stream = self.stream(state.iterations)

        def watch(step: int, reward: Tensor) -> None:
            turn.after_step(replace(state, total=state.total + step - state.steps), -reward)

        kept, taken = trainer.train(network, average, state.kept, steps, stream, watch)
        after = replace(state, policy=self._made(last.field, average), network=network, kept=kept, steps=taken)
        if taken >= _REFIT * state.fitted and not self.validation.neighbour:
            policy = self._evaluated(after.policy, old, min(_FIELD_PATHS * self.boost, self._most_paths), 0, stream)
            after = replace(after, policy=policy, fitted=max(taken, 1))
        count, jitter = taken - state.steps, self.team.agree(trainer.jitter(kept, taken))
        return after, count, count * trainer.paths(state.steps) * self.team.size, jitter

    def described(self, plain: Policy) -> Policy:
        """A policy whose field has the v, ∇v and ψ of a `plain` one, which reads only (t, x, s)."""
        cold = one_cycle(self._cold().policy)
        seen = self.validation.score(replace(plain, model=self.model), _FIELD_PATHS)
        given = plain.control if isinstance(plain, Constant) else partial(_in_blocks, plain)
        policy = repeated(self.model, replace(cold, given=given))
        fitted = self._evaluated(policy, seen, min(4 * _FIELD_PATHS, self._most_paths), 8, self.stream("field"))
        return self._made(one_cycle(fitted).field, cold.network)

    def finished(self, best: Score, work: float) -> Policy:
        if (policy := best.policy).is_constant:
            return policy
        paths, steps = (
            (min(_FIELD_PATHS, self._most_paths), 0) if self.validation.neighbour else self._final_effort(work)
        )
        policy = self._evaluated(policy, best, paths, steps, self.stream("field"))
        return self._levelled(policy, best)

    def _final_effort(self, work: float) -> tuple[int, int]:
        """The paths and the gradient steps of the last fit of v."""
        work /= self.patience  # v's cost is torch's, and a shorter training must not make it rougher
        each = 30 * self.path_work() + 1e-5 * self.model.steps
        paths = int(min(max(_FINAL_SHARE * work / each / 2, _FIELD_PATHS), _FINAL_PATHS * self.boost, self._most_paths))
        return paths, int(min(_FINAL_STEPS, max(8, _FINAL_SHARE * work / 0.02)))

    def _levelled(self, policy: Any, best: Score) -> Policy:
        """With v right on average along the policy's own paths, at each time where it is clearly off.

        The fit also serves paths that restart far away, whose values can dwarf those that the policy meets.
        """
        paths, context, weights = best.episode.paths, best.episode.context, best.noise.weight()
        values = torch.cat([policy.values(paths, context, [k]) for k in range(self.model.steps)])
        errors = tail_sums(paths.rewards(self.model))[:-1] - values
        weights = weights / weights.sum()
        mean = errors @ weights
        doubt = 4 * (errors - mean[:, None]).square() @ weights.square()  # two standard errors, squared
        shift = mean * (1 - doubt / mean.square()).clamp(min=0)
        policy.field.units.v_mean = (
            policy.field.units.v_mean + self.team.agree(shift.nan_to_num(0.0, 0.0, 0.0))[:, None]
        )
        return policy

    def certify(
        self, policy: Policy, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        noises = fresh_noise(policy, self.settings, paths, "certificate", *key)
        if checked.concave and isinstance(policy, ActorPolicy):
            return field_bound(policy, checked, self.settings, paths, 32, *key, enough=enough)
        if checked.concave and not self.model.forever:
            return bound(policy, no_penalty, checked, noises, 24, enough)
        state = self._cold()
        if isinstance(own := one_cycle(policy), ActorPolicy):
            steps = sum(v.fit_steps for v in history if v.method == self.name)
            state = ActorState(policy=self._made(own.field, own.network), network=own.network, steps=steps)
        return rival_gain(policy, self.propose(state, Turn(allowance=5.0)).policy, noises)


def _in_blocks(plain: Policy, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
    """Its controls (..., B, l), although it takes one time at a time."""
    if x.ndim > 2:
        return torch.stack([_in_blocks(plain, *point) for point in zip(t, x, s)])
    return plain.rule(s[None], slice(0, 1))(t, x, s)
