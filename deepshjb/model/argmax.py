"""The argmax layer: the control that maximises the Hamiltonian b·p + f over A."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..clock import keep_time
from ..controls import Box, ControlSet, Finite, cover, listed
from ..engine import repeat
from ..exporting import is_exporting
from ..problem import Problem, hamiltonian

Score = Callable[[Tensor], Tensor]  # candidates (n, B, l) -> their Hamiltonians (n, B)
Objective = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]  # (t, x, a, p, s) -> (...)

_BLOCK = 2**21  # numbers in one array of candidates
_SAMPLES, _STARTS, _ASCENT_STEPS = 64, 3, 80  # controls that are tried; the best so many then climb for so long


def numerical_argmax(
    problem: Problem, t: Tensor, x: Tensor, p: Tensor, s: Tensor, controls: ControlSet | None = None
) -> Tensor:
    """Over the problem's own set, or over a part of it: (..., l)."""
    return maximise(partial(hamiltonian, problem), controls or problem.controls, t, x, p, s)


def maximise(objective: Objective, controls: ControlSet, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
    """Enumeration on a finite set, a zooming grid on an interval, multi-start ascent otherwise: (..., l)."""
    if is_exporting() and x.ndim == 2:  # a graph serves every batch size, so it cannot split one
        return _solve(objective, controls, t, x, p, s)
    lead = x.shape[:-1]
    candidates = len(controls.points) if isinstance(controls, Finite) else _SAMPLES
    rows = max(1, _BLOCK // (candidates * max(x.shape[-1], controls.dim))) * (1 if x.is_cpu else 32)
    flat = [v.reshape(lead.numel(), v.shape[-1]).split(rows) for v in (t, x, p, s)]
    return torch.cat([_solve(objective, controls, *block) for block in zip(*flat)]).reshape(*lead, controls.dim)


def _solve(objective: Objective, controls: ControlSet, t: Tensor, x: Tensor, p: Tensor, s: Tensor) -> Tensor:
    def score(a: Tensor) -> Tensor:
        keep_time()
        tn, xn, sn = (v.expand(len(a), -1, -1) for v in (t, x, s))
        return objective(tn, xn, a, p, sn).nan_to_num(-torch.inf, torch.inf, -torch.inf)

    with torch.no_grad():
        if (known := listed(controls)) is not None:
            points = known[:, None].expand(-1, x.shape[0], -1)
            return _pick(points, score(points))
        if isinstance(controls, Box) and controls.dim == 1:
            a, size = _zoom(score, controls, x.shape[0]), controls.high - controls.low
        else:
            points = cover(controls, _SAMPLES, x)
            a = _ascend(score, controls, points, x.shape[0])
            size = points.amax(0) - points.amin(0)
    if torch.is_grad_enabled() and (x.requires_grad or p.requires_grad):
        a = a + _sensitivity(score, controls, a, size)
    return a


def _pick(candidates: Tensor, values: Tensor) -> Tensor:
    """The best of (n, B, l) by (n, B): (B, l)."""
    index = values.max(0).indices
    return candidates.gather(0, index[None, :, None].expand(1, -1, candidates.shape[-1]))[0]


def _zoom(score: Score, box: Box, batch: int) -> Tensor:
    """Search an interval without derivatives, so kinks and jumps do no harm: (B, 1)."""
    low, high = box.low, box.high
    spacing = (high - low) / 32
    coarse = low + spacing * torch.arange(33, dtype=low.dtype, device=low.device)
    # Zero is where fixed costs and dead zones put an isolated maximum.
    points = box.project(torch.cat([low * 0, coarse])[:, None, None]).expand(-1, batch, 1)
    a = _pick(points, score(points))
    offsets = torch.arange(7, dtype=low.dtype, device=low.device)
    offsets = ((offsets + 3) % 7 - 3)[:, None, None]  # the incumbent first, so that it wins ties
    for _ in range(7):
        spacing = spacing / 4
        points = box.project(a + spacing * offsets)
        a = _pick(points, score(points))
    return a


def _ascend(score: Score, controls: ControlSet, points: Tensor, batch: int) -> Tensor:
    """Spectral projected gradient from the best few of `points` (n, l): (B, l)."""
    size = (points.amax(0) - points.amin(0)).clamp(min=1e-30)
    # Only a box keeps its projection when coordinates are rescaled one by one.
    metric = size.square() if isinstance(controls, Box) else size.amax().square()
    points = torch.cat([controls.project(points[:1] * 0), points])
    a = points[score(points[:, None].expand(-1, batch, -1)).topk(_STARTS, dim=0).indices]

    def slope(at: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            at = at.detach().requires_grad_()
            value = score(at)
            gradient = torch.autograd.grad((value + 0 * at.sum(-1)).sum(), at)[0]
        return value.detach()[..., None], gradient.nan_to_num(0.0, 0.0, 0.0)

    value, gradient = slope(a)
    step = 0.1 / (gradient.square() * metric).sum(-1, keepdim=True).sqrt().clamp(min=1e-30)
    eps = torch.finfo(a.dtype).eps

    def climbed(*state: Tensor) -> list[Tensor]:
        a, value, gradient, step, floor, best, best_value = (v.unflatten(0, (_STARTS, -1)) for v in state)
        trial = controls.project(a + step * metric * gradient)
        new_value, new_gradient = slope(trial)
        move = trial - a
        length = (move.square() / metric).sum(-1, keepdim=True)
        bend = -(move * (new_gradient - gradient)).sum(-1, keepdim=True)
        # Spectral steps are fast only if they may dip, so they face a floor that trails the values.
        slack = 8 * eps * value.abs()
        accept = new_value >= floor - slack
        step = torch.where(accept, torch.where(bend > 0, length / bend, 4 * step), step / 4).clamp(max=1e30)
        a = torch.where(accept, trial, a)
        gradient = torch.where(accept, new_gradient, gradient)
        value = torch.where(accept, new_value, value)
        floor = torch.where(floor.isfinite(), floor + 0.3 * (value - floor), value)
        best = torch.where(value >= best_value - slack, a, best)
        done = length <= (8 * eps) ** 2 * (a.square() / metric).sum(-1, keepdim=True) + 1e-17
        found = a, value, gradient, step, floor, best, torch.maximum(value, best_value), ~done[..., 0]
        return [v.flatten(0, 1) for v in found]

    first = [v.flatten(0, 1) for v in (a, value, gradient, step, value, a, value)]
    *_, best, best_value = (v.unflatten(0, (_STARTS, -1)) for v in repeat(climbed, first, _ASCENT_STEPS, _ASCENT_STEPS))
    return _pick(best, best_value[..., 0])


def _sensitivity(score: Score, controls: ControlSet, a: Tensor, size: Tensor) -> Tensor:
    """Zero, with the derivative of the argmax by the implicit function theorem, axis by axis: (B, l).

    It is exact for a separable Hamiltonian inside a box. Elsewhere it changes how fast policy iteration
    converges and not where, since the policy's derivative drops out at the optimum.
    """
    shift = (torch.eye(controls.dim, dtype=a.dtype, device=a.device) * size / 256)[:, None]
    up, down = controls.project(a + shift), controls.project(a - shift)
    values = score(torch.cat([a[None], up, down]))
    centre, (above, below) = values[0], values[1:].chunk(2)
    bend = (2 * centre - above - below).detach()
    free = ((up + down - 2 * a).abs().sum(-1) < 0.1 * (up - down).abs().sum(-1)) & (bend > 0) & bend.isfinite()
    rise = torch.where(free, above - below, 0)
    return (((rise - rise.detach()) / torch.where(free, 4 * bend, 1))[..., None] * (up - down)).sum(0)
