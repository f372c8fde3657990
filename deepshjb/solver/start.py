"""Where a run begins."""

import time
from dataclasses import replace

import torch

from ..checks import Checked, inspect
from ..clock import within
from ..methods import choose
from ..methods.base import Method
from ..model.noise import Stream
from ..problem import Problem
from ..settings import Settings
from ..simulation.plans import best_constant
from ..team import Team

_SHARE = 0.1  # of `max_seconds`, for that search
_PATHS, _ROUNDS = 128, 6  # of the search for a⁰, which needs only to be sensible


@torch.no_grad()
def prepare(problem: Problem, settings: Settings) -> Checked:
    """Check the problem, and find the best constant control. That is a⁰ too, unless the settings give another."""
    checked = inspect(problem, settings)
    noise = checked.model.draw(
        2 if checked.model.is_deterministic(checked.initial_control) else _PATHS,
        Stream(checked.initial_control, "start"),
    )
    with within(settings.max_seconds and _SHARE * settings.max_seconds):
        best = Team.current().follow_first(best_constant(checked.model, checked.initial_control, noise, _ROUNDS))
    chosen = settings.damping and settings.initial_control is None
    return replace(checked, baseline_control=best, initial_control=best if chosen else checked.initial_control)


@torch.no_grad()
def begin(problem: Problem, settings: Settings, seed: int) -> Method:
    """The method for a new run. Its clock includes the check."""
    started = time.perf_counter()
    method = choose(prepare(problem, settings), settings, seed)
    method.started = started
    return method
