"""Choosing a field's units and forecasts from simulated paths."""

import torch
from torch import Tensor

from ..checks import Checked
from ..controls import Finite, cover
from ..model import Model
from ..model.noise import Noise, Stream
from ..model.rollout import hold
from ..team import Team
from .field.field import Field
from .field.units import Outputs, Units

_ALIKE, _ALIKE_OUTPUTS = 0.35, 0.5  # of their spread: coordinates that differ by less may differ by chance
_SMALLEST = 0.01  # of the value's unit: the least that a derivative is allowed to matter
_WIDER, _NARROWER, _SHIFTED = 2, 0.4, 1.5  # in the old spread: beyond these, most knots lie where no state is
_AT_REST = 0.03  # of what sensible controls move a state by
_MOST_SHRINKING = 5  # at once, since the next policy may need room again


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
    mean = rows.nanmean(0)
    scale = (rows - rows.nanmean(0)).square().nanmean(0).sqrt()
    scale = torch.where(scale > 8 * torch.finfo(values.dtype).eps * mean.abs(), scale, 0)
    return _shared(mean, _ALIKE * scale).to(values.dtype), _shared(scale, _ALIKE * scale).to(values.dtype)


@torch.no_grad()
def scale_inputs(units: Units, checked: Checked, noise: Noise, team: Team) -> None:
    """Standardise from paths under a⁰."""
    model, a0 = checked.model, checked.initial_control
    units.set_elasticity(checked.elasticity)
    units.axes = a0.new_tensor(checked.axes) if checked.axes else None
    s = model.factors(noise)
    idle = hold(model, a0, noise, s)
    mean, scale = (team.follow_first(v) for v in location(units.warp(idle.x)))
    noiseless = (idle.x == idle.x[:, :1]).flatten(0, 1).all(0)
    if team.agree(bool(((scale == 0) | noiseless).any())):
        # No noise moves a coordinate, and a⁰ may leave it at rest, or nearly. Take its size from the boldest constant
        # controls that change the reward by no more than its own size, since A may be far wider than any sensible one.
        reward = idle.rewards(model).sum(0)
        size = reward.square().mean().sqrt()
        targets = cover(model.controls, len(reward), a0)
        for power in range(12):
            tried = hold(model, a0 + (targets - a0) / 3**power, noise, s)
            change = (tried.rewards(model).sum(0) - reward).abs().nan_to_num(torch.inf).median()
            if change <= size or (size == 0 and change.isfinite()) or isinstance(model.controls, Finite):
                break
        moved = location(units.warp(tried.x))[1].nan_to_num(0.0, 0.0)
        resting = (scale == 0) | (noiseless & (scale < _AT_REST * moved))
        scale = team.follow_first(torch.where(resting, torch.where(moved > 0, moved, 0.1 * mean.abs()), scale))
    units.x_mean, units.x_scale = mean, _positive(scale)
    s_mean, s_scale = (team.follow_first(v) for v in location(s))
    units.s_mean, units.s_scale = s_mean, _positive(s_scale)


def scale_outputs(units: Units, labels: Outputs, x: Tensor, weight: Tensor, team: Team) -> None:
    """Standardise an unfitted field from a pool's labels at the states x (N, B, d), weighted by (N, B)."""
    units.v_mean = (team.sum((labels.value * weight).sum(1)) / team.sum(weight.sum(1)).clamp(min=1))[:, None]
    units.out_scale = torch.ones_like(units.out_scale)
    parts = [units.standard_gradient(labels.gradient, x), labels.psi, (labels.value - units.v_mean)[..., None]]
    p, psi, v = (team.mean((part.double().square() * weight[..., None]).mean((0, 1))).sqrt() for part in parts)
    v = _positive(v)
    # A gradient that is zero under a⁰ need not stay so.
    p = torch.maximum(p, _SMALLEST * v / units.x_scale / len(p) * (units.elasticity == 0))
    psi = torch.maximum(psi, _SMALLEST**1.5 * psi.amax()) if len(psi) else psi
    psi = torch.where(psi > 0, psi, _SMALLEST * v)
    units.out_scale = torch.cat(
        [_positive(_shared(p, _ALIKE_OUTPUTS * p)), _shared(psi, _ALIKE_OUTPUTS * psi), v, units.of("choice")]
    ).to(weight.dtype)


def new_location(units: Units, visited: Tensor, team: Team, *, may_shrink: bool) -> tuple[Tensor, Tensor] | None:
    """A better mean and scale (d,), if the states (N+1, B, d) are far from those that the field is scaled for."""
    mean, scale = (team.follow_first(v) for v in location(units.warp(visited)))
    scale = torch.where(scale > 0, torch.maximum(scale, units.x_scale / _MOST_SHRINKING), units.x_scale)
    ratio = scale / units.x_scale
    moved = (
        (ratio > _WIDER) | ((mean - units.x_mean).abs() > _SHIFTED * units.x_scale) | ((ratio < _NARROWER) & may_shrink)
    )
    return (mean, scale) if moved.any() else None


def fit_forecasts(field: Field, model: Model, paths: int, stream: Stream) -> None:
    """Fit those inputs of a field that forecast the factors, if it has any. A model's come from `paths` paths."""
    field.memory.fit(model, field.units.factors, stream)
    if field.outlook:
        noise = model.draw(paths, stream)
        s = model.factors(noise)
        field.outlook.fit(s, field.memory(noise.dw, field.units.factors(s[:-1])))
