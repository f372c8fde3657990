"""What stays fixed during one solve."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...checks import Checked
from ...checks.resources import most_paths
from ...legacy.survey import Table
from ...model.noise import Noise, Stream, seed_for
from ...model.sources import Recorded
from ...settings import Memory, Settings
from ...simulation.evaluation import Tally
from ...simulation.policy import play
from ...simulation.rollout import hold
from ..base import Method
from .comparison import probes_of
from .effort import Schedule, work
from .field.field import Field, new_field
from .improvement import choose
from .policy import FieldPolicy
from .state import Iterate, State

_GPU_FACTOR = 8  # a GPU's time goes on launches, so larger batches are nearly free
_VALIDATION_PATHS = 384  # with common random numbers, enough to see a gain of a thousandth
_SCENARIO_PATHS = 1024  # a pool may always have so many, for its restarts and its private noise
_FEWEST_PATHS = 32  # on one rank


class Run(Method[State, FieldPolicy]):
    """The part of `Networks` that its steps share: sizes, random streams and the validation."""

    def __init__(self, checked: Checked, settings: Settings, seed: int, stored: dict[str, Any] | None = None) -> None:
        super().__init__(checked, settings, seed)
        self.step = choose(checked, settings, stored.get("improvement", "argmax") if stored else None)
        self.boost = _GPU_FACTOR if self.like.is_cuda else 1
        forgets = checked.markov and settings.memory.kind == "bank"
        self.field_settings = replace(settings, memory=Memory(kind="none")) if forgets else settings
        remembered = checked.factors if self.model.source.finite else self.model.common_dim
        self.inputs = self.model.state_dim + checked.factors
        self.inputs += (2 * checked.factors + remembered * settings.memory.size) * (not forgets)

    @cached_property
    def first_paths(self) -> Noise:
        # A reward that sums many coordinates is less noisy against its gain.
        paths = max(2 * _FEWEST_PATHS, round(_VALIDATION_PATHS / self.model.state_dim**0.4))
        return self.model.draw(self.share(paths * self.boost), self.stream("validation"), "validation")

    def pool_size(self, schedule: Schedule, alike: int = 1) -> int:
        """Over all ranks, before the GPU's factor. More than the scenarios would only repeat them."""
        paths = schedule.paths(self.model.steps, self.inputs, alike, dense=self.checked.coupled)
        source = self.model.source
        return min(paths, max(_SCENARIO_PATHS, source.independent("train"))) if isinstance(source, Recorded) else paths

    def next_work(self, schedule: Schedule) -> float:
        """The most `work` that the next iteration can take."""
        steps = self.model.steps
        paths = self.settings.paths or self.pool_size(schedule)
        return work(paths * steps, self.inputs, steps, schedule.fit_steps(self.settings))

    def validation(self, schedule: Schedule) -> Noise:
        """The paths that compare policies. They grow with the effort, and always begin with `first_paths`."""
        first = self.first_paths
        usual = schedule.paths(self.model.steps, self.inputs, self.model.state_dim)
        more = self.share(min(usual // 2, self.pool_size(schedule)) * self.boost) - len(first.z)
        if more <= 0:
            return first
        return first.joined(self.model.draw(more, self.stream("more validation"), "validation"))

    def validate(self, field: Field, noise: Noise, given: Tensor | Table | None = None) -> Iterate:
        """Try a field's policy, or the `given` controls, on the validation paths."""
        policy = FieldPolicy(self.model, field, self.step, given, self.settings.compile)
        episode, first = play(policy, noise), slice(len(self.first_paths.z))
        rows = torch.stack(
            [episode.reward, torch.zeros_like(episode.reward) if given is not None else episode.martingale], 1
        )
        reward = Tally().add(*self.team.gather(rows[first]).T).estimate()
        outcome = self.team.gather(rows).T.contiguous()
        return Iterate(policy, outcome, reward, episode.paths.select(first), probes_of(episode, first.stop))

    def baseline(self, noise: Noise) -> Tensor:
        """The reward (B,) of the best constant control on the validation paths."""
        return self.team.gather(hold(self.model, self.checked.baseline_control, noise).total(self.model))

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
