"""Symmetric block-banded matrices, as splines in time give them. Work grows with the knots, not with their cube.

`bands[o][..., j, :, :, :]` (G, F, F) is the block (j, j+o) for each of G groups; each block is itself symmetric.
Vectors are (..., J, G, F, O).
"""

import torch
from torch import Tensor


def multiply(bands: Tensor, vector: Tensor) -> Tensor:
    """bands (W, J, G, F, F) times a vector."""
    product = bands[0] @ vector
    for offset, band in enumerate(bands[1:], 1):
        product[..., :-offset, :, :, :] += band[:-offset] @ vector[..., offset:, :, :, :]
        product[..., offset:, :, :, :] += band[:-offset] @ vector[..., :-offset, :, :, :]
    return product


def solve(bands: Tensor, ridges: Tensor, vector: Tensor) -> Tensor:
    """The solutions (R, J, G, F, O) with each of the `ridges` (R, F, F) on the diagonal blocks; 0 where one fails."""
    width, knots = bands.shape[:2]
    if width == 1:
        factor, failed = torch.linalg.cholesky_ex(bands[0] + ridges[:, None, None])
        half = torch.linalg.solve_triangular(factor, vector, upper=False)
        found = torch.linalg.solve_triangular(factor.mT, half, upper=True)
        return torch.where(failed[..., None, None] == 0, found, 0)
    # Row j of the upper Cholesky factor: its diagonal block, then the blocks to its right and the eliminated vector.
    size, diagonals, failures = bands.shape[-1], [], []
    rows: list[Tensor] = []
    for j in range(knots):
        row = torch.cat([*bands[:, j], vector[j]], -1).repeat(len(ridges), 1, 1, 1)
        row[..., :size] += ridges[:, None]
        for back in range(1, min(width, j + 1)):
            earlier = rows[j - back][..., (back - 1) * size :]
            taken = earlier[..., :size].mT @ earlier
            row[..., : (width - back) * size] -= taken[..., : (width - back) * size]
            row[..., width * size :] -= taken[..., (width - back) * size :]
        factor, failed = torch.linalg.cholesky_ex(row[..., :size])
        rows.append(torch.linalg.solve_triangular(factor, row[..., size:], upper=False))
        diagonals.append(factor.mT)
        failures.append(failed)
    later: list[Tensor] = []
    for diagonal, row in zip(reversed(diagonals), reversed(rows)):
        rest = row[..., (width - 1) * size :]
        if known := later[: width - 1]:
            rest = rest - row[..., : len(known) * size] @ torch.cat(known, -2)
        later.insert(0, torch.linalg.solve_triangular(diagonal, rest, upper=True))
    return torch.where(torch.stack(failures).sum(0)[:, None, :, None, None] == 0, torch.stack(later, 1), 0)
