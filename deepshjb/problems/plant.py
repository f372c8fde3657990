"""A power plant that is on or off. One step is one hour."""

import math

import torch
from torch import Tensor

from ..controls import Finite
from ..drivers import convolve
from ..model import News
from ..problem import Problem, whole_number
from ._shared import between, reverting_kernel


class Plant(Problem):
    """Each hour on earns the spread 2 + 12·sin(2πt/24) + U, with dU = −U/8 dt + 5 dW, and each start costs `start_up`.

    It stays on for at least `least_on` hours, and off for `least_off`. X counts the hours on, or with a minus sign the
    hours off, as far as those rules need. It begins off, and free to start.
    """

    speed, volatility = 1 / 8, 5.0
    state_names, control_names, factor_names = ("hours on",), ("on",), ("spread",)
    kernel: Tensor

    def __init__(self, start_up: float = 30.0, least_on: int = 4, least_off: int = 3, steps: int = 72) -> None:
        super().__init__(steps, steps, 1, 1, 0, Finite([0.0, 1.0]))
        self.start_up = start_up and between("start_up", start_up, 0)
        self.least_on = whole_number("least_on", least_on, 1, 100)
        self.least_off = whole_number("least_off", least_off, 1, 100)
        self.register_buffer("kernel", self.volatility * reverting_kernel(self.speed, steps, 1.0))

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.full_like(z, -self.least_off)

    def spread(self, t: Tensor, u: Tensor) -> Tensor:
        return 2 + 12 * torch.sin(math.pi * t / 12) + u

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return self.spread(t, convolve(self.kernel, w))

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        return torch.where(a > 0.5, x.clamp(0, self.least_on - 1) + 1, x.clamp(1 - self.least_off, 0) - 1)

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return (a * (s - self.start_up * (x < 0)))[..., 0]

    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        must, may = (x > 0) & (x < self.least_on - 0.5), (x > 0) | (x < 0.5 - self.least_off)
        return torch.cat([a - must.to(a.dtype), may.to(a.dtype) - a], -1)
