"""A spot check of `concave = True`. It can refute the declaration, and never prove it."""

import torch
from torch import Tensor

from ..controls import cover
from ..errors import ProblemError
from .contract import COEFFICIENTS
from .reach import segments
from .trial import Trial


def check_concavity(trial: Trial) -> None:
    t, _, s = trial.points(2048)
    x, y = segments(trial, len(t))
    # Short segments too: a small dent is invisible from afar.
    y = x + (y - x) * torch.logspace(-1.5, 0.5, len(t), dtype=t.dtype, device=t.device).clamp(max=1)[:, None]
    a, b = cover(trial.problem.controls, 2 * len(t), t).chunk(2)
    middle, between = (x + y) / 2, (a + b) / 2

    def require(name: str, what: str, *terms: tuple[float, Tensor, Tensor], equal: bool = True) -> None:
        """The weighted sum of the coefficient at (x, a) must be zero, or if not `equal`, at most zero."""
        values = torch.stack([weight * trial.coefficient(name, t, u, c, s) for weight, u, c in terms])
        total, size = values.sum(0), values.abs().sum(0).nan_to_num(0, 0, 0)
        rounding = 8 * trial.rounding * (size + size.median(0).values)
        excess = ((total.abs() if equal else total) - rounding).nan_to_num(0, 0, 0).amax(-1)
        if (excess > 0).any():
            i = int(excess.argmax())
            raise ProblemError(
                f"{name}: concave = True, so expected it to be {what}, found a departure of {excess[i]:.3g} "
                f"between x = {x[i, :6].tolist()} and {y[i, :6].tolist()}. Remove the declaration."
            )

    in_state = (0.5, x, a), (0.5, y, a), (-1.0, middle, a)
    mixed = (1.0, x, a), (1.0, y, b), (-1.0, x, b), (-1.0, y, a)
    require("drift", "affine in x", *in_state)
    require("drift", "affine in a", (0.5, x, a), (0.5, x, b), (-1.0, x, between))
    require("drift", "affine in x and a together, with no product of the two", *mixed)
    require("diffusion", "affine in x", *in_state)
    require("running_reward", "a function of x plus a function of a", *mixed)
    require("running_reward", "concave in x", *in_state, equal=False)
    require("terminal_reward", "concave in x", *in_state, equal=False)
    for name in COEFFICIENTS:
        _check_tangent(trial, name, t, x, y, a, s)


def _check_tangent(trial: Trial, name: str, t: Tensor, x: Tensor, y: Tensor, a: Tensor, s: Tensor) -> None:
    """The certificate takes autograd's slope for a tangent, so a detached term would make it wrong."""
    with torch.enable_grad():
        u = torch.zeros_like(t, requires_grad=True)
        value = trial.coefficient(name, t, x + u * (y - x), a, s).sum(-1, keepdim=True)
        (slope,) = torch.autograd.grad((value + 0 * u).sum(), u)
    end = trial.coefficient(name, t, y, a, s)
    size = (end.abs().sum(-1, keepdim=True) + value.abs() + slope.abs()).nan_to_num(0, 0, 0)
    if (end.sum(-1, keepdim=True) - value - slope > 1e-3 * (size + size.median())).any():
        raise ProblemError(
            f"{name}: concave = True, so expected it to lie below its tangents in x, found that autograd misses "
            "part of its slope. Use torch operations without detach, or remove the declaration."
        )
