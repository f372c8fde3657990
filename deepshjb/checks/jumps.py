"""Find where automatic differentiation misses part of a change: a jump, or code that it cannot see through."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..controls import ControlSet, cover
from ..errors import ProblemError
from ..problem import grid
from .trial import Trial, segments

_HALVINGS = 9  # of a segment: a smooth change shrinks 512 times by then, and a jump stays


def _misses(trial: Trial, function: Callable[[Tensor], Tensor], start: Tensor, end: Tensor) -> bool:
    """Whether a function (n, ...) -> (n,) changes along some segment by more than its derivative explains.

    Each segment is halved towards the larger unexplained change. A kink's share fades; a jump's stays.
    """
    direction = end - start

    def probe(u: Tensor) -> Tensor:
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            value = function(start + u.view(-1, *[1] * (start.ndim - 1)) * direction)
            (slope,) = torch.autograd.grad((value + 0 * u).sum(), u)
        return torch.stack([u, value, slope]).detach()

    def unexplained(left: Tensor, right: Tensor) -> Tensor:
        change = right - left
        return (change[1] - change[0] * (left[2] + right[2]) / 2).abs().nan_to_num(0, 0, 0)

    try:
        left, right = probe(start.new_zeros(len(start))), probe(start.new_ones(len(start)))
    except (RuntimeError, ProblemError):  # such as a detour through numpy
        return True
    sizes = torch.maximum(left[1].abs(), right[1].abs()).nan_to_num(0, 0, 0)
    rounding = trial.rounding * (sizes + sizes.median())
    for _ in range(_HALVINGS):
        if (unexplained(left, right) <= rounding).all():
            return False
        middle = probe((left[0] + right[0]) / 2)
        first = unexplained(left, middle) > unexplained(middle, right)
        left = torch.where(first, left, middle)
        right = torch.where(first, middle, right)
    explicable = (right[0] - left[0]) * torch.maximum(left[2].abs(), right[2].abs())
    return bool((unexplained(left, right) > 3 * explicable + rounding).sum() >= 2)


def _mixed(outputs: Tensor) -> Tensor:
    """(n, outputs) -> (n,). A plain sum would cancel a flow from one state to another, and leave only its rounding."""
    return outputs @ torch.linspace(1, 2, outputs.shape[1], dtype=outputs.dtype, device=outputs.device)


def jumps_in_state(trial: Trial) -> tuple[str, ...]:
    """The coefficients that jump in x."""
    t, _, s = trial.points(256)
    start, end = segments(trial, len(t))
    a = cover(trial.model.controls, len(t), t)

    def along(name: str, x: Tensor) -> Tensor:
        return _mixed(trial.coefficient(name, t, x, a, s))

    return tuple(name for name in trial.coefficients if _misses(trial, partial(along, name), start, end))


def jumps_in_factors(trial: Trial) -> bool:
    """As functions of W."""
    if not trial.w.numel() or not trial.s.numel():
        return False
    times = grid(trial.problem, trial.w)
    weights = trial.normal(*trial.s.shape[::2])
    weights = weights / trial.s.flatten(0, 1).std(0).clamp(min=1e-30) * (trial.s.std(1) > 0)
    return _misses(
        trial, lambda w: (trial.problem.factors(times, w) * weights).sum((1, 2)), trial.w, trial.w.roll(1, 0)
    )


def jumps_in_noise(trial: Trial) -> bool:
    """Whether the factors jump in W, or a coefficient jumps in the factors."""
    if not trial.w.numel() or not trial.s.numel():
        return False
    if jumps_in_factors(trial):
        return True
    t, x, s = trial.points(256)
    a = cover(trial.model.controls, len(t), t)

    def along(name: str, factors: Tensor) -> Tensor:
        return _mixed(trial.coefficient(name, t, x, a, factors))

    return any(_misses(trial, partial(along, name), s, s.roll(1, 0)) for name in trial.coefficients)


def jumps_in_control(trial: Trial, controls: ControlSet) -> bool:
    """Whether the slope in a misses a change of the step or the reward: inside the set, or at 0 as for a fixed cost."""
    t, x, s = trial.points(64)
    start, end = cover(controls, 2 * len(t), t).chunk(2)
    inner = (torch.lerp(start, end, 0.05), torch.lerp(start, end, 0.95))
    zero = controls.project(0 * end)

    def jumps(name: str) -> bool:
        def along(a: Tensor) -> Tensor:
            return _mixed(trial.coefficient(name, t, x, a, s))

        # 0 itself may be singular, as for a root; there a jump stays when it is approached.
        return _misses(trial, along, *inner) or (_misses(trial, along, start, zero) and _stays(along, start, zero))

    return any(map(jumps, (trial.coefficients[0], "running_reward")))


def _stays(function: Callable[[Tensor], Tensor], start: Tensor, end: Tensor) -> bool:
    """Whether the largest rise over a piece of a segment survives 20 halvings, on more than one segment."""
    left, right = start, end
    for halving in range(20):
        middle = (left + right) / 2
        low, mid, high = (function(a) for a in (left, middle, right))
        if halving == 10:
            earlier = (high - low).abs()
        first = ((mid - low).abs() > (high - mid).abs())[:, None]
        left = torch.where(first, left, middle)
        right = torch.where(first, middle, right)
    rise = (high - low).abs()
    return bool(((rise > earlier / 2) & rise.isfinite() & (rise > 1e-5 * high.abs())).sum() >= 2)
