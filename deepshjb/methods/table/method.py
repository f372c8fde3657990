"""Passes of the backward sweep, each finer than the last, until one finds nothing to mend in the one before."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ...certificate.bound import Certificate, bound, no_penalty, rival_gain
from ...checks import Checked
from ...controls import Finite
from ...memory.recall import Recall
from ...problem import has_best_control
from ...simulation.evaluation import Estimate, Tally, fresh_noise
from ...simulation.policy import Constant, Policy, play, with_stops
from ...simulation.rollout import Paths, hold, rollout
from .. import base
from ..base import ACCEPTABLE, DOUBTFUL, POOR, FinalPaths, Method, Verdict, group
from ..record import Record
from .passes import TOP, Passes
from .penalty import penalty
from .policy import TablePolicy
from .stored import unpack

_BUDGET = 5e8  # evaluations of f dt + C in all: about half a minute on 2 cores
MOST_STATES = 6
_ENOUGH_NODES = 10, 64  # on an axis, for the table to be chosen: at all, and over networks on a smooth problem


@dataclass(frozen=True)
class Iterate(base.Iterate):
    paths: Paths
    values: Tensor  # (N, B): what the table says along them


@dataclass(frozen=True, kw_only=True)
class State(base.State):
    current: Iterate
    best: Iterate
    work: float = 0.0
    last_work: float = 0.0
    left: float = math.inf  # the share of the gain that the last pass found the one before to lose
    strictness: float = 0.0  # see `sweep`

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        data, tensors = super().pack()
        return data | {"table": {name: getattr(self, name) for name in _NUMBERS}}, tensors


_NUMBERS = ("work", "last_work", "left", "strictness")


class Table(Method[State, Policy]):
    """v is a table in x and a regression on the memory, as in Tsitsiklis and Van Roy's value iteration.

    For a few states, with any number of factors. It needs no derivative, and sees every hill that its nodes cover.
    """

    name = "table"

    @cached_property
    def passes(self) -> Passes:
        return Passes(self.checked, self.settings, self.seed, self.team)

    def suits(self) -> bool:
        checked, model = self.checked, self.model
        if max(model.state_dim, model.controls.dim) > MOST_STATES:
            return False
        smooth = not (
            model.limits or checked.hills or checked.jumping or checked.kinks or isinstance(model.controls, Finite)
        )
        if model.is_classical and has_best_control(checked.problem) and not checked.switching:
            paper = smooth and not checked.smooth_in_control  # the latter means soft limits here
            if paper or self.passes.future == "any":
                return False
        if checked.elasticity.any() and self.passes.first_look[1].noisy:
            return False  # the noise would carry a power law's error in from the far nodes
        demanding = smooth and (self.passes.future == "any" or model.state_dim > 2)
        return self.passes.most_nodes(_BUDGET / 2) >= _ENOUGH_NODES[demanding]

    def description(self) -> str:
        return "a backward sweep over a table"

    def validate(self, policy: Policy, old: Paths | None = None) -> tuple[Iterate, Tensor]:
        """Also returns what its table says along `old` paths (2, N, B): the value, and what their control loses."""
        model, noise = self.model, self.passes.validation
        if not isinstance(policy, TablePolicy):
            paths, _, reward, martingale = play(policy, noise)
            values = torch.zeros_like(paths.t[..., 0])
            return Iterate(
                policy, torch.stack([reward, martingale]), Tally().add(reward).estimate(), paths, values
            ), values
        s, said, before = self.passes.idle.s, [], old or self.passes.idle
        context = policy.context(noise.dw, s[:-1], noise.past)

        def act(k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
            a, value = policy.best(k, t, torch.stack([x, before.x[k]], 1), context[k], s)
            choices = policy.choices(k, t, before.x[k, :, None], context[k], s)
            played = before.a[k, :, None, None].split([len(choice.s) for choice in choices])
            worth = torch.cat([choice.worth(one) for choice, one in zip(choices, played)])[:, 0]
            said.append(torch.cat([value + policy.stages[k].level, (value[:, 1:] - worth).clamp(min=0)], 1))
            return a[:, 0]

        paths = with_stops(policy, rollout(model, noise, s, act), context)
        outcome = self.team.follow_first(torch.stack([paths.total(model), policy.martingale(paths, context)]))
        values = self.team.follow_first(torch.stack(said).permute(2, 0, 1))
        if model.can_stop:
            values[:2] = values[:2].maximum(
                torch.stack([model.stopping_reward(v.t, v.x[:-1], s[:-1]) for v in (paths, before)])
            )
            values[2] *= before.running
        return Iterate(policy, outcome, Tally().add(*outcome).estimate(), paths, values[0]), values[1:]

    def first_state(self) -> State:
        start = self.validate(Constant(self.model, self.like, self.checked.factors))[0]
        return State(baseline=self._baseline(), current=start, best=start)

    def _baseline(self) -> Tensor:
        return hold(self.model, self.checked.baseline_control, self.passes.validation).total(self.model)

    def _breaks_limits(self, found: Iterate) -> bool:
        return found.paths.complaint(self.model) is not None

    def iterate(self, state: State, after_step: Callable[[State, Tensor], None]) -> State:
        old = state.current
        policy, effort = self.passes.one_pass(
            old.policy, old.paths if state.history else self.passes.idle, len(state.history), state.strictness
        )
        new, (values, losses) = self.validate(policy, old.paths)
        broken, lead = self._breaks_limits(new), new.gain_over(state.best)
        # A finer table wins unless it is clearly worse. On scenarios it has only seen the same data again.
        needed = 0.0 if self.model.source.finite else -2 * lead.stderr
        if broken != self._breaks_limits(state.best):
            better = not broken
        else:
            better = lead.mean >= needed or not math.isfinite(state.best.reward.mean)
        state = replace(state, current=new, best=new if better else state.best)
        scale, step = state.scale or 1.0, new.gain_over(old)
        left = max(float(losses.nan_to_num(0.0, 0.0).sum(0).mean()), abs(step.mean) - 2 * step.stderr) / scale
        spread, residual = new.outcome[0].var(), (new.outcome[0] - new.outcome[1] - new.values[0]).var()
        record = Record(
            iteration=len(state.history) + 1,
            reward=new.reward.mean,
            reward_stderr=new.reward.stderr,
            change=float((values - old.values).square().mean(1).max() / (values.var() + scale**2)),
            unexplained=float(residual / spread) if spread > (1e-6 * new.reward.mean) ** 2 else 0.0,
            step_size=1.0,
            paths=effort.paths,
            fit_steps=0,
            accepted=math.isfinite(new.reward.mean),
            seconds=state.seconds,
        )
        left = left if state.history and math.isfinite(left) else math.inf
        stuck = len(state.history) > 2 and state.left / 2 < left <= 3 * self.settings.tolerance  # on the noise
        settled = (
            (left <= self.settings.tolerance or stuck) and self._misjudges(new) <= ACCEPTABLE * scale and not broken
        )
        if self.model.source.finite and len(state.history) >= 2:
            settled |= lead.mean <= lead.stderr
        return replace(
            state,
            history=(*state.history, record),
            work=state.work + effort.work,
            last_work=effort.work,
            left=left,
            strictness=max(3.0, 10 * state.strictness) if broken else state.strictness,
            outcome="converged" if settled else None,
        )

    def _misjudges(self, found: Iterate) -> float:
        """By how much the table's value at time 0 clearly differs from what its policy earns."""
        error = Tally().add(found.outcome[0] - found.values[0], found.outcome[1]).estimate()
        return 0.0 if self.model.source.finite else abs(error.mean) - 3 * error.stderr

    def exhausted(self, state: State) -> str | None:
        if self.settings.max_iterations is not None:
            return None
        return "spent" if state.work + 3 * state.last_work > _BUDGET or len(state.history) > TOP else None

    def next_cost(self, state: State) -> float:
        return 3 * state.last_work / state.work

    def final_paths(self, state: State) -> FinalPaths:
        if self.model.is_deterministic(self.like):
            return FinalPaths(2, 2, 2)
        return FinalPaths(1024, min(100_000, max(8192, int(state.work / self.model.steps / 200))), 128)

    def certify(
        self, policy: Policy, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        noises = fresh_noise(policy, self.settings, paths, "certificate", *key)
        if checked.concave:
            pricing = (
                partial(penalty, policy, self.passes.stream("penalty", *key))
                if isinstance(policy, TablePolicy)
                else no_penalty
            )
            return bound(policy, pricing, checked, noises, 24, enough)
        visited = play(policy, self.passes.validation).paths
        return rival_gain(policy, self.passes.one_pass(policy, visited, len(history), 0.0)[0], noises)

    def judge(self, state: State, reward: Estimate, certificate: Certificate | None, *, hurried: bool) -> Verdict:
        if self.model.source.finite:
            return Verdict("converged", "A finer table no longer helps on the validation scenarios.")
        proved = certificate is not None and certificate.is_below(ACCEPTABLE * state.scale)
        if state.outcome == "converged" or proved:
            return Verdict("converged", "A finer table finds nothing more to gain.")
        error = self._misjudges(state.current) / (state.scale or 1.0)
        if state.left > DOUBTFUL or error > POOR:
            return Verdict(
                "max_iterations",
                f"The default budget is spent, and the table is still coarse: the last pass moved the policy by "
                f"{min(state.left, 1):.1%} of the gain, and misjudges its reward by {max(error, 0):.1%}. "
                "Raise max_iterations, or try method=networks.",
            )
        return Verdict("converged", f"The last pass moved the policy by only {state.left:.2%} of the gain.")

    def read_policy(self, tensors: dict[str, Tensor], *, constant: bool) -> Policy:
        if constant:
            return Constant(self.model, self.like, self.checked.factors)
        stages, search, kept = unpack(tensors, self.like)
        assert search is not None
        recall = Recall.stored(self.model, self.settings.memory, kept, self.like)
        return TablePolicy(self.model, stages, search, recall)

    def read_state(self, data: dict[str, Any], tensors: dict[str, Tensor]) -> State:
        current, best = (
            self.validate(self.read_policy(group(tensors, name), constant=data["constant"][name]))[0]
            for name in ("current", "best")
        )
        history = tuple(Record(**record) for record in data["history"])
        kept = {"seconds": data["seconds"], "outcome": data["outcome"], **data["table"]}
        return State(baseline=self._baseline(), current=current, best=best, history=history, **kept)
