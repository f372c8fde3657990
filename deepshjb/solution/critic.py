"""What one more improvement step would gain, judged by a field that owes nothing to the user's settings."""

import torch
from torch import Tensor

from ..argmax import best_control
from ..checks import Checked
from ..checks.resources import most_paths
from ..networks.field import Field, new_field
from ..networks.fit import Fit
from ..settings import Settings
from ..simulation.adjoint import label
from ..simulation.noise import Noise, Stream, draw, factors_of
from ..simulation.policy import Policy
from ..simulation.rollout import play, rollout
from ..simulation.smoothing import smoothed
from ..team import Team
from .certificate import Certificate
from .evaluation import Tally, fresh_noise

_STEP_SIZES = (1.0, 0.4, 0.1)


@torch.no_grad()
def next_gain(policy: Policy, checked: Checked, settings: Settings, paths: int, *key: object) -> Certificate:
    """Fit the error of p on one set of paths, choose a step size on a second, and measure its gain on a third."""
    problem, field = policy.problem, policy.field
    plain = Settings(memory_budget_gb=settings.memory_budget_gb)
    stream = Stream(field.x_mean, "critic", *key)
    count = min(2048, most_paths(problem, plain, field.x_mean, field.k))
    critic = _fit_critic(policy, checked, draw(problem, count, stream))
    trial = draw(problem, min(count, 512), stream)
    size = max(_STEP_SIZES, key=lambda size: _reward(policy, critic, size, trial).nan_to_num(-1e30).mean().item())
    tally = Tally()
    for noise in fresh_noise(policy, plain, paths, "critic", "gain", *key):
        tally.add(_reward(policy, critic, size, noise) - play(policy, noise).reward)
    gain = tally.estimate()
    return Certificate(max(gain.mean, 0.0), gain.stderr, False, paths)


def _fit_critic(policy: Policy, checked: Checked, noise: Noise) -> Field:
    problem, field = policy.problem, policy.field
    found = label(
        policy,
        smoothed(problem, checked.jumping, field.x_unit),
        noise,
        exact=False,
        switching=checked.switching,
        smooth=False,
    )
    critic = new_field(problem, field.k, Settings(), field.x_mean, seed=0)
    critic.copy_units(field)
    critic.deep = True
    target = torch.zeros_like(found.scaled)
    target[..., : field.d] = found.labels.gradient / field.p_unit(found.paths.x[:-1]) - found.scaled[..., : field.d]
    usable = target.isfinite().all(2).all(0).to(target.dtype).expand(len(target), -1)
    x, context = found.paths.x.nan_to_num(0, 0, 0), critic.context(noise.dw, found.paths.s[:-1])
    fit = Fit(critic, x, context, usable, target.nan_to_num(0, 0, 0), torch.zeros_like(target), Team())
    fit.linear()
    fit.spline()
    fit.dense()
    return critic


def _reward(policy: Policy, critic: Field, size: float, noise: Noise) -> Tensor:
    """The reward (B,) of the argmax with p + size·(the critic's correction)."""
    problem, field = policy.problem, policy.field
    factors = factors_of(problem, noise.dw)
    own, other = (f.context(noise.dw, factors[:-1]) for f in (field, critic))

    def act(k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        now = slice(k, k + 1)
        p = field.integrands(x[None], own[now], now)[0] + size * critic.integrands(x[None], other[now], now)[0]
        return best_control(problem, t, x, p[0], s)

    return rollout(problem, noise, factors, act).rewards(problem).sum(0, dtype=torch.float64)
