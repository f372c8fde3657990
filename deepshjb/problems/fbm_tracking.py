"""Keep a fractional Brownian motion near zero (Bank, Bayer, Hager, Riedel and Nauen)."""

import torch
from torch import Tensor

from ..controls import Box
from ..problem import Problem, whole_number
from ._shared import between

_MAX_STEPS = 10_000  # the Cholesky factor is dense


class FbmTracking(Problem):
    """dX = a dt, X₀ = 0 and f = −((X + B^H)² + 0.1a²)/2. No noise acts on X."""

    concave = True
    cost = 0.1
    loadings: Tensor

    def __init__(self, hurst: float = 0.25, steps: int = 100) -> None:
        super().__init__(1.0, whole_number("steps", steps, 1, _MAX_STEPS), 1, 1, 0, Box([-50.0], [50.0]))
        self.hurst = between("hurst", hurst, 0, 1)
        t = torch.arange(1, steps + 1, dtype=torch.float64) / steps
        covariance = (t ** (2 * hurst) + t[:, None] ** (2 * hurst) - (t - t[:, None]).abs() ** (2 * hurst)) / 2
        # A lower triangular root makes B^H causal in W.
        root = torch.linalg.cholesky(covariance) * steps**0.5
        self.register_buffer("loadings", torch.nn.functional.pad(root, (0, 0, 1, 0)))

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return (w[..., 0].diff(dim=1) @ self.loadings.T)[..., None]

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return a

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return -((x + s) ** 2 + self.cost * a**2).sum(-1) / 2

    def best_control(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        return self.controls.project(p / self.cost)
