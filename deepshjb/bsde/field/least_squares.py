"""Least squares for weights that are splines in time.

The update, not the weight, is penalised, so the field stays put where there is no data. A quarter of the paths
is held out to choose the penalty and the step. An update that is mostly noise is thereby cut short, and
successive iterations average the noise away.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...clock import keep_time
from ...numerics.splines import overlap, time_blocks
from ...team import Team
from .updates import Normal, Prior, best_update

_LIGHT = 10  # a residual's kurtosis, up to which its size at one time is believed
_BENDING = 30  # the penalty on a smooth head's second differences, against that on its weights
_QUIETEST = 0.03  # of the mean variance: a time with almost no noise must not take all the weight
Features = Callable[[slice], Tensor]  # a slice of time -> (K, G, B, F)

_CACHE = 2**26  # numbers; more features than this are computed twice instead of kept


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
    tiers: Sequence[int] = (),
    smooth: bool = False,
    quick: bool = False,
    trends: bool = True,
) -> tuple[Tensor, Tensor]:
    """Fit `residual` (N, G, B, O) with the splines `basis` (N, J): the weights (J, G, F, O), and the fitted values.

    `weight` is (N, B); for `parts` and `tiers` see `updates`. With `smooth`, neighbouring features get similar weights.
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
    gram = weight.new_zeros(2, pairs.shape[1], groups * width * width)
    moment = weight.new_zeros(2, knots, groups * width * outputs)
    for k in blocks:
        keep_time()
        phi = features(k) * root[k]
        for fold, rows in enumerate((slice(held_out(paths).start), held_out(paths))):
            a, b = phi[:, :, rows], residual[k, :, rows] * root[k, :, rows]
            if knots == 1:  # too wide for a matrix at each time
                a, b = (v.transpose(0, 1).flatten(1, 2)[None] for v in (a, b))
            gram[fold] += pairs[k][: len(a)].T @ (a.mT @ a).flatten(1)
            moment[fold] += basis[k][: len(a)].T @ (a.mT @ b).flatten(1)
    gram, moment = team.sum(gram), team.sum(moment)
    normal = Normal(gram.view(2, -1, knots, groups, width, width), moment.view(2, knots, groups, width, outputs))

    penalty = torch.eye(width, dtype=weight.dtype, device=weight.device)
    if smooth:
        bends = penalty.diff(n=2, dim=0)
        penalty = penalty + _BENDING * bends.T @ bends
    update = best_update(normal, Prior(penalty, tiers or [0] * width, sizes, trends), parts)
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
