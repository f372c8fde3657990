"""Ten double wells, as in facebookresearch/SOC-matching."""

import torch
from torch import Tensor

from ..controls import Box
from ..problem import MAX_DIM, Problem, whole_number


class DoubleWell(Problem):
    """dX_i = (−4κ_i X_i(X_i² − 1) + a_i) dt + dW~_i, X₀ = 0, f = −|a|²/2 and G = −Σ ν_i (X_i² − 1)²."""

    kappa: Tensor
    nu: Tensor

    def __init__(self, dim: int = 10, steps: int = 200) -> None:
        self.dim = whole_number("dim", dim, 1, MAX_DIM)
        super().__init__(1.0, steps, dim, 0, dim, Box([-50.0] * dim, [50.0] * dim))
        steep = torch.arange(dim) < 3
        self.register_buffer("kappa", torch.where(steep, 5.0, 1.0))
        self.register_buffer("nu", torch.where(steep, 3.0, 1.0))

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return a - 4 * self.kappa * x * (x * x - 1)

    def diffusion(self, t: Tensor, x: Tensor, s: Tensor, dw: Tensor, dw_private: Tensor) -> Tensor:
        return dw_private

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return -(a**2).sum(-1) / 2

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return -(self.nu * (x**2 - 1) ** 2).sum(-1)

    def best_control(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        return self.controls.project(p)
