"""The axes in which a problem's coordinates interact least, so that speed does not depend on how they were written."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..controls import Finite
from ..model import News
from .trial import Trial

_MOST_STATES = 128  # the derivatives below take d² numbers at each point
_POINTS = 4  # at which the Jacobians are taken, each of which costs d gradients
_APART = 1e-3  # off the diagonal, a share of the squares below this is rounding
_SIMPLER = 0.5  # other axes must leave less than this share of the interaction

Axes = tuple[tuple[float, ...], ...]


def natural_axes(trial: Trial) -> tuple[Axes, bool]:
    """An orthogonal matrix whose columns are those axes, or () for the given ones; and whether interaction remains.

    A coordinate stands apart if its rewards and its step read only itself, and its own factor, noise and control.
    """
    model, d = trial.model, trial.model.state_dim
    if not 1 < d <= _MOST_STATES:
        return (), False
    try:
        by_state, by_others = _derivatives(trial)
    except RuntimeError:  # coefficients that autograd cannot follow
        return (), False
    by_state, by_others = (
        [v.double().cpu() for v in group if v.isfinite().all() and v.any()] for group in (by_state, by_others)
    )
    lined_up = [v for v in by_others if v.shape[-1] == d]

    def interaction(axes: Tensor) -> float:
        turned = [axes.T @ v @ axes for v in by_state] + [axes.T @ v for v in lined_up]
        return sum(1 - float(v.diagonal(dim1=1, dim2=2).square().sum() / v.square().sum()) for v in turned)

    # A derivative that is the same at every point also tells which way each axis points.
    steady_first = sorted(lined_up, key=lambda v: bool(((v[0] * v[1:]).sum(1) < 0).any()))
    candidates = [_nearest_rotation(v[0]) for v in steady_first]
    candidates += [torch.linalg.eigh(v[0] + v[0].T).eigenvectors for v in by_state]
    best, least = None, interaction(torch.eye(d, dtype=torch.float64))
    for axes in candidates:
        if (found := interaction(axes)) + _APART < _SIMPLER * least:
            best, least = axes, found
    remembered = len(lined_up) < len(by_others) and trial.s.shape[-1] % d + model.common_dim % d > 0
    return () if best is None else tuple(map(tuple, best.tolist())), least > _APART or remembered


def _nearest_rotation(matrix: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(matrix / matrix.norm(dim=0).clamp(min=1e-300))
    return left @ right


@torch.enable_grad()
def _derivatives(trial: Trial) -> tuple[list[Tensor], list[Tensor]]:
    """Of the rewards' gradient and of the step: those in x, each (n, d, d), and those in the rest, each (n, d, ...)."""
    model, d = trial.model, trial.model.state_dim
    t, x, s = trial.points(_POINTS)
    given = [
        x,
        s,
        trial.a0.expand(len(x), -1),
        *(x.new_zeros(len(x), n) for n in (model.common_dim, model.private_dim)),
    ]
    # Each point d times, so that one backward pass gives a whole matrix.
    t = t.repeat_interleave(d, 0)
    x, s, a, dw, private = (v.repeat_interleave(d, 0).requires_grad_() for v in given)
    rows = torch.eye(d, dtype=x.dtype, device=x.device).repeat(_POINTS, 1)

    def matrices(function: Callable[[], Tensor], inputs: list[Tensor]) -> list[Tensor]:
        total = (function() * rows).sum() + 0 * x.sum()
        return [v.view(_POINTS, d, -1) for v in torch.autograd.grad(total, inputs, materialize_grads=True) if v.numel()]

    def slope() -> Tensor:
        rewards = model.running_reward(t, x, a, s) * model.steps + model.terminal_reward(x, s)
        return torch.autograd.grad(rewards.sum() + 0 * x.sum(), x, create_graph=True)[0]

    moved = [dw, private, *[a] * (not isinstance(model.controls, Finite))]
    bend, *by_factors = matrices(slope, [x, s])
    carry, *by_rest = matrices(lambda: model.step(t, x, a, s, News(s, dw, private)), [x, s, *moved])
    carry = carry - rows.view(_POINTS, d, d)
    return [bend, carry * (carry.abs() > trial.rounding)], [*by_factors, *by_rest]
