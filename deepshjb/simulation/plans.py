"""Open-loop plans. They give a run its start and its baseline, and can see a prize that derivatives cannot."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..clock import is_late
from ..controls import Finite, bounds, cover
from ..model import Model
from ..model.noise import Noise
from ..numerics.derivatives import gradients
from .rollout import Paths, hold, rollout

_JUDGES = 24  # paths that compare the plans
_NUMBERS = 2**22  # in the states of one batch of plans
_DECADES = 7  # by which a bound may be looser than any sensible control
_FEW_AXES = 4  # with more controls than this, the search follows the gradient alone
_SCALED_AXES = 16  # with more controls than this, they share one scale relative to their bounds
_SETTLED = 1e-3  # the search ends with a round that adds less than this share of the reward's spread


class Plan(NamedTuple):
    """Hold `first` for `steps` steps, then `then`. `first` and `steps` may have a leading axis of plans."""

    first: Tensor  # (l,)
    steps: Tensor  # (1,)
    then: Tensor  # (l,)


@torch.no_grad()
def plan_rewards(model: Model, plans: Plan, noise: Noise) -> Tensor:
    """The rewards (n, B) of n plans. A path that is not finite, or breaks a limit, earns −inf."""
    paths, s, found = len(noise.z), model.factors(noise), []
    steps = plans.steps.expand(len(plans.first), 1)
    count = max(1, _NUMBERS // (paths * model.steps * (model.state_dim + model.controls.dim + s.shape[-1])))
    for first, until in zip(plans.first.split(count), steps.split(count)):
        tiles = torch.arange(paths, device=s.device).repeat(len(first))
        plan = Plan(first.repeat_interleave(paths, 0), until.repeat_interleave(paths, 0), plans.then)
        simulated = _follow(model, plan, noise.select(tiles), s[:, tiles])
        reward = simulated.total(model).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        found.append(torch.where(model.broken(*simulated.points).sum((0, 2)) > 0, -torch.inf, reward))
    return torch.cat(found).view(-1, paths)


def _follow(model: Model, plan: Plan, noise: Noise, s: Tensor) -> Paths:
    def act(k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        a = torch.where(k < plan.steps, plan.first, plan.then)
        return model.admit(t, x, a, s) if model.limits else a

    return rollout(model, noise, s, act)


def constant_rewards(model: Model, controls: Tensor, noise: Noise) -> Tensor:
    """`plan_rewards` of holding each of the controls (n, l) throughout."""
    return plan_rewards(model, Plan(controls, controls.new_full((1,), model.steps), controls[0]), noise)


def best_plan(model: Model, a0: Tensor, noise: Noise, durations: int) -> Plan:
    """The best of holding some control for one of `durations` lengths of time, and a⁰ (l,) after it."""
    points = cover(model.controls, 16, a0)
    points = model.controls.project(torch.cat([points, torch.lerp(a0, points[:4], 0.1)])).unique(dim=0)
    points = torch.cat([a0[None], points])
    lengths = (torch.arange(durations, 0, -1, device=a0.device) * model.steps / durations).ceil()
    first, steps = points.repeat(durations, 1), lengths.repeat_interleave(len(points))[:, None]
    best = plan_rewards(model, Plan(first, steps, a0), noise.select(slice(_JUDGES))).mean(1).argmax()
    return Plan(first[best][None], steps[best], a0)


def best_constant(model: Model, a: Tensor, noise: Noise, rounds: int) -> Tensor:
    """The constant control (l,) that earns most, from the guess a, which stays unless it is clearly beaten.

    Each round tries moves of many lengths along a few lines, so it needs no scale and no smoothness.
    """
    if not len(a):
        return a
    controls, (low, high) = model.controls, bounds(model.controls, a)
    lengths = (high - low) * torch.logspace(0, -_DECADES, 2 * _DECADES + 1).to(a)[:, None]
    if model.limits and model.limits.shared != () and len(a) > _SCALED_AXES:  # each point costs a large projection
        noise, lengths, rounds = noise.select(slice(_JUDGES // 8)), lengths[:8:2], min(rounds, 2)
    far = controls.points if isinstance(controls, Finite) else cover(controls, 8, a)
    for _ in range(1 if isinstance(controls, Finite) else rounds):
        if is_late():
            break
        lines = _lines(model, a, noise, high - low)
        tried = controls.project(torch.cat([a[None], far, (a + lines[:, None] * lengths).flatten(0, 1)]))
        tried = torch.cat([a[None], tried.unique(dim=0)])
        rewards = constant_rewards(model, tried, noise.select(slice(_JUDGES)))
        # The few paths only make a short list; all of them must confirm it.
        listed = torch.cat([tried[:1], tried[rewards.mean(1).topk(min(3, len(tried))).indices]])
        rewards = constant_rewards(model, listed, noise)
        best = int(rewards.mean(1).argmax())
        gain = rewards[best] - rewards[0]
        doubt = 2 * gain.std() / len(gain) ** 0.5 + _SETTLED * rewards[best].std()
        if best and (
            (gain.mean() > doubt and _moves_the_state(model, listed[[0, best]], noise))
            or not rewards[0].isfinite().all()
        ):
            # The next optimum is probably about as far as this move was, or as near as 0 is.
            size = ((listed[best] - a) / (high - low)).nan_to_num(0.0).abs().amax()
            lengths = (high - low) * size * torch.logspace(0.5, -3, len(lengths)).to(a)[:, None]
            a, far = listed[best], far[:0]
        else:
            break
    return a


def _lines(model: Model, a: Tensor, noise: Noise, width: Tensor) -> Tensor:
    """Directions (n, l) to search along, in widths of the control set."""
    axes = torch.eye(len(a), dtype=a.dtype, device=a.device)[: len(a) * (len(a) <= _FEW_AXES)]
    if len(a) == 1 or isinstance(model.controls, Finite):
        return torch.cat([axes, -axes])
    with torch.enable_grad():
        try:
            at, few = a.clone().requires_grad_(), noise.select(slice(_JUDGES))
            tried = rollout(model, few, model.factors(few), lambda k, t, x, s: at.expand(len(x), -1))
            slope = gradients(tried.total(model).sum(), [at])[0].nan_to_num(0.0, 0.0, 0.0)
        except RuntimeError:  # coefficients that autograd cannot follow
            slope = torch.ones_like(a)
    uphill = torch.stack([slope * width, slope / width]).nan_to_num(0.0, 0.0, 0.0)[: 1 + (len(a) <= _FEW_AXES)]
    return torch.cat([axes, -axes, uphill / uphill.abs().amax(-1, keepdim=True).clamp(min=1e-30)])


def control_scale(model: Model, a0: Tensor, noise: Noise) -> Tensor:
    """For each control (l,), the boldest constant change from a⁰ that matters no more than the reward's own size.

    Bounds are no guide, since they may be far wider than any sensible control.
    """
    controls, (low, high), noise = model.controls, bounds(model.controls, a0), noise.select(slice(_JUDGES // 3))
    shares = 3.0 ** -torch.arange(2 * _DECADES, dtype=a0.dtype, device=a0.device)
    lines = torch.diag(high - low) if len(a0) <= _SCALED_AXES else (cover(controls, 1, a0) - a0).sign() * (high - low)
    moves = torch.stack([lines, -lines])[:, None] * shares[:, None, None] / 2
    tried = controls.project(a0 + moves)  # (2, shares, lines, l)
    base = hold(model, a0, noise).total(model)
    change = (constant_rewards(model, tried.flatten(0, 2), noise) - base).abs().median(1).values.view(tried.shape[:3])
    size = base.square().mean().sqrt()
    moved = (tried - a0).abs().amax(-1) > moves.abs().amax(-1) / 4
    tame = ((change <= size) | ((size == 0) & change.isfinite())) & moved
    share = torch.where(tame.any(0), shares[:, None], 0).amax(0)
    scale = torch.where(share > 0, share, 1) * (high - low) / 2
    return torch.where(scale > 0, scale, 1)


def _moves_the_state(model: Model, pair: Tensor, noise: Noise) -> bool:
    """False if two controls (2, l) differ by so little that rounding swallows it. That would look like free money."""
    low, high = bounds(model.controls, pair)
    if ((pair[0] - pair[1]).abs() > 1e-4 * (high - low)).any():
        return True
    x, y = (hold(model, a, noise.select(slice(2))).x for a in pair)
    return bool(((x - y).abs() > 16 * model.steps * torch.finfo(x.dtype).eps * x.abs()).any())
