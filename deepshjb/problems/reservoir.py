"""A reservoir beside a thermal plant, for ever, as in SDDP.jl's infinite_horizon_hydro_thermal.jl. A step is a week."""

import torch
from torch import Tensor

from .. import drivers
from ..controls import Box
from ..model import News
from ..problem import Problem
from ._shared import between


class Reservoir(Problem):
    """The level starts at 10 and stays between 5 and 15. What is released meets the demand, or else is spilled.

    Thermal power covers the rest. A week's inflow and demand are (0, 7.5), (5, 5) or (10, 2.5), and are seen before
    the decision. The first week's are too, so they are part of the state, which starts at random: X is the level with
    the inflow, then the demand.
    """

    concave = True
    inflows, demands, first_level, lowest, highest = (0.0, 5.0, 10.0), (7.5, 5.0, 2.5), 10.0, 5.0, 15.0
    state_names, control_names, factor_names = ("water", "demand"), ("release",), ("inflow", "new demand")
    weeks: Tensor  # (3, 2)

    def __init__(self, thermal_cost: float = 1.0, spill_cost: float = 10.0, discount: float = 0.9) -> None:
        self.thermal_cost = between("thermal_cost", thermal_cost, 0)
        self.spill_cost = between("spill_cost", spill_cost, 0)
        self.discount = discount
        super().__init__(1.0, 1, 2, 1, 0, Box([0.0], [20.0]), discount=discount, forever=True)
        self.register_buffer("weeks", torch.tensor([self.inflows, self.demands]).T)

    def initial_state(self, z: Tensor) -> Tensor:
        week = self.weeks[(3 * torch.special.ndtr(z[:, 0])).long().clamp(max=2)]
        return torch.stack([self.first_level + week[:, 0], week[:, 1]], -1)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return drivers.discrete(t, w, self.weeks)

    def level(self, x: Tensor, a: Tensor) -> Tensor:
        """At the end of the week: (..., 1)."""
        return x[..., :1] - a

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        return torch.cat([self.level(x, a) + news.s[..., :1], news.s[..., 1:]], -1)

    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        level = self.level(x, a)
        return torch.cat([level - self.lowest, self.highest - level], -1)

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        short = x[..., 1] - a[..., 0]
        return -torch.maximum(self.thermal_cost * short, -self.spill_cost * short)
