"""Four stages in a row, as in Alvo, Russo and Kanoria. The best policy is an echelon base stock. A step is a day."""

import torch
from torch import Tensor

from ..controls import Box
from ..model import News
from ..problem import Problem
from ._shared import between


class SupplyChain(Problem):
    """Each stage orders from the one before, and gets at most what that one has. The last is a shop.

    Its demand is normal with mean 5 and spread 2, cut off at 0, and waits in backlog at the cost `shortage`. X is each
    stage's stock and then its orders on the way; last comes what the shop had left after the last demand. With
    `forever`, the long-run average counts, and `steps` does not.
    """

    concave = True
    leads, upstream_holding, mean, spread = (2, 4, 3, 4), (0.1, 0.2, 0.5), 5.0, 2.0
    control_names = ("factory order", "depot order", "warehouse order", "shop order")
    holding_costs: Tensor  # (3,)

    def __init__(self, holding: float = 1.0, shortage: float = 9.0, steps: int = 50, forever: bool = False) -> None:
        self.holding = between("holding", holding, 0)
        self.shortage = between("shortage", shortage, 0)
        self.forever = forever
        steps = 1 if forever else steps
        super().__init__(steps, steps, sum(self.leads) + 1, 0, 1, Box([0.0] * 4, [40.0] * 4), forever=forever)
        self.register_buffer("holding_costs", torch.tensor(self.upstream_holding))

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.full_like(z, self.mean)

    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        """What the first three stages keep."""
        return torch.stack([x[..., sum(self.leads[:i])] for i in range(3)], -1) - a[..., 1:]

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        leaving = torch.cat([a[..., 1:], (self.mean + self.spread * news.dw_private).relu()], -1)
        parts = []
        for i, stage in enumerate(x[..., :-1].split(self.leads, -1)):
            left = stage[..., :1] - leaving[..., i : i + 1]
            parts += [left + stage[..., 1:2], stage[..., 2:], a[..., i : i + 1]]
        return torch.cat([*parts, left], -1)

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        left = x[..., -1]
        return -self.constraints(t, x, a, s) @ self.holding_costs - torch.maximum(
            self.holding * left, -self.shortage * left
        )
