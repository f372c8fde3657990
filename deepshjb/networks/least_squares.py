"""Least squares for weights that are splines in time.

The update, not the weight, is penalised, so the field stays put where there is no data. A quarter of the paths
is held out to choose the penalty and the step. An update that is mostly noise is thereby cut short, and
successive iterations average the noise away.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..team import Team
from .splines import time_blocks

_RIDGES: tuple[float, ...] = (3e-5, 2e-3, 0.1, 5.0)  # from what float32 sums allow, to hardly any update
_BENDING = 30  # the penalty on a smooth head's second differences, against that on its weights
_QUIETEST = 0.03  # of the mean variance: a time with almost no noise must not take all the weight
_CACHE = 2**25  # numbers; more features than this are computed twice instead of kept


class Normal(NamedTuple):
    """Normal equations for the training paths, then the held-out ones."""

    gram: Tensor  # (2, G, U, U), for U = knots·features unknowns
    moment: Tensor  # (2, G, U, O)


def held_out(paths: int) -> slice:
    """The paths that no weight is fitted to."""
    return slice(3 * paths // 4, paths)


def precision(residual: Tensor, weight: Tensor, team: Team) -> Tensor:
    """Weights (N, 1, n) for a residual (N, B, n): times and coordinates with noisy labels count for less."""
    variance = team.mean((residual.square() * weight[..., None]).mean(1, keepdim=True))
    inverse = 1 / (variance + _QUIETEST * variance.mean(0) + 1e-20)
    return inverse / inverse.mean()


def least_squares(
    basis: Tensor,
    features: Callable[[slice], Tensor],
    residual: Tensor,
    weight: Tensor,
    parts: Sequence[int],
    team: Team,
    *,
    smooth: bool = False,
    quick: bool = False,
) -> tuple[Tensor, Tensor]:
    """Fit `residual` (N, G, B, O) with the splines `basis` (N, J): the weights (J, G, F, O), and the fitted values.

    `features` gives (K, G, B, F) for a slice of time; `weight` (N, B) is 0 or 1. The outputs fall into
    consecutive `parts`, each validated alone. With `smooth`, neighbouring features get similar weights.
    With `quick`, fewer penalties are tried.
    """
    knots, (_, groups, _, outputs) = basis.shape[1], residual.shape
    width = features(slice(0, 1)).shape[-1]
    steps, paths = weight.shape
    blocks = list(time_blocks(steps, paths, min(groups * width // 2, 256), weight))
    kept = [features(k) for k in blocks] if weight.numel() * groups * width <= _CACHE else None

    root = precision(residual[..., 0].mT, weight, team).mT[..., None].sqrt()

    gram = weight.new_zeros(2, knots * knots, groups * width * width, dtype=torch.float64)
    moment = weight.new_zeros(2, knots, groups * width * outputs, dtype=torch.float64)
    for i, k in enumerate(blocks):
        phi = (kept[i] if kept else features(k)) * (weight[k, None, :, None] * root[k])
        pairs = (basis[k, :, None] * basis[k, None]).flatten(1)
        for fold, rows in enumerate((slice(held_out(paths).start), held_out(paths))):
            a, b = phi[:, :, rows], residual[k, :, rows] * root[k]
            if knots == 1:  # too wide for a matrix at each time
                a, b = (v.transpose(0, 1).flatten(1, 2)[None] for v in (a, b))
            gram[fold] += pairs[: len(a)].T @ (a.mT @ a).flatten(1)
            moment[fold] += basis[k][: len(a)].T @ (a.mT @ b).flatten(1)
    gram = team.sum(gram).view(2, knots, knots, groups, width, width).permute(0, 3, 1, 4, 2, 5)
    moment = team.sum(moment).view(2, knots, groups, width, outputs).transpose(1, 2)
    normal = Normal(gram.reshape(2, groups, knots * width, knots * width), moment.flatten(2, 3))

    penalty = torch.eye(width, dtype=torch.float64, device=weight.device)
    if smooth:
        bends = penalty.diff(n=2, dim=0)
        penalty = penalty + _BENDING * bends.T @ bends
    update, ridges = torch.zeros_like(normal.moment[0]), _RIDGES[::2] if quick else _RIDGES
    if groups > 1:
        # Coordinates often behave alike: first fit what they share, with all of their data.
        update += _solve(Normal(*(v.sum(1, keepdim=True) for v in normal)), penalty, parts, ridges)
        ridges = _RIDGES[1:2] if quick else ridges
        normal = Normal(normal.gram, normal.moment - normal.gram @ update)
    update += _solve(normal, penalty, parts, ridges)

    update = update.view(groups, knots, width, outputs).transpose(0, 1).to(weight.dtype)
    changes = []
    for i, k in enumerate(blocks):
        changes.append(
            (kept[i] if kept else features(k)) @ (torch.tensordot(basis[k], update, 1) if knots > 1 else update[0])
        )
    return update, torch.cat(changes)


def _solve(normal: Normal, penalty: Tensor, parts: Sequence[int], ridges: Sequence[float]) -> Tensor:
    """The update (G, U, O) that helps most on the held-out paths; zero if none helps."""
    (gram, held_gram), (moment, held_moment) = normal
    power = gram.diagonal(dim1=1, dim2=2).mean(0).view(-1, len(penalty)).mean(1)
    ridge = torch.kron(torch.diag(power.mean().expand_as(power) + 1e-30), penalty)
    best = [torch.zeros_like(part) for part in moment.split(list(parts), -1)]
    best_gain = [moment.new_zeros(()) for _ in parts]
    for strength in ridges:
        factor, failed = torch.linalg.cholesky_ex(gram + strength * ridge)
        half = torch.linalg.solve_triangular(factor, moment, upper=False)
        update = torch.linalg.solve_triangular(factor.mT, half, upper=True)
        update = torch.where(failed[:, None, None] == 0, update, 0)
        columns = (v.split(list(parts), -1) for v in (update, held_moment, held_gram @ update))
        for i, (step, wanted, made) in enumerate(zip(*columns)):
            slope, curve = (step * wanted).sum(), (step * made).sum()
            length = (slope / curve).clamp(0, 1)
            gain = length * (2 * slope - length * curve)
            best[i] = torch.where(gain > best_gain[i], length * step, best[i])
            best_gain[i] = torch.where(gain > best_gain[i], gain, best_gain[i])
    return torch.cat(best, -1)
