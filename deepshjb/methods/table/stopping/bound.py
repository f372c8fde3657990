"""An upper bound for a stopping problem (Rogers; Haugh and Kogan). It holds for any policy, and needs no concavity.

A rival who knows the whole path stops at its best moment, but pays the martingale of our value. Each increment is the
next value less its mean over fresh draws of that step, so its own mean is zero however poor the value is.
On a long grid most steps take the increment that the regression has fitted, whose mean is zero too.
"""

import math

import torch
from torch import Tensor

from ....clock import keep_time
from ....model import News
from ....model.noise import Noise, Stream
from ....model.rollout import Paths
from ....simulation.policy import Policy, follow
from ....simulation.quadrature import weighted
from .sweep import StoppingPolicy

MOST_BRANCHED = 128  # steps with inner draws. Each needs the factors of whole paths, so all would cost N²
_NUMBERS = 2**21  # in the paths of one batch of inner draws


def path_gaps(policy: Policy, noise: Noise, draws: int, stream: Stream, *, rare: bool) -> Tensor:
    """What the rival earns beyond the policy, which pays the same: (B,). On scenarios neither pays."""
    model, (paths, context) = policy.model, follow(policy, noise)
    rewards = paths._replace(stopped=paths.stopped[..., :0]).rewards(model).double()
    steps = rewards[:-1]
    if isinstance(policy, StoppingPolicy) and not model.source.is_data:
        increments = policy.increments(paths, context)
        for k in range(0, model.steps, math.ceil(model.steps / MOST_BRANCHED)):
            increments[k] = _increment(policy, noise, paths, k, draws, stream, rare)
        steps = steps - increments
    so_far = torch.nn.functional.pad(steps.cumsum(0), (0, 0, 1, 0))
    results = so_far + torch.cat([model.stopping_reward(paths.t, paths.x[:-1], paths.s[:-1]), rewards[-1:]])
    return results.amax(0) - results.gather(0, paths.running.sum(0, keepdim=True))[0]


def _increment(
    policy: StoppingPolicy, noise: Noise, paths: Paths, k: int, draws: int, stream: Stream, rare: bool
) -> Tensor:
    model, sizes, found = policy.model, [policy.model.common_dim, policy.model.private_dim], []
    z, weights = (v.to(noise.z) for v in weighted(draws // 2, sum(sizes), stream, rare=rare, shifted=True))
    z, weights = z * model.dt**0.5, weights.repeat(2)
    rows = max(1, _NUMBERS // (draws * model.steps * max(sum(sizes), paths.s.shape[-1], 1)))
    for some in torch.arange(len(noise.z), device=z.device).split(rows):
        keep_time()
        # Random signs make the paths' draws differ. Each path's own news come first.
        turned = torch.cat([z, -z]) * stream.normal(len(some), 1, z.shape[1]).sign()
        own = torch.cat([noise.dw[k, some], noise.dw_private[k, some]], -1)[:, None]
        dw, private = torch.cat([own, turned], 1).flatten(0, 1).split(sizes, -1)
        copies = some.repeat_interleave(1 + len(z) * 2)
        branches = noise.select(copies)
        branches.dw[k] = dw
        s = model.factors(branches)
        t, x, a, _ = (v[k, copies] for v in paths.points)
        point = t, x, a, s[k], News(s[k + 1], dw, private)
        x = model.step(*point)
        drawn = model.drawn_reward(*point)
        context = s[k + 1]
        if k + 1 < model.steps:
            context = policy.context(branches.dw[: k + 2], s[: k + 2], branches.past, some.new_tensor([k + 1]))[0]
        values = (drawn + policy.value(k + 1, model.times(x)[k + 1].expand_as(t), x, context, s[k + 1])).view(
            len(some), -1
        )
        found.append(values[:, 0] - (values[:, 1:] * weights).mean(1))
    return torch.cat(found)
