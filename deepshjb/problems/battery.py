"""A battery that trades on a history of prices, or on an ensemble. Units: hours, MW and currency."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..controls import Box
from ..errors import ProblemError
from ..problem import MAX_STEPS, Problem, scenarios_of, step_size, whole_number
from ..scenarios import Scenarios
from ._shared import between


class Battery(Problem):
    """Charge and discharge, together at most `power`, from empty. It earns price·(efficiency·discharge − charge).

    `data` is a history (rows, k) with one row every `row_hours`, an ensemble (n, past + steps + 1, k), or
    `Scenarios`. Its first column is the price; the policy also reads the others. Each price is seen as its step
    begins, with the `past` rows before and the `known` prices after. Without `data`, the prices are made up. With
    `forever` the battery never stops, and the reward is that of an average hour.
    """

    concave = True
    state_names, control_names = ("stored energy",), ("charge", "discharge")
    time_unit = "hour"

    def __init__(
        self,
        data: Any = None,
        power: float = 1.0,
        capacity: float = 4.0,
        efficiency: float = 0.9,
        row_hours: float = 1.0,
        past: int = 168,
        steps: int = 48,
        known: int = 0,
        forever: bool = False,
    ) -> None:
        self.data, self.past = data, whole_number("past", past, 0, MAX_STEPS)
        self.known, self.forever = whole_number("known", known, 0, MAX_STEPS), forever
        self.power, self.capacity, self.row_hours = (
            between(k, v, 0) for k, v in dict(power=power, capacity=capacity, row_hours=row_hours).items()
        )
        if not 0 < efficiency <= 1:
            raise ProblemError(f"efficiency must be a number with 0 < efficiency <= 1, found {efficiency!r}")
        self.efficiency, steps = efficiency, whole_number("steps", steps, 1, MAX_STEPS)
        if known and (isinstance(data, Scenarios) or np.ndim(data) == 3):
            raise ProblemError("known: it needs a history (rows, k) as data. `Scenarios` say themselves what is known.")
        if isinstance(data, Scenarios):
            scenarios = data
        elif np.ndim(data) == 3:
            scenarios = Scenarios(data, past)
        else:
            scenarios = Scenarios.from_history(
                made_up_prices() if data is None else data, steps, past, known={0: known}
            )
        super().__init__(steps * row_hours, steps, 1, 0, 0, Box([0.0, 0.0], [power, power]), scenarios, forever=forever)

    @cached_property
    def factor_names(self) -> list[str]:
        """Not set at once, since a stored run gives its data their names after the problem is made."""
        data = scenarios_of(self)
        assert data is not None
        return ["price", *(data.names or [f"column {i + 1}" for i in range(data.factors)])[1:]]

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return a[..., :1] - a[..., 1:]

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return s[..., 0] * (self.efficiency * a[..., 1] - a[..., 0])

    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        level = x + self.drift(t, x, a, s) * step_size(self)
        return torch.cat([level, self.capacity - level, self.power - a.sum(-1, keepdim=True)], -1)


def made_up_prices(hours: int = 8760, seed: int = 0) -> np.ndarray:
    """Two peaks a day, a sunny noon of changing strength, cheap weekends, slow weather and rare spikes: (hours, 1)."""
    # NumPy keeps this older generator's numbers fixed, so a stored run finds the same prices again.
    random, t = np.random.RandomState(seed), np.arange(hours)

    def weather(life: float) -> np.ndarray:
        kernel = np.exp(-np.arange(8 * life) / life)
        return np.convolve(random.standard_normal(hours + len(kernel) - 1), kernel / np.linalg.norm(kernel), "valid")

    def bump(hour: float, width: float) -> np.ndarray:
        return np.exp((np.cos((t - hour) * math.pi / 12) - 1) * (12 / math.pi / width) ** 2)

    shape = 25 * bump(8, 1.8) + 45 * bump(19, 2) - 30 * bump(13, 2.5) * (1 + 0.6 * weather(40))
    spikes = np.convolve(random.exponential(70, hours) * (random.uniform(size=hours) < 0.005), [1, 0.6, 0.25])[:hours]
    return (85 + shape - 18 * (t // 24 % 7 >= 5) + 22 * weather(30) + 7 * weather(3) + spikes)[:, None]
