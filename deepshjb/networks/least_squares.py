"""Least squares for weights that are splines in time.

The update, not the weight, is penalised, so the field stays put where there is no data. A quarter of the paths
is held out to choose the penalty and the step. An update that is mostly noise is thereby cut short, and
successive iterations average the noise away.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..team import Team
from . import banded
from .splines import overlap, time_blocks

# A ridge, from what float32 sums allow to hardly any update, and a stiffness in time. A quick fit tries the first two.
Penalties = Sequence[tuple[float, float]]
_PENALTIES: Penalties = ((3e-5, 0.0), (3e-3, 10.0), (1e-3, 0.2), (0.1, 3.0), (5.0, 0.0))
_QUICK = 2
_SIZED: Penalties = ((1e-3, 0.01), (0.1, 0.3))  # in units of each knot's own size; see `_sizes`
_MARGIN = 1.3  # by which those must win, since they also follow noise more readily
_LIGHT = 10  # a residual's kurtosis, up to which its size at one time is believed
_BENDING = 30  # the penalty on a smooth head's second differences, against that on its weights
_QUIETEST = 0.03  # of the mean variance: a time with almost no noise must not take all the weight
Features = Callable[[slice], Tensor]  # a slice of time -> (K, G, B, F)

_CACHE = 2**26  # numbers; more features than this are computed twice instead of kept


class Normal(NamedTuple):
    """Normal equations for the training paths, then the held-out ones."""

    gram: Tensor  # (2, bands, J, G, F, F): see `banded`
    moment: Tensor  # (2, J, G, F, O)


def remembered(features: Features, points: int) -> Features:
    """The same function, which keeps its results if those for all `points` fit in memory."""
    kept: dict[tuple[int, int], Tensor] = {}

    def recall(k: slice) -> Tensor:
        found = kept[k.start, k.stop] if (k.start, k.stop) in kept else features(k)
        if points * found.shape[1] * found.shape[3] <= _CACHE:
            kept[k.start, k.stop] = found
        return found

    return recall


def held_out(paths: int) -> slice:
    """The paths that no weight is fitted to."""
    return slice(3 * paths // 4, paths)


def precision(residual: Tensor, weight: Tensor, team: Team) -> Tensor:
    """Weights (N, 1, n) for a weighted residual (N, B, n): times and coordinates with noisy labels count for less."""
    variance = team.mean((residual.square() * weight).mean(1, keepdim=True))
    inverse = 1 / (variance + _QUIETEST * variance.mean(0) + 1e-20)
    return inverse / inverse.mean()


def least_squares(
    basis: Tensor,
    features: Features,
    residual: Tensor,
    weight: Tensor,
    parts: Sequence[int],
    team: Team,
    *,
    smooth: bool = False,
    quick: bool = False,
) -> tuple[Tensor, Tensor]:
    """Fit `residual` (N, G, B, O) with the splines `basis` (N, J): the weights (J, G, F, O), and the fitted values.

    `weight` is (N, B). The outputs fall into
    consecutive `parts`, each validated alone. With `smooth`, neighbouring features get similar weights.
    With `quick`, fewer penalties are tried.
    """
    knots, (_, groups, _, outputs) = basis.shape[1], residual.shape
    width = features(slice(0, 1)).shape[-1]
    steps, paths = weight.shape
    blocks = list(time_blocks(steps, paths, min(groups * width // 2, 256), weight))

    trust = precision(residual[..., 0].mT, weight[..., None], team).mT
    root = (trust * weight[:, None]).sqrt()[..., None]
    sizes = None if quick else _sizes(basis, residual[..., 0].square() * weight[:, None], trust[..., 0], team)

    pairs = torch.cat([basis * pad(basis[:, offset:], (0, offset)) for offset in range(overlap(basis))], 1)
    gram = weight.new_zeros(2, pairs.shape[1], groups * width * width, dtype=torch.float64)
    moment = weight.new_zeros(2, knots, groups * width * outputs, dtype=torch.float64)
    for k in blocks:
        phi = features(k) * root[k]
        for fold, rows in enumerate((slice(held_out(paths).start), held_out(paths))):
            a, b = phi[:, :, rows], residual[k, :, rows] * root[k, :, rows]
            if knots == 1:  # too wide for a matrix at each time
                a, b = (v.transpose(0, 1).flatten(1, 2)[None] for v in (a, b))
            gram[fold] += pairs[k][: len(a)].T @ (a.mT @ a).flatten(1)
            moment[fold] += basis[k][: len(a)].T @ (a.mT @ b).flatten(1)
    gram, moment = team.sum(gram), team.sum(moment)
    normal = Normal(gram.view(2, -1, knots, groups, width, width), moment.view(2, knots, groups, width, outputs))

    penalty = torch.eye(width, dtype=torch.float64, device=weight.device)
    if smooth:
        bends = penalty.diff(n=2, dim=0)
        penalty = penalty + _BENDING * bends.T @ bends
    update, ridges = torch.zeros_like(normal.moment[0]), _PENALTIES[:_QUICK] if quick else _PENALTIES
    if groups > 1:
        # Coordinates often behave alike: first fit what they share, with all of their data.
        update += _solve(
            Normal(*(v.sum(-3, keepdim=True) for v in normal)),
            sizes,
            penalty,
            parts,
            ridges,
        )
        ridges = _PENALTIES[1:2] if quick else ridges
        normal = Normal(normal.gram, normal.moment - torch.stack([banded.multiply(g, update) for g in normal.gram]))
    update += _solve(normal, sizes, penalty, parts, ridges)

    update = update.to(weight.dtype)
    changes = []
    for k in blocks:
        changes.append(features(k) @ (torch.tensordot(basis[k], update, 1) if knots > 1 else update[0]))
    return update, torch.cat(changes)


def _sizes(basis: Tensor, squares: Tensor, trust: Tensor, team: Team) -> Tensor:
    """How large an update each knot and group may need (J, G), from the residual's squares (N, G, B) and `precision`.

    A time with a large residual counts for less, yet may need a large update, as a short layer before T does.
    With heavy tails a large residual is only an outlier.
    """
    squares = squares.double()
    kurtosis = (team.mean(squares.square().mean(-1)) / team.mean(squares.mean(-1)).square()).nan_to_num(1.0)
    means = (basis / basis.sum(0)).T.double()
    belief = (_LIGHT / (means @ kurtosis)).clamp(max=1).square()
    return (means @ trust.double()) ** (-belief / 2)


def _candidates(gram: Tensor, moment: Tensor, penalty: Tensor, ridges: Penalties) -> Tensor:
    power = gram[0].diagonal(dim1=-2, dim2=-1).mean() + 1e-30
    stiffness = torch.stack([power.new_full((), value) for _, value in ridges])
    return banded.solve(gram, torch.stack([ridge * power * penalty for ridge, _ in ridges]), stiffness, moment)


def _solve(normal: Normal, sizes: Tensor | None, penalty: Tensor, parts: Sequence[int], ridges: Penalties) -> Tensor:
    """The update (J, G, F, O) that helps most on the held-out paths; zero if none helps."""
    (gram, held_gram), (moment, held_moment) = normal
    updates = _candidates(gram, moment, penalty, ridges)
    if sizes is not None:
        unit = (sizes if gram.shape[2] > 1 else sizes.mean(1, keepdim=True))[..., None, None]
        pairs = torch.stack([unit * unit.roll(-offset, 0) for offset in range(len(gram))])
        updates = torch.cat([updates, _candidates(gram * pairs, moment * unit, penalty, _SIZED) * unit])
    slopes, curves = ((updates * v).sum((1, 2, 3)) for v in (held_moment, banded.multiply(held_gram, updates)))
    best = []
    for step, slope, curve in zip(*(v.split(list(parts), -1) for v in (updates, slopes, curves))):
        slope, curve = slope.sum(-1), curve.sum(-1)
        length = (slope / curve).clamp(0, 1).nan_to_num(0.0)
        gains = (length * (2 * slope - length * curve)).nan_to_num(0.0)
        gains[len(ridges) :] /= _MARGIN
        winner = gains.argmax(keepdim=True)
        best.append((length[winner] * step[winner][0]).nan_to_num(0.0, 0.0, 0.0))
    return torch.cat(best, -1)
