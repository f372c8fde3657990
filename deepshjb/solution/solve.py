"""`solve`: the solver's loop, with the user's callbacks."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ..errors import SettingsError
from ..problem import Problem
from ..settings import Settings
from ..solver.contest import Contest, Entry
from ..solver.loop import Watchers, iterate
from ..solver.start import Run, begin
from .callback import Callback, Progress
from .solution import Solution, solution_of
from .warm import start_from


def solve(
    problem: Problem,
    settings: Settings | None = None,
    *,
    seed: int = 0,
    callbacks: Sequence[Callback] = (),
    progress: bool = False,
    start: Any = None,
) -> Solution:
    """Check the problem, then find a policy. It warns unless the result's `status` is "converged".

    With `progress`, a bar shows each iteration's reward. `start` is a solution of the same sizes, a run's folder, or
    a function rule(t, x, s). If no policy beats it, it is returned.
    """
    settings, seed = checked_arguments(settings, seed)
    callbacks = list(callbacks)
    for callback in (callback for callback in callbacks if not isinstance(callback, Callback)):
        raise SettingsError(f"callbacks: expected instances of a deepshjb.Callback subclass, found {callback!r:.60}")
    bars = [Progress(settings.max_iterations)] if progress else []
    with torch.inference_mode(False), bars[0].bar if bars else nullcontext():
        solution = watched(
            begin(problem, settings, seed, start_from(start, problem, settings)), None, [*callbacks, *bars]
        )
    if solution.status not in ("converged", "stopped"):
        warnings.warn(f"deepshjb: {solution.status}. {solution.message}", RuntimeWarning, stacklevel=2)
    return solution


def checked_arguments(settings: Settings | None, seed: int) -> tuple[Settings, int]:
    if not isinstance(settings, Settings | None):
        raise SettingsError(f"settings must be a deepshjb.Settings, found {settings!r}")
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise SettingsError(f"seed must be an integer, found {seed!r}")
    return settings or Settings(), int(seed)


def watched(
    run: Run,
    stored: Contest | None,
    callbacks: Sequence[Callback],
    checkpoint: Callable[[Contest], None] = lambda contest: None,
) -> Solution:
    def on_step(step: int, losses: Tensor) -> None:
        for callback in callbacks:
            (callback.on_step if losses.ndim else callback.on_policy_step)(step, losses)

    def on_iteration(contest: Contest, entry: Entry) -> bool:
        assert entry.state is not None
        method, policy = entry.method.on_short_paths(entry.state.policy)
        checked = replace(run.checked, model=policy.model)
        snapshots = (Solution(checked, method, policy, list(contest.history)) for _ in callbacks)
        return any([callback.on_iteration(contest.history[-1], one) for callback, one in zip(callbacks, snapshots)])

    for callback in callbacks:
        callback.on_start()
    solution = solution_of(iterate(run, stored, Watchers(on_step, on_iteration, checkpoint)))
    for callback in callbacks:
        callback.on_finish(solution)
    return solution
