"""The projection for many simulations in a row. Limits whose slopes depend on the time alone are read only once."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..controls import Box, whole_of
from ..numerics.slabs import Slabs
from .view import Model

_SWEEPS = 2


class _Step(NamedTuple):
    """With the signs turned, a ceiling is a floor too. Each of these 2l floors is the highest of a few edges."""

    matrix: Tensor  # (c, edges·2l): from the rows' offsets to the edges
    constant: Tensor  # (edges·2l,)
    slabs: Slabs | None
    unit: Tensor  # (l,)


class Layer:
    """It gives what `Model.admit` gives, but for a few points where several rows bind at once.

    It rests on what the problem check saw, so it only steers searches and training. No policy plays it.
    """

    def __init__(self, model: Model, unit: Tensor | None = None) -> None:
        self.model, self.unit, self.steps = model, unit, dict[int, _Step]()
        box = isinstance(model.controls, Box) and whole_of(model.controls) is None
        self.limits = model.limits if box and model.limits and model.limits.rows.fixed else None

    def __call__(self, k: int, t: Tensor, x: Tensor, anchor: Tensor, s: Tensor) -> Tensor:
        """The control (B, l) for an anchor (B, l)."""
        if (limits := self.limits) is None:
            return self.model.admit(t, x, anchor, s, self.unit)
        if k not in self.steps:
            self.steps[k] = self._read(t[:1], x[:1], s[:1])
        (matrix, constant, slabs, unit), origin = self.steps[k], limits.probes[0]
        offsets = limits.values(t, x, origin.expand_as(anchor), s)
        if len(constant) > 2 * len(unit):
            floor, ceiling = torch.addmm(constant, offsets, matrix).unflatten(1, (-1, 2, len(unit))).amax(1).unbind(1)
        else:
            floor, ceiling = constant.view(2, 1, -1).expand(-1, len(x), -1)
        point = (anchor - origin) / unit
        if slabs is None:
            return torch.addcmul(origin, point.clamp(floor, -ceiling), unit)
        return torch.addcmul(origin, slabs.nearest(point, (floor, -ceiling), limits.ends_of(offsets), _SWEEPS)[0], unit)

    @torch.no_grad()
    def _read(self, t: Tensor, x: Tensor, s: Tensor) -> _Step:
        limits = self.limits
        assert limits
        slopes, origin = limits.affine(t, x, s)[0], limits.probes[0]
        unit = limits.usual_unit(slopes)[0] if self.unit is None else self.unit
        slopes = slopes * unit
        box = torch.cat([limits.bounds[0] - origin, origin - limits.bounds[1]])[:, None] / unit.repeat(2)[:, None]
        signed = torch.cat([slopes[0], -slopes[0]], -1).T
        alone = (signed > 0) & ((slopes[0] != 0).sum(-1) == 1)
        rows = alone.int().argsort(dim=-1, descending=True, stable=True)[:, : int(alone.sum(-1).max())]
        weights = torch.where(alone, -1 / signed, 0).gather(-1, rows)
        matrix = torch.nn.functional.one_hot(rows, slopes.shape[1]) * weights[..., None]
        matrix = torch.nn.functional.pad(matrix, (0, 0, 0, 1)).permute(2, 1, 0).flatten(1).contiguous()
        slabs = Slabs.of(slopes[:, limits.own], limits.colours) if limits.colours else None
        return _Step(matrix, torch.cat([box.where(weights == 0, 0), box], -1).T.flatten(), slabs, unit)
