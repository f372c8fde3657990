"""`lost_sales` by exact dynamic programming on whole numbers."""

import torch
from torch import Tensor

from ..model.noise import Noise
from ..model.rollout import Paths, hold
from ._reference import Oracle, Reference, Truth
from .lost_sales import LostSales

_STOCKS, _LONGEST_LEAD, _MOST_DEMAND = 64, 3, 8


class Exact(Reference):
    def __init__(self, problem: LostSales) -> None:
        super().__init__(problem)
        self.demand, below = problem.demand, problem.below.cpu().double()
        stock = torch.arange(_STOCKS)
        order = torch.arange(problem.largest_order + 1)
        # From a stock and the next arrival to the next stock.
        after = ((stock[:, None, None] - torch.arange(len(below))).relu() + order[:, None]).clamp(max=_STOCKS - 1)
        chances = below.diff(prepend=below.new_zeros(1)).expand(after.shape)
        move = below.new_zeros(_STOCKS, len(order), _STOCKS).scatter_add_(2, after, chances)
        x, a = torch.cartesian_prod(stock, order).double().split(1, -1)
        reward = self.model.running_reward(x, x, a, x).view(_STOCKS, *[1] * (problem.lead - 1), -1)
        value = below.new_zeros(_STOCKS, *[len(order)] * (problem.lead - 1))
        self.worth: list[Tensor] = []  # of each state and order
        for _ in range(problem.steps):
            self.worth.insert(0, reward + torch.tensordot(move, value, 1))
            value = self.worth[0].amax(-1)
        self.optimum = float(value[(round(self.demand),) * problem.lead])

    def _options(self, k: int, x: Tensor) -> Tensor:
        return self.worth[k][x.round().long().clamp(0, _STOCKS - 1).unbind(-1)]

    def along(self, dw: Tensor) -> Oracle:
        def oracle(k: int, x: Tensor, s: Tensor) -> Truth:
            value, order = self._options(k, x).max(-1)
            return Truth(order[:, None].double(), value)

        return oracle

    def losses(self, paths: Paths) -> Tensor:
        options = torch.stack([self._options(k, x) for k, x in enumerate(paths.x[:-1])])
        return (options.amax(-1) - options.gather(-1, paths.a.long())[..., 0]).sum(0)

    def simple_rule(self, noise: Noise) -> Tensor:
        """Order one less than the mean demand."""
        return hold(self.model, noise.z.new_tensor([self.demand - 1]), noise).total(self.model)


def reference(problem: LostSales) -> Exact | None:
    return Exact(problem) if problem.lead <= _LONGEST_LEAD and problem.demand <= _MOST_DEMAND else None
