"""What follows a new policy: it is kept or taken back, and at the end of a round, what is left is measured."""

import math
from dataclasses import replace

from ...bsde.penalty import field_bound
from ...bsde.policy import FieldPolicy, mixture
from ...simulation.tally import Estimate, Tally
from ...simulation.validation import Score
from .evaluation import Evaluation
from .schedule import NEGLIGIBLE, Round, after_round
from .setup import NetworksSetup, NetworksState, policy_of

_QUICK_PATHS, _QUICK_SWEEPS = 64, 16  # of a rough certificate, which must cost less than an iteration
_RUINOUS, _HARMFUL, _HELPFUL = 0.15, 0.003, 0.01  # of the gain: a step is taken back; shortened; or made longer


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
    loss = clear_loss(step, scale)
    state = replace(state, iterations=state.iterations + 1)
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


def review(run: NetworksSetup, state: NetworksState, evaluation: Evaluation, scale: float) -> Round:
    """Of the round from `state.anchor` to `state.current`, whose last step was `evaluation`.

    Each more expensive measure is taken only if it could end the run.
    """
    new, old = state.current, state.anchor
    gain, moved = new.gain_over(old), Estimate(math.inf, 0.0, 0)
    shortfall, matters = evaluation.measures.shortfall, NEGLIGIBLE * scale
    if run.step.damped and gain.mean - 2 * gain.stderr <= matters < shortfall:  # it may be only the labels' noise
        shortfall = min(shortfall, evaluation.double_sample(matters))
    if "hidden" in state.policy.field.in_use and shortfall > matters:  # cheap heads stand still far from the optimum
        moved = _movement(new, old)
        if moved.mean <= matters:
            shortfall = min(shortfall, _quick_gap(run, state.policy, state.iterations))
    return Round(_share(gain, scale), _share(moved, scale), shortfall / scale, new.change_from(old.policy, scale))


def _share(found: Estimate, whole: float) -> Estimate:
    return replace(found, mean=found.mean / whole, stderr=found.stderr / whole)


def _movement(new: Score, old: Score) -> Estimate:
    """What the change from `old` to `new` would gain, had it ended at the optimum.

    That is four times the bulge of the reward half way between them. Its noise cancels path by path.
    """
    assert isinstance(new.policy, FieldPolicy) and isinstance(old.policy, FieldPolicy)
    if old.policy.given is not None:
        return Estimate(math.inf, 0.0, 0)
    middle = mixture(new.policy, {new.policy.field: 0.5, old.policy.field: 0.5}, new.noise, new.episode.paths.s)
    bulge = 4 * middle.total(new.policy.model) - 2 * (new.episode.reward + old.episode.reward)
    found = Tally().add(bulge, None, new.noise).estimate()
    return replace(found, mean=abs(found.mean)) if math.isfinite(found.mean) else Estimate(math.inf, 0.0, 0)


def _quick_gap(run: NetworksSetup, policy: FieldPolicy, iteration: int) -> float:
    """A rough certified gap, where one is cheap and can be tight; else infinite."""
    if not (run.checked.concave and run.step.acts_on == "gradient") or run.model.source.is_data:
        return math.inf
    found = field_bound(policy, run.checked, run.settings, _QUICK_PATHS, _QUICK_SWEEPS, run.seed, "quick", iteration)
    return run.team.agree(found.gap + 2 * found.gap_stderr)
