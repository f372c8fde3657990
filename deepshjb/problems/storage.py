"""A battery that trades against a rough price."""

import math

import torch
from torch import Tensor

from ..controls import Box
from ..drivers import convolve, rough_kernel
from ..problem import Problem
from ._shared import between


class Storage(Problem):
    """dX = 4a dt with |a| ≤ 1, at the price sin(2πt)/2 + ξ/2; a charge outside [0, 1] is penalised."""

    concave = True
    kernel: Tensor

    def __init__(self, hurst: float = 0.1, wear: float = 0.1, steps: int = 48) -> None:
        super().__init__(1.0, steps, 1, 1, 0, Box([-1.0], [1.0]))
        self.hurst, self.wear = hurst, between("wear", wear, 0)
        self.register_buffer("kernel", rough_kernel(hurst, steps, 1 / steps))

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.full_like(z, 0.5)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return (torch.sin(2 * math.pi * t) + convolve(self.kernel, w)) / 2

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return 4 * a

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return -(s * a + self.wear * a**2 / 2 + 20 * (x - x.clamp(0, 1)) ** 2).sum(-1)

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return -((x - 0.5) ** 2).sum(-1)

    def best_control(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        return self.controls.project((4 * p - s) / self.wear)
