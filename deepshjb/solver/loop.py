"""Algorithm 1 of Molla and Qiu."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral

import torch

from ..checks import Checked, inspect
from ..errors import SettingsError
from ..problem import Problem
from ..settings import Settings
from ..simulation.noise import Stream, draw
from ..solution.solution import Solution
from .callback import Callback
from .evaluate import evaluate, simulate
from .improve import improve
from .plans import best_plan
from .run import Run
from .state import State
from .verdict import certified, conclude


def solve(
    problem: Problem, settings: Settings | None = None, *, seed: int = 0, callbacks: Sequence[Callback] = ()
) -> Solution:
    """Check the problem, then find a policy. It warns unless the result's `status` is "converged"."""
    settings = Settings() if settings is None else settings
    if not isinstance(settings, Settings):
        raise SettingsError(f"settings must be a deepshjb.Settings, found {settings!r}")
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise SettingsError(f"seed must be an integer, found {seed!r}")
    with torch.inference_mode(False):
        solution = iterate(Run(prepare(problem, settings), settings, int(seed), callbacks))
    if solution.status not in ("converged", "stopped"):
        warnings.warn(f"deepshjb: {solution.status}. {solution.message}", RuntimeWarning, stacklevel=2)
    return solution


@torch.no_grad()
def iterate(run: Run, state: State | None = None) -> Solution:
    """Policy iteration from a⁰, or onwards from a stored state."""
    run.begin(state)
    schedule, history = run.state.schedule, run.state.history
    while schedule.outcome is None:
        evaluation = evaluate(run, simulate(run))  # (vⁿ, ∇vⁿ, ψⁿ) from the linear BSDE of aⁿ
        record = improve(run, evaluation)  # aⁿ⁺¹ = argmax, then the stopping rule
        if run.settings.target_gap is not None:
            _chase_gap(run)
        if schedule.outcome is None and schedule.exhausted(run.settings, len(history)):
            schedule.outcome = "max_iterations"
        stops = [callback.on_iteration(record, run.solution(run.state.current)) for callback in run.callbacks]
        if run.team.any(any(stops), run.like):
            schedule.outcome = schedule.outcome or "stopped"
        run.checkpoint(run.state)
    return conclude(run, schedule.outcome)


def prepare(problem: Problem, settings: Settings) -> Checked:
    """Check the problem, and settle a⁰."""
    checked = inspect(problem, settings)
    if checked.jumping and settings.initial_control is None:
        # Away from its jumps a reward may be flat, so start from the constant that gets closest to them.
        noise = draw(checked.problem, 64, Stream(checked.initial_control, "start"))
        checked = replace(checked, initial_control=best_plan(checked.problem, checked.initial_control, noise, 1).first)
    return checked


def _chase_gap(run: Run) -> None:
    """With `target_gap`, the certificate takes the place of the stopping rule. It is tried after each round."""
    schedule = run.state.schedule
    if schedule.outcome != "diverged" and not schedule.errors:
        # Two sets of paths must agree, so that trying many times does not pick a lucky one.
        best, seeds = run.solution(run.state.best), (len(run.state.history), 0)
        passed = all(certified(best.certify(seed=seed), run.settings.target_gap) for seed in seeds)
        schedule.outcome = "certified" if run.team.any(passed, run.like) else None
