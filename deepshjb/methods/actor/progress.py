"""What an iteration's gain says: whether it did harm, how cautious the next must be, and how much is left.

`gain` is over the last policy, `won` is over the best constant control, and `spread` is that of the reward.
"""

import math
from dataclasses import replace

from ...simulation.tally import Estimate
from ...simulation.validation import Score
from .setup import CAUTION, FIRST_STEPS, GROWTH, MOST_CAUTION, ActorState
from .training import Pace

_STEEPEST = 4  # what is left falls at most so many times in an iteration; more is a pause, or two gains that cancel
_SHARES = 0.5, 0.75  # the range of that share: the loss falls between as 1/steps, and as its 0.4th power
_SETBACK, _HARMLESS = 0.1, 0.01  # of the gain; and of the reward's spread, for where there is nothing to gain
_IN_VAIN = 400  # gradient steps, after which a policy that is level with the best constant control will stay so
_NO_GAIN = 3e-3  # of the reward's spread: a gain that 100,000 paths would hardly show
_TELLING = 5 * FIRST_STEPS  # gradient steps; the gains before them say nothing of what is left


def is_setback(gain: Estimate, won: Estimate, old: Score, spread: float, scale: float) -> bool:
    """A few ruinous paths make the error as large as the loss itself, so the allowance for noise is capped."""
    harmless = max(_SETBACK * abs(won.mean), _HARMLESS * spread, old.rounding / _HARMLESS)
    return not gain.mean >= -min(3 * gain.stderr, max(scale, 3 * old.reward.stderr)) - harmless


def next_caution(state: ActorState, jitter: float, won: Estimate) -> float:
    """It rises while the gradient's noise costs the weights more than the schedule allows, and else falls."""
    allowed = Pace.at(state.steps, state.caution).jitter * max(abs(won.mean), won.stderr, 1e-300)
    return min(max(state.caution * min(max(jitter / allowed, 0.5), CAUTION / 2), 1), MOST_CAUTION)


def with_progress(
    state: ActorState, count: int, gain: Estimate, won: Estimate, spread: float
) -> tuple[ActorState, float]:
    """The state with the `gain` of its last `count` steps, and a guess of the reward that is left.

    If each doubling of the steps gains a share of what the last one did, what is left is a geometric series.
    """
    doubled = max(abs(gain.mean + state.last_gain), gain.stderr) if state.steps >= _TELLING else math.inf
    decay = min(doubled / state.doubled, 1.0) if 0 < state.doubled < math.inf else 1.0
    share = min(max(decay * (state.decay or decay), _SHARES[0]), _SHARES[1])
    left = doubled * share / (1 - share) * max(1.0, GROWTH * (state.steps - count) / max(count, 1))
    left = max(left, state.left / _STEEPEST)
    state = replace(state, last_gain=gain.mean)
    state = replace(state, left=left, doubled=doubled, decay=decay) if math.isfinite(left) else state
    # If a constant control is the best, a share of no gain could never be resolved.
    in_vain = state.steps >= _IN_VAIN and abs(won.mean) + doubled <= _NO_GAIN * spread
    return state, 0.0 if in_vain else left
