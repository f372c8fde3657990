"""How hard each iteration works, and when to stop.

Iterations are grouped in rounds whose step sizes add up to about one undamped step, so that a small damped
change is not taken for convergence. A round without measurable progress raises the level of effort.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ..settings import Settings
from ..solution.evaluation import Estimate


class Effort(NamedTuple):
    paths: int
    fit_steps: int
    rate: float  # times the learning rate
    blend: float  # how far the weights move towards the new fit; below 1, pools are averaged


_LEVELS = (
    Effort(256, 48, 1.0, 1.0),
    Effort(512, 128, 1.0, 1.0),
    Effort(1024, 192, 1.0, 1.0),
    Effort(2048, 192, 0.7, 0.8),
    Effort(4096, 256, 0.5, 0.5),
    Effort(4096, 256, 0.4, 0.25),
)
TOP = len(_LEVELS) - 1
_ROUNDS, _ITERATIONS, _LARGEST, _REJECTIONS = 60, 400, 36, 10
_LONGEST_ROUND, _MOST_TRUST = 4, 2.5
_FLOORS = (1e-4, 1e-3, 1e-4)  # relative squared errors of p, ψ and v below which progress is not sought


@dataclass
class Schedule:
    """Plain numbers only, so that a checkpoint can hold it as JSON."""

    level: int = 0
    trust: float = 1.0  # multiplies the measured step size; halved when a step does harm
    gaining: bool = True  # the last step raised the reward by a clear margin
    rejections: int = 0  # in a row
    rounds: int = 0
    largest: int = 0  # iterations on the largest pools
    quiet: int = 0  # rounds in a row without progress
    travelled: float = 0.0  # step sizes in this round
    errors: list[list[float]] = field(default_factory=list)  # of p, ψ and v, for each pool of this round
    lowest: list[float] = field(default_factory=lambda: [math.inf] * 3)
    shortfall: float = math.inf  # at the end of the last round
    steps_taken: int = 0
    lean: bool = False  # the hidden layers have replaced the spline, dense and quadratic heads
    tried: int = 1  # the highest level that has seen an iteration, from level 2 on
    outcome: str | None = None

    @property
    def effort(self) -> Effort:
        return _LEVELS[self.level]

    def paths(self, steps: int, dim: int, *, deep: bool) -> int:
        """Fewer on a long grid, where each path gives more points; more on a short one.

        The linear head needs fewer still, since its coordinates share what they learn.
        """
        share = min(4, max(0.5, (50 / steps) ** 0.5)) * (1 if deep else dim**-0.4)
        return max(64, 16 * round(self.effort.paths * share / 16))

    def fit_steps(self, settings: Settings) -> int:
        if settings.fit_steps is not None:
            return settings.fit_steps
        return _LEVELS[max(self.level, 2) if settings.loss == "bsde" else self.level].fit_steps

    def rate(self, settings: Settings) -> float:
        return settings.learning_rate * self.effort.rate

    def tries_lean(self) -> bool:
        """Once at each of the middle levels."""
        return self.tried < self.level < TOP

    def sharper(self, errors: list[float]) -> bool:
        """Whether any of the errors of p, ψ and v is clearly below that of every round so far."""
        share = 0.88 if self.level > 2 else 0.6
        return any(e + floor < share * (low + floor) for e, low, floor in zip(errors, self.lowest, _FLOORS))

    def reject(self) -> None:
        self.trust = min(self.trust, 1.5) / 3
        self.rejections, self.tried = self.rejections + 1, max(self.tried, self.level)
        if self.rejections in (5, 7):
            self.level = min(TOP, self.level + 1)
        if self.rejections >= _REJECTIONS:
            self.outcome = "diverged"

    def accept(self, step_size: float, errors: list[float], *, harmful: bool, helpful: bool) -> bool:
        """Note an accepted iteration, and say whether it ends the round."""
        self.rejections, self.tried = 0, max(self.tried, self.level)
        self.gaining = helpful
        if harmful:
            self.trust = max(min(self.trust, 1.0) / 2, min(self.trust, 0.1))
        else:
            self.trust = min(_MOST_TRUST if helpful else 1.0, (1.5 if helpful else 1.3) * self.trust)
        self.travelled += step_size * self.effort.blend
        self.errors.append(errors)
        self.largest += self.level >= TOP - 1
        return self.travelled >= 0.7 or len(self.errors) >= _LONGEST_ROUND

    def end_round(self, settings: Settings, gain: Estimate, stake: float, change: float, shortfall: float) -> None:
        """Judge a round by its `gain` in reward and its `change` in value.

        `stake` is the gain over a⁰ so far, and `shortfall` a high estimate of what is left.
        """
        errors = [sum(column) / len(column) for column in zip(*self.errors)]
        sharper, better = self.sharper(errors), gain.mean > 2 * gain.stderr + 3e-4 * stake
        change /= min(1.0, self.travelled / 0.7) ** 2
        self.shortfall = shortfall
        shortfall *= self.travelled / self.effort.blend / len(self.errors)  # a stiff problem gains only this share
        self.lowest = [min(pair) for pair in zip(errors, self.lowest)]
        self.rounds, self.travelled, self.errors = self.rounds + 1, 0.0, []
        if sharper or better:
            self.quiet = 0
            return
        enough = self.level >= TOP - 1 or (self.level >= 3 and shortfall <= 0.02 * stake)
        self.quiet += enough
        # Noise may still be averaging out, so a few more rounds aim well below the tolerance.
        precise = self.quiet >= 1 and shortfall <= 0.05 * stake and change <= settings.tolerance / 8
        if precise or (self.quiet >= 4 and change <= settings.tolerance):
            self.outcome = "converged"
        elif self.quiet >= 6:
            self.outcome = "stalled"
        self.level = min(TOP, self.level + 1)

    def exhausted(self, settings: Settings, iterations: int) -> bool:
        if settings.max_iterations is not None:
            return iterations >= settings.max_iterations
        return self.rounds >= _ROUNDS or iterations >= _ITERATIONS or self.largest >= _LARGEST
