"""Prices for the limits on each path of the certificate, by an interior-point method.

Any prices that are not negative give a valid bound, so this needs only to be roughly right. Each Newton step is a
linear-quadratic control problem, which a Riccati recursion solves.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..clock import is_late, keep_time
from ..controls import Simplex, bounds
from ..engine import Input, Loop, Shared, gradients, in_torch
from ..model import Model, News
from ..model.rollout import Paths

_ITERATIONS = 30  # of the interior-point method; an unfinished solve only loosens the bound
_CENTRING, _INSIDE = 0.12, 0.99  # each step aims at this share of the barrier, and stops this short of the boundary
_MOST_TRACED = 32  # variables: with more, the Riccati recursion's time is in its matrix products
_ROOM = 1e-5  # of a row's size: gives an equality an inside


def pricing_work(model: Model) -> float:
    """Of `solve_paths`, for one path. Each iteration takes a secant along each variable, and one Riccati recursion."""
    size = model.state_dim + model.controls.dim
    return model.steps * (_ITERATIONS * size**2 * (5e-8 + size * 5e-10) if model.limits else 1e-7)


def most_at_once(model: Model) -> int:
    """Paths whose matrices take about half a gigabyte."""
    size = model.state_dim + model.controls.dim
    return max(2, 2**23 // (model.steps * size * (size + model.controls.dim))) if model.limits else 2**20


def solve_paths(
    model: Model, ours: Paths, charge: Callable[[Paths], Tensor], precision: float
) -> tuple[Tensor, Tensor]:
    """Controls (N, B, l) that maximise the reward less an affine `charge`, to a `precision`, and prices (N, B, c)."""
    assert model.limits
    d, (t, x, a, s), (low, high) = model.state_dim, ours.points, bounds(model.controls, ours.a)
    moves = _jacobian(lambda x, a: model.step(t, x, a, s, ours.news), x, a)[1]
    values, rows = _jacobian(lambda x, a: _all_rows(model, t, x, a, s), x, a)
    unit = _units(ours, moves[..., d:].abs().mean((0, 1)), high - low)
    moves, rows = moves * unit / unit[:d, None], rows * unit
    size = rows.norm(dim=-1).mean((0, 1)).clamp(min=1e-30)
    values, rows = values / size + _ROOM, rows / size[:, None]

    with torch.enable_grad():
        own = [ours.x.clone().requires_grad_(), a.clone().requires_grad_()]
        charges = gradients(charge(ours._replace(x=own[0], a=own[1])).sum(), own)

    def slope_at(z: Tensor) -> Tensor:
        """The last time has the final state, and no control."""
        keep_time()
        change = (z * unit).to(x.dtype)
        with torch.enable_grad():
            point = [
                (ours.x + change[..., :d]).requires_grad_(),
                model.controls.project(a + change[:-1, :, d:]).requires_grad_(),
            ]
            earned = ours._replace(x=point[0], a=point[1]).rewards(model).sum()
        by_x, by_a = (slope - fee for slope, fee in zip(gradients(earned, point), charges))
        return torch.cat([by_x, pad(by_a, (0, 0, 0, 0, 0, 1))], -1).nan_to_num(0.0, 0.0, 0.0) * unit

    z = values.new_zeros(len(t) + 1, t.shape[1], len(unit))
    slope = slope_at(z)
    barrier = slope[:-1, :, d:].abs().mean().clamp(min=1e-3 * float(slope.abs().mean()) + 1e-30) / 30
    slack = values.clamp(min=0.3)
    price, width, count = barrier / slack, 0.3, values.shape[0] * values.shape[2]
    for _ in range(_ITERATIONS):
        # Secants, whose width follows the steps, so that a kink looks like the curvature that the step will meet.
        bend = _bends(model, ours, (z * unit).to(x.dtype), (width * unit).to(x.dtype)) * unit / (2 * width)
        target = target = _CENTRING * (price * slack).mean((0, 2), keepdim=True)
        stiffness, missing = price / slack, values + (rows @ z[:-1, ..., None])[..., 0] - slack
        hessian = torch.diag_embed(bend.clamp(min=0) + 1e-9 * barrier)
        hessian[:-1] += rows.mT @ (stiffness[..., None] * rows)
        slope[:-1] += ((target / slack - stiffness * missing)[..., None, :] @ rows)[..., 0, :]
        step = _riccati(model, moves, hessian, slope).nan_to_num(0.0, 0.0, 0.0)
        widening = (rows @ step[:-1, ..., None])[..., 0] + missing
        rise = target / slack - stiffness * widening - price
        primal, dual = (
            _INSIDE / (-dv / v).amax((0, 2), keepdim=True).clamp(min=_INSIDE)
            for v, dv in ((slack, widening), (price, rise))
        )
        z, slack, price = z + primal * step, slack + primal * widening, price + dual * rise
        slope = slope_at(z)
        width = max(float((primal * step).abs().mean()), width / 2, 1e-3)
        if (price * slack).mean() * count < precision or is_late():
            break
    limits = model.limits.values(t[:1], x[:1], a[:1], s[:1]).shape[-1]
    controls = model.controls.project(a + (z[:-1] * unit)[..., d:].to(a.dtype))
    return controls, (price / size)[..., :limits].to(a.dtype).nan_to_num(0.0, 0.0, 0.0).clamp(min=0)


def _bends(model: Model, ours: Paths, change: Tensor, widths: Tensor) -> Tensor:
    """How far the reward's slope in each variable falls across ± its width (d+l,), after a `change` (N+1, B, d+l)."""
    d, a = model.state_dim, pad(ours.a, (0, 0, 0, 0, 0, 1))
    z = torch.cat([ours.x, a], -1) + change
    axes = torch.eye(len(widths)).to(widths)

    def running(z: Tensor, t: Tensor, s: Tensor, *news: Tensor) -> Tensor:
        return model.reward(t, z[:, :d], z[:, d:], s, News(*news))

    def terminal(z: Tensor, s: Tensor) -> Tensor:
        return model.terminal_reward(z[:, :d], s)

    @torch.enable_grad()
    def fall(reward: Callable[..., Tensor], axis: Tensor, width: Tensor, z: Tensor, *rest: Tensor) -> list[Tensor]:
        sides = [
            torch.cat([v[:, :d], model.controls.project(v[:, d:])], 1).requires_grad_()
            for v in (z - axis * width, z + axis * width)
        ]
        slopes = gradients(reward(sides[0], *rest).sum() + reward(sides[1], *rest).sum(), sides)
        left, right = (v.nan_to_num(0.0, 0.0, 0.0) for v in slopes)
        return [((left - right) * axis).sum(-1)]

    found = []
    for reward, points in ((running, (z[:-1], ours.t, ours.s[:-1], *ours.news)), (terminal, (z[-1:], ours.s[-1:]))):
        inputs: list[Input] = [Shared(axes), Shared(widths), *(v.flatten(0, 1)[None] for v in points)]
        found += model.engine.scan(
            Loop(partial(fall, reward), inputs, len(axes)), ("bends", reward.__name__, model.problem, *model.key)
        )
    return torch.cat(found, 1).T.unflatten(0, z.shape[:2])


def _units(ours: Paths, effect: Tensor, width: Tensor) -> Tensor:
    """Of x, then of a: (d+l,). `effect` (d, l) is how far each control moves each state.

    A control that our policy leaves alone, such as a spill, varies only by rounding. Its effect gives its unit.
    """
    by_a = torch.maximum(ours.a.std((0, 1)), 1e-3 * ours.a.abs().mean((0, 1))).double()
    by_x = torch.maximum(ours.x.std((0, 1)), effect @ by_a)
    by_x = by_x.where(by_x > 0, 1)
    by_a = torch.maximum(by_a, torch.minimum((by_x[:, None] / effect).amin(0), width) / 10)
    return torch.cat([by_x, by_a.clamp(min=1e-30)])


def _all_rows(model: Model, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> Tensor:
    """The limits, then the box around the control set."""
    assert model.limits
    low, high = bounds(model.controls, a)
    excess = a.sum(-1, keepdim=True) - 1
    faces = [excess, -excess] if isinstance(model.controls, Simplex) else [high - a]
    return torch.cat([model.limits.values(t, x, a, s), a - low, *faces], -1)


@torch.enable_grad()
def _jacobian(function: Callable[[Tensor, Tensor], Tensor], x: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
    """A pointwise function's values (N, B, n) and derivative (N, B, n, d+l), in float64."""
    z = torch.cat([x, a], -1).requires_grad_()
    values = function(*z.tensor_split([x.shape[-1]], -1)) + 0 * z[..., :1]
    rows = [torch.autograd.grad(column.sum(), z, retain_graph=True)[0] for column in values.unbind(-1)]
    return values.detach().double(), torch.stack(rows, -2).double()


def _riccati(model: Model, moves: Tensor, hessian: Tensor, slope: Tensor) -> Tensor:
    """The z = (x, a) (N+1, B, d+l) that maximises Σ slope·z − z·hessian·z/2, with x_0 = 0 and x_{k+1} = moves_k·z_k."""
    d = moves.shape[-2]
    # With a leading constant 1, one matrix holds both the curvature and the slope.
    forms, moves = pad(hessian, (1, 0, 1, 0)), pad(moves, (1, 0, 1, 0))
    forms[..., 0, 1:] = forms[..., 1:, 0] = -slope
    moves[..., 0, 0] = 1

    def earlier(value: Tensor, form: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
        form = form + move.mT @ value.unflatten(1, (d + 1, -1)) @ move
        cross, own = form[:, d + 1 :, : d + 1], form[:, d + 1 :, d + 1 :]
        gain = -cross / own if own.shape[-1] == 1 else -torch.linalg.solve_ex(own, cross)[0]
        return (form[:, : d + 1, : d + 1] + cross.mT @ gain).flatten(1), gain

    def later(state: Tensor, move: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
        z = torch.cat([state, (gain @ state[..., None])[..., 0]], 1)
        return (move @ z[..., None])[..., 0], z

    def scan(step: Callable, inputs: list[Tensor], start: Tensor, *, backwards: bool) -> list[Tensor]:
        loop = Loop(step, inputs, len(moves), start, backwards)
        return model.engine.scan(loop, ("riccati", backwards)) if slope.shape[-1] <= _MOST_TRACED else in_torch(loop)

    gains = scan(earlier, [forms[:-1], moves], forms[-1, :, : d + 1, : d + 1].flatten(1), backwards=True)[1]
    states, found = scan(later, [moves, gains], moves[0, :, :, 0], backwards=False)
    return torch.cat([found, pad(states[-1:], (0, slope.shape[-1] - d))])[..., 1:]
