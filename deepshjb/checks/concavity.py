"""A spot check of `concave = True`. It can refute the declaration, and never prove it."""

import torch
from torch import Tensor

from ..controls import cover, is_convex
from ..errors import ProblemError
from .trial import Trial, segments


def check_concavity(trial: Trial) -> tuple[bool, bool]:
    """Returns whether the running reward is a function of x plus one of a, and whether it is concave in a."""
    t, _, s = trial.points(2048)
    x, y = segments(trial, len(t))
    # Short segments too: a small dent is invisible from afar.
    y = x + (y - x) * torch.logspace(-1.5, 0.5, len(t), dtype=t.dtype, device=t.device).clamp(max=1)[:, None]
    a, b = cover(trial.model.controls, 2 * len(t), t).chunk(2)
    middle = (x + y) / 2
    ulps = 4 * torch.finfo(x.dtype).eps * torch.maximum(x.abs(), y.abs()) * trial.normal(2, *x.shape).sign()

    def departure(name: str, *terms: tuple[float, Tensor, Tensor], equal: bool = True) -> Tensor:
        """How far (n,) the weighted sum of the coefficient at (x, a) is from zero, or if not `equal`, above it."""
        values = torch.stack([weight * trial.coefficient(name, t, u, c, s) for weight, u, c in terms])
        total, size = values.sum(0), values.abs().sum(0).nan_to_num(0, 0, 0)
        # The points are rounded too, which a steep coefficient magnifies however small its value.
        here = trial.coefficient(name, t, middle, a, s)
        moved = sum((trial.coefficient(name, t, middle + u, a, s) - here).abs() for u in (*ulps, *-ulps))
        rounding = 8 * trial.rounding * (size + size.median(0).values) + moved
        return ((total.abs() if equal else total) - rounding).nan_to_num(0, 0, 0).amax(-1)

    def require(name: str, what: str, excess: Tensor) -> None:
        if (excess > 0).any():
            i = int(excess.argmax())
            raise ProblemError(
                f"{name}: concave = True, so expected it to be {what}, found a departure of {excess[i]:.3g} "
                f"between x = {x[i, :6].tolist()} and {y[i, :6].tolist()}. Remove the declaration."
            )

    in_state = (0.5, x, a), (0.5, y, a), (-1.0, middle, a)
    # A coefficient need not exist between the points of a set with gaps, and the bound does not look there.
    convex = is_convex(trial.model.controls, t)
    in_control = (0.5, x, a), (0.5, x, b if convex else a), (-1.0, x, (a + b) / 2 if convex else a)
    mixed = (1.0, x, a), (1.0, y, b), (-1.0, x, b), (-1.0, y, a)
    step, limits = trial.coefficients[0], ["constraints"] * bool(trial.model.limits)
    for name in trial.coefficients[:-2]:
        require(name, "affine in x", departure(name, *in_state))
    require(step, "affine in a", departure(step, *in_control))
    for name in (step, *limits):
        require(name, "affine in x and a together, with no product of the two", departure(name, *mixed))
    # The bound takes only the tangent of a reward from `transition`, so that must be concave in x and a together.
    separable = not trial.model.pays and not (departure("running_reward", *mixed) > 0).any()
    dent = departure("running_reward", *in_control, equal=False)
    if not convex and trial.model.pays:
        raise ProblemError(
            "transition: with a reward from it, concave = True needs a convex set of controls. Remove the declaration."
        )
    if not convex:
        require("running_reward", "a function of x plus a function of a", departure("running_reward", *mixed))
    if not separable:
        # A product of x and a shows only where the two move in proportion, so try moves of every size in a.
        c = torch.lerp(a, b, trial.normal(len(t), 1).mul(-4).abs().neg().exp())
        jointly = departure("running_reward", (0.5, x, a), (0.5, y, c), (-1.0, middle, (a + c) / 2), equal=False)
        require("running_reward", "concave in x and a together, or a function of x plus a function of a", jointly)
        require("running_reward", "concave in a, as it mixes x and a", dent)
    for name in ("running_reward", "terminal_reward", *limits):
        require(name, "concave in x", departure(name, *in_state, equal=False))
    for name in (*trial.coefficients, *limits):
        _check_tangent(trial, name, t, x, y, a, s)
    return separable, convex and not (dent > 0).any()


def _check_tangent(trial: Trial, name: str, t: Tensor, x: Tensor, y: Tensor, a: Tensor, s: Tensor) -> None:
    """The certificate takes autograd's slope for a tangent, so a detached term would make it wrong."""
    with torch.enable_grad():
        u = torch.zeros_like(t, requires_grad=True)
        value = trial.coefficient(name, t, x + u * (y - x), a, s).sum(-1, keepdim=True)
        (slope,) = torch.autograd.grad((value + 0 * u).sum(), u)
    end = trial.coefficient(name, t, y, a, s)
    size = (end.abs().sum(-1, keepdim=True) + value.abs() + slope.abs()).nan_to_num(0, 0, 0)
    steepness = slope.abs() / (y - x).abs().amax(-1, keepdim=True).clamp(min=1e-30)
    rounding = trial.rounding * x.abs().amax(-1, keepdim=True) * steepness.nan_to_num(0, 0, 0).max()
    if (end.sum(-1, keepdim=True) - value - slope > 1e-3 * (size + size.median()) + rounding).any():
        raise ProblemError(
            f"{name}: concave = True, so expected it to lie below its tangents in x, found that autograd misses "
            "part of its slope. Use torch operations without detach, or remove the declaration."
        )
