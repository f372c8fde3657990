"""How hard each iteration works, and when to stop.

Iterations are grouped in rounds whose step sizes add up to about one undamped step, so that a small damped
change is not taken for convergence. A round without measurable progress raises the level of effort.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from ..settings import Settings
from ..solution.evaluation import Estimate


class Effort(NamedTuple):
    paths: int
    fit_steps: int
    rate: float  # times the learning rate
    blend: float  # how far the weights move towards the new fit; below 1, pools are averaged
    sharper: float  # an error must fall to this share of its lowest to count as progress


_LEVELS = (
    Effort(256, 48, 1.0, 1.0, 0.6),
    Effort(512, 128, 1.0, 1.0, 0.6),
    Effort(1024, 192, 1.0, 1.0, 0.6),
    Effort(2048, 192, 0.7, 0.8, 0.88),
    Effort(4096, 256, 0.5, 0.5, 0.88),
    Effort(4096, 256, 0.4, 0.25, 0.88),
)
TOP = len(_LEVELS) - 1
_USUAL_STEPS = 50  # the grid that the levels' paths are meant for
_ROUNDS, _ITERATIONS, _LARGEST = 60, 400, 36  # the default budget: a few minutes on a laptop
_MORE_EFFORT_AT, _REJECTIONS = (5, 7), 10  # in a row; by then the step is tiny, so noise is to blame
_FULL_ROUND, _LONGEST_ROUND = 0.7, 4  # in step sizes, and in iterations
_LEAST_TRUST, _MOST_TRUST = 0.1, 2.5  # the measured step size is seldom wrong by more
_FLOORS = (1e-4, 1e-3, 1e-4)  # relative squared errors of p, ψ and v below which progress is not sought
_PROGRESS = 3e-4  # of the stake: a round that gains less has not gained
_LITTLE, _MODEST = 0.02, 0.05  # shortfalls, of the stake, that spare the largest pools and the extra rounds
_MARGIN = 8  # noise may still be averaging out, so an early stop must be this far inside the tolerance
_QUIET, _STALLED = 4, 6  # rounds without progress


@dataclass(frozen=True)
class Schedule:
    """Plain numbers only, so that a checkpoint can hold it as JSON. Each method returns the next schedule."""

    level: int = 0
    trust: float = 1.0  # multiplies the measured step size; halved when a step does harm
    gaining: bool = True  # the last step raised the reward by a clear margin
    rejections: int = 0  # in a row
    rounds: int = 0
    largest: int = 0  # iterations on the largest pools
    quiet: int = 0  # rounds in a row without progress
    travelled: float = 0.0  # step sizes in this round
    errors: Sequence[Sequence[float]] = ()  # of p, ψ and v, for each pool of this round
    lowest: Sequence[float] = (math.inf,) * 3
    shortfall: float = math.inf  # at the end of the last round
    tried: int = 1  # the highest level that has seen an iteration, from level 2 on

    @classmethod
    def from_stored(cls, values: dict[str, Any]) -> "Schedule":
        return cls(**{f.name: values[f.name] for f in fields(cls) if f.name in values})

    @property
    def effort(self) -> Effort:
        return _LEVELS[self.level]

    def paths(self, steps: int, dim: int) -> int:
        """Fewer on a long grid, where each path gives more points, and if `dim` coordinates share what they learn."""
        share = min(4, max(0.5, (_USUAL_STEPS / steps) ** 0.5)) * dim**-0.4
        return max(64, 16 * round(self.effort.paths * share / 16))

    def fit_steps(self, settings: Settings) -> int:
        if settings.fit_steps is not None:
            return settings.fit_steps
        return _LEVELS[max(self.level, 2) if settings.loss == "bsde" else self.level].fit_steps

    @property
    def is_new_level(self) -> bool:
        """True once at each of the middle levels."""
        return self.tried < self.level < TOP

    def is_sharper(self, errors: Sequence[float]) -> bool:
        """Whether any of the errors of p, ψ and v is clearly below that of every round so far."""
        share = self.effort.sharper
        return any(e + floor < share * (low + floor) for e, low, floor in zip(errors, self.lowest, _FLOORS))

    def rejected(self) -> "Schedule":
        rejections = self.rejections + 1
        level = min(TOP, self.level + (rejections in _MORE_EFFORT_AT))
        trust, tried = min(self.trust, 1.5) / 3, max(self.tried, self.level)
        return replace(self, trust=trust, rejections=rejections, tried=tried, level=level)

    def accepted(self, step_size: float, errors: Sequence[float], *, harmful: bool, helpful: bool) -> "Schedule":
        if harmful:
            trust = max(min(self.trust, 1.0) / 2, min(self.trust, _LEAST_TRUST))
        else:
            trust = min(_MOST_TRUST, 1.5 * self.trust) if helpful else min(1.0, 1.3 * self.trust)
        return replace(
            self,
            trust=trust,
            gaining=helpful,
            rejections=0,
            tried=max(self.tried, self.level),
            travelled=self.travelled + step_size * self.effort.blend,
            errors=(*self.errors, errors),
            largest=self.largest + (self.level >= TOP - 1),
        )

    @property
    def round_is_over(self) -> bool:
        return self.travelled >= _FULL_ROUND or len(self.errors) >= _LONGEST_ROUND

    def after_round(
        self, tolerance: float, gain: Estimate, stake: float, change: float, shortfall: float
    ) -> tuple["Schedule", str | None]:
        """Judge a round by its `gain` in reward and its `change` in value: the next schedule, and any outcome.

        `stake` is the gain over a⁰ so far, and `shortfall` a high estimate of what is left.
        """
        errors = [sum(column) / len(column) for column in zip(*self.errors)]
        lowest = [min(pair) for pair in zip(errors, self.lowest)]
        fresh = replace(self, rounds=self.rounds + 1, travelled=0.0, errors=(), lowest=lowest, shortfall=shortfall)
        if self.is_sharper(errors) or gain.mean > 2 * gain.stderr + _PROGRESS * stake:
            return replace(fresh, quiet=0), None
        change /= min(1.0, self.travelled / _FULL_ROUND) ** 2
        shortfall *= self.travelled / self.effort.blend / len(self.errors)  # a stiff problem gains only this share
        quiet = self.quiet + (self.level >= TOP - 1 or (self.level == TOP - 2 and shortfall <= _LITTLE * stake))
        precise = quiet >= 1 and shortfall <= _MODEST * stake and change <= tolerance / _MARGIN
        converged = precise or (quiet >= _QUIET and change <= tolerance)
        outcome = "converged" if converged else "stalled" if quiet >= _STALLED else None
        return replace(fresh, quiet=quiet, level=min(TOP, self.level + 1)), outcome

    def limit_reached(self, settings: Settings, iterations: int) -> str | None:
        if self.rejections >= _REJECTIONS:
            return "diverged"
        if settings.max_iterations is not None:
            return "max_iterations" if iterations >= settings.max_iterations else None
        spent = self.rounds >= _ROUNDS or iterations >= _ITERATIONS or self.largest >= _LARGEST
        return "max_iterations" if spent else None
