"""Where a run begins."""

from dataclasses import replace

from ..checks import Checked, inspect
from ..errors import ProblemError
from ..model.noise import Stream
from ..problem import Problem
from ..settings import Settings
from .plans import best_plan
from .run import Run
from .scales import scale_inputs
from .state import State

_PATHS = 64  # that choose a⁰


def prepare(problem: Problem, settings: Settings) -> Checked:
    """Check the problem, and settle a⁰."""
    checked = inspect(problem, settings)
    if checked.jumping and settings.initial_control is None:
        # Away from its jumps a reward may be flat, so start from the constant that gets closest to them.
        noise = checked.model.draw(_PATHS, Stream(checked.initial_control, "start"))
        checked = replace(checked, initial_control=best_plan(checked.model, checked.initial_control, noise, 1).first)
    return checked


def first_state(run: Run) -> State:
    field = run.new_field()
    scale_inputs(field.units, run.checked, run.validation, run.team)
    start = run.validate(field, constant=True)
    if not start.outcome[0].isfinite().all():
        raise ProblemError(
            "running_reward, terminal_reward: expected finite rewards under the initial control, "
            "found non-finite ones on some paths. Keep the state in its domain, or raise steps."
        )
    return State(start.outcome[0], start, start, start)
