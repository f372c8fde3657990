"""Passes of the stopping sweep, with ever more paths and features, until one gains nothing over the last."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...certificate.bound import Certificate
from ...checks import Checked
from ...clock import is_late
from ...memory.recall import Recall
from ...model.noise import Noise, Stream
from ...simulation.evaluation import Estimate, Tally, fresh_noise
from ...simulation.policy import Constant, Policy, play
from .. import base
from ..base import DOUBTFUL, POOR, FinalPaths, Iterate, Method, Verdict, group
from ..record import Record
from .duality import path_gaps
from .stopping import StoppingPolicy, stopping_sweep
from .stored import unpack

_POINTS, _MOST_POINTS = 2**16, 2**20  # paths times steps in the first pass, which grow fourfold, and in the last
_MOST_NUMBERS = 2**26  # in a pass's context
_HINGES, _STEPS = (24, 48, 96), 1200  # by pass; and the gradient steps of the second, over all times
_OPTION = 5  # an option is judged by its whole value, up to so many times the gain over never stopping
_INNER = 2**20  # numbers simulated for the certificate's inner draws, for each of its paths


@dataclass(frozen=True, kw_only=True)
class State(base.State):
    left: float = math.inf  # the share of the gain that the last pass clearly added

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        data, tensors = super().pack()
        return data | {"left": self.left}, tensors


class Stopping(Method[State, Policy]):
    """The table with no nodes, for problems whose only choice is when to stop. The state may be of any size."""

    name = "table"

    def suits(self) -> bool:
        return self.model.controls.dim == 0

    def description(self) -> str:
        return "a backward sweep of regressions"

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
        points = min(_POINTS * 4**number, _MOST_POINTS, _MOST_NUMBERS // width)
        return min(max(1024 * 2**number, points // self.model.steps), 2**14 if self.model.source.finite else 2**18)

    def _validate(self, policy: Policy) -> Iterate:
        episode = play(policy, self.validation)
        outcome = self.team.follow_first(torch.stack([episode.reward, episode.martingale]))
        return Iterate(policy, outcome, Tally().add(*outcome).estimate())

    def first_state(self) -> State:
        never = self._validate(Constant(self.model, self.like, self.checked.factors))
        return State(baseline=never.outcome[0], current=never, best=never)

    def iterate(self, state: State, after_step: Callable[[State, Tensor], None]) -> State:
        number, model = len(state.history), self.model
        stream, paths = Stream(self.like, self.seed, "paths", number), self.settings.paths or self._paths(number)
        steps = (
            max(12, _STEPS * number // model.steps) * (number > 0)
            if self.settings.fit_steps is None
            else self.settings.fit_steps
        )
        hinges = _HINGES[min(number, len(_HINGES) - 1)]
        new = self._validate(
            stopping_sweep(model, self.recall, model.draw(paths, stream, "fit"), hinges, steps, stream)
        )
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
        worth = max(scale, min(abs(new.reward.mean), _OPTION * scale))
        settled = number > 0 and abs(step.mean) - step.stderr <= self.settings.tolerance * worth
        left = (step.mean - 2 * step.stderr) / scale
        return replace(state, history=(*state.history, record), left=left, outcome="converged" if settled else None)

    def exhausted(self, state: State) -> str | None:
        return "spent" if self.settings.max_iterations is None and len(state.history) >= len(_HINGES) else None

    def next_cost(self, state: State) -> float:
        return 4.0

    def final_paths(self, state: State) -> FinalPaths:
        return FinalPaths(4096, 6 * state.history[-1].paths, 512 if self.model.steps <= 16 else 192)

    def certify(
        self, policy: Policy, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        model, tally, stream = policy.model, Tally(), Stream(self.like, "inner", *key)
        noises = max(1, model.common_dim + model.private_dim)
        draws = 2 ** min(
            max((_INNER // (noises * model.steps**2)).bit_length(), 6 + (noises > 1) * 2), 7 + 4 * (noises > 1)
        )
        for noise in fresh_noise(policy, self.settings, paths, "certificate", *key, most=256):
            tally.add(path_gaps(policy, noise, draws, stream), None, noise)
            if is_late():
                break
        gap = tally.estimate()
        return Certificate(gap.mean, gap.stderr, True, gap.paths, model.source.finite)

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
        return StoppingPolicy(self.model, stages, Recall.stored(self.model, self.settings.memory, kept, self.like))

    def read_state(self, data: dict[str, Any], tensors: dict[str, Tensor]) -> State:
        current, best = (
            self._validate(self.read_policy(group(tensors, name), constant=data["constant"][name]))
            for name in ("current", "best")
        )
        history = tuple(Record(**record) for record in data["history"])
        kept = {key: data[key] for key in ("seconds", "outcome", "left")}
        return replace(self.first_state(), current=current, best=best, history=history, **kept)
