"""What stays fixed during one solve."""

import time

import torch
from torch import Tensor

from ..checks import Checked
from ..checks.resources import most_paths
from ..improvement import Improvement, choose
from ..model.noise import Noise, Stream, seed_for
from ..networks.field import Field, new_field
from ..settings import Settings
from ..simulation.policy import Policy
from ..simulation.rollout import play
from ..solution.evaluation import Tally
from ..solution.record import Record
from ..solution.solution import Solution
from ..team import Team
from .effort import Schedule
from .state import Iterate

_GPU_FACTOR = 8  # a GPU's time goes on launches, so larger batches are nearly free
_VALIDATION_PATHS = 384  # with common random numbers, enough to see a gain of a thousandth
_FEWEST_PATHS = 32  # on one rank


class Run:
    """What happens next depends on these and on the `State` alone, which is what makes a resume exact."""

    def __init__(self, checked: Checked, settings: Settings, seed: int, step: Improvement | None = None) -> None:
        self.checked, self.settings, self.seed, self.step = checked, settings, seed, step or choose(checked, settings)
        self.model, self.like, self.team = checked.model, checked.initial_control, Team.current()
        self.boost = _GPU_FACTOR if self.like.is_cuda else 1
        # A reward that sums many coordinates is less noisy against its gain.
        paths = max(2 * _FEWEST_PATHS, round(_VALIDATION_PATHS / self.model.state_dim**0.4))
        self.first_paths = self.model.draw(self.share(paths * self.boost), self.stream("validation"))
        self.inputs = self.model.state_dim + 3 * checked.factors + self.model.common_dim * settings.memory.size
        self.started = time.perf_counter()

    def validation(self, schedule: Schedule) -> Noise:
        """The paths that compare policies. They grow with the effort, and always begin with `first_paths`."""
        first = self.first_paths
        more = self.share(schedule.paths(self.model.steps, self.inputs, self.model.state_dim) * self.boost) - len(
            first.z
        )
        if more <= 0:
            return first
        return first.joined(self.model.draw(more, self.stream("more validation")))

    def validate(self, field: Field, noise: Noise, *, constant: bool = False) -> Iterate:
        """Try a field's policy, or a⁰, on the validation paths."""
        a0: Tensor | None = self.checked.initial_control if constant else None
        policy = Policy(self.model, field, self.step, a0, self.settings.compile)
        episode, first = play(policy, noise), slice(len(self.first_paths.z))
        rows = torch.stack([episode.reward, torch.zeros_like(episode.reward) if constant else episode.martingale], 1)
        reward = Tally().add(*self.team.gather(rows[first]).T).estimate()
        return Iterate(policy, self.team.gather(rows).T.contiguous(), reward, episode.paths.select(first))

    def solution(self, iterate: Iterate, history: tuple[Record, ...]) -> Solution:
        return Solution(self.checked, self.step, iterate.policy, self.settings, self.seed, list(history))

    def new_field(self) -> Field:
        seed = seed_for(self.seed, "field")
        return new_field(self.model, self.checked.factors, self.step.choices, self.settings, self.like, seed)

    def share(self, paths: int) -> int:
        """This rank's part of `paths`, within the memory budget."""
        most = most_paths(self.checked.problem, self.settings, self.like, self.checked.factors)
        return max(_FEWEST_PATHS, min(paths // self.team.size, most))

    def stream(self, *purpose: object) -> Stream:
        return Stream(self.like, self.seed, self.team.rank, *purpose)
