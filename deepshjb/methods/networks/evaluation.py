"""Policy evaluation: simulate a pool of paths, and fit a field to its labels, starting from the last field."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...bsde.descent import Descent, FieldTrainer
from ...bsde.evaluation import Measures, measure
from ...bsde.field.field import EARLY, FULL, LEAN, Field
from ...bsde.field.fit import Fit
from ...bsde.labels.pool import Pool, make_pool
from ...bsde.policy import FieldPolicy
from ...bsde.scales import new_location, scale_outputs
from ...memory.bank import Recurrent
from ...numerics.arrays import tail_sums
from ...settings import Settings
from ...team import Team
from .double_sampling import double_sample
from .improvement import Target
from .schedule import Schedule
from .setup import NetworksSetup, NetworksState

_BATCH = 1024  # points; a smaller one costs as much on a CPU
_BOLDEST = 2.5  # times the steps and the rate, from a descent that is all noise to one that is reliable
_NOISY = 0.7  # relative squared error of p above which its labels are mostly noise
_LONG = 0.4  # a step above this moves the target enough to need new features
_SHORT = 0.25  # a step below this asks for less than a descent's own noise
_STUCK = 0.85  # the linear head has done what it can once it leaves this share of the error
_NEAR = 0.1  # of the gain: a larger shortfall is too coarse a guide
_EXACT = 0.01  # relative squared error of p below which a change of heads has nothing to win
_MANY_INPUTS = 4  # with fewer, the large heads have too few weights to pick up much noise
_SHRINKING_ROUNDS = range(2, 7)  # before them the policy still moves, and after them a restart loses too much


class Evaluation(NamedTuple):
    """A freshly fitted field, and what its pool showed."""

    field: Field
    descent: Descent
    measures: Measures
    step_size: float
    paths: int
    double_sample: Callable[[float], float]  # see `double_sample`, given the loss that matters


def simulate(run: NetworksSetup, state: NetworksState) -> Pool:
    policy, model = state.policy, run.model
    alike = model.state_dim if {*policy.field.in_use} <= {*EARLY, "products"} else 1
    usual = run.pool_size(state.schedule, alike)
    paths = run.share(run.settings.paths or usual * run.boost)
    stream = run.stream("pool", state.iterations)
    return make_pool(run.checked, policy, run.step.feedback_term, state.current.episode.paths.x, paths, stream)


def evaluate(
    run: NetworksSetup,
    state: NetworksState,
    pool: Pool,
    proposal: Target,
    after_step: Callable[[Descent, Tensor], None],
) -> Evaluation:
    settings, schedule, team = run.settings, state.schedule, run.team
    measures = measure(state.policy.field.units, pool, proposal.shortfall, team)
    field, warm = starting_field(state.policy, state.current.episode.paths.x, run.new_field, settings, schedule, team)
    steps, rate = _descent_size(run, state)
    train = FieldTrainer(
        loss=settings.loss,
        signal=run.step.acts_on,
        steps=steps * _descends(field, run, schedule, proposal, measures.errors),
        # The noise of a descent does not shrink with a damped target, so its rate must.
        rate=rate * min(1.0, 2 * proposal.step_size),
        batch=settings.batch_size or _BATCH * run.boost,
        noisy=measures.errors[0] > _NOISY or proposal.step_size < _SHORT,
        stream=run.stream("batches", state.iterations),
        start=state.descent if warm else replace(state.descent, optimiser={}),
        after_step=after_step,
    )
    field, descent = fit_field(field, pool, proposal, measures.errors, settings, schedule, train, team, warm=warm)
    second_look = partial(double_sample, run, state.policy, pool, proposal.residual, state.iterations)
    paths = pool.weight.shape[1] * team.size
    return Evaluation(field, descent, measures, proposal.step_size, paths, second_look)


def _descent_size(run: NetworksSetup, state: NetworksState) -> tuple[int, float]:
    """Steps and rate. Where descents learn mostly noise, time is better spent on paths; elsewhere they can be bold."""
    steps = state.schedule.fit_steps(run.settings)
    rate = run.settings.learning_rate * state.schedule.effort.rate
    remembers = isinstance(state.policy.field.memory, Recurrent)  # its descents are not judged
    if run.settings.fit_steps is not None or not run.step.damped or remembers:
        return steps, rate
    pace = 1 + (_BOLDEST - 1) * state.descent.reliability
    return round(steps * pace / _BOLDEST), rate * pace


def _descends(field: Field, run: NetworksSetup, schedule: Schedule, proposal: Target, errors: Sequence[float]) -> bool:
    """Whether to train the hidden features. Least squares on them as they are is five times cheaper."""
    if run.settings.fit_steps is not None or not run.step.damped or field.in_use == LEAN or run.settings.network.module:
        return True
    # The first level's pools are too small to be worth a descent.
    if schedule.level == 0 or schedule.is_nearly_done(errors, run.settings.tolerance):
        return False
    # New heads get one try without, which is all that an easy problem needs. Short steps share one descent a round.
    return "hidden" in field.in_use and (not schedule.errors or proposal.step_size >= _LONG)


def starting_field(
    policy: FieldPolicy, visited: Tensor, blank: Callable[[], Field], settings: Settings, schedule: Schedule, team: Team
) -> tuple[Field, bool]:
    """The field to fit, and whether it is a warm start. It is a new one if the states have outgrown its units."""
    old = policy.field
    mean, scale = old.units.x_mean, old.units.x_scale
    if policy.given is None:
        # Only least squares can rebuild a field from one pool.
        rebuildable = settings.loss != "bsde" and not isinstance(old.memory, Recurrent) and old.in_use != LEAN
        moved = new_location(old.units, visited, team, may_shrink=schedule.rounds in _SHRINKING_ROUNDS)
        if moved is None or not rebuildable or schedule.rejections:
            return copy.deepcopy(old), True
        mean, scale = moved
    field = blank()
    field.units, field.in_use, field.step_state = copy.deepcopy(old.units), old.in_use, old.step_state
    field.outlook = old.outlook
    if old.memory.is_forecast:
        field.memory = old.memory
    field.units.x_mean, field.units.x_scale = mean, scale
    return field, False


def fit_field(
    field: Field,
    pool: Pool,
    proposal: Target,
    errors: Sequence[float],
    settings: Settings,
    schedule: Schedule,
    train: FieldTrainer,
    team: Team,
    *,
    warm: bool,
) -> tuple[Field, Descent]:
    """The field changes in place, unless a leaner one replaces it.

    `errors` are those of the last field's p, ψ and v on this pool.
    """
    old = [v.clone() for v in _weights(field)] if warm and settings.damping and schedule.effort.blend < 1 else None
    if not warm:
        scale_outputs(field.units, pool.labels, pool.x, pool.weight, team)
        choice = field.step_state.get("scale", proposal.target.choice.square().mean().sqrt().clamp(min=1e-30))
        field.units.of("choice").copy_(team.mean(choice))
    field.step_state = proposal.step_state or {}
    now = pool.now.clone() if warm else torch.zeros_like(pool.now)
    target = field.units.scale(proposal.target, pool.x)
    weight = pool.weight
    if settings.damping and field.using("dense"):
        weight = pool.steadiness((target - now)[..., : sum(field.sizes[:2])], field.units, team)
    fit = Fit(field, pool.x, pool.context, weight, target, now, team, proposal.emphasis, settings.damping)
    fit.recentre()
    if settings.loss == "bsde":
        field.in_use = FULL
        descent = train(fit, pool)
    elif not settings.damping:
        descent = _fit_plainly(fit, pool, train)
    else:
        _fit_linear(fit, errors, settings, schedule)
        if schedule.is_new_level and errors[0] > _EXACT and _may_be_lean(field, train):
            fit, descent = _lean_or_full(fit, pool, train)
        else:
            if field.using("spline") and any(not head.weight.any() for head in field.using("products")):
                _fit_products(fit)
            descent = _fit_the_rest(fit, pool, train)
    fit.recentre()
    if old and fit.field is field:
        for new, previous in zip(_weights(field), old):
            new.lerp_(previous, 1 - schedule.effort.blend)
    return fit.field, descent


def all_heads(field: Field) -> tuple[str, ...]:
    """A policy that acts on a choice has little use for the last digit of v, which is the most expensive."""
    return tuple(name for name in FULL if name != "products" or not field.sizes.choice)


def _weights(field: Field) -> list[Tensor]:
    return [field.units.v_mean, *field.parameters()]


def _fit_plainly(fit: Fit, pool: Pool, train: FieldTrainer) -> Descent:
    """The paper's policy evaluation: every head, at every iteration, in one order."""
    field, start = fit.field, fit.now.clone()
    field.in_use = FULL
    fit.solve("linear")
    # A full step leaves the old field a poor control variate, so v's labels get the p and ψ just fitted.
    p, psi, *_ = field.units.unscale(fit.now - start, pool.x)
    increments = ((p * pool.shocks).sum(-1) + (psi * pool.paths.dw).sum(-1)) * pool.weight
    fit.target[..., field.sizes.columns("value")] -= tail_sums(increments)[..., None] / field.units.of("value")
    _fit_products(fit)  # they extrapolate well, so they get v before the others
    return _fit_the_rest(fit, pool, train)


def _fit_linear(fit: Fit, errors: Sequence[float], settings: Settings, schedule: Schedule) -> None:
    """Fit the linear heads. While they alone gain reward or remove much of the error, no other is worth its time."""
    field, before = fit.field, fit.errors()[0]
    if field.using("hidden"):
        fit.solve("linear")
        return
    fit.solve("linear", quick=True)
    fit.solve("dense", quick=True)
    moving = schedule.gaining or schedule.is_sharper(errors[:2]) or len(schedule.errors) + schedule.rounds < 2
    closing = schedule.closing and not schedule.bounded and schedule.shortfall <= _NEAR
    stuck = not moving and fit.errors()[0] > _STUCK * before
    if not field.sizes.choice and schedule.is_nearly_done(errors, settings.tolerance):
        field.in_use = tuple(name for name in FULL if name in (*field.in_use, "products"))
    elif (schedule.level > 0 or stuck) and not closing:
        field.in_use = all_heads(field)
        for head in field.using("dense") if field.sizes.choice else ():
            # What it has learned of a curve is junk that the hidden layers would have to cancel.
            head.weight.zero_()
            fit.refresh()


def _fit_the_rest(fit: Fit, pool: Pool, train: FieldTrainer) -> Descent:
    """Heads that are not in use are passed over."""
    fit.solve("spline")
    descent = train(fit, pool) if fit.field.using("hidden") else train.start.finished
    if fit.field.using("spline"):
        fit.solve("dense", "hidden")
    if fit.field.using("quadratic"):
        _fit_products(fit)
    return descent


def _fit_products(fit: Fit) -> None:
    fit.refresh()  # their features read p and ψ
    fit.solve("quadratic", "products", quick=True)


def _may_be_lean(field: Field, train: FieldTrainer) -> bool:
    """Whether it has large heads on many inputs, and a descent can be judged against them."""
    has_many_inputs = field.sizes.gradient + field.context_dim >= _MANY_INPUTS
    return has_many_inputs and bool(field.using("spline")) and not (train.noisy or isinstance(field.memory, Recurrent))


def _lean_or_full(fit: Fit, pool: Pool, train: FieldTrainer) -> tuple[Fit, Descent]:
    """Fit the hidden layers alone, and all heads by least squares. The held-out paths choose between the two.

    For a smooth function of many inputs the hidden layers need far fewer weights, and so pick up less noise.
    """
    lean = replace(fit, field=copy.deepcopy(fit.field))
    lean.field.using("hidden")[0].weight.zero_()
    lean.field.in_use = LEAN
    lean.refresh()
    descent = replace(train, steps=2 * train.steps)(lean, pool)
    _fit_the_rest(fit, pool, replace(train, steps=0))
    ratios = ((lean.errors() + 1e-12) / (fit.errors() + 1e-12)).log()
    if ratios[0] < 0 and ratios.sum() < 0:
        return lean, descent
    return fit, replace(descent, optimiser=train.start.optimiser)
