"""The networks' state and their sizes."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...bsde.descent import Descent
from ...bsde.field.field import Field, new_field
from ...bsde.field.stored import field_tensors
from ...bsde.policy import FieldPolicy, Given
from ...checks import Checked
from ...checks.resources import most_paths
from ...model.noise import Stream, seed_for
from ...model.sources import Recorded
from ...settings import Memory, Settings
from ...simulation.validation import Score, Validation
from .. import base
from ..base import Method
from .improvement import choose
from .schedule import Schedule, work

_GPU_FACTOR = 8  # a GPU's time goes on launches, so larger batches are nearly free
_VALIDATION_PATHS = 384  # with common random numbers, enough to see a gain of a thousandth
_SCENARIO_PATHS = 1024  # a pool may always have so many, for its restarts and its private noise
_FEWEST_PATHS = 32  # on one rank


@dataclass(frozen=True, kw_only=True)
class NetworksState(base.State):
    policy: FieldPolicy
    current: Score  # of that policy
    anchor: Score  # at the start of this round
    schedule: Schedule = field(default_factory=Schedule)
    descent: Descent = field(default_factory=Descent)
    previous: Field | None = None  # that of the policy before

    @property
    def gradient_steps(self) -> tuple[int, int]:
        return self.descent.taken, self.descent.done

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        data, tensors = super().pack()
        groups = {"optimiser": self.descent.optimiser, "unfinished": self.descent.unfinished}
        groups |= {
            "anchor": self.anchor.policy.tensors(),
            "previous": field_tensors(self.previous) if self.previous else {},
        }
        more = {"steps_taken": self.descent.taken, "zeal": self.descent.reliability}
        data["constant"]["anchor"] = self.anchor.policy.is_constant
        data |= {"schedule": asdict(self.schedule) | more, "steps_done": self.descent.done}
        return data, tensors | {key: v for name, found in groups.items() for key, v in base.named(name, found).items()}


class NetworksSetup(Method[NetworksState]):
    """The part of `Networks` that its steps share: sizes, random streams and the validation."""

    def __init__(
        self, checked: Checked, settings: Settings, validation: Validation, stored: dict[str, Any] | None = None
    ) -> None:
        super().__init__(checked, settings, validation)
        self.step = choose(checked, settings, stored.get("improvement", "argmax") if stored else None)
        self.boost = _GPU_FACTOR if self.like.is_cuda else 1
        forgets = checked.markov and settings.memory.kind == "bank"
        self.field_settings = replace(settings, memory=Memory(kind="none")) if forgets else settings
        remembered = checked.factors if self.model.source.is_data else self.model.common_dim
        self.inputs = self.model.state_dim + checked.factors
        self.inputs += (2 * checked.factors + remembered * settings.memory.size) * (not forgets)
        # A reward that sums many coordinates is less noisy against its gain.
        self.validation_paths = (
            max(2 * _FEWEST_PATHS, round(_VALIDATION_PATHS / self.model.state_dim**0.4)) * self.boost
        )

    def pool_size(self, schedule: Schedule, alike: int = 1) -> int:
        """Over all ranks, before the GPU's factor. More than the scenarios would only repeat them."""
        paths = schedule.paths(self.model.steps, self.inputs, alike, dense=self.checked.coupled)
        source = self.model.source
        return min(paths, max(_SCENARIO_PATHS, source.independent("train"))) if isinstance(source, Recorded) else paths

    def next_work(self, state: NetworksState | None) -> float:
        schedule, steps = state.schedule if state else Schedule(), self.model.steps
        paths = self.settings.paths or self.pool_size(schedule)
        return work(paths * steps, self.inputs, steps, schedule.fit_steps(self.settings) * (schedule.level > 0))

    def paths_for(self, schedule: Schedule) -> int:
        """That compare its policies. They grow with the effort."""
        usual = schedule.paths(self.model.steps, self.inputs, self.model.state_dim)
        return max(self.validation_paths, min(usual // 2, self.pool_size(schedule), self._most_paths) * self.boost)

    def validate(self, field: Field, schedule: Schedule, given: Given = None) -> Score:
        """Try a field's policy, or the `given` controls."""
        policy = FieldPolicy(self.model, field, self.step, given)
        return self.validation.score(policy, self.paths_for(schedule))

    def new_field(self) -> Field:
        seed = seed_for(self.seed, "field")
        return new_field(
            self.model,
            self.checked.factors,
            self.step.choices,
            self.field_settings,
            self.like,
            seed,
            self.checked.skewed,
        )

    def share(self, paths: int) -> int:
        """This rank's part of `paths`, within the memory budget."""
        return max(_FEWEST_PATHS, min(paths // self.team.size, self._most_paths))

    @cached_property
    def _most_paths(self) -> int:
        """Of the rank with the least memory, since all must have as many."""
        own = most_paths(self.checked.problem, self.settings, self.like, self.checked.factors)
        return int(self.team.gather(torch.tensor([own], device=self.like.device)).min())

    def stream(self, *purpose: object) -> Stream:
        return Stream(self.like, self.seed, self.team.rank, *purpose)


def policy_of(score: Score) -> FieldPolicy:
    assert isinstance(score.policy, FieldPolicy)
    return score.policy


def with_enough_paths(run: NetworksSetup, state: NetworksState) -> NetworksState:
    """A new level has more validation paths, so the stored policies are tried again."""
    if len(run.validation.noise(run.paths_for(state.schedule)).z) == len(state.current.noise.z):
        return state
    current = run.validate(state.policy.field, state.schedule, state.policy.given)
    old = policy_of(state.anchor)
    anchor = current if state.anchor is state.current else run.validate(old.field, state.schedule, old.given)
    return replace(state, policy=policy_of(current), current=current, anchor=anchor)
