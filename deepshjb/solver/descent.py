"""Gradient steps, for what least squares cannot reach: the hidden layers, a GRU, and the plain BSDE loss."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..networks.field import Field
from ..networks.memory import Recurrent
from ..simulation.adjoint import gradients, tail_sums
from ..simulation.noise import Stream
from ..simulation.rollout import time_blocks
from .fit import Fit
from .soap import Soap

Losses = Callable[[], Tensor]  # draws a batch -> mean squared errors (3,) of p, ψ and the BSDE

_TIMES = 16  # in one batch of points
_HEADS = ("linear.", "spline.", "quadratic.", "dense.")


def trained_parameters(field: Field, loss: str) -> list[Tensor]:
    return [p for name, p in field.named_parameters() if loss == "bsde" or not name.startswith(_HEADS)]


def batches(fit: Fit, loss: str, batch: int, stream: Stream) -> Losses:
    if loss == "bsde" or isinstance(fit.field.memory, Recurrent):
        return _whole_paths(fit, loss, batch, stream)
    return _points(fit, batch, stream)


def take_step(fit: Fit, losses: Losses, optimiser: Soap, rate: float, progress: float, count: int) -> Tensor:
    """One step on the sum of the losses' logarithms, which needs no weights; `progress` runs from 0 to 1."""
    parameters = optimiser.parameters
    with torch.enable_grad():
        for parameter in parameters:
            parameter.requires_grad_()
        errors = losses()
        # p makes the policy, so it counts most.
        logs = (errors + 1e-9).log()
        slopes = gradients(logs.sum() + 2 * logs[0], parameters)
        for parameter in parameters:
            parameter.requires_grad_(False)
    flat = fit.team.mean(torch.cat([v.flatten() for v in slopes])).nan_to_num_(0.0, 0.0, 0.0)
    slopes = [v.view_as(p) for v, p in zip(flat.split([p.numel() for p in parameters]), parameters)]
    optimiser.step(slopes, rate * min(1, 0.1 + 10 * progress) * (1 + math.cos(math.pi * progress)) / 2, count)
    return errors.detach()


def _by_part(field: Field, error: Tensor, weight: Tensor) -> Tensor:
    squares = (error.square() * weight[..., None]).mean((0, 1))
    return torch.stack([part.sum() for part in squares.split([field.d, field.m, 1])])


def _points(fit: Fit, batch: int, stream: Stream) -> Losses:
    """Scattered (time, path) points. Only the hidden layers move, so the other heads are folded into the target."""
    field, pool = fit.field, fit.pool
    steps, paths = pool.weight.shape
    x, width = pool.paths.x, field.readout.shape[0]
    gates = field.dense(slice(None))[:, 0, -width:]

    def hidden_part(x: Tensor, context: Tensor, k: Tensor | slice) -> Tensor:
        return field.hidden_features(x, context, k) @ (gates[k] + field.readout)

    blocks = time_blocks(steps, paths, width + field.context_dim, x)
    target = fit.target - fit.now + torch.cat([hidden_part(x[k], pool.context[k], k) for k in blocks])
    times = min(_TIMES, steps)
    strata = torch.arange(times, device=x.device) * steps

    def losses() -> Tensor:
        k = (strata + stream.integers(steps, times)) // times
        rows = k[:, None], stream.integers(3 * paths // 4, times, batch // times)
        return _by_part(field, hidden_part(x[rows], pool.context[rows], k) - target[rows], pool.weight[rows])

    return losses


def _whole_paths(fit: Fit, loss: str, batch: int, stream: Stream) -> Losses:
    """All times of a few paths, in one call of the field."""
    field, pool, every = fit.field, fit.pool, slice(None)
    steps, paths = pool.weight.shape

    def losses() -> Tensor:
        rows = stream.integers(3 * paths // 4, max(16, 2 * batch // steps))
        dw, weight = pool.dw[:, rows], pool.weight[:, rows]
        out = field.scaled(pool.paths.x[:-1, rows], field.context(dw, pool.paths.s[:-1, rows]), every)
        if loss != "bsde":
            return _by_part(field, out - fit.target[:, rows], weight)
        p, psi, v = field.unscale(out, every)
        rewards = pool.rewards[:, rows]
        increments = (p * pool.paths.shocks[:, rows]).sum(-1) + (psi * dw).sum(-1)
        residual = (tail_sums(rewards[:-1] - increments) + rewards[-1] - v) / field.out_scale[-1]
        return torch.nn.functional.pad((residual.square() * weight).mean()[None], (2, 0))

    return losses
