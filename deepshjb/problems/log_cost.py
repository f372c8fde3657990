"""The 100-dimensional HJB example of Han, Jentzen and E."""

import torch
from torch import Tensor

from ..controls import Box
from ..problem import MAX_DIM, Problem, whole_number
from ._shared import between


class LogCost(Problem):
    """dX = 2√λ a dt + √2 dW~, X₀ = 0, f = −|a|² and G = −ln((1 + |x|²)/2), with λ = `strength`."""

    def __init__(self, dim: int = 100, strength: float = 1.0, steps: int = 20) -> None:
        self.dim = whole_number("dim", dim, 1, MAX_DIM)
        self.strength = between("strength", strength, 0)
        super().__init__(1.0, steps, dim, 0, dim, Box([-20.0] * dim, [20.0] * dim))

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return 2 * self.strength**0.5 * a

    def diffusion(self, t: Tensor, x: Tensor, s: Tensor, dw: Tensor, dw_private: Tensor) -> Tensor:
        return 2**0.5 * dw_private

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return -(a**2).sum(-1)

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return -((1 + (x**2).sum(-1)) / 2).log()

    def best_control(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        return self.controls.project(self.strength**0.5 * p)
