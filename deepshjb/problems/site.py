"""Four batteries and a wind farm behind one line, for one day in quarter hours. Units: hours, MW and currency."""

import math

import torch
from torch import Tensor

from .. import drivers
from ..controls import Box
from ..problem import Problem
from ._shared import between


class Site(Problem):
    """The line carries at most `line` either way. Each battery starts half full, and must end at least so.

    The controls are four charges, four discharges, and the wind that is thrown away. Prices fall when the wind blows.
    """

    concave = True
    factor_names = ("price", "wind")
    state_names = tuple(f"battery {i + 1}" for i in range(4))
    control_names = (*(f"{way} {i + 1}" for way in ("charge", "discharge") for i in range(4)), "wind thrown away")
    size: Tensor  # (4,)
    efficiency: Tensor

    def __init__(self, line: float = 12.0) -> None:
        self.line = between("line", line, 0)
        super().__init__(24.0, 96, 4, 2, 0, Box([0.0] * 9, [2.0, 3.0, 4.0, 5.0] * 2 + [20.0]))
        self.register_buffer("size", torch.tensor([8.0, 6.0, 8.0, 5.0]))
        self.register_buffer("efficiency", torch.tensor([0.92, 0.9, 0.86, 0.82]))

    def initial_state(self, z: Tensor) -> Tensor:
        return (self.size / 2).expand_as(z)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        market, weather = drivers.autoregression(t, w, 0.93).mul(0.5).split(1, -1)
        shape = 70 + 25 * torch.cos((t - 19) * math.pi / 12) + 25 * torch.cos((t - 7.5) * math.pi / 6)
        return torch.cat([shape + 14 * market - 5 * weather, 20 * torch.sigmoid(0.7 * weather - 0.3)], -1)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return a[..., :4] - a[..., 4:8]

    def sold(self, a: Tensor, s: Tensor) -> Tensor:
        """(...)"""
        return s[..., 1] - a[..., 8] + (self.efficiency * a[..., 4:8] - a[..., :4]).sum(-1)

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return s[..., 0] * self.sold(a, s)

    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        level, sold = x + self.drift(t, x, a, s) / 4, self.sold(a, s)[..., None]
        floor = self.size / 2 * ((t + 0.25 - 20) / 4).clamp(min=0)  # it rises over the last four hours
        return torch.cat([level - floor, self.size - level, self.line - sold, self.line + sold], -1)
