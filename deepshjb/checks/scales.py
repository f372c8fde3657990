"""How far the problem reaches: which controls are sensible, and whether rare events matter."""

import math

import torch
from torch import Tensor

from ..controls import Ball, Box, bounds, cover
from ..model import Model
from ..model.noise import Stream
from ..model.region import narrowed
from ..model.rollout import Paths, hold

_ROOM = 32  # a trust region is this many times as wide as the boldest sensible constant control
_RATIO, _SIZES = 8, 18  # between the sizes of control that are tried, and how many there are
_PATHS, _MOST_AXES = 6, 16  # for each control that is tried; with more controls, they move only together
_RARE, _CARRIED = 0.005, 0.6  # events are rare if so small a share of all steps carries so much of a variance
_LARGE = 0.5  # of a quantity's spread over all times: a smaller surprise does not count
_TAIL_NUMBERS = 2**18  # in the paths that look for them


def trust_region(model: Model, a0: Tensor) -> Model:
    """The model without the part of a loose control set that no sensible policy goes near.

    A constant control is sensible if it changes the reward by no more than the reward's own size. The sizes that are
    tried are powers of one number, so the region is the same however loose the bounds are.
    """
    if not isinstance(model.controls, Box | Ball) or not len(a0):
        return model
    low, high = bounds(model.controls, a0)
    noise = model.draw(_PATHS, Stream(a0, "region"))
    base = hold(model, a0, noise)

    def trying(moves: Tensor) -> tuple[Tensor, Tensor]:
        """For moves (..., l) from a⁰: whether each is sensible, and how far it changes the controls that are played."""
        wanted = model.controls.project(a0 + moves.flatten(0, -2))
        tiles = torch.arange(_PATHS, device=a0.device).repeat(len(wanted))
        paths = hold(model, wanted.repeat_interleave(_PATHS, 0), noise.select(tiles))
        before = base.select(tiles)
        moved = (paths.a - before.a).abs().nan_to_num(0.0).amax(0).view(-1, _PATHS, len(a0)).amax(1)
        return _is_sensible(model, paths, before).view(moves.shape[:-1]), moved.view_as(moves)

    both, width = a0.new_tensor([1.0, -1.0])[:, None], high - low
    sensible, moved = trying(both * width / (4 * _ROOM))
    if ((moved * sensible[:, None]).amax(0) >= width / (8 * _ROOM)).all():  # the bounds are not loose
        return model
    top = math.ceil(math.log(float(width.max()), _RATIO))
    sizes = float(_RATIO) ** torch.arange(top - _SIZES, top + 1, device=a0.device).to(a0)
    lines = torch.cat(
        [torch.ones_like(a0)[None], torch.diag(torch.ones_like(a0))[: len(a0) * (1 < len(a0) <= _MOST_AXES)]]
    )
    sensible, moved = trying(sizes[:, None, None] * (both[..., None] * lines).flatten(0, 1))
    # Once limits hold a control back, larger wishes only add rounding.
    held_back = (moved.amax(-1) < sizes[:, None] / 2).cumsum(0) > 1
    scale = (moved * (sensible.cumprod(0).bool() & ~held_back)[..., None]).amax((0, 1))
    played = torch.cat([base.a.flatten(0, 1), a0[None]])
    room = (_ROOM * scale.where(scale > 0, scale.max()).maximum(played.amax(0) - played.amin(0))).log2().ceil().exp2()
    return narrowed(model, a0 - room, a0 + room) if room.min() > 0 else model


def _is_sensible(model: Model, paths: Paths, base: Paths) -> Tensor:
    """For each group of `_PATHS` paths. If a⁰ earns nothing at all, a control is sensible while some steps gain."""
    rewards, before = paths.rewards(model).double(), base.rewards(model).double()
    change = (rewards - before).sum(0).abs().nan_to_num(torch.inf).view(-1, _PATHS).median(1).values
    if (size := before.abs().sum(0).mean()) > 0:
        return change <= size
    return (change == 0) | ((rewards > 0).any(0).view(-1, _PATHS).any(1) & change.isfinite())


def has_rare_events(model: Model, a0: Tensor) -> bool:
    """Whether rare steps carry the variance of a factor, or of the rewards or moves under constant controls."""
    if model.source.is_data or model.is_deterministic(a0):
        return False
    width = model.state_dim + model.common_dim + model.private_dim + len(a0)
    count = max(64, min(1024, _TAIL_NUMBERS // (model.steps * width)))
    noise = model.with_tails().draw(count, Stream(a0, "tails"))
    if _has_tails(s := model.factors(noise), noise.weight(), s):
        return True
    if model.forever and _has_tails(s.diff(dim=0), noise.weight(), s):  # a regime that is left once in a long while
        return True
    count //= 8 if model.limits and model.limits.shared != () else 1
    controls = torch.stack([a0, torch.lerp(a0, cover(model.controls, 8, a0).mean(0), 0.5)]) if len(a0) else a0[None]
    noise = noise.select(torch.arange(count, device=a0.device).repeat(len(controls)))
    paths = hold(model, controls.repeat_interleave(count, 0), noise)
    rewards = paths.rewards(model)[..., None]
    paid = [model.stopping_reward(paths.t, paths.x[:-1], paths.s[:-1])[..., None]] if model.can_stop else []
    pairs = [(v, v) for v in (rewards[:-1], rewards[-1:], *paid)] + [(paths.x.diff(dim=0), paths.x)]
    return any(_has_tails(v, noise.weight()[:count], usual) for found, usual in pairs for v in found.split(count, 1))


def _has_tails(values: Tensor, weight: Tensor, usual: Tensor) -> bool:
    """For any column of values (K, B, n), on paths with weights (B,). A surprise must be large beside the `usual`."""
    values = values[..., : 4 * _MOST_AXES].double().nan_to_num(0.0, 0.0, 0.0)
    weight = (weight / weight.sum()).double()[:, None]
    least = _LARGE * usual.flatten(0, 1).double().nan_to_num(0.0, 0.0, 0.0).std(0) if usual.numel() else weight[:0, 0]
    squares = (values - (values * weight).sum(1, keepdim=True)).square()
    squares, order = (squares * (squares > (1e-5 * values) ** 2)).flatten(0, 1).sort(0, descending=True)
    weights = (weight / len(values)).repeat(len(values), 1)[:, 0][order]
    rare = (weights.cumsum(0) <= _RARE) & (squares > least[: values.shape[-1]] ** 2)
    terms = squares * weights
    return bool((((terms * rare).sum(0) > _CARRIED * terms.sum(0)) & (rare.sum(0) > 2)).any())
