"""`swing` on a grid in the price and the total."""

import torch
from torch import Tensor

from ..model.noise import Noise
from ..model.rollout import hold
from ._store import Store
from .swing import Swing


class reference(Store):
    def __init__(self, problem: Swing) -> None:
        times = torch.linspace(0, problem.horizon, problem.steps + 1, dtype=torch.float64)
        top = min(problem.most, problem.rate * problem.days)
        spacing = 2 * (problem.days + 1) / problem.steps if problem.least % 2 == top % 2 == 0 else top / 600
        levels = torch.linspace(0, top, min(2000, round(top / spacing)) + 1, dtype=torch.float64)
        self.even = (problem.least + top) / 2 / problem.days

        def price(k: int, u: Tensor) -> Tensor:
            return problem.strike * (u - problem.half_variance(times[k])).exp()

        def room(k: int) -> tuple[float, float]:
            low, high = problem.totals(times[k])
            return float(low), float(high)

        super().__init__(problem, problem.kernel, price, levels, room)

    def simple_rule(self, noise: Noise) -> Tensor:
        return hold(self.model, noise.z.new_tensor([self.even]), noise).total(self.model)
