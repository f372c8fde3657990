"""One policy evaluation, at the effort that the schedule and the settings ask for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ...bsde.descent import Descent, FieldTrainer
from ...bsde.field.field import EARLY, Field
from ...bsde.labels.pool import Pool, make_pool
from ...bsde.measure import Measures, measure
from .double_sampling import double_sample
from .effort import Schedule
from .fitting import fit_field, starting_field
from .improvement import Target
from .run import NetworksSetup
from .state import NetworksState

_BATCH = 1024  # points; a smaller one costs as much on a CPU
_NOISY = 0.7  # relative squared error of p above which its labels are mostly noise
_LONG = 0.4  # a step above this moves the target enough to need new features
_SHORT = 0.25  # a step below this asks for less than a descent's own noise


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
    paths, stream = run.share(run.settings.paths or usual * run.boost), run.stream("pool", state.iterations)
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
    steps, rate = schedule.fit_steps(settings), settings.learning_rate * schedule.effort.rate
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
    descent = fit_field(field, pool, proposal, measures.errors, settings, schedule, train, team, warm=warm)
    second_look = partial(double_sample, run, state.policy, pool, proposal.residual, state.iterations)
    paths = pool.weight.shape[1] * team.size
    return Evaluation(field, descent, measures, proposal.step_size, paths, second_look)


def _descends(field: Field, run: NetworksSetup, schedule: Schedule, proposal: Target, errors: Sequence[float]) -> bool:
    """Whether to train the hidden features. Least squares on them as they are is five times cheaper."""
    if run.settings.fit_steps is not None or not run.step.damped or run.settings.network.module:
        return True
    # The first level's pools are too small to be worth a descent.
    if schedule.level == 0 or schedule.is_nearly_done(errors, run.settings.tolerance):
        return False
    # New heads get one try without, which is all that an easy problem needs. Short steps share one descent a round.
    return "hidden" in field.in_use and (not schedule.errors or proposal.step_size >= _LONG)
