"""Passes of a sweep that needs no nodes in x, each with more paths and features than the last."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

from torch import Tensor

from ...memory.recall import Recall
from ...model.noise import Noise, Stream
from ...simulation.policy import Policy
from ..base import Method, Proposal, State, Turn
from ..record import Record
from .stored import unpack

_MOST_NUMBERS = 2**26  # in a pass's context
_STEPS = 1200  # gradient steps of the second pass, over all times
_POINT, _STEP = 5e-6, 1.5e-3  # the work of one path at one time, and of one gradient step
_DIMINISHING = 3  # the next pass gains at most a third of what the last one did


class Regressions(Method[State]):
    name = "table"
    policy_type: ClassVar[Any]  # made from (model, stages, recall)
    points: ClassVar[tuple[int, ...]]  # paths times steps, for each pass
    hinges: ClassVar[tuple[int, ...]]

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.validation_paths = max(1024, min(self.points[1] // self.model.steps, _MOST_NUMBERS // self._width) // 2)
        self.certificate_paths = 512 if self.model.steps <= 16 else 192

    @abstractmethod
    def sweep(self, noise: Noise, hinges: int, steps: int, stream: Stream) -> Policy:
        """With so many gradient `steps` for each time's hinges."""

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
        paths = min(paths, 2**14 if self.model.source.finite else 2**18)
        return self.settings.paths or paths, steps if self.settings.fit_steps is None else self.settings.fit_steps

    def next_work(self, state: State | None) -> float:
        paths, steps = self._size(state.iterations if state else 0)
        return self.model.steps * (paths * _POINT + steps * _STEP)

    def reads(self, policy: Policy, history: Sequence[Record]) -> set[str]:
        return {"paths"} if self.model.forever else {"paths", "fit_steps"}

    def path_work(self) -> float:
        return self.model.steps * _POINT / 8

    def one_pass(self, number: int, *key: object, share: float = 1.0) -> tuple[Policy, int, int]:
        """With a `share` of the usual size. Also returns its paths, and its gradient steps for each time."""
        stream, (paths, steps) = Stream(self.like, self.seed, "paths", number, *key), self._size(number)
        paths, steps, hinges = max(32, int(share * paths)), int(share * steps), self.hinges[min(number, 2)]
        return self.sweep(self.model.draw(paths, stream, "fit"), hinges, steps, stream), paths, steps

    def propose(self, state: State, turn: Turn) -> Proposal:
        old, share = self.score(state.policy), min(1.0, turn.allowance / self.next_work(state))
        policy, paths, steps = self.one_pass(state.iterations, share=share)
        step = self.score(policy).gain_over(old)
        left = max(abs(step.mean) - step.stderr, 0.0) / _DIMINISHING if state.iterations else math.inf
        if state.iterations + 1 >= len(self.points):  # no larger pass can settle a doubt, so only what is clear counts
            left = max(step.mean - 2 * step.stderr, 0.0) / _DIMINISHING
        after = replace(state, policy=policy, iterations=state.iterations + 1)
        return Proposal(after, policy, share * self.next_work(state), left, paths, steps * self.model.steps)

    def policy_from(self, tensors: dict[str, Tensor], *, constant: bool) -> Policy:
        stages, _, kept = unpack(tensors, self.like)
        return self.policy_type(self.model, stages, Recall.stored(self.model, self.settings.memory, kept, self.like))
