"""Merton's portfolio problem, with returns that can be predicted."""

import torch
from torch import Tensor

from ..controls import Box
from ..drivers import convolve
from ..model import News
from ..problem import Problem, step_size
from ._shared import between, reverting_kernel


class Merton(Problem):
    """Keep the share a of the wealth X in a risky asset for ten years, for the utility X^(1−γ)/(1−γ), γ = `aversion`.

    The asset has the volatility 0.2 and the excess return s, with ds = 0.3 (0.05 − s) dt + 0.025 dW. Its own noise
    has the `correlation` with W, and is private otherwise.
    """

    volatility, premium, speed, premium_vol = 0.2, 0.05, 0.3, 0.025
    kernel: Tensor

    def __init__(self, aversion: float = 4.0, correlation: float = -0.8, steps: int = 40) -> None:
        super().__init__(10.0, steps, 1, 1, 1, Box([-1.0], [3.0]))
        self.aversion = between("aversion", aversion, 1)
        self.correlation = between("correlation", correlation, -1, 1)
        self.register_buffer("kernel", self.premium_vol * reverting_kernel(self.speed, steps, step_size(self)))

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.ones_like(z)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return self.premium + convolve(self.kernel, w)

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        db, risk = self.correlation * news.dw + (1 - self.correlation**2) ** 0.5 * news.dw_private, a * self.volatility
        return x * ((a * s - risk**2 / 2) * step_size(self) + risk * db).exp()

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return x[..., 0] ** (1 - self.aversion) / (1 - self.aversion)
