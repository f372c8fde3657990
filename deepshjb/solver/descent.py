"""Gradient steps, for what least squares cannot reach: the hidden layers, a GRU, and the plain BSDE loss."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..networks.field import Field
from ..networks.fit import Fit, by_part
from ..networks.head import time_blocks
from ..networks.least_squares import precision
from ..networks.memory import Recurrent
from ..simulation.adjoint import gradients, tail_sums
from ..simulation.noise import Stream
from .pool import Pool
from .soap import Soap

Losses = Callable[[], Tensor]  # draws a batch -> mean squared errors (3,) of p, ψ and the BSDE

_TIMES = 16  # in one batch of points


def trained_parameters(field: Field, loss: str) -> list[Tensor]:
    # The plain loss has no least squares, and is too noisy for the two large heads.
    fixed = ("spline.", "dense.") if loss == "bsde" else ("spline.", "dense.", "linear.", "quadratic.")
    return [p for name, p in field.named_parameters() if not name.startswith(fixed)]


def batches(fit: Fit, pool: Pool, loss: str, batch: int, stream: Stream) -> Losses:
    if loss == "bsde" or isinstance(fit.field.memory, Recurrent):
        return _whole_paths(fit, pool, loss, batch, stream)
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
    rate *= min(1, 0.1 + 10 * progress) * (1 + math.cos(math.pi * progress)) / 2
    optimiser.step(slopes, rate, count)
    return errors.detach()


def keep_what_helps(fit: Fit, before: Tensor, parameters: list[Tensor], start: list[Tensor], noisy: bool) -> None:
    """Shorten a descent that led from the outputs `before` to `fit.now`, as far as the held-out paths advise.

    With noisy labels the hidden layers can learn mostly noise, and would then spoil the other heads' work.
    Otherwise a step is cut only if it does real harm, since bold steps find better features in the long run.
    """
    field, held = fit.field, slice(3 * before.shape[1] // 4, None)
    wanted, made = (v[:, held] - before[:, held] for v in (fit.target, fit.now))
    weight = fit.weight[:, held, None] * precision(fit.target - before, fit.weight, fit.team)
    slope, curve = (fit.team.sum(by_part(field, v * made * weight)) for v in (wanted, made))
    lengths = (slope / curve * (1 if noisy else 5)).nan_to_num(0.0).clamp(0, 1)
    shared = (3 * lengths[0] + lengths[1] + lengths[2]) / (4 + bool(field.m))
    columns = torch.cat([length.expand(n) for length, n in zip(lengths, (field.d, field.m, 1))])
    for parameter, old in zip(parameters, start):
        parameter.copy_(old + (columns if parameter is field.readout else shared) * (parameter - old))
    fit.refresh()


def _points(fit: Fit, batch: int, stream: Stream) -> Losses:
    """Scattered (time, path) points. Only the hidden layers move, so the other heads are folded into the target."""
    field, (steps, paths) = fit.field, fit.weight.shape
    x, width = fit.x, field.readout.shape[0]
    gates = field.dense(slice(None))[:, 0, -width:].expand(steps, -1, -1)

    def hidden_part(x: Tensor, context: Tensor, k: Tensor | slice) -> Tensor:
        return field.hidden_features(x, context, k) @ (gates[k] + field.readout)

    blocks = time_blocks(steps, paths, width + field.context_dim, x)
    target = fit.target - fit.now + torch.cat([hidden_part(x[k], fit.context[k], k) for k in blocks])
    trust = precision(fit.target - fit.now, fit.weight, fit.team)
    times = min(_TIMES, steps)
    strata = torch.arange(times, device=x.device) * steps

    def losses() -> Tensor:
        k = (strata + stream.integers(steps, times)) // times
        rows = k[:, None], stream.integers(3 * paths // 4, times, batch // times)
        error = hidden_part(x[rows], fit.context[rows], k) - target[rows]
        return by_part(field, error.square() * (fit.weight[rows][..., None] * trust[k]))

    return losses


def _whole_paths(fit: Fit, pool: Pool, loss: str, batch: int, stream: Stream) -> Losses:
    """All times of a few paths, in one call of the field."""
    field, every = fit.field, slice(None)
    steps, paths = pool.weight.shape

    def losses() -> Tensor:
        rows = stream.integers(3 * paths // 4, max(16, 2 * batch // steps))
        dw, weight = pool.dw[:, rows], pool.weight[:, rows]
        out = field.scaled(pool.paths.x[:-1, rows], field.context(dw, pool.paths.s[:-1, rows]), every)
        if loss != "bsde":
            return by_part(field, (out - fit.target[:, rows]).square() * weight[..., None])
        p, psi, v = field.unscale(out, pool.paths.x[:-1, rows], every)
        rewards = pool.rewards[:, rows]
        increments = (p * pool.paths.shocks[:, rows]).sum(-1) + (psi * dw).sum(-1)
        residual = (tail_sums(rewards[:-1] - increments) + rewards[-1] - v) / field.out_scale[-1]
        return torch.nn.functional.pad((residual.square() * weight).mean()[None], (2, 0))

    return losses
