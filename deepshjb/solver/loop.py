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
from ..simulation.table import Table
from ..solution.evaluation import Tally
from ..solution.record import Record
from ..solution.solution import Solution
from .callback import Callback
from .comparison import change, judge
from .contest import Contest
from .descent import Descent
from .effort import Schedule, work
from .evaluation import Evaluation, evaluate, imitate, simulate
from .retreat import retreat
from .review import review
from .run import Run
from .start import first_state, prepare
from .state import Iterate, State
from .survey import SURVEY_WORK, plan_survey, survey
from .verdict import DOUBTFUL, conclude, meets_target

_TRAINING_SHARE = 0.9  # of `max_seconds`; the rest is for the verdict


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
        proposal = run.step.propose(state.current.policy, state.previous, pool, state.schedule.trust, run.team)
        evaluation = evaluate(run, state, pool, proposal, after_step)  # solve it for (vⁿ, ∇vⁿ, ψⁿ)
        improved = run.validate(evaluation.field, run.validation(state.schedule))  # aⁿ⁺¹ = argmax H(a, ∇vⁿ)
        evaluation, improved = retreat(run, state, evaluation, improved)
        state = advance(run, state, evaluation, improved, time.perf_counter() - began)  # n ← n + 1
        state = _look_around(run, state)  # not in the paper, whose noise reaches every state
        state = replace(state, seconds=time.perf_counter() - began)
        state = replace(state, outcome=_outcome(run, state, watchers.callbacks))  # until |vⁿ − vⁿ⁻¹| ≤ ε
        state = _run_off(run, state)
        watchers.checkpoint(state)
    return conclude(run, state, began + (math.inf if run.settings.max_seconds is None else run.settings.max_seconds))


def advance(run: Run, state: State, evaluation: Evaluation, new: Iterate, seconds: float) -> State:
    """Keep the new policy or take it back, and apply the stopping rule if that ends a round."""
    stake, measures, (field, old) = state.stake, evaluation.measures, (i.policy.field for i in (new, state.current))
    moved = change(new, old, stake, run.team)
    # On scenarios a later policy has only seen the same data again, and a table has won on far more paths.
    verdict = judge(
        new.gain_over(state.current),
        new.gain_over(state.best),
        stake,
        may_reject=run.step.damped,
        unproven=run.model.source.finite + 2 * isinstance(state.best.policy.given, Table),
    )
    finite = all(map(math.isfinite, [moved, *measures.errors]))
    record = Record(
        iteration=len(state.history) + 1,
        reward=new.reward.mean,
        reward_stderr=new.reward.stderr,
        change=moved,
        unexplained=measures.unexplained,
        step_size=evaluation.step_size,
        paths=evaluation.paths,
        fit_steps=evaluation.descent.taken - state.descent.taken,
        accepted=finite and verdict.accepted,
        seconds=seconds,
    )
    state = replace(state, history=(*state.history, record), seconds=seconds)
    if finite and state.best.policy.is_constant and state.current.policy.is_constant:
        # Should a⁰ stay the best, v⁰ goes with it.
        state = replace(state, best=state.best._replace(policy=replace(state.best.policy, field=field)))
    cost = work(
        record.paths // run.team.size // run.boost * run.model.steps, run.inputs, run.model.steps, record.fit_steps
    )
    if not record.accepted:
        descent = replace(evaluation.descent, optimiser=state.descent.optimiser)
        return _rescheduled(run, replace(state, descent=descent), state.schedule.rejected(cost))

    helpful = verdict.helpful and not evaluation.cut
    schedule = state.schedule.accepted(
        cost, record.step_size, measures.errors, harmful=verdict.harmful, helpful=helpful
    )
    best = new if verdict.best else state.best
    state = replace(state, current=new, previous=old, best=best, schedule=schedule, descent=evaluation.descent)
    return _after_round(run, state, evaluation) if schedule.round_is_over else state


def _after_round(run: Run, state: State, evaluation: Evaluation) -> State:
    done, heads, finite = review(run, state, evaluation), evaluation.field.in_use, run.model.source.finite
    schedule, outcome = state.schedule.after_round(done, run.settings.tolerance, heads=heads, finite=finite)
    return _rescheduled(run, replace(state, anchor=state.current, outcome=outcome), schedule)


def _rescheduled(run: Run, state: State, schedule: Schedule) -> State:
    """A new level has more validation paths, so the stored policies are tried again."""
    noise = None if schedule.level == state.schedule.level else run.validation(schedule)
    if noise is None or len(noise.z) * run.team.size == len(state.baseline):
        return replace(state, schedule=schedule)
    kept = {id(i): i.policy for i in (state.current, state.best, state.anchor)}
    again = {key: run.validate(policy.field, noise, policy.given) for key, policy in kept.items()}
    baseline = run.baseline(noise)
    current, best, anchor = (again[id(i)] for i in (state.current, state.best, state.anchor))
    return replace(state, schedule=schedule, baseline=baseline, current=current, best=best, anchor=anchor)


def _look_around(run: Run, state: State) -> State:
    """Once, when the cheap iterations are over, see whether a survey finds a higher hill. If so, move there."""
    schedule = state.schedule
    # A concave problem has one hill, so there a survey only checks an end that the labels cannot confirm.
    unsure = not run.checked.concave or (state.outcome is not None and schedule.shortfall > DOUBTFUL)
    due = schedule.is_stuck or (unsure and (state.outcome or schedule.is_under_way))
    if schedule.surveyed or not due or not run.step.damped or not (plan := plan_survey(run)):
        return state
    if not _has_time_for(run, state, SURVEY_WORK):
        return state
    noise = run.validation(schedule)
    found, doubt = survey(run, plan, state.best.policy, state.stake)
    state = replace(state, schedule=replace(schedule, surveyed=True, doubt=doubt))
    if found is None:
        return state
    table = run.validate(state.best.policy.field, noise, found)
    # A field that imitates the table both describes it, and can be improved where the table is too coarse.
    field = imitate(run, replace(state, current=table))
    state = replace(state, best=table._replace(policy=replace(table.policy, field=field)), outcome=None)
    pupil = run.validate(field, noise)
    if pupil.gain_over(state.current).mean > 0 or state.current.policy.is_constant:
        state = replace(state, current=pupil, anchor=pupil, previous=None, descent=Descent(taken=state.descent.taken))
        return _rescheduled(run, state, state.schedule.restarted())
    return state


def _run_off(run: Run, state: State) -> State:
    """At the end, a survey's table must beat the last policy once more."""
    if state.outcome in (None, "max_seconds") or not isinstance(state.best.policy.given, Table):
        return state
    contest = Contest(run, "run-off")
    lead = Tally().add(contest.rewards(state.best.policy) - contest.rewards(state.current.policy)).estimate()
    if lead.mean <= 0:
        return replace(state, best=state.current, outcome=None if state.outcome == "outdone" else state.outcome)
    return replace(state, schedule=replace(state.schedule, doubt=min(state.schedule.doubt, lead.mean / state.stake)))


def _has_time_for(run: Run, state: State, cost: float) -> bool:
    """Whether this much more `work`, at the speed so far, leaves time for the verdict within `max_seconds`."""
    if (limit := run.settings.max_seconds) is None:
        return True
    return not run.team.any(state.seconds * (1 + cost / state.schedule.work) > _TRAINING_SHARE * limit, run.like)


def _outcome(run: Run, state: State, callbacks: Sequence[Callback]) -> str | None:
    """Why the run ends here, if it does."""
    outcome, record = state.outcome, state.history[-1]
    if run.settings.target_gap is not None:  # the certificate takes the place of the stopping rule
        met = not state.schedule.errors and meets_target(run.solution(state.best, state.history))
        outcome = "certified" if run.team.any(met, run.like) else None
    outcome = outcome or state.schedule.limit_reached(run.settings, record.iteration)
    if outcome is None and not _has_time_for(run, state, run.next_cost(state.schedule)):
        outcome = "max_seconds"
    stops = [callback.on_iteration(record, run.solution(state.current, state.history)) for callback in callbacks]
    return outcome or "stopped" if run.team.any(any(stops), run.like) else outcome
