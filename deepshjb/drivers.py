"""Random processes for `factors`, made from the Brownian path. Each is causal, and takes a path of any length.

All take the times t (N+1, 1) and a path w (B, N+1, m), and give (B, N+1, m): one process for each column of w. Give
them different columns, such as `w[..., :1]` and `w[..., 1:]`, to make them independent.
"""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .errors import ProblemError

__all__ = ["autoregression", "counts", "discrete", "markov_chain", "rough"]

_FEW_MEANS = 24  # of counts; with more, a table for each is slower than a search
_FFT_ABOVE = 400  # steps; below, one matrix product is faster


def autoregression(t: Tensor, w: Tensor, persistence: float) -> Tensor:
    """U₀ = 0 and Uₖ = persistence·Uₖ₋₁ + εₖ, for standard normal shocks ε."""
    if isinstance(persistence, bool) or not isinstance(persistence, Real) or not -1 <= persistence <= 1:
        raise ProblemError(f"persistence must be a number from -1 to 1, found {persistence!r}")
    kernel = float(persistence) ** torch.arange(len(t) - 1, dtype=torch.float64, device=w.device)
    return convolve(kernel.to(w), w) / _step(t) ** 0.5


def rough(t: Tensor, w: Tensor, hurst: float) -> Tensor:
    """√(2H) ∫ (t − u)^(H − ½) dW(u): a Riemann-Liouville process, whose variance is about t^(2H)."""
    return convolve(rough_kernel(hurst, len(t) - 1, 1.0).to(w), w) * _step(t) ** (hurst - 0.5)


def discrete(t: Tensor, w: Tensor, values: Any, chances: Any = None) -> Tensor:
    """An independent draw of the `values` (n,) after each step, with equal `chances` (n,) by default.

    Row 0 comes before any draw, and holds the first value. Values (n, c) give c columns for each of w.
    """
    table = torch.as_tensor(values).to(w)
    chances = _chances(torch.full((len(table),), 1 / len(table)) if chances is None else chances, (len(table),))
    index = torch.bucketize(_shocks(t, w), _edges(chances).to(w))
    return table[pad(index, (0, 0, 1, 0))].flatten(2)


def counts(t: Tensor, w: Tensor, mean: Any) -> Tensor:
    """A Poisson count for each step, in the row at its end. Row 0 is 0.

    The `mean` is a number, or a tensor that broadcasts to w; a step takes the row at its start.
    """
    rate = torch.as_tensor(mean, dtype=torch.float64, device=w.device)
    if not ((rate >= 0) & (rate < 1e6)).all():
        raise ProblemError(f"mean must lie between 0 and 1e6, found {float(rate.min()):g} to {float(rate.max()):g}")
    z, top = _shocks(t, w), float(rate.max())
    most = math.ceil(top + 8 * top**0.5 + 12)

    def edges(means: Tensor) -> Tensor:
        """(n, most − 1): the cells of a standard normal number, for the counts of each of the means (n,)."""
        above = torch.special.gammainc(torch.arange(1, most, device=w.device).double(), means[:, None])
        return -torch.special.ndtri(above).to(w)

    if rate.ndim < 2:  # a mean for each column
        columns = z.movedim(-1, 0).flatten(1).contiguous()
        found = torch.searchsorted(edges(rate.expand(len(columns))), columns).T.reshape(z.shape)
    elif len(means := rate.unique()) <= _FEW_MEANS:
        rate, found = rate.expand_as(w)[:, :-1], torch.zeros_like(z).long()
        for one, cells in zip(means, edges(means)):
            found = torch.where(rate == one, torch.bucketize(z, cells), found)
    else:  # by bisection on the chance of a larger count
        rate = rate.expand_as(w)[:, :-1]
        chance = torch.special.ndtr(-z.double())
        found = torch.zeros_like(z).long()
        for bit in reversed(range(most.bit_length())):
            found = found + (torch.special.gammainc((found + 2**bit).double(), rate) > chance) * 2**bit
    return pad(found.to(w.dtype), (0, 0, 1, 0))


def markov_chain(t: Tensor, w: Tensor, transitions: Any, start: int = 0) -> Tensor:
    """The number of the chain's state, from `start`. `transitions[i][j]` is the chance of a step from i to j."""
    states = len(transitions)
    edges = _edges(_chances(transitions, (states, states))).to(w)
    if isinstance(start, bool) or not isinstance(start, int) or not 0 <= start < states:
        raise ProblemError(f"start must be an integer from 0 to {states - 1}, found {start!r}")
    shocks = _shocks(t, w)
    moves = torch.stack([torch.bucketize(shocks, row).short() for row in edges], -1)
    return _visited(moves, torch.full_like(w[:, :1], start, dtype=torch.long)).to(w.dtype)


def _visited(moves: Tensor, start: Tensor) -> Tensor:
    """The states (B, N+1, m) from a `start` (B, 1, m), if each step takes the state i to moves[..., i] (B, N, m, n).

    Two steps make one move, so the even times are a chain of half the length, and Python loops only log N times.
    """
    if not (steps := moves.shape[1]):
        return start
    first = moves[:, ::2]
    even = _visited(moves[:, 1::2].gather(-1, first[:, : steps // 2].long()), start)
    found = start.new_empty(len(start), steps + 1, start.shape[2])
    found[:, ::2], found[:, 1::2] = even, first.gather(-1, even[:, : first.shape[1], :, None])[..., 0]
    return found


def _step(t: Tensor) -> Tensor:
    return t[1, 0] - t[0, 0] if len(t) > 1 else t.new_ones(())


def _shocks(t: Tensor, w: Tensor) -> Tensor:
    """Standard normal (B, N, m)."""
    return (w.diff(dim=1) / _step(t) ** 0.5).detach().contiguous()


def _chances(given: Any, shape: tuple[int, ...]) -> Tensor:
    chances = torch.as_tensor(given, dtype=torch.float64).cpu()
    if chances.shape != shape or not (chances >= 0).all() or not ((chances.sum(-1) - 1).abs() < 1e-4).all():
        raise ProblemError(f"expected chances of shape {shape} that sum to 1 in each row, found {given!r:.80}")
    return chances / chances.sum(-1, keepdim=True)


def _edges(chances: Tensor) -> Tensor:
    """(..., n − 1): the cells of a standard normal number that have these chances (..., n)."""
    return torch.special.ndtri(chances.cumsum(-1)[..., :-1].clamp(max=1)).contiguous()


def rough_kernel(hurst: float, steps: int, dt: float) -> Tensor:
    """√(2H) lag^(H−½), averaged over each cell: (steps,)."""
    if isinstance(hurst, bool) or not isinstance(hurst, Real) or not 0 < hurst < 1:
        raise ProblemError(f"hurst must be a number with 0 < hurst < 1, found {hurst!r}")
    power, edges = hurst + 0.5, torch.arange(steps + 1, dtype=torch.float64) * dt
    return (2 * hurst) ** 0.5 * (edges**power).diff() / (power * dt)


def loadings(kernel: Tensor) -> Tensor:
    """The matrix (N+1, N) that takes increments to Σ_{j<k} kernel[k−1−j] ΔW_j."""
    index = torch.arange(len(kernel) + 1, device=kernel.device)
    lag = index[:, None] - index[:-1] - 1
    return kernel[lag.clamp(min=0)] * (lag >= 0)


def convolve(kernel: Tensor, w: Tensor) -> Tensor:
    """Σ_{j<k} kernel[k−1−j] ΔW_j: (B, N+1, m) -> (B, N+1, m)."""
    dw, n = w.diff(dim=1), len(kernel)
    if n <= _FFT_ABOVE:
        return (dw.mT @ loadings(kernel).T).mT
    full = torch.fft.irfft(torch.fft.rfft(dw, 2 * n, dim=1) * torch.fft.rfft(kernel, 2 * n)[:, None], dim=1)
    return pad(full[:, :n], (0, 0, 1, 0))
