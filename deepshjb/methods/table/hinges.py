"""Hinges that suit a target better than random ones do."""

import torch
from torch import Tensor

from ...model.noise import Stream
from ...numerics.ridge import ridge
from .features import Features

_BATCH, _SAMPLE = 1024, 8192  # paths for a gradient step, and for the weights that it starts from
_FIRST = 4  # times the usual gradient steps, where no later time has hinges to start from


def trained(
    features: Features,
    later: Features | None,
    context: Tensor,
    target: Tensor,
    steps: int,
    rate: float,
    stream: Stream,
) -> Features:
    """Fit φ·out to a target (B,) on a context (B, C). It starts from the `later` step's hinges."""
    is_new = later is None or later.weight.shape != features.weight.shape
    if later is not None and not is_new:
        features = features._replace(weight=later.weight, bias=later.bias)
    if not (steps and features.bias.numel() and target.std() > 0):
        return features
    v, target = features.inputs(context), (target - target.mean()) / target.std()
    out = ridge(features(context[:_SAMPLE]), target[:_SAMPLE, None], 1e-3)
    weights = [one.clone().requires_grad_() for one in (features.weight, features.bias, out)]
    steps, (mean, square) = steps * _FIRST**is_new, ([torch.zeros_like(one) for one in weights] for _ in range(2))
    for step in range(steps):
        rows, (weight, bias, out) = stream.integers(len(v), _BATCH), weights
        with torch.enable_grad():
            phi = torch.cat([v.new_ones(_BATCH, 1), v[rows], torch.addmm(bias, v[rows], weight).relu()], 1)
            slopes = torch.autograd.grad(((phi @ out)[:, 0] - target[rows]).square().mean(), weights)
        now = rate * (1 if is_new else 0.5) * min(1 - step / steps, 0.1 + step / 10)
        for one, slope, first, second in zip(weights, slopes, mean, square):  # Adam; torch's takes seconds to import
            first.lerp_(slope, max(0.1, 1 / (1 + step)))
            second.lerp_(slope.square(), max(0.01, 1 / (1 + step)))
            one -= now * first / (second.sqrt() + 1e-9) / (len(one) ** 0.5 / 3 if one is not bias else 1)
    return features._replace(weight=weights[0].detach(), bias=weights[1].detach())
