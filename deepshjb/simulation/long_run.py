"""The figures of a problem without an end come from a few paths that are as long as it needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from ..checks.duration import LONGER, duration_of
from ..clock import OutOfTime, seconds_left, within
from ..model import Model
from .policy import Policy
from .settling import Settling
from .tally import Estimate

PATHS = 32  # the fewest: they fill one vector of the engine, and give a fair standard error
WINDOWS = 256  # of a history; they overlap so much that more tell no more
_NUMBERS, _MOST_NUMBERS = 2**25, 2**28  # in those paths: at first, and if they have not settled
_MOST_WORK = 60.0  # for one such set of paths
_STEPWISE = 2**11, 2**17  # steps, at first and at most, where each takes its own calls of torch
_LAPS = 2, 8  # round a history: at least, and at most unless the states have not settled

T = TypeVar("T")


class LongRun(NamedTuple, Generic[T]):
    found: T
    settling: Settling
    steps: int
    hurried: bool = False  # the time did not suffice for longer paths


def over_the_horizon(
    policy: Policy,
    measure: Callable[[Policy, int], tuple[T, Settling]],
    paths: int,
    step_work: float,
    *,
    others: Sequence[Model] = (),
) -> tuple[LongRun[T], T | None]:
    """What `measure` finds on so many paths. Without an end, they are joined into fewer and longer ones.

    If those go round a history, the second result is what it finds on that history's windows.
    """
    model = policy.model
    if not model.forever:
        return LongRun(*measure(policy, paths), 0), None
    run = over_the_long_run(policy, measure, paths * model.first_steps, step_work, others=others)
    return run, measure(replace(policy, model=model.short), WINDOWS)[0] if goes_round(model, run.steps) else None


def goes_round(model: Model, steps: int) -> bool:
    """Whether paths of so many steps are longer than the windows of the model's history."""
    return model.source.is_data and steps > model.first_steps


def with_error_of_data(estimate: Estimate, on_windows: Estimate | None) -> Estimate:
    """Paths that go round a history all see the same rows. Only its windows show how the rows differ."""
    return Settling(on_windows.stderr).allowed_for(estimate) if on_windows else estimate


def over_the_long_run(
    policy: Policy,
    measure: Callable[[Policy, int], tuple[T, Settling]],
    points: float,
    step_work: float,
    *,
    others: Sequence[Model] = (),
    least: int = 0,
) -> LongRun[T]:
    """`measure` gets the policy on longer and longer paths, and their number, until it finds that they have settled.

    The budget of `points`, which are steps times paths, goes to the length first. `step_work` is that of one point.
    Any `others` are models whose paths it plays too, step by step.
    """
    model, durations = policy.model, [duration_of(v, policy.like) for v in (policy.model, *others)]
    if model.source.is_data and not model.private_dim:  # more would only see the same rows again
        points = min(points, WINDOWS * model.first_steps)
    width = PATHS * (1 + model.state_dim + model.controls.dim + model.common_dim + model.private_dim + policy.factors)
    first = min(points / PATHS, _NUMBERS / width, durations[0].full)
    most = min(v.most for v in durations)
    most = int(min(most, _MOST_NUMBERS / width, _MOST_WORK / (PATHS * step_work)))
    if others or policy.needs_torch or not model.engine.is_on:
        first, most = min(first, _STEPWISE[0]), min(most, _STEPWISE[1])
    if lap := model.source.lap("test"):
        first = min(max(first, _LAPS[0] * lap), _LAPS[1] * lap, durations[0].full)
    first = model.first_steps if model.can_stop else min(max(first, least, *(v.least for v in durations)), most)
    first, most = (max(model.whole_cycles(v), model.first_steps) for v in (first, most))

    def on(steps: int, points: float) -> LongRun[T]:
        paths = max(PATHS, math.ceil(points / steps))
        return LongRun(*measure(replace(policy, model=model.lasting(steps)), paths), steps)

    # Against the clock it works its way up, so that a figure from shorter paths stands by.
    last = on(first, points) if seconds_left() == math.inf or first == model.first_steps else on(model.first_steps, 0)
    while last.steps < first or (last.settling.wants_more and 1.5 * last.steps < most):
        steps = min(LONGER * last.steps, most) if last.steps >= first else min(LONGER**2 * last.steps, first)
        try:
            with within(seconds_left(), strictly=True):
                before, last = last, on(steps, points * (steps >= first))
        except OutOfTime:
            return last._replace(settling=last.settling._replace(growing=0), hurried=True)
        if before.settling.growing and model.discount < 1 and not last.settling.needed:  # the rewards have overflowed
            return before
    return last


def span_of(model: Model, steps: int) -> str:
    """In words, the steps that a figure covers."""
    if not steps:
        return ""
    return f" of {steps:,} steps" if model.discount < 1 else f", from step {steps // 2:,} to {steps:,}"
