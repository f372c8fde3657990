"""Importance sampling of rare events. All noise is Gaussian, so some of it can be drawn wider, and weighed back."""

import torch
from torch import Tensor

from .noise import Noise, Stream

WIDTH = 3.0  # of a wide draw, in standard deviations
_SHARES = 0.75, 0.15, 0.1  # of the wide draws: one increment, the sum of one noise over time, and one number of z
_EACH_STEP = 0.25  # of the paths get a wide increment, where each step is weighed alone


def wide_density(z: Tensor) -> Tensor:
    """Of a wide draw over that of a standard one, at z."""
    return (z.square() * ((1 - WIDTH**-2) / 2)).clamp(max=60).exp() / WIDTH


def widened(noise: Noise, dt: float, stream: Stream) -> Noise:
    """Half the paths get one wide direction. A path's weight is its likelihood ratio, which is at most 2."""
    steps, count, common = noise.dw.shape
    increments = torch.cat([noise.dw, noise.dw_private], -1).transpose(0, 1) / dt**0.5

    def directions(increments: Tensor, z: Tensor) -> Tensor:
        return torch.cat([increments.flatten(1), increments.sum(1) / steps**0.5, z], 1)

    sizes = [steps * increments.shape[-1], increments.shape[-1], noise.z.shape[1]]
    if not any(sizes):
        return noise
    chances = torch.cat([noise.z.new_full((size,), share / max(size, 1)) for size, share in zip(sizes, _SHARES)])
    chances, before = chances / chances.sum(), directions(increments, noise.z)
    chosen = torch.searchsorted(chances.cumsum(0)[:-1].contiguous(), torch.special.ndtr(stream.normal(count, 1)))
    wider = (WIDTH - 1) * before.gather(1, chosen) * (stream.normal(count, 1) > 0)
    single, summed, start = torch.zeros_like(before).scatter_(1, chosen, wider).split(sizes, 1)
    increments = increments + single.view_as(increments) + summed[:, None] / steps**0.5
    z = noise.z + start
    weights = 2 / (1 + wide_density(directions(increments, z)) @ chances)
    dw, private = (v.contiguous() for v in (increments.transpose(0, 1) * dt**0.5).tensor_split([common], -1))
    return noise._replace(z=z, dw=dw, dw_private=private, weights=weights[None, :, None])


def widened_steps(noise: Noise, dt: float, stream: Stream) -> Noise:
    """Far more rare events, for an expectation over one step: each step has weights of its own."""
    increments = torch.cat([noise.dw, noise.dw_private], -1)
    if not (noises := increments.shape[-1]):
        return noise
    chosen = stream.integers(round(noises / _EACH_STEP), *increments.shape[:2], 1)
    increments = torch.where(chosen == torch.arange(noises, device=chosen.device), WIDTH * increments, increments)
    density = wide_density(increments / dt**0.5).mean(-1, keepdim=True)
    dw, private = (v.contiguous() for v in increments.tensor_split([noise.dw.shape[-1]], -1))
    return noise._replace(dw=dw, dw_private=private, weights=1 / (1 - _EACH_STEP + _EACH_STEP * density))
