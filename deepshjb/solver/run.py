"""One solve's fixed parts, and its state."""

import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..checks import Checked
from ..checks.resources import most_paths
from ..errors import ProblemError
from ..networks.field import Field, new_field
from ..settings import Settings
from ..simulation.noise import Stream, draw, seed_for
from ..simulation.policy import Policy
from ..simulation.rollout import Episode, play
from ..solution.evaluation import Tally
from ..solution.solution import Solution
from ..team import Team
from .callback import Callback
from .scales import scale_inputs
from .state import Iterate, State

_GPU_FACTOR = 8  # a GPU's time goes on launches, so larger batches are nearly free


class Run:
    """What happens next depends on `state` and the seed alone, which is what makes a resume exact."""

    def __init__(self, checked: Checked, settings: Settings, seed: int, callbacks: Sequence[Callback] = ()) -> None:
        self.checked, self.settings, self.seed, self.callbacks = checked, settings, seed, callbacks
        self.problem, self.like, self.team = checked.problem, checked.initial_control, Team.current()
        self.boost = _GPU_FACTOR if self.like.is_cuda else 1
        self.damped = settings.damping and settings.loss != "bsde"
        # A reward that sums many coordinates is less noisy against its gain.
        paths = max(64, round(384 / self.problem.state_dim**0.4))
        self.validation = draw(self.problem, self.share(paths * self.boost), self.stream("validation"))
        self.checkpoint: Callable[[State], None] = lambda state: None
        self.started = time.perf_counter()

    def begin(self, state: State | None = None) -> None:
        if state is None:
            field = self.new_field()
            scale_inputs(field, self.checked, self.validation, self.team)
            start, _ = self.validate(field, constant=True)
            if not start.outcome[0].isfinite().all():
                raise ProblemError(
                    "running_reward, terminal_reward: expected finite rewards under the initial control, "
                    "found non-finite ones on some paths. Keep the state in its domain, or raise steps."
                )
            state = State(start, start, start)
        else:
            start, _ = self.validate(state.current.field, constant=True)
            stored = state.current, state.best, state.anchor
            state.current, state.best, state.anchor = (self.validate(i.field, constant=i.constant)[0] for i in stored)
        self.state, self.baseline = state, start.outcome[0]
        self.started -= state.seconds
        self.checkpoint(state)

    def validate(self, field: Field, *, constant: bool = False) -> tuple[Iterate, Episode]:
        """Try a field's argmax policy, or a⁰, on the validation paths."""
        iterate = Iterate(field, constant)
        episode = play(self.policy(iterate), self.validation)
        variate = torch.zeros_like(episode.reward) if constant else episode.martingale
        iterate.outcome = self.team.gather(torch.stack([episode.reward, variate], 1)).T.contiguous()
        iterate.visited = episode.paths.x
        return iterate, episode

    def policy(self, iterate: Iterate) -> Policy:
        constant: Tensor | None = self.checked.initial_control if iterate.constant else None
        return Policy(self.problem, iterate.field, constant, self.settings.compile)

    def solution(self, iterate: Iterate) -> Solution:
        return Solution(self.checked, self.policy(iterate), self.settings, self.seed, list(self.state.history))

    def stake(self) -> float:
        """The scale of what can be won: the gain over a⁰ so far, with a floor for when there is none."""
        gain = Tally().add(self.state.best.outcome[0] - self.baseline).estimate().mean
        return max(gain, 0.01 * float(self.baseline.std()))

    def new_field(self) -> Field:
        return new_field(self.problem, self.checked.factors, self.settings, self.like, seed_for(self.seed, "field"))

    def share(self, paths: int) -> int:
        """This rank's part of `paths`, within the memory budget."""
        most = most_paths(self.problem, self.settings, self.like, self.checked.factors)
        return max(32, min(paths // self.team.size, most))

    def stream(self, *purpose: object) -> Stream:
        return Stream(self.like, self.seed, self.team.rank, *purpose)

    def tick(self) -> float:
        self.state.seconds = time.perf_counter() - self.started
        return self.state.seconds
