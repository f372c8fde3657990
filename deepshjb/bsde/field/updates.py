"""From normal equations to an update. The held-out paths choose its penalty and its length.

It is built from coarse to fine. A step with few unknowns picks up little noise and is taken in full, where one step
with all of them would be cut short, signal and all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import banded

_RIDGES = 3e-5, 0.1, 2e-3, 5.0  # from what float32 sums allow to hardly any update
_QUICK = 2  # a quick fit tries so many
_SIZED = 1e-3, 0.1  # in units of each knot's own size; see `least_squares._sizes`
_MARGIN = 1.3  # by which those must win, since they also follow noise more readily
_TRENDS = 3  # polynomials in time that the coarse step has
_TREND_RIDGES = 3e-4, 3e-2  # a weak and a strong penalty, between which held-out paths choose
_DOUBT = 1.0  # standard errors, within which a held-out gain is taken for chance
_OWN_NOISE = 0.75  # of that in a held-out residual; the rest came with the fit to three times as many paths
_MOST_TRENDS = 400  # unknowns of the coarse step, unless the features alone are more


class Normal(NamedTuple):
    """Normal equations for the training paths, then the held-out ones."""

    gram: Tensor  # (2, bands, J, G, F, F): see `banded`
    moment: Tensor  # (2, J, G, F, O)

    def after(self, update: Tensor) -> "Normal":
        """Those for what an update (J, G or 1, F, O) leaves."""
        return Normal(self.gram, self.moment - torch.stack([banded.multiply(gram, update) for gram in self.gram]))


class Prior(NamedTuple):
    """What is expected of an update."""

    penalty: Tensor  # (F, F)
    tiers: Sequence[int]  # for each feature; those of a later tier are less likely to matter
    sizes: Tensor | None  # (J, G): how large it may need to be. Without them the fit is a quick one
    trends: bool  # that it changes slowly with time. A full step of policy iteration does not


class _Validation(NamedTuple):
    """It judges steps that lower each output's held-out error by 2·slope·length − curve·length², all (..., O)."""

    parts: Sequence[int]  # consecutive outputs that are judged together
    noise: Tensor  # (O,): the variance of a slope over its curve

    def total(self, values: Tensor) -> Tensor:
        """Each output's number is replaced by the sum over its part."""
        parts = values.split(list(self.parts), -1)
        return torch.cat([part.sum(-1, keepdim=True).expand_as(part) for part in parts], -1)

    def lengths(self, slopes: Tensor, curves: Tensor) -> Tensor:
        """The best ones, cut down to 0 as the slope sinks into its own noise."""
        slope, curve, variance = self.total(torch.stack([slopes, curves, self.noise * curves]))
        return (slope / curve * (1 - _DOUBT**2 * variance / slope.square()).clamp(min=0)).clamp(0, 1).nan_to_num(0.0)

    def informed(self, slopes: Tensor, curves: Tensor, noisy: Tensor, energy: Tensor) -> Tensor:
        """`lengths` for steps that gain `energy` on the training paths, where noise alone would give them `noisy`.

        A few held-out paths can miss what the training paths show beyond doubt, so each counts by its precision.
        """
        noisy, energy, curve, variance = self.total(torch.stack([noisy, energy, curves, self.noise * curves]))
        share, doubt = (noisy / energy).clamp(max=1), variance / curve.square()
        return torch.lerp(self.lengths(slopes, curves), 1 - share, doubt / (doubt + share.square())).nan_to_num(0.0)

    def choose(self, updates: Tensor, gains: Tensor) -> Tensor:
        """For each part, the one of the updates (R, ..., O) with the highest `gains` (R, O)."""
        winner = self.total(gains).nan_to_num(0.0).argmax(0, keepdim=True)
        return updates.gather(0, winner.expand(1, *updates.shape[1:]))[0].nan_to_num(0.0, 0.0, 0.0)


def best_update(normal: Normal, prior: Prior, parts: Sequence[int]) -> Tensor:
    """(J, G, F, O). The outputs fall into consecutive `parts`, each validated alone."""
    knots, groups = normal.moment.shape[1:3]
    ridges = _RIDGES[:_QUICK] if prior.sizes is None else _RIDGES
    # Coordinates often behave alike: first fit what they share, with all of their data.
    shared = Normal(*(v.sum(-3, keepdim=True) for v in normal)) if groups > 1 else normal
    update, validation = _trends(shared, prior, parts)
    update = update * prior.trends
    if knots > 1 or groups == 1:
        update = update + _splines(shared.after(update), prior, validation, ridges)
    if groups > 1:
        update = update + _splines(
            normal.after(update), prior, validation, ridges[1:] if prior.sizes is None else ridges
        )
    return update


def _trends(normal: Normal, prior: Prior, parts: Sequence[int]) -> tuple[Tensor, _Validation]:
    """An update (J, 1, F, O) whose weights are polynomials in time, and the validation that its fit has informed.

    In the order of tier, then degree, one Cholesky factor gives what each block of unknowns adds to those before it.
    Each block gets a length of its own.
    """
    bands, knots, _, width = normal.gram.shape[1:5]
    degrees, device = max(1, min(_TRENDS, knots, _MOST_TRENDS // width)), normal.gram.device
    place = torch.linspace(-1, 1, knots, dtype=normal.gram.dtype, device=device)
    shapes = torch.stack([torch.ones_like(place), place, 1.5 * place**2 - 0.5][:degrees], 1)
    pairs = torch.stack([shapes[:, :, None] * shapes.roll(-offset, 0)[:, None] for offset in range(bands)])
    pairs[1:] = pairs[1:] + pairs[1:].mT
    gram = torch.einsum("ojab,nojfg->nafbg", pairs, normal.gram[:, :, :, 0]).flatten(3).flatten(1, 2)
    moment = torch.einsum("ja,njfo->nafo", shapes, normal.moment[:, :, 0]).flatten(1, 2)

    ranks = [tier * degrees + degree for degree in range(degrees) for tier in prior.tiers]
    order = sorted(range(len(ranks)), key=ranks.__getitem__)
    blocks = gram.new_tensor([[ranks[i] == rank for i in order] for rank in sorted({*ranks})])
    index = torch.tensor(order, device=device)
    penalty = torch.block_diag(*[prior.penalty] * degrees) * (gram[0].diagonal()[:width].mean() + 1e-30)
    gram, held_gram, penalty = (v[index][:, index] for v in (*gram, penalty))
    moment, held_moment = moment[:, index]

    factor, failed = torch.linalg.cholesky_ex(torch.stack([gram + ridge * penalty for ridge in _TREND_RIDGES]))
    white = torch.linalg.solve_triangular(factor, moment, upper=False)[:, :, None] * blocks.T[..., None]
    steps = torch.linalg.solve_triangular(factor.mT, white.flatten(2), upper=True)
    steps = torch.where(failed[:, None, None] == 0, steps, 0)
    steps, pushes = (v.view_as(white) for v in (steps, held_gram @ steps))  # (ridges, unknowns, blocks, O)
    slopes = (steps * (held_moment[:, None] - pushes.cumsum(2) + pushes)).sum(1)
    # What the held-out paths still ask of the whole fit is noise.
    unmet = torch.linalg.solve_triangular(factor[-1], held_moment - pushes[-1].sum(1), upper=False)
    unknowns = torch.cholesky_solve(held_gram, factor[-1]).trace()
    validation = _Validation(parts, (_OWN_NOISE * unmet.square().sum(0) / unknowns).nan_to_num(0.0, 0.0, 0.0))
    energy = white.square().sum(1)
    noisy = (blocks.sum(1)[:, None] * validation.noise).expand_as(energy)
    lengths = validation.informed(slopes, (steps * pushes).sum(1), noisy, energy)[:, None]
    steps, pushes = ((lengths * v).sum(2) for v in (steps, pushes))
    update = validation.choose(steps, (steps * (2 * held_moment - pushes)).sum(1))
    return torch.tensordot(shapes, update[index.argsort()].view(degrees, 1, width, -1), 1), validation


def _splines(normal: Normal, prior: Prior, validation: _Validation, ridges: Sequence[float]) -> Tensor:
    """An update (J, G, F, O) with weights of its own at each knot."""
    (gram, held_gram), (moment, held_moment) = normal
    updates = _candidates(gram, moment, prior.penalty, ridges)
    if prior.sizes is not None:
        unit = (prior.sizes if gram.shape[2] > 1 else prior.sizes.mean(1, keepdim=True))[..., None, None].to(gram.dtype)
        pairs = torch.stack([unit * unit.roll(-offset, 0) for offset in range(len(gram))])
        updates = torch.cat([updates, _candidates(gram * pairs, moment * unit, prior.penalty, _SIZED) * unit])
    slopes, curves = ((updates * v).sum((1, 2, 3)) for v in (held_moment, banded.multiply(held_gram, updates)))
    lengths = validation.lengths(slopes, curves)
    gains = lengths * (2 * slopes - lengths * curves)
    gains[len(ridges) :] /= _MARGIN
    return validation.choose(updates * lengths[:, None, None, None], gains)


def _candidates(gram: Tensor, moment: Tensor, penalty: Tensor, ridges: Sequence[float]) -> Tensor:
    power = gram[0].diagonal(dim1=-2, dim2=-1).mean() + 1e-30
    return banded.solve(gram, torch.stack([ridge * power * penalty for ridge in ridges]), moment)
