"""The one loop of every method: iterate, report, and stop."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor

from ..clock import OutOfTime, within
from ..errors import SettingsError
from ..methods.base import Method, State
from ..problem import Problem
from ..settings import Settings
from ..solution.solution import Solution
from .callback import Callback, Progress
from .start import begin
from .threshold import recentred
from .verdict import conclude, meets_target

_ITERATING = 0.8  # of `max_seconds`; the rest is for the verdict


class Watchers(NamedTuple):
    callbacks: Sequence[Callback] = ()
    checkpoint: Callable[[State], None] = lambda state: None  # is offered each state that a run can resume from


def solve(
    problem: Problem,
    settings: Settings | None = None,
    *,
    seed: int = 0,
    callbacks: Sequence[Callback] = (),
    progress: bool = False,
) -> Solution:
    """Check the problem, then find a policy. It warns unless the result's `status` is "converged".

    With `progress`, a bar shows each iteration's reward.
    """
    settings = Settings() if settings is None else settings
    if not isinstance(settings, Settings):
        raise SettingsError(f"settings must be a deepshjb.Settings, found {settings!r}")
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise SettingsError(f"seed must be an integer, found {seed!r}")
    bars = [Progress(settings.max_iterations)] if progress else []
    with torch.inference_mode(False), bars[0].bar if bars else nullcontext():
        solution = iterate(begin(problem, settings, int(seed)), None, Watchers([*callbacks, *bars]))
    if solution.status not in ("converged", "stopped"):
        warnings.warn(f"deepshjb: {solution.status}. {solution.message}", RuntimeWarning, stacklevel=2)
    return solution


@torch.no_grad()
def iterate(method: Method, stored: State | None, watchers: Watchers) -> Solution:
    """Policy iteration from a⁰, or onwards from a stored state."""
    state, limit = stored or method.first_state(), method.settings.max_seconds
    began = method.started - state.seconds

    def after_step(state: State, losses: Tensor) -> None:
        for callback in watchers.callbacks:
            callback.on_step(sum(state.gradient_steps), losses)
        watchers.checkpoint(replace(state, seconds=time.perf_counter() - began))

    watchers.checkpoint(state)
    while state.outcome is None:
        # Ranks must decide alike, and their clocks differ.
        left = None if limit is None or method.team.size > 1 else _ITERATING * limit - (time.perf_counter() - began)
        try:
            with within(left if state.history else None):
                state = recentred(method, method.iterate(state, after_step))
        except OutOfTime:
            watchers.checkpoint(state := replace(state, outcome="max_seconds"))
            break
        seconds = time.perf_counter() - began
        history = *state.history[:-1], replace(state.history[-1], seconds=seconds)
        state = replace(state, seconds=seconds, history=history)
        state = replace(state, outcome=_outcome(method, state, watchers.callbacks))
        watchers.checkpoint(state)
    return conclude(method, state, began + (math.inf if limit is None else limit))


def _outcome(method: Method, state: State, callbacks: Sequence[Callback]) -> str | None:
    """Why the run ends here, if it does."""
    outcome, record, settings, team = state.outcome, state.history[-1], method.settings, method.team
    if settings.target_gap is not None:  # the certificate takes the place of the stopping rule
        met = meets_target(Solution(method.checked, method, state.best.policy, list(state.history)))
        outcome = "certified" if team.any(met, method.like) else None
    outcome = outcome or method.exhausted(state)
    if outcome is None and record.iteration == settings.max_iterations:
        outcome = "max_iterations"
    if outcome is None and settings.max_seconds is not None:
        late = state.seconds * (1 + method.next_cost(state)) > _ITERATING * settings.max_seconds
        outcome = "max_seconds" if team.any(late, method.like) else None
    stops = [
        callback.on_iteration(record, Solution(method.checked, method, state.current.policy, list(state.history)))
        for callback in callbacks
    ]
    return outcome or "stopped" if team.any(any(stops), method.like) else outcome
