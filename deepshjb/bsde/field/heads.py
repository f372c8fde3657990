"""The heads. Each is linear in its own features, with weights that are splines in time.

They work on time-major blocks in standard units: x (K, B, d) and a context (K, B, C) at the steps k (K,).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics.splines import TimeWeights
from .units import Sizes, Steps

PRESENT, LEARNED, PAST = range(3)  # tiers of features: what x and s say, the hidden layers, and the memory

_RADIAL_FROM = 4  # dimensions; from here on |x| is hard to build from the coordinates, so it is a feature
_SPLINE_RANGE = 3.0  # standard deviations, beyond which there is too little data
_SPLINE_DIMS = 12  # with more coordinates each spline gets fewer knots, so that d solves stay affordable


@dataclass(frozen=True)
class HeadSizes:
    """The sizes that all heads share."""

    steps: int
    sizes: Sizes
    context: int  # C
    present: int  # the leading part of the context that is not memory
    own: slice  # the part of the context that lines up with the coordinates of x

    @property
    def d(self) -> int:
        return self.sizes.gradient

    @property
    def radial(self) -> bool:
        return self.d >= _RADIAL_FROM

    @property
    def own_inputs(self) -> int:
        """For each coordinate."""
        return (self.own.stop - self.own.start) // self.d

    @property
    def own_outputs(self) -> int:
        """For each coordinate: its p, and the ψ that line up with it."""
        return 1 + (0 if self.sizes.psi % self.d else self.sizes.psi // self.d)

    def tiers(self, inputs: range) -> list[int]:
        """Of some columns of the context."""
        return [PRESENT if column < self.present else PAST for column in inputs]

    def by_coordinate(self, context: Tensor) -> Tensor:
        """(..., own_inputs, d)"""
        return context[..., self.own].unflatten(-1, (self.own_inputs, self.d))

    def radius(self, x: Tensor) -> Tensor:
        """(..., 1)"""
        return (x.square().mean(-1, keepdim=True) + 0.1).log()


class Head(TimeWeights):
    """A term of the field. It gives the outputs in `span`; with G groups, output o of group g is column o·G + g."""

    smooth = False  # neighbouring features should get similar weights
    by_path = 1  # how many of the first tensors of `prepare` have an axis of paths

    def __init__(self, layout: HeadSizes, knots: int, groups: int, features: int, span: slice) -> None:
        super().__init__(layout.steps, knots, groups, features, (span.stop - span.start) // groups)
        self.layout, self.span = layout, span

    def features(self, x: Tensor, context: Tensor, k: Steps, out: Tensor) -> Tensor:
        """(K, groups, B, features). `out` (K, B, outputs) is what the field says there."""
        raise NotImplementedError

    def tiers(self) -> list[int]:
        """For each feature, its turn in a fit."""
        return [PRESENT] * self.weight.shape[2]

    def prepare(self, context: Tensor, k: Steps, columns: slice) -> list[Tensor]:
        """All that the outputs `columns` need apart from x, each with time as its first axis.

        A simulation does this once for all times, and pays only for `finish` inside its loop.
        """
        raise NotImplementedError

    def finish(self, x: Tensor, *prepared: Tensor) -> Tensor:
        """The leading ones of those outputs, for a block of times or for one of them: (..., B, n)."""
        raise NotImplementedError


class LinearHead(Head):
    """Coordinate i of p and ψ is linear in x_i, and in the factors and memory that line up with it."""

    def __init__(self, layout: HeadSizes, knots: int) -> None:
        features = 2 + layout.radial + layout.own_inputs
        super().__init__(layout, knots, layout.d, features, slice(0, layout.own_outputs * layout.d))

    def features(self, x: Tensor, context: Tensor, k: Steps, out: Tensor) -> Tensor:
        radial = [x * self.layout.radius(x)] if self.layout.radial else []
        columns = torch.stack([torch.ones_like(x), x, *radial], -1)
        return torch.cat([columns.transpose(1, 2), self.layout.by_coordinate(context).permute(0, 3, 1, 2)], -1)

    def tiers(self) -> list[int]:
        layout = self.layout
        return [PRESENT] * (2 + layout.radial) + layout.tiers(range(layout.own.start, layout.own.stop, layout.d))

    def prepare(self, context: Tensor, k: Steps, columns: slice) -> list[Tensor]:
        layout, first_own = self.layout, 2 + self.layout.radial
        weight = self(k)[..., : columns.stop // layout.d].permute(0, 3, 2, 1).contiguous()  # (K, outputs, features, d)
        if not layout.own_inputs:  # ONNX cannot reshape an empty array
            base = context.new_zeros(*context.shape[:2], weight.shape[1] * layout.d)
        elif layout.d == 1:
            base = context @ weight[:, :, first_own:, 0].mT
        else:
            own = layout.by_coordinate(context)
            base = torch.cat([(own * w[:, None, first_own:]).sum(-2) for w in weight.unbind(1)], -1)
        rows = [row.flatten(1)[:, None].expand(len(context), -1, -1) for row in weight[:, :, :first_own].unbind(2)]
        return [base + rows[0], *rows[1:]]

    def finish(self, x: Tensor, *prepared: Tensor) -> Tensor:
        base, slope, *radial = prepared
        if radial:
            slope = torch.addcmul(slope, radial[0], self.layout.radius(x))
        return torch.addcmul(base, slope, x if base.shape[-1] == x.shape[-1] else x.tile(base.shape[-1] // x.shape[-1]))


class SplineHead(Head):
    """Coordinate i of p is piecewise linear in x_i, for sharp features."""

    smooth, by_path = True, 0

    def __init__(self, layout: HeadSizes, knots: int, state_knots: int) -> None:
        share = min(1.0, _SPLINE_DIMS / layout.d) ** (1 / 3)
        nodes = max(2, math.ceil(share * state_knots))
        super().__init__(layout, math.ceil(share * knots), layout.d, nodes, slice(0, layout.d))

    def features(self, x: Tensor, context: Tensor, k: Steps, out: Tensor) -> Tensor:
        cell, offset = (v.mT[..., None] for v in self._cells(x))
        hats = x.new_zeros(*cell.shape[:-1], self.weight.shape[2])
        return hats.scatter_(-1, cell, 1 - offset).scatter_(-1, cell + 1, offset)

    def prepare(self, context: Tensor, k: Steps, columns: slice) -> list[Tensor]:
        table = self(k)[..., 0].mT.contiguous().expand(len(context), -1, -1)
        return [table, table.diff(dim=1)]

    def finish(self, x: Tensor, *prepared: Tensor) -> Tensor:
        (table, rises), (cell, offset) = prepared, self._cells(x)
        return torch.addcmul(table.gather(-2, cell), rises.gather(-2, cell), offset)

    def _cells(self, x: Tensor) -> tuple[Tensor, Tensor]:
        last = self.weight.shape[2] - 1
        position = (x * (last / 2 / _SPLINE_RANGE) + last / 2).clamp(0, last)
        cell = position.long().clamp(0, last - 1)
        return cell, position - cell


class DenseHead(Head):
    """Every output is linear in every input."""

    def __init__(self, layout: HeadSizes, knots: int) -> None:
        super().__init__(layout, knots, 1, 1 + layout.context + layout.d, slice(0, sum(layout.sizes)))

    def features(self, x: Tensor, context: Tensor, k: Steps, out: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(x[..., :1]), context, x], -1)[:, None]

    def tiers(self) -> list[int]:
        return [PRESENT, *self.layout.tiers(range(self.layout.context)), *[PRESENT] * self.layout.d]

    def prepare(self, context: Tensor, k: Steps, columns: slice) -> list[Tensor]:
        constant, by_context, by_state = self(k)[:, 0, :, columns].split([1, self.layout.context, self.layout.d], 1)
        return [constant + context @ by_context.squeeze(0), by_state.expand(len(context), -1, -1)]

    def finish(self, x: Tensor, *prepared: Tensor) -> Tensor:
        return prepared[0] + x @ prepared[1]


class ProductHead(Head):
    """For v alone: products of pairs among 1, x_i, p_i, ψ_i and coordinate i's inputs, averaged over i.

    It has the pairs whose later member is one of `terms`. With `squares`, also each x_i² and x_i·p_i on its own.
    It reads the other heads' outputs, so it has no `prepare`.
    """

    def __init__(self, layout: HeadSizes, knots: int, terms: range, *, squares: bool) -> None:
        super().__init__(layout, knots, 1, self.count(layout, terms, squares), layout.sizes.columns("value"))
        self.terms, self.squares = terms, squares

    @staticmethod
    def count(layout: HeadSizes, terms: range, squares: bool) -> int:
        return sum(terms) + len(terms) + 2 * layout.d * squares

    def features(self, x: Tensor, context: Tensor, k: Steps, out: Tensor) -> Tensor:
        layout, count, x_row = self.layout, self.terms.stop, x[..., None, :]
        outputs = out[..., : layout.own_outputs * layout.d].unflatten(-1, (-1, layout.d))
        rows = [torch.ones_like(x_row), x_row, outputs, layout.by_coordinate(context)[..., :count, :]]
        # Paths go last, where the products vectorise.
        terms = torch.cat([row.permute(0, 2, 3, 1) for row in rows], 1)[:, :count]
        columns = [terms[:, i, None] * terms[:, : i + 1] for i in self.terms]
        columns = [column[:, :, 0] if layout.d == 1 else column.mean(2) for column in columns]
        if self.squares:
            columns += [(x * x).mT, (x * out[..., : layout.d]).mT]
        return torch.cat(columns, 1).mT[:, None]

    def value(self, x: Tensor, context: Tensor, k: Steps, out: Tensor) -> Tensor:
        """This head's part of all the outputs, like `out`."""
        value = self.features(x, context, k, out)[:, 0] @ self(k)[:, 0]
        return pad(value, (self.span.start, out.shape[-1] - self.span.stop))
