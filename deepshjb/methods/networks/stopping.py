"""What the end of a round decides: to stop, or to go on at this level of effort or the next."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from ...simulation.evaluation import Estimate
from ..base import ACCEPTABLE
from .effort import FULL_ROUND, TOP, Schedule

_SOON = 15.0  # of `work`; after it, a further round must promise ever more
_CLOSING = 0.75  # a shortfall that falls to this share of the last needs no new heads
_PATIENCE = 8  # rounds without a gain on the validation scenarios
_TOP_PATIENCE = 2  # and on fresh paths, at the top level
# Shares of the gain:
NEGLIGIBLE = 1e-3  # a loss that more work need not chase, if the labels bound it
_MARGIN = 0.4  # and this share of it, if only the last rounds' progress suggests it
_STILL = 1e-4  # progress below this needs no larger pool to confirm it, if the labels show little left


class Round(NamedTuple):
    """What a round did, as shares of the gain."""

    gain: Estimate  # in reward
    movement: Estimate  # what the change of policy would be worth, had it ended at the optimum
    shortfall: float  # what the labels say is left; too high by their noise
    behind: float  # how far the policy is behind the best, on scenarios
    change: float  # in value, as the paper's rule measures it


def reason_to_stop(after: Schedule, tolerance: float, heads: Collection[str], *, finite: bool) -> str | None:
    """From the schedule `after` a round. With `finite` data, more work soon only learns them by heart."""
    if finite and after.idle >= _PATIENCE:
        return "no gain on validation"
    if not after.change <= tolerance:  # the paper's rule, which every other clause needs
        return None
    describes_v = "hidden" in heads or "products" in heads
    if describes_v and after.bounded:
        return "little is left"
    worthwhile = NEGLIGIBLE * min(1.0, _MARGIN * max(1.0, after.work / _SOON))
    if describes_v and after.level >= TOP - 2 and sum(after.left) / 2 <= worthwhile:
        return "no progress"
    if not finite and after.level == TOP and after.left[1] <= ACCEPTABLE and after.idle >= _TOP_PATIENCE:
        return "only noise moves"
    return None


def after_round(
    schedule: Schedule, done: Round, tolerance: float, heads: Collection[str], *, finite: bool = False
) -> tuple[Schedule, str | None]:
    """The next schedule, and the `reason_to_stop`."""
    errors = [sum(column) / len(column) for column in zip(*schedule.errors)]
    after = _closed(schedule, done, errors, all_heads="hidden" in heads, finite=finite)
    if reason := reason_to_stop(after, tolerance, heads, finite=finite):
        return after, reason
    gains = done.gain.mean > 2 * done.gain.stderr + _MARGIN * NEGLIGIBLE
    gains &= done.gain.mean > ("hidden" in heads and _progress(schedule, done)[1] / 2)
    sharpens = schedule.is_sharper(errors) and ("hidden" in heads or "products" in heads or not after.bounded)
    # The next level trains the hidden layers, so with all heads in use only a clear gain keeps the first.
    stay = schedule.gaining if "hidden" in heads and schedule.level == 0 else gains or sharpens
    return replace(after, level=min(TOP, schedule.level + (not stay))), None


def _progress(schedule: Schedule, done: Round) -> tuple[float, float]:
    """The round's gain and its movement. At the top no larger pool can settle a doubt, so only what is clear counts."""
    if schedule.level == TOP:
        return max(done.gain.mean - 1.5 * done.gain.stderr, 0.0), max(
            done.movement.mean - 1.5 * done.movement.stderr, 0.0
        )
    return max(done.gain.mean - done.gain.stderr, 0.0), max(done.movement.mean, done.movement.stderr)


def _closed(schedule: Schedule, done: Round, errors: list[float], *, all_heads: bool, finite: bool) -> Schedule:
    """With the round's figures, scaled to those of one full step."""
    share = min(1.0, schedule.travelled / FULL_ROUND)
    left = sum(_progress(schedule, done)) / share
    # A stiff problem can gain only its step size's share of the shortfall.
    shortfall = done.shortfall * (schedule.travelled / schedule.effort.blend / len(schedule.errors)) ** 0.5
    in_vain = done.gain.mean - done.behind <= NEGLIGIBLE * (1 if finite else _MARGIN)
    return replace(
        schedule,
        rounds=schedule.rounds + 1,
        travelled=0.0,
        errors=(),
        lowest=[min(pair) for pair in zip(errors, schedule.lowest)],
        shortfall=done.shortfall,
        closing=done.shortfall < _CLOSING * schedule.shortfall,
        bounded=shortfall <= NEGLIGIBLE or (shortfall <= 2 * ACCEPTABLE and left <= _STILL),
        left=(schedule.left[1], left),
        change=done.change / share,
        idle=(schedule.idle + 1) * (in_vain and all_heads),
    )
