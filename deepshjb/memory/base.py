"""What all memories share."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..model import Model
from ..model.noise import Stream

Standardise = Callable[[Tensor], Tensor]  # takes the factors (..., k) to the units in which a memory gets them


class Summary(nn.Module):
    """It maps dw (K, B, m) and the series s (past + K + ahead, B, k) to h (K, B, size). Row k reads only the past.

    This class itself remembers nothing, so its policy sees only the present factors.
    """

    size = 0
    of_factors = 0  # how many leading entries are laid out like the factors
    is_forecast = False  # whether its entries are forecasts of the factors

    def fit(self, model: Model, standard: Standardise, stream: Stream) -> None:
        """Once, before the first iteration."""

    def forward(self, dw: Tensor, s: Tensor) -> Tensor:
        return dw[..., :0]

    def at(self, k: Tensor, dw: Tensor, s: Tensor) -> Tensor:
        """h at the step k (1,) only: (1, B, size)."""
        return self(dw, s)[k]


def in_order(past: Tensor, s: Tensor, ahead: int) -> Tensor:
    """The series that a memory reads, from s (K, B, k) and a `Noise.past`."""
    before = past.shape[0] - ahead
    return torch.cat([past[:before], s, past[before:]]) if past.shape[0] else s
