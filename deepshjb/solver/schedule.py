"""How hard each iteration works, and when to stop.

Iterations are grouped in rounds whose step sizes add up to about one undamped step, so that a small damped
change is not taken for convergence. A round without measurable progress raises the level of effort.
"""

import math
from dataclasses import dataclass, field

from ..settings import Settings
from ..solution.evaluation import Estimate

_PATHS = (256, 512, 1024, 2048, 4096)
_FIT_STEPS = (24, 64, 128, 256, 384)
_RATES = (1.0, 1.0, 1.0, 0.7, 0.4)
TOP = len(_PATHS) - 1
_ROUNDS, _ITERATIONS, _REJECTIONS = 60, 400, 10
_LONGEST_ROUND = 6
_FLOORS = (1e-4, 1e-3, 1e-4)  # relative squared errors of p, ψ and v below which progress is not sought


@dataclass
class Schedule:
    """Plain numbers only, so that a checkpoint can hold it as JSON."""

    level: int = 0
    trust: float = 1.0  # multiplies the measured step size; halved when a step does harm
    rejections: int = 0  # in a row
    rounds: int = 0
    quiet: int = 0  # rounds in a row without progress
    travelled: float = 0.0  # step sizes in this round
    errors: list[list[float]] = field(default_factory=list)  # of p, ψ and v, for each pool of this round
    lowest: list[float] = field(default_factory=lambda: [math.inf] * 3)
    rescales: int = 0
    steps_taken: int = 0
    outcome: str | None = None

    def paths(self, settings: Settings, steps: int) -> int:
        """Fewer on a long grid, where each path gives more points; more on a short one."""
        return settings.paths or 32 * round(_PATHS[self.level] * min(4, max(0.5, (50 / steps) ** 0.5)) / 32)

    def fit_steps(self, settings: Settings) -> int:
        if settings.fit_steps is not None:
            return settings.fit_steps
        return _FIT_STEPS[max(self.level, 2) if settings.loss == "bsde" else self.level]

    def rate(self, settings: Settings) -> float:
        return settings.learning_rate * _RATES[self.level]

    def reject(self) -> None:
        self.trust /= 3
        self.rejections += 1
        if self.rejections % 3 == 0:
            self.level = min(TOP, self.level + 1)
        if self.rejections >= _REJECTIONS:
            self.outcome = "diverged"

    def accept(self, step_size: float, errors: list[float], *, harmful: bool) -> bool:
        """Note an accepted iteration, and say whether it ends the round."""
        self.rejections = 0
        self.trust = max(self.trust / 2, min(self.trust, 0.1)) if harmful else min(1.0, 1.3 * self.trust)
        self.travelled += step_size
        self.errors.append(errors)
        return self.travelled >= 0.7 or len(self.errors) >= _LONGEST_ROUND

    def end_round(self, settings: Settings, gain: Estimate, stake: float, change: float, shortfall: float) -> None:
        """Judge a round by its `gain` in reward and its `change` in value.

        `stake` is the gain over a⁰ so far, and `shortfall` a high estimate of what is left.
        """
        errors = [sum(column) / len(column) for column in zip(*self.errors)]
        sharper = any(e + floor < 0.88 * (low + floor) for e, low, floor in zip(errors, self.lowest, _FLOORS))
        better = gain.mean > 2 * gain.stderr + 3e-4 * stake
        change /= min(1.0, self.travelled / 0.7) ** 2
        self.lowest = [min(pair) for pair in zip(errors, self.lowest)]
        self.rounds, self.travelled, self.errors = self.rounds + 1, 0.0, []
        if sharper or better:
            self.quiet = 0
            return
        enough = self.level == TOP or (self.level >= 3 and shortfall <= 0.02 * stake)
        self.quiet += enough
        if self.quiet >= (1 if shortfall <= 0.02 * stake else 3) and change <= settings.tolerance:
            self.outcome = "converged"
        elif self.quiet >= 8:
            self.outcome = "stalled"
        self.level = min(TOP, self.level + 1)

    def exhausted(self, settings: Settings, iterations: int) -> bool:
        if settings.max_iterations is not None:
            return iterations >= settings.max_iterations
        return self.rounds >= _ROUNDS or iterations >= _ITERATIONS
