"""Hinges that suit a target better than random ones do."""

import torch
from torch import Tensor

from ...model.noise import Stream
from ...numerics.ridge import ridge
from .features import Features

_BATCH, _SAMPLE = 1024, 8192  # paths for a gradient step, and for the weights that it starts from
_FIRST = 4  # times the usual gradient steps, where no later time has hinges to start from


def aimed(features: Features, context: Tensor, target: Tensor, count: int) -> Features:
    """With `count` more hinges, across the direction in which a target (B,) changes most, on a context (B, C)."""
    if not features.bias.numel():
        return features
    u = (context - features.centre) @ features.project
    slope = ridge(u - u.mean(0), (target - target.mean())[:, None], 1e-3)[:, 0]
    slope = slope / (u @ slope).std().clamp(min=1e-30)
    knots = (u @ slope).sort().values[(torch.linspace(0.02, 0.98, count, device=u.device) * len(u)).long()]
    weight = torch.nn.functional.pad(slope, (0, len(features.weight) - len(slope)))[:, None].expand(-1, count)
    return features._replace(weight=torch.cat([features.weight, weight], 1), bias=torch.cat([features.bias, -knots]))


def trained(
    features: Features,
    later: Features | None,
    context: Tensor,
    terms: Tensor,
    target: Tensor,
    steps: int,
    rate: float,
    stream: Stream,
) -> Features:
    """Fit Σ_j terms_j·(φ·out_j) to a target (B,), for `terms` (B, J). It starts from the `later` step's hinges."""
    is_new = later is None or later.weight.shape != features.weight.shape
    if later is not None and not is_new:
        features = features._replace(weight=later.weight, bias=later.bias)
    if not (steps and features.bias.numel() and target.std() > 0):
        return features
    v, target = features.inputs(context), (target - target.mean()) / target.std()
    design = (terms[:_SAMPLE, :, None] * features(context[:_SAMPLE])[:, None]).flatten(1)
    out = ridge(design, target[:_SAMPLE, None], 1e-3).view(terms.shape[1], -1).T
    weights = [one.clone().requires_grad_() for one in (features.weight, features.bias, out)]
    steps, (mean, square) = steps * _FIRST**is_new, ([torch.zeros_like(one) for one in weights] for _ in range(2))
    for step in range(steps):
        rows, (weight, bias, out) = stream.integers(len(v), _BATCH), weights
        with torch.enable_grad():
            phi = torch.cat([torch.ones_like(terms[rows, :1]), v[rows], torch.addmm(bias, v[rows], weight).relu()], 1)
            slopes = torch.autograd.grad(((phi @ out * terms[rows]).sum(1) - target[rows]).square().mean(), weights)
        now = rate * (1 if is_new else 0.5) * min(1 - step / steps, 0.1 + step / 10)
        for one, slope, first, second in zip(weights, slopes, mean, square):  # Adam; torch's takes seconds to import
            first.lerp_(slope, max(0.1, 1 / (1 + step)))
            second.lerp_(slope.square(), max(0.01, 1 / (1 + step)))
            one -= now * first / (second.sqrt() + 1e-9) / (len(one) ** 0.5 / 3 if one is not bias else 1)
    return features._replace(weight=weights[0].detach(), bias=weights[1].detach())
