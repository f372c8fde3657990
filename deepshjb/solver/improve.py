"""Policy improvement: try the argmax policy of the new field, keep it or take it back, and judge progress."""

import math
from dataclasses import replace

from ..solution.evaluation import Estimate, Tally
from ..solution.record import Record
from .evaluate import Evaluation
from .measure import change, probe_values
from .run import Run
from .state import Iterate


def gain(new: Iterate, old: Iterate) -> Estimate:
    """On common random numbers."""
    return Tally().add(*(new.outcome - old.outcome)).estimate()


def improve(run: Run, evaluation: Evaluation) -> Record:
    state, schedule, stake, measures = run.state, run.state.schedule, run.stake(), evaluation.measures
    new, episode = run.validate(evaluation.field)
    values, last = (probe_values(i.field, episode, run.validation.dw, run.team) for i in (new, state.current))
    step, lead, moved = gain(new, state.current), gain(new, state.best), change(values, last, stake)
    finite = all(map(math.isfinite, [step.mean, moved, *measures.errors]))
    # The paper proves that no exact step loses reward, so a clear loss is a numerical failure. A few ruined
    # paths inflate the standard error along with the loss, hence the cap.
    loss = -step.mean - min(2 * step.stderr, max(0.5 * abs(step.mean), stake))
    accepted = finite and not (run.damped and loss > 0.15 * stake)

    if finite and state.best.constant and state.current.constant:
        state.best = replace(state.best, field=new.field)  # should a⁰ stay the best, v⁰ goes with it
    if accepted:
        # A later field has seen more data, so it wins unless it is clearly worse.
        if lead.mean >= -min(2 * lead.stderr, 0.1 * stake) - 2e-4 * stake:
            state.best = new
        schedule.lean = evaluation.lean
        harmful, helpful = loss > 0.003 * stake, step.mean > 4 * step.stderr + 0.01 * stake
        if schedule.accept(evaluation.step_size, measures.errors, harmful=harmful, helpful=helpful):
            if len(schedule.errors) > 1:
                last = probe_values(state.anchor.field, episode, run.validation.dw, run.team)
            drift = change(values, last, stake)
            schedule.end_round(run.settings, gain(new, state.anchor), run.stake(), drift, measures.shortfall)
            state.anchor = new
        state.current, state.optimiser = new, evaluation.optimiser
    else:
        schedule.reject()
    schedule.steps_taken += evaluation.fit_steps
    state.steps_done, state.unfinished = 0, {}

    reward = Tally().add(*new.outcome).estimate()
    record = Record(
        iteration=len(state.history) + 1,
        reward=reward.mean,
        reward_stderr=reward.stderr,
        change=moved,
        unexplained=measures.unexplained,
        step_size=evaluation.step_size,
        paths=evaluation.paths,
        fit_steps=evaluation.fit_steps,
        accepted=accepted,
        seconds=run.tick(),
    )
    state.history.append(record)
    return record
