"""Regions with reservoirs and thermal plants, joined by lines. One step is one month; all sizes are made up."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..controls import Box
from ..problem import Problem, whole_number


class Hydrothermal(Problem):
    """Meet each region's demand at the least cost, from water, three thermal plants, shed load, and a ring of lines.

    A month's inflow is seen first. It is one of `outcomes` equally likely ones, and independent over time. Each
    reservoir must end at least a third full. The controls are, for all regions each: the turbines, the spills, the
    three plants, the shed load, and the flow to the next region.
    """

    concave = True
    costs = (0.0, 0.001, 20.0, 60.0, 150.0, 1000.0)
    demand: Tensor
    inflows: Tensor  # (outcomes, regions), in an average month

    def __init__(self, regions: int = 4, outcomes: int = 5, steps: int = 6) -> None:
        self.regions = whole_number("regions", regions, 2, 50)
        self.outcomes = whole_number("outcomes", outcomes, 1, 100)
        demand = 100 / (1 + torch.arange(regions, dtype=torch.float64) % 3)
        high = torch.tensor([0.9, 100, 0.2, 0.2, 0.2, 1, 0.3], dtype=torch.float64)[:, None] * demand
        low = pad(-high[-1:], (0, 0, 6, 0))
        super().__init__(steps, steps, regions, 1, 0, Box(low.flatten(), high.flatten()))
        phases = 2 * math.pi * torch.arange(outcomes)[:, None] / outcomes + 0.7 * torch.arange(regions)
        self.register_buffer("demand", demand)
        self.register_buffer("inflows", demand * 0.55 * (0.7 * phases.cos()).exp())

    def initial_state(self, z: Tensor) -> Tensor:
        return (1.5 * self.demand).expand_as(z)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        """The inflows."""
        outcome = (torch.special.ndtr(w.diff(dim=1)[..., 0]) * self.outcomes).long().clamp(max=self.outcomes - 1)
        return self.inflows[pad(outcome, (1, 0))] * (1 - 0.4 * torch.sin(math.pi * t / 6))

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return s - a[..., : self.regions] - a[..., self.regions : 2 * self.regions]

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return -sum((cost * part.sum(-1) for cost, part in zip(self.costs, a.split(self.regions, -1))), 0 * t[..., 0])

    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        turbined, _, *others, flow = a.split(self.regions, -1)
        level = x + self.drift(t, x, a, s)
        surplus = sum(others, turbined) + flow.roll(1, -1) - flow - self.demand
        return torch.cat([level - self.demand * (t > self.steps - 1.5), 3 * self.demand - level, surplus, -surplus], -1)
