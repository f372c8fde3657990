"""A trust region: the part of a loose `Box` or `Ball` that methods work in. It widens while it binds."""

import torch
from torch import Tensor

from ..controls import Ball, Box, ControlSet, bounds, whole_of
from .view import Model

_GROWTH = 16  # widths that a trust region gains where it binds, so that a few revisions cover many decades
_WORTH_NARROWING = 8  # a bound stays unless it lies this many times further out than the region's


def narrowed(model: Model, low: Tensor, high: Tensor) -> Model:
    """The model within low <= a <= high, each (l,), as far as that is much smaller than the problem's own set."""
    whole = model.problem.controls
    if isinstance(whole, Ball):
        radius = float(torch.maximum(-low, high).norm())
        return model.within(Ball(radius, whole.dim) if _WORTH_NARROWING * radius < whole.radius else whole, low)
    assert isinstance(whole, Box)
    room = (_WORTH_NARROWING - 1) * (high - low)
    low = low.where(low - room > whole.low, whole.low)
    high = high.where(high + room < whole.high, whole.high)
    same = torch.equal(low, whole.low) and torch.equal(high, whole.high)
    return model.within(whole if same else _like(whole, low, high), low)


def _like(controls: ControlSet, low: Tensor, high: Tensor) -> Box:
    whole = whole_of(controls)
    return Box(low, high, False if whole is None else whole).to(low)


def binds(model: Model, a: Tensor) -> Tensor:
    """For each control (l,), whether some of a (..., l) reach an edge that is the region's and not the problem's."""
    a = a.flatten(0, -2)
    if isinstance(model.controls, Ball):
        return (model.is_narrowed & (a.norm(dim=-1) > 0.9 * model.controls.radius).any()).expand(a.shape[-1])
    low, high = bounds(model.controls, a)
    least, most = bounds(model.problem.controls, a)
    near = (high - low) / 20
    return (((a < low + near) & (low > least)) | ((a > high - near) & (high < most))).any(0)


def wider(model: Model, a: Tensor) -> Model:
    """For the controls a (..., l) that the region binds."""
    low, high = bounds(model.controls, a)
    margin = _GROWTH * (high - low) * binds(model, a)
    return narrowed(model, low - margin, high + margin)


def region_of(model: Model) -> list[list[float]] | float | None:
    """As plain numbers: a box's bounds, or a ball's radius."""
    region = model.controls
    if not model.is_narrowed:
        return None
    return region.radius if isinstance(region, Ball) else [v.tolist() for v in bounds(region, torch.empty(0))]


def in_region(model: Model, region: list[list[float]] | float | None, like: Tensor) -> Model:
    """The inverse of `region_of`."""
    if region is None:
        return model.within(model.problem.controls, like) if model.is_narrowed else model
    return model.within(
        _like(model.controls, *like.new_tensor(region))
        if isinstance(region, list)
        else Ball(region, model.controls.dim),
        like,
    )
