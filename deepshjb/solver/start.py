"""Where a run begins."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import torch

from ..checks import Checked, inspect, uninspected
from ..clock import OutOfTime, within
from ..methods.base import Method
from ..model.at_risk import AtRisk, at_threshold
from ..model.noise import Stream
from ..problem import Problem
from ..settings import Settings
from ..simulation.comparison import require_alike
from ..simulation.plans import best_constant
from ..simulation.start import Start
from ..simulation.validation import Validation
from ..team import Team
from .choice import fallback, first_choice

_PATHS, _ROUNDS = 128, 6  # of the search for a⁰, which needs only to be sensible
# Shares of `max_seconds`:
_CHECKING, _SEARCHING, _CHOOSING = 0.6, 0.1, 0.3
SHORTEST = 2.0  # seconds that the start, or the first iteration, may always take


@dataclass(frozen=True)
class Run:
    """What stays fixed during one solve."""

    checked: Checked
    settings: Settings
    validation: Validation
    first: Method
    started: float  # on `time.perf_counter`


def time_limit(settings: Settings) -> float:
    """For deadlines before and after the iterations. There the ranks' clocks differ, so they have none."""
    return math.inf if settings.max_seconds is None or Team.current().size > 1 else settings.max_seconds


@torch.no_grad()
def prepare(problem: Problem, settings: Settings) -> Checked:
    """Check the problem, and find the best constant control. That is a⁰ too, unless the settings give another."""
    try:
        with within(max(_CHECKING * time_limit(settings), SHORTEST), strictly=True):
            checked = inspect(problem, settings)
    except OutOfTime:
        return uninspected(problem, settings)
    with suppress(OutOfTime), within(max(_SEARCHING * time_limit(settings), SHORTEST / 4), strictly=True):
        checked = with_best_constant(checked, _PATHS, "start")
    chosen = settings.damping and settings.initial_control is None
    return replace(checked, initial_control=checked.baseline_control) if chosen else checked


def with_best_constant(checked: Checked, paths: int, *key: object) -> Checked:
    model, a = checked.model, checked.baseline_control
    model = at_threshold(model, model.problem.threshold) if isinstance(model.problem, AtRisk) else model
    noise = model.draw(2 if model.is_deterministic(a) else model.at_most(paths), Stream(a, *key))
    found = best_constant(model, a, noise, _ROUNDS, checked.levels)
    return replace(checked, baseline_control=Team.current().follow_first(found))


def validation_for(checked: Checked, seed: int, start: Start | None) -> Validation:
    if start and start.policy:
        require_alike(start.policy, checked.model, "start", like=checked.initial_control)
    return Validation(checked, seed, start)


@torch.no_grad()
def begin(problem: Problem, settings: Settings, seed: int, start: Start | None = None) -> Run:
    """A new run. Its clock includes the check."""
    started, checked = time.perf_counter(), prepare(problem, settings)
    validation = validation_for(checked, seed, start)
    with suppress(OutOfTime), within(max(_CHOOSING * time_limit(settings), SHORTEST), strictly=True):
        return Run(checked, settings, validation, first_choice(checked, settings, validation), started)
    return Run(checked, settings, validation, fallback(checked, settings, validation), started)
