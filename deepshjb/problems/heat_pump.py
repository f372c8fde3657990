"""A heat pump with a tank, on histories of prices and of the demand for heat. Units: hours, kW and €."""

from typing import Any

import numpy as np
import pandas
import torch
from torch import Tensor

from ..controls import Box
from ..errors import ProblemError
from ..frames import is_frame
from ..model import News
from ..problem import Problem
from ..scenarios import Scenarios
from ._shared import between
from .battery import made_up_prices

USUAL_DEMAND = 0.5, 0.4, 0.4, 0.4, 0.5, 1, 3, 4, 3, 1.5, 1, 1, 1.5, 1, 1, 1, 1.5, 2, 3, 3.5, 3, 2, 1, 0.6


class HeatPump(Problem):
    """The pump makes three times its power in heat, and the tank loses 1% an hour.

    `data` (rows, 2) has hourly prices in €/MWh, and the heat that was drawn in the hour before. It begins at midnight.
    The next day's prices are known from noon. Without a second column the demand is made up, and without `data` the
    prices too. Each kWh by which the tank is below its `reserve` costs `discomfort` an hour.
    """

    concave = True
    state_names, control_names, factor_names = ("heat in the tank",), ("power",), ("price", "demand")
    reward_unit, time_unit = "€", "hour"

    def __init__(
        self, data: Any = None, power: float = 2.0, tank: float = 20.0, reserve: float = 4.0, discomfort: float = 0.5
    ) -> None:
        self.data = data
        self.power = between("power", power, 0)
        self.tank = between("tank", tank, 0)
        self.reserve = between("reserve", reserve, 0)
        self.discomfort = between("discomfort", discomfort, 0)
        auction = [23 - hour if hour < 12 else 47 - hour for hour in range(24)]
        history = Scenarios.from_history(_with_demand(data), steps=24, past=168, stride=24, known={0: auction})
        if history.factors != 2:
            raise ProblemError(f"data: expected the price and the demand, found {history.factors} columns")
        super().__init__(24.0, 24, 1, 0, 0, Box([0.0], [power]), history, forever=True)

    def initial_state(self, z: Tensor) -> Tensor:
        return torch.full_like(z, self.tank / 2)

    def transition(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor, news: News) -> Tensor:
        return 0.99 * x + 3 * a - news.s[..., 1:]

    def constraints(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return self.tank - 0.99 * x - 3 * a

    def metrics(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> dict[str, Tensor]:
        cold = self.discomfort * (self.reserve - x[..., 0]).relu()
        return {"electricity, €": s[..., 0] / 1000 * a[..., 0], "discomfort, €": cold, "electricity, kWh": a[..., 0]}

    def running_reward(self, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
        return -(s[..., 0] / 1000 * a[..., 0] + self.discomfort * (self.reserve - x[..., 0]).relu())


def _with_demand(data: Any) -> Any:
    data = made_up_prices() if data is None else data
    if np.ndim(data) > 1 and np.shape(data)[1] > 1:
        return data
    demand = made_up_demand(len(data))
    return pandas.DataFrame(data).assign(demand=demand) if is_frame(data) else np.c_[np.asarray(data), demand]


def made_up_demand(hours: int, seed: int = 0) -> np.ndarray:
    """With a peak in the morning and one in the evening, and lognormal noise: (hours,), from midnight."""
    usual = np.array(USUAL_DEMAND)[(np.arange(hours) - 1) % 24]
    return usual * np.exp(0.5 * np.random.RandomState(seed).standard_normal(hours) - 0.125)
