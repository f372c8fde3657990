"""A Bermudan put under rough Bergomi, as in Bayer, Pelizzari and Schoenmakers."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..drivers import convolve, rough_kernel
from ..errors import ProblemError
from ..problem import Problem, step_size
from ._shared import between


class RoughPut(Problem):
    """S₀ = 100, and the put can be exercised at the end of each of 12 months. Interest is 0.05.

    The variance is 0.09·exp(Y − Var(Y)/2), for 1.9 times a rough process Y. Its noise and the price's have the
    correlation −0.9.
    """

    interest, variance, vol_of_vol, correlation = 0.05, 0.09, 1.9, -0.9
    factor_names = ("price", "log variance")
    kernel: Tensor

    def __init__(self, hurst: float = 0.07, strike: float = 100.0, steps: int = 48) -> None:
        super().__init__(1.0, steps, 0, 2, 0, None, stopping=True)
        if steps % 12:
            raise ProblemError(f"steps must be a multiple of 12, found {steps}")
        self.hurst = between("hurst", hurst, 0, 1)
        self.strike = between("strike", strike, 0)
        self.register_buffer("kernel", self.vol_of_vol * rough_kernel(hurst, steps, 1 / steps))

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        drift = pad(self.kernel.square().cumsum(0), (1, 0))[:, None] * step_size(self) / 2
        log = math.log(self.variance) + convolve(self.kernel, w[..., :1]) - drift
        db = (self.correlation * w[..., :1] + (1 - self.correlation**2) ** 0.5 * w[..., 1:]).diff(dim=1)
        returns = (log[:, :-1] / 2).exp() * db + (self.interest - log[:, :-1].exp() / 2) * step_size(self)
        return torch.cat([100 * pad(returns.cumsum(1), (0, 0, 1, 0)).exp(), log], -1)

    def stopping_reward(self, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        months = 12 * t[..., 0]
        is_date = ((months - months.round()).abs() < 1 / self.steps) & (months > 0.5)
        return torch.where(
            is_date, torch.exp(-self.interest * t[..., 0]) * (self.strike - s[..., 0]).relu(), -torch.inf
        )

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return math.exp(-self.interest) * (self.strike - s[..., 0]).relu()
