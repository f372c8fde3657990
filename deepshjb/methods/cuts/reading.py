"""The programme of one step, read off the problem's own methods in float64. Its variables are v = (x, a)."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...checks import Checked
from ...clock import keep_time
from ...controls import Simplex, bounds
from ...engine import gradients
from ...model import Model
from ...model.noise import Stream
from ...model.region import in_region, region_of
from ...problem import placed
from ...simulation.structure import post_decision

Array = np.ndarray

_BESIDE = 1e-7  # of a variable's size. On a kink, autograd's slope need not be a tangent; just beside it, it is one
_EXACT, _ROUNDING = 1e-9, 1e-6  # in float64, and in the float32 of simulated states
_PROBES = 48  # points at which the problem's shape is tried


class Terms(NamedTuple):
    """For R values of the factors. `matrix`·v + `offsets` is the post-decision state, then the limits' rows."""

    matrix: Array  # (R or 1, d + c, n)
    offsets: Array  # (R, d + c)
    prices: Array  # (R, n): the reward is that at the usual factors, plus `prices`·v + `extra`
    extra: Array  # (R,)


class Shape(NamedTuple):
    affine: bool  # the step and the limits, in v
    fixed: bool  # their slopes do not depend on the factors
    polyhedral: bool  # both rewards are linear between kinks
    priced: bool  # the factors add only an affine term to the running reward


class Reader:
    def __init__(self, checked: Checked, usual: Tensor, least_money: float = 0.01) -> None:
        """`usual` (N+1, k) are factors that can occur at each time. For `least_money`, see `money`."""
        self.least_money = least_money
        like = torch.empty(0, dtype=torch.float64)
        self.model = in_region(Model(placed(checked.problem, like), like), region_of(checked.model), like)
        self.usual = usual.to(like)
        self.d = checked.model.state_dim
        self.low, self.high = bounds(self.model.controls, like)
        states, stream = checked.states.to(like), Stream(like, "reading")
        idle = self.model.controls.project(0 * self.low)
        self.centre = torch.cat([states.median(0).values, idle])
        x_size = self._state_size(states)
        self.size = torch.cat([x_size, torch.where(self.high > self.low, self.high - self.low, 1)])
        # Bounds may be loose, so a control's size is that at which it moves a state by the state's own.
        moves = self._slopes(0, self.usual[:1])[0, : self.d, self.d :].abs()
        self.size[self.d :] = self.size[self.d :].minimum((x_size[:, None] / moves).amin(0))
        self.size[self.d :] = self.size[self.d :].minimum(_PROBES * self.size[self.d :].median())
        self.aside = _BESIDE * self.size * stream.normal(len(self.size))
        shares = torch.special.ndtr(stream.normal(_PROBES, len(idle))) * 0.98 + 0.01
        near = [(idle + side * self.size[self.d :]).clamp(self.low, self.high) for side in (-1, 1)]
        timid = torch.lerp(near[0], near[1], shares).lerp(
            idle, (1 - 0.6 ** (torch.arange(_PROBES) % 12).to(like))[:, None]
        )
        self.probes = torch.cat([states[stream.integers(len(states), _PROBES)] + self.aside[: self.d], timid], 1)

    @cached_property
    def money(self) -> Array:
        """For each step (N,): what the most expensive variable's own size is worth, then or at the end.

        A step that pays little still has a value, so it gets at least the share `least_money` of the largest.
        """
        slopes = [self.tangents(k, self.probes, self.usual[k])[0] for k in range(self.model.steps + 1)]
        worth = np.nan_to_num(np.abs(np.stack(slopes) * self.size.numpy()).max(2))
        own = np.median(np.maximum(worth[:-1], worth[-1]), 1)
        own = np.maximum(own, self.least_money * (own.max() or worth.max()))
        return np.where(own > 0, own, 1e6)

    def _state_size(self, states: Tensor) -> Tensor:
        """(d,), from states (B, d) and idle steps. A state that rests on a limit at 0 shows only rounding there."""
        steps = [self.rows(k, self.centre[None], self.usual[k])[0, : self.d] for k in range(self.model.steps)]
        values = torch.cat([states, torch.stack(steps) - self.centre[: self.d]]).abs()
        size = values.where(values > _ROUNDING * values.amax(0), torch.nan).nanmedian(0).values
        return size.nan_to_num(1.0)

    def _arguments(self, k: int, v: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return (
            torch.full_like(v[..., :1], k * self.model.dt),
            v[..., : self.d],
            v[..., self.d :],
            s.expand(*v.shape[:-1], -1),
        )

    def rows(self, k: int, v: Tensor, s: Tensor) -> Tensor:
        """(..., d + c)"""
        point, limits = self._arguments(k, v, s), self.model.limits
        found = [post_decision(self.model, *point, self.usual[k + 1]), *([limits.values(*point)] if limits else [])]
        excess = point[2].sum(-1, keepdim=True) - 1
        return torch.cat(found + [excess, -excess] * isinstance(self.model.controls, Simplex), -1)

    def reward(self, k: int, v: Tensor, s: Tensor) -> Tensor:
        """f dt, or at k = N, G of the x in v: (...)."""
        keep_time()
        t, x, a, s = self._arguments(k, v, s)
        return self.model.running_reward(t, x, a, s) if k < self.model.steps else self.model.terminal_reward(x, s)

    @torch.enable_grad()
    def tangents(self, k: int, v: Tensor, s: Tensor) -> tuple[Array, Array]:
        """Of the reward, beside the points v (R, n or d): the slopes like v, and the heights (R,) at 0."""
        v = v + self.aside[: v.shape[1]]
        if k < self.model.steps:  # a reward need not exist outside the set
            inside = torch.lerp(v[:, self.d :].clamp(self.low, self.high), self.probes[0, self.d :], _BESIDE)
            v = torch.cat([v[:, : self.d], inside], 1)
        value = self.reward(k, v.requires_grad_(), s)
        (slope,) = gradients(value.sum(), [v])
        return slope.numpy(), (value - (slope * v).sum(1)).detach().numpy()

    def _slopes(self, k: int, s: Tensor) -> Tensor:
        points = self.centre + torch.cat([0 * self.size[None], self.size.diag()])
        values = self.rows(k, points.expand(len(s), -1, -1), s[:, None]).mT
        rises = values[..., 1:] - values[..., :1]
        return rises * (rises.abs() > _EXACT**1.4 * values.abs().amax(-1, keepdim=True)) / self.size

    def terms(self, k: int, s: Tensor, shape: Shape) -> Terms:
        """For the factors s (R, k)."""
        matrix = self._slopes(k, self.usual[k, None] if shape.fixed else s)
        v = self.probes[:1].expand(len(s), -1)
        offsets = self.rows(k, self.centre.expand(len(s), -1), s) - matrix @ self.centre
        slope, height = self.tangents(k, v, s)
        usual_slope, usual_height = self.tangents(k, v[:1], self.usual[k])
        return Terms(
            matrix.numpy(),
            offsets.numpy(),
            (slope - usual_slope) * shape.priced,
            (height - usual_height) * shape.priced,
        )

    def shape(self, s: Tensor) -> Shape:
        """As far as some points show, with the factors s (N+1, B, k) of some paths."""
        s, steps = s.to(self.probes)[:, torch.arange(_PROBES) % s.shape[1]], self.model.steps
        shape = Shape(*map(all, zip(*(self._shape_at(k, s[k]) for k in range(steps)))))
        return shape._replace(polyhedral=shape.polyhedral and self._is_flat(steps, s[-1]))

    def _shape_at(self, k: int, s: Tensor) -> Shape:
        v, other = self.probes, self.probes.roll(1, 0)
        points = torch.stack([v, (v + other) / 2, other])
        rows, rewards = self.rows(k, points, s), self.reward(k, points, s)

        def vanishes(values: Tensor, order: int, size: Tensor) -> bool:
            return bool((values.diff(n=order, dim=0).abs() <= _EXACT * size.abs().amax((0, 1))).all())

        return Shape(
            affine=vanishes(rows, 2, rows),
            fixed=vanishes(rows - self.rows(k, points, self.usual[k]), 1, rows),
            polyhedral=self._is_flat(k, s),
            priced=vanishes(rewards - self.reward(k, points, self.usual[k]), 2, rewards),
        )

    def _is_flat(self, k: int, s: Tensor) -> bool:
        here, beside = (self.tangents(k, torch.lerp(self.probes, self.probes.roll(1, 0), u), s)[0] for u in (0, 1e-3))
        return bool(np.isclose(here, beside, rtol=1e-7, atol=0).all(1).mean() > 0.6)
