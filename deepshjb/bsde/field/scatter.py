"""Weights for labels whose noise differs from point to point.

With heavy tails a few points would carry the whole fit. Their weights may depend only on what is known before the
label, or the fit would be biased; so the noise is predicted from the inputs, by a regression with few unknowns.
"""

import torch
from torch import Tensor

from ...team import Team

_WIDEST = 8  # inputs that count one by one; more count through their mean square
_QUIET = 0.03  # of the mean square at a time: residuals below it are all just small


def steadiness(residual: Tensor, inputs: list[Tensor], weight: Tensor, team: Team) -> Tensor:
    """The usual noise over the predicted one, at most 1: (N, B).

    `residual` (N, B, n) and `inputs`, each (N, B, ...), are in standard units; `weight` (N, B) is 0 or 1.
    """

    def centred(values: Tensor) -> Tensor:
        total = team.sum((values * weight[..., None]).sum(1, keepdim=True))
        return values - total / team.sum(weight.sum(1)).clamp(min=1)[:, None, None]

    squares = residual.square().mean(-1, keepdim=True)
    usual = team.mean(torch.where(weight[..., None] > 0, squares, torch.nan).nanmedian(1, keepdim=True).values)
    target = centred((squares + _QUIET * usual.nan_to_num(0.0) + 1e-20).log()) / 2
    columns = []
    for values in inputs:
        if 0 < values.shape[-1] <= _WIDEST:
            columns += [values.asinh(), values.square().add(_QUIET).log()]
        elif values.shape[-1]:
            columns.append(values.square().mean(-1, keepdim=True).add(_QUIET).log())
    phi = (centred(torch.cat(columns, -1).nan_to_num(0.0, 0.0, 0.0)) * weight[..., None]).flatten(0, 1)
    gram, moment = (team.sum((phi.T @ v).double()) for v in (phi, target.nan_to_num(0.0, 0.0, 0.0).flatten(0, 1)))
    ridge = (1e-3 * gram.diagonal().mean() + 1) * torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    excess = (phi @ torch.linalg.solve_ex(gram + ridge, moment)[0].to(phi.dtype)).view_as(weight)
    return (-excess.clamp(min=0)).exp()
