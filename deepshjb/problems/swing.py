"""A swing contract, as in Lemaire, Pagès and Yeo (arXiv:2306.03822). Time is in days."""

import torch
from torch import Tensor

from ..controls import Box
from ..drivers import convolve
from ..errors import ProblemError
from ..problem import MAX_STEPS, Problem, step_size, whole_number
from ._shared import between, reverting_kernel


class Swing(Problem):
    """On days 1 to `days`, see S and buy up to 6 at the strike 20. The total X must end in [least, most].

    S = 20·exp(U − Var(U)/2), with dU = −4U dt + 0.7 dW in years. By default there is one step a day.
    """

    concave = True
    rate, strike, speed, volatility = 6.0, 20.0, 4 / 365, 0.7 / 365**0.5
    kernel: Tensor

    def __init__(self, days: int = 31, least: float = 140.0, most: float = 200.0, steps: int | None = None) -> None:
        self.days = whole_number("days", days, 1, MAX_STEPS - 1)
        self.least = least
        self.most = between("most", most, 0)
        if not 0 <= least <= min(most, self.rate * days):
            raise ProblemError(f"least must lie between 0 and {min(most, self.rate * days):g}, found {least}")
        super().__init__(days + 1, days + 1 if steps is None else steps, 1, 1, 0, Box([0.0], [self.rate]))
        if self.steps % (days + 1):
            raise ProblemError(f"steps must be a multiple of days + 1 = {days + 1}, found {steps}")
        self.register_buffer("kernel", self.volatility * reverting_kernel(self.speed, self.steps, step_size(self)))

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def half_variance(self, t: Tensor) -> Tensor:
        return -(self.volatility**2) * torch.expm1(-2 * self.speed * t) / (4 * self.speed)

    def factors(self, t: Tensor, w: Tensor) -> Tensor:
        return self.strike * (convolve(self.kernel, w) - self.half_variance(t)).exp()

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return a

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return (a * (s - self.strike))[..., 0]

    def totals(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The totals at time t from which the contract can still be kept. Nothing is bought before day 1."""
        floor = self.least - self.rate * (self.horizon - t.clamp(min=1))
        return floor, (self.rate * (t - 1)).clamp(0, self.most)

    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        total = x + a * step_size(self)
        floor, ceiling = self.totals(t + step_size(self))
        return torch.cat([total - floor, ceiling - total], -1)
