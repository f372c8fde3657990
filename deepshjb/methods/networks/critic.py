"""What one more improvement step would gain, judged by a field that owes nothing to the user's settings."""

import copy

import torch
from torch import Tensor

from ...bsde.field.field import FULL, Field, new_field
from ...bsde.field.fit import Fit
from ...bsde.labels.pool import make_pool
from ...bsde.policy import FieldPolicy, mixture
from ...bsde.scales import fit_forecasts
from ...certificate.bound import Certificate
from ...checks import Checked
from ...checks.resources import most_paths
from ...model.noise import Noise, Stream
from ...settings import Memory, Settings
from ...simulation.evaluation import fresh_noise
from ...simulation.policy import play
from ...simulation.tally import Tally
from ...team import Team
from .improvement import Improvement

_PATHS, _TRIAL_PATHS = 3072, 512  # to fit the critic, and to choose its step
_STEP_SIZES = (1.0, 0.4, 0.1)  # shares of an undamped step


@torch.no_grad()
def next_gain(
    policy: FieldPolicy, checked: Checked, step: Improvement, settings: Settings, paths: int, *key: object
) -> Certificate:
    """Fit the step on one set of paths, choose its length on a second, and measure its gain on a third."""
    model, plain = policy.model, Settings(memory_budget_gb=settings.memory_budget_gb)
    stream = Stream(policy.like, "critic", *key)
    count = min(_PATHS, most_paths(checked.problem, plain, policy.like, checked.factors))
    trial = model.draw(min(count, _TRIAL_PATHS), stream, "validation")
    critic = _fit_critic(policy, checked, type(step)(checked, plain), play(policy, trial).paths.x, count, stream)
    size = max(
        _STEP_SIZES,
        key=lambda size: float(_reward(policy, critic, size, trial).nan_to_num(-1e30) @ trial.weight().double()),
    )
    tally = Tally()
    for noise in fresh_noise(policy, plain, paths, "critic", "gain", *key):
        tally.add(_reward(policy, critic, size, noise) - play(policy, noise).reward, None, noise)
    gain = tally.estimate()
    return Certificate(max(gain.mean, 0.0), gain.stderr, False, paths)


def _fit_critic(
    policy: FieldPolicy, checked: Checked, step: Improvement, visited: Tensor, paths: int, stream: Stream
) -> Field:
    """A field whose signal is the change that an undamped step asks of the policy's."""
    pool = make_pool(checked, policy, step.feedback_term, visited, paths, stream)
    units = policy.field.units
    step.damped = False
    proposal = step.propose(policy, None, pool, 1.0, Team())
    target = units.scale(proposal.target, pool.x) - pool.now
    critic = new_field(
        policy.model,
        checked.factors,
        step.choices,
        Settings(memory=Memory(kind="none" if checked.markov else "bank")),
        policy.like,
        seed=0,
    )
    critic.units, critic.in_use = copy.deepcopy(units), FULL
    fit_forecasts(critic, policy.model, paths, stream)
    context = critic.context(pool.paths.dw, pool.paths.s[:-1], pool.paths.past)
    fit = Fit(critic, pool.x, context, pool.weight, target, torch.zeros_like(target), Team(), proposal.emphasis)
    for heads in (["linear"], ["spline"], ["dense", "hidden"]):
        fit.solve(*heads)
    return critic


def _reward(policy: FieldPolicy, critic: Field, size: float, noise: Noise) -> Tensor:
    """The reward (B,) when `size` times the critic's signal is added to the policy's."""
    return mixture(policy, {policy.field: 1.0, critic: size}, noise, policy.model.factors(noise)).total(policy.model)
