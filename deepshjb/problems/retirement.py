"""Spending down a pension, as in Chen and Dang (arXiv:2603.06563). One step is one year."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..controls import Box
from ..model import News
from ..problem import Problem
from ..risk import CVaR

_NODES, _RANGE = 2**14, 8.0  # of the grid on which the law of a log return is inverted


class Retirement(Problem):
    """From 1000, withdraw between 35 and max(35, min(60, wealth)) each year, and put a share of the rest in a stock.

    The other part earns 0.0126; the last year earns nothing, and debt holds no stock. The stock's log return is Kou's
    jump diffusion. Maximise the mean of all withdrawals, plus the mean of the worst share `tail` of what is left.
    """

    interest, growth, volatility = 0.0126, 0.0774, 0.1202
    jumps, up_share, up_rate, down_rate = 0.3243, 0.3793, 7.7209, 5.9989
    state_names, control_names, factor_names = ("wealth",), ("withdrawal", "share in stock"), ("last log return",)
    returns: Tensor
    below: Tensor

    def __init__(self, tail: float = 0.05, steps: int = 31) -> None:
        super().__init__(steps, steps, 1, 1, 0, Box([35.0, 0.0], [60.0, 1.0]), risk=CVaR(tail, of="terminal"))
        self.tail, cell = tail, _RANGE / _NODES
        u = 2j * math.pi * torch.fft.fftfreq(_NODES, cell, dtype=torch.float64)
        drift = self.growth - self.jumps * self._jump(torch.ones((), dtype=torch.float64)) - self.volatility**2 / 2
        characteristic = (drift * u + (self.volatility * u) ** 2 / 2 + self.jumps * self._jump(u)).exp()
        chances = torch.fft.fftshift(torch.fft.fft(characteristic).real).clamp(min=0)
        self.register_buffer("returns", cell * (torch.arange(_NODES, dtype=torch.float64) - _NODES // 2))
        self.register_buffer("below", chances.cumsum(0)[:-1] / chances.sum())

    def _jump(self, u: Tensor) -> Tensor:
        """E exp(u·jump) − 1."""
        return self.up_share / (1 - u / self.up_rate) + (1 - self.up_share) / (1 + u / self.down_rate) - 1

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.full_like(z, 1000.0)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        levels = torch.special.ndtr(w.diff(dim=1)).clamp(1e-6, 1 - 1e-6).contiguous()
        return pad(self.returns[torch.bucketize(levels, self.below)], (0, 0, 1, 0))

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        left, bond = x - a[..., :1], math.exp(self.interest)
        return torch.where(t < self.steps - 1.5, left * bond + left.relu() * a[..., 1:] * (news.s.exp() - bond), left)

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return a[..., 0]

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return x[..., 0]

    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return x.clamp(min=35) - a[..., :1]
