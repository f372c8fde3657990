"""Weights that are splines in time."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

_QUADRATIC_FROM = 7  # knots; fewer are better spent on straight pieces


def time_basis(steps: int, knots: int) -> Tensor:
    """Quadratic B-splines on the grid, summing to one: (steps, at most knots).

    They crowd at both ends, where a terminal reward or a single start makes the solution change fastest.
    The last step, which sees G alone, and the first, which users read, each have a function to themselves.
    """
    if steps <= knots:
        return torch.eye(steps, dtype=torch.float64)
    if knots < _QUADRATIC_FROM:
        u = torch.linspace(0, knots - 1, steps, dtype=torch.float64)
        return (1 - (u[:, None] - torch.arange(knots)).abs()).clamp(min=0)
    k = torch.arange(steps - 2, dtype=torch.float64)
    start, end = (1 + k).log(), (steps - 2 - k).log()
    u = 0.55 * k / k[-1] + 0.15 * start / start[-1] + 0.3 * (1 - end / end[0])
    distance = (u[:, None] * (knots - 4) - (torch.arange(knots - 2) - 0.5)).abs()
    splines = torch.where(distance < 0.5, 0.75 - distance**2, (1.5 - distance).clamp(min=0) ** 2 / 2)
    return torch.block_diag(splines.new_ones(1, 1), splines, splines.new_ones(1, 1))


def overlap(basis: Tensor) -> int:
    """How many functions of a `time_basis` can be non-zero at one time."""
    steps, knots = basis.shape
    return 1 if knots in (1, steps) else 2 if knots < _QUADRATIC_FROM else 3


def time_blocks(steps: int, paths: int, width: int, like: Tensor) -> Iterator[slice]:
    """Slices of time whose arrays of `width` numbers a point stay in a CPU's cache."""
    length = max(1, (2**20 if like.is_cpu else 2**27) // (paths * max(width, 16)))
    return (slice(k, min(k + length, steps)) for k in range(0, steps, length))


class TimeWeights(nn.Module):
    """`groups` separate linear maps from features to outputs, each starting at zero."""

    basis: Tensor

    def __init__(self, steps: int, knots: int, groups: int, features: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("basis", time_basis(steps, knots))
        self.weight = nn.Parameter(torch.zeros(self.basis.shape[1], groups, features, outputs))

    def forward(self, k: Tensor | slice) -> Tensor:
        """The weights at steps k: (K, groups, features, outputs), with K = 1 if they are constant."""
        if len(self.weight) == 1:
            return self.weight
        basis = self.basis[k]
        return (basis @ self.weight.flatten(1)).view(len(basis), *self.weight.shape[1:])
