"""Rough processes and argument checks for the gallery."""

import math
from numbers import Real

import torch
from torch import Tensor

from ..errors import ProblemError


def between(name: str, value: float, low: float, high: float = math.inf) -> float:
    """`value`, if it lies strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < value < high:
        raise ProblemError(f"{name} must be a number with {low} < {name} < {high}, found {value!r}")
    return float(value)


def rough_kernel(hurst: float, steps: int, dt: float) -> Tensor:
    """√(2H) lag^(H−½), averaged over each cell: (steps,)."""
    power = between("hurst", hurst, 0, 1) + 0.5
    edges = torch.arange(steps + 1, dtype=torch.float64) * dt
    return (2 * hurst) ** 0.5 * (edges**power).diff() / (power * dt)


def loadings(kernel: Tensor) -> Tensor:
    """The matrix (N+1, N) that takes increments to Σ_{j<k} kernel[k−1−j] ΔW_j."""
    index = torch.arange(len(kernel) + 1, device=kernel.device)
    lag = index[:, None] - index[:-1] - 1
    return kernel[lag.clamp(min=0)] * (lag >= 0)


def convolve(kernel: Tensor, w: Tensor) -> Tensor:
    """Σ_{j<k} kernel[k−1−j] ΔW_j: (B, N+1, m) -> (B, N+1, m)."""
    dw, n = w.diff(dim=1), len(kernel)
    if n <= 400:
        return (dw.mT @ loadings(kernel).T).mT
    full = torch.fft.irfft(torch.fft.rfft(dw, 2 * n, dim=1) * torch.fft.rfft(kernel, 2 * n)[:, None], dim=1)
    return torch.nn.functional.pad(full[:, :n], (0, 0, 1, 0))


def reverting_kernel(speed: float, steps: int, dt: float) -> Tensor:
    """Samples dU = −speed·U dt + dW exactly: (steps,)."""
    size = (-math.expm1(-2 * speed * dt) / (2 * speed * dt)) ** 0.5
    return size * (-speed * dt * torch.arange(steps, dtype=torch.float64)).exp()
