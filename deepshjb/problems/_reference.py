"""What every reference solution offers, and how a policy is measured against one."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..model import Model
from ..model.noise import Noise
from ..problem import Problem, placed
from ..simulation.rollout import Paths, rollout


class Truth(NamedTuple):
    """Each (B, ...); None where the reference does not know."""

    control: Tensor
    value: Tensor | None = None
    gradient: Tensor | None = None
    psi: Tensor | None = None


# (k, x (B, d), s (B, k)) -> the truth at step k, on the paths of W that it was made for
Oracle = Callable[[int, Tensor, Tensor], Truth]


class Reference:
    """A solution found without the solver, in float64 on the CPU."""

    optimum: float | None = None  # J* on the problem's grid, if known

    def __init__(self, problem: Problem) -> None:
        self.problem = placed(problem, torch.empty(0, dtype=torch.float64))
        self.model = Model(self.problem)

    def along(self, dw: Tensor) -> Oracle:
        """The solution for the increments dw (N, B, m)."""
        raise NotImplementedError

    def play(self, noise: Noise) -> Paths:
        """Paths under the reference policy."""
        noise = Noise(*(v.cpu().double() for v in noise))
        oracle = self.along(noise.dw)
        return rollout(self.model, noise, self.model.factors(noise), lambda k, t, x, s: oracle(k, x, s).control)
