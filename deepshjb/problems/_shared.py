"""Rough processes and argument checks for the gallery."""

import math
from numbers import Real

import torch
from torch import Tensor

from ..errors import ProblemError


def between(name: str, value: float, low: float, high: float = math.inf) -> float:
    """`value`, if it lies strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < value < high:
        raise ProblemError(f"{name} must be a number with {low} < {name} < {high}, found {value!r}")
    return float(value)


def reverting_kernel(speed: float, steps: int, dt: float) -> Tensor:
    """Samples dU = −speed·U dt + dW exactly: (steps,)."""
    size = (-math.expm1(-2 * speed * dt) / (2 * speed * dt)) ** 0.5
    return size * (-speed * dt * torch.arange(steps, dtype=torch.float64)).exp()
