"""A control variate for the reward: what the noise explains beyond the martingale Σ ΔM."""

import torch
from torch import Tensor

from ..model.noise import Noise
from ..numerics.ridge import ridge
from ..numerics.splines import time_basis

_KNOTS = 4  # of each weight's spline in time
_APART = 3  # noises of one kind that get weights of their own; more share them
_PATHS_A_WEIGHT = 16  # with fewer, the fit would add more noise than it takes out


def variate(values: Tensor, martingale: Tensor, noise: Noise, dt: float) -> Tensor:
    """The part (B,) of `values` (B,) that terms with mean zero explain. Its own mean is zero too.

    They are the `martingale` (B,), the start, the increments, and their squares, which a rough factor makes large.
    Each half of the paths gets its weights from the other, so the fit adds no bias.
    """

    if noise.rows.numel() and noise.dw.numel():  # an observed W need not have the model's law
        return torch.zeros_like(martingale)

    def few(terms: Tensor) -> Tensor:
        return terms if terms.shape[-1] <= _APART else terms.sum(-1, keepdim=True)

    common, private = noise.dw, noise.dw_private
    steps = [few(v) for v in (common, private, common.square() - dt, private.square() - dt)]
    steps += [few(common * private)] if common.shape == private.shape else []
    squares = torch.einsum("kj,kbn->bjn", time_basis(len(common), _KNOTS).to(common), torch.cat(steps, -1))
    terms = torch.cat([few(noise.z), few(noise.z.square() - 1), squares.flatten(1)], 1).double()
    terms = torch.cat([martingale[:, None], terms[:, terms.any(0)]], 1)
    if len(terms) < 2 * _PATHS_A_WEIGHT * terms.shape[1] or not (terms.sum() + values.sum()).isfinite():
        return martingale
    halves, weights = (terms / terms.square().mean(0).sqrt().clamp(min=1e-300)).tensor_split(2), []
    for half, target, chance in zip(halves, values[:, None].tensor_split(2), noise.weight()[:, None].tensor_split(2)):
        half, target = (chance * (v - (chance * v).sum(0) / chance.sum()) for v in (half, target))
        weights.append(ridge(half, target, 1e-6)[:, 0])
    return torch.cat([halves[0] @ weights[1], halves[1] @ weights[0]])
