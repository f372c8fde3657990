"""Ridge regression, and the linear forecasts that it gives."""

import torch
from torch import Tensor


def solve_ridge(gram: Tensor, moments: Tensor, penalty: Tensor | float) -> Tensor:
    """The weights (..., F, n) from normal equations (..., F, F) and (..., F, n). `penalty` is one number, or (F,)."""
    diagonal = torch.diag_embed(torch.ones_like(gram[..., 0]) * penalty) if gram.shape[-1] else gram
    return torch.linalg.solve_ex(gram + diagonal, moments)[0].nan_to_num(0.0, 0.0, 0.0)


def ridge(design: Tensor, target: Tensor, strength: float) -> Tensor:
    """The weights (..., F, n) of a target (..., B, n) on a design (..., B, F) whose columns have about unit size."""
    gram = (design.mT @ design).double()
    moments = (design.mT @ target.to(design)).double()
    return solve_ridge(gram, moments, strength * design.shape[-2]).to(design.dtype)


def standardisation(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the inverse spread (C,) of rows (B, C). The second is 0 for a column that varies by rounding."""
    if not rows.shape[1]:
        return rows[0], rows[0]
    centre, spread = rows.mean(0), rows.std(0)
    return centre, torch.where(spread > 1e-6 * centre.abs(), 1 / spread, 0)


def linear_forecast(context: Tensor, future: Tensor, strength: float) -> tuple[Tensor, Tensor]:
    """(centre, weights), such that (context − centre)·weights forecasts a `future` (B, n) less its mean."""
    centre, scale = standardisation(context)
    return centre, scale[:, None] * ridge((context - centre) * scale, future - future.mean(0), strength)
