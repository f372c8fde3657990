"""The certificate's penalty from a table: the surprise in the next value, to first order in the post-decision state.

Its mean is zero for any table. A good one only makes the bound tight.
"""

import torch
from torch import Tensor

from ...certificate.bound import Penalty
from ...model import News
from ...model.noise import Stream, factors_of
from ...model.rollout import Paths
from ...simulation.policy import Episode
from ...simulation.quadrature import same_at_every_step
from ...simulation.structure import post_decision
from .features import surprises
from .policy import TablePolicy

_DRAWS, _POINTS = 2048, 2**13  # the most inner draws for one z, and for one step
_MOST_STEPS = 64  # on longer grids the steps are short, so inner draws would buy nothing
_NUDGE = 0.05  # of a cell


def penalty(policy: TablePolicy, stream: Stream, episode: Episode) -> Penalty:
    model, ours = policy.model, episode.paths
    pairs = len(policy.stages[0].grid.axes) > model.state_dim
    independent = all(len(stage.weights) == 1 for stage in policy.stages) and len(policy.stages[0].loadings) > 0
    inner = independent and not pairs and not model.source.is_data and model.steps <= _MOST_STEPS
    usual_factors = torch.stack([stage.usual_factors for stage in policy.stages])[:, None]

    def after(paths: Paths) -> Tensor:
        return torch.cat([paths.x[:-1], paths.a], -1) if pairs else post_decision(model, *paths.points, usual_factors)

    own = after(ours)
    price = _by_inner_draws(policy, ours, own, usual_factors, stream) if inner else _by_loadings(policy, episode)
    price = price.nan_to_num(0.0, 0.0, 0.0)
    return Penalty(lambda paths: (price * (after(paths) - own)).sum(-1))


def _by_loadings(policy: TablePolicy, episode: Episode) -> Tensor:
    """(N, B, D): a sum of the surprises, with weights that are known before them."""
    ours = episode.paths
    news = surprises(ours.dw, ours.dw_private, policy.model.dt)
    points = enumerate(zip(*ours.points))
    return torch.stack(
        [policy.read(k, policy.after(k, *v), episode.context[k], news[k], slope=True) for k, v in points]
    )


def _by_inner_draws(policy: TablePolicy, ours: Paths, z: Tensor, usual_factors: Tensor, stream: Stream) -> Tensor:
    """(N, B, d): the marginal value after each step from z, less its mean over other news.

    At a kinked cost that marginal value jumps with the news, which no short sum of smooth surprises can follow. A
    path's own news are made from its increment alone, as the others are, so the mean is zero whatever the past tells.
    """
    model = policy.model
    draws = same_at_every_step(model, _DRAWS, stream, shifted=True)
    others = News(model.factors(draws)[1:], draws.dw, draws.dw_private)
    t, x, a, s = (v[:, :1].expand(-1, _DRAWS, -1) for v in ours.points)
    noise = model.step(t, x, a, s, others) - (usual := post_decision(model, t, x, a, s, usual_factors))
    prices = []
    for k, stage in enumerate(policy.stages):
        nudges = torch.stack([_NUDGE * axis.diff().median() for axis in stage.grid.axes])
        # Paths often share z, which then needs its draws only once.
        cells, cell = (z[k] / nudges).round().unique(dim=0, return_inverse=True)
        every = min(_DRAWS // 32, 2 ** (len(cells) * _DRAWS // _POINTS).bit_length())
        some = torch.arange(0, _DRAWS, every, device=z.device) + stream.integers(every, 1)
        inner = _marginal_values(policy, k + 1, cells * nudges + noise[k, some, None], others.s[k, some], nudges)
        following = factors_of(model.problem, ours.dw[k].expand(model.steps, -1, -1))[k + 1]
        now, y, b, r = (v[k, :1].expand(len(following), -1) for v in (t, x, a, s))
        own = model.step(now, y, b, r, News(following, ours.dw[k], ours.dw_private[k])) - usual[k, :1]
        mine = _marginal_values(policy, k + 1, (cells[cell] * nudges + own)[:, None], following, nudges)
        prices.append(mine[:, 0] - (inner * draws.weight()[some, None, None]).mean(0)[cell])
    return torch.stack(prices)


def _marginal_values(policy: TablePolicy, k: int, x: Tensor, s: Tensor, nudges: Tensor) -> Tensor:
    """∇v (B, n, d) at the step k, for x (B, n, d) and s (B, k)."""
    model = policy.model
    moved = (x[:, :, None] + torch.cat([nudges.diag(), -nudges.diag()])).flatten(1, 2)
    if k < model.steps:
        value = policy.best(k, model.times(x)[k, None], moved, s, s)[1]
    else:
        value = model.terminal_reward(moved, s[:, None].expand(-1, moved.shape[1], -1))
    above, below = value.unflatten(1, (x.shape[1], -1)).chunk(2, -1)
    return ((above - below) / (2 * nudges)).nan_to_num(0.0, 0.0, 0.0)
