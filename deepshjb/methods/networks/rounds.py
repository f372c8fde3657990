"""What the end of a round shows: how much is left to gain, and whether the next one needs more effort."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from ...simulation.tally import Estimate
from .effort import FULL_ROUND, TOP, Schedule

_CLOSING = 0.75  # a shortfall that falls to this share of the last needs no new heads
_TOP_PATIENCE = 2  # rounds without a gain at the top level, after which only noise moves the policy
# Shares of the gain:
NEGLIGIBLE = 1e-3  # a loss that the labels cannot tell from none
_MARGIN = 0.4  # the last rounds' progress is taken to be this share of what is left
_FAR = 0.1  # if the labels show more than this, slow progress may go on for long
_STILL, _NEAR = 1e-4, 0.02  # progress below the first is believed at any level, if the labels show less than the second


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
    bounded, idle = (
        min(guesses) <= NEGLIGIBLE,
        (schedule.idle + 1) * (done.gain.mean <= NEGLIGIBLE * _MARGIN and all_heads),
    )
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
