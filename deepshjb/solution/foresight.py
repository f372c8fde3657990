"""What knowing the whole series in advance earns: one linear programme over all its steps.

A concave reward is replaced by its tangents, and more are added at each solution until they are tight there
(Kelley's cutting planes). A figure is given only if some admissible plan earns it.
"""

import time
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..controls import Simplex, bounds, is_convex
from ..engine import gradients
from ..model import Model, News
from ..model.noise import Stream
from ..model.rollout import Paths
from ..problem import outcome, placed

_TIGHT = 1e-5  # of the rewards' size: how far the programme's figure may lie above what its plan earns
_EXACT = 1e-7  # of a quantity's size: less is rounding. HiGHS keeps its rows to about this
_ROUNDS, _SECONDS, _MOST_ENTRIES = 60, 60.0, 3e7  # beyond any of these there is no figure


class _Series:
    """The problem's own terms in float64, at points v = (x, a) of shape (N+1, B, d + l). The last a is idle."""

    def __init__(self, model: Model, paths: Paths) -> None:
        self.model, self.d, like = model, model.state_dim, torch.empty(0, dtype=torch.float64)
        self.problem = placed(model.problem, like)
        paths = Paths(*(v.to(like) for v in paths))
        self.t = model.times(like)[:-1, None].expand_as(paths.t)
        self.s, self.news = paths.s, News(paths.s[1:], paths.dw, paths.dw_private)
        self.played = torch.cat([paths.x, torch.cat([paths.a, paths.a[-1:]])], -1)

    def _point(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.t, v[:-1, :, : self.d], v[:-1, :, self.d :], self.s[:-1]

    def step(self, v: Tensor) -> Tensor:
        """(N, B, d)"""
        return self.model.dynamics.step(self.problem, *self._point(v), self.news)

    def limits(self, v: Tensor) -> Tensor:
        """(N, B, c)"""
        return self.problem.constraints(*self._point(v)) if self.model.limits else v[:-1, :, :0]  # type: ignore[operator]

    def rewards(self, v: Tensor) -> Tensor:
        """(N+1, B, 1)"""
        running = self.problem.running_reward(*self._point(v)) * self.model.dt
        if self.model.pays:
            running = running + outcome(self.problem.transition(*self._point(v), self.news))[1]  # type: ignore[operator]
        return torch.cat([running, self.problem.terminal_reward(v[-1, :, : self.d], self.s[-1])[None]])[..., None]


@torch.enable_grad()
def _tangents(term: Callable[[Tensor], Tensor], v: Tensor) -> tuple[Tensor, Tensor]:
    """Of a term (K, B, c): its slopes (K, B, c, n) and its heights at 0 (K, B, c)."""
    values = term(v := v.clone().requires_grad_())
    slopes = [gradients(term(v)[..., i].sum(), [v])[0][: len(values)] for i in range(values.shape[-1])]
    slope = torch.stack(slopes, 2) if slopes else v.new_zeros(*values.shape, v.shape[-1])
    return slope, (values - (slope * v[: len(values), :, None]).sum(-1)).detach()


def _is_affine(term: Callable[[Tensor], Tensor], v: Tensor, other: Tensor) -> bool:
    values = torch.stack([term(torch.lerp(v, other, share)) for share in (0.0, 0.5, 1.0)])
    return not values.numel() or bool((values.diff(n=2, dim=0).abs() <= _EXACT * values.abs().amax((0, 1, 2))).all())


class _Programme:
    """Its columns are (x, a, r) for each step and window, in units of their size. It maximises the sum of the r."""

    def __init__(self, low: Tensor, high: Tensor, units: Tensor) -> None:
        self.units, self.columns = units, torch.arange(low.numel(), dtype=torch.int32).view_as(low)
        self.highs: Any = highspy.Highs()  # its stubs lack some methods
        self.highs.silent()
        self.highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        self.highs.addVars(low.numel(), *((v / units).flatten().numpy() for v in (low, high)))
        rewards = self.columns[..., -1].flatten().numpy()
        self.highs.changeColsCost(len(rewards), rewards, np.ones(len(rewards)))

    def add(self, slopes: Tensor, heights: Tensor, wanted: Tensor | None = None, equals: Tensor | None = None) -> bool:
        """The `wanted` (K, B, c) of the rows slopes·(x, a, r) + heights >= 0. Or they equal the next step's states."""
        entries = pad(slopes, (0, len(self.units) - slopes.shape[-1])) * self.units
        columns = self.columns[: len(slopes), :, None].expand_as(entries)
        if equals is not None:
            entries = torch.cat([entries, -self.units[equals, None].expand_as(entries[..., :1])], -1)
            columns = torch.cat([columns, self.columns[1:, :, equals, None]], -1)
        size = entries.abs().amax(-1)
        wanted = size > 0 if wanted is None else wanted & (size > 0)
        entries, columns, lower = entries[wanted] / size[wanted, None], columns[wanted], -heights[wanted] / size[wanted]
        kept = entries.abs() > 1e-9  # HiGHS drops smaller ones
        starts = pad(kept.sum(1).cumsum(0), (1, -1)).int() if len(kept) else kept.sum(1).int()
        upper = torch.full_like(lower, torch.inf) if equals is None else lower
        arrays = [v.numpy() for v in (lower, upper, starts, columns[kept], entries[kept])]
        status = self.highs.addRows(len(lower), *arrays[:2], int(kept.sum()), *arrays[2:])
        return bool(status != highspy.HighsStatus.kError and slopes.isfinite().all())

    def solve(self, seconds: float) -> Tensor | None:
        """(N+1, B, d + l + 1)"""
        self.highs.setOptionValue("time_limit", self.highs.getRunTime() + max(seconds, 0.0))
        self.highs.run()
        if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        return torch.tensor(self.highs.getSolution().col_value, dtype=torch.float64).view_as(self.columns) * self.units


def foresight(model: Model, paths: Paths, *, concave: bool) -> float | None:
    """The most that any plan earns on the news of these paths, from their first states. None if that is not known."""
    series = _Series(model, paths)
    d = model.state_dim
    deadline = time.monotonic() + _SECONDS
    played, controls = series.played, series.problem.controls
    if model.can_stop or played.numel() * (d + series.limits(played).shape[-1] + 1) > _MOST_ENTRIES:
        return None
    size, stream = played.abs().amax((0, 1)), Stream(played, "foresight")
    size = size.where(size > 0, size.max().clamp(min=1.0))

    def beside(v: Tensor, share: float) -> Tensor:
        v = v + share * size * stream.normal(*v.shape)
        return torch.cat([v[..., :d], controls.project(v[..., d:])], -1)

    def is_programme(v: Tensor) -> bool:
        terms = [series.step] if concave else [series.step, series.limits, series.rewards]
        return all(_is_affine(term, played, v) for term in terms)

    if not is_programme(beside(played, 1.0)):
        return None
    money = series.rewards(played).abs().mean() + series.rewards(beside(played, 0.1)).nan_to_num(0.0).abs().mean()
    low, high = (
        pad(edge, (d, 1), value=side * torch.inf).repeat(*played.shape[:2], 1)
        for edge, side in zip(bounds(controls, played), (-1, 1))
    )
    low[0, :, :d] = high[0, :, :d] = played[0, :, :d]
    programme = _Programme(low, high, torch.cat([size, money.where(money > 0, 1.0)[None]]))
    sound = programme.add(*_tangents(series.step, played), equals=torch.arange(d))
    if isinstance(controls, Simplex):
        excess = _tangents(lambda v: v[..., d:].sum(-1, keepdim=True) - 1, played)
        sound &= programme.add(*excess) and programme.add(-excess[0], -excess[1])
    v, loose, broken = played, None, None
    for _ in range(_ROUNDS):
        near = beside(v, _EXACT)  # on a kink, autograd's slope need not be a tangent
        slopes, heights = _tangents(series.rewards, near)
        sound &= programme.add(pad(slopes, (0, 1), value=-1.0), heights, loose)
        sound &= programme.add(*_tangents(series.limits, near), broken)
        if not sound or (found := programme.solve(deadline - time.monotonic())) is None:
            return None
        v, claimed = found[..., :-1], found[..., -1:]
        inside = torch.cat([v[..., :d], controls.project(v[..., d:])], -1)
        outside = ((v - inside) / size).abs().amax(-1)
        limits = series.limits(v)
        earned = series.rewards(inside)
        loose = ~(claimed - earned <= _TIGHT * (earned.abs().mean() + _TIGHT * money))
        broken, outside = limits < -100 * _EXACT * limits.abs().amax((0, 1)), outside > 100 * _EXACT
        if not (loose.any() or broken.any() or outside.any()):
            return float(claimed.sum()) if is_programme(v) else None
        if outside.any():
            if not is_convex(controls, played):
                return None
            inward = (inside - v)[:, :, None]
            sound &= programme.add(inward, -(inward * inside[:, :, None]).sum(-1), outside[..., None])
    return None
