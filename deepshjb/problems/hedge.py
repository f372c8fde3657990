"""Quadratic hedging under rough volatility, as in Abi Jaber and Gérard (arXiv:2508.02759)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..controls import Box
from ..drivers import convolve
from ..errors import ProblemError, suggest
from ..model import News
from ..problem import Problem, step_size

_CASH = {"call": 0.02475, "average": 0.01526, "lookback": 0.053}  # each payoff's mean on 126 steps


class Hedge(Problem):
    """Hold between 0 and 1 share for a month, and minimise the mean square of the wealth less a payoff.

    dS = S Σ dB with S₀ = 1, and Σ is the exponential of a shifted rough process (H = 0.1) whose noise has the
    correlation −0.7 with B. The `payoff` is a "call" at 1, that call on the geometric "average", or the
    "lookback" S_T − min S. The wealth starts at its mean.
    """

    hurst, shift, vol_of_vol, correlation, volatility = 0.1, 1 / 52, 1.6, -0.7, 0.25
    kernel: Tensor

    def __init__(self, payoff: str = "call", steps: int = 126) -> None:
        super().__init__(1 / 12, steps, 1, 2, 0, Box([0.0], [1.0]))
        if payoff not in _CASH:
            raise ProblemError(f"payoff cannot be {payoff!r}. {suggest(payoff, _CASH)}")
        self.payoff = payoff
        times = torch.arange(steps + 1, dtype=torch.float64) * step_size(self)
        self.register_buffer("kernel", (self._variance(times).diff() / step_size(self)).sqrt())

    def _variance(self, t: Tensor) -> Tensor:
        """Of the logarithm of Σ."""
        power = 2 * self.hurst
        return self.vol_of_vol**2 * ((self.shift + t) ** power - self.shift**power) / (4 * power)

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.full_like(z, _CASH[self.payoff])

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        """S, Σ, and how far the option would end in the money if S stayed where it is."""
        sigma = self.volatility * (convolve(self.kernel, w[..., :1]) - self._variance(t)).exp()
        db = (self.correlation * w[..., :1] + (1 - self.correlation**2) ** 0.5 * w[..., 1:]).diff(dim=1)
        log = pad((sigma[:, :-1] * db - sigma[:, :-1] ** 2 * step_size(self) / 2).cumsum(1), (0, 0, 1, 0))
        if self.payoff == "lookback":
            money = log.exp() - log.cummin(1).values.exp()
        elif self.payoff == "average":
            money = (log.cumsum(1) / self.steps + log * (1 - t / self.horizon)).expm1()
        else:
            money = log.expm1()
        return torch.cat([log.exp(), sigma, money], -1)

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        return x + a * (news.s[..., :1] - s[..., :1])

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return -((x[..., 0] - s[..., 2].relu()) ** 2)
