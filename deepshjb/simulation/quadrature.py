"""Draws that stand for one step's news, where the past tells nothing of it."""

import torch
from torch import Tensor

from ..model import Model
from ..model.noise import Noise, Stream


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


def same_at_every_step(model: Model, count: int, stream: Stream, *, shifted: bool = False) -> Noise:
    """Paths that repeat their `stratified` increments, so that each step's factors are stratified too."""
    noise, sizes = model.draw(count, stream), [model.common_dim, model.private_dim]
    z = stratified(count, sum(sizes), stream, shifted=shifted).to(noise.z) * model.dt**0.5
    dw, private = (v.expand(model.steps, -1, -1) for v in z.split(sizes, -1))
    return noise._replace(dw=dw, dw_private=private)


def kinds(rows: Tensor) -> tuple[Tensor, Tensor]:
    """For rows (B, n): the number (B,) of each among the distinct ones, and the index of one row of each kind."""
    mix = torch.arange(2, 2 + rows.shape[1], dtype=torch.float64, device=rows.device).sqrt()
    spread = rows.std(0, correction=0).nan_to_num(1.0) if rows.shape[1] else mix
    values, kind = (rows.double() * (mix / spread.where(spread > 0, torch.inf))).sum(1).unique(return_inverse=True)
    index = torch.arange(len(rows), device=rows.device)
    return kind, index.new_zeros(len(values)).scatter_reduce_(0, kind, index, "amax")
