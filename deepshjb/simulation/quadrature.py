"""Draws that stand for one step's news, where the past tells nothing of it."""

import torch
from torch import Tensor

from ..model import Model
from ..model.noise import Noise, Stream
from ..model.tails import WIDTH, wide_density


def stratified(count: int, dim: int, stream: Stream, *, shifted: bool = False) -> Tensor:
    """Standard normal points (count, dim) in float64, spread more evenly than chance would. One dimension rises.

    If they are `shifted` at random, a mean over them has no bias.
    """
    if dim <= 1:
        shift = float(torch.special.ndtr(stream.normal(1).double())) if shifted else 0.5
        uniform = ((torch.arange(count, dtype=torch.float64) + shift) / count)[:, None][:, :dim]
    else:
        engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=int(stream.integers(2**31, 1)))
        uniform = engine.draw(count, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
    return torch.special.ndtri(uniform)


def weighted(count: int, dim: int, stream: Stream, *, rare: bool, shifted: bool = False) -> tuple[Tensor, Tensor]:
    """`stratified` points, and their weights (count,) with mean one. For `rare` events, all are drawn wider."""
    z = stratified(count, dim, stream, shifted=shifted)
    if not (rare and dim):
        return z, z.new_ones(count)
    if dim == 1:
        z = WIDTH * z
        return z, 1 / wide_density(z[:, 0])
    z = torch.where((torch.arange(count) // 16 % (2 * dim))[:, None] == torch.arange(dim), WIDTH * z, z)
    return z, 2 / (1 + wide_density(z).mean(1))


def same_at_every_step(model: Model, count: int, stream: Stream, *, shifted: bool = False) -> Noise:
    """Paths that repeat their `weighted` increments, so that each step's factors are stratified too."""
    noise, noises = model.draw(count, stream), model.common_dim + model.private_dim
    z, weights = (v.to(noise.z) for v in weighted(count, noises, stream, rare=model.source.rare, shifted=shifted))
    return with_increments(model, noise, z.expand(model.steps, -1, -1))._replace(weights=weights[None, :, None])


def with_increments(model: Model, noise: Noise, z: Tensor) -> Noise:
    """For standard normal numbers z (N, B, m + m~)."""
    dw, private = (z * model.dt**0.5).to(noise.z).split([model.common_dim, model.private_dim], -1)
    return noise._replace(dw=dw, dw_private=private)


def kinds(rows: Tensor) -> tuple[Tensor, Tensor]:
    """For rows (B, n): the number (B,) of each among the distinct ones, and the index of one row of each kind."""
    mix = torch.arange(2, 2 + rows.shape[1], dtype=torch.float64, device=rows.device).sqrt()
    spread = rows.std(0, correction=0).nan_to_num(1.0) if rows.shape[1] else mix
    values, kind = (rows.double() * (mix / spread.where(spread > 0, torch.inf))).sum(1).unique(return_inverse=True)
    index = torch.arange(len(rows), device=rows.device)
    return kind, index.new_zeros(len(values)).scatter_reduce_(0, kind, index, "amax")
