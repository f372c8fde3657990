"""What stays fixed during one solve."""

import time
from dataclasses import replace

import torch
from torch import Tensor

from ..checks import Checked
from ..checks.resources import most_paths
from ..improvement import Improvement, choose
from ..model.noise import Noise, Stream, seed_for
from ..model.sources import Recorded
from ..networks.field import Field, new_field
from ..settings import Memory, Settings
from ..simulation.policy import Policy
from ..simulation.rollout import hold, play
from ..simulation.table import Table
from ..solution.evaluation import Tally
from ..solution.record import Record
from ..solution.solution import Solution
from ..team import Team
from .comparison import probes_of
from .effort import Schedule, work
from .state import Iterate

_GPU_FACTOR = 8  # a GPU's time goes on launches, so larger batches are nearly free
_VALIDATION_PATHS = 384  # with common random numbers, enough to see a gain of a thousandth
_SCENARIO_PATHS = 1024  # a pool may always have so many, for its restarts and its private noise
_FEWEST_PATHS = 32  # on one rank


class Run:
    """What happens next depends on these and on the `State` alone, which is what makes a resume exact."""

    def __init__(self, checked: Checked, settings: Settings, seed: int, step: Improvement | None = None) -> None:
        self.checked, self.settings, self.seed, self.step = checked, settings, seed, step or choose(checked, settings)
        self.model, self.like, self.team = checked.model, checked.initial_control, Team.current()
        self.boost = _GPU_FACTOR if self.like.is_cuda else 1
        # A reward that sums many coordinates is less noisy against its gain.
        paths = max(2 * _FEWEST_PATHS, round(_VALIDATION_PATHS / self.model.state_dim**0.4))
        self.first_paths = self.model.draw(self.share(paths * self.boost), self.stream("validation"), "validation")
        forgets = checked.markov and settings.memory.kind == "bank"
        self.field_settings = replace(settings, memory=Memory(kind="none")) if forgets else settings
        remembered = checked.factors if self.model.source.finite else self.model.common_dim
        self.inputs = self.model.state_dim + checked.factors
        self.inputs += (2 * checked.factors + remembered * settings.memory.size) * (not forgets)
        self.started = time.perf_counter()

    def pool_size(self, schedule: Schedule, alike: int = 1) -> int:
        """Over all ranks, before the GPU's factor. More than the scenarios would only repeat them."""
        paths = schedule.paths(self.model.steps, self.inputs, alike, dense=self.checked.coupled)
        source = self.model.source
        return min(paths, max(_SCENARIO_PATHS, source.independent("train"))) if isinstance(source, Recorded) else paths

    def next_cost(self, schedule: Schedule) -> float:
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
        policy = Policy(self.model, field, self.step, given, self.settings.compile)
        episode, first = play(policy, noise), slice(len(self.first_paths.z))
        rows = torch.stack(
            [episode.reward, torch.zeros_like(episode.reward) if given is not None else episode.martingale], 1
        )
        reward = Tally().add(*self.team.gather(rows[first]).T).estimate()
        outcome = self.team.gather(rows).T.contiguous()
        return Iterate(policy, outcome, reward, episode.paths.select(first), probes_of(episode, first.stop))

    def baseline(self, noise: Noise) -> Tensor:
        """The reward (B,) of the best constant control on the validation paths."""
        return self.team.gather(hold(self.model, self.checked.yardstick, noise).total(self.model))

    def solution(self, iterate: Iterate, history: tuple[Record, ...]) -> Solution:
        return Solution(self.checked, self.step, iterate.policy, self.settings, self.seed, list(history))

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
        most = most_paths(self.checked.problem, self.settings, self.like, self.checked.factors)
        return max(_FEWEST_PATHS, min(paths // self.team.size, most))

    def stream(self, *purpose: object) -> Stream:
        return Stream(self.like, self.seed, self.team.rank, *purpose)
