"""An inventory with a lead time and lost sales, as in Zipkin (Operations Research 56(5)). One step is one period."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..controls import Finite
from ..model import News
from ..problem import Problem, whole_number
from ._shared import between

_MOST_DEMAND = 5000


class LostSales(Problem):
    """Each period the order of `lead` periods ago arrives, a whole order is placed, and a Poisson demand comes.

    Its mean is `demand`. A unit left costs `holding`, a unit short costs `shortage` and is lost, and an order costs
    `charge`. X is the stock after the arrival, then the orders on their way. The reward is minus the period's expected
    cost. With `forever`, its long-run average counts, and `steps` does not.
    """

    control_names, factor_names = ("order",), ("last demand",)
    below: Tensor  # (largest_demand,): P(D <= 0), P(D <= 1), ...

    def __init__(
        self,
        lead: int = 2,
        shortage: float = 4.0,
        charge: float = 0.0,
        steps: int = 40,
        forever: bool = False,
        demand: float = 5.0,
        holding: float = 1.0,
    ) -> None:
        self.lead = whole_number("lead", lead, 1, 20)
        self.shortage = between("shortage", shortage, 0)
        self.charge = charge and between("charge", charge, 0)
        self.demand = between("demand", demand, 0, _MOST_DEMAND)
        self.holding = between("holding", holding, 0)
        self.largest_order, self.largest_demand = (math.ceil(demand + far * max(demand, 1) ** 0.5) for far in (6.7, 11))
        self.forever, steps = forever, 1 if forever else steps
        super().__init__(steps, steps, lead, 1, 0, Finite(list(range(self.largest_order + 1))), forever=forever)
        counts = torch.arange(self.largest_demand, dtype=torch.float64)
        self.register_buffer("below", torch.special.gammaincc(counts + 1, counts.new_tensor(self.demand)))

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.full_like(z, round(self.demand))

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        demands = torch.bucketize(torch.special.ndtr(w.diff(dim=1)).contiguous(), self.below)
        return pad(demands.to(w.dtype), (0, 0, 1, 0))

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        coming = torch.cat([x[..., 1:], a], -1)
        return torch.cat([(x[..., :1] - news.s).relu() + coming[..., :1], coming[..., 1:]], -1)

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        stock = x[..., 0]
        whole = stock.floor().clamp(0, self.largest_demand - 1)
        # E(stock − D)⁺ is the integral of D's distribution function.
        left = pad(self.below.cumsum(0), (1, 0))[whole.long()] + (stock - whole) * self.below[whole.long()]
        return -(self.holding * left + self.shortage * (left + self.demand - stock) + self.charge * (a[..., 0] > 0))
