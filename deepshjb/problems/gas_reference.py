"""`gas` on a grid in the price and the level."""

import torch
from torch import Tensor

from ..problem import step_size
from ._store import Store
from .gas import Gas


class reference(Store):
    def __init__(self, problem: Gas) -> None:
        dt = step_size(problem)
        cells = problem.capacity / dt
        levels = torch.linspace(0, problem.capacity, (round(cells) if cells % 1 == 0 and cells < 400 else 400) + 1)

        def price(k: int, u: Tensor) -> Tensor:
            return (3 + u - problem.interest * k * dt).exp()

        super().__init__(problem, problem.kernel, price, levels.double(), lambda k: (0, problem.capacity))

    def last(self, x: Tensor, s: Tensor, following: Tensor, chances: Tensor) -> Tensor:
        return self.model.terminal_reward(x, s)
