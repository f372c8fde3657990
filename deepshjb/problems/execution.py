"""Sell a block of shares in one trading day. Units: shares, seconds and currency."""

import torch
from torch import Tensor

from ..controls import Box
from ..drivers import convolve, rough_kernel
from ..problem import Problem
from ._shared import between

_DAY = 23_400.0


class Execution(Problem):
    """dX = −a dt. The reward is the gain against the arrival price:

    f = signal·X − impact·illiquidity·a² − risk·X² and G = −leftover·X².

    The signal is the price's drift, a decaying sum of the first noise. Illiquidity is the exponential of a
    rough process of the second, with volatility `liquidity_vol`; at 0 the problem is linear-quadratic.
    """

    concave = True
    impact = 0.02  # currency per share, for each share per second
    risk = 1.5e-10  # currency per share² and second
    leftover = 2e-5  # currency per share²
    signal_size, signal_life = 3e-6, 3600.0  # currency per share and second; seconds
    signal_kernel: Tensor
    liquidity_kernel: Tensor

    def __init__(
        self,
        shares: float = 100_000.0,
        max_rate: float = 50.0,
        liquidity_vol: float = 0.5,
        hurst: float = 0.1,
        steps: int = 78,
    ) -> None:
        super().__init__(_DAY, steps, 1, 2, 0, Box([0.0], [between("max_rate", max_rate, 0)]))
        self.shares, self.max_rate, self.hurst = between("shares", shares, 0), max_rate, hurst
        self.liquidity_vol = liquidity_vol and between("liquidity_vol", liquidity_vol, 0, 5)
        decay = (-torch.arange(steps, dtype=torch.float64) * _DAY / steps / self.signal_life).exp()
        self.register_buffer("signal_kernel", self.signal_size * (2 / self.signal_life) ** 0.5 * decay)
        self.register_buffer("liquidity_kernel", liquidity_vol * rough_kernel(hurst, steps, 1 / steps) / _DAY**0.5)

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.full_like(z, self.shares)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        """The signal, and the logarithm of illiquidity."""
        return torch.cat([convolve(self.signal_kernel, w[..., :1]), convolve(self.liquidity_kernel, w[..., 1:])], -1)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return -a

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return (s[..., :1] * x - self.impact * s[..., 1:].exp() * a**2 - self.risk * x**2)[..., 0]

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return -self.leftover * x[..., 0] ** 2

    def best_control(self, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
        return self.controls.project(-p / (2 * self.impact * s[..., 1:].exp()))
