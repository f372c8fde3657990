"""Tools for dynamic programming on a uniform grid."""

import numpy as np
import torch
from torch import Tensor


def interpolate(table: Tensor, nodes: Tensor, x: Tensor) -> Tensor:
    """Linear interpolation along the last axis, constant beyond the ends: table (..., n), x (..., q) -> (..., q)."""
    position = ((x - nodes[0]) / (nodes[1] - nodes[0])).clamp(0, len(nodes) - 1)
    cell = position.long().clamp(max=len(nodes) - 2)
    return torch.lerp(table.gather(-1, cell), table.gather(-1, cell + 1), position - cell)


def blur(nodes: Tensor, std: float) -> Tensor:
    """The matrix (n, n) that takes g to E g(x + std·Z) on the nodes, which must be closer than `std`."""
    weights = (-(((nodes[:, None] - nodes) / std) ** 2) / 2).exp()
    return weights / weights.sum(1, keepdim=True)


def normal_quadrature(count: int) -> tuple[Tensor, Tensor]:
    """Gauss-Hermite points and weights for a standard normal, each (count,)."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return torch.from_numpy(points), torch.from_numpy(weights / weights.sum())
