"""Passes of a sweep that needs no nodes in x, each with more paths and features than the last."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...certificate.bound import Certificate
from ...memory.recall import Recall
from ...model.noise import Noise, Stream
from ...simulation.evaluation import Estimate, Tally
from ...simulation.policy import Constant, Policy, play
from ...simulation.rollout import hold
from .. import base
from ..base import DOUBTFUL, POOR, FinalPaths, Iterate, Method, Verdict, group
from ..record import Record
from .stored import unpack

_MOST_NUMBERS = 2**26  # in a pass's context
_STEPS = 1200  # gradient steps of the second pass, over all times


@dataclass(frozen=True, kw_only=True)
class State(base.State):
    left: float = math.inf  # the share of the gain that the last pass clearly added

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        data, tensors = super().pack()
        return data | {"left": self.left}, tensors


class Regressions(Method[State, Policy]):
    name = "table"
    policy_type: ClassVar[Any]  # made from (model, stages, recall)
    points: ClassVar[tuple[int, ...]]  # paths times steps, for each pass of the default budget
    hinges: ClassVar[tuple[int, ...]]

    @abstractmethod
    def sweep(self, noise: Noise, hinges: int, steps: int, stream: Stream) -> Policy:
        """With so many gradient `steps` for each time's hinges."""

    @abstractmethod
    def worth(self, gain: float, reward: float) -> float:
        """The run ends once a pass adds less than `tolerance` times this."""

    @cached_property
    def recall(self) -> Recall:
        remembers = not self.checked.markov and self.checked.factors > 0
        recall = Recall(self.model, self.checked.factors, self.settings.memory if remembers else None).to(self.like)
        recall.fit(self.model, Stream(self.like, self.seed, "memory"))
        return recall

    @cached_property
    def validation(self) -> Noise:
        return self.model.draw(self._paths(1) // 2, Stream(self.like, self.seed, "validation"), "validation")

    def _paths(self, number: int) -> int:
        width = self.model.state_dim + self.model.common_dim + self.checked.factors + self.recall.memory.size + 8
        points = min(self.points[min(number, len(self.points) - 1)], _MOST_NUMBERS // width)
        return min(max(1024 * 2**number, points // self.model.steps), 2**14 if self.model.source.finite else 2**18)

    def _validate(self, policy: Policy) -> Iterate:
        episode = play(policy, self.validation)
        outcome = self.team.follow_first(torch.stack([episode.reward, episode.martingale]))
        return Iterate(policy, outcome, Tally().add(*outcome).estimate())

    def first_state(self) -> State:
        start = self._validate(Constant(self.model, self.like, self.checked.factors))
        baseline = hold(self.model, self.checked.baseline_control, self.validation).total(self.model)
        return State(baseline=baseline, current=start, best=start)

    def one_pass(self, number: int, *key: object) -> tuple[Policy, int, int]:
        """Also returns its paths, and its gradient steps for each time."""
        model, steps = self.model, self.settings.fit_steps
        stream, paths = Stream(self.like, self.seed, "paths", number, *key), self.settings.paths or self._paths(number)
        steps = max(12, _STEPS * number // model.steps) * (number > 0) if steps is None else steps
        hinges = self.hinges[min(number, len(self.hinges) - 1)]
        return self.sweep(model.draw(paths, stream, "fit"), hinges, steps, stream), paths, steps

    def iterate(self, state: State, after_step: Callable[[State, Tensor], None]) -> State:
        number, model = len(state.history), self.model
        policy, paths, steps = self.one_pass(number)
        new = self._validate(policy)
        lead, step = new.gain_over(state.best), new.gain_over(state.current)
        better = lead.mean >= -2 * lead.stderr * (not model.source.finite) or not number
        state = replace(state, current=new, best=new if better else state.best)
        scale, spread = state.scale or 1.0, new.outcome[0].var()
        record = Record(
            iteration=number + 1,
            reward=new.reward.mean,
            reward_stderr=new.reward.stderr,
            change=(step.mean / scale) ** 2,
            unexplained=float((new.outcome[0] - new.outcome[1]).var() / spread) if spread > 0 else 0.0,
            step_size=1.0,
            paths=paths,
            fit_steps=steps * model.steps,
            accepted=True,
            seconds=state.seconds,
        )
        worth = self.worth(scale, new.reward.mean)
        settled = number > 0 and abs(step.mean) - step.stderr <= self.settings.tolerance * worth
        left = (step.mean - 2 * step.stderr) / scale
        return replace(state, history=(*state.history, record), left=left, outcome="converged" if settled else None)

    def exhausted(self, state: State) -> str | None:
        return "spent" if self.settings.max_iterations is None and len(state.history) >= len(self.hinges) else None

    def next_cost(self, state: State) -> float:
        return 4.0

    def final_paths(self, state: State) -> FinalPaths:
        return FinalPaths(4096, 6 * state.history[-1].paths, 512 if self.model.steps <= 16 else 192)

    def judge(self, state: State, reward: Estimate, certificate: Certificate | None, *, hurried: bool) -> Verdict:
        if state.left <= DOUBTFUL or (certificate and certificate.is_below(POOR * state.scale)):
            return Verdict("converged", "More paths and features no longer help much.")
        return Verdict(
            "max_iterations", f"The last pass still added {state.left:.1%} of the gain. Raise max_iterations."
        )

    def read_policy(self, tensors: dict[str, Tensor], *, constant: bool) -> Policy:
        if constant:
            return Constant(self.model, self.like, self.checked.factors)
        stages, _, kept = unpack(tensors, self.like)
        return self.policy_type(self.model, stages, Recall.stored(self.model, self.settings.memory, kept, self.like))

    def read_state(self, data: dict[str, Any], tensors: dict[str, Tensor]) -> State:
        current, best = (
            self._validate(self.read_policy(group(tensors, name), constant=data["constant"][name]))
            for name in ("current", "best")
        )
        history = tuple(Record(**record) for record in data["history"])
        kept = {key: data[key] for key in ("seconds", "outcome", "left")}
        return replace(self.first_state(), current=current, best=best, history=history, **kept)
