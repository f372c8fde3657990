"""The whole law of a step's news, where they take few values: cells of the increments, with their exact chances."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...model import Model, News
from ...model.noise import Noise, Stream
from ...simulation.quadrature import with_increments

_REACH = 7.0  # standard deviations, beyond which no outcome is looked for
_POINTS, _HALVINGS = 2**19, 20  # in the first look along one noise; and to find each edge from there
_SETTINGS = 3  # of the other noises, during that look
_MOST_CELLS = 160  # outcomes of a step; each costs one programme in every backward pass
_TRIED, _ON_AN_EDGE = 2**16, 2  # steps that test the result, and how many of them rounding may put in the wrong cell


class Cells(NamedTuple):
    edges: list[Tensor]  # for each noise (N, E), in standard deviations, padded with inf
    noise: Noise  # a point of each cell, with its chance as the weight of each step

    def of(self, dw: Tensor, dw_private: Tensor, dt: float) -> Tensor:
        """The cell (N, B) of each step's increments."""
        cell = torch.zeros(dw.shape[:2], dtype=torch.long, device=dw.device)
        for edges, z in zip(self.edges, (torch.cat([dw, dw_private], -1).double() / dt**0.5).unbind(-1)):
            cell = cell * (edges.shape[1] + 1) + torch.searchsorted(edges, z.contiguous())
        return cell


def outcome_cells(model: Model, a: Tensor) -> Cells | None:
    """None if there are many outcomes, or if paths that look for rare events show news that their cell lacks."""
    noises, stream = model.common_dim + model.private_dim, Stream(a, "outcomes")
    if model.source.is_data or 2**noises > _MOST_CELLS:
        return None
    edges = []
    points = a.new_zeros(model.steps, 1, 0).double()
    chances = a.new_ones(model.steps, 1).double()
    for axis in range(noises):
        if (found := _edges(model, a, axis, stream, _MOST_CELLS // chances.shape[1])) is None:
            return None
        edges.append(found)
        ends = torch.cat(
            [torch.full_like(chances[:, :1], -math.inf), found, torch.full_like(chances[:, :1], math.inf)], 1
        )
        own = torch.special.ndtr(ends).diff(dim=1)
        density = (-ends.square() / 2).exp() / (2 * math.pi) ** 0.5
        means = (
            (-density.diff(dim=1) / own).nan_to_num(0.0, 0.0, 0.0).clamp(ends[:, :-1], ends[:, 1:]).nan_to_num(0, 0, 0)
        )
        points = torch.cat(
            [points.repeat_interleave(own.shape[1], 1), means.repeat(1, chances.shape[1])[..., None]], -1
        )
        chances = (chances[:, :, None] * own[:, None]).flatten(1)
    cells = Cells(edges, _paths(model, points, stream)._replace(weights=chances[..., None]))
    tried = model.with_tails().source.draw_steps(max(16, _TRIED // model.steps), stream)
    index = cells.of(tried.dw, tried.dw_private, model.dt)[..., None]
    seen, expected = _news(model, tried, a), _news(model, cells.noise, a)
    wrong = (seen - expected.gather(1, index.expand_as(seen))).abs() > 1e-5 * expected.abs().amax((0, 1))
    return cells if wrong.any(-1).sum() <= _ON_AN_EDGE else None


def _paths(model: Model, z: Tensor, stream: Stream) -> Noise:
    return with_increments(model, model.draw(z.shape[1], stream), z)


def _news(model: Model, noise: Noise, a: Tensor) -> Tensor:
    """All that each step's news change (N, B, k + d): the next factors, and the next state from one fixed point."""
    s, lead = model.factors(noise), (model.steps, len(noise.z), -1)
    t = model.times(a)[:-1, None].expand(lead)
    x = model.start(noise._replace(z=0 * noise.z)).expand(lead)
    now = model.factors(noise.select(slice(1))._replace(dw=0 * noise.dw[:, :1]))[:-1].expand(lead)
    return torch.cat([s[1:], model.step(t, x, a.expand(lead), now, News(s[1:], noise.dw, noise.dw_private))], -1)


def _edges(model: Model, a: Tensor, axis: int, stream: Stream, most: int) -> Tensor | None:
    """Where the news change along one noise (N, E), unless that makes more than `most` cells."""
    noises = model.common_dim + model.private_dim
    others = stream.normal(_SETTINGS if noises > 1 else 1, 1, noises).double()

    def news(z: Tensor) -> Tensor:
        """For values (N, n) of this noise: (N, n, settings·(k + d))."""
        points = others.repeat(model.steps, 1, z.shape[1], 1)
        points[..., axis] = z[:, None]
        found = _news(model, _paths(model, points.flatten(1, 2), stream), a)
        return found.unflatten(1, (len(others), -1)).transpose(1, 2).flatten(2)

    count = max(4 * _MOST_CELLS, min(4096, _POINTS // (model.steps * len(others) * model.state_dim)))
    grid = torch.linspace(-_REACH, _REACH, count, device=a.device).double().expand(model.steps, -1)
    changes = (news(grid).diff(dim=1) != 0).any(-1)
    if (count := int(changes.sum(1).max())) >= most:
        return None
    first = changes.int().argsort(dim=1, descending=True, stable=True)[:, :count]
    low, high = grid.gather(1, first), grid.gather(1, first + 1)
    for _ in range(_HALVINGS * (count > 0)):
        left, middle = news(torch.cat([low, (low + high) / 2], 1)).chunk(2, 1)
        same = (left == middle).all(-1)
        low, high = ((low + high) / 2).where(same, low), high.where(same, (low + high) / 2)
    return high.where(changes.gather(1, first), math.inf).contiguous()
