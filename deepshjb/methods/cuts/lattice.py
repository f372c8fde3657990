"""The futures that the cuts see: a few draws of each step's news, for each group of pasts."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...clock import keep_time
from ...memory.recall import Recall
from ...model import Model, News
from ...model.noise import Noise, Stream
from ...numerics.ridge import linear_forecast
from ...simulation.cycles import Folding
from ...simulation.quadrature import kinds, same_at_every_step
from ...simulation.structure import post_decision
from .outcomes import outcome_cells

SAMPLED = 64  # draws that stand for a law with many outcomes
_PATHS, GROUPS, _MEMBERS = 4096, 12, 24  # paths that are grouped, the groups of a step, and the draws for each
_SPANS = 0.1, 0.4, 1.0  # of the time left: the means that are forecast


class Level(NamedTuple):
    """From the groups of one step to the draws of the next."""

    project: Tensor  # (C + 1, r): from (context, 1) to the forecasts that tell the groups apart
    centres: Tensor  # (G, r)
    chances: Tensor  # (G, R)
    s: Tensor  # (R, k): the next factors
    dw: Tensor  # (R, m)
    noise: Tensor  # (R, d): the next state less the post-decision one
    group: Tensor  # (R,): at the next step

    def group_of(self, context: Tensor) -> Tensor:
        """(B,), for a context (B, C)."""
        forecasts = context.to(self.project) @ self.project[:-1] + self.project[-1]
        return (forecasts[:, None] - self.centres).square().sum(-1).argmin(1)


def state_noise(model: Model, noise: Noise, s: Tensor, usual: Tensor, k: int, picks: Tensor, a: Tensor) -> Tensor:
    news = News(s[k + 1, picks], noise.dw[k, picks], noise.dw_private[k, picks])
    x = model.start(noise)[:1].expand(len(picks), -1)
    point = model.times(x)[k].expand(len(x), 1), x, a.expand(len(x), -1), s[k, picks]
    return model.step(*point, news) - post_decision(model, *point, usual[k + 1])


def independent(model: Model, usual: Tensor, a: Tensor, stream: Stream) -> tuple[list[Level], bool]:
    """The levels, and whether their draws are the whole law."""
    cells, levels = outcome_cells(model, a), []
    noise = cells.noise if cells else same_at_every_step(model, SAMPLED, stream)
    s, everyone = model.factors(noise), torch.arange(len(noise.z), device=a.device)
    for k in range(model.steps):
        keep_time()
        moves = state_noise(model, noise, s, usual, k, everyone, a)
        chances = noise.weight(k).double()
        kind, picks = kinds(torch.cat([s[k + 1], moves], 1))
        total = chances.new_zeros(len(picks)).index_add_(0, kind, chances)
        dw = chances.new_zeros(len(picks), model.common_dim).index_add_(0, kind, noise.dw[k] * chances[:, None])
        draws = (v[total > 0] for v in (s[k + 1, picks], dw / total[:, None], moves[picks], 0 * picks))
        none = s.new_zeros(s.shape[-1] + 1, 0)
        levels.append(_on_the_host(Level(none, none[:1], (total / total.sum())[None, total > 0], *draws)))
    return levels, cells is not None


def grouped(model: Model, recall: Recall, usual: Tensor, a: Tensor, stream: Stream) -> tuple[list[Level], float]:
    """Paths with like forecasts share their cuts. Also returns the share of the forecasts' variance that is lost."""
    model = model.without_repeats
    paths = Folding.paths_for(model, _PATHS)
    noise = model.source.draw_steps(paths, stream) if model.source.rare else model.draw(paths, stream)
    s = model.factors(noise)
    context = recall.context(noise.dw, s[:-1], noise.past)
    levels = list[Level]()
    lost = []
    later = torch.zeros_like(s[0, :, :1].sum(1), dtype=torch.long)
    order_by = s[-1].sum(-1).double()
    if model.forever:  # the last step leads to the groups of the first
        some = Folding.sampled(model, paths, _PATHS, stream)
        model = model.cycle
        noise = some.noise(noise)
        s = some.of(s, ends=True)
        context = some.of(context, ends=True)
        project, forecasts = _forecasts(context[0].double(), s[1:].double())
        forecasts, centres = context[-1].double() @ project[:-1] + project[-1], _k_means(forecasts)[0]
        later = torch.cdist(forecasts, centres).argmin(1)
        order_by = s[-1].sum(-1).double()
    for k in reversed(range(model.steps)):
        keep_time()
        project, forecasts = _forecasts(context[k].double(), s[k + 1 :].double())
        centres, group = _k_means(forecasts)
        lost.append(float(((forecasts - centres[group]).square().sum() / forecasts.square().sum()).nan_to_num(0.0)))
        picks = []
        for g in range(len(centres)):  # spread evenly over what follows
            members = (group == g).nonzero()[:, 0]
            ranks = ((torch.arange(_MEMBERS, device=s.device) + 0.5) * len(members) / _MEMBERS).long()
            picks.append(members[order_by[members].argsort()[ranks]])
        chosen = torch.cat(picks)
        chances = torch.eye(len(centres)).repeat_interleave(_MEMBERS, 1).double()
        chances = torch.nn.functional.normalize(chances * noise.weight(k)[chosen].cpu(), p=1)
        draws = s[k + 1, chosen], noise.dw[k, chosen], state_noise(model, noise, s, usual, k, chosen, a), later[chosen]
        levels.append(_on_the_host(Level(project, centres, chances, *draws)))
        later, order_by = group, forecasts[:, -1] if forecasts.shape[1] else s[k].sum(-1)
    return levels[::-1], sum(lost) / len(lost)


def _on_the_host(level: Level) -> Level:
    return Level(*(v.cpu().double() if v.is_floating_point() else v.cpu() for v in level))


def _forecasts(context: Tensor, future: Tensor) -> tuple[Tensor, Tensor]:
    """`Level.project` and its result (B, r) on principal axes, from a context (B, C) and later factors (K, B, k)."""
    means = torch.cat([future[: max(1, round(share * len(future)))].mean(0) for share in _SPANS], 1)
    means = ((means - means.mean(0)) / future.std(1).mean(0).repeat(len(_SPANS))).nan_to_num(0.0, 0.0, 0.0)
    centre, weights = linear_forecast(context, means, 1e-3)
    forecasts = (context - centre) @ weights
    axes = torch.linalg.eigh(forecasts.T @ forecasts).eigenvectors
    return torch.cat([weights, -centre[None] @ weights]) @ axes, forecasts @ axes


def _k_means(points: Tensor) -> tuple[Tensor, Tensor]:
    """Centres (G, r) and each point's group (B,), from even slices of the last axis. No group is empty."""
    rank = points[:, -1].argsort().argsort() if points.any() else torch.zeros_like(points.sum(1), dtype=torch.long)
    group = rank * GROUPS // len(points)
    for _ in range(12):
        group = group.unique(return_inverse=True)[1]
        centres = (
            points.new_zeros(int(group.max()) + 1, points.shape[1]).index_add_(0, group, points)
            / group.bincount()[:, None]
        )
        group = torch.cdist(points, centres).argmin(1)
    kept, group = group.unique(return_inverse=True)
    return centres[kept], group
