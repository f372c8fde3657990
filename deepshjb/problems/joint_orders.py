"""Several goods that share a charge for each order, and one truck, for ever. A step is a day."""

import torch
from torch import Tensor

from .. import drivers
from ..controls import Box
from ..model import News
from ..problem import Problem, whole_number
from ._shared import between


class JointOrders(Problem):
    """Five goods have Poisson demands, and costs for stock and for backlog. Any order costs the `charge`.

    An order comes by the next day, and has at most `truck` units. X is each good's stock, less its backlog. The reward
    is the long-run average, or with `days` the sum over so many.
    """

    mean: Tensor
    holding: Tensor
    backlog: Tensor

    def __init__(self, charge: float = 30.0, truck: int = 45, days: int = 0) -> None:
        self.charge = between("charge", charge, 0)
        self.truck = whole_number("truck", truck, 16, 10**4)
        self.days, steps = whole_number("days", days, 0, 10**5), max(days, 1)
        super().__init__(float(steps), steps, 5, 5, 0, Box([0.0] * 5, [30.0] * 5, whole=True), forever=not days)
        self.register_buffer("mean", torch.tensor([2.0, 3.0, 5.0, 1.0, 4.0]))
        self.register_buffer("holding", torch.tensor([1.0, 0.5, 0.3, 1.0, 0.4]))
        self.register_buffer("backlog", torch.tensor([9.0, 8.0, 5.0, 15.0, 6.0]))

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return drivers.counts(t, w, self.mean)

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        return x + a - news.s

    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return self.truck - a.sum(-1, keepdim=True)

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return -torch.maximum(self.holding * x, -self.backlog * x).sum(-1) - self.charge * (a.sum(-1) > 0)
