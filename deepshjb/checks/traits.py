"""Traits of the rewards and the step that change how it is best solved."""

import torch
from torch import Tensor

from ..controls import Box, Finite, cover
from ..problem import hamiltonian
from .contract import costates
from .trial import Trial, segments

_MOST_AXES = 16  # that are tried for a power law
_STIFF, _LOCAL = 0.25, 0.3  # the next reward's curvature in a over this one's, across this share of the states' spread
_FEW_CONTROLS = 4  # with more, the paper's step learns faster even at walls, as its coordinates share weights
_LEAST_POWER, _POWER_SPREAD = 0.1, 0.4  # a weaker law is as good as linear; one that varies more is none


def switches(trial: Trial) -> bool:
    """Whether the argmax has no usable derivative in p. Halving a segment shrinks a ramp's rise, but not a jump's."""
    problem = trial.problem
    if isinstance(problem.controls, Finite) or not trial.model.is_classical:
        return True
    t, x, s = trial.points(32)
    ends = [costates(trial, t, x, s) for _ in range(2)]
    try:
        with torch.enable_grad():
            p = ends[0].clone().requires_grad_()
            hamiltonian(problem, t, x, trial.model.best_control(t, x, p, s), p, s)
    except RuntimeError:  # such as a detour through numpy
        return True
    left, right = (torch.cat([p, trial.model.best_control(t, x, p, s)], -1) for p in ends)

    def rise(u: Tensor, v: Tensor) -> Tensor:
        return (u - v)[:, x.shape[-1] :].abs().sum(-1, keepdim=True)

    whole = rise(left, right)
    for _ in range(14):
        p = ((left + right) / 2)[:, : x.shape[-1]]
        middle = torch.cat([p, trial.model.best_control(t, x, p, s)], -1)
        first = rise(left, middle) > rise(middle, right)
        left = torch.where(first, left, middle)
        right = torch.where(first, middle, right)
        if (rise(left, right) > 0.1 * whole + 1e-3 * whole.max()).sum() < 2:
            return False
    return True


def elasticities(trial: Trial) -> Tensor:
    """For each coordinate (d,), the e < 0 with marginal reward ∝ x^e, as for the utility of wealth; else 0.

    Such a state spans orders of magnitude, and its p is far easier to learn relative to that power law.
    """
    t, x, s = trial.points(64)
    a, found = trial.a[0, :1].expand(len(x), -1), torch.zeros_like(x[0])

    def reward(y: Tensor) -> Tensor:
        running, terminal = (trial.coefficient(name, t, y, a, s) for name in ("running_reward", "terminal_reward"))
        return running * trial.problem.horizon + terminal

    for i in (trial.x > 0).all(0).all(0).nonzero()[:_MOST_AXES, 0].tolist():
        factor = torch.ones_like(found)
        factor[i] = 2
        rises = torch.cat([reward(x * factor**power) for power in (-2, -1, 0, 1)], 1).diff(dim=1)
        slopes = (rises[:, 1:] / rises[:, :-1]).log2().flatten() - 1
        if slopes.isfinite().all() and slopes.max() < -_LEAST_POWER and slopes.std() < _POWER_SPREAD:
            found[i] = slopes.median().clamp(min=-8)
    return found


def kinks(trial: Trial) -> tuple[int, ...]:
    """The controls in which the step or the reward bends sharply at 0, inside a `Box`: a spread, or a loss."""
    controls = trial.model.controls
    if not isinstance(controls, Box):
        return ()
    t, x, s = trial.points(32)
    room = torch.minimum(-controls.low, controls.high).clamp(min=0)
    a = torch.where(room > 0, 0, cover(controls, len(t), t))
    found = torch.zeros_like(room, dtype=torch.bool)
    for name in (trial.coefficients[0], "running_reward"):
        bends = []
        for share in (1e-10, 1e-12):  # a smooth bend shrinks with the gap, and a kink does not
            with torch.enable_grad():
                sides = [(a + sign * share * room).requires_grad_() for sign in (1, -1)]
                total = [trial.coefficient(name, t, x, side, s).sum() + 0 * side.sum() for side in sides]
                right, left = torch.autograd.grad(total, sides)
            bends.append((right - left).abs())
        found |= ((bends[1] > bends[0] / 2) & (bends[1] > trial.rounding * right.abs())).any(0)
    return tuple(found.nonzero()[:, 0].tolist())


def power_laws(trial: Trial) -> tuple[int, ...]:
    """The controls whose marginal reward grows like a power as they fall to 0, as that of consumption does."""
    controls, found = trial.model.controls, []
    if not isinstance(controls, Box):
        return ()
    t, x, s = trial.points(16)
    for i in ((controls.low >= 0) & (controls.high > 0)).nonzero()[:_MOST_AXES, 0].tolist():
        low, high = float(controls.low[i]), float(controls.high[i])
        a, first = ((controls.low + controls.high) / 2).repeat(4, len(t), 1), low or 1e-6 * high
        a[..., i] = first * min(2.0, (high / first) ** (1 / 3)) ** torch.arange(4.0, device=a.device)[:, None]
        values = torch.cat([trial.coefficient("running_reward", t, x, one, s) for one in a], 1)
        slopes = values.diff(dim=1) / a[..., i].T.diff(dim=1)
        powers = (slopes[:, 1:] / slopes[:, :-1]).log() / (a[1, 0, i] / a[0, 0, i]).log()
        if (slopes > 0).all() and powers.max() < -_LEAST_POWER and powers.std() < _POWER_SPREAD:
            found.append(i)
    return tuple(found)


def has_hills(trial: Trial) -> bool:
    """Whether a reward has a valley between two states in reach, so that a policy must choose a side."""
    t, _, s = trial.points(256)
    (x, y), a = segments(trial, len(t)), trial.a0.expand(len(t), -1)
    for name in ("running_reward", "terminal_reward"):
        left, middle, right = (trial.coefficient(name, t, point, a, s) for point in (x, (x + y) / 2, y))
        if (torch.minimum(left, right) - middle > 8 * trial.rounding * middle.abs().median()).sum() > 2:
            return True
    return False


def has_walls(trial: Trial) -> bool:
    """Whether a step is stiff at some states and slack at others, as under a soft limit. No one damping suits both."""
    model = trial.model
    if not model.is_classical or isinstance(model.controls, Finite) or model.controls.dim > _FEW_CONTROLS:
        return False
    t, _, s = trial.points(128)
    ends, a0 = segments(trial, len(t)), trial.a0.expand(len(t), -1)
    push = cover(model.controls, len(t), t) - a0
    move = (model.drift(t, ends[0], a0 + push, s) - model.drift(t, ends[0], a0, s)) * model.dt
    push = push * (_LOCAL * ends[0].std(0) / move.abs()).nan_to_num(1.0).amin(-1, keepdim=True).clamp(max=1)
    controls, stiffness = [a0 + share * push for share in (0, 0.5, 1)], []

    def bend(values: list[Tensor]) -> Tensor:
        found = (2 * values[1] - values[0] - values[2]).abs()
        return found * (found > 8 * trial.rounding * values[1].abs())

    for x in ends:
        later = [model.running_reward(t, x + model.drift(t, x, a, s) * model.dt, a0, s) for a in controls]
        own = [model.running_reward(t, x, a, s) for a in controls]
        stiffness.append(torch.stack([bend(later), bend(own)]))
    caused, cost = torch.stack(stiffness).unbind(1)
    uneven = caused.amin(0) < caused.amax(0) / 10
    return int((uneven & (cost > 0).all(0) & (caused.amax(0) > _STIFF * cost.amax(0))).sum()) > 2
