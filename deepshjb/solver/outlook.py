"""A few draws that stand for one step's noise in a survey. The factors' law is known only through sampled paths."""

import torch
from torch import Tensor

from ..model import Model, News
from ..model.noise import Stream

_NEIGHBOURS = 64  # sampled paths for each draw
_MOST_STRETCH = 1.5  # of the draws, to give them their sample's spread


def outlook(
    levels: Tensor, level: Tensor, s: Tensor, dw: Tensor, model: Model, draws: int, stream: Stream
) -> tuple[Tensor, News, Tensor]:
    """The factors (R, k) at the factor `levels` (R, 1), the news (draws, R, 1, ...) from there, and their chances.

    They come from the sampled paths whose `level` (B, 1) is nearest, with s (2, B, k) now and next, and dw (B, m).
    """
    z = _normal(draws, model.common_dim + model.private_dim, stream, dw) * model.dt**0.5
    common, private = z[:, None, None].expand(-1, len(levels), 1, -1).split([model.common_dim, model.private_dim], -1)
    if not level.shape[-1]:
        return s[0, :1], News(s[1, :1].expand(draws, 1, 1, -1), common, private), z.new_full((1, 1, 1), 1 / draws)
    near = _nearest(levels, level, min(len(level) // 8, draws * _NEIGHBOURS))
    # A neighbour's next factors are moved as far as its own distance from the node explains.
    centred = level - level.mean()
    slopes = (centred * s).mean(1) / centred.square().mean().clamp(min=1e-30)
    low, high = s.amin(1)[:, None, None], s.amax(1)[:, None, None]
    now, following = (s[:, near] + (levels[:, None] - level[near]) * slopes[:, None, None]).clamp(low, high)
    score, order = (following / s[1].std(0).clamp(min=1e-30)).sum(-1).sort(1)
    edges = _strata(score, draws, even=model.private_dim > 0)
    chance = (edges.diff() / score.shape[1]).to(s.dtype)[..., None]
    picks = order.gather(1, ((edges[:, :-1] + edges[:, 1:]) // 2).clamp(max=score.shape[1] - 1))

    def drawn(sample: Tensor) -> Tensor:
        """The picks from a sample (R, n, ...), centred, and with its spread."""
        found = sample.gather(1, picks[..., None].expand(-1, -1, sample.shape[-1]))
        found = found - (found * chance).sum(1, keepdim=True)
        stretch = sample.std(1, correction=0, keepdim=True) / (found.square() * chance).sum(1, keepdim=True).sqrt()
        return found * stretch.nan_to_num(1.0, 1.0).clamp(max=_MOST_STRETCH)

    following = (following.mean(1, keepdim=True) + drawn(following)).clamp(low[1], high[1])
    following, increments = (v.transpose(0, 1)[:, :, None] for v in (following, drawn(dw[near])))
    return now[:, near.shape[1] // 2], News(following, increments, private), chance.transpose(0, 1)


def _normal(draws: int, dim: int, stream: Stream, like: Tensor) -> Tensor:
    """Stratified draws (draws, dim) with unit variance. The first column rises, as the factors' draws do."""
    z = torch.special.ndtri((torch.arange(draws, dtype=like.dtype, device=like.device) + 0.5) / draws)
    z = z[stream.normal(draws, dim).argsort(0)]
    z[:, :1] = z[:, :1].sort(0).values
    z = torch.linalg.qr(z).Q if 1 < dim < draws else z  # so few draws would be correlated by chance
    return z / z.square().mean(0).sqrt()


def _nearest(levels: Tensor, level: Tensor, count: int) -> Tensor:
    """For each of `levels` (R, 1), the `count` paths (R, count) whose `level` (B, 1) ranks around it."""
    ranked, order = level[:, 0].sort()
    below, above = (torch.searchsorted(ranked, levels.contiguous(), right=side) for side in (False, True))
    first = ((below + above - count) // 2).clamp(0, len(level) - count)
    return order[first + torch.arange(count, device=level.device)]


def _strata(score: Tensor, draws: int, *, even: bool) -> Tensor:
    """The indices (R, draws + 1) that cut each sorted row of `score` (R, n).

    Equal widths give a rare event its true chance. Draws that are paired with other noise need `even` chances.
    """
    shares = torch.linspace(0, 1, draws + 1, dtype=score.dtype, device=score.device)
    if even:
        return (shares * score.shape[1]).round().long().expand(len(score), -1)
    edges = torch.searchsorted(score.contiguous(), torch.lerp(score[:, :1], score[:, -1:], shares))
    edges[:, -1] = score.shape[1]
    return edges
