"""One stock with a slow and a fast supplier, for ever, as in Veeraraghavan and Scheller-Wolf. A step is a period."""

import torch
from torch import Tensor

from .. import drivers
from ..controls import Box
from ..model import News
from ..problem import Problem, whole_number
from ._shared import between


class DualSourcing(Problem):
    """Regular orders are free and take `lead` periods. Expedited ones come at once, and cost `expediting` a unit.

    Demand is uniform on 0 to 4. A unit left costs 5, and one in backlog 495. X is the stock after the regular order's
    arrival, then the orders on their way. The reward is minus the period's expected cost, in the long-run average.
    """

    holding, backlog, demands = 5.0, 495.0, 5
    control_names, factor_names = ("regular order", "expedited order"), ("last demand",)

    def __init__(self, lead: int = 2, expediting: float = 5.0) -> None:
        self.lead = whole_number("lead", lead, 1, 20)
        self.expediting = between("expediting", expediting, 0)
        super().__init__(1.0, 1, lead, 1, 0, Box([0.0, 0.0], [4.0, 8.0], whole=True), forever=True)

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.full_like(z, 2.0)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return drivers.discrete(t, w, range(self.demands))

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        coming = torch.cat([x[..., 1:], a[..., :1]], -1)
        return torch.cat([x[..., :1] + a[..., 1:] - news.s + coming[..., :1], coming[..., 1:]], -1)

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        left = x[..., :1] + a[..., 1:] - torch.arange(self.demands, dtype=x.dtype, device=x.device)
        return -torch.maximum(self.holding * left, -self.backlog * left).mean(-1) - self.expediting * a[..., 1]
