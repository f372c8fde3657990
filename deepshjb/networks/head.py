"""Output layers whose weights are splines in time."""

import torch
from torch import Tensor, nn


def time_basis(steps: int, knots: int) -> Tensor:
    """Quadratic B-splines on the grid, summing to one: (steps, at most knots).

    They crowd at both ends, where a terminal reward or a single start makes the solution change fastest.
    """
    if steps <= knots:
        return torch.eye(steps, dtype=torch.float64)
    k = torch.arange(steps, dtype=torch.float64)
    u = k / (steps - 1)
    if knots < 3:
        return torch.stack([1 - u, u], 1) if knots == 2 else torch.ones(steps, 1, dtype=torch.float64)
    start, end = (1 + k).log(), -(steps - k).log()
    u = 0.55 * u + 0.12 * start / start[-1] + 0.33 * (1 - end / end[0])
    distance = (u[:, None] * (knots - 2) - (torch.arange(knots) - 0.5)).abs()
    return torch.where(distance < 0.5, 0.75 - distance**2, (1.5 - distance).clamp(min=0) ** 2 / 2)


class Head(nn.Module):
    """`groups` separate linear maps from features to outputs, each starting at zero."""

    basis: Tensor

    def __init__(self, steps: int, knots: int, groups: int, features: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("basis", time_basis(steps, knots))
        self.weight = nn.Parameter(torch.zeros(self.basis.shape[1], groups, features, outputs))

    def forward(self, k: Tensor | slice) -> Tensor:
        """The weights at steps k: (K, groups, features, outputs)."""
        basis = self.basis[k]
        if len(self.weight) == 1:
            return self.weight.expand(len(basis), -1, -1, -1)
        return (basis @ self.weight.flatten(1)).view(len(basis), *self.weight.shape[1:])
