"""Where a run begins."""

from dataclasses import replace

import torch

from ..checks import Checked, inspect
from ..errors import ProblemError
from ..model.noise import Stream
from ..networks.field import EARLY
from ..problem import Problem
from ..settings import Settings
from ..simulation.plans import best_constant
from ..simulation.scales import fit_forecasts, scale_inputs
from ..team import Team
from .effort import Schedule
from .fitting import all_heads
from .run import Run
from .state import State

_FORECAST_PATHS = 2048
_PATHS, _ROUNDS = 128, 6  # of the search for a⁰, which needs only to be sensible


@torch.no_grad()
def prepare(problem: Problem, settings: Settings) -> Checked:
    """Check the problem, and find the best constant control. That is a⁰ too, unless the settings give another."""
    checked = inspect(problem, settings)
    noise = checked.model.draw(_PATHS, Stream(checked.initial_control, "start"))
    best = Team.current().follow_first(best_constant(checked.model, checked.initial_control, noise, _ROUNDS))
    chosen = settings.damping and settings.initial_control is None
    return replace(checked, yardstick=best, initial_control=best if chosen else checked.initial_control)


def first_state(run: Run) -> State:
    field = run.new_field()
    noise = run.model.draw(len(run.first_paths.z), run.stream("units")) if run.model.source.finite else run.first_paths
    scale_inputs(field.units, run.checked, noise, run.team)
    fit_forecasts(field, run.model, run.share(_FORECAST_PATHS), Stream(run.like, run.seed, "forecasts"))
    field.dials = run.step.first_dials(run.first_paths, run.team)
    if run.checked.hills:  # linear steps would send every path to one hill, and later ones cannot undo that
        field.in_use = all_heads(field)
    elif run.step.choices or run.checked.coupled:  # the linear head has no outputs for one, nor inputs for the other
        field.in_use = (*EARLY, "dense")
    start = run.validate(field, run.validation(Schedule()), run.checked.initial_control)
    if not start.outcome[0].isfinite().all():
        raise ProblemError(
            "running_reward, terminal_reward: expected finite rewards under the initial control, "
            "found non-finite ones on some paths. Keep the state in its domain, or raise steps."
        )
    return State(run.baseline(run.validation(Schedule())), start, start, start)
