"""Risk measures. Each is the best c + E u(R − c) over a threshold c: an optimised certainty equivalent."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from numbers import Real
from typing import ClassVar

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
    _is_smooth: ClassVar[bool] = False  # whether the utility is known to have no kink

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
    _is_smooth: ClassVar[bool] = True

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


def best_threshold(risk: Risk, rewards: Tensor, weights: Tensor | None = None) -> float:
    """The c that maximises c + E u(R − c), for the finite ones of the rewards (B,) with these weights."""
    return float(best_thresholds(risk, *_finite(rewards, weights)))


def best_thresholds(risk: Risk, rewards: Tensor, weights: Tensor, rounds: int = 10) -> Tensor:
    """The same (..., 1) for each row of rewards (..., B), by ever finer grids. The weights (B,) sum to one."""
    low, high = rewards.amin(-1, keepdim=True), rewards.amax(-1, keepdim=True)
    shares = torch.linspace(0, 1, 17, dtype=rewards.dtype, device=rewards.device)
    at_once = max(1, 2**20 // rewards.numel())  # thresholds, so that the arrays stay in the cache
    for _ in range(rounds):
        c = torch.lerp(low, high, shares)
        worth = [v + risk.utility(rewards[..., None, :] - v[..., None]) @ weights for v in c.split(at_once, -1)]
        best = torch.cat(worth, -1).argmax(-1, keepdim=True)
        low, high = (c.gather(-1, (best + side).clamp(0, 16)) for side in (-1, 1))
    return c.gather(-1, best)


def spread_of(rewards: Tensor, weights: Tensor | None = None) -> float:
    """Their standard deviation."""
    rewards, weights = _finite(rewards, weights)
    return float(((rewards - rewards @ weights).square() @ weights).sqrt()) * bool((rewards != rewards[0]).any())


def _finite(rewards: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """In float64, with weights that sum to one."""
    kept = rewards.isfinite() if rewards.isfinite().any() else slice(None)
    weights = (torch.ones_like(rewards) if weights is None else weights).double()[kept]
    return rewards.double()[kept].nan_to_num(0.0, 0.0, 0.0), weights / weights.sum()
