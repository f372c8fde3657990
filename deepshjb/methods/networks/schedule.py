"""How hard each iteration works.

Iterations are grouped in rounds whose step sizes add up to about one undamped step, so that a small damped
change is not taken for convergence. A round without clear progress raises the level of effort.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from ...settings import Settings
from ...simulation.tally import Estimate

_CLOSING = 0.75  # a shortfall that falls to this share of the last needs no new heads
_TOP_PATIENCE = 2  # rounds without a gain at the top level, after which only noise moves the policy
# Shares of the gain:
NEGLIGIBLE = 1e-3  # a loss that the labels cannot tell from none
_MARGIN = 0.4  # the last rounds' progress is taken to be this share of what is left
_FAR = 0.1  # if the labels show more than this, slow progress may go on for long
_STILL, _NEAR = 1e-4, 0.02  # progress below the first is believed at any level, if the labels show less than the second


class Level(NamedTuple):
    paths: int
    fit_steps: int
    rate: float  # times the learning rate
    blend: float  # how far the weights move towards the new fit; below 1, pools are averaged


_LEVELS = (
    Level(256, 96, 1.0, 1.0),
    Level(512, 128, 1.0, 1.0),
    Level(1024, 192, 1.0, 1.0),
    Level(2048, 256, 0.8, 1.0),
    Level(4096, 384, 0.6, 0.7),
    Level(4096, 384, 0.4, 0.35),
)
TOP = len(_LEVELS) - 1
_USUAL_STEPS = 50  # the grid that the levels' paths are meant for
_PATHS_AN_INPUT = 12  # with fewer, a fit adds as much noise to the next labels as it takes out
_LONGEST_POOL = 8.5  # of `work`: on a long grid or with many inputs, pools shrink to a quarter to stay below it
_MORE_EFFORT_AT, REJECTIONS = (5, 7), 10  # in a row; by then the step is tiny, so noise is to blame
FULL_ROUND, _LONGEST_ROUND = 0.6, 4  # in step sizes, and in iterations
_LEAST_TRUST, _MOST_TRUST = 0.1, 2.5  # the measured step size is seldom wrong by more
_SHARPER = 0.6  # an error that falls to this share of its lowest is worth another cheap round,
_FLOORS = (1e-4, 1e-3, 1e-4)  # unless it is below these relative squared errors of p, ψ and v
_NOISE_OF_V = 50  # tolerances: so much of the error of v against its labels may be their noise


def work(points: int, inputs: int, steps: int, fit_steps: int) -> float:
    """About the seconds of an iteration on one core. Unlike the clock, it gives one seed one result."""
    return points * (2e-5 + 2e-7 * inputs) + 1.5e-3 * steps + (0.2 + fit_steps * 4e-3) * (fit_steps > 0)


@dataclass(frozen=True)
class Schedule:
    """Plain numbers only, so that a checkpoint can hold it as JSON. Each method returns the next schedule."""

    level: int = 0
    trust: float = 1.0  # multiplies the measured step size; halved when a step does harm
    gaining: bool = True  # the last step raised the reward by a clear margin
    rejections: int = 0  # in a row
    rounds: int = 0
    step_size: float = 1.0  # of the last step
    travelled: float = 0.0  # step sizes in this round
    errors: Sequence[Sequence[float]] = ()  # of p, ψ and v, for each pool of this round
    lowest: Sequence[float] = (math.inf,) * 3
    shortfall: float = math.inf  # at the end of the last round
    left: Sequence[float] = (math.inf,) * 2  # the progress of the last two rounds
    guess: float = math.inf  # the least that any measure says is left, as a share of the gain
    change: float = math.inf  # in the last round
    idle: int = 0  # rounds in a row that gained nothing
    closing: bool = False  # the last round cut the shortfall clearly
    bounded: bool = False  # the last round showed that the policy has little left to gain
    tried: int = 1  # the highest level that has seen an iteration, from level 2 on

    @classmethod
    def from_stored(cls, values: dict[str, Any]) -> "Schedule":
        return cls(**{f.name: values[f.name] for f in fields(cls) if f.name in values})

    @property
    def effort(self) -> Level:
        return _LEVELS[self.level]

    def paths(self, steps: int, inputs: int, alike: int, *, dense: bool = False) -> int:
        """Fewer on a long grid, where each path gives more points, and if `alike` coordinates share what they learn.

        More if each output needs `dense` weights on all the inputs.
        """
        wanted = self.effort.paths * min(4, max(0.5, (_USUAL_STEPS / steps) ** 0.5)) * alike**-0.4
        wanted = max(wanted, dense * _PATHS_AN_INPUT * inputs * (1 + self.level / 4))
        affordable = _LONGEST_POOL / work(steps, inputs, 0, 0)
        return max(64, 16 * round(min(wanted, max(affordable, wanted / 4)) / 16))

    def fit_steps(self, settings: Settings) -> int:
        if settings.fit_steps is not None:
            return settings.fit_steps
        return _LEVELS[max(self.level, 2) if settings.loss == "bsde" else self.level].fit_steps

    @property
    def is_new_level(self) -> bool:
        """True for the first iteration at each of the middle levels."""
        return self.tried < self.level < TOP

    def is_sharper(self, errors: Sequence[float]) -> bool:
        """Whether any of the errors of p, ψ and v is clearly below that of every round so far."""
        return any(e + floor < _SHARPER * (low + floor) for e, low, floor in zip(errors, self.lowest, _FLOORS))

    def is_nearly_done(self, errors: Sequence[float], tolerance: float) -> bool:
        """Whether only v is left to settle, and the `errors` of p, ψ and v show that it needs no new features."""
        return self.bounded and errors[2] <= _NOISE_OF_V * tolerance

    def rejected(self) -> "Schedule":
        rejections = self.rejections + 1
        level = min(TOP, self.level + (rejections in _MORE_EFFORT_AT))
        trust = min(self.trust, 1.5) / 3
        return replace(self, trust=trust, rejections=rejections, tried=max(self.tried, self.level), level=level)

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
            step_size=step_size,
            tried=max(self.tried, self.level),
            travelled=self.travelled + step_size * self.effort.blend,
            errors=(*self.errors, errors),
        )

    @property
    def round_is_over(self) -> bool:
        return self.travelled >= FULL_ROUND or len(self.errors) >= _LONGEST_ROUND


class Round(NamedTuple):
    """What a round did, as shares of the gain."""

    gain: Estimate  # in reward
    movement: Estimate  # what the change of policy would be worth, had it ended at the optimum
    shortfall: float  # what the labels say is left; too high by their noise
    change: float  # in value, as the paper's rule measures it


def after_round(schedule: Schedule, done: Round, heads: Collection[str]) -> Schedule:
    errors = [sum(column) / len(column) for column in zip(*schedule.errors)]
    after = _closed(schedule, done, errors, all_heads="hidden" in heads)
    gains = done.gain.mean > 2 * done.gain.stderr + _MARGIN * NEGLIGIBLE
    gains &= done.gain.mean > ("hidden" in heads and _progress(schedule, done)[1] / 2)
    sharpens = schedule.is_sharper(errors) and ("hidden" in heads or "products" in heads or not after.bounded)
    # The next level trains the hidden layers, so with all heads in use only a clear gain keeps the first.
    stay = schedule.gaining if "hidden" in heads and schedule.level == 0 else gains or sharpens
    return replace(after, level=min(TOP, schedule.level + (not stay)))


def _progress(schedule: Schedule, done: Round) -> tuple[float, float]:
    """The round's gain and its movement.

    At the top no larger pool can settle a doubt, so only what is clear counts, unless the labels show much left.
    """
    if schedule.level == TOP and done.shortfall <= _FAR:
        return max(done.gain.mean - 1.5 * done.gain.stderr, 0.0), max(
            done.movement.mean - 1.5 * done.movement.stderr, 0.0
        )
    return max(done.gain.mean - done.gain.stderr, 0.0), max(done.movement.mean, done.movement.stderr)


def _closed(schedule: Schedule, done: Round, errors: list[float], *, all_heads: bool) -> Schedule:
    """With the round's figures, scaled to those of one full step."""
    share = min(1.0, schedule.travelled / FULL_ROUND)
    progress = sum(_progress(schedule, done)) / share
    # A stiff problem can gain only its step size's share of the shortfall.
    guesses = [done.shortfall * (schedule.travelled / schedule.effort.blend / len(schedule.errors)) ** 0.5]
    guesses += [progress * NEGLIGIBLE / _STILL] if guesses[0] <= _NEAR else []
    bounded = min(guesses) <= NEGLIGIBLE
    idle = (schedule.idle + 1) * (done.gain.mean <= NEGLIGIBLE * _MARGIN and all_heads)
    margin = _MARGIN if guesses[0] <= _FAR else _MARGIN / 4
    guesses += [(schedule.left[1] + progress) / 2 / margin] if schedule.level >= TOP - 2 else []
    guesses += [progress / 10] if schedule.level == TOP and idle >= _TOP_PATIENCE else []
    return replace(
        schedule,
        rounds=schedule.rounds + 1,
        travelled=0.0,
        errors=(),
        lowest=[min(pair) for pair in zip(errors, schedule.lowest)],
        shortfall=done.shortfall,
        closing=done.shortfall < _CLOSING * schedule.shortfall,
        bounded=bounded,
        guess=0.0 if bounded else min(guess if guess >= 0 else math.inf for guess in guesses),
        left=(schedule.left[1], progress),
        change=done.change / share,
        idle=idle,
    )
