"""A gas store, as in QuantLib's storage test. Time is in days."""

import torch
from torch import Tensor

from ..controls import Box
from ..drivers import convolve
from ..problem import Problem, step_size
from ._shared import between, reverting_kernel


class Gas(Problem):
    """Buy or sell at most 1 on each of 366 days, from an empty store. What is left is worth the last price.

    The price is e^U, with dU = (3 − U) dt + 0.5 dW in years and U₀ = 3. Interest is 0.1 a year.
    """

    concave = True
    speed, volatility, interest = 1 / 365, 0.5 / 365**0.5, 0.1 / 365
    kernel: Tensor

    def __init__(self, capacity: float = 50.0, steps: int = 366) -> None:
        super().__init__(366.0, steps, 1, 1, 0, Box([-1.0], [1.0]))
        self.capacity = between("capacity", capacity, 0)
        self.register_buffer("kernel", self.volatility * reverting_kernel(self.speed, steps, step_size(self)))

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        """The discounted price, which stays that of the last trading day."""
        price = (3 + convolve(self.kernel, w) - self.interest * t).exp()
        return torch.cat([price[:, :-1], price[:, -2:-1]], 1)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return a

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return -(a * s)[..., 0]

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return (x * s)[..., 0]

    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        level = x + a * step_size(self)
        return torch.cat([level, self.capacity - level], -1)
