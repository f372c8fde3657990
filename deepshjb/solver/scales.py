"""Units. The field sees every input and output at unit size, whatever the problem is stated in."""

import torch
from torch import Tensor

from ..checks import Checked
from ..controls import Finite, cover
from ..networks.field import Field, Outputs
from ..simulation.noise import Noise, factors_of
from ..simulation.rollout import rollout
from ..team import Team


def _positive(scale: Tensor) -> Tensor:
    return torch.where(scale > 0, scale, 1.0)


def _shared(values: Tensor, slack: Tensor) -> Tensor:
    """One value for all coordinates if they agree up to `slack`, so that they can share weights."""
    if not len(values):
        return values
    return torch.where(((values - values.mean()).abs() <= slack).all(), values.mean(), values)


def location(values: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation (n,) of values (..., n); the latter is 0 for a constant."""
    rows = values.flatten(0, -2).double()
    if not rows.numel():
        return values.new_zeros(0), values.new_zeros(0)
    mean, scale = rows.nanmean(0), (rows - rows.nanmean(0)).square().nanmean(0).sqrt()
    scale = torch.where(scale > 8 * torch.finfo(values.dtype).eps * mean.abs(), scale, 0)
    return _shared(mean, 0.35 * scale).to(values.dtype), _shared(scale, 0.3 * scale).to(values.dtype)


@torch.no_grad()
def scale_inputs(field: Field, checked: Checked, noise: Noise, team: Team) -> None:
    """Standardise from paths under a⁰."""
    problem, a0 = checked.problem, checked.initial_control
    field.set_elasticity(checked.elasticity)
    s = factors_of(problem, noise.dw)
    idle = rollout(problem, noise, s, lambda k, t, x, s: a0.expand(len(x), -1))
    mean, scale = (team.follow_first(v) for v in location(field.warp(idle.x)))
    if (scale == 0).any():
        # a⁰ leaves a coordinate at rest. Take its size from the boldest constant controls that change the
        # reward by no more than its own size, since A may be far wider than any sensible control.
        reward = idle.rewards(problem).sum(0)
        size = reward.square().mean().sqrt()
        targets = cover(problem.controls, len(reward), a0)
        for power in range(12):
            a = problem.controls.project(a0 + (targets - a0) / 3**power)
            tried = rollout(problem, noise, s, lambda k, t, x, s, a=a: a)  # type: ignore[misc]
            change = (tried.rewards(problem).sum(0) - reward).abs().nan_to_num(torch.inf).median()
            if change <= size or (size == 0 and change.isfinite()) or isinstance(problem.controls, Finite):
                break
        moved = location(field.warp(tried.x))[1].nan_to_num(0.0, 0.0)
        scale = team.follow_first(torch.where(scale > 0, scale, torch.where(moved > 0, moved, 0.1 * mean.abs())))
    field.x_mean, field.x_scale = mean, _positive(scale)
    s_mean, s_scale = (team.follow_first(v) for v in location(s))
    field.s_mean, field.s_scale = s_mean, _positive(s_scale)


def scale_outputs(field: Field, labels: Outputs, x: Tensor, weight: Tensor, team: Team) -> None:
    """Standardise an unfitted field from a pool's labels at the states x (N+1, B, d), weighted by (N, B)."""
    field.v_mean = (team.sum((labels.value * weight).sum(1)) / team.sum(weight.sum(1)).clamp(min=1))[:, None]
    field.out_scale = torch.ones_like(field.out_scale)
    parts = [labels.gradient / field.p_unit(x[:-1]), labels.psi, (labels.value - field.v_mean)[..., None]]
    p, psi, v = (team.mean((part.double().square() * weight[..., None]).mean((0, 1))).sqrt() for part in parts)
    v = _positive(v)
    # A gradient that is zero under a⁰ need not stay so.
    p = torch.maximum(p, 0.01 * v / field.x_unit / field.d * (field.elasticity == 0))
    psi = torch.maximum(psi, 1e-3 * psi.amax()) if field.m else psi
    psi = torch.where(psi > 0, psi, 0.01 * v)
    field.out_scale = torch.cat([_positive(_shared(p, 0.5 * p)), _shared(psi, 0.5 * psi), v]).to(weight.dtype)


def standardised(field: Field, outputs: Outputs, x: Tensor) -> Tensor:
    """The inverse of `Field.unscale`, for all times: (N, B, d+m+1)."""
    value = (outputs.value - field.v_mean)[..., None]
    rest = torch.cat([outputs.psi, value], -1) / field.out_scale[field.d :]
    return torch.cat([outputs.gradient / field.p_unit(x[:-1]), rest], -1)


def new_location(field: Field, visited: Tensor, team: Team, *, may_shrink: bool) -> tuple[Tensor, Tensor] | None:
    """A better mean and scale (d,), if the states (N+1, B, d) are far from those that the field is scaled for."""
    mean, scale = (team.follow_first(v) for v in location(field.warp(visited)))
    scale = torch.where(scale > 0, torch.maximum(scale, field.x_scale / 5), field.x_scale)
    ratio = scale / field.x_scale
    moved = (ratio > 2) | ((mean - field.x_mean).abs() > 1.5 * field.x_scale) | ((ratio < 0.4) & may_shrink)
    return (mean, scale) if moved.any() else None
