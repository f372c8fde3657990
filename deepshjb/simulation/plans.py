"""Open-loop plans. They give a run its start and its baseline, and can see a prize that derivatives cannot."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks.thresholds import Levels
from ..clock import OutOfTime, is_late
from ..controls import Finite, bounds, corners, cover
from ..engine import Input, Shared, fixed, gradients
from ..model import Model
from ..model.at_risk import AtRisk
from ..model.noise import Noise, Stream
from ..model.rollout import Paths, Rule, hold, rollout

_JUDGES = 24  # paths that compare the plans
_NUMBERS = 2**22  # in the states of one batch of plans
_DECADES = 7  # by which a bound may be looser than any sensible control
_FEW_AXES = 4  # with more controls than this, the search follows the gradient alone
_SCALED_AXES = 16  # with more controls than this, they share one scale relative to their bounds
_SETTLED = 1e-3  # the search ends with a round that adds less than this share of the reward's spread


class SimplePlan(NamedTuple):
    """Hold `first` for `steps` steps, then `then`. `first` and `steps` may have a leading axis of plans."""

    first: Tensor  # (l,)
    steps: Tensor  # (1,)
    then: Tensor  # (l,)


@torch.no_grad()
def plan_rewards(model: Model, plans: SimplePlan, noise: Noise) -> Tensor:
    """The rewards (n, B) of n plans. A path that is not finite, or breaks a limit, earns −inf.

    With a risk measure, each plan gets its own best threshold.
    """
    paths, s, found = len(noise.z), model.factors(noise), []
    steps = plans.steps.expand(len(plans.first), 1)
    count = max(1, _NUMBERS // (paths * model.steps * (model.state_dim + model.controls.dim + s.shape[-1])))
    count = max(count, model.at_most(2 * _JUDGES) // paths) if model.is_long else count
    for first, until in zip(plans.first.split(count), steps.split(count)):
        tiles = torch.arange(paths, device=s.device).repeat(len(first))
        plan = SimplePlan(first.repeat_interleave(paths, 0), until.repeat_interleave(paths, 0), plans.then)
        simulated = _follow(model, plan, noise.select(tiles), s[:, tiles])
        if isinstance(problem := model.problem, AtRisk):
            reward = problem.at_best_shift(problem.parts(model, simulated).view(2, -1, paths), noise.weight())[0]
        else:
            reward = simulated.total(model).view(-1, paths)
        broken = model.broken(*simulated.points).sum((0, 2)).view_as(reward) > 0
        found.append(torch.where(broken | ~reward.isfinite(), -torch.inf, reward))
    return torch.cat(found)


def _means(rewards: Tensor, noise: Noise) -> Tensor:
    """Of rewards (n, B) on the first of these paths."""
    weight = noise.weight()[: rewards.shape[1]].to(rewards)
    return rewards @ weight / weight.sum()


def _judges(model: Model, noise: Noise) -> Noise:
    """The paths that make a short list. A few do, unless the tails decide."""
    if model.is_long:
        return noise.select(slice(2))
    return noise if model.source.rare or isinstance(model.problem, AtRisk) else noise.select(slice(_JUDGES))


def _follow(model: Model, plan: SimplePlan, noise: Noise, s: Tensor) -> Paths:
    def decide(t: Tensor, x: Tensor, s: Tensor, k: Tensor, first: Tensor, steps: Tensor, then: Tensor) -> Tensor:
        a = torch.where(k < steps, first, then)
        return model.admit(t, x, a, s) if model.limits else a

    steps = Shared(torch.arange(model.steps, device=s.device).to(s))
    inputs: list[Input] = [steps, plan.first[None], plan.steps[None].to(s), *fixed(plan.then)]
    return rollout(model, noise, s, Rule(decide, inputs, ("plan",)))


def constant_rewards(model: Model, controls: Tensor, noise: Noise) -> Tensor:
    """`plan_rewards` of holding each of the controls (n, l) throughout."""
    return plan_rewards(model, SimplePlan(controls, controls.new_full((1,), model.steps), controls[0]), noise)


def best_plan(model: Model, a0: Tensor, noise: Noise, durations: int) -> SimplePlan:
    """The best of holding some control for one of `durations` lengths of time, and a⁰ (l,) after it."""
    if not len(a0):
        return SimplePlan(a0[None], a0.new_full((1,), model.steps), a0)
    points = torch.cat([cover(model.controls, 8, a0), corners(model.controls, 8, a0)])
    points = model.controls.project(torch.cat([points, torch.lerp(a0, points[:4], 0.1)])).unique(dim=0)
    points = torch.cat([a0[None], points])
    durations = 1 if model.forever and model.discount == 1 else durations  # or a plan could live off the warm-up
    lengths = (torch.arange(durations, 0, -1, device=a0.device) * model.steps / durations).ceil()
    first = points.repeat(durations, 1)
    steps = lengths.repeat_interleave(len(points))[:, None]
    noise = _judges(model, noise).select(slice(_JUDGES // 6 if _has_costly_projection(model) else None))
    best = _means(plan_rewards(model, SimplePlan(first, steps, a0), noise), noise).argmax()
    return SimplePlan(first[best][None], steps[best], a0)


def _has_costly_projection(model: Model) -> bool:
    """Whether each point costs a large projection."""
    return model.limits is not None and model.limits.shared != () and model.controls.dim > _FEW_AXES


def best_constant(model: Model, a: Tensor, noise: Noise, rounds: int, levels: Levels = ()) -> Tensor:
    """The constant control (l,) that earns most, from the guess a, which stays unless it is clearly beaten.

    Each round tries moves of many lengths along a few lines, so it needs no scale and no smoothness. Each path is
    followed by its mirror image, which cancels the part of a difference that is linear in the noise.
    """
    if not len(a):
        return a
    controls = model.controls
    low, high = bounds(model.controls, a)
    count = len(noise.z) // 2
    noise = model.source.paired(noise).select(torch.arange(2 * count, device=a.device).view(2, -1).T.flatten())
    lengths = (high - low) * torch.logspace(0, -_DECADES, 2 * _DECADES + 1).to(a)[:, None]
    judges = _judges(model, noise)
    if _has_costly_projection(model):
        noise = noise.select(slice(_JUDGES))
        judges = judges.select(slice(2))
        lengths = lengths[:7]
    far = (
        controls.points if isinstance(controls, Finite) else torch.cat([cover(controls, 6, a), corners(controls, 1, a)])
    )
    far = torch.cat([far, *(a.index_fill(0, torch.tensor(i, device=a.device), value)[None] for i, value in levels)])
    with suppress(OutOfTime):
        for _ in range(1 if isinstance(controls, Finite) else rounds):
            if is_late():
                break
            lines = _lines(model, a, judges, high - low)
            smaller = a * torch.linspace(0.15, 0.75, 5 * (len(a) > 1)).to(a)[:, None]  # a limit may hide every slope
            tried = controls.project(torch.cat([far, smaller, (a + lines[:, None] * lengths).flatten(0, 1)])).unique(
                dim=0
            )
            # The few paths only make a short list; all of them must confirm it.
            first = _means(constant_rewards(model, tried, judges), noise).topk(min(3, len(tried))).indices
            rewards = constant_rewards(model, listed := torch.cat([a[None], tried[first]]), noise)
            best = int(_means(rewards, noise).argmax())
            gain = ((rewards[best] - rewards[0]) * noise.weight()).view(-1, 2).mean(1)
            doubt = 2 * gain.std(correction=0) / len(gain) ** 0.5
            clear = gain.mean() > doubt and _moves_the_state(model, listed[[0, best]], noise)
            if not (best and (clear or not rewards[0].isfinite().all())):
                break
            # The next optimum is probably about as far as this move was, or as near as 0 is.
            size = ((listed[best] - a) / (high - low)).nan_to_num(0.0).abs().amax()
            lengths = (high - low) * size * 2.5 ** (1 - torch.arange(len(lengths)).to(a))[:, None]
            a, far = listed[best], far[:0]
            if gain.mean() < _SETTLED * rewards[best].std():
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
            slope = gradients((hold(model, at, few).total(model) * few.weight()).sum(), [at])[0].nan_to_num(
                0.0, 0.0, 0.0
            )
        except RuntimeError:  # coefficients that autograd cannot follow
            slope = torch.ones_like(a)
    low, high = bounds(model.controls, a)
    slope = slope * torch.where(slope > 0, a < high, a > low)
    uphill = torch.stack([slope * width, slope.sign()]).nan_to_num(0.0, 0.0, 0.0)
    return torch.cat([axes, -axes, uphill / uphill.abs().amax(-1, keepdim=True).clamp(min=1e-30)])


def control_scale(model: Model, a0: Tensor, noise: Noise) -> Tensor:
    """For each control (l,), the boldest constant change from a⁰ that matters no more than the reward's own size.

    Bounds are no guide, since they may be far wider than any sensible control.
    """
    controls = model.controls
    low, high = bounds(model.controls, a0)
    noise = noise.select(slice(_JUDGES // 3))
    if model.forever:
        noise = (model := model.brief).draw(len(noise.z), Stream(a0, "scale"))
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
