"""Passes of the backward sweep, each finer than the last."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ...certificate.bound import Certificate, bound, no_penalty, rival_gain
from ...checks import Checked
from ...controls import is_convex, listed
from ...memory.recall import Recall
from ...model.rollout import Paths
from ...problem import has_best_control
from ...simulation.cycles import repeated
from ...simulation.evaluation import fresh_noise
from ...simulation.policy import Policy
from ...simulation.tally import Tally
from ...simulation.validation import Score
from .. import base
from ..base import Method, Proposal, Record, Turn
from .effort import EVALUATION, TOP
from .passes import Passes
from .penalty import penalty
from .policy import TablePolicy
from .replanning import replanning
from .stored import unpack

MOST_STATES = 6  # the nodes grow exponentially with the states
_FAIR_PASS = 15.0  # of work: the table is a first choice if a pass that costs no more has enough nodes on an axis,
_ENOUGH_NODES = 10, 64  # which are so many: at all, and where networks could serve a smooth problem
_FEW_NODES = 3  # with no more on an axis, it shows nothing
_COMPARED_STEPS = 24  # at which a table judges the last policy's controls
_VALUE_ERROR = 10  # a policy loses far less than its value is off, as the loss is of second order
_NOISE_FLOOR = 3  # a loss that no longer halves from pass to pass is taken to be mostly the tables' own noise


@dataclass(frozen=True, kw_only=True)
class TableState(base.State):
    loss: float = math.inf  # that the last pass found in the policy before it
    strictness: float = 0.0  # see `sweep`


class Table(Method[TableState]):
    """v is a table in x and a regression on the memory, as in Tsitsiklis and Van Roy's value iteration.

    For a few states, with any number of factors. It needs no derivative, and sees every hill that its nodes cover.
    """

    name, state_type = "table", TableState

    @cached_property
    def passes(self) -> Passes:
        return Passes(self.checked, self.settings, self.validation.noise(self.validation_paths), self.seed, self.team)

    def obstacle(self) -> str | None:
        return f"at most {MOST_STATES} states" if self.model.state_dim > MOST_STATES else None

    @property
    def _is_smooth(self) -> bool:
        checked, model = self.checked, self.model
        rough = model.limits or checked.hills or checked.jumping or checked.kinks
        return not rough and is_convex(model.controls, self.like)

    def suits(self) -> bool:
        checked, model = self.checked, self.model
        if max(model.state_dim, model.controls.dim) > MOST_STATES:
            return False
        smooth = self._is_smooth
        if model.is_classical and has_best_control(checked.problem) and not (checked.switching or model.forever):
            paper = smooth and not checked.smooth_in_control  # the latter means soft limits here
            if paper or self.passes.future == "any":
                return False
        if checked.elasticity.any() and self.passes.first_look[1].noisy:
            return False  # the noise would carry a power law's error in from the far nodes
        demanding = smooth and (self.passes.future == "any" or model.state_dim > 2)
        efforts = (self.passes.first_effort(level) for level in range(TOP + 1))
        return any(effort.work <= _FAIR_PASS and effort.nodes >= _ENOUGH_NODES[demanding] for effort in efforts)

    def is_last_resort(self) -> bool:
        efforts = (self.passes.first_effort(level) for level in range(TOP + 1))
        return not any(effort.work <= _FAIR_PASS and effort.nodes > _FEW_NODES for effort in efforts)

    def description(self) -> str:
        return "a backward sweep over a table"

    def propose(self, state: TableState, turn: Turn) -> Proposal:
        old = self.score(state.policy)
        warm = not state.iterations and self.validation.start_score(self.validation_paths)
        policy, effort, overrun = self.passes.one_pass(
            warm or old, state.iterations, state.strictness, turn.allowance, warm=bool(warm)
        )
        new = self.score(policy)
        step = new.gain_over(old)
        if self.model.source.is_data:  # a finer table has only seen the same data again, so its own opinion is no guide
            enough = state.iterations > (self.passes.recall.plan is None)  # a plan makes even the first pass good
            sharp = True
            loss = left = max(step.mean - step.stderr, 0.0) if enough else math.inf
        else:
            loss = max(self._loss_of(old, policy), abs(step.mean) - 2 * step.stderr) if state.iterations else math.inf
            left = loss / _NOISE_FLOOR if state.iterations > 2 and loss > state.loss / 2 else loss
            error = self._value_error(new) / _VALUE_ERROR
            # Without an end, a small error in one cycle's reward is a large one in v, which no choice depends on.
            left = left if self.model.forever else max(left, error)
            sharp = error <= self.settings.tolerance * turn.scale or self.model.is_long
        strictness = max(3.0, 10 * state.strictness) if new.breaks_limits else state.strictness
        state = replace(state, policy=policy, iterations=state.iterations + 1, loss=loss, strictness=strictness)
        finest = state.iterations > TOP and self.settings.max_iterations is None
        advice = "The finest table is still too coarse. Try another method." if finest else None
        work = overrun * effort.work + self.validation_work
        if state.iterations == 1 and (rival := replanning(policy)):  # later passes must then beat the better one
            # A safety stock rests on rare shortfalls. The validation rows show few, but the plan knows their law.
            planned, knows_more = self.score(rival), self.passes.first_look[1].noisy
            lead = new.gain_over(planned)
            if lead.mean < 2 * lead.stderr * knows_more and not planned.breaks_limits:
                policy, left = rival, 0.0 if knows_more else left
            else:
                self.validation.keep(new)
        return Proposal(state, policy, work, left, effort.paths, value_settled=sharp, exhausted=advice, overrun=overrun)

    def _value_error(self, new: Score) -> float:
        return abs(new.overstatement.mean) - 3 * new.overstatement.stderr

    def _loss_of(self, old: Score, policy: Any) -> float:
        """What the new table says that the old policy's controls give away, summed along its paths."""
        paths = old.episode.paths
        losses = self._losses(policy, paths, policy.context(paths.dw, paths.s[:-1], paths.past))
        return Tally().add(losses, None, old.noise).estimate().mean

    def _losses(self, policy: TablePolicy, paths: Paths, context: Tensor) -> Tensor:
        """(B,)"""
        steps, losses = len(paths.t), []
        for k in range(0, steps, math.ceil(steps / _COMPARED_STEPS)):
            point = k, paths.t[k], paths.x[k, :, None], context[k], paths.s[k]
            choices = policy.choices(*point)
            played = paths.a[k, :, None, None].split([len(choice.s) for choice in choices])
            worth = torch.cat([choice.worth(one) for choice, one in zip(choices, played)])[:, 0]
            losses.append((policy.best(*point)[1] - worth)[:, 0].clamp(min=0).nan_to_num(0.0, 0.0) * paths.running[k])
        return torch.stack(losses).mean(0) * steps

    def next_work(self, state: TableState | None) -> float:
        return self.passes.first_effort(min(state.iterations, TOP) if state else 0).work + self.validation_work

    def path_work(self) -> float:
        return 2 * EVALUATION * self.model.steps * (10 + self.passes.first_look[2].evaluations)

    def certify(
        self, policy: Policy, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        noises = fresh_noise(policy, self.settings, paths, "certificate", *key)
        if checked.concave and isinstance(policy, TablePolicy):
            return bound(
                policy, partial(penalty, policy, self.passes.stream("penalty", *key)), checked, noises, 24, enough
            )
        if checked.concave and not self.model.forever:
            return bound(policy, no_penalty, checked, noises, 24, enough)
        rival = self.passes.one_pass(self.score(policy), len(history), 0.0, _FAIR_PASS)[0]
        return rival_gain(policy, rival, noises)

    def policy_from(self, tensors: dict[str, Tensor], *, constant: bool) -> Policy:
        stages, search, kept = unpack(tensors, self.like)
        assert search is not None
        search = search._replace(points=listed(self.model.controls))
        recall = Recall.stored(self.model, self.settings.memory, kept, self.like)
        return repeated(self.model, TablePolicy(self.model.cycle, stages, search, recall))
