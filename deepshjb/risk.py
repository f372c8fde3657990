"""Risk measures. Each is the best c + E u(R − c) over a threshold c: an optimised certainty equivalent."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from numbers import Real

import torch
from torch import Tensor

from .errors import ProblemError


def _require(name: str, value: object, low: float, high: float) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not (low < float(value) <= high and math.isfinite(value))
    ):
        raise ProblemError(
            f"risk: {name} must be a number above {low}"
            + f" and at most {high}" * (high < math.inf)
            + f", found {value!r}"
        )


@dataclass(frozen=True)
class Risk(ABC):
    """A new measure needs only its concave `utility`. It is `of` the "total" reward, or of the "terminal" one."""

    of: str = field(default="total", kw_only=True)

    def __post_init__(self) -> None:
        if self.of not in ("total", "terminal"):
            raise ProblemError(f'risk: of must be "total" or "terminal", found {self.of!r}')

    @abstractmethod
    def utility(self, surplus: Tensor) -> Tensor:
        """u(R − c), for any shape."""


@dataclass(frozen=True)
class CVaR(Risk):
    """(1 − weight)·the mean + weight·the mean of the worst share `tail` (Rockafellar and Uryasev)."""

    tail: float = 0.05
    weight: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _require("tail", self.tail, 0, 1)
        _require("weight", self.weight, 0, 1)

    def utility(self, surplus: Tensor) -> Tensor:
        return (1 - self.weight) * surplus + self.weight / self.tail * surplus.clamp(max=0)


@dataclass(frozen=True)
class _Averse(Risk):
    aversion: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _require("aversion", self.aversion, 0, math.inf)


@dataclass(frozen=True)
class Entropic(_Averse):
    """−log E exp(−aversion·R) / aversion."""

    def utility(self, surplus: Tensor) -> Tensor:
        loss = -self.aversion * surplus
        # So far below the threshold, it goes on along its tangent, or it would overflow.
        return (1 - torch.exp(loss.clamp(max=20)) * (1 + (loss - 20).relu())) / self.aversion


@dataclass(frozen=True)
class MeanVariance(_Averse):
    """E R − aversion·Var R, as seen from time 0."""

    def utility(self, surplus: Tensor) -> Tensor:
        return surplus - self.aversion * surplus.square()


def best_threshold(risk: Risk, rewards: Tensor) -> float:
    """The c that maximises c + E u(R − c) for the rewards (B,), by ever finer grids."""
    rewards = rewards.double()[rewards.isfinite()]
    low, high = rewards.min(), rewards.max()
    for _ in range(8):
        c = torch.lerp(low, high, torch.linspace(0, 1, 17).to(rewards))
        best = int((c + risk.utility(rewards - c[:, None]).mean(1)).argmax())
        low, high = c[max(best - 1, 0)], c[min(best + 1, 16)]
    return float(c[best])
