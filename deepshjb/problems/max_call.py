"""A Bermudan call on the best of several assets, as in Becker, Cheridito and Jentzen."""

import math

import torch
from torch import Tensor

from ..problem import Problem, whole_number
from ._shared import between


class MaxCall(Problem):
    """Independent assets start at `spot`, with the volatility 0.2 and the dividend 0.1. Interest is 0.05.

    The strike is 100, and the call can be exercised at the `steps` + 1 dates of three years.
    """

    def __init__(self, assets: int = 5, spot: float = 100.0, steps: int = 9) -> None:
        self.assets = whole_number("assets", assets, 1, 1000)
        self.spot = between("spot", spot, 0)
        super().__init__(3.0, steps, 0, assets, 0, None, stopping=True)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return self.spot * torch.exp(0.2 * w - 0.07 * t)

    def stopping_reward(self, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        return torch.exp(-0.05 * t[..., 0]) * (s.amax(-1) - 100).relu()

    def terminal_reward(self, x: Tensor, s: Tensor) -> Tensor:
        return math.exp(-0.15) * (s.amax(-1) - 100).relu()
