"""A seller of calls who pays for each trade, after Imaki et al. One step is one day."""

import torch
from torch import Tensor

from ..controls import Box
from ..model import News
from ..problem import Problem, whole_number
from ..risk import Entropic
from ._shared import between


class CostlyHedge(Problem):
    """One call is sold at the money on each of `assets` independent prices, which start at 1.

    The control is the position in each, and a trade costs the share `cost` of its worth. X is the positions, then the
    winnings. The entropic risk measure of what is left at expiry is maximised.
    """

    def __init__(
        self, assets: int = 5, cost: float = 1e-3, aversion: float = 10.0, volatility: float = 0.2, steps: int = 30
    ) -> None:
        self.assets = whole_number("assets", assets, 1, 1000)
        self.cost = cost and between("cost", cost, 0, 1)
        self.aversion, self.volatility = aversion, between("volatility", volatility, 0)
        controls = Box([0.0] * assets, [1.0] * assets)
        risk = Entropic(aversion, of="terminal")
        super().__init__(
            whole_number("steps", steps, 1, 10**5) / 365, steps, assets + 1, assets, 0, controls, risk=risk
        )
        self.state_names = [*(f"position {i + 1}" for i in range(assets)), "winnings"]

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return torch.exp(self.volatility * w - self.volatility**2 / 2 * t)

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        won = a * (news.s - s) - self.cost * s * (a - x[..., :-1]).abs()
        return torch.cat([a, x[..., -1:] + won.sum(-1, keepdim=True)], -1)

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return x[..., -1] - (s - 1).relu().sum(-1)
