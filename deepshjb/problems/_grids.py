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


def autoregression(kernel: Tensor, dt: float, count: int) -> tuple[Tensor, Tensor]:
    """Nodes (count,) for U = Σ kernel·ΔW with a geometric kernel (N,), and the chances (count, count) of one step."""
    keep, std = kernel[1] / kernel[0] if len(kernel) > 1 else 1.0, kernel[0] * dt**0.5
    nodes = 5.5 * (kernel.square().sum() * dt).sqrt() * torch.linspace(-1, 1, count, dtype=torch.float64)
    return nodes, (-(((keep * nodes[:, None] - nodes) / std) ** 2) / 2).softmax(1)


def bilinear(table: Tensor, rows: Tensor, columns: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """A table on the uniform nodes `rows` × `columns`, at the points u and v (B,), constant beyond the ends."""
    points = torch.stack(
        [2 * (w - nodes[0]) / (nodes[-1] - nodes[0]) - 1 for w, nodes in ((v, columns), (u, rows))], -1
    )
    return torch.nn.functional.grid_sample(table[None, None].to(u), points[None, None], "bilinear", "border", True)[
        0, 0, 0
    ]
