"""The stochastic growth model of Brock and Mirman, as Aruoba and Fernández-Villaverde set it. A step is a period."""

import torch
from torch import Tensor

from .. import drivers
from ..controls import Box
from ..model import News
from ..problem import Problem
from ._shared import between


class Growth(Problem):
    """Output is z·k^`elasticity`. The share that is saved is the next capital k, and the rest earns its logarithm.

    The factor log z is an autoregression.
    """

    state_names, control_names, factor_names = ("capital",), ("share saved",), ("log productivity",)

    def __init__(
        self, elasticity: float = 1 / 3, persistence: float = 0.95, volatility: float = 0.02, discount: float = 0.95
    ) -> None:
        self.elasticity = between("elasticity", elasticity, 0, 1)
        self.persistence = between("persistence", persistence, -1, 1)
        self.volatility, self.discount = between("volatility", volatility, 0), discount
        super().__init__(1.0, 1, 1, 1, 0, Box([0.01], [0.99]), discount=discount, forever=True)

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.full_like(z, 0.1)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return self.volatility * drivers.autoregression(t, w, self.persistence)

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        return a * s.exp() * x**self.elasticity

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return ((1 - a).log() + s + self.elasticity * x.log())[..., 0]
