"""Multilinear interpolation on a product of uneven axes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...engine import may_look
from ...exporting import is_exporting


def rows_of(*arrays: Tensor) -> int:
    """The length of their first axes, apart from those of length 1."""
    return next((v.shape[0] for v in arrays if v.shape[0] != 1), 1)


class Grid(NamedTuple):
    """The last axis runs fastest in a table. Each axis rises, and has at least two nodes."""

    axes: Sequence[Tensor]
    counts: Sequence[int | Tensor]  # where one graph serves all steps, the axes are padded beyond these

    @classmethod
    def of(cls, axes: Sequence[Tensor]) -> "Grid":
        return cls(list(axes), [len(axis) for axis in axes])

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes))

    def nodes(self) -> Tensor:
        """(size, D)"""
        return torch.cartesian_prod(*self.axes).view(-1, len(self.axes))

    def cell(self, i: int, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Along the axis i: the cell of each z, or the nearest one, and that cell's two nodes. All are like z."""
        axis = self.axes[i]
        if is_exporting():  # ONNX has no search
            cell = (z[..., None] >= axis[1:]).sum(-1).clamp(max=self.counts[i] - 2)
            return cell, axis[cell], axis[cell + 1]
        cell = torch.bucketize(z.contiguous(), axis[1:-1], right=True)
        cell = cell if isinstance(self.counts[i], int) else cell.clamp(max=self.counts[i] - 2)
        left, right = (nodes.index_select(0, cell.view(-1)).view_as(cell) for nodes in (axis, axis[1:]))
        return cell, left, right

    def read(self, table: Tensor, z: Sequence[Tensor], bends: Tensor | None = None, *, cautious: bool = True) -> Tensor:
        """Each row of `table` (R or 1, size) at its own points, whose coordinates z are each (R or 1, ...).

        Beyond the ends it is constant, or if `cautious`, goes on falling but never rises. With `bends` (D, size) it
        is quadratic along each axis.
        """
        index: Tensor | None = None
        stride: int | Tensor = 1
        blends, sags = [], []
        for i in reversed(range(len(self.axes))):
            cell, left, right = self.cell(i, z[i])
            share = (z[i] - left) / (right - left)
            inside = share.clamp(0, 1)
            beyond = cautious and not (may_look(share) and torch.equal(share, inside))
            if len(z) > 1 and not beyond and may_look(share) and torch.equal(inside, inside.round()):
                cell = cell + inside.long()  # all points lie on nodes
            else:
                blends.append((stride, inside, share if beyond else None))
                sags += [(bends[i : i + 1], inside * (1 - inside))] if bends is not None and bends.shape[0] else []
            index, stride = cell if index is None else index + cell * stride, stride * self.counts[i]
        assert index is not None
        return sum((_blend(bend, index, []) * share for bend, share in sags), _blend(table, index, blends))

    def bends(self, table: Tensor) -> Tensor:
        """For a table (1, size): four times what a chord misses in the middle of each cell, along each axis (D, size).

        Chords blur v a little at every step. Beside a kink or a cliff a curve would overshoot, so there it is 0.
        """
        found = []
        for i, axis in enumerate(self.axes):
            values = table.view([*map(len, self.axes)]).movedim(i, -1)
            width = axis.diff()
            curvature = pad((values.diff() / width).diff() / (width[1:] + width[:-1]), (1, 1))
            left, right = curvature[..., :-1], curvature[..., 1:]
            most = 1.5 * torch.minimum(left.abs(), right.abs()) * (left * right > 0)
            found.append(pad(-((left + right) / 2).clamp(-most, most) * width**2, (0, 1)).movedim(-1, i).flatten())
        return torch.stack(found).nan_to_num(0.0, 0.0, 0.0)

    def slope(self, table: Tensor, z: Sequence[Tensor]) -> Tensor:
        """The gradient (R, ..., D) of `read`, by differences one cell wide. At a kink it lies between both slopes."""
        slopes = []
        for i, axis in enumerate(self.axes):
            _, left, right = self.cell(i, z[i])
            here = z[i].clamp(axis[0], axis[-1])
            ends = [(here + side * (right - left) / 2).clamp(axis[0], axis[-1]) for side in (-1, 1)]
            low, high = (self.read(table, [*z[:i], end, *z[i + 1 :]], cautious=False) for end in ends)
            slopes.append((high - low) / (ends[1] - ends[0]))
        return torch.stack(slopes, -1)


def _blend(table: Tensor, index: Tensor, blends: list) -> Tensor:
    if not blends:
        rows = rows_of(table, index)
        return table.expand(rows, -1).gather(1, index.flatten(1).expand(rows, -1)).view(rows, *index.shape[1:])
    (stride, inside, share), rest = blends[0], blends[1:]
    low = _blend(table, index, rest)
    high = _blend(table[:, stride:], index, rest) if isinstance(stride, int) else _blend(table, index + stride, rest)
    value = torch.lerp(low, high, inside)
    return value if share is None else torch.minimum(value, torch.lerp(low, high, share))
