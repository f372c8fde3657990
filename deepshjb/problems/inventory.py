"""An inventory with back-orders, after the tutorial of SDDP.jl."""

import torch
from torch import Tensor

from ..controls import Box
from ..model import News
from ..problem import Problem
from ._shared import between


class Inventory(Problem):
    """Order up to 1000 at 35 each, then meet a demand that is uniform on [0, 800]. One step is one period.

    A unit in stock costs `holding` a period, and a unit owed `shortage`. The last stock is settled at 35.
    """

    concave = True
    price, most_demand = 35.0, 800.0

    def __init__(self, holding: float = 1.0, shortage: float = 15.0, steps: int = 10) -> None:
        super().__init__(steps, steps, 1, 1, 0, Box([0.0], [1000.0]))
        self.holding = between("holding", holding, 0)
        self.shortage = between("shortage", shortage, 0)

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.full_like(z, 10.0)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        """The demand of the period that has just ended."""
        return torch.cat([w[:, :1], self.most_demand * torch.special.ndtr(w.diff(dim=1))], 1)

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        return x + a - news.s

    def upkeep(self, x: Tensor) -> Tensor:
        return torch.maximum(self.holding * x, -self.shortage * x)

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return -(self.price * a + self.upkeep(x))[..., 0]

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return (self.price * x - self.upkeep(x))[..., 0]
