"""The method for problems whose only choice is when to stop."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from torch import Tensor

from ....certificate.bound import Certificate, mean_gap
from ....checks import Checked
from ....clock import seconds_left
from ....memory.recall import Recall
from ....model.noise import Stream
from ....simulation.cycles import repeated
from ....simulation.evaluation import fresh_noise
from ....simulation.policy import Policy
from ...base import Method, Proposal, Record, State, Turn
from .bound import path_gaps
from .sweep import StoppingPolicy, stopping_sweep

_MOST_NUMBERS = 2**26  # in a pass's context
_STEPS = 1200  # gradient steps of the second pass, over all times
_POINT, _STEP = 5e-6, 1.5e-3  # the work of one path at one time, and of one gradient step
_DIMINISHING = 3  # the next pass gains at most a third of what the last one did
_INNER = 2**20  # numbers simulated for the certificate's inner draws, for each of its paths


class Stopping(Method[State]):
    """Passes of Longstaff and Schwartz's sweep, each with more paths and features. The state may be of any size."""

    name = "table"
    points, hinges = (2**16, 2**18, 2**20), (24, 48, 96)  # for each pass: paths times steps, and features

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.validation_paths = max(1024, min(self.points[1] // self.model.steps, _MOST_NUMBERS // self._width) // 2)
        self.certificate_paths = 512 if self.model.steps <= 16 else 192

    @cached_property
    def recall(self) -> Recall:
        remembers = not self.checked.markov and self.checked.factors > 0
        recall = Recall(self.model, self.checked.factors, self.settings.memory if remembers else None).to(self.like)
        recall.fit(self.model, Stream(self.like, self.seed, "memory"))
        return recall

    @property
    def _width(self) -> int:
        """About how many numbers a path needs."""
        model, memory = self.model, 0 if self.checked.markov else self.settings.memory.size
        return model.steps * (model.state_dim + (model.common_dim + self.checked.factors) * (2 + memory) // 2 + 8)

    def _size(self, number: int) -> tuple[int, int]:
        """The paths of a pass, and its gradient steps for each time."""
        points = self.points[min(number, len(self.points) - 1)]
        paths = min(max(1024 * 2**number, points // self.model.steps), max(256, _MOST_NUMBERS // self._width))
        steps = max(12, _STEPS * number // self.model.steps) * (number > 0)
        paths = min(paths, 2**14 if self.model.source.is_data else 2**18)
        return self.settings.paths or paths, steps if self.settings.fit_steps is None else self.settings.fit_steps

    def next_work(self, state: State | None) -> float:
        paths, steps = self._size(state.iterations if state else 0)
        return self.model.steps * (paths * _POINT + steps * _STEP)

    def reads(self, policy: Policy, history: Sequence[Record]) -> set[str]:
        return {"paths", "fit_steps"}

    def path_work(self) -> float:
        return self.model.steps * _POINT / 8

    def one_pass(self, number: int, *key: object, share: float = 1.0) -> tuple[Policy, int, int]:
        """With a `share` of the usual size. Also returns its paths, and its gradient steps for each time."""
        stream = Stream(self.like, self.seed, "paths", number, *key)
        paths, steps = self._size(number)
        paths = max(32, int(share * paths))
        steps = int(share * steps)
        hinges = self.hinges[min(number, 2)]
        noise = self.model.draw(paths, stream, "fit")
        return stopping_sweep(self.model, self.recall, noise, hinges, steps, stream), paths, steps

    def propose(self, state: State, turn: Turn) -> Proposal:
        old = self.score(state.policy)
        share = min(1.0, turn.allowance / self.next_work(state))
        policy, paths, steps = self.one_pass(state.iterations, share=share)
        step = self.score(policy).gain_over(old)
        left = max(abs(step.mean), step.stderr) / _DIMINISHING if state.iterations else math.inf
        if state.iterations + 1 >= len(self.points):  # no larger pass can settle a doubt, so only what is clear counts
            left = max(step.mean - 2 * step.stderr, 0.0) / _DIMINISHING
        after = replace(state, policy=policy, iterations=state.iterations + 1)
        return Proposal(after, policy, share * self.next_work(state), left, paths, steps * self.model.steps)

    def policy_from(self, tensors: dict[str, Tensor], *, constant: bool) -> Policy:
        return repeated(self.model, StoppingPolicy.stored(self.model, self.settings.memory, tensors, self.like))

    def suits(self) -> bool:
        return True

    def description(self) -> str:
        return "a backward sweep of regressions"

    def certify(
        self, policy: Policy, checked: Checked, history: Sequence[Record], paths: int, *key: object, enough: float = 0.0
    ) -> Certificate:
        model, stream = policy.model, Stream(self.like, "inner", *key)
        count = max(1, model.common_dim + model.private_dim)
        draws = 2 ** min(
            max((_INNER // (count * model.steps**2)).bit_length(), 6 + (count > 1) * 2), 7 + 4 * (count > 1)
        )
        noises = fresh_noise(policy, self.settings, paths, "certificate", *key, most=64 if seconds_left() < 10 else 256)
        return mean_gap(
            policy, noises, lambda noise: path_gaps(policy, noise, draws, stream, rare=self.model.source.rare)
        )
