"""Algorithm 1 of Molla and Qiu. This is the only file that advances a run's state."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import SettingsError
from ..problem import Problem
from ..settings import Settings
from ..solution.evaluation import Tally
from ..solution.record import Record
from ..solution.solution import Solution
from .callback import Callback
from .comparison import change, judge
from .descent import Descent
from .evaluation import Evaluation, evaluate, simulate
from .run import Run
from .start import first_state, prepare
from .state import Iterate, State
from .verdict import conclude, meets_target


class Watchers(NamedTuple):
    callbacks: Sequence[Callback] = ()
    checkpoint: Callable[[State], None] = lambda state: None  # is offered each state that a run can resume from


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
        solution = iterate(Run(prepare(problem, settings), settings, int(seed)), None, Watchers(callbacks))
    if solution.status not in ("converged", "stopped"):
        warnings.warn(f"deepshjb: {solution.status}. {solution.message}", RuntimeWarning, stacklevel=2)
    return solution


@torch.no_grad()
def iterate(run: Run, stored: State | None, watchers: Watchers) -> Solution:
    """Policy iteration from a⁰, or onwards from a stored state."""
    state = stored or first_state(run)  # a⁰, n = 0
    began = run.started - state.seconds

    def after_step(descent: Descent, losses: Tensor) -> None:
        for callback in watchers.callbacks:
            callback.on_step(descent.taken + descent.done, losses)
        watchers.checkpoint(replace(state, descent=descent, seconds=time.perf_counter() - began))

    watchers.checkpoint(state)
    while state.outcome is None:
        pool = simulate(run, state)  # the linear equation of aⁿ, as labels
        proposal = run.step.propose(state.current.policy, pool, state.schedule.trust, run.team)
        evaluation = evaluate(run, state, pool, proposal, after_step)  # solve it for (vⁿ, ∇vⁿ, ψⁿ)
        improved = run.validate(evaluation.field)  # aⁿ⁺¹ = argmax H(a, ∇vⁿ)
        state = advance(run, state, evaluation, improved, time.perf_counter() - began)  # n ← n + 1
        state = replace(state, outcome=_outcome(run, state, watchers.callbacks))  # until |vⁿ − vⁿ⁻¹| ≤ ε
        watchers.checkpoint(state)
    return conclude(run, state)


def advance(run: Run, state: State, evaluation: Evaluation, new: Iterate, seconds: float) -> State:
    """Keep the new policy or take it back, and apply the stopping rule if that ends a round."""
    stake, measures, (field, old) = state.stake, evaluation.measures, (i.policy.field for i in (new, state.current))
    moved = change(field, old, new.paths, stake, run.team)
    verdict = judge(new.gain_over(state.current), new.gain_over(state.best), stake, may_reject=run.step.damped)
    finite = all(map(math.isfinite, [moved, *measures.errors]))
    reward = Tally().add(*new.outcome).estimate()
    record = Record(
        iteration=len(state.history) + 1,
        reward=reward.mean,
        reward_stderr=reward.stderr,
        change=moved,
        unexplained=measures.unexplained,
        step_size=evaluation.step_size,
        paths=evaluation.paths,
        fit_steps=evaluation.descent.taken - state.descent.taken,
        accepted=finite and verdict.accepted,
        seconds=seconds,
    )
    state = replace(state, history=(*state.history, record), seconds=seconds)
    if finite and state.best.policy.constant is not None and state.current.policy.constant is not None:
        # Should a⁰ stay the best, v⁰ goes with it.
        state = replace(state, best=state.best._replace(policy=replace(state.best.policy, field=field)))
    if not record.accepted:
        descent = replace(evaluation.descent, optimiser=state.descent.optimiser)
        return replace(state, schedule=state.schedule.rejected(), descent=descent)

    schedule = state.schedule.accepted(
        record.step_size, measures.errors, harmful=verdict.harmful, helpful=verdict.helpful
    )
    best = new if verdict.best else state.best
    state = replace(state, current=new, best=best, schedule=schedule, descent=evaluation.descent)
    if not schedule.round_is_over:
        return state
    if state.anchor.policy.field is not old:
        moved = change(field, state.anchor.policy.field, new.paths, stake, run.team)
    gain = new.gain_over(state.anchor)
    schedule, outcome = schedule.after_round(run.settings.tolerance, gain, state.stake, moved, measures.shortfall)
    return replace(state, anchor=new, schedule=schedule, outcome=outcome)


def _outcome(run: Run, state: State, callbacks: Sequence[Callback]) -> str | None:
    """Why the run ends here, if it does."""
    outcome, record = state.outcome, state.history[-1]
    if run.settings.target_gap is not None:  # the certificate takes the place of the stopping rule
        met = not state.schedule.errors and meets_target(run.solution(state.best, state.history))
        outcome = "certified" if run.team.any(met, run.like) else None
    outcome = outcome or state.schedule.limit_reached(run.settings, record.iteration)
    stops = [callback.on_iteration(record, run.solution(state.current, state.history)) for callback in callbacks]
    return outcome or "stopped" if run.team.any(any(stops), run.like) else outcome
