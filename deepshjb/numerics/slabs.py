"""The nearest point of a box within slabs, least <= normal·z <= most, by coordinate ascent on the dual (Hildreth).

Slabs that share no coordinate have one colour, and are solved exactly and at once. Several colours take turns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..engine import repeat

_SETTLED = 4  # ulps of a point: a sweep that moves it less is the last
_REGULAR = 1e-6  # added to the equations of slabs that bind, which may depend on each other


class Colour(NamedTuple):
    slabs: slice
    columns: Tensor  # (G, q): the coordinates of each of its slabs, padded with repeats
    used: Tensor  # (G, q): 0 for the padding


def colours_of(supports: Sequence[Sequence[int]], like: Tensor) -> tuple[list[int], list[Colour]]:
    """For the coordinates of each slab: an order in which each colour's slabs are neighbours, and the colours."""
    members: list[list[int]] = []
    for i in sorted(range(len(supports)), key=lambda i: len(supports[i])):
        apart = (group for group in members if not any({*supports[i]} & {*supports[j]} for j in group))
        if (group := next(apart, None)) is None:
            members.append(group := [])
        group.append(i)
    colours, first = [], 0
    for group in members:
        width = max(len(supports[i]) for i in group)
        columns = [[*supports[i], *[supports[i][0]] * (width - len(supports[i]))] for i in group]
        used = like.new_tensor([[j < len(supports[i]) for j in range(width)] for i in group])
        colours.append(
            Colour(slice(first, first := first + len(group)), torch.tensor(columns, device=like.device), used)
        )
    return [i for group in members for i in group], colours


class Slabs(NamedTuple):
    normals: Tensor  # (B or 1, c, l)
    colours: list[Colour]
    packed: list[Tensor]  # for each colour (B or 1, G, q): its normals on its own coordinates

    @classmethod
    def of(cls, normals: Tensor, colours: list[Colour]) -> "Slabs":
        own = (
            normals.detach()[:, v.slabs].gather(2, v.columns.expand(normals.shape[0], -1, -1)) * v.used for v in colours
        )
        return cls(normals, colours, list(own))

    def along(self, z: Tensor) -> Tensor:
        """normal·z: (B, l) -> (B, c)."""
        return z @ self.normals[0].T if self.normals.shape[0] == 1 else (self.normals * z[:, None]).sum(-1)

    def push(self, multipliers: Tensor) -> Tensor:
        """Σ multiplier·normal: (B, c) -> (B, l)."""
        if self.normals.shape[0] == 1:
            return multipliers @ self.normals[0]
        return (self.normals * multipliers[..., None]).sum(-2)

    def nearest(
        self, point: Tensor, box: Sequence[Tensor], ends: Sequence[Tensor], sweeps: int, *, polish: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The point z (B, l) and the multipliers (B, c), with z = clamp(point + push) if the `sweeps` sufficed.

        The `box` is two arrays like the point, and the slabs' `ends` two of (B, c). The derivative is exact.
        `polish` takes out the rounding that a far point leaves.
        """
        with torch.no_grad():
            multipliers = self._ascend(point, box, ends, sweeps)
        free = point + self.push(multipliers)
        z = free.clamp(*box)
        if not (self.colours[1:] or z.requires_grad or polish):
            return z, multipliers
        # One Newton step on the slabs that bind. It finishes what the sweeps began, and carries the derivative.
        inside, binds = (z == free).to(z.dtype), (multipliers != 0).to(z.dtype)
        missing = (torch.where(multipliers > 0, ends[0], ends[1]) - self.along(z)).where(multipliers != 0, 0)
        normals = self.normals.detach()
        if self.colours[1:]:
            rows = normals * binds[..., None]
            gram = (rows * inside[:, None]) @ rows.mT
            regular = _REGULAR * normals.square().sum(-1) + 1 - binds
            rise = (torch.linalg.inv_ex(gram + torch.diag_embed(regular))[0] * missing[:, None]).sum(-1)
        else:
            rise = missing / (normals.square() * inside[:, None]).sum(-1).clamp(min=1e-12)
        return z + inside * self.push(rise), multipliers + rise.detach()

    def _ascend(self, point: Tensor, box: Sequence[Tensor], ends: Sequence[Tensor], sweeps: int) -> Tensor:
        parts = [[v[:, colour.columns] for v in box] + [v[:, colour.slabs] for v in ends] for colour in self.colours]
        if len(self.colours) == 1:
            return _multiplier(point[:, self.colours[0].columns], self.packed[0], *parts[0])
        rounding = _SETTLED * torch.finfo(point.dtype).eps * point.abs().amax(1)

        def sweep(before: Tensor) -> tuple[Tensor, Tensor]:
            multipliers = before.clone()
            for colour, normal, part in zip(self.colours, self.packed, parts):
                multipliers[:, colour.slabs] = 0
                others = point + self.push(multipliers)
                multipliers[:, colour.slabs] = _multiplier(others[:, colour.columns], normal, *part)
            return multipliers, self.push(multipliers - before).abs().amax(1) > rounding

        return repeat(sweep, [torch.zeros_like(ends[0])], sweeps, sweeps)[0]


def _multiplier(y: Tensor, normal: Tensor, low: Tensor, high: Tensor, least: Tensor, most: Tensor) -> Tensor:
    """The λ (B, G) nearest to 0 with least <= normal·clamp(y + λ·normal) <= most, or with the smallest miss.

    That sum is linear in λ between the knots at which a coordinate enters or leaves the box.
    """
    now = (normal * y.clamp(low, high)).sum(-1)
    missing = (now.clamp(least, most) - now)[..., None]
    speed = normal * missing.sign()
    knots, order = (
        (torch.cat([low - y, high - y], -1) / torch.cat([speed, speed], -1)).nan_to_num(0, 0, 0).relu().sort()
    )
    turns = speed * speed.abs()
    slopes = torch.cat([turns, -turns], -1).gather(-1, order).cumsum(-1)[..., :-1].clamp(min=1e-20)
    widths = knots[..., 1:] - knots[..., :-1]
    rises = slopes * widths
    before = torch.nn.functional.pad(rises.cumsum(-1), (1, -1))
    walked = ((missing.abs() - before) / slopes).relu().minimum(widths).sum(-1)
    return (knots[..., 0] + walked) * missing[..., 0].sign()
