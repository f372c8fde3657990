"""Reservoirs in a row, with one power line. Time is in hours, and water in the energy that a turbine makes of it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..controls import Box
from ..drivers import convolve, rough_kernel
from ..problem import Problem, step_size, whole_number
from ._shared import between, reverting_kernel


class Valley(Problem):
    """Each reservoir has a turbine and a spill, whose water reaches the next. The controls are all turbines, then
    all spills. Levels stay between 0 and their capacity, and the turbines share a line.

    The price is 50·exp(sin(2πt/24)/2 + price_vol·ξ), for a rough ξ. All inflows follow one slow factor, and lie between
    0 and twice their mean. Water that is left is worth 40 for each turbine still below it.
    """

    concave = True
    leftover = 40.0
    capacity: Tensor
    inflow: Tensor
    price_kernel: Tensor
    inflow_kernel: Tensor

    def __init__(
        self, reservoirs: int = 3, hurst: float = 0.2, inflow_vol: float = 0.15, price_vol: float = 0.1, steps: int = 24
    ) -> None:
        self.reservoirs, self.hurst = whole_number("reservoirs", reservoirs, 1, 8), hurst
        self.inflow_vol = inflow_vol and between("inflow_vol", inflow_vol, 0)
        self.price_vol = between("price_vol", price_vol, 0)
        inflow = torch.tensor([1.0] + [0.5] * (reservoirs - 1), dtype=torch.float64)
        turbines = 1.5 + inflow.cumsum(0) - 0.5 * (inflow == 1)
        # A spill can pass all that may arrive, so the limits can always be kept.
        controls = Box([0.0] * 2 * reservoirs, torch.cat([turbines, turbines.cumsum(0)]))
        super().__init__(24.0, steps, reservoirs, 2, 0, controls)
        self.line = math.floor(1.5 * turbines.sum()) / 2
        self.register_buffer("inflow", inflow)
        self.register_buffer("capacity", 2 + 4 * inflow)
        self.register_buffer("price_kernel", self.price_vol * rough_kernel(hurst, steps, 1 / steps) / 24**0.5)
        self.register_buffer("inflow_kernel", inflow_vol * reverting_kernel(1 / 12, steps, step_size(self)))

    def initial_state(self, z: Tensor) -> Tensor:
        return (self.capacity / 2).expand_as(z)

    def price(self, t: Tensor, noise: Tensor) -> Tensor:
        return 50 * (torch.sin(math.pi * t / 12) / 2 + noise).exp()

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        """The price, and the inflows relative to their means."""
        wetness = 2 * convolve(self.inflow_kernel, w[..., 1:]).sigmoid()
        return torch.cat([self.price(t, convolve(self.price_kernel, w[..., :1])), wetness], -1)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        released = a[..., : self.reservoirs] + a[..., self.reservoirs :]
        return self.inflow * s[..., 1:] + pad(released[..., :-1], (1, 0)) - released

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return s[..., 0] * a[..., : self.reservoirs].sum(-1)

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return self.leftover * x.cumsum(-1).sum(-1)

    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        level = x + self.drift(t, x, a, s) * step_size(self)
        power = a[..., : self.reservoirs].sum(-1, keepdim=True)
        return torch.cat([level, self.capacity - level, self.line - power], -1)
