"""The networks' first state, and how each new policy changes it."""

import math
from dataclasses import replace

from ...errors import ProblemError
from ...model.noise import Stream
from ..record import Record
from .comparison import change, judge
from .effort import Schedule, work
from .evaluation import Evaluation
from .field.field import EARLY
from .fitting import all_heads
from .review import review
from .run import Run
from .scales import fit_forecasts, scale_inputs
from .state import Iterate, State
from .stopping import after_round

_FORECAST_PATHS = 2048


def first_state(run: Run) -> State:
    field = run.new_field()
    noise = run.model.draw(len(run.first_paths.z), run.stream("units")) if run.model.source.finite else run.first_paths
    scale_inputs(field.units, run.checked, noise, run.team)
    fit_forecasts(field, run.model, run.share(_FORECAST_PATHS), Stream(run.like, run.seed, "forecasts"))
    field.step_state = run.step.first_step_state(run.first_paths, run.team)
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
    return State(baseline=run.baseline(run.validation(Schedule())), current=start, best=start, anchor=start)


def advance(run: Run, state: State, evaluation: Evaluation, new: Iterate) -> State:
    """Keep the new policy or take it back, and apply the stopping rule if that ends a round."""
    scale, measures, (field, old) = state.scale, evaluation.measures, (i.policy.field for i in (new, state.current))
    moved = change(new, old, scale, run.team)
    # On scenarios a later policy has only seen the same data again.
    verdict = judge(
        new.gain_over(state.current),
        new.gain_over(state.best),
        scale,
        may_reject=run.step.damped,
        unproven=run.model.source.finite,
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
        seconds=state.seconds,
    )
    state = replace(state, history=(*state.history, record))
    if finite and state.best.policy.is_constant and state.current.policy.is_constant:
        # Should a⁰ stay the best, v⁰ goes with it.
        state = replace(state, best=replace(state.best, policy=replace(state.best.policy, field=field)))
    cost = work(
        record.paths // run.team.size // run.boost * run.model.steps, run.inputs, run.model.steps, record.fit_steps
    )
    if not record.accepted:
        descent = replace(evaluation.descent, optimiser=state.descent.optimiser)
        return _rescheduled(run, replace(state, descent=descent), state.schedule.rejected(cost))

    schedule = state.schedule.accepted(
        cost, record.step_size, measures.errors, harmful=verdict.harmful, helpful=verdict.helpful
    )
    best = new if verdict.best else state.best
    state = replace(state, current=new, previous=old, best=best, schedule=schedule, descent=evaluation.descent)
    return _after_round(run, state, evaluation) if schedule.round_is_over else state


def _after_round(run: Run, state: State, evaluation: Evaluation) -> State:
    done, heads, finite = review(run, state, evaluation), evaluation.field.in_use, run.model.source.finite
    schedule, reason = after_round(state.schedule, done, run.settings.tolerance, heads, finite=finite)
    return _rescheduled(run, replace(state, anchor=state.current, outcome=reason and "converged"), schedule)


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
