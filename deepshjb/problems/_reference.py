"""What every reference solution offers, and how a policy is measured against one."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..model import Model
from ..model.noise import Noise
from ..model.rollout import Paths, Rule, hold, rollout
from ..problem import Problem, placed


class Truth(NamedTuple):
    """Each (B, ...); None where the reference does not know."""

    control: Tensor
    value: Tensor | None = None
    gradient: Tensor | None = None
    psi: Tensor | None = None


# (k, x (B, d), s (B, k)) -> the truth at step k, on the paths of W that it was made for
Oracle = Callable[[int, Tensor, Tensor], Truth]


def in_float64(noise: Noise) -> Noise:
    return Noise(*(v.cpu().double() for v in noise))


class Reference:
    """A solution found without the solver, in float64 on the CPU."""

    optimum: float | None = None  # J* on the problem's grid, if known

    def __init__(self, problem: Problem) -> None:
        like = torch.empty(0, dtype=torch.float64)
        self.problem = placed(problem, like)
        self.model = Model(self.problem, like)

    def along(self, dw: Tensor) -> Oracle:
        """The solution for the increments dw (N, B, m)."""
        raise NotImplementedError

    def simple_rule(self, noise: Noise) -> Tensor:
        """The reward (B,) that regret is measured against: by default, that of a = 0."""
        return hold(self.model, noise.z.new_zeros(self.model.controls.dim), noise).total(self.model)

    def losses(self, paths: Paths) -> Tensor | None:
        """What each path's controls give away, step by step, if that is known: (B,). Its mean is J* − J.

        This has far less noise than the difference of two rewards.
        """
        return None

    def play(self, noise: Noise) -> Paths:
        """Paths under the reference policy."""
        noise = in_float64(noise)
        oracle = self.along(noise.dw)
        return rollout(
            self.model, noise, self.model.factors(noise), Rule.of(lambda k, t, x, s: oracle(k, x, s).control)
        )
