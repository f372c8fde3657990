"""The networks' first state, and how each new policy changes it."""

import math
from dataclasses import replace

from ...bsde.field.field import EARLY, Field
from ...bsde.field.stored import field_from, field_tensors
from ...bsde.policy import FieldPolicy
from ...bsde.scales import fit_forecasts, scale_inputs
from ...errors import ProblemError
from ...model.noise import Stream
from ...simulation.tally import Estimate
from ...simulation.validation import Score
from .effort import Schedule
from .evaluation import Evaluation
from .fitting import all_heads
from .review import review
from .rounds import after_round
from .run import NetworksSetup
from .state import NetworksState

_FORECAST_PATHS = 2048
_RUINOUS, _HARMFUL, _HELPFUL = 0.15, 0.003, 0.01  # of the gain: a step is taken back; shortened; or made longer


def first_state(run: NetworksSetup) -> NetworksState:
    field, noise = run.new_field(), run.model.draw(run.validation_paths, Stream(run.like, run.seed, "units"))
    scale_inputs(field.units, run.checked, noise, run.team)
    fit_forecasts(field, run.model, run.share(_FORECAST_PATHS), Stream(run.like, run.seed, "forecasts"))
    field.step_state = run.step.first_step_state(noise, run.team)
    # On hills, linear steps would send every path to one of them, and later steps cannot undo that.
    if run.checked.hills or run.settings.network.module:
        field.in_use = all_heads(field)
    elif run.step.choices or run.checked.coupled:  # the linear head has no outputs for one, nor inputs for the other
        field.in_use = (*EARLY, "dense")
    start = run.validate(field, Schedule(), run.checked.initial_control)
    if not math.isfinite(start.reward.mean):
        raise ProblemError(
            "running_reward, terminal_reward: expected finite rewards under the initial control, "
            "found non-finite ones on some paths. Keep the state in its domain, or raise steps."
        )
    if (warm := _warm_field(run)) and (tried := run.validate(warm, Schedule())).gain_over(start).mean > 0:
        start = tried
    return NetworksState(policy=policy_of(start), current=start, anchor=start)


def _warm_field(run: NetworksSetup) -> Field | None:
    """That of the user's start, if the same step acts on it and it has this run's sizes."""
    policy = run.validation.start and run.validation.start.policy
    if not isinstance(policy, FieldPolicy) or type(policy.layer) is not type(run.step) or policy.given is not None:
        return None
    try:
        return field_from(field_tensors(policy.field), run.model, run.settings, run.like)
    except RuntimeError:
        return None


def policy_of(score: Score) -> FieldPolicy:
    assert isinstance(score.policy, FieldPolicy)
    return score.policy


def clear_loss(step: Estimate, scale: float) -> float:
    """As a share of the gain. A few ruined paths inflate the standard error along with the loss, hence the cap."""
    loss = -step.mean - min(2 * step.stderr, max(abs(step.mean) / 2, scale))
    return loss / scale if math.isfinite(loss) else math.inf


def advance(
    run: NetworksSetup, state: NetworksState, evaluation: Evaluation, new: Score, scale: float
) -> NetworksState:
    """Go on from the new policy, or take it back. The paper proves that no exact step loses reward."""
    step, errors = new.gain_over(state.current), evaluation.measures.errors
    scale = max(scale, run.validation.scale(new)) if step.mean > 0 else scale
    loss, state = clear_loss(step, scale), replace(state, iterations=state.iterations + 1)
    finite = all(map(math.isfinite, [loss, *errors])) and bool(new.start_values.isfinite().all())
    if not finite or (run.step.damped and loss > _RUINOUS):
        descent = replace(evaluation.descent, optimiser=state.descent.optimiser)
        return replace(state, descent=descent, schedule=state.schedule.rejected())
    helpful = step.mean > 4 * step.stderr + _HELPFUL * scale
    schedule = state.schedule.accepted(evaluation.step_size, errors, harmful=loss > _HARMFUL, helpful=helpful)
    state = replace(
        state,
        policy=policy_of(new),
        current=new,
        previous=state.policy.field,
        schedule=schedule,
        descent=evaluation.descent,
    )
    if not schedule.round_is_over:
        return state
    schedule = after_round(schedule, review(run, state, evaluation, scale), evaluation.field.in_use)
    return replace(state, anchor=new, schedule=schedule)


def with_enough_paths(run: NetworksSetup, state: NetworksState) -> NetworksState:
    """A new level has more validation paths, so the stored policies are tried again."""
    if len(run.validation.noise(run.paths_for(state.schedule)).z) == len(state.current.noise.z):
        return state
    current = run.validate(state.policy.field, state.schedule, state.policy.given)
    old = policy_of(state.anchor)
    anchor = current if state.anchor is state.current else run.validate(old.field, state.schedule, old.given)
    return replace(state, policy=policy_of(current), current=current, anchor=anchor)
