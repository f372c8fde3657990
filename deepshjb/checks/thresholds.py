"""Where the reward or the step jumps or bends in the controls: at 0, at other levels, or at a state."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..controls import Box, ControlSet, whole_of
from .trial import Trial

Groups = tuple[tuple[int, ...], ...]
Levels = tuple[tuple[int, float], ...]  # a control, and one of its values

_MOST_CONTROLS, _POINTS = 64, 4  # that are looked at, and (t, x, s) at which they are
_SMALL, _STEEPER = (1e-7, 1e-5, 1e-3), 20.0  # of a control's range: steps from 0; and see `_charged`
_CLEAR = 0.05  # of a control's whole charge: the least part that counts
_CELLS, _HALVINGS, _MOST_LEVELS = 64, 40, 32  # of the first look along a control; to find a level; and found
_COMPARISONS = {"gt", "ge", "lt", "le", "greater", "greater_equal", "less", "less_equal", "eq", "ne"}


def fixed_costs(trial: Trial, hull: ControlSet | None, *, jumps: bool) -> Groups:
    """Groups of controls that cost a fixed charge unless all of them are 0: those that share one, then single ones.

    If the reward is known to have `jumps` in the controls, a charge may begin a little after 0, or at the number 1.
    """
    if not isinstance(hull, Box) or hull.dim > _MOST_CONTROLS or ((hull.low > 0) | (hull.high < 0)).any():
        return ()
    far = torch.where(hull.high > 0, hull.high, hull.low)
    whole = whole_of(trial.model.controls)
    steps = [(share * far, _STEEPER) for share in _SMALL[: None if jumps else 1]]
    steps += [(far.sign().where(whole, _SMALL[0] * far), 1.0)] if jumps and whole is not None else []
    return next(filter(None, (_charged(trial, *step) for step in steps)), ())


def _charged(trial: Trial, step: Tensor, steeper: float) -> Groups:
    """A `step` (l,) from 0 must lose so many times what a second one changes."""
    points, single = trial.points(_POINTS), torch.eye(len(step)).to(step)

    def charge(moved: Tensor, others: Tensor) -> Tensor:
        """(n,), as the controls `moved` (n, l) leave 0."""
        a = (torch.stack([others + n * moved for n in range(3)]) * step).flatten(0, 1).repeat_interleave(_POINTS, 0)
        t, x, s = (v.repeat(3 * len(moved), 1) for v in points)
        at_rest, once, twice = trial.coefficient("running_reward", t, x, a, s).double().view(3, -1, _POINTS)
        found = at_rest + twice - 2 * once
        clear = found > trial.rounding * once.abs() + steeper * (twice - once).abs()
        return (found * clear).nan_to_num(0.0, 0.0, 0.0).mean(1)

    alone, beside = charge(single, 0 * single), charge(single, 1 - single)
    after = charge(single.repeat_interleave(len(step), 0), single.repeat(len(step), 1)).view(len(step), -1)
    shares = (after < (1 - _CLEAR) * alone[:, None]) & (alone > 0)
    shared = {tuple(row.nonzero()[:, 0].tolist()) for row in shares if row.sum() > 1}
    return (*sorted(shared), *((i,) for i in (beside > _CLEAR * alone).nonzero()[:, 0].tolist()))


class _Comparisons(TorchFunctionMode):
    """It keeps the difference of the two sides of each comparison."""

    def __init__(self) -> None:
        super().__init__()
        self.found = list[Tensor]()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(function, "__name__", "").strip("_") in _COMPARISONS and len(args) == 2:
            left, right = (v.double() if isinstance(v, Tensor) else v for v in args)
            self.found += [left - right] if isinstance(right, Tensor | int | float) else []
        return function(*args, **(kwargs or {}))


def compared_levels(trial: Trial) -> Levels:
    """The values just on either side of each level that the code compares a control with, whatever the state is.

    A peak between two of them can be too narrow for any search to meet.
    """
    controls, found = trial.model.controls, set[tuple[int, float]]()
    if not isinstance(controls, Box) or controls.dim > _MOST_CONTROLS:
        return ()
    points, whole = trial.points(_POINTS), whole_of(controls)
    for i, (low, high) in enumerate(zip(controls.low.tolist(), controls.high.tolist())):
        for level in _crossings(trial, points, i, low, high):
            rounding = 1.0 if whole is not None and whole[i] else 4 * torch.finfo(trial.x.dtype).eps * (high - low)
            found |= {(i, level + side * rounding) for side in (-1, 0, 1) if level}
    return tuple(sorted(found))[:_MOST_LEVELS]


def _crossings(trial: Trial, points: tuple[Tensor, ...], i: int, low: float, high: float) -> list[float]:
    """The values of the control i at which some comparison turns, at all the `points` alike."""

    def sides(values: Tensor) -> Tensor:
        """(n, points, comparisons), for values (n,)."""
        t, x, s = (v.repeat(len(values), 1) for v in points)
        a = trial.a0.repeat(len(t), 1)
        a[:, i] = values.repeat_interleave(_POINTS)
        with _Comparisons() as seen:
            for name in (trial.coefficients[0], "running_reward"):
                trial.coefficient(name, t, x, a, s)
        columns = [v.reshape(len(t), -1) for v in seen.found if v.ndim and len(v) == len(t)]
        return torch.cat([a[:, :0].double(), *columns], 1).unflatten(0, (len(values), _POINTS)) >= 0

    grid = torch.linspace(low, high, _CELLS + 1).to(trial.x)
    signs = sides(grid)
    cell, column = (signs[1:] != signs[:-1]).all(1).nonzero()[:_MOST_LEVELS].unbind(1)
    if not len(cell):
        return []
    left = grid[cell]
    right = grid[cell + 1]
    first = signs[cell, 0, column]
    index = torch.arange(len(cell))
    for _ in range(_HALVINGS):
        before = sides(middle := (left + right) / 2)[index, 0, column] == first
        left = torch.where(before, middle, left)
        right = torch.where(before, right, middle)
    alike = (sides(left)[index, :, column] != sides(right)[index, :, column]).all(1)
    return torch.where(right.abs() < _SMALL[0] * (high - low), 0, right)[alike].tolist()


def held_positions(trial: Trial) -> tuple[tuple[int, int], ...]:
    """Pairs of a control and a state, where the problem bends sharply as one passes the other: a cost of trading."""
    controls, found = trial.model.controls, dict[int, int]()
    if not isinstance(controls, Box) or max(controls.dim, trial.model.state_dim) > _MOST_CONTROLS:
        return ()
    t, x, s = trial.points(_POINTS)
    place, width = torch.linspace(0.3, 0.7, _POINTS).to(x)[:, None], controls.high - controls.low
    for j in range(x.shape[1]):
        for low, high in {*zip(controls.low.tolist(), controls.high.tolist())}:
            here = x.index_copy(1, torch.tensor([j], device=x.device), low + place * (high - low))
            a, bends = here[:, j, None].expand(-1, controls.dim), []
            for share in (1e-3, 1e-5):  # a smooth bend shrinks with the gap, and a kink does not
                with torch.enable_grad():
                    sides = [(a + sign * share * width).requires_grad_() for sign in (1, -1)]
                    names = trial.coefficients[0], "running_reward"
                    total = [sum(trial.coefficient(n, t, here, v, s).sum() for n in names) + 0 * v.sum() for v in sides]
                    right, left = torch.autograd.grad(total, sides)
                bends.append(left - right)
            kinked = ((bends[1] > bends[0].abs() / 2) & (bends[1] > trial.rounding * right.abs())).all(0)
            found |= dict.fromkeys(
                (kinked & (controls.low == low) & (controls.high == high)).nonzero()[:, 0].tolist(), j
            )
    return tuple(sorted(found.items()))
